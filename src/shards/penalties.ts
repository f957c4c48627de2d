import type { Clock } from '../base/clock.js';

const FIRST_PENALTY_MS = 5000;
const MAX_PENALTY_MS = 120_000;
/** For a node on a slow link. That will not mend soon, and every new try holds up a transfer. */
export const SLOW_LINK_PENALTY_MS = 30_000;

/** The nodes that have lately been slow or failed. Each is left alone for longer every time. */
export class Penalties {
  readonly #nodes = new Map<number, { untilMs: number; lengthMs: number }>();

  constructor(private readonly clock: Clock) {}

  has(node: number): boolean {
    return this.clock.nowMs() < (this.#nodes.get(node)?.untilMs ?? -Infinity);
  }

  current(): number[] {
    return [...this.#nodes.keys()].filter((node) => this.has(node));
  }

  /** What was under way when a penalty began neither lengthens nor ends it. */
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
