/**
 * Codes packs into shards, rebuilds shards and decodes stripes, with any codec. The work is done in runs of consecutive
 * stripes, so that it never blocks the event loop for long.
 */
import { BufferPool } from '../base/buffer-pool.js';
import { invariant, present } from '../base/errors.js';
import { blake3Into, HASH_BYTES } from '../base/hash.js';
import { MIB } from '../base/limits.js';
import type { Code, ErasureCodec, Parts } from './codec.js';
import { indexes, forEachConcurrently } from '../base/iteration.js';
import { ShardLayout, STRIPE_BYTES } from './layout.js';

/**
 * Stripes in one call of a codec: enough to be worth a trip to the thread pool, and few enough to copy and hash in one
 * turn.
 */
export const RUN_STRIPES = 32;
/** One run is coded while another is copied and hashed. */
export const CONCURRENT_RUNS = 2;
/**
 * The most bytes of one pack's shards in memory at once. Only a code that takes more than seven times the data needs
 * several batches.
 */
const BATCH_BYTES = 64 * MIB;

export type StripeRange = [first: number, end: number];
type Allocate = (bytes: number) => Buffer;

const pool = new BufferPool(4 * MIB);
const allocateAnew: Allocate = (bytes) => Buffer.allocUnsafe(bytes);

/** Cuts a list with an item for each shard into batches whose shards fit in memory together. */
export function batchesOf<T>(items: readonly T[], { shardBytes }: ShardLayout): T[][] {
  const size = Math.floor(BATCH_BYTES / shardBytes);
  return indexes(0, Math.ceil(items.length / size)).map((at) =>
    items.slice(at * size, (at + 1) * size),
  );
}

/** Cuts a range of stripes into runs. A pack's last stripe is a run of its own if its fragments are smaller. */
export function runsOf(layout: ShardLayout, [first, end]: StripeRange): StripeRange[] {
  const evenEnd = layout.fragmentBytes(end - 1) === layout.fragmentBytes(first) ? end : end - 1;
  const runs: StripeRange[] = [];
  for (let at = first; at < evenEnd; at += RUN_STRIPES)
    runs.push([at, Math.min(evenEnd, at + RUN_STRIPES)]);
  return evenEnd < end ? [...runs, [evenEnd, end]] : runs;
}

/** Each shard's fragments of these stripes. The given buffers begin at byte `base` of their shards. */
export function partsOf(
  shards: Iterable<[number, Buffer]>,
  layout: ShardLayout,
  [first, end]: StripeRange,
  base = 0,
): Map<number, Buffer> {
  const from = layout.fragmentStart(first) - base;
  const to = layout.fragmentEnd(end - 1) - base;
  return new Map(Array.from(shards, ([index, shard]) => [index, shard.subarray(from, to)]));
}

function addChecksums(shards: Buffer[], layout: ShardLayout, [first, end]: StripeRange): void {
  for (const shard of shards)
    for (let stripe = first; stripe < end; stripe++)
      blake3Into(shard, stripe * HASH_BYTES, layout.fragmentOf(shard, stripe));
}

/** Codes a pack into its k+m shards, or the `wanted` ones, checksums included. */
export async function encodePack(
  codec: ErasureCodec,
  code: Code,
  pack: Buffer,
  wanted = indexes(0, code.k + code.m),
  allocate = allocateAnew,
): Promise<Buffer[]> {
  const layout = new ShardLayout(pack.length, code.k);
  const made = new Map(wanted.map((index) => [index, allocate(layout.shardBytes)]));
  const data = indexes(0, code.k).map(
    (index) => made.get(index) ?? allocateAnew(layout.shardBytes),
  );
  const shards = [...made.values()];
  const parity = [...made].filter(([index]) => index >= code.k);
  await forEachConcurrently(
    CONCURRENT_RUNS,
    runsOf(layout, [0, layout.stripeCount]),
    async (run) => {
      const fragmentBytes = layout.fragmentBytes(run[0]);
      for (let stripe = run[0]; stripe < run[1]; stripe++) {
        const bytes = pack.subarray(stripe * STRIPE_BYTES, (stripe + 1) * STRIPE_BYTES);
        const start = layout.fragmentStart(stripe);
        data.forEach((shard, index) => {
          const fragment = bytes.subarray(index * fragmentBytes, (index + 1) * fragmentBytes);
          shard.set(fragment, start);
          if (fragment.length < fragmentBytes)
            shard.fill(0, start + fragment.length, start + fragmentBytes);
        });
      }
      const sources = partsOf(data.entries(), layout, run);
      const targets = partsOf(parity, layout, run);
      if (targets.size > 0) await codec.compute(code, { fragmentBytes, sources, targets });
      addChecksums(shards, layout, run);
    },
  );
  return shards;
}

/** Makes the shards with the `wanted` indexes, checksums included, from k whole ones. */
export async function rebuildShards(
  codec: ErasureCodec,
  code: Code,
  layout: ShardLayout,
  sources: Parts,
  wanted: number[],
): Promise<Buffer[]> {
  invariant(sources.size === code.k, 'shards are rebuilt from k others');
  const missing = new Map(
    wanted
      .filter((index) => !sources.has(index))
      .map((index) => [index, allocateAnew(layout.shardBytes)]),
  );
  if (missing.size > 0)
    await forEachConcurrently(
      CONCURRENT_RUNS,
      runsOf(layout, [0, layout.stripeCount]),
      async (run) => {
        await codec.compute(code, {
          fragmentBytes: layout.fragmentBytes(run[0]),
          sources: partsOf(sources, layout, run),
          targets: partsOf(missing, layout, run),
        });
        addChecksums([...missing.values()], layout, run);
      },
    );
  return wanted.map((index) => present(sources.get(index) ?? missing.get(index)));
}

/**
 * Decodes stripes into the start of `output`. `parts` holds the fragments of just those stripes, from k or more shards.
 * If the data shards are all there, they are only copied.
 */
export async function decodeStripes(
  codec: ErasureCodec,
  code: Code,
  layout: ShardLayout,
  stripes: StripeRange,
  parts: Parts,
  output: Buffer,
): Promise<void> {
  invariant(parts.size >= code.k, 'a stripe is decoded from k fragments');
  const chosen = [...parts].sort(([a], [b]) => a - b).slice(0, code.k);
  const missing = indexes(0, code.k).filter((index) => !parts.has(index));
  await forEachConcurrently(CONCURRENT_RUNS, runsOf(layout, stripes), async ([first, end]) => {
    const fragmentBytes = layout.fragmentBytes(first);
    const partBytes = (end - first) * fragmentBytes;
    const space = pool.take(missing.length * partBytes);
    const sources = partsOf(chosen, layout, [first, end], layout.fragmentStart(stripes[0]));
    const targets = new Map(
      missing.map((index, at) => [index, space.subarray(at * partBytes, (at + 1) * partBytes)]),
    );
    if (targets.size > 0) await codec.compute(code, { fragmentBytes, sources, targets });
    for (let stripe = first; stripe < end; stripe++) {
      const from = (stripe - first) * fragmentBytes;
      const to = (stripe - stripes[0]) * STRIPE_BYTES;
      const target = output.subarray(to, to + layout.stripeBytes(stripe));
      for (let index = 0; index * fragmentBytes < target.length; index++) {
        const part = present(sources.get(index) ?? targets.get(index));
        part.copy(target, index * fragmentBytes, from, from + fragmentBytes);
      }
    }
    pool.give(space);
  });
}

/** The roots of the k+m shards that the pack is coded into. The shards must fit in memory together. */
export async function rootsOf(
  codec: ErasureCodec,
  code: Code,
  pack: Buffer,
  space: BufferPool,
): Promise<Buffer[]> {
  const layout = new ShardLayout(pack.length, code.k);
  const shards = await encodePack(codec, code, pack, undefined, (bytes) => space.take(bytes));
  const roots = shards.map((shard) => layout.rootOf(shard));
  for (const shard of shards) space.give(shard);
  return roots;
}
