/** The calls that write, read, check and rebuild shards. */
import * as c from '../../base/codec.js';
import {
  MAX_NODES,
  MAX_PACK_BYTES,
  MAX_REPAIRED_PACKS,
  MAX_REPORTED_SHARDS,
  MAX_SHARDS,
} from '../../base/limits.js';
import * as r from '../records.js';
import { shardRecord, shardStatus } from '../shard-records.js';
import { call, errorCode, holders, nodeIds } from './declare.js';

const shard = { ticket: c.bytes, pack: r.packId, index: r.shardIndex };
const shardOffset = c.uintUpTo(2 * MAX_PACK_BYTES);

/** A round of repair, and the slot in which it began. */
const round = c.struct({ transaction: r.transactionId, slot: c.uint });
export type RepairRound = c.Infer<typeof round>;

export const shardCalls = {
  /** The request's body is the shard. */
  writeShard: call(
    40,
    'enrolled',
    { ...shard, packBytes: r.packBytes, code: r.code, root: r.hash, round: c.optional(round) },
    { receipt: c.bytes },
  ),
  /**
   * The request's body is the pack, which a member codes and sends on. The answer has receipts, in shard order, only if
   * every shard was stored.
   */
  relayPack: call(
    47,
    'enrolled',
    { ticket: c.bytes, pack: r.packId, code: r.code, holders: nodeIds },
    {
      receipts: c.list(c.struct({ node: c.uint, receipt: c.bytes }), MAX_SHARDS),
      failures: c.list(
        c.struct({ node: c.uint, code: errorCode, message: c.text(4096), isChoked: c.bool }),
        MAX_NODES,
      ),
    },
  ),
  /** The response's body is that part of the shard. */
  readShard: call(41, 'enrolled', { ...shard, start: shardOffset, end: shardOffset }, {}),
  /** A reader suspects that a shard is damaged. Its holder checks it, and tells the leader if it is. */
  checkShard: call(42, 'enrolled', shard, { isIntact: c.bool }),
  /** The leader has a member make the shards at `targets`: those of this pack, or with `recode` those of a new one. */
  mendPack: call(
    43,
    'member',
    {
      round,
      pack: r.pack,
      holders,
      targets: c.list(c.struct({ index: r.shardIndex, node: c.uint }), MAX_SHARDS),
      recode: c.optional(c.struct({ id: r.packId, code: r.code })),
      /** The new pack has only these bytes, of this pack and the `others`. */
      compaction: c.optional(
        c.struct({ others: c.list(r.pack, MAX_REPAIRED_PACKS), relocations: r.relocations }),
      ),
    },
    {
      receipts: c.list(
        c.struct({ index: r.shardIndex, root: r.hash, receipt: c.bytes }),
        MAX_SHARDS,
      ),
    },
  ),

  /** A storage-only node asks the leader about the shards on its disk. */
  judgeShards: call(
    44,
    'node',
    { shards: r.shardIds },
    { shardStatuses: c.list(shardStatus, MAX_REPORTED_SHARDS) },
  ),
  /** Asks, just before these surplus shards are deleted, which of them may really go. */
  confirmSurplus: call(
    45,
    'node',
    { shards: r.shardIds },
    { confirmed: c.list(c.bool, MAX_REPORTED_SHARDS) },
  ),
  /** Lists the shards that the catalog has on the calling node, in packs with numbers above `after`. */
  listHoldings: call(
    46,
    'node',
    { after: c.uint, most: c.uintUpTo(MAX_REPORTED_SHARDS), onlyInvalid: c.bool },
    { shardRecords: c.list(shardRecord, MAX_REPORTED_SHARDS) },
  ),
};
