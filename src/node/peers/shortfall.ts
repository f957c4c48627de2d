/**
 * Works out which machines to switch on, so that unreadable packs can be read again or a write can go ahead.
 *
 * The caller makes a `Shortfall` for one question, and adds each need to it. The remedy always meets every need that
 * was added, but may not be the smallest that does.
 */
/** How many different sets of absent nodes are told apart. With more, the remedy names every machine that helps. */
const MAX_GAPS = 1000;

/** Packs that need `count` more of the same nodes. */
interface Gap {
  nodes: number[];
  count: number;
  packs: number;
}

export class Shortfall {
  readonly #gaps = new Map<string, Gap>();
  /** How many unreadable packs each node has a shard of. */
  readonly #packsOn = new Map<number, number>();
  /** The least, over all packs, of how many of its absent nodes a pack can do without. */
  #minSpare = Infinity;
  #hasOverflowed = false;

  /** Adds a pack that can be read once `count` of these nodes are back. */
  add(nodes: number[], count: number): void {
    for (const node of nodes) this.#packsOn.set(node, (this.#packsOn.get(node) ?? 0) + 1);
    this.#minSpare = Math.min(this.#minSpare, nodes.length - count);
    const key = `${count}:${nodes.toSorted((a, b) => a - b).join()}`;
    const gap = this.#gaps.get(key);
    if (gap) gap.packs++;
    else if (this.#gaps.size < MAX_GAPS) this.#gaps.set(key, { nodes, count, packs: 1 });
    else this.#hasOverflowed = true;
  }

  /** Nodes of which any `count` make every pack readable, the most useful first. */
  remedy(): { count: number; of: number[] } | undefined {
    const ranked = [...this.#packsOn].sort((a, b) => b[1] - a[1] || a[0] - b[0]).map(([id]) => id);
    if (ranked.length === 0) return undefined;
    if (this.#hasOverflowed) return { count: ranked.length - this.#minSpare, of: ranked };
    const gaps = [...this.#gaps.values()];
    const chosen = cover(gaps, ranked);
    const count = chosen.size;
    // Adds alternatives while every gap can bear the worst choice: all the nodes that do not help it.
    const slack = gaps.map(
      (gap) => gap.nodes.filter((node) => chosen.has(node)).length - gap.count,
    );
    for (const node of ranked) {
      if (chosen.has(node)) continue;
      const useless = gaps.flatMap((gap, at) => (gap.nodes.includes(node) ? [] : at));
      if (useless.some((at) => slack[at] === 0)) continue;
      for (const at of useless) slack[at] = (slack[at] ?? 0) - 1;
      chosen.add(node);
    }
    return { count, of: [...chosen] };
  }
}

/** Greedily picks a small set of nodes that closes every gap. The smallest is too costly to find. */
function cover(gaps: Gap[], ranked: number[]): Set<number> {
  const chosen = new Set<number>();
  for (let open = gaps.map((gap) => ({ ...gap })); open.length > 0;) {
    const worth = new Map(ranked.flatMap((node) => (chosen.has(node) ? [] : [[node, 0]])));
    for (const { nodes, count, packs } of open)
      for (const node of nodes)
        if (!chosen.has(node)) worth.set(node, (worth.get(node) ?? 0) + packs / count);
    const [best] = [...worth].reduce((a, b) => (b[1] > a[1] ? b : a));
    chosen.add(best);
    open = open.filter((gap) => !gap.nodes.includes(best) || --gap.count > 0);
  }
  return chosen;
}
