/** Multi-Paxos with no I/O. Start with replica.ts, which states what the driver must persist before it sends. */

export { follows, type Head, isIntact } from './chain.js';
export { DamagedLog } from './log.js';
export {
  checksumCodec,
  type LogEntry,
  type Proposal,
  type LogValue,
  valueCodec,
} from './entries.js';
export { MAX_COMMAND_BYTES, MAX_VOTERS, TICKS } from './limits.js';
export { ALL_LISTENERS, type Message, type AddressedMessage, messageCodec } from './messages.js';
export type { Confirmation } from './reads.js';
export { type Ready, Replica, type ReplicaOptions } from './replica.js';
export {
  EMPTY_STATE,
  type LogState,
  type LogStorage,
  type LogPosition,
  type Writes,
  genesis,
  skipTo,
} from './storage.js';
