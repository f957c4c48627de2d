/**
 * Chooses the machines for a pack's shards, as pure functions, for uploads and for recoding. Each shard goes to a
 * different machine, at random by free space, and spread over zones.
 */
import { MIB } from '../../base/limits.js';
import type { Random } from '../../base/random.js';
import type { CodePolicy } from '../../base/values/setting-values.js';
import { ShardLayout } from '../../fec/layout.js';
import type { Space } from '../../persist/shards/shard-store.js';

/** A shard's header, and the rounding of its file to whole blocks. */
const SHARD_OVERHEAD_BYTES = 8192;
/** Further nodes that a placement names, to stand in for holders that fail. */
const MAX_SPARES = 6;
/** The share of each node's capacity that uploads leave free for repair. */
export const HEADROOM = 0.05;
/** With less room than this, a node or a cluster is full. */
export const MIN_FREE_BYTES = MIB / 4;

interface PlacementCandidate {
  id: number;
  zone: string;
  freeBytes: number;
}

/** What a shard takes of a node's capacity. */
export function diskBytesOf(shardBytes: number): number {
  return shardBytes + SHARD_OVERHEAD_BYTES;
}

export function freeForUploads({ capacityBytes, usedBytes }: Space): number {
  return capacityBytes * (1 - HEADROOM) - usedBytes;
}

export function hasSpace(space: Space): boolean {
  return freeForUploads(space) >= MIN_FREE_BYTES;
}

/** A machine without a zone counts as a zone of its own. */
export function zoneOf({ id, zone }: Pick<PlacementCandidate, 'id' | 'zone'>): string | number {
  return zone === '' ? id : zone;
}

/**
 * The k for these machines, below 1 if they are too few. It is reduced if that keeps every zone within m shards, unless
 * data would then take more than twice its size.
 */
export function widthOn(
  machines: Pick<PlacementCandidate, 'id' | 'zone'>[],
  { maxK, m }: CodePolicy,
): { k: number; keepsZones: boolean } {
  const sizes = countEach(machines.map(zoneOf));
  const k = Math.min(maxK, machines.length - m);
  const safeK = Math.min(
    k,
    [...sizes.values()].reduce((sum, size) => sum + Math.min(size, m), 0) - m,
  );
  const keepsZones = m > 0 && safeK >= Math.min(k, m);
  return { k: keepsZones ? safeK : k, keepsZones };
}

/**
 * Finds the largest k for which enough candidates have room. `nodes` are the k+m holders in shard order, and then the
 * spares. Undefined if not even 1+m fits.
 */
export function place<C extends PlacementCandidate>(
  candidates: C[],
  code: CodePolicy,
  packBytes: number,
  random: Random,
): { k: number; nodes: C[] } | undefined {
  const { m } = code;
  for (let k = widthOn(candidates, code).k; k >= 1; k--) {
    const neededBytes = diskBytesOf(new ShardLayout(packBytes, k).shardBytes);
    const notFull = candidates.filter(({ freeBytes }) => freeBytes >= neededBytes);
    if (widthOn(notFull, code).k < k) continue;
    const ranked = acrossZones(byFreeSpace(notFull, random), m);
    // Healthy reads use only data shards, so the holders are shuffled to spread that load.
    const holders = sortedBy(ranked.slice(0, k + m), () => random.fraction());
    return { k, nodes: [...holders, ...ranked.slice(k + m, k + m + MAX_SPARES)] };
  }
  return undefined;
}

/** A random order in which a node comes early in proportion to its free space. */
function byFreeSpace<C extends PlacementCandidate>(nodes: C[], random: Random): C[] {
  return sortedBy(nodes, ({ freeBytes }) => -Math.log(1 - random.fraction()) / freeBytes);
}

/** Reorders nodes: first up to m of each zone, then one more of each zone, and so on. */
function acrossZones<C extends PlacementCandidate>(nodes: C[], m: number): C[] {
  const taken = new Map<string | number, number>();
  return sortedBy(nodes, (node) => {
    const zone = zoneOf(node);
    const round = taken.get(zone) ?? 0;
    taken.set(zone, round + 1);
    return round < m ? 0 : round;
  });
}

export function countEach<T>(items: T[]): Map<T, number> {
  const counts = new Map<T, number>();
  for (const item of items) counts.set(item, (counts.get(item) ?? 0) + 1);
  return counts;
}

function sortedBy<T>(items: T[], rank: (item: T) => number): T[] {
  const ranked = items.map((item) => ({ item, rank: rank(item) }));
  return ranked.sort((a, b) => a.rank - b.rank).map(({ item }) => item);
}

/** About how many bytes of files fit, when packs get narrower as the smaller nodes fill. */
export function fileBytesThatFit(freeBytes: number[], { maxK, m }: CodePolicy): number {
  let free = freeBytes.filter((bytes) => bytes > 0).sort((a, b) => b - a);
  let fileBytes = 0;
  for (let width = Math.min(maxK + m, free.length); width > m; width--) {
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
