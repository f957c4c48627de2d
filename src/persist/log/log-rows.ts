/**
 * The rows of `log.db`, and what can be saved of them after damage. Each row is its record and then a checksum, which a
 * reader of format 1 skips. The checksum covers the row's key too.
 */
import * as c from '../../base/codec.js';
import { hasCode } from '../../base/errors.js';
import { createHasher } from '../../base/hash.js';
import {
  checksumCodec,
  DamagedLog,
  EMPTY_STATE,
  isIntact,
  type LogState,
  MAX_VOTERS,
  type Proposal,
  valueCodec,
  type Writes,
} from '../../group/index.js';

const ROW_CHECKSUM_BYTES = 16;

/** A record's format number, and then a struct with whatever fields. */
const anyRecord = c.versioned('A row', 1, c.bytes);

const storedState = c.versioned(
  'The consensus state',
  1,
  c.struct({
    promised: c.uint,
    chosen: c.uint,
    voters: c.list(c.uint, MAX_VOTERS),
    floor: c.uint,
    epoch: c.uint,
    checksum: c.optional(checksumCodec),
    hasForgotten: c.optional(c.bool),
  }),
);
const storedEntry = c.versioned('A log entry', 1, c.struct({ ballot: c.uint, value: valueCodec }));

/** A slot, or the name of a row that is no entry. */
type LogRowKey = number | string;

export function withChecksum(key: LogRowKey, record: Buffer): Buffer {
  const hasher = createHasher();
  hasher.update(Buffer.from(`lanstore 2 log row ${key};`));
  hasher.update(record);
  return Buffer.concat([record, hasher.digestBuffer().subarray(0, ROW_CHECKSUM_BYTES)]);
}

/** Whether the row ends with its record, as those of release 0.1.0 do. */
export function lacksChecksum(row: Buffer): boolean {
  const fields = c.tryDecode(anyRecord, row);
  return fields !== undefined && c.encodedBytes(anyRecord, fields) === row.length;
}

/** The record in a row, without its checksum. Undefined if the row is damaged. */
export function recordIn(key: LogRowKey, row: Buffer): Buffer | undefined {
  // Damage can change the type of a column's value.
  if (!Buffer.isBuffer(row)) return undefined;
  const record = row.subarray(0, -ROW_CHECKSUM_BYTES);
  if (withChecksum(key, record).equals(row)) return record;
  return lacksChecksum(row) ? row : undefined;
}

export function stateRow(state: LogState): Buffer {
  return withChecksum('state', c.encode(storedState, { ...state, voters: [...state.voters] }));
}

export function entryRow(proposal: Proposal): Buffer {
  return withChecksum(proposal.slot, c.encode(storedEntry, proposal));
}

export function stateIn(row: Buffer): LogState | undefined {
  const record = recordIn('state', row);
  return record && decodeIfWhole(storedState, record);
}

export function proposalIn(slot: number, row: Buffer): Proposal | undefined {
  const record = recordIn(slot, row);
  const entry = record && decodeIfWhole(storedEntry, record);
  return entry && isIntact({ slot, ...entry }) ? { slot, ...entry } : undefined;
}

/** A record of a later format is refused by name. Only a row without a checksum can be malformed. */
function decodeIfWhole<T>(codec: c.Codec<T>, record: Buffer): T | undefined {
  try {
    return c.decode(codec, record);
  } catch (error) {
    if (hasCode(error, 'malformed')) return undefined;
    throw error;
  }
}

export function damagedRow(what: string): never {
  throw new DamagedLog(`has a damaged ${what}`);
}

/** All that could be read of a log. */
export interface LogRows {
  state: Buffer | undefined;
  entries: { slot: number; entry: Buffer }[];
  /** Whether the table was read to its end and passed SQLite's check, so that no row can be missing. */
  isComplete: boolean;
}

/**
 * The intact part of a damaged log. Chosen entries are dropped up to the last one that is lost, as if the log had been
 * trimmed, so whoever lacks them takes a snapshot. Any other loss may be that of a vote, and sets `hasForgotten`.
 */
export function salvage(rows: LogRows): Writes {
  const intact = rows.entries.flatMap(({ slot, entry }) => proposalIn(slot, entry) ?? []);
  const state = rows.state && stateIn(rows.state);
  if (!state) {
    const promised = intact.reduce((highest, { ballot }) => Math.max(highest, ballot), 0);
    return { state: { ...EMPTY_STATE, promised, hasForgotten: true }, proposals: intact };
  }
  const intactSlots = new Set(intact.map(({ slot }) => slot));
  let floor = state.chosen;
  while (floor > state.floor && intactSlots.has(floor)) floor--;
  const hasLostVote = rows.entries.some(
    ({ slot }) => slot > state.chosen && !intactSlots.has(slot),
  );
  return {
    state: {
      ...state,
      floor,
      hasForgotten: state.hasForgotten === true || hasLostVote || !rows.isComplete,
    },
    proposals: intact.filter(({ slot }) => slot > floor),
  };
}
