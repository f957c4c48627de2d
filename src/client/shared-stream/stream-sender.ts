/**
 * Multicasts stripes in file order, a little more slowly than this client can fetch them.
 *
 * Each `SharedStream` has one sender, which owns the queue and the pacing. The rate stays between `MIN_SHARE` and
 * `MAX_SHARE` of the measured link, and is halved when a node is slow to answer a ping.
 */
import type { Cancel, Clock } from '../../base/clock.js';
import { deferred, type Deferred } from '../../base/deferred.js';
import type { SendResult } from '../../mcast/network.js';
import {
  encodeParts,
  PART_BYTES,
  PART_HEADER_BYTES,
  type PartHeader,
} from '../../mcast/stream-datagram.js';
import { LinkMeter } from './link-meter.js';

/**
 * The stream takes at most this share of the link. A switch that floods multicast fills every port with it, so the rest
 * is left for the cluster's own traffic.
 */
const MAX_SHARE = 0.93;
const MIN_SHARE = 0.05;
/** This rate is assumed until the link has been measured. */
const FIRST_BYTES_PER_SECOND = 4e6;
/** A stripe has 46 parts, and is sent as two batches. */
const BATCH_PARTS = 23;
/** After a late timer, a burst makes up for this much time or `MIN_CATCH_UP_BYTES`, which a switch port can queue. */
const CATCH_UP_MS = 2;
const MIN_CATCH_UP_BYTES = 66_000;
/** While it sends, the sender pings a node this often. */
const PING_EVERY_MS = 100;
/** A node that takes this long to answer may be overloaded by the stream. */
const LATE_MS = 200;

export interface OutgoingStripe extends Omit<PartHeader, 'member'> {
  bytes: Buffer;
}

interface QueuedStripe {
  stripe: OutgoingStripe;
  sent: Deferred<void>;
}

export class StreamSender {
  readonly #queue: QueuedStripe[] = [];
  /** The stripe whose first batch has been sent, and whose second has not. */
  #current: QueuedStripe | undefined;
  #count = 0;
  #dueMs = 0;
  #cancel: Cancel | undefined;
  #share = MAX_SHARE;
  #pingAtMs = 0;
  #cutAtMs = -Infinity;

  constructor(
    private readonly clock: Clock,
    private readonly parts: {
      member: number;
      meter: LinkMeter;
      send(batch: Buffer, datagramBytes: number): SendResult;
      pingNode(): Promise<unknown>;
      onIdle(): void;
    },
  ) {}

  /** The position of the next stripe to send, or undefined if there is none. */
  get nextPosition(): number | undefined {
    return (this.#current ?? this.#queue[0])?.stripe.position;
  }

  /** Queues a stripe, and resolves once it has been sent or dropped. */
  add(stripe: OutgoingStripe): Promise<void> {
    const same = this.#queue.find(
      (one) => one.stripe.pack === stripe.pack && one.stripe.stripe === stripe.stripe,
    );
    if (same) return same.sent.promise;
    const waiting = { stripe, sent: deferred() };
    this.#queue.splice(
      1 + this.#queue.findLastIndex((one) => one.stripe.position <= stripe.position),
      0,
      waiting,
    );
    this.#cancel ??= this.clock.after(0, () => this.#pump());
    return waiting.sent.promise;
  }

  clear(): void {
    this.#cancel?.();
    for (const waiting of [this.#current, ...this.#queue.splice(0)]) waiting?.sent.resolve();
    this.#cancel = this.#current = undefined;
  }

  #pump(): void {
    const { clock, parts } = this;
    const nowMs = clock.nowMs();
    const bytesPerMs =
      (this.#share * (parts.meter.bytesPerSecond || FIRST_BYTES_PER_SECOND)) / 1000;
    this.#dueMs = Math.max(
      this.#dueMs,
      nowMs - Math.max(CATCH_UP_MS, MIN_CATCH_UP_BYTES / bytesPerMs),
    );
    for (let waiting; this.#dueMs <= nowMs && (waiting = this.#current ?? this.#queue[0]);) {
      const first = this.#current ? BATCH_PARTS : 0;
      const batch = encodeParts(
        { ...waiting.stripe, member: parts.member },
        waiting.stripe.bytes,
        first,
        first + BATCH_PARTS,
        this.#count,
      );
      if (parts.send(batch, PART_HEADER_BYTES + PART_BYTES) === 'blocked') break;
      this.#count += Math.ceil(batch.length / (PART_HEADER_BYTES + PART_BYTES));
      this.#dueMs += batch.length / bytesPerMs;
      if (first === 0) this.#queue.shift();
      this.#current =
        first === 0 && waiting.stripe.bytes.length > BATCH_PARTS * PART_BYTES ? waiting : undefined;
      if (!this.#current) waiting.sent.resolve();
    }
    this.#adjustRate(nowMs);
    this.#cancel =
      this.nextPosition === undefined
        ? undefined
        : clock.after(this.#dueMs - nowMs, () => this.#pump());
    if (!this.#cancel) parts.onIdle();
  }

  /**
   * Pings a node, and slows down if the answer is late. A node that never answers is off, which is no reason to slow
   * down.
   */
  #adjustRate(startMs: number): void {
    if (startMs < this.#pingAtMs) return;
    this.#pingAtMs = startMs + PING_EVERY_MS;
    this.parts.pingNode().then(
      () => {
        const nowMs = this.clock.nowMs();
        if (nowMs - startMs < LATE_MS) this.#share = Math.min(MAX_SHARE, 1.02 * this.#share);
        else if (startMs > this.#cutAtMs) {
          this.#share = Math.max(MIN_SHARE, this.#share / 2);
          this.#cutAtMs = nowMs;
        }
      },
      () => undefined,
    );
  }
}
