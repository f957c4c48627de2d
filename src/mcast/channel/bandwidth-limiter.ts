/**
 * Holds bulk data to a rate by delaying the start of whole messages. It owns a queue for each party. The parties take
 * turns, so one with a long queue delays the others by only one message.
 */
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

export class BandwidthLimiter {
  /** The party whose turn is next comes first. */
  readonly #queues = new Map<string, Set<QueuedMessage>>();
  #freeAtMs = -Infinity;
  #cancelTimer: Cancel | undefined;

  constructor(
    private readonly clock: Clock,
    /** Called for each message, so the rate may follow a schedule. Infinity is no limit. */
    readonly bytesPerSecond: () => number,
  ) {}

  /**
   * Queues a message. `start` may run before this returns. A message that is cancelled before its start costs nothing.
   */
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
    // Iterating a Map also visits keys that are inserted again, so this is a round robin.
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
