import { abortable } from '../base/abort.js';
import { BufferPool } from '../base/buffer-pool.js';
import { deferred } from '../base/deferred.js';
import { hasCode, LanStoreError, messageOf } from '../base/errors.js';
import { MIB } from '../base/limits.js';
import { ShardLayout } from '../fec/layout.js';
import { Room } from '../mcast/intake.js';
import { shardFileName, type ShardId } from '../persist/shard-file.js';
import type { Handlers } from '../protocol/invoke.js';
import { checkTicket, signReceipt, type Ticket } from '../security/credentials.js';
import type { Collector } from './collector.js';
import type { Context } from './context.js';

/** Memory for shards that have been read and not yet sent. */
const READING_BYTES = 64 * MIB;
const POOLED_BYTES = 8 * MIB;

/** Storing and serving shards. It needs a ticket and a disk, and neither the catalog nor a leader. */
export function shardCalls(
  context: Context,
  collector: Collector,
): Handlers<'writeShard' | 'readShard'> {
  const { shards, identity, cluster, time, logger } = context;
  const reading = new Room(READING_BYTES);
  const pool = new BufferPool(POOLED_BYTES);

  function authorize(ticket: Buffer, holder: Buffer, access: Ticket['access'], pack: Buffer): void {
    // With no leader there is no common time, and nothing can have been revoked either.
    const nowMs = context.consensus.leader === undefined ? 0 : time.nowMs();
    checkTicket(ticket, cluster.authority, { holder, access, pack, nowMs });
  }

  function logTrouble(error: unknown, shard: ShardId, what: string): void {
    if (hasCode(error, 'aborted')) return;
    logger.warn({ shard: shardFileName(shard), cause: messageOf(error) }, what);
  }

  return {
    async writeShard({ ticket, ...description }, { key, body }) {
      const { pack, index, packBytes, code, root } = description;
      authorize(ticket, key, 'write', pack);
      if (index >= code.k + code.m || !new ShardLayout(packBytes, code.k).isIntact(body, root)) {
        throw new LanStoreError('corrupt', 'The shard does not match its checksums.');
      }
      await shards.write(description, body).catch((error: unknown) => {
        logTrouble(error, description, 'Cannot store a shard');
        throw error;
      });
      collector.watch(description);
      return {
        receipt: signReceipt({ pack, packBytes, k: code.k, index, root }, identity.signing),
      };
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
        logTrouble(error, shard, 'Cannot read a shard');
        throw error;
      }
    },
  };
}
