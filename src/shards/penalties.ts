/**
 * The nodes that were recently slow or failed, which a reader, a writer or repair avoids for a while. Each of those
 * keeps its own, in memory only. Every further penalty of a node is twice as long, up to a maximum, until the node
 * succeeds while it has none.
 */
import type { Clock } from '../base/clock.js';

const FIRST_PENALTY_MS = 5000;
const MAX_PENALTY_MS = 120_000;
/**
 * The first penalty of a node on a slow link. Such a link seldom recovers soon, and every new try delays a transfer.
 */
export const SLOW_LINK_PENALTY_MS = 30_000;

export class Penalties {
  readonly #nodes = new Map<number, { untilMs: number; lengthMs: number }>();

  constructor(private readonly clock: Clock) {}

  has(node: number): boolean {
    return this.clock.nowMs() < (this.#nodes.get(node)?.untilMs ?? -Infinity);
  }

  current(): number[] {
    return [...this.#nodes.keys()].filter((node) => this.has(node));
  }

  /** Ignored during a penalty, as `recordSuccess` is: transfers that began before it neither lengthen nor end it. */
  add(node: number, firstMs = FIRST_PENALTY_MS): void {
    if (this.has(node)) return;
    const lengthMs = Math.min(
      MAX_PENALTY_MS,
      Math.max(firstMs, 2 * (this.#nodes.get(node)?.lengthMs ?? 0)),
    );
    this.#nodes.set(node, { untilMs: this.clock.nowMs() + lengthMs, lengthMs });
  }

  recordSuccess(node: number): void {
    if (!this.has(node)) this.#nodes.delete(node);
  }
}
