/** The entries of the log, and their encoding on the wire and on disk. */
import * as c from '../base/codec.js';
import { type Ballot, MAX_NODE_ID } from './ballot.js';
import { ENTRY_OVERHEAD_BYTES, MAX_COMMAND_BYTES, MAX_VOTERS } from './limits.js';

export const CHECKSUM_BYTES = 16;

/** An entry's place in the chain of checksums: see chain.ts. */
interface ChainLink {
  previous: Buffer;
  checksum: Buffer;
}

export type LogValue = (
  { kind: 'noop' } | { kind: 'command'; command: Buffer } | { kind: 'voters'; voters: number[] }
) & { link?: ChainLink | undefined };

export interface LogEntry {
  slot: number;
  value: LogValue;
}

/** An entry with the ballot that proposed it. */
export interface Proposal extends LogEntry {
  ballot: Ballot;
}

const nodeId = c.checked(c.uint, 'node id', (id) => id >= 1 && id <= MAX_NODE_ID);
const voters = c.checked(
  c.list(nodeId, MAX_VOTERS),
  'voters',
  (ids) => ids.length > 0 && new Set(ids).size === ids.length,
);
const command = c.checked(c.bytes, 'command', ({ length }) => length <= MAX_COMMAND_BYTES);

export const checksumCodec = c.fixed(CHECKSUM_BYTES);
const link = c.optional(c.struct({ previous: checksumCodec, checksum: checksumCodec }));

export const valueCodec: c.Codec<LogValue> = c.union({
  noop: [1, { link }],
  command: [2, { command, link }],
  voters: [3, { voters, link }],
});

/** The size that an entry counts for in pages and windows. */
export function entryBytes({ value }: LogEntry): number {
  const linkBytes = value.link ? 2 * CHECKSUM_BYTES : 0;
  return ENTRY_OVERHEAD_BYTES + linkBytes + (value.kind === 'command' ? value.command.length : 0);
}
