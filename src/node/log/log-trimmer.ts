import { MIB } from '../../base/limits.js';

/** How much of the log is kept for members that have been away. Beyond it they need a snapshot. */
export interface Retention {
  slots: number;
  bytes: number;
}

export const RETENTION: Retention = { slots: 20_000, bytes: 64 * MIB };

/** The log shrinks in steps of about this share of what is kept. */
const STEPS = 8;

/** Says up to which slot the log may be dropped. It knows the sizes only of this run's entries. */
export class LogTrimmer {
  readonly #marks: number[] = [];
  #bytesSinceMark = 0;

  constructor(private readonly retention: Retention) {}

  onApplied(slot: number, bytes: number): void {
    this.#bytesSinceMark += bytes;
    if (this.#bytesSinceMark < this.retention.bytes / STEPS) return;
    this.#bytesSinceMark = 0;
    if (this.#marks.push(slot) > STEPS + 1) this.#marks.shift();
  }

  /** Undefined while too little would go. */
  nextFloor(floor: number, appliedSlot: number): number | undefined {
    const step = this.retention.slots / STEPS;
    const byBytes = this.#marks.length > STEPS ? (this.#marks[0] ?? 0) : 0;
    const bySlots = appliedSlot - this.retention.slots;
    if (byBytes <= floor && bySlots < floor + step) return undefined;
    return Math.max(byBytes, bySlots);
  }
}
