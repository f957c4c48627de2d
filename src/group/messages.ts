/**
 * The messages between replicas. They may be lost, repeated, reordered and delayed. `prepare` and `promise` must wait
 * for the sender's sync, and all others may be sent at once: see replica.ts.
 */
import * as c from '../base/codec.js';
import { valueCodec } from './entries.js';
import { MAX_PAGE_ENTRIES } from './limits.js';

// Leaves room to count on from any received number without losing precision.
const count = c.uintUpTo(2 ** 52);
const ballot = count;
const slot = c.checked(count, 'slot', (value) => value >= 1);
const proposals = c.list(c.struct({ slot, ballot, value: valueCodec }), MAX_PAGE_ENTRIES);
/** Set by a sender that may have forgotten a vote. Its answer then counts only if all voters answer. */
const hasForgotten = c.optional(c.bool);

/** In every message, `chosen` says that all slots up to it are chosen. */
export const messageCodec = c.union({
  /** Asks whether the receiver would promise a new ballot. Neither asking nor answering changes any state. */
  preVote: [1, { poll: c.uint, chosen: count }],
  preVoteGranted: [2, { poll: c.uint, promised: ballot, hasForgotten }],
  /** Phase 1a. It is repeated with a later `firstSlot` for each further page. */
  prepare: [3, { ballot, firstSlot: slot }],
  /** Phase 1b: what the sender holds from `firstSlot` on, in order and possibly with gaps. */
  promise: [4, { ballot, firstSlot: slot, chosen: count, proposals, more: c.bool, hasForgotten }],
  /** Phase 2a, for consecutive slots. With no values it only announces the chosen mark. */
  accept: [
    5,
    { ballot, firstSlot: slot, chosen: count, values: c.list(valueCodec, MAX_PAGE_ENTRIES) },
  ],
  /**
   * Answered at once with `accepted`, which echoes the highest `round` seen. `synced` is what the receiver has reported
   * before, so that it notices if its disk has lost that.
   */
  heartbeat: [
    6,
    {
      ballot,
      chosen: count,
      round: count,
      floor: count,
      idleTicks: count,
      synced: c.optional(count),
    },
  ],
  /**
   * Phase 2b, cumulative. The sender has the leader's log up to `received` in memory and up to
   * `synced` on disk. Its `chosen` is on disk too.
   */
  accepted: [
    7,
    { ballot, round: count, received: count, synced: count, chosen: count, hasForgotten },
  ],
  /** The sender has promised a higher ballot than the one it was sent. */
  refused: [8, { promised: ballot }],
  /** Chosen values, multicast to all listeners. Only a listener that finds a gap answers. */
  broadcast: [9, { ballot, firstSlot: slot, values: c.list(valueCodec, MAX_PAGE_ENTRIES) }],
  /** The leader asks a voter to start an election at once, without a pre-vote. */
  handOver: [10, { ballot }],
});

export type Message = c.Infer<typeof messageCodec>;
export type MessageOf<K extends Message['kind']> = Extract<Message, { kind: K }>;

/** The `to` of a `broadcast`. No node has this id. */
export const ALL_LISTENERS = 0;

export interface AddressedMessage {
  to: number;
  message: Message;
}
