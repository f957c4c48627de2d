import type { NodeReport } from '../../protocol/calls/membership-calls.js';

interface NodeCounter {
  token: number;
  uptimeMs: number;
  /** The node's counter, as last seen. */
  bytes: number;
  /** Reported, and in no sample yet. */
  pendingBytes: number;
  bytesPerMs: number;
}

/**
 * Makes steps of one of the nodes' counters. Reports are minutes apart in a large cluster, so the
 * bytes of each are spread over as long as they took. Every byte is in exactly one step.
 */
export class Throughput {
  readonly #counters = new Map<number, NodeCounter>();

  constructor(
    private readonly field: 'readBytes' | 'writtenBytes',
    private readonly stepMs: number,
  ) {}

  /** What a node counted before this leader began belongs to the samples of another. */
  note(node: number, { run: { token }, uptimeMs, telemetry }: NodeReport, ledMs: number): void {
    const bytes = telemetry[this.field];
    const known = this.#counters.get(node);
    const from =
      known?.token === token
        ? known
        : uptimeMs <= ledMs
          ? { bytes: 0, uptimeMs: 0 }
          : { bytes, uptimeMs };
    const newBytes = Math.max(0, bytes - from.bytes);
    const pendingBytes = (known?.pendingBytes ?? 0) + newBytes;
    const bytesPerMs =
      newBytes > 0
        ? pendingBytes / Math.max(this.stepMs, uptimeMs - from.uptimeMs)
        : (known?.bytesPerMs ?? 0);
    this.#counters.set(node, { token, uptimeMs, bytes, pendingBytes, bytesPerMs });
  }

  /** Ends a step, and returns its bytes a second. */
  take(): number {
    let bytes = 0;
    for (const counter of this.#counters.values()) {
      const share = Math.min(counter.pendingBytes, counter.bytesPerMs * this.stepMs);
      counter.pendingBytes -= share;
      bytes += share;
    }
    return (1000 * bytes) / this.stepMs;
  }

  clear(): void {
    this.#counters.clear();
  }
}
