/** What the catalog says of the shards on one node's disk. */
import * as c from '../base/codec.js';
import * as r from './records.js';

/** All that a node needs to check a shard. */
export const shardRecord = c.struct({
  pack: r.packId,
  index: r.shardIndex,
  /** Of the pack. */
  number: c.uint,
  packBytes: r.packBytes,
  k: c.uint,
  root: r.hash,
  isInvalid: c.bool,
});
export type ShardRecord = c.Infer<typeof shardRecord>;

export const shardStatus = c.struct({
  /** `alive` is this node's to hold. A `spare` is a copy of one that the catalog misses. */
  state: c.oneOf('alive', 'creating', 'surplus', 'kept', 'spare'),
  /** Of those two. */
  shardRecord: c.optional(shardRecord),
});
export type ShardStatus = c.Infer<typeof shardStatus>;

const maintenancePlan = c.struct({
  graceMs: c.uint,
  scrubCount: c.uint,
  scrubEveryMs: c.uint,
  collections: c.uint,
});
export type MaintenancePlan = c.Infer<typeof maintenancePlan>;

export const position = c.struct({ epoch: c.uint, slot: c.uint });
export type CatalogPosition = c.Infer<typeof position>;

/** The leader's answer to a storage-only node's report. */
export const storageUpdate = c.struct({
  maintenancePlan,
  position,
  /** Shards that it may no longer need, since the position that it gave. Left out if that is not known. */
  released: c.optional(r.shardIds),
});
export type StorageUpdate = c.Infer<typeof storageUpdate>;
