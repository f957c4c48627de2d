/**
 * The leader's answers to nodes that have no catalog to go by (../storage/remote-storage-service.ts). A node learns
 * only about shards, and never about files.
 */
import { LanStoreError, present } from '../../base/errors.js';
import type { Peer } from '../../mcast/channel/channel.js';
import type { Handlers } from '../../protocol/invoke.js';
import { readyToRead } from '../log/cluster-view.js';
import { LocalShardCatalog, type ShardCatalogParts } from '../storage/shard-catalog.js';
import { MAX_CONFIRMED } from '../storage/shard-gc.js';

/** What checking a shard on its new holder costs, against the rate limit. */
const CHECK_POINTS = 10;

export function shardCatalogCalls(
  parts: ShardCatalogParts,
): Handlers<'judgeShards' | 'confirmSurplus' | 'listHoldings'> {
  async function shardCatalogOf({ enrolment }: Peer): Promise<LocalShardCatalog> {
    await readyToRead(parts, false);
    return new LocalShardCatalog(parts, present(enrolment).id);
  }

  return {
    judgeShards: async ({ shards }, peer) => ({
      shardStatuses: await (await shardCatalogOf(peer)).statusesOf(shards),
    }),

    async confirmSurplus({ shards }, peer) {
      if (shards.length > MAX_CONFIRMED)
        throw new LanStoreError(
          'limit-exceeded',
          `At most ${MAX_CONFIRMED} shards are confirmed at once.`,
        );
      peer.charge(CHECK_POINTS * shards.filter(({ pack }) => parts.catalog.packs.row(pack)).length);
      return { confirmed: await (await shardCatalogOf(peer)).confirmSurplus(shards) };
    },

    listHoldings: async ({ after, most, onlyInvalid }, peer) => ({
      shardRecords: await (await shardCatalogOf(peer)).shardRecords(after, most, onlyInvalid),
    }),
  };
}
