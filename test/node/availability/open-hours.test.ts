/** What the status says of the open hours. */
import t from 'tap';
import { KIB } from '../../../src/base/limits.js';
import { SHORT_DAY_NAMES } from '../../../src/base/values/dates.js';
import { HOUR_MS } from '../../../src/base/values/units.js';
import { hourOfWeek } from '../../../src/node/availability/habits.js';
import { evidenceOf, type LabGoal } from '../../../src/node/availability/lab-plan.js';
import { isOpenHour } from '../../../src/node/availability/open-hours.js';
import { SimCluster } from '../../sim/cluster.js';

/** The first Monday of 1970, at midnight. */
const MONDAY = 4 * 24;

t.test('learnt hours call no day closed that has not been seen', async (t) => {
  const ids = [1, 2, 3, 4, 5, 6];
  const goal = { hours: 'auto', capacities: new Map(ids.map((id) => [id, 1])) } as LabGoal;
  const isOpenAt = (day: number, time: number) => {
    const records = Array.from({ length: 24 * day + time }, (_, at) => {
      const count = Math.floor(at / 24) % 7 < 5 && at % 24 >= 9 && at % 24 < 17 ? 6 : 2;
      return { hour: MONDAY + at, on: ids.slice(0, count), off: ids.slice(count) };
    });
    return isOpenHour(MONDAY + records.length, 'auto', evidenceOf(records, goal));
  };
  t.equal(isOpenAt(1, 22), undefined, 'the second evening');
  t.equal(isOpenAt(3, 22), false, 'the fourth evening');
  t.equal(isOpenAt(4, 10), undefined, 'the first Friday morning');
  t.equal(isOpenAt(11, 10), true, 'the second Friday morning');
  t.equal(isOpenAt(11, 17), false, 'its evening');
  t.equal(isOpenAt(12, 10), false, 'the second Saturday');
});

t.test('a member with no leader tells a planned night from an outage', async (t) => {
  const sim = await SimCluster.start(5);
  t.teardown(() => sim.close());
  await sim.write('/a', 50 * KIB);
  t.equal((await sim.status()).inOpenHours, undefined);

  // The lab opens in the hour after the next, by the clocks of Tokyo.
  const opening = hourOfWeek(Math.floor(sim.leader.node.context.time.nowMs() / HOUR_MS) + 9 + 2);
  const day = SHORT_DAY_NAMES[Math.floor(opening / 24)];
  await sim.set('timezone', 'Asia/Tokyo');
  await sim.set('availability.hours', `${day} ${opening % 24}:00-${(opening % 24) + 1}:00`);
  t.match(await sim.status(), { inOpenHours: false, verdict: { advice: /^Nothing to do/ } });

  await sim.clock.advance(2000);
  for (const machine of [sim.leader, ...sim.followers.slice(1)]) machine.cutPower();
  await sim.clock.advance(10_000);
  t.match(await sim.status(), {
    leader: null,
    inOpenHours: false,
    verdict: {
      level: 'danger',
      headline: /^1 file is unreadable/,
      advice: /^It is outside the open hours, so this is expected\. /,
    },
  });

  await sim.clock.advance(2 * HOUR_MS);
  t.match(await sim.status(), {
    leader: null,
    inOpenHours: true,
    verdict: { level: 'danger', advice: /^Nothing is lost/ },
  });
});
