/**
 * Works out which machines to switch on, so that unreadable packs can be read again or a write can go ahead.
 *
 * The caller makes a `Shortfall` for one question, and adds each need to it. The remedy always meets every need that
 * was added. It is the smallest that does, unless the needs are too tangled for a search of a few milliseconds.
 */
/** How many different sets of absent nodes are told apart. With more, the remedy names every machine that helps. */
const MAX_GAPS = 1000;

/** The search for the smallest remedy ends after it has looked at this many nodes of gaps. */
const MAX_SEARCH_STEPS = 200_000;

/** A need for `count` more of these nodes. */
export interface Gap {
  nodes: number[];
  count: number;
}

/** A gap that this many packs have. */
interface SharedGap extends Gap {
  packs: number;
}

export class Shortfall {
  readonly #gaps = new Map<string, SharedGap>();
  /** How many unreadable packs each node has a shard of. */
  readonly #packsOn = new Map<number, number>();
  /** The least, over all packs, of how many of its absent nodes a pack can do without. */
  #minSpare = Infinity;
  #hasOverflowed = false;

  /** A node that `isReplaced` has probably been wiped, so it is named only where the others are too few. */
  constructor(private readonly isReplaced: (node: number) => unknown = () => false) {}

  /** Adds a pack that can be read once `count` of these nodes are back. */
  add(absent: number[], count: number): void {
    const likely = absent.filter((node) => !this.isReplaced(node));
    const nodes = likely.length >= count ? likely : absent;
    for (const node of nodes) this.#packsOn.set(node, (this.#packsOn.get(node) ?? 0) + 1);
    this.#minSpare = Math.min(this.#minSpare, nodes.length - count);
    const key = `${count}:${nodes.toSorted((a, b) => a - b).join()}`;
    const gap = this.#gaps.get(key);
    if (gap) gap.packs++;
    else if (this.#gaps.size < MAX_GAPS) this.#gaps.set(key, { nodes, count, packs: 1 });
    else this.#hasOverflowed = true;
  }

  /** Nodes of which any `count` make every pack readable, the most useful first. So the first `count` do. */
  remedy(): { count: number; of: number[] } | undefined {
    const ranked = [...this.#packsOn].sort((a, b) => b[1] - a[1] || a[0] - b[0]).map(([id]) => id);
    if (ranked.length === 0) return undefined;
    if (this.#hasOverflowed) return { count: ranked.length - this.#minSpare, of: ranked };
    const gaps = [...this.#gaps.values()];
    const chosen = smallestCover(gaps, greedyCover(gaps, ranked));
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

/** Searches for fewer nodes than `known` that close every gap, and returns the best set that it finds in time. */
function smallestCover(gaps: Gap[], known: Set<number>): Set<number> {
  const stepsPerTry = gaps.reduce((sum, { nodes }) => sum + nodes.length, 0);
  const chosen = new Set<number>();
  let best = known;
  let stepsLeft = MAX_SEARCH_STEPS;
  const search = (excluded: Set<number>): void => {
    stepsLeft -= stepsPerTry;
    const widest = gaps
      .map(({ nodes, count }) => ({
        nodes,
        count: count - nodes.filter((node) => chosen.has(node)).length,
      }))
      .reduce((a, b) => (b.count > a.count ? b : a));
    if (widest.count <= 0) best = new Set(chosen);
    const tried = new Set(excluded);
    for (const node of widest.nodes) {
      if (stepsLeft <= 0 || chosen.size + Math.max(1, widest.count) >= best.size) return;
      if (chosen.has(node) || tried.has(node)) continue;
      chosen.add(node);
      search(tried);
      chosen.delete(node);
      tried.add(node);
    }
  };
  search(new Set());
  return best;
}

/** Picks a small set of nodes that closes every gap, by taking the most useful one each time. */
function greedyCover(gaps: SharedGap[], ranked: number[]): Set<number> {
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
