/** Chooses the code and the machines that meet a target of availability at the least cost, as pure functions. */
import { countEach } from '../../base/iteration.js';
import type { HourRecord } from '../../catalog/cluster/lab.js';
import type { Width } from '../placement/layout.js';
import { diskFactorOf } from '../placement/space.js';
import { Forecast } from './forecast.js';
import { dayOf, groupBy } from './habits.js';

/** Wider codes save disk, but cost CPU, datagrams and files, and each lost disk makes repair read more. */
export const MAX_LEARNT_WIDTH = 64;
/** What one more shard in a pack, and leaving out all machines, count as in multiples of the files' size on disk. */
const COST_PER_SHARD = 0.003;
const COST_OF_LEAVING_OUT = 0.5;
/**
 * A code is chosen to miss this many times less often than the target allows. That leaves room for dead disks that
 * await repair, for files that lie in two groups, and for a worse week, and costs about a twentieth more disk.
 */
const SAFETY_FACTOR = 30;
/** Further parity may fill the machines up to this share. */
const MAX_FILL = 0.7;
/** Machines may be left out that were on in less than one of these shares of the open hours. */
const SELDOM_SHARES = [0.25, 0.5, 0.75, 0.9];
/** That takes this many days of records, and must lower the share of machines off by this many standard errors. */
const MIN_DAYS_TO_LEAVE_OUT = 5;
const SIGNIFICANCE = 3;
/**
 * More than `leftOut` of the machines are left out only to mend a miss above `missing`: the rest then do all the work.
 */
const FEW = { leftOut: 0.5, missing: 0.05 };

export interface Goal {
  /** The share of the open hours in which a file may be unreadable. */
  allowedMiss: number;
  maxOverhead: number;
  margin: number;
  /** The most that the setting `codec` can compute. */
  maxCode: Width;
  /** The size of all data before parity, and each active machine's capacity. */
  dataBytes: number;
  capacities: Map<number, number>;
}

export interface Choice {
  code: Width;
  seldomOn: number[];
  missShare: number;
}

/** Machines that may hold all data, and how often they are off. */
interface Pool {
  seldomOn: number[];
  forecast: Forecast;
}

/**
 * The cheapest choice that meets the goal with room to spare, or else the one that comes closest. `records` are those
 * of the open hours. Machines are taken to be off more often than they were, by `caution` standard errors. Undefined if
 * no code fits within the limits.
 */
export function chooseCode(records: HourRecord[], goal: Goal, caution = 1): Choice | undefined {
  const machineCount = goal.capacities.size;
  const costOf = ({ code, seldomOn }: Choice): number =>
    diskFactorOf(code) +
    COST_PER_SHARD * (code.k + code.m) +
    (COST_OF_LEAVING_OUT * seldomOn.length) / machineCount;
  const bestOf = (choices: Choice[], enough: number): Choice | undefined => {
    const missOf = ({ missShare }: Choice): number => Math.max(missShare, enough);
    return choices.sort((a, b) => missOf(a) - missOf(b) || costOf(a) - costOf(b))[0];
  };
  const ofPools = poolsOf(records, caution).flatMap(
    (pool) => bestOf(choicesOn(pool, goal), goal.allowedMiss / SAFETY_FACTOR) ?? [],
  );
  const broad = ofPools.filter(({ seldomOn }) => seldomOn.length <= FEW.leftOut * machineCount);
  const best = bestOf(broad, goal.allowedMiss);
  return best && best.missShare <= FEW.missing ? best : bestOf(ofPools, goal.allowedMiss);
}

/** The records without these machines. An hour in which none of the others was known is dropped. */
export function without(records: HourRecord[], seldomOn: number[]): HourRecord[] {
  return restricted(records, (id) => !seldomOn.includes(id));
}

function choicesOn({ seldomOn, forecast }: Pool, goal: Goal): Choice[] {
  const capacities = [...goal.capacities].flatMap(([id, bytes]) =>
    seldomOn.includes(id) ? [] : bytes,
  );
  const roomBytes = MAX_FILL * capacities.reduce((sum, bytes) => sum + bytes, 0);
  const maxOverhead = Math.min(goal.maxOverhead, roomBytes / Math.max(1, goal.dataBytes));
  const choices: Choice[] = [];
  for (let width = 2; width <= Math.min(MAX_LEARNT_WIDTH, capacities.length); width++) {
    // History never makes a code weaker than the one for no history: a quarter may be off.
    for (let m = Math.max(goal.margin, Math.ceil(width / 4)); m < width; m++) {
      const code = { k: width - m, m };
      if (diskFactorOf(code) > maxOverhead || m > goal.maxCode.m) break;
      if (code.k <= goal.maxCode.k)
        choices.push({ code, seldomOn, missShare: forecast.missShare(code) });
    }
  }
  return choices;
}

/**
 * All machines, and the smaller sets that leave out those seldom on. A set is judged on each day by the machines that
 * the other days would have picked, since any machines that were lucky look good on the days that picked them.
 */
function poolsOf(records: HourRecord[], caution: number): Pool[] {
  const all = { seldomOn: [], forecast: new Forecast(records, caution) };
  const days = [...groupBy(records, dayOf).values()];
  if (days.length < MIN_DAYS_TO_LEAVE_OUT) return [all];
  const total = tallyOf(records);
  const tallies = days.map(tallyOf);
  const smaller = SELDOM_SHARES.flatMap((minShare): Pool[] => {
    const isPicked = (id: number, except?: Tally): boolean => {
      const count = (kind: keyof Tally): number =>
        (total[kind].get(id) ?? 0) - (except?.[kind].get(id) ?? 0);
      return count('on') >= minShare * (count('on') + count('off'));
    };
    const judged = days.flatMap((day, at) => restricted(day, (id) => isPicked(id, tallies[at])));
    if (judged.length < records.length) return [];
    const forecast = new Forecast(judged, caution);
    const isBetter =
      forecast.meanOff + SIGNIFICANCE * forecast.standardError < all.forecast.meanOff;
    const seldomOn = [...total.off.keys()].filter((id) => !isPicked(id)).sort((a, b) => a - b);
    return isBetter ? [{ seldomOn, forecast }] : [];
  });
  return [all, ...smaller];
}

type Tally = Record<'on' | 'off', Map<number, number>>;

/** For each machine, in how many of these hours it was on and off. */
export function tallyOf(records: HourRecord[]): Tally {
  return {
    on: countEach(records.flatMap(({ on }) => on)),
    off: countEach(records.flatMap(({ off }) => off)),
  };
}

function restricted(records: HourRecord[], isKept: (id: number) => boolean): HourRecord[] {
  return records
    .map(({ hour, on, off }) => ({ hour, on: on.filter(isKept), off: off.filter(isKept) }))
    .filter(({ on, off }) => on.length + off.length > 0);
}
