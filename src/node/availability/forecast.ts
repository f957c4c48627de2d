/**
 * Predicts how often a file with some code cannot be read, from the recorded hours. These are pure functions.
 *
 * A few weeks hold too few days to show a failure of one in a thousand by replaying them. So each hour gives the chance
 * that a machine is off, and the binomial distribution gives the chance that more than m of a group are. Hours in which
 * whole rooms were dark keep their weight, since each hour has its own chance.
 */
import { countEach } from '../../base/iteration.js';
import type { HourRecord } from '../../catalog/cluster/lab.js';
import type { Width } from '../placement/layout.js';
import { dayOf, groupBy, shareOn } from './habits.js';

/** Chances are rounded to a multiple of this, so that equal ones are worked out once. */
const CHANCE_STEP = 0.0025;

export class Forecast {
  /** The mean share of the machines that were off, and its standard error. */
  readonly meanOff: number;
  readonly standardError: number;
  /** How many of the hours had each chance. */
  readonly #chances: Map<number, number>;
  readonly #hourCount: number;
  readonly #byWidth = new Map<number, number[]>();

  /**
   * `records` must not be empty, and must hold only the machines that would take shards. Each chance is raised by
   * `caution` standard errors, since the recorded days may have been lucky ones.
   */
  constructor(records: HourRecord[], caution = 0) {
    const shares = records.map((record) => 1 - shareOn(record));
    const machines = mean(records.map(({ on, off }) => on.length + off.length));
    const meanOff = (this.meanOff = mean(shares));
    const noise = (meanOff * (1 - meanOff)) / machines;
    // A machine that is off mostly stays off all day, so only days count as separate observations.
    this.standardError = Math.sqrt(noise / groupBy(records, dayOf).size);
    // The shares would vary even with one chance for all hours. The binomial has that variance, so it is taken out
    // here.
    const variance = mean(shares.map((share) => (share - meanOff) ** 2));
    const spread = variance > noise ? Math.sqrt(1 - noise / variance) : 0;
    const chances = shares.map(
      (share) => meanOff + spread * (share - meanOff) + caution * this.standardError,
    );
    this.#chances = countEach(
      chances.map((chance) => Math.round(Math.max(0, chance) / CHANCE_STEP)),
    );
    this.#hourCount = records.length;
  }

  /** The share of the time in which more than m of a group's machines are off. */
  missShare({ k, m }: Width): number {
    const width = k + m;
    let offCounts = this.#byWidth.get(width);
    if (!offCounts) {
      const sums = Array<number>(width + 1).fill(0);
      for (const [steps, hours] of this.#chances)
        binomial(width, steps * CHANCE_STEP).forEach((chance, off) => {
          sums[off] = (sums[off] ?? 0) + (chance * hours) / this.#hourCount;
        });
      this.#byWidth.set(width, (offCounts = sums));
    }
    return offCounts.slice(m + 1).reduce((sum, chance) => sum + chance, 0);
  }
}

/** For each count from 0 to `trials`, the chance that exactly so many turn out. */
function binomial(trials: number, chance: number): number[] {
  if (chance > 0.5) return binomial(trials, Math.max(0, 1 - chance)).reverse();
  const chances = [(1 - chance) ** trials];
  for (let count = 0; count < trials; count++)
    chances.push(
      ((chances[count] ?? 0) * (trials - count) * chance) / ((count + 1) * (1 - chance)),
    );
  return chances;
}

export function mean(values: number[]): number {
  return values.reduce((sum, value) => sum + value, 0) / values.length;
}
