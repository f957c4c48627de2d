import type { Clock } from '../base/clock.js';

const JUMP_MS = 60_000;

/** The leader's time of day, so that a PC whose own clock is wrong still judges tickets right. */
export class ClusterTime {
  /** From our monotonic clock. Undefined on the leader, and until one has been heard. */
  #offsetMs: number | undefined;

  #steady = { sinceMs: 0, offsetMs: NaN };

  constructor(private readonly clock: Clock) {}

  nowMs(): number {
    const { clock } = this;
    return Math.max(
      0,
      Math.round(this.#offsetMs === undefined ? clock.wallMs() : clock.nowMs() + this.#offsetMs),
    );
  }

  /** For how long the time has run without a jump, as far as earlier calls of this have seen. */
  steadyMs(): number {
    const [sinceMs, offsetMs] = [this.clock.nowMs(), this.nowMs() - this.clock.nowMs()];
    if (!(Math.abs(offsetMs - this.#steady.offsetMs) < JUMP_MS))
      this.#steady = { sinceMs, offsetMs };
    return sinceMs - this.#steady.sinceMs;
  }

  follow(leaderTimeMs: number): void {
    this.#offsetMs = leaderTimeMs - this.clock.nowMs();
  }

  lead(): void {
    this.#steady.offsetMs = NaN;
    this.#offsetMs = undefined;
  }
}
