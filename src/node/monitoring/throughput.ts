/**
 * Turns one of the nodes' byte counters into the cluster's rate for each step of a chart. The leader's sampler owns it.
 *
 * Reports are minutes apart in a large cluster, so the bytes of each are spread over as many steps as they took to
 * transfer. No byte is counted in more than one step.
 */
import type { NodeReport } from '../../protocol/calls/membership-calls.js';

interface NodeCounter {
  /** Identifies the node's run. Its counter starts from 0 with each run. */
  token: number;
  uptimeMs: number;
  /** The node's counter, as last seen. */
  bytes: number;
  /** Bytes that have been reported and are in no sample yet. */
  pendingBytes: number;
  bytesPerMs: number;
}

export class Throughput {
  readonly #counters = new Map<number, NodeCounter>();

  constructor(
    private readonly field: 'readBytes' | 'writtenBytes',
    private readonly stepMs: number,
  ) {}

  /**
   * Takes in a report. Bytes from before this leader began are skipped, since they belong to another leader's samples.
   */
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
