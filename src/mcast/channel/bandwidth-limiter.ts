import { abortable } from '../../base/abort.js';
import type { Cancel, Clock } from '../../base/clock.js';
import { deferred } from '../../base/deferred.js';
import { SECOND_MS } from '../../base/values/units.js';

/** How much unused time is saved up, so that a late timer costs no throughput. */
const BURST_MS = 100;

interface QueuedMessage {
  bytes: number;
  start(): void;
}

/**
 * Holds bulk data to a rate, by letting whole messages start one after the other. The parties take
 * turns, so one with a long queue delays the others by one message.
 */
export class BandwidthLimiter {
  /** The party whose turn is next comes first. */
  readonly #queues = new Map<string, Set<QueuedMessage>>();
  #freeAtMs = -Infinity;
  #cancelTimer: Cancel | undefined;

  constructor(
    private readonly clock: Clock,
    /** Asked for each message, so it may follow a schedule. Infinity is no limit. */
    readonly bytesPerSecond: () => number,
  ) {}

  /** `start` may run before this returns. A turn that is cancelled in time costs nothing. */
  ask(party: string, bytes: number, start: () => void): Cancel {
    const message = { bytes, start };
    const queue = this.#queues.get(party) ?? new Set<QueuedMessage>();
    this.#queues.set(party, queue.add(message));
    if (!this.#cancelTimer) this.#run();
    return () => {
      if (queue.delete(message) && queue.size === 0) this.#queues.delete(party);
      if (this.#queues.size > 0) return;
      this.#cancelTimer?.();
      this.#cancelTimer = undefined;
    };
  }

  async wait(party: string, bytes: number, signal: AbortSignal): Promise<void> {
    const started = deferred();
    const cancel = this.ask(party, bytes, started.resolve);
    await abortable(started.promise, signal).finally(cancel);
  }

  #run(): void {
    this.#cancelTimer = undefined;
    // Iterating a Map also visits what is added again, so this goes round.
    for (const [party, queue] of this.#queues) {
      const nowMs = this.clock.nowMs();
      const [message] = queue;
      if (nowMs < this.#freeAtMs) {
        this.#cancelTimer ??= this.clock.after(Math.ceil(this.#freeAtMs - nowMs), () =>
          this.#run(),
        );
        return;
      }
      this.#queues.delete(party);
      if (!message) continue;
      queue.delete(message);
      if (queue.size > 0) this.#queues.set(party, queue);
      this.#freeAtMs =
        Math.max(this.#freeAtMs, nowMs - BURST_MS) +
        (SECOND_MS * message.bytes) / this.bytesPerSecond();
      message.start();
    }
  }
}
