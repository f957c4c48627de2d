import { createCipheriv, createHash, type Cipher } from 'node:crypto';
import { present } from '../../src/base/errors.js';
import type { Random } from '../../src/base/random.js';

const BLOCK_BYTES = 4096;

/** The same seed gives the same bytes and choices, on every machine. */
export class SeededRandom implements Random {
  readonly #stream: Cipher;
  #block: Buffer = Buffer.alloc(0);
  #at = 0;

  constructor(readonly seed: number | string) {
    const key = createHash('sha256').update(String(seed)).digest();
    this.#stream = createCipheriv('aes-256-ctr', key, Buffer.alloc(16));
  }

  /** An independent source, so that drawing more in one part of a test leaves the others alone. */
  fork(name: string): SeededRandom {
    return new SeededRandom(`${this.seed}/${name}`);
  }

  bytes(length: number): Buffer {
    return this.#stream.update(Buffer.alloc(length));
  }

  fraction(): number {
    if (this.#at === this.#block.length) {
      this.#block = this.bytes(BLOCK_BYTES);
      this.#at = 0;
    }
    this.#at += 4;
    return this.#block.readUInt32LE(this.#at - 4) / 2 ** 32;
  }

  /** From 0 up to, but not including, `end`. */
  below(end: number): number {
    return Math.floor(this.fraction() * end);
  }

  chance(probability: number): boolean {
    return probability > 0 && this.fraction() < probability;
  }

  pick<T>(items: readonly T[]): T {
    return present(items[this.below(items.length)]);
  }

  /** `count` of the items, in a random order. */
  sample<T>(items: readonly T[], count: number): T[] {
    const left = [...items];
    return Array.from({ length: count }, () => left.splice(this.below(left.length), 1)).flat();
  }
}
