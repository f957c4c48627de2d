/**
 * The calls that wait for the log: changes for their entry, and reads for the leader's confirmation.
 *
 * `Consensus` owns the one `Waiters`. A waiter resolves only when its slot is applied and enough members hold it.
 * Otherwise it is rejected, at the latest by its timeout.
 */
import { type Deferred, deferred } from '../../base/deferred.js';
import { LanStoreError } from '../../base/errors.js';
import type { Outcome } from '../../catalog/outcome.js';

/** A call waits for the log for at most 8 s. */
const TIMEOUT_TICKS = 32;

/** A request's id in hex, or a confirmation's token. */
type Key = string | number;

interface Waiter extends Deferred<Outcome> {
  key: Key;
  sinceTick: number;
  /** How many members must hold the slot. It is 0 for a read, which waits only for this member's catalog. */
  copies: () => number;
  slot?: number;
  outcome: Outcome;
}

export class Waiters {
  readonly #all = new Set<Waiter>();
  #ticks = 0;

  get size(): number {
    return this.#all.size;
  }

  add(key: Key, copies: () => number): Promise<Outcome> {
    const waiter = { ...deferred<Outcome>(), key, copies, sinceTick: this.#ticks, outcome: {} };
    this.#all.add(waiter);
    return waiter.promise;
  }

  tick(): void {
    this.#ticks++;
    for (const waiter of this.#all) {
      if (this.#ticks - waiter.sinceTick <= TIMEOUT_TICKS) break;
      this.#all.delete(waiter);
      const doubt = waiter.copies() > 0 ? ' The change may still take effect.' : '';
      waiter.reject(
        new LanStoreError(
          'unavailable',
          `Too few nodes answered in time.${doubt} See "lanstore status".`,
        ),
      );
    }
  }

  /** Tells the waiters with this key which slot they wait for, and what to resolve with. */
  reach(key: Key, slot: number, outcome: Outcome): void {
    for (const waiter of this.#all) {
      if (waiter.key === key && waiter.slot === undefined) Object.assign(waiter, { slot, outcome });
    }
  }

  settle(appliedSlot: number, heldThrough: (copies: number) => number): void {
    for (const waiter of this.#all) {
      const { slot = Infinity } = waiter;
      if (slot > appliedSlot) continue;
      const copies = waiter.copies();
      if (copies > 1 && heldThrough(copies) < slot) continue;
      this.#all.delete(waiter);
      waiter.resolve(waiter.outcome);
    }
  }

  rejectAll(error: () => Error): void {
    for (const waiter of this.#all) waiter.reject(error());
    this.#all.clear();
  }
}
