/**
 * Measures how fast data arrives from the nodes while this client is fetching. All shared streams of a client use one
 * meter, and only time in which a fetch is running counts.
 *
 * The result is the median of recent samples. An average would count the quiet start and end of every fetch, and a
 * maximum would count every burst after a pause.
 */
import type { Cancel, Clock } from '../../base/clock.js';

/** A sample covers at least this much time of fetching. */
const SAMPLE_MS = 20;
/** The median is taken over this many samples. */
const SAMPLES = 31;
/** A sample with fewer bytes is dropped: waiting for a node that is off says nothing about the link. */
const MIN_SAMPLE_BYTES = 1000;

export class LinkMeter {
  /** The rate is 0 until something has been measured. */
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
    if (bytes < MIN_SAMPLE_BYTES) return;
    if (this.#samples.push(Math.round((1000 * bytes) / ms)) > SAMPLES) this.#samples.shift();
    this.bytesPerSecond = this.#samples.toSorted((a, b) => a - b)[this.#samples.length >> 1] ?? 0;
  }
}
