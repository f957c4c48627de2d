/**
 * The handlers that store, serve and check shards, on every node. They know nothing of users: a ticket that a member
 * has signed is the caller's only right to a shard. It is verified here, without the leader, before the disk is
 * touched.
 */
import { abortable } from '../../base/abort.js';
import { BufferPool } from '../../base/buffer-pool.js';
import { ByteSemaphore } from '../../base/byte-semaphore.js';
import { deferred, unwatched } from '../../base/deferred.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import type { BandwidthLimiter } from '../../mcast/channel/bandwidth-limiter.js';
import type { ShardId } from '../../persist/shards/shard-file.js';
import type { Handlers } from '../../protocol/invoke.js';
import { checkTicket, type Ticket } from '../../security/tickets.js';
import type { Trust } from '../../security/trust.js';
import type { ClusterTime } from '../peers/cluster-time.js';
import type { Runtime } from '../runtime.js';
import type { StorageService } from '../storage/storage-service.js';

/** Memory for shards that have been read and not yet sent. */
const READING_BYTES = 64 * MIB;
/** Read buffers that are kept for reuse. */
const POOLED_BYTES = 8 * MIB;
/** What a failed read costs against the rate limit. */
const FAILED_READ_POINTS = 10;
/** Uploads whose bytes are counted against a quota. Beyond this, the one that has been idle longest is forgotten. */
const MAX_COUNTED_UPLOADS = 10_000;
/** The least that a shard takes on a disk, and so counts against a quota. */
const MIN_SHARD_BYTES = 4096;

export interface ShardCallParts extends Runtime {
  /** The shard bytes that clients have read and written here. */
  traffic: { readBytes: number; writtenBytes: number };
  sending: BandwidthLimiter;
}

export interface TicketParts {
  trust: Trust;
  time: ClusterTime;
  leader: () => number | undefined;
}

/** Throws unless the ticket lets `callerKey` read or write this pack now. */
export function authorize(
  { trust, time, leader }: TicketParts,
  ticket: Buffer,
  callerKey: Buffer,
  access: Ticket['access'],
  pack: Buffer,
): Ticket {
  return checkTicket(ticket, trust, {
    callerKey,
    access,
    pack,
    nowMs: time.nowMs(),
    hasLeader: leader() !== undefined,
  });
}

export function shardCalls(
  parts: ShardCallParts,
  storage: StorageService,
): Handlers<'writeShard' | 'readShard' | 'checkShard'> {
  const { scrubber, shardWriter, reporter } = storage;
  const { shards, shardCatalog } = storage.parts;
  const { traffic, sending } = parts;
  const reading = new ByteSemaphore(READING_BYTES);
  const pool = new BufferPool(POOLED_BYTES);
  /** The bytes received under tickets that have a limit, by scope in hex, the least recently used first. */
  const takenBytes = new Map<string, number>();

  function countAgainstQuota({ scope, maxBytes }: Ticket, bytes: number): void {
    if (maxBytes === undefined) return;
    const name = scope.toString('hex');
    const allBytes = (takenBytes.get(name) ?? 0) + bytes;
    if (allBytes > maxBytes)
      throw new LanStoreError(
        'over-quota',
        'The upload is larger than your quota. Ask an admin for more.',
      );
    takenBytes.delete(name);
    const [oldest] = takenBytes.set(name, allBytes).keys();
    if (oldest !== undefined && takenBytes.size > MAX_COUNTED_UPLOADS) takenBytes.delete(oldest);
  }

  /**
   * A ticket may only seem expired because the leader has corrected the cluster's time, so ask for the time and retry.
   */
  async function authorizeWithRetry(
    ticket: Buffer,
    callerKey: Buffer,
    access: Ticket['access'],
    pack: Buffer,
  ): Promise<Ticket> {
    try {
      return authorize(storage.parts, ticket, callerKey, access, pack);
    } catch (error) {
      if (!hasCode(error, 'ticket-expired')) throw error;
      await reporter.checkTime();
      return authorize(storage.parts, ticket, callerKey, access, pack);
    }
  }

  const isOurs = async (shard: ShardId): Promise<boolean> =>
    (await shardCatalog.statusesOf([shard]))[0]?.state === 'alive';

  return {
    async writeShard({ ticket, round, ...description }, { key, enrolment, body, signal }) {
      countAgainstQuota(
        await authorizeWithRetry(ticket, key, 'write', description.pack),
        Math.max(body.length, MIN_SHARD_BYTES),
      );
      const isMember = enrolment?.role === 'member';
      if (!isMember) traffic.writtenBytes += body.length;
      return shardWriter.store(description, body, isMember ? round : undefined, signal);
    },

    async checkShard({ ticket, ...shard }, { key }) {
      await authorizeWithRetry(ticket, key, 'read', shard.pack);
      return {
        isIntact: (await isOurs(shard)) && (await scrubber.check(shard)) && (await isOurs(shard)),
      };
    },

    async readShard(
      { ticket, start, end, ...shard },
      { key, enrolment, connection, charge, signal },
    ) {
      await authorizeWithRetry(ticket, key, 'read', shard.pack);
      if (end <= start)
        throw new LanStoreError('invalid-argument', 'The range of the shard is empty.');
      const granted = deferred();
      const claim = {
        bytes: end - start,
        party: connection.channel.party,
        onGranted: granted.resolve,
      };
      await sending.wait(claim.party, claim.bytes, signal);
      reading.claim(claim);
      try {
        await abortable(granted.promise, signal);
        const body = pool.take(claim.bytes);
        await shards.read(shard, start, body);
        if (enrolment?.role !== 'member') traffic.readBytes += body.length;
        const onFinished = (): void => {
          pool.give(body);
          reading.release(claim);
        };
        return { body, onFinished };
      } catch (error) {
        reading.release(claim);
        if (hasCode(error, 'aborted') || parts.signal.aborted) throw error;
        // Looking the shard up may be work for the leader.
        charge(FAILED_READ_POINTS);
        if (hasCode(error, 'not-found') && !(await isOurs(shard).catch(() => false)))
          throw new LanStoreError('unavailable', 'The shard has moved.');
        void unwatched(scrubber.check(shard));
        throw error;
      }
    },
  };
}
