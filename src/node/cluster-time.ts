import type { Clock } from '../base/clock.js';

/** The leader's time of day, so that a PC whose own clock is wrong still judges tickets right. */
export class ClusterTime {
  /** From our monotonic clock. Undefined on the leader, and until one has been heard. */
  #offsetMs: number | undefined;

  constructor(private readonly clock: Clock) {}

  nowMs(): number {
    const { clock } = this;
    return Math.max(
      0,
      Math.round(this.#offsetMs === undefined ? clock.wallMs() : clock.nowMs() + this.#offsetMs),
    );
  }

  follow(leaderTimeMs: number): void {
    this.#offsetMs = leaderTimeMs - this.clock.nowMs();
  }

  lead(): void {
    this.#offsetMs = undefined;
  }
}
