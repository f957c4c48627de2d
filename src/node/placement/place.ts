/** Chooses the group and the machines for a new pack, as pure functions, for uploads and for recoding. */
import { sortedBy } from '../../base/iteration.js';
import type { Random } from '../../base/random.js';
import { ShardLayout } from '../../fec/layout.js';
import { GROUP_COUNT } from '../../protocol/availability.js';
import type { GroupRanking } from './groups.js';
import { codeOn, type Layout, type Width } from './layout.js';
import { diskBytesOf } from './space.js';
import type { Zoned } from './zones.js';

/** Further nodes that a placement names, to stand in for holders that fail. */
const MAX_SPARES = 6;
/**
 * A new file goes to the emptiest of this many groups, picked at random. That evens out what the hashes leave uneven.
 */
const GROUP_CHOICES = 16;

export interface Candidate extends Zoned {
  freeBytes: number;
  capacityBytes: number;
}

export interface PlacementTask<C extends Candidate> {
  /** The machines that can take shards now. */
  candidates: C[];
  ranking: GroupRanking;
  layout: Layout;
  packBytes: number;
  random: Random;
}

/** `nodes` are the k+m holders in shard order, and then the spares. */
export interface Placement<C> {
  code: Width;
  nodes: C[];
}

/** Takes the largest k for which enough candidates have room. Undefined if not even k = 1 with `minMargin` fits. */
export function place<C extends Candidate>(
  { candidates, ranking, layout, packBytes, random }: PlacementTask<C>,
  group: number,
  minMargin: number,
): Placement<C> | undefined {
  for (let k = codeOn(candidates, layout, minMargin).k; k >= 1; k--) {
    const notFull = candidates.filter((node) => hasRoom(node, packBytes, k));
    const { k: maxK, m } = codeOn(notFull, layout, minMargin);
    if (maxK < k) continue;
    const ranked = ranking.order(group, byId(notFull), layout, m, k + m + MAX_SPARES);
    // Healthy reads use only data shards, so the holders are shuffled to spread that load.
    const holders = sortedBy(ranked.slice(0, k + m), () => random.fraction());
    return { code: { k, m }, nodes: [...holders, ...ranked.slice(k + m)] };
  }
  return undefined;
}

/**
 * The group for a file's next pack: `present`, unless one of its machines is full and another group has room on all.
 */
export function chooseGroup<C extends Candidate>(
  { candidates, ranking, layout, packBytes, random }: PlacementTask<C>,
  present?: number,
): number {
  const { k, m } = codeOn(candidates, layout, layout.minMargin);
  const machines = byId(candidates);
  const judge = (group: number): { group: number; fullCount: number; freeShare: number } => {
    const holders = ranking.order(group, machines, layout, m, Math.max(1, k + m));
    return {
      group,
      fullCount: holders.filter((node) => !hasRoom(node, packBytes, Math.max(1, k))).length,
      freeShare: holders.reduce((sum, one) => sum + one.freeBytes / (1 + one.capacityBytes), 0),
    };
  };
  if (present !== undefined && judge(present).fullCount === 0) return present;
  const choices = Array.from({ length: GROUP_CHOICES }, () => judge(randomGroup(random)));
  const best = choices.reduce((a, b) =>
    (b.fullCount - a.fullCount || a.freeShare - b.freeShare) < 0 ? b : a,
  );
  return best.fullCount === 0 ? best.group : (present ?? best.group);
}

export function randomGroup(random: Random): number {
  return Math.floor(random.fraction() * GROUP_COUNT);
}

export function byId<M extends Zoned>(machines: M[]): Map<number, M> {
  return new Map(machines.map((machine) => [machine.id, machine]));
}

function hasRoom({ freeBytes }: Candidate, packBytes: number, k: number): boolean {
  return freeBytes >= diskBytesOf(new ShardLayout(packBytes, k).shardBytes);
}
