/** What the catalog says of the shards on one node's disk. */
import * as c from '../base/codec.js';
import * as r from './records.js';

/** All that a node needs to check a shard. */
export const shardRecord = c.struct({
  pack: r.packId,
  index: r.shardIndex,
  /** The pack's number in the catalog. */
  number: c.uint,
  packBytes: r.packBytes,
  k: c.uint,
  root: r.hash,
  isInvalid: c.bool,
});
export type ShardRecord = c.Infer<typeof shardRecord>;

export const shardStatus = c.struct({
  /**
   * `alive`: the catalog has the shard on this node. `creating`: an upload or a repair may yet commit it. `surplus`: it
   * is not needed. `kept`: it is not needed, but stays while its pack misses shards. `spare`: it is a copy of a shard
   * that the pack misses, and is offered to the leader.
   */
  state: c.oneOf('alive', 'creating', 'surplus', 'kept', 'spare'),
  /** Set for a shard that is `alive` or `spare`. */
  shardRecord: c.optional(shardRecord),
});
export type ShardStatus = c.Infer<typeof shardStatus>;

/** What a node needs from the catalog to scrub its shards and collect the surplus ones. */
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
  /**
   * The shards that the node may no longer need, since the position that it gave. Left out if the leader does not know.
   */
  released: c.optional(r.shardIds),
});
export type StorageUpdate = c.Infer<typeof storageUpdate>;
