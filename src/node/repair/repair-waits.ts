/**
 * When the shards of an absent node are rebuilt, as a pure function of the nodes. A node that is only off will probably
 * return, so the higher a pack's margin, the longer it waits. docs/healing.md has the rules for admins.
 */
import { present } from '../../base/errors.js';
import { DAY_MS, HOUR_MS, MINUTE_MS } from '../../base/values/units.js';

const LONGEST_WAIT_MS = 7 * DAY_MS;
/**
 * How long repair waits for an absent node, at a margin of 0, 1, and 2 or more: longer than a reboot, a night and a
 * weekend.
 */
const WAITS_MS = [15 * MINUTE_MS, 18 * HOUR_MS, 3 * DAY_MS];
/** The same for a node that shut down cleanly, or at night, when it is more likely to return. */
const WAITS_AFTER_GOODBYE_MS = [18 * HOUR_MS, 3 * DAY_MS, LONGEST_WAIT_MS];
/** A new leader waits this long for absent nodes: it may be the first machine on in the morning. */
const NEW_LEADER_WAIT_MS = 15 * MINUTE_MS;
/** It counts as night while this share of the nodes is off. */
const NIGHT_SHARE = 0.25;
/** While this share of the nodes has come or gone within `CHURN_WINDOW_MS`, only `repair.after` ends a wait. */
const CHURN_SHARE = 0.1;
/**
 * Night and churn each take at least this many nodes, so that failures in a small cluster are not mistaken for them.
 */
const MIN_MANY_NODES = 4;
export const CHURN_WINDOW_MS = 30 * MINUTE_MS;
/**
 * Rebuilding any number of a pack's shards reads the whole pack once. So a wide pack waits until this share of its
 * further parity is due, and then also rebuilds the shards that have done this share of their wait.
 */
const BATCH_SHARE = 0.1;
const JOINS_BATCH_AFTER = 0.7;

export interface Absence {
  isUp: boolean;
  absentMs: number;
  saidGoodbye: boolean;
}

/** A pack's margin now, the margin that it is to have, and how many parity shards it has beyond that. */
interface Parity {
  margin: number;
  fullMargin: number;
  furtherParity: number;
}

export interface WaitConditions {
  repairAfterMs: number;
  /** How long the present leader has led. */
  ledMs: number;
  /** How many nodes have come or gone within `CHURN_WINDOW_MS`. */
  recentChanges: number;
}

export class RepairWaits {
  readonly #isNight: boolean;
  readonly #isChurning: boolean;
  /** So many nodes have been gone for the longest wait that the lab must be closed. */
  readonly #isHoliday: boolean;

  constructor(
    active: Absence[],
    private readonly conditions: WaitConditions,
  ) {
    const isMany = (count: number, share: number): boolean =>
      count >= Math.max(MIN_MANY_NODES, share * active.length);
    this.#isNight = isMany(active.filter(({ isUp }) => !isUp).length, NIGHT_SHARE);
    this.#isChurning = isMany(conditions.recentChanges, CHURN_SHARE);
    this.#isHoliday = isMany(active.filter((node) => this.isGone(node)).length, NIGHT_SHARE);
  }

  /** Whether a node has been absent for so long that the next machine takes its place in every group. */
  isGone(node: Absence, share = 1): boolean {
    const waitMs = Math.min(this.conditions.repairAfterMs, LONGEST_WAIT_MS);
    return !node.isUp && node.absentMs >= share * waitMs;
  }

  /** Of a pack's holders, those that it waits for no longer. */
  overdue<N extends Absence>(holders: N[], { margin, fullMargin, furtherParity }: Parity): N[] {
    if (this.#isLeaderNew) return [];
    // A wide pack passes through a low margin each morning and evening, which must not end its wait for a batch.
    const leftCount = holders.filter((node) => this.#hasJustLeft(node)).length;
    const lastingMargin = margin + Math.min(leftCount, furtherParity);
    return lastingMargin < fullMargin && !this.isInTransition
      ? this.#overdueForMargin(holders, lastingMargin)
      : this.#overdueForParity(holders, furtherParity);
  }

  /** Whether many machines are starting or stopping just now, and `repair.after` does not ask for haste. */
  get isInTransition(): boolean {
    return this.#isChurning && this.conditions.repairAfterMs >= LONGEST_WAIT_MS;
  }

  #overdueForMargin<N extends Absence>(holders: N[], margin: number): N[] {
    const { repairAfterMs } = this.conditions;
    return holders.filter(({ isUp, absentMs, saidGoodbye }) => {
      const waits = saidGoodbye || this.#isNight ? WAITS_AFTER_GOODBYE_MS : WAITS_MS;
      const waitMs = this.#isChurning
        ? Infinity
        : present(waits[Math.min(margin, waits.length - 1)]);
      return !isUp && absentMs >= Math.min(repairAfterMs, waitMs);
    });
  }

  #overdueForParity<N extends Absence>(holders: N[], furtherParity: number): N[] {
    // On the first morning after a holiday, every wait is over for the machines that are about to start.
    if (this.#isHoliday) return [];
    const goneCount = holders.filter((node) => this.isGone(node)).length;
    if (goneCount < Math.max(1, BATCH_SHARE * furtherParity)) return [];
    return holders.filter((node) => this.isGone(node, JOINS_BATCH_AFTER));
  }

  #hasJustLeft(node: Absence): boolean {
    return !node.isUp && node.saidGoodbye && node.absentMs < CHURN_WINDOW_MS && !this.isGone(node);
  }

  get #isLeaderNew(): boolean {
    const { repairAfterMs, ledMs } = this.conditions;
    return ledMs < Math.min(repairAfterMs, NEW_LEADER_WAIT_MS);
  }
}
