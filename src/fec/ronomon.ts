/**
 * The codec of `@ronomon/reed-solomon`, which runs on the thread pool. That library takes one stripe at a time with its
 * fragments side by side, so each stripe is copied into a pooled buffer and back. One context is cached for each k+m.
 */
import { BufferPool } from '../base/buffer-pool.js';
import { MIB } from '../base/limits.js';
import type { Code, ErasureCodec, Parts } from './codec.js';
import { indexes, forEachConcurrently } from '../base/iteration.js';
import { addons } from '../base/system/addons.js';

interface Binding {
  create(k: number, m: number): Buffer;
  encode(
    context: Buffer,
    sources: number,
    targets: number,
    ...rest: [...Region, ...Region, done: (error?: Error) => void]
  ): void;
}
type Region = [buffer: Buffer, offset: number, length: number];

/** How many stripes of one run are on the thread pool at once: enough to hide the cost of passing them there. */
const CONCURRENT_STRIPES = 4;

const binding = addons.reedSolomon as () => Binding;
const contexts = new Map<string, Buffer>();
const pool = new BufferPool(MIB);

function contextFor({ k, m }: Code): Buffer {
  const context = contexts.get(`${k}+${m}`) ?? binding().create(k, m);
  contexts.set(`${k}+${m}`, context);
  return context;
}

function flags(parts: Parts): number {
  return [...parts.keys()].reduce((all, index) => all | (1 << index), 0);
}

export const ronomonCodec: ErasureCodec = {
  compute(code, { fragmentBytes, sources, targets }) {
    const context = contextFor(code);
    const sourceFlags = flags(sources);
    const targetFlags = flags(targets);
    const dataBytes = code.k * fragmentBytes;
    const parityBytes = code.m * fragmentBytes;
    const [first] = sources.values();
    return forEachConcurrently(
      CONCURRENT_STRIPES,
      indexes(0, (first?.length ?? 0) / fragmentBytes),
      async (stripe) => {
        const space = pool.take(dataBytes + parityBytes);
        const start = stripe * fragmentBytes;
        for (const [index, part] of sources)
          part.copy(space, index * fragmentBytes, start, start + fragmentBytes);
        await new Promise<void>((resolve, reject) => {
          binding().encode(
            context,
            sourceFlags,
            targetFlags,
            ...([space, 0, dataBytes, space, dataBytes, parityBytes] as const),
            (error) => (error ? reject(error) : resolve()),
          );
        });
        for (const [index, part] of targets)
          space.copy(part, start, index * fragmentBytes, (index + 1) * fragmentBytes);
        pool.give(space);
      },
    );
  },
};
