/**
 * A token bucket for each party: an allowance of `burst` that refills at `perSecond`. A party with any allowance left
 * may overdraw it once. Memory is bounded by forgetting the party that was charged longest ago.
 */
import type { Clock } from './clock.js';
import { evictOldest } from './iteration.js';

const MAX_PARTIES = 8192;

export class RateLimit {
  /** When each party's allowance will be full again. The party that was charged longest ago comes first. */
  readonly #fullAtMs = new Map<string, number>();

  constructor(
    private readonly clock: Clock,
    private readonly perSecond: number,
    private readonly burst: number,
  ) {}

  /** False, and nothing is charged, if the party has nothing left. */
  take(party: string, cost = 1): boolean {
    const owedMs = (this.#fullAtMs.get(party) ?? 0) - this.clock.nowMs();
    if ((owedMs * this.perSecond) / 1000 >= this.burst) return false;
    this.charge(party, cost);
    return true;
  }

  charge(party: string, cost: number): void {
    const fromMs = Math.max(this.#fullAtMs.get(party) ?? 0, this.clock.nowMs());
    this.#fullAtMs.delete(party);
    evictOldest(this.#fullAtMs.set(party, fromMs + (1000 * cost) / this.perSecond), MAX_PARTIES);
  }
}
