import { type Deferred, deferred } from '../../base/deferred.js';
import { LanStoreError } from '../../base/errors.js';
import type { Outcome } from '../../catalog/outcome.js';

const TIMEOUT_TICKS = 32;

/** A request's id in hex, or a confirmation's token. */
type Key = string | number;

interface Waiter extends Deferred<Outcome> {
  key: Key;
  sinceTick: number;
  /** How many members must hold the slot. 0 for a read, which waits only for our catalog. */
  holders: number;
  slot?: number;
  outcome: Outcome;
}

/** The calls that wait for the log. */
export class Waiters {
  readonly #all = new Set<Waiter>();
  #ticks = 0;

  get size(): number {
    return this.#all.size;
  }

  add(key: Key, holders: number): Promise<Outcome> {
    const waiter = { ...deferred<Outcome>(), key, holders, sinceTick: this.#ticks, outcome: {} };
    this.#all.add(waiter);
    return waiter.promise;
  }

  tick(): void {
    this.#ticks++;
    for (const waiter of this.#all) {
      if (this.#ticks - waiter.sinceTick <= TIMEOUT_TICKS) break;
      this.#all.delete(waiter);
      const doubt = waiter.holders > 0 ? ' The change may still take effect.' : '';
      waiter.reject(
        new LanStoreError(
          'unavailable',
          `Too few nodes answered in time.${doubt} See "lanstore status".`,
        ),
      );
    }
  }

  reach(key: Key, slot: number, outcome: Outcome): void {
    for (const waiter of this.#all) {
      if (waiter.key === key && waiter.slot === undefined) Object.assign(waiter, { slot, outcome });
    }
  }

  settle(appliedSlot: number, heldThrough: (holders: number) => number): void {
    for (const waiter of this.#all) {
      const { slot = Infinity, holders } = waiter;
      if (slot > appliedSlot || (holders > 1 && heldThrough(holders) < slot)) continue;
      this.#all.delete(waiter);
      waiter.resolve(waiter.outcome);
    }
  }

  rejectAll(error: () => Error): void {
    for (const waiter of this.#all) waiter.reject(error());
    this.#all.clear();
  }
}
