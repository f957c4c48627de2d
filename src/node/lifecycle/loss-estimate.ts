/**
 * Before a recovery: which files its catalog could still read. Compaction, recoding, repair and collection remove
 * shards that an older catalog counts on, so the nodes are asked for each one.
 */
import { present } from '../../base/errors.js';
import { forEachConcurrently } from '../../base/iteration.js';
import type { Catalog } from '../../catalog/catalog.js';
import type { PackFacts } from '../../catalog/data/packs.js';
import type { ShardId } from '../../persist/shards/shard-file.js';

const PAGE_PACKS = 1000;
const MAX_PACKS_AT_ONCE = 16;
/** The most files that are counted, and the most missing shards that are listed. The scrub finds the rest. */
const MAX_KEPT = 1_000_000;
/** The most requests that search for shards that may have moved. After that, such shards count as gone. */
const MAX_SEARCHES = 200_000;

/** A node that answers. */
export interface Survivor {
  /** Undefined for a node that has joined since the catalog was last up to date. */
  id: number | undefined;
  /** Whether the node can read the shard to its end. Undefined if it does not say. */
  has(shard: ShardId, shardBytes: number): Promise<boolean | undefined>;
}

export interface LossEstimate {
  /** What cannot be read from the survivors, for any reason. Old versions and the trash do not count as files. */
  unreadablePacks: number;
  unreadableFiles: number;
  /** Of those files, the ones with shards that are no longer where the catalog has them. */
  outdatedFiles: number;
  /** Whether the counts of files have stopped at `MAX_KEPT`. */
  isCapped: boolean;
  /** Some of the outdated files. */
  examples: string[];
  /** By node, the shards that it lacks. */
  missing: Map<number, ShardId[]>;
}

export async function estimateLoss(catalog: Catalog, survivors: Survivor[]): Promise<LossEstimate> {
  const byId = new Map(survivors.map((survivor) => [survivor.id, survivor]));
  const unreadable = new Set<string>();
  const outdated = new Set<string>();
  const missing = new Map<number, ShardId[]>();
  let unreadablePacks = 0;
  let missingCount = 0;
  let searchCount = 0;

  function noteMissing(node: number, shard: ShardId): void {
    if (missingCount++ >= MAX_KEPT) return;
    if (!missing.has(node)) missing.set(node, []);
    present(missing.get(node)).push(shard);
  }

  /**
   * Counts the missing shards that lie on other nodes. Repair adopts one only from a node with no other of the pack.
   */
  async function countMoved(pack: PackFacts, indexes: number[]): Promise<number> {
    const others = survivors.filter(({ id }) => !pack.shards.some(({ node }) => node === id));
    let count = 0;
    for (const index of indexes) {
      if ((searchCount += others.length) > MAX_SEARCHES) break;
      const answers = await Promise.all(
        others.map((other) => other.has({ pack: pack.id, index }, pack.shardBytes)),
      );
      if (answers.includes(true)) count += others.splice(answers.indexOf(true), 1).length;
    }
    return count;
  }

  async function examine(pack: PackFacts): Promise<void> {
    const answers = await Promise.all(
      pack.shards.map(async ({ node, isInvalid }, index) => {
        const shard = { pack: pack.id, index };
        const has = isInvalid ? undefined : await byId.get(node)?.has(shard, pack.shardBytes);
        if (has === false) noteMissing(node, shard);
        return has;
      }),
    );
    const lacking = answers.flatMap((has, index) => (has ? [] : index));
    const shortBy = lacking.length - pack.m;
    if (shortBy <= 0 || (await countMoved(pack, lacking)) >= shortBy) return;
    unreadablePacks++;
    for (const path of catalog.tree.pathsUsing(pack.number, MAX_KEPT)) {
      if (unreadable.size < MAX_KEPT) unreadable.add(path);
      if (outdated.size < MAX_KEPT && answers.includes(false)) outdated.add(path);
    }
  }

  for (let first = 0; ;) {
    const page = catalog.packs.facts(first, PAGE_PACKS);
    const last = page.at(-1);
    if (!last) break;
    first = last.number + 1;
    await forEachConcurrently(MAX_PACKS_AT_ONCE, page.reverse(), examine);
  }
  return {
    unreadablePacks,
    unreadableFiles: unreadable.size,
    outdatedFiles: outdated.size,
    isCapped: unreadable.size >= MAX_KEPT,
    examples: [...outdated].sort().slice(0, 3),
    missing,
  };
}
