import type { Cancel, Clock } from '../../base/clock.js';

const BLOCKED_PAUSE_MS = 1;

export interface BatchSource {
  /** `idle`: it has nothing that it may send now, and will ask for another turn. */
  sendBatch(): 'sent' | 'idle' | 'blocked';
}

/** Gives the channels of an endpoint turns at its link, a batch each. */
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

  /** Ends because windows are finite and no acknowledgement is read meanwhile. */
  readonly #run = (): void => {
    // Iterating a Set also visits what is added again, so this goes round.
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
