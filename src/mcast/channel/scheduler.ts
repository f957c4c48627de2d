/**
 * Shares an endpoint's link among its channels: round robin, one batch a turn. The endpoint owns it. When the socket is
 * full, all channels pause, and the one that was blocked keeps its turn.
 */
import type { Cancel, Clock } from '../../base/clock.js';

const BLOCKED_PAUSE_MS = 1;

export interface BatchSource {
  /** `idle` means that the source may send nothing now, and will call `wake` for another turn. */
  sendBatch(): 'sent' | 'idle' | 'blocked';
}

export class Scheduler {
  /** How often the socket has been full, or pieces have been lost. */
  pushbacks = 0;
  readonly #waiting = new Set<BatchSource>();
  #isDue = false;
  #cancelPause: Cancel | undefined;

  constructor(private readonly clock: Clock) {}

  wake(source: BatchSource): void {
    this.#waiting.add(source);
    if (this.#isDue) return;
    this.#isDue = true;
    this.clock.soon(this.#run);
  }

  close(): void {
    this.#waiting.clear();
    this.#cancelPause?.();
  }

  /** The loop ends because windows are finite and no acknowledgement is read while it runs. */
  readonly #run = (): void => {
    // Iterating a Set also visits members that are added again, so this is a round robin.
    for (const source of this.#waiting) {
      const result = source.sendBatch();
      if (result === 'blocked') {
        this.pushbacks++;
        this.#cancelPause = this.clock.after(BLOCKED_PAUSE_MS, this.#run);
        return;
      }
      this.#waiting.delete(source);
      if (result === 'sent') this.#waiting.add(source);
    }
    this.#isDue = false;
  };
}
