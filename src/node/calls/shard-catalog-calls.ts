import { LanStoreError, present } from '../../base/errors.js';
import type { Peer } from '../../mcast/channel/channel.js';
import type { Handlers } from '../../protocol/invoke.js';
import type { Context } from '../context.js';
import { MAX_CONFIRMED } from '../storage/shard-gc.js';
import { LocalShardCatalog } from '../storage/shard-catalog.js';
import { readyToRead } from '../writes/acknowledgement.js';

/** What checking a shard on its new holder costs, against the rate limit. */
const CHECK_POINTS = 10;

/** The leader as the ledger of storage-only nodes. They learn of shards, and never of files. */
export function storageCalls(
  context: Context,
): Handlers<'judgeShards' | 'confirmSurplus' | 'listHoldings'> {
  async function shardCatalogOf({ enrolment }: Peer): Promise<LocalShardCatalog> {
    await readyToRead(context, false);
    return new LocalShardCatalog(context, present(enrolment).id);
  }

  return {
    judgeShards: async ({ shards }, peer) => ({
      shardStatuses: await (await shardCatalogOf(peer)).judge(shards),
    }),

    async confirmSurplus({ shards }, peer) {
      if (shards.length > MAX_CONFIRMED)
        throw new LanStoreError(
          'limit-exceeded',
          `At most ${MAX_CONFIRMED} shards are confirmed at once.`,
        );
      peer.charge(
        CHECK_POINTS * shards.filter(({ pack }) => context.catalog.packs.row(pack)).length,
      );
      return { confirmed: await (await shardCatalogOf(peer)).confirmSurplus(shards) };
    },

    listHoldings: async ({ after, most, onlyInvalid }, peer) => ({
      shardRecords: await (await shardCatalogOf(peer)).shardRecords(after, most, onlyInvalid),
    }),
  };
}
