import { KIB, MIB } from '../base/limits.js';

export const MAX_COMMAND_BYTES = 4 * MIB;
/** A bound of the format. How many seats to fill is the driver's policy. */
export const MAX_VOTERS = 15;
/** Charged for each entry beside its content, so a bound on bytes also bounds the count. */
export const ENTRY_OVERHEAD_BYTES = 32;
/** How far beyond a gap an acceptor takes entries, and so the longest gap that recovery fills. */
export const MAX_GAP_SLOTS = 8192;

/** Sizes that a test shrinks, so that short logs need many pages and fill the window. */
export interface Sizes {
  /** The entries of one message, unless a single entry is larger. */
  pageBytes: number;
  /** What one follower may have been sent and not yet synced. One page may overshoot it. */
  windowBytes: number;
  applyBytes: number;
}

export const SIZES: Sizes = { pageBytes: MIB, windowBytes: 4 * MIB, applyBytes: 256 * KIB };
export const MAX_PAGE_ENTRIES = SIZES.pageBytes / ENTRY_OVERHEAD_BYTES;

/** Heartbeats to all listeners together, so that a large group costs its leader little more than a small one. */
export const LISTENERS_PER_TICK = 2.5;

export const TICKS = {
  minElection: 5,
  maxElection: 9,
  /** One less than the shortest election timeout, since nodes do not tick in step. */
  leaderStickiness: 4,
  /** Two fit into `loyalty`, so one lost heartbeat changes nothing. */
  voterHeartbeat: 2,
  /** For learners. In a large group, listeners get theirs less often. */
  idleHeartbeat: 8,
  /** A leader gives up on a follower, or on its majority, after this much silence. */
  absence: 12,
  prepareAgain: 3,
  /** Long, because the promises may be waiting for slow disks. */
  candidacy: 40,
} as const;
