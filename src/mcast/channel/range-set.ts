/** A set of whole numbers as sorted ranges, each from its start up to but not including its end. */
export class RangeSet {
  /** start, end, start, end, ...; no two ranges touch. */
  readonly bounds: number[] = [];

  get rangeCount(): number {
    return this.bounds.length / 2;
  }

  /** One more than the highest member, or 0. */
  get end(): number {
    return this.bounds[this.bounds.length - 1] ?? 0;
  }

  covers(start: number, end: number = start + 1): boolean {
    const at = this.#countUpTo(start);
    return at % 2 === 1 && end <= (this.bounds[at] ?? 0);
  }

  overlaps(start: number, end: number): boolean {
    const at = this.#countUpTo(start);
    return at % 2 === 1 || (this.bounds[at] ?? Infinity) < end;
  }

  add(start: number, end: number = start + 1): void {
    const last = this.bounds.length - 1;
    if (last > 0 && this.bounds[last] === start) this.bounds[last] = end;
    else this.#assign(start, end, 0);
  }

  remove(start: number, end: number): void {
    this.#assign(start, end, 1);
  }

  /** Fills the oldest gaps, so that at most `max` ranges are left. */
  mergeOldest(max: number): void {
    if (this.rangeCount > max) this.bounds.splice(1, 2 * (this.rangeCount - max));
  }

  dropOldest(max: number): void {
    if (this.rangeCount > max) this.bounds.splice(0, 2 * (this.rangeCount - max));
  }

  /**
   * Adds a range if `otherSide` is 0, and removes it if 1. An end needs a new bound where the number just outside it
   * stays on the other side.
   */
  #assign(start: number, end: number, otherSide: 0 | 1): void {
    if (start >= end) return;
    const from = this.#countUpTo(start - 1);
    const to = this.#countUpTo(end);
    const added: number[] = [];
    if (from % 2 === otherSide) added.push(start);
    if (to % 2 === otherSide) added.push(end);
    this.bounds.splice(from, to - from, ...added);
  }

  /** How many bounds are at most `value`: odd exactly when `value` is a member. */
  #countUpTo(value: number): number {
    let low = 0;
    let high = this.bounds.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((this.bounds[middle] ?? 0) <= value) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
