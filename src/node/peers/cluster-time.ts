import type { Clock } from '../../base/clock.js';

const JUMP_MS = 60_000;
/** Reports take time to arrive, so a smaller difference says nothing. */
const CLOSE_MS = 2000;

/**
 * The cluster's time of day: the median of its members' clocks, as the leader tells it. So a PC
 * whose own clock is wrong judges tickets and schedules right, even as the leader.
 */
export class ClusterTime {
  /** From our monotonic clock. Undefined until a leader has been heard. */
  #offsetMs: number | undefined;
  /** On the leader: the same for each node's own clock. */
  readonly #offsetsMs = new Map<number, number>();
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
    const sinceMs = this.clock.nowMs();
    const offsetMs = this.nowMs() - this.clock.nowMs();
    if (!(Math.abs(offsetMs - this.#steady.offsetMs) < JUMP_MS))
      this.#steady = { sinceMs, offsetMs };
    return sinceMs - this.#steady.sinceMs;
  }

  follow(leaderTimeMs: number): void {
    this.#offsetMs = leaderTimeMs - this.clock.nowMs();
  }

  /** A new leader goes on with the time of the last. */
  lead(): void {
    this.#steady.offsetMs = NaN;
    this.#offsetsMs.clear();
    this.follow(this.nowMs());
  }

  note(node: number, wallMs: number): void {
    this.#offsetsMs.set(node, wallMs - this.clock.nowMs());
  }

  /** Once most of these members have told their time. Of two in the middle, the nearer one counts. */
  agree(members: number[]): void {
    const offsets = members.flatMap((id) => this.#offsetsMs.get(id) ?? []).sort((a, b) => a - b);
    if (2 * offsets.length <= members.length) return;
    const presentMs = this.nowMs() - this.clock.nowMs();
    const lowMs = offsets[(offsets.length - 1) >> 1] ?? 0;
    const highMs = offsets[offsets.length >> 1] ?? 0;
    const agreedMs = presentMs - lowMs <= highMs - presentMs ? lowMs : highMs;
    if (Math.abs(agreedMs - presentMs) > CLOSE_MS) this.#offsetMs = agreedMs;
  }

  /** How far a node's clock is ahead. */
  skewMs(node: number): number {
    const offsetMs = this.#offsetsMs.get(node);
    return offsetMs === undefined ? 0 : offsetMs + this.clock.nowMs() - this.nowMs();
  }
}
