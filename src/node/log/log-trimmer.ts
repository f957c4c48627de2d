/**
 * Decides up to which slot the log may be dropped, by the number of entries and by their bytes. `LogTrimmer` counts the
 * bytes in memory, so the limit on bytes covers only the entries that were applied in this run.
 */
import { MIB } from '../../base/limits.js';

/** How much of the log is kept for members that have been away. Beyond it they need a snapshot. */
export interface Retention {
  slots: number;
  bytes: number;
}

export const RETENTION: Retention = { slots: 20_000, bytes: 64 * MIB };

/** The log is trimmed in steps of about 1/STEPS of the retention. */
const STEPS = 8;

export class LogTrimmer {
  /** The slots at which another step's worth of bytes had been applied, oldest first. */
  readonly #marks: number[] = [];
  #bytesSinceMark = 0;

  constructor(private readonly retention: Retention) {}

  onApplied(slot: number, bytes: number): void {
    this.#bytesSinceMark += bytes;
    if (this.#bytesSinceMark < this.retention.bytes / STEPS) return;
    this.#bytesSinceMark = 0;
    if (this.#marks.push(slot) > STEPS + 1) this.#marks.shift();
  }

  /** The slot to trim through. Undefined while that would drop less than a step. */
  nextFloor(floor: number, appliedSlot: number): number | undefined {
    const step = this.retention.slots / STEPS;
    const byBytes = this.#marks.length > STEPS ? (this.#marks[0] ?? 0) : 0;
    const bySlots = appliedSlot - this.retention.slots;
    if (byBytes <= floor && bySlots < floor + step) return undefined;
    return Math.max(byBytes, bySlots);
  }
}
