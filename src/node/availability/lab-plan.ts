/**
 * When `auto` changes its code, as a pure function of the recorded hours. A new code makes repair rewrite all data, so
 * the present one stays until it clearly misses the target or clearly wastes disk.
 */
import type { WeekHours } from '../../base/values/availability-values.js';
import type { HourRecord } from '../../catalog/cluster/lab.js';
import type { LabPlan } from '../../protocol/availability.js';
import { overheadOf, startingCode, type Width } from '../placement/layout.js';
import { type Choice, chooseCode, type Goal, tallyOf, without } from './code-choice.js';
import { Forecast } from './forecast.js';
import {
  dayOf,
  groupBy,
  hourOfWeek,
  learntAlwaysOn,
  learntHours,
  openRecords,
  ordinaryWeeks,
  shareOn,
  withoutGone,
} from './habits.js';

/** The records are enough once they span this many days of a working week, and show half of the machines on. */
const MIN_DAYS = 3;
const MIN_SEEN_SHARE = 0.5;
/**
 * Before that, the code changes only on `hours` open hours, if it misses `missing` of them and another would miss no
 * more than `mended`. It must miss as much in the busiest of the last 24 hours: such data could not even be recoded
 * later. The choice is a cautious one, so that the next days need not correct it.
 */
const EARLY = { hours: 6, missing: 0.1, mended: 0.05, caution: 2.5 };
/** A code that misses the target gives way to one that misses this many times less often. */
const CLEARLY_BETTER = 3;
/** One that meets it gives way to a code that takes this share of the disk, on this many days of records. */
const CLEARLY_CHEAPER = { share: 0.85, days: 10 };
/** The same share just after an admin has changed the goal. */
const CHEAPER_WHEN_ASKED = 0.95;
const WORKING_WEEK_HOURS = 5 * 24;

export interface LabGoal extends Goal {
  hours: WeekHours | 'auto';
  /** The settings behind the goal. When they change, a small gain is enough for a new code. */
  settings: string;
}

/** What the records say of the open hours. */
export interface Evidence {
  /** The records of the last ordinary weeks, and those of them in the open hours. */
  ordinary: HourRecord[];
  open: HourRecord[];
  hours: WeekHours;
  dayCount: number;
  isEnough: boolean;
  /** Too little to learn from, but more than a morning, a night or a weekend. */
  isEarly: boolean;
}

/**
 * Leaves out the first day once the others are enough, since machines are on and off then for the sake of the set-up.
 */
export function evidenceOf(records: HourRecord[], goal: LabGoal): Evidence {
  const ordinary = ordinaryWeeks(records, new Set(goal.capacities.keys()));
  const secondDay = (records[0]?.hour ?? 0) + 24;
  const later = evidenceIn(
    ordinary.filter(({ hour }) => hour >= secondDay),
    goal,
  );
  const all = evidenceIn(ordinary, goal);
  if (later.isEnough) return { ...later, ordinary, hours: all.hours };
  return { ...all, isEnough: false, isEarly: all.isEnough || all.isEarly };
}

function evidenceIn(ordinary: HourRecord[], goal: LabGoal): Evidence {
  const hours = goal.hours === 'auto' ? learntHours(ordinary) : goal.hours;
  const open = openRecords(ordinary, hours);
  const dayCount = groupBy(open, dayOf).size;
  // A first weekend shows only the machines that were left on, unless the admin has said that it counts.
  const telling =
    goal.hours === 'auto' ? open.filter(({ hour }) => hourOfWeek(hour) < WORKING_WEEK_HOURS) : open;
  const showsLab =
    tallyOf(ordinary).on.size >= MIN_SEEN_SHARE * goal.capacities.size ||
    dayCount >= CLEARLY_CHEAPER.days;
  const isEnough = showsLab && groupBy(telling, dayOf).size >= MIN_DAYS;
  const isEarly = showsLab && !isEnough && telling.length >= EARLY.hours;
  return { ordinary, open, hours, dayCount, isEnough, isEarly };
}

/** The share of the open hours in which this code, without these machines, would miss. */
export function missShareOf(
  open: HourRecord[],
  code: Width,
  seldomOn: number[],
  caution = 0,
): number {
  const records = without(withoutGone(open), seldomOn);
  return records.length === 0 ? 1 : new Forecast(records, caution).missShare(code);
}

/**
 * Whether a code misses the target even if the recorded days were unlucky ones, so that one bad day decides nothing.
 */
function missesTarget(
  open: HourRecord[],
  code: Width,
  seldomOn: number[],
  { allowedMiss }: Goal,
): boolean {
  return missShareOf(open, code, seldomOn, -1) > allowedMiss;
}

export function nextPlan(plan: LabPlan, records: HourRecord[], goal: LabGoal): LabPlan {
  const evidence = evidenceOf(records, goal);
  const next = {
    ...plan,
    learntAlwaysOn: learntAlwaysOn(records, plan.learntAlwaysOn),
    seldomOn: stillSeldomOn(plan.seldomOn, evidence.open),
  };
  const best =
    evidence.isEnough || evidence.isEarly
      ? chooseCode(evidence.open, goal, evidence.isEarly ? EARLY.caution : undefined)
      : undefined;
  if (!best) return next;
  const { code, seldomOn } = isWorthRecoding(next, best, evidence, goal) ? best : next;
  return { ...next, ...(code && { code }), seldomOn, goal: goal.settings };
}

function isWorthRecoding(plan: LabPlan, best: Choice, evidence: Evidence, goal: LabGoal): boolean {
  const { allowedMiss, capacities, margin, maxOverhead } = goal;
  const code = plan.code ?? startingCode(capacities.size, margin, maxOverhead);
  const missShare = missShareOf(evidence.open, code, plan.seldomOn);
  if (overheadOf(code) > Math.max(maxOverhead, overheadOf(best.code)) || code.m > goal.maxCode.m)
    return true;
  if (plan.goal !== undefined && plan.goal !== goal.settings)
    return missShare > allowedMiss
      ? missShareOf(evidence.open, best.code, best.seldomOn) < missShare
      : overheadOf(best.code) <= CHEAPER_WHEN_ASKED * overheadOf(code);
  if (evidence.isEarly) {
    const missAtBest = missShareOf([busiestOfLastDay(evidence.open)], code, plan.seldomOn);
    return (
      Math.min(missShare, missAtBest) >= EARLY.missing &&
      missShareOf(evidence.open, best.code, []) <= EARLY.mended
    );
  }
  if (missesTarget(evidence.open, code, plan.seldomOn, goal))
    return CLEARLY_BETTER * best.missShare <= missShare;
  return (
    evidence.dayCount >= CLEARLY_CHEAPER.days &&
    best.missShare <= allowedMiss &&
    overheadOf(best.code) <= CLEARLY_CHEAPER.share * overheadOf(code)
  );
}

/** Of the last 24 hours on record, the one with the most machines on. `records` must not be empty. */
function busiestOfLastDay(records: HourRecord[]): HourRecord {
  const lastHour = records.at(-1)?.hour ?? 0;
  return records
    .filter(({ hour }) => hour > lastHour - 24)
    .reduce((a, b) => (shareOn(b) > shareOn(a) ? b : a));
}

/** A machine that was left out gets shards again once it is on as often as the others. */
function stillSeldomOn(seldomOn: number[], open: HourRecord[]): number[] {
  const others = without(open, seldomOn);
  if (seldomOn.length === 0 || others.length === 0) return seldomOn;
  const { meanOff } = new Forecast(others);
  const { on, off } = tallyOf(open);
  return seldomOn.filter((id) => {
    const offCount = off.get(id) ?? 0;
    return offCount > meanOff * (offCount + (on.get(id) ?? 0));
  });
}
