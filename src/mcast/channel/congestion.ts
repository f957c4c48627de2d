/**
 * Congestion control for one direction of a channel: how many datagrams may be in flight, and how fast they may leave.
 * The window doubles each round trip until it first shrinks, and then grows linearly. Loss and long queues shrink it,
 * at most once a round trip, and it stays between MIN_WINDOW and MAX_WINDOW.
 */

/** All windows are in datagrams. */
const FIRST_WINDOW = 48;
const MIN_WINDOW = 8;
const MAX_WINDOW = 2048;
const GROWTH_PER_ROUND = 4;

/** A loss while the queue is shorter than this is more likely damage than congestion. */
const QUEUE_SEEN_MS = 2;
/**
 * A queue this long shrinks the window without a loss. It is above a switch port's queue, so that we do not yield to
 * every TCP flow.
 */
const QUEUE_TOO_LONG_MS = 40;
/**
 * The window shrinks by the first factor for a loss with a queue, and by the second for a loss or a long queue alone.
 */
const CONGESTED_FACTOR = 0.7;
const GENTLE_FACTOR = 0.92;

/** Timers are this coarse, so pacing lets the datagrams of that much time go at once. */
const PACING_SLACK_MS = 1.5;
const PACING_GAIN = 2;

const MIN_TIMEOUT_MS = 10;
/**
 * A path counts as saturated only after delivering for this long with no pause above MAX_PAUSE_MS. A slow link does
 * that, while a peer that is short of processor time answers in bursts.
 */
const SATURATED_MS = 400;
const MAX_PAUSE_MS = 120;

export class Congestion {
  window = FIRST_WINDOW;
  /** The window at which doubling ends. */
  #threshold = Infinity;
  #smoothRttMs: number;
  #minRttMs: number;
  /** When the window last shrank. Only datagrams sent after that can shrink it again. */
  #shrunkAtMs = -Infinity;
  #lostAtMs = -Infinity;
  #nextSendMs = 0;
  #acknowledgedAtMs = -Infinity;
  #steadySinceMs = 0;

  constructor(rttMs: number) {
    this.#smoothRttMs = this.#minRttMs = rttMs;
  }

  /** How long to wait for an answer before repeating a frame or sending a probe. */
  get timeoutMs(): number {
    return Math.max(MIN_TIMEOUT_MS, 2 * this.#smoothRttMs);
  }

  get #queueMs(): number {
    return this.#smoothRttMs - this.#minRttMs;
  }

  /**
   * Whether the path is full and has been delivering steadily. Delay without loss counts only while it holds the window
   * down, since a busy processor at either end also causes delay, but intermittently.
   */
  isSaturated(nowMs: number): boolean {
    return (
      (this.#lostAtMs >= this.#steadySinceMs || this.window < FIRST_WINDOW) &&
      nowMs - this.#steadySinceMs >= SATURATED_MS &&
      nowMs - this.#acknowledgedAtMs <= MAX_PAUSE_MS
    );
  }

  /**
   * `stalledMs` is how much of the time this process was busy. The answer may have waited in the socket meanwhile, so
   * that part shows no queue on the path.
   */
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

  /** How long pacing delays the next batch. Zero or less when it is due. */
  pauseMs(nowMs: number): number {
    return this.#nextSendMs - nowMs - PACING_SLACK_MS;
  }

  #shrink(factor: number, sentAtMs: number, nowMs: number): void {
    if (sentAtMs <= this.#shrunkAtMs) return;
    this.#shrunkAtMs = nowMs;
    this.window = this.#threshold = Math.max(MIN_WINDOW, this.window * factor);
  }
}
