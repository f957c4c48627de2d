import { bytes, checked, type Codec, list, uint, union } from '../base/codec.js';
import { type Ballot, MOST_NODE_ID } from './ballot.js';
import { ENTRY_OVERHEAD_BYTES, MOST_COMMAND_BYTES, MOST_VOTERS } from './limits.js';

export type Value =
  { kind: 'noop' } | { kind: 'command'; command: Buffer } | { kind: 'voters'; voters: number[] };

export interface Entry {
  slot: number;
  value: Value;
}

/** An entry with the ballot that proposed it. */
export interface Proposal extends Entry {
  ballot: Ballot;
}

const nodeId = checked(uint, 'node id', (id) => id >= 1 && id <= MOST_NODE_ID);
const voters = checked(
  list(nodeId, MOST_VOTERS),
  'voters',
  (ids) => ids.length > 0 && new Set(ids).size === ids.length,
);
const command = checked(bytes, 'command', ({ length }) => length <= MOST_COMMAND_BYTES);

export const valueCodec: Codec<Value> = union({
  noop: [1, {}],
  command: [2, { command }],
  voters: [3, { voters }],
});

export function entryBytes({ value }: Entry): number {
  return ENTRY_OVERHEAD_BYTES + (value.kind === 'command' ? value.command.length : 0);
}
