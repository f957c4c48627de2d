import type { Cancel, Clock } from '../../base/clock.js';

/** A sample covers at least this much time of asking, and so many are remembered. */
const SAMPLE_MS = 20;
const SAMPLES = 31;
const MIN_SAMPLE_BYTES = 1000;

/**
 * How fast datagrams come from the nodes while this client is asking for some. It takes a median, since an
 * average would count the quiet start and end of every fetch, and a maximum every burst after a pause.
 */
export class LinkMeter {
  /** 0 until something has been measured. */
  bytesPerSecond = 0;
  readonly #samples: number[] = [];
  #activeFetches = 0;
  #since = { ms: 0, bytes: 0 };
  #sample = { ms: 0, bytes: 0 };
  #cancel: Cancel | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly receivedBytes: () => number,
  ) {}

  async time(fetch: () => Promise<void>): Promise<void> {
    this.#count(1);
    try {
      await fetch();
    } finally {
      this.#count(-1);
    }
  }

  #count(step: number): void {
    const now = { ms: this.clock.nowMs(), bytes: this.receivedBytes() };
    if (this.#activeFetches > 0) {
      this.#sample.ms += now.ms - this.#since.ms;
      this.#sample.bytes += now.bytes - this.#since.bytes;
    }
    this.#activeFetches += step;
    this.#since = now;
    if (this.#sample.ms >= SAMPLE_MS) this.#endSample();
    this.#cancel?.();
    this.#cancel =
      this.#activeFetches > 0
        ? this.clock.after(Math.ceil(SAMPLE_MS - this.#sample.ms), () => this.#count(0))
        : undefined;
  }

  #endSample(): void {
    const { ms, bytes } = this.#sample;
    this.#sample = { ms: 0, bytes: 0 };
    // Waiting for a node that is off says nothing about the link.
    if (bytes < MIN_SAMPLE_BYTES) return;
    if (this.#samples.push(Math.round((1000 * bytes) / ms)) > SAMPLES) this.#samples.shift();
    this.bytesPerSecond = this.#samples.toSorted((a, b) => a - b)[this.#samples.length >> 1] ?? 0;
  }
}
