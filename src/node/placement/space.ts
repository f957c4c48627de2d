/** How much room the nodes have for shards, as pure functions. */
import { MIB } from '../../base/limits.js';
import type { CodePolicy } from '../../base/values/setting-values.js';
import { ShardLayout } from '../../fec/layout.js';
import type { Space } from '../../persist/shards/shard-store.js';

/** A shard's header, and the rounding of its file to whole blocks. */
const SHARD_OVERHEAD_BYTES = 8192;
export const USUAL_PACK_BYTES = 8 * MIB;
/** The share of each node's capacity that uploads leave free for repair. */
export const HEADROOM = 0.05;
/** With less room than this, a node or a cluster is full. */
export const MIN_FREE_BYTES = MIB / 4;

/** What a shard takes of a node's capacity. */
export function diskBytesOf(shardBytes: number): number {
  return shardBytes + SHARD_OVERHEAD_BYTES;
}

/** The disk that a full pack takes, as a multiple of its size: with the checksums, and half of the files' overhead. */
export function diskFactorOf({ k, m }: { k: number; m: number }): number {
  const { shardBytes } = new ShardLayout(USUAL_PACK_BYTES, k);
  return ((k + m) * (shardBytes + SHARD_OVERHEAD_BYTES / 2)) / USUAL_PACK_BYTES;
}

export function freeForUploads({ capacityBytes, usedBytes }: Space): number {
  return capacityBytes * (1 - HEADROOM) - usedBytes;
}

export function hasSpace(space: Space): boolean {
  return freeForUploads(space) >= MIN_FREE_BYTES;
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
