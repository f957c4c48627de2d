/** The sizes and timeouts of the consensus. Time is counted in ticks, which the node gives every 250 ms. */
import { KIB, MIB } from '../base/limits.js';

export const MAX_COMMAND_BYTES = 4 * MIB;
/** A bound of the format. The driver's policy decides how many voters there are. */
export const MAX_VOTERS = 15;
/** Charged for each entry beside its content, so a bound on bytes also bounds the count. */
export const ENTRY_OVERHEAD_BYTES = 32;
/** How far beyond a gap an acceptor takes entries, and so the longest gap that recovery fills. */
export const MAX_GAP_SLOTS = 8192;

/** Sizes that tests shrink, so that even a short log needs many pages and fills the window. */
export interface Sizes {
  /** The most entries in one message, in bytes. A single larger entry goes alone. */
  pageBytes: number;
  /** What one follower may have been sent and not yet synced. One page may overshoot it. */
  windowBytes: number;
  /** The most entries in one `Ready.apply`, in bytes, so that a long backlog is applied in steps. */
  applyBytes: number;
}

export const SIZES: Sizes = { pageBytes: MIB, windowBytes: 4 * MIB, applyBytes: 256 * KIB };
export const MAX_PAGE_ENTRIES = SIZES.pageBytes / ENTRY_OVERHEAD_BYTES;

/** Heartbeats a tick to all listeners together, so that a large group costs its leader little more than a small one. */
export const LISTENERS_PER_TICK = 2.5;

export const TICKS = {
  /** A voter that hears no leader starts a pre-vote after a random timeout in this range. */
  minElection: 5,
  maxElection: 9,
  /**
   * A member refuses pre-votes for this long after hearing its leader. It is one less than the shortest election
   * timeout, since nodes do not tick in step.
   */
  leaderStickiness: 4,
  /** Between heartbeats to a voter. Two fit into `leaderStickiness`, so one lost heartbeat changes nothing. */
  voterHeartbeat: 2,
  /** Between heartbeats to a learner. In a large group, listeners get theirs less often. */
  idleHeartbeat: 8,
  /** A leader gives up on a follower, or on its majority, after this much silence. */
  absence: 12,
  /** A candidate repeats an unanswered `prepare` after this long. */
  prepareAgain: 3,
  /** A candidate gives up after this long without a page. It is long because promises may be waiting for slow disks. */
  candidacy: 40,
} as const;
