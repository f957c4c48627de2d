import { type Ballot, NO_BALLOT } from './ballot.js';
import type { Proposal } from './entries.js';
import type { Voters } from './quorum.js';

export interface LogState {
  promised: Ballot;
  /** Every slot up to this one is stored here with its chosen value. */
  chosen: number;
  /** The last voters entry up to `chosen`. */
  voters: Voters;
}

export const EMPTY_STATE: LogState = { promised: NO_BALLOT, chosen: 0, voters: [] };

/** To be saved all or nothing. Each proposal replaces whatever its slot held. */
export interface Writes {
  state: LogState;
  proposals: Proposal[];
}

/** What a storage holds when a replica is made from it must be durable. */
export interface LogStorage {
  state(): LogState;
  /** The stored proposals from a slot on, in order. Lazy: callers stop when their page is full. */
  proposalsFrom(slot: number): Iterable<Proposal>;
  save(writes: Writes): void;
}

/** The log of a new cluster, whose only voter is its founder. */
export function genesis(nodeId: number, command: Buffer): Writes {
  return {
    state: { promised: NO_BALLOT, chosen: 2, voters: [nodeId] },
    proposals: [
      { slot: 1, ballot: NO_BALLOT, value: { kind: 'voters', voters: [nodeId] } },
      { slot: 2, ballot: NO_BALLOT, value: { kind: 'command', command } },
    ],
  };
}
