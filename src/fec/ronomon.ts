import { createRequire } from 'node:module';
import { LanStoreError } from '../base/errors.js';
import type { Code, ErasureCodec } from './codec.js';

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

export const RONOMON = 'ronomon';

const binding = createRequire(import.meta.url)('@ronomon/reed-solomon') as Binding;
const contexts = new Map<string, Buffer>();

function contextFor({ codec, k, m }: Code): Buffer {
  if (codec !== RONOMON) {
    throw new LanStoreError(
      'newer-format',
      `The codec "${codec}" is unknown here. Upgrade LanStore.`,
    );
  }
  const context = contexts.get(`${k}+${m}`) ?? binding.create(k, m);
  contexts.set(`${k}+${m}`, context);
  return context;
}

function flags(indexes: readonly number[]): number {
  return indexes.reduce((all, index) => all | (1 << index), 0);
}

/** Cauchy Reed-Solomon by `@ronomon/reed-solomon`, on the thread pool. */
export const ronomonCodec: ErasureCodec = {
  compute(code, { data, parity }, sources, targets) {
    return new Promise((resolve, reject) => {
      binding.encode(
        contextFor(code),
        flags(sources),
        flags(targets),
        ...([data, 0, data.length, parity, 0, parity.length] as const),
        (error) => (error ? reject(error) : resolve()),
      );
    });
  },
};
