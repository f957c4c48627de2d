/** What an endpoint can take in, shared among all who send to it. */
import { BufferPool } from '../../base/buffer-pool.js';
import { ByteSemaphore } from '../../base/byte-semaphore.js';
import { MIB } from '../../base/limits.js';
import type { BandwidthLimiter } from './bandwidth-limiter.js';

/** What the kernel charges a socket buffer for one full datagram. */
const DATAGRAM_COST_BYTES = 2304;
/** The rest of the socket buffer is left for control datagrams. */
const BUFFER_SHARE = 0.8;
/** About what a gigabit switch port queues. */
const MAX_CREDIT = 900;
const MIN_CREDIT = 2;

const CONTROL_BYTES = 16 * MIB;
/** A relayed pack and some shards, or a download's reading ahead. */
const POOLED_BYTES = 16 * MIB;

export class ReceiveBudget {
  /** Held until a message has been handled, so a slow disk slows its senders. */
  readonly bulk: ByteSemaphore;
  /** Held only until a message has arrived: its handler may be waiting for another one. */
  readonly control = new ByteSemaphore(CONTROL_BYTES);
  /** The inboxes that are in the middle of a message. */
  readonly receiving = new Set<unknown>();
  readonly #credit: number;

  constructor(
    receiveBufferBytes: number,
    bulkBytes: number,
    /** Of bulk data alone, so that a limit never holds up a heartbeat or the log. */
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
