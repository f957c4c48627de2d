/**
 * Measures the stalls of this process's event loop, by how late a timer fires. During a stall, answers wait unread in
 * the socket, and that time must not count as a delay of the path or the peer. The endpoint owns the monitor, whose
 * timer runs only while bulk data is being sent.
 */
import type { Cancel, Clock } from '../../base/clock.js';

const TICK_MS = 10;
/** A timer is this late even in an idle process. */
const JITTER_MS = 2;
/** The timer stops after so many ticks in which nothing was sent. */
const IDLE_TICKS = 20;
const MAX_STALLS = 64;
/** `stallTolerantTimeout` waits in steps of this length, so one stall uses up at most one step. */
const STEP_MS = 50;

export class StallMonitor {
  /** The latest stalls, oldest first. */
  readonly #past: { startMs: number; endMs: number }[] = [];
  #dueAtMs = Infinity;
  #ticksLeft = 0;
  #cancelTick: Cancel | undefined;

  constructor(private readonly clock: Clock) {}

  watch(): void {
    this.#ticksLeft = IDLE_TICKS;
    if (!this.#cancelTick) this.#schedule();
  }

  /** How much of the time since then this process has been stalled. */
  since(startMs: number): number {
    let stalledMs = Math.max(0, this.clock.nowMs() - Math.max(startMs, this.#dueAtMs + JITTER_MS));
    for (let at = this.#past.length - 1; at >= 0; at--) {
      const stall = this.#past[at];
      if (!stall || stall.endMs <= startMs) break;
      stalledMs += stall.endMs - Math.max(startMs, stall.startMs);
    }
    return stalledMs;
  }

  close(): void {
    this.#cancelTick?.();
  }

  #schedule(): void {
    this.#dueAtMs = this.clock.nowMs() + TICK_MS;
    this.#cancelTick = this.clock.after(TICK_MS, () => {
      const stall = { startMs: this.#dueAtMs, endMs: this.clock.nowMs() };
      if (stall.endMs - stall.startMs > JITTER_MS && this.#past.push(stall) > MAX_STALLS)
        this.#past.shift();
      this.#dueAtMs = Infinity;
      this.#cancelTick = undefined;
      if (--this.#ticksLeft > 0) this.#schedule();
    });
  }
}

/**
 * Like `clock.after`, for a timeout after which a peer counts as slow. Stalls of this process hardly count towards it,
 * and datagrams that arrived during one are read before it fires.
 */
export function stallTolerantTimeout(clock: Clock, delayMs: number, run: () => void): Cancel {
  let cancel: Cancel;
  const wait = (leftMs: number): void => {
    const stepMs = Math.min(STEP_MS, leftMs);
    const dueAtMs = clock.nowMs() + stepMs;
    cancel = clock.after(stepMs, () => {
      if (leftMs > stepMs) wait(leftMs - stepMs);
      else if (clock.nowMs() - dueAtMs > TICK_MS) cancel = clock.after(TICK_MS, run);
      else run();
    });
  };
  wait(delayMs);
  return () => cancel();
}
