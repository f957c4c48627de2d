/** All windows are in datagrams. */
const FIRST_WINDOW = 48;
const MIN_WINDOW = 8;
const MAX_WINDOW = 2048;
const GROWTH_PER_ROUND = 4;

/** A loss while the queue is shorter than this is more likely damage than congestion. */
const QUEUE_SEEN_MS = 2;
/** Above a switch port's queue, so that we do not give way to every TCP flow. */
const QUEUE_TOO_LONG_MS = 40;
const CONGESTED_FACTOR = 0.7;
const GENTLE_FACTOR = 0.92;

/** Timers are this coarse, so pacing lets that much time's worth go at once. */
const PACING_SLACK_MS = 1.5;
const PACING_GAIN = 2;

const MIN_TIMEOUT_MS = 10;
/** A slow link delivers without a pause for this long. A peer that is short of processor time answers in fits. */
const SATURATED_MS = 400;
const MAX_PAUSE_MS = 120;

/** How much one direction of a channel may have in flight, and how fast it may send that. */
export class Congestion {
  window = FIRST_WINDOW;
  #threshold = Infinity;
  #smoothRttMs: number;
  #minRttMs: number;
  /** The window shrinks once a round: only for what was sent after it last did. */
  #shrunkAtMs = -Infinity;
  #lostAtMs = -Infinity;
  #nextSendMs = 0;
  #acknowledgedAtMs = -Infinity;
  #steadySinceMs = 0;

  constructor(rttMs: number) {
    this.#smoothRttMs = this.#minRttMs = rttMs;
  }

  /** How long to wait for an answer before asking. */
  get timeoutMs(): number {
    return Math.max(MIN_TIMEOUT_MS, 2 * this.#smoothRttMs);
  }

  get #queueMs(): number {
    return this.#smoothRttMs - this.#minRttMs;
  }

  /**
   * Whether the path is full, and has delivered all the while. Delay alone shows that only while it holds the
   * window down: a busy processor at either end delays too, but in spells.
   */
  isSaturated(nowMs: number): boolean {
    return (
      (this.#lostAtMs >= this.#steadySinceMs || this.window < FIRST_WINDOW) &&
      nowMs - this.#steadySinceMs >= SATURATED_MS &&
      nowMs - this.#acknowledgedAtMs <= MAX_PAUSE_MS
    );
  }

  /** `stalledMs` of it we were busy ourselves. The answer may have waited all that time, so it shows no queue on the path. */
  onRoundTrip(elapsedMs: number, stalledMs = 0): void {
    this.#minRttMs = Math.min(this.#minRttMs, elapsedMs);
    const rttMs = Math.max(this.#minRttMs, elapsedMs - stalledMs);
    this.#smoothRttMs += (rttMs - this.#smoothRttMs) / 8;
  }

  /** `inFlight` is from before this acknowledgement: a window that is not used does not grow. */
  onAcknowledged(count: number, inFlight: number, sentAtMs: number, nowMs: number): void {
    if (nowMs - this.#acknowledgedAtMs > MAX_PAUSE_MS) this.#steadySinceMs = nowMs;
    this.#acknowledgedAtMs = nowMs;
    if (this.#queueMs > QUEUE_TOO_LONG_MS) this.#shrink(GENTLE_FACTOR, sentAtMs, nowMs);
    else if (2 * inFlight >= this.window) {
      const growth =
        this.window < this.#threshold ? count : (GROWTH_PER_ROUND * count) / this.window;
      this.window = Math.min(MAX_WINDOW, this.window + growth);
    }
  }

  onLost(sentAtMs: number, nowMs: number): void {
    this.#lostAtMs = nowMs;
    this.#shrink(this.#queueMs > QUEUE_SEEN_MS ? CONGESTED_FACTOR : GENTLE_FACTOR, sentAtMs, nowMs);
  }

  /** Spreads a window over half a round trip. */
  onSent(count: number, nowMs: number): void {
    const costMs = (count * this.#smoothRttMs) / (PACING_GAIN * this.window);
    this.#nextSendMs = Math.max(this.#nextSendMs, nowMs - PACING_SLACK_MS) + costMs;
  }

  /** Zero or less when sending is due. */
  pauseMs(nowMs: number): number {
    return this.#nextSendMs - nowMs - PACING_SLACK_MS;
  }

  #shrink(factor: number, sentAtMs: number, nowMs: number): void {
    if (sentAtMs <= this.#shrunkAtMs) return;
    this.#shrunkAtMs = nowMs;
    this.window = this.#threshold = Math.max(MIN_WINDOW, this.window * factor);
  }
}
