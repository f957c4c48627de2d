export { type Entry, type Proposal, type Value, valueCodec } from './entries.js';
export { MOST_COMMAND_BYTES, MOST_VOTERS } from './limits.js';
export { EVERYONE, type Message, messageCodec, type Outgoing } from './messages.js';
export type { Confirmation } from './reads.js';
export { type Ready, Replica, type ReplicaOptions } from './replica.js';
export {
  EMPTY_STATE,
  genesis,
  type LogState,
  type LogStorage,
  type Position,
  skipTo,
  type Writes,
} from './storage.js';
