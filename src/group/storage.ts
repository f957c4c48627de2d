/**
 * What the consensus needs of its storage. persist/log implements it in SQLite. The replica only reads the storage: the
 * driver saves each Ready's writes, and syncs them.
 */
import { type Ballot, NO_BALLOT } from './ballot.js';
import type { Proposal } from './entries.js';
import type { Voters } from './quorum.js';

export interface LogState {
  promised: Ballot;
  /** Every slot above `floor` and up to this one is stored here with its chosen value. */
  chosen: number;
  /** The last voters entry up to `chosen`. */
  voters: Voters;
  /** The slots up to this one are no longer stored. Only a snapshot can stand in for them. */
  floor: number;
  /** Names the history. It changes only when a cluster is recovered without its majority. */
  epoch: number;
  /** The checksum of the entry at `chosen`, if it has one. */
  checksum?: Buffer | undefined;
  /**
   * The storage may have lost a promise or an accepted value, so this acceptor counts only in a quorum of all voters.
   */
  hasForgotten?: boolean | undefined;
}

export const EMPTY_STATE: LogState = {
  promised: NO_BALLOT,
  chosen: 0,
  voters: [],
  floor: 0,
  epoch: 0,
};

/** To be saved all or nothing. Each proposal replaces whatever its slot held. */
export interface Writes {
  state: LogState;
  proposals: Proposal[];
  /** Drops all that is stored, and not only what lies at or below the floor. */
  forgetsAll?: boolean;
}

/**
 * Everything that the storage holds when a replica is created must be durable, since the replica reports it as synced.
 */
export interface LogStorage {
  state(): LogState;
  /**
   * The stored proposals from a slot on, in order. It is lazy, since callers stop when their page is full. It throws on
   * a damaged proposal.
   */
  proposalsFrom(slot: number): Iterable<Proposal>;
  save(writes: Writes): void;
}

/** The position of a state machine, or of its snapshot, in the log. */
export interface LogPosition {
  epoch: number;
  slot: number;
  voters: Voters;
  /** At least as high as every ballot that chose a slot up to here. */
  ballot: Ballot;
  checksum?: Buffer | undefined;
}

/**
 * Moves a log, while no replica uses it, to the position of a snapshot. Undefined if it is there already.
 * The promise rises too, or an old leader could take the new mark for a vote for its own values.
 */
export function skipTo(
  state: LogState,
  { epoch, slot, voters, ballot, checksum }: LogPosition,
): Writes | undefined {
  if (epoch === state.epoch && slot <= state.chosen) return undefined;
  const promised = Math.max(state.promised, ballot);
  return {
    state: { ...state, promised, chosen: slot, voters, floor: slot, epoch, checksum },
    proposals: [],
    forgetsAll: epoch !== state.epoch,
  };
}

/** The log of a new cluster, whose only voter is its founder. */
export function genesis(nodeId: number, command: Buffer): Writes {
  return {
    state: { ...EMPTY_STATE, chosen: 2, voters: [nodeId] },
    proposals: [
      { slot: 1, ballot: NO_BALLOT, value: { kind: 'voters', voters: [nodeId] } },
      { slot: 2, ballot: NO_BALLOT, value: { kind: 'command', command } },
    ],
  };
}
