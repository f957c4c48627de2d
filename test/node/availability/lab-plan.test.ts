import t from 'tap';
import { formatWeekHours, parseWeekHours } from '../../../src/base/values/availability-values.js';
import { EMPTY_PLAN, type HourRecord } from '../../../src/catalog/cluster/lab.js';
import { Forecast } from '../../../src/node/availability/forecast.js';
import { evidenceOf, type LabGoal, nextPlan } from '../../../src/node/availability/lab-plan.js';
import { overheadOf } from '../../../src/node/placement/layout.js';
import type { LabPlan } from '../../../src/protocol/availability.js';
import { SeededRandom } from '../../sim/random.js';

const PCS = Array.from({ length: 60 }, (_, id) => id);
const MONDAY = 4 * 24;
const GOAL: LabGoal = {
  allowedMiss: 0.001,
  hours: 'auto',
  maxOverhead: 2,
  margin: 3,
  maxCode: { k: 255, m: 254 },
  dataBytes: 1,
  capacities: new Map(PCS.map((id) => [id, 1000])),
  settings: '',
};

/** Four PCs stay on. The others are on from 9 to 17 on a working day, each with the chance that `usedShare` gives. */
function lab(
  days: number,
  usedShare: (day: number, id: number) => number,
  firstHour = 0,
): HourRecord[] {
  const random = new SeededRandom(3);
  return Array.from({ length: days }, (_, day) => {
    const used = PCS.filter((id) => day % 7 < 5 && random.chance(usedShare(day, id)));
    return Array.from({ length: 24 }, (_, hour) => {
      // In the hour before and after, half of them are on.
      const isOn = (id: number) =>
        id < 4 || (used.includes(id) && hour >= 8 + (id % 2) && hour < 17 + (id % 2));
      return {
        hour: MONDAY + 24 * day + hour,
        on: PCS.filter(isOn),
        off: PCS.filter((id) => !isOn(id)),
      };
    });
  })
    .flat()
    .slice(firstHour);
}

/** Plans after every few records, and gives each change of the code with its day. */
function follow(records: HourRecord[], goal = GOAL, plan: LabPlan = EMPTY_PLAN) {
  const changes: number[] = [];
  for (let count = 1; count <= records.length; count += count < 100 ? 2 : 43) {
    const next = nextPlan(plan, records.slice(0, count), goal);
    if (next.code !== plan.code) changes.push(Math.floor((records[count - 1].hour - MONDAY) / 24));
    plan = next;
  }
  return { plan, changes };
}

t.test('the forecast gives the binomial chances, and weighs rooms that go dark', async (t) => {
  const hours = (...offCounts: number[]) =>
    offCounts.map((off, day) => ({ hour: 24 * day, on: PCS.slice(off), off: PCS.slice(0, off) }));
  const readable = (records: HourRecord[], k: number, m: number) =>
    (100 * (1 - new Forecast(records).missShare({ k, m }))).toFixed(1);
  t.same(
    [readable(hours(6), 10, 3), readable(hours(12), 16, 8), readable(hours(18), 16, 16)],
    ['96.6', '96.4', '99.5'],
  );
  t.same(
    [readable(hours(6, 6, 6, 6, 6), 16, 8), readable(hours(0, 0, 0, 0, 30), 16, 8)]
      .map(Number)
      .map(Math.round),
    [100, 82],
  );
});

t.test('the open hours and the machines that stay on are learnt', async (t) => {
  const records = lab(9, () => 0.9);
  t.equal(formatWeekHours(evidenceOf(records, GOAL).hours), 'mon-fri 09:00-17:00');
  t.same(nextPlan(EMPTY_PLAN, records, GOAL).learntAlwaysOn, [0, 1, 2, 3]);
  t.same(
    nextPlan(EMPTY_PLAN, records.slice(0, 120), GOAL).learntAlwaysOn,
    [],
    'not before a weekend',
  );
  const byDay = lab(14, () => 1).filter(({ on }) => on.length > 4);
  t.same(nextPlan(EMPTY_PLAN, byDay, GOAL).learntAlwaysOn, [], 'nor from nights with no leader');
});

t.test('the code is learnt once, and stays through small changes and holidays', async (t) => {
  const isHoliday = (day: number) => day === 9 || (day >= 21 && day < 70);
  const { plan, changes } = follow(lab(84, (day) => (isHoliday(day) ? 0 : day < 14 ? 0.88 : 0.9)));
  t.ok(changes.length === 1 && changes[0] >= 3 && changes[0] <= 7, `${changes}`);
  t.ok(overheadOf(plan.code!) > 1.34 && overheadOf(plan.code!) < 1.7, JSON.stringify(plan.code));
  t.same(plan.seldomOn, []);
});

t.test('a first morning, a first weekend and a lab that stays on change nothing', async (t) => {
  t.same(follow(lab(1, () => 0.6).slice(0, 13)).changes, []);
  t.same(follow(lab(7, () => 0.9, 4 * 24 + 18)).changes, []);
  t.same(follow(lab(21, () => 1)).changes, []);
});

t.test('a lab that would lose sight of its data learns on its first days', async (t) => {
  const { plan, changes } = follow(lab(14, () => 0.7));
  t.ok(changes.length === 1 && changes[0] <= 1, `${changes}`);
  t.ok(overheadOf(plan.code!) > 1.8 && overheadOf(plan.code!) <= 2);
});

t.test('a poor first night changes nothing, since the days would do for recoding', async (t) => {
  const records = Array.from({ length: 24 }, (_, at) => {
    const offCount = at < 8 ? 6 : 13;
    return { hour: MONDAY + 9 + at, on: PCS.slice(offCount), off: PCS.slice(0, offCount) };
  });
  t.equal(evidenceOf(records, GOAL).open.length, 24, 'the night counts as open');
  t.same(follow(records).changes, []);
});

t.test('a lasting change is followed', async (t) => {
  const worse = follow(lab(42, (day) => (day < 14 ? 0.9 : 0.72)));
  t.ok(worse.changes.length >= 2 && overheadOf(worse.plan.code!) > 1.8, JSON.stringify(worse));
  const better = follow(lab(56, (day) => (day < 7 ? 0.7 : 1)));
  t.ok(overheadOf(better.plan.code!) < 1.6, JSON.stringify(better));
});

t.test('dead PCs that nobody removes call for no new code', async (t) => {
  const hasDied = (day: number, id: number) => day >= 7 * (60 - id);
  const { changes } = follow(lab(84, (day, id) => (hasDied(day, id) ? 0 : 0.9)));
  t.equal(changes.length, 1, `${changes}`);
});

t.test('machines that are seldom on are left out, and come back', async (t) => {
  const laptops = PCS.slice(45);
  const { plan } = follow(lab(21, (_, id) => (laptops.includes(id) ? 0.1 : 0.98)));
  t.ok(
    plan.seldomOn.length >= 12 && plan.seldomOn.every((id) => laptops.includes(id)),
    `${plan.seldomOn}`,
  );
  t.ok(overheadOf(plan.code!) < 1.5);
  t.same(
    nextPlan(
      plan,
      lab(14, () => 1),
      GOAL,
    ).seldomOn,
    [],
  );
});

t.test('the settings bound the choice', async (t) => {
  const records = lab(14, () => 0.8);
  const planWith = (goal: Partial<LabGoal>) => nextPlan(EMPTY_PLAN, records, { ...GOAL, ...goal });
  t.ok(overheadOf(planWith({ maxOverhead: 1.6 }).code!) <= 1.6);
  t.ok(planWith({ maxCode: { k: 24, m: 6 } }).code!.m <= 6);
  t.equal(planWith({ allowedMiss: 0.5 }).code, undefined);
  t.ok(
    overheadOf(planWith({ dataBytes: 27_000 }).code!) <= 1.56,
    'and so does the room on the disks',
  );
  const allWeek = planWith({ hours: parseWeekHours('always'), maxOverhead: 5 });
  t.equal(allWeek.seldomOn.length, 56, 'at night only those that stay on can serve');
});
