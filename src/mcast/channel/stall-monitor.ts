/** Tells this process's own busy spells from the delays of others. While it is busy, answers wait unread in its socket. */
import type { Cancel, Clock } from '../../base/clock.js';

const TICK_MS = 10;
/** A timer is this late even in an idle process. */
const JITTER_MS = 2;
/** The timer stops after so many ticks in which nothing was sent. */
const IDLE_TICKS = 20;
const MAX_STALLS = 64;
/** A stall takes at most this from a wait for others. */
const STEP_MS = 50;

/** Notes when a timer of ours is late. It runs only while bulk data is being sent. */
export class StallMonitor {
  /** The oldest first. */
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

/** As `clock.after`, for a wait that condemns somebody. Our own stalls hardly count, and what arrived during one is read first. */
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
