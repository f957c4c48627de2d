/**
 * The calls that this node has refused, on their way to the audit. They wait in memory until the node's next report
 * takes them to the leader. Repeats are merged into a count, and the buffer is bounded, so a flood of refused calls can
 * fill neither the memory nor the log.
 */
import { MAX_PATH_BYTES, MAX_REPORTED_REFUSALS } from '../../base/limits.js';
import type { Logger } from '../../base/logger.js';
import type { Refusal } from '../../protocol/access-records.js';

/** Distinct refusals kept for one party between two reports. Its further attempts only raise a count. */
const MAX_PER_PARTY = 8;

export class Refusals {
  #byParty = new Map<string, Refusal[]>();
  #size = 0;

  constructor(private readonly logger: Logger) {}

  get isEmpty(): boolean {
    return this.#size === 0;
  }

  add(party: string, host: string, refusal: Omit<Refusal, 'count'>): void {
    const { action, path, reason } = refusal;
    const known = this.#byParty.get(party) ?? [];
    const cut = { path: path?.slice(0, MAX_PATH_BYTES), reason: reason.slice(0, 1000) };
    const isFull = known.length >= MAX_PER_PARTY || this.#size >= MAX_REPORTED_REFUSALS;
    const same =
      known.find((one) => one.action === action && one.path === cut.path) ??
      (isFull ? known.at(-1) : undefined);
    if (same) same.count++;
    if (same ?? isFull) return;
    this.#byParty.set(party, [...known, { ...refusal, ...cut, count: 1 }]);
    this.#size++;
    // The reason is not logged, because it may name a file.
    this.logger.warn({ call: action, from: host }, 'A call was refused');
  }

  /** Hands all refusals to `send`. If it fails, they are kept for the next flush, provided that they still fit. */
  async flush<T>(send: (refusals: Refusal[]) => Promise<T>): Promise<T> {
    const taken = this.#byParty;
    const size = this.#size;
    this.#byParty = new Map();
    this.#size = 0;
    try {
      return await send([...taken.values()].flat());
    } catch (error) {
      if (size > 0 && size + this.#size <= MAX_REPORTED_REFUSALS) {
        for (const [party, earlier] of taken)
          this.#byParty.set(party, [...earlier, ...(this.#byParty.get(party) ?? [])]);
        this.#size += size;
      }
      throw error;
    }
  }
}
