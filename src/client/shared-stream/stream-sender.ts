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

/** A switch that floods multicast fills every port with it, so the rest is left for the cluster's own traffic. */
const MAX_SHARE = 0.93;
const MIN_SHARE = 0.05;
/** Until the link has been measured. */
const FIRST_BYTES_PER_SECOND = 4e6;
const BATCH_PARTS = 23;
/** What a late timer may make up for, within what a port queues. */
const CATCH_UP_MS = 2;
const MIN_CATCH_UP_BYTES = 66_000;
/** A node that takes this long to answer may be drowning in the stream. */
const PING_EVERY_MS = 100;
const LATE_MS = 200;

export interface OutgoingStripe extends Omit<PartHeader, 'member'> {
  bytes: Buffer;
}

interface QueuedStripe {
  stripe: OutgoingStripe;
  sent: Deferred<void>;
}

/** Multicasts stripes, the earliest in the file first, a little more slowly than they can be fetched. */
export class StreamSender {
  readonly #queue: QueuedStripe[] = [];
  /** The one whose first half has gone. */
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

  /** Undefined with nothing to send. */
  get nextPosition(): number | undefined {
    return (this.#current ?? this.#queue[0])?.stripe.position;
  }

  /** Resolves once it has been sent, or given up. */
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

  /** One that never answers is off, and no reason to slow down. */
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
