import { abortable } from '../base/abort.js';
import { BufferPool } from '../base/buffer-pool.js';
import { deferred, unwatched } from '../base/deferred.js';
import { hasCode, LanStoreError } from '../base/errors.js';
import { MIB } from '../base/limits.js';
import { Room } from '../mcast/intake.js';
import type { Handlers } from '../protocol/invoke.js';
import { checkTicket, type Ticket } from '../security/credentials.js';

import type { Context } from './context.js';
import type { Scrubber } from './healing/scrubber.js';
import type { ShardKeeper } from './shard-keeper.js';

/** Memory for shards that have been read and not yet sent. */
const READING_BYTES = 64 * MIB;
const POOLED_BYTES = 8 * MIB;

/** Storing and serving shards. It needs a ticket and a disk, and no leader. */
export function shardCalls(
  context: Context,
  keeper: ShardKeeper,
  scrubber: Scrubber,
): Handlers<'writeShard' | 'readShard' | 'checkShard'> {
  const { id, catalog, shards, cluster, time } = context;
  const reading = new Room(READING_BYTES);
  const pool = new BufferPool(POOLED_BYTES);

  function authorize(ticket: Buffer, holder: Buffer, access: Ticket['access'], pack: Buffer): void {
    // With no leader there is no common time, and nothing can have been revoked either.
    const nowMs = context.consensus.leader === undefined ? 0 : time.nowMs();
    checkTicket(ticket, cluster.authority, { holder, access, pack, nowMs });
  }

  return {
    writeShard({ ticket, round, ...description }, { key, certificate, body, signal }) {
      authorize(ticket, key, 'write', description.pack);
      return keeper.store(
        description,
        body,
        certificate?.role === 'member' ? round : undefined,
        signal,
      );
    },

    async checkShard({ ticket, ...shard }, { key }) {
      authorize(ticket, key, 'read', shard.pack);
      const isOurs = (): boolean => catalog.packs.get(shard.pack)?.shards[shard.index]?.node === id;
      return { isIntact: isOurs() && (await scrubber.check(shard)) && isOurs() };
    },

    async readShard({ ticket, start, end, ...shard }, { key, signal }) {
      authorize(ticket, key, 'read', shard.pack);
      if (end <= start)
        throw new LanStoreError('invalid-argument', 'The range of the shard is empty.');
      const granted = deferred();
      const claim = { bytes: end - start, onGranted: granted.resolve };
      reading.claim(claim);
      try {
        await abortable(granted.promise, signal);
        const body = pool.take(claim.bytes);
        await shards.read(shard, start, body);
        const onFinished = (): void => {
          pool.give(body);
          reading.release(claim);
        };
        return { body, onFinished };
      } catch (error) {
        reading.release(claim);
        if (hasCode(error, 'aborted') || context.signal.aborted) throw error;
        const holder = catalog.packs.get(shard.pack)?.shards[shard.index]?.node;
        if (holder !== id && hasCode(error, 'not-found'))
          throw new LanStoreError('unavailable', 'The shard has moved.');
        void unwatched(scrubber.check(shard));
        throw error;
      }
    },
  };
}
