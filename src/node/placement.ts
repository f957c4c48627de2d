/** Which machines get a pack's shards. */
import type { Random } from '../base/random.js';
import type { CodePolicy } from '../catalog/settings.js';
import { ShardLayout } from '../fec/layout.js';

/** A shard's header, and the rounding of its file to whole blocks. */
const SHARD_OVERHEAD_BYTES = 8192;
const MOST_SPARES = 6;

export interface Candidate {
  zone: string;
  freeBytes: number;
}

export interface Placement<C> {
  k: number;
  /** k+m holders in shard order, and then the spares. */
  nodes: C[];
}

/** The widest code for which enough candidates have room. Undefined if not even 1+m fits. */
export function place<C extends Candidate>(
  candidates: C[],
  { mostK, m }: CodePolicy,
  packBytes: number,
  random: Random,
): Placement<C> | undefined {
  for (let k = Math.min(mostK, candidates.length - m); k >= 1; k--) {
    const neededBytes = new ShardLayout(packBytes, k).shardBytes + SHARD_OVERHEAD_BYTES;
    const roomy = candidates.filter(({ freeBytes }) => freeBytes >= neededBytes);
    if (roomy.length < k + m) continue;
    const ranked = acrossZones(byFreeSpace(roomy, random));
    // Healthy reads ask only for data shards, so every holder gets its turn at parity.
    const holders = sortedBy(ranked.slice(0, k + m), () => random.fraction());
    return { k, nodes: [...holders, ...ranked.slice(k + m, k + m + MOST_SPARES)] };
  }
  return undefined;
}

/** A random order in which a node comes early in proportion to its free space. */
function byFreeSpace<C extends Candidate>(nodes: C[], random: Random): C[] {
  return sortedBy(nodes, ({ freeBytes }) => -Math.log(1 - random.fraction()) / freeBytes);
}

/** One node of each zone, then a second of each, and so on. */
function acrossZones<C extends Candidate>(nodes: C[]): C[] {
  const taken = new Map<string, number>();
  return sortedBy(nodes, ({ zone }) => {
    const round = taken.get(zone) ?? 0;
    taken.set(zone, round + 1);
    return round;
  });
}

function sortedBy<T>(items: T[], rank: (item: T) => number): T[] {
  const ranked = items.map((item) => ({ item, rank: rank(item) }));
  return ranked.sort((a, b) => a.rank - b.rank).map(({ item }) => item);
}

/** About how many bytes of files fit, when packs get narrower as the smaller nodes fill. */
export function roomForFiles(freeBytes: number[], { mostK, m }: CodePolicy): number {
  let free = freeBytes.filter((bytes) => bytes > 0).sort((a, b) => b - a);
  let fileBytes = 0;
  for (let width = Math.min(mostK + m, free.length); width > m; width--) {
    // Each pack takes `width` different nodes, so no node can give more than one share.
    let total = free.reduce((sum, bytes) => sum + bytes, 0);
    let large = 0;
    for (; (free[large] ?? 0) * (width - large) > total && large < width - 1; large++)
      total -= free[large] ?? 0;
    const share = total / (width - large);
    fileBytes += share * (width - m);
    free = free.slice(0, large).map((bytes) => bytes - share);
  }
  return Math.floor(fileBytes);
}
