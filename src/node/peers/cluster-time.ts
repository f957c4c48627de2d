/**
 * The cluster's time of day: the median of its members' clocks, as the leader tells it. So a PC whose own clock is
 * wrong still judges tickets and schedules correctly, even as the leader.
 *
 * Each node's `ClusterTime` holds an offset from its monotonic clock. Once a leader has been heard, setting this PC's
 * clock moves the time only by way of the median.
 */
import type { Clock } from '../../base/clock.js';

/** A change of the time by this much counts as a jump for `steadyMs`. */
const JUMP_MS = 60_000;
/** The leader ignores a smaller difference from the median, since reports take time to arrive. */
const CLOSE_MS = 2000;

export class ClusterTime {
  /** The cluster's time minus the monotonic clock. Undefined until a leader has been heard. */
  #offsetMs: number | undefined;
  /** On the leader: each node's own time of day minus the monotonic clock. */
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

  /** How long the time has run without a jump. Jumps are noticed only by comparing one call with earlier ones. */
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

  /** Adopts the median, once most of these members have reported. Of two middle values it takes the nearer one. */
  agree(members: number[]): void {
    const offsets = members.flatMap((id) => this.#offsetsMs.get(id) ?? []).sort((a, b) => a - b);
    if (2 * offsets.length <= members.length) return;
    const presentMs = this.nowMs() - this.clock.nowMs();
    const lowMs = offsets[(offsets.length - 1) >> 1] ?? 0;
    const highMs = offsets[offsets.length >> 1] ?? 0;
    const agreedMs = presentMs - lowMs <= highMs - presentMs ? lowMs : highMs;
    if (Math.abs(agreedMs - presentMs) > CLOSE_MS) this.#offsetMs = agreedMs;
  }

  /** On the leader: how far a node's clock is ahead of the cluster's time. */
  skewMs(node: number): number {
    const offsetMs = this.#offsetsMs.get(node);
    return offsetMs === undefined ? 0 : offsetMs + this.clock.nowMs() - this.nowMs();
  }
}
