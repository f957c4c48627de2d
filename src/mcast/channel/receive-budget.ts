/**
 * What an endpoint can take in, shared by all its channels: memory for arriving messages, and credit for datagrams in
 * flight. The credit is split among the channels that are receiving, so that together they fit the socket's buffer.
 */
import { BufferPool } from '../../base/buffer-pool.js';
import { ByteSemaphore } from '../../base/byte-semaphore.js';
import { MIB } from '../../base/limits.js';
import type { BandwidthLimiter } from './bandwidth-limiter.js';

/** What the kernel charges a socket buffer for one full datagram. */
const DATAGRAM_COST_BYTES = 2304;
/** The share of the socket buffer that pieces may fill. The rest is left for control datagrams. */
const BUFFER_SHARE = 0.8;
/** The most credit in all, in datagrams: about what a gigabit switch port queues. */
const MAX_CREDIT = 900;
const MIN_CREDIT = 2;

const CONTROL_BYTES = 16 * MIB;
/** Free buffers that are kept for reuse: enough for a relayed pack and some shards, or for a download's read-ahead. */
const POOLED_BYTES = 16 * MIB;

export class ReceiveBudget {
  /** Memory for messages with a body. It is held until a message has been handled, so a slow disk slows its senders. */
  readonly bulk: ByteSemaphore;
  /**
   * Memory for messages without a body. It is held only until one has arrived, since its handler may wait for another
   * message.
   */
  readonly control = new ByteSemaphore(CONTROL_BYTES);
  /** The inboxes that are in the middle of a message. */
  readonly receiving = new Set<unknown>();
  readonly #credit: number;

  constructor(
    receiveBufferBytes: number,
    bulkBytes: number,
    /** Limits only bulk data, so that it never delays a heartbeat or the log. */
    readonly limiter?: BandwidthLimiter,
    readonly pool = new BufferPool(POOLED_BYTES),
  ) {
    this.bulk = new ByteSemaphore(bulkBytes);
    this.#credit = Math.min(MAX_CREDIT, (receiveBufferBytes * BUFFER_SHARE) / DATAGRAM_COST_BYTES);
  }

  /** How many datagrams each sender may have on their way. */
  get creditEach(): number {
    return Math.max(MIN_CREDIT, Math.floor(this.#credit / Math.max(1, this.receiving.size)));
  }
}
