import { invariant, present } from '../base/errors.js';
import { blake3Into, HASH_BYTES } from '../base/hash.js';
import type { Code, ErasureCodec, StripeBuffers } from './codec.js';
import { ShardLayout, STRIPE_BYTES } from './layout.js';

/** Stripes of one pack on the thread pool at once: enough to hide the hand-over. */
const LANES = 4;

/** The fragments at hand of one stripe, by shard index. */
export type Fragments = (stripe: number) => Map<number, Buffer>;

/** Working space for one stripe at a time. */
class Lane {
  readonly #space: Buffer;

  constructor(readonly code: Code) {
    this.#space = Buffer.allocUnsafe(
      new ShardLayout(STRIPE_BYTES, code.k).fragmentBytes(0) * (code.k + code.m),
    );
  }

  buffers(fragmentBytes: number): StripeBuffers {
    const { k, m } = this.code;
    return {
      data: this.#space.subarray(0, k * fragmentBytes),
      parity: this.#space.subarray(k * fragmentBytes, (k + m) * fragmentBytes),
    };
  }

  fragment(index: number, fragmentBytes: number): Buffer {
    return this.#space.subarray(index * fragmentBytes, (index + 1) * fragmentBytes);
  }
}

async function inLanes(
  code: Code,
  [first, end]: [number, number],
  work: (stripe: number, lane: Lane) => Promise<void>,
): Promise<void> {
  let next = first;
  const run = async (): Promise<void> => {
    const lane = new Lane(code);
    while (next < end) await work(next++, lane);
  };
  await Promise.all(Array.from({ length: Math.min(LANES, end - first) }, run));
}

function indexes(first: number, count: number): number[] {
  return Array.from({ length: count }, (_, offset) => first + offset);
}

/** Codes a pack into its k+m shards, checksums included. */
export async function encodePack(
  codec: ErasureCodec,
  code: Code,
  pack: Buffer,
  allocate: (bytes: number) => Buffer = (bytes) => Buffer.allocUnsafe(bytes),
): Promise<Buffer[]> {
  const layout = new ShardLayout(pack.length, code.k);
  const shards = indexes(0, code.k + code.m).map(() => allocate(layout.shardBytes));
  const [sources, targets] = [indexes(0, code.k), indexes(code.k, code.m)];
  await inLanes(code, [0, layout.stripeCount], async (stripe, lane) => {
    const fragmentBytes = layout.fragmentBytes(stripe);
    const buffers = lane.buffers(fragmentBytes);
    const start = stripe * STRIPE_BYTES;
    buffers.data.fill(0, pack.copy(buffers.data, 0, start, start + layout.stripeBytes(stripe)));
    if (code.m > 0) await codec.compute(code, buffers, sources, targets);
    shards.forEach((shard, index) => {
      const fragment = lane.fragment(index, fragmentBytes);
      shard.set(fragment, layout.fragmentStart(stripe));
      blake3Into(shard, stripe * HASH_BYTES, fragment);
    });
  });
  return shards;
}

/** Makes the shards with the `wanted` indexes, checksums included, from k whole ones. */
export async function rebuildShards(
  codec: ErasureCodec,
  code: Code,
  layout: ShardLayout,
  sources: Map<number, Buffer>,
  wanted: number[],
): Promise<Buffer[]> {
  invariant(sources.size === code.k, 'shards are rebuilt from k others');
  const shards = wanted.map(() => Buffer.allocUnsafe(layout.shardBytes));
  const missing = wanted.filter((index) => !sources.has(index));
  await inLanes(code, [0, layout.stripeCount], async (stripe, lane) => {
    const fragmentBytes = layout.fragmentBytes(stripe);
    for (const [index, shard] of sources)
      lane.fragment(index, fragmentBytes).set(layout.fragmentOf(shard, stripe));
    if (missing.length > 0)
      await codec.compute(code, lane.buffers(fragmentBytes), [...sources.keys()], missing);
    shards.forEach((shard, at) => {
      const fragment = lane.fragment(present(wanted[at]), fragmentBytes);
      shard.set(fragment, layout.fragmentStart(stripe));
      blake3Into(shard, stripe * HASH_BYTES, fragment);
    });
  });
  return shards;
}

/**
 * Rebuilds stripes `first` up to `end` into the start of `output`, from any k fragments of each.
 * A stripe whose data fragments are all there is only copied.
 */
export async function decodeStripes(
  codec: ErasureCodec,
  code: Code,
  layout: ShardLayout,
  [first, end]: [number, number],
  fragments: Fragments,
  output: Buffer,
): Promise<void> {
  const dataIndexes = indexes(0, code.k);
  await inLanes(code, [first, end], async (stripe, lane) => {
    const found = fragments(stripe);
    const fragmentBytes = layout.fragmentBytes(stripe);
    const missing = dataIndexes.filter((index) => !found.has(index));
    if (missing.length > 0) {
      const sources = [...found.keys()].sort((a, b) => a - b).slice(0, code.k);
      invariant(sources.length === code.k, 'a stripe is decoded from k fragments');
      for (const index of sources)
        lane.fragment(index, fragmentBytes).set(present(found.get(index)));
      await codec.compute(code, lane.buffers(fragmentBytes), sources, missing);
    }
    const start = (stripe - first) * STRIPE_BYTES;
    const target = output.subarray(start, start + layout.stripeBytes(stripe));
    for (let index = 0; index * fragmentBytes < target.length; index++) {
      (found.get(index) ?? lane.fragment(index, fragmentBytes)).copy(target, index * fragmentBytes);
    }
  });
}
