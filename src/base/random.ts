/**
 * Randomness, passed in so that a test can seed it. The system's source reads ahead into a pool, from which each byte
 * is handed out once and then wiped.
 */
import { randomFillSync } from 'node:crypto';

export interface Random {
  /** Random bytes that are fit for keys. */
  bytes(length: number): Buffer;
  /** From 0 up to, but not including, 1. Not for secrets. */
  fraction(): number;
}

// One system call serves many small keys and ids.
const POOL_BYTES = 4096;
let pool = Buffer.alloc(0);

export const systemRandom: Random = {
  bytes(length) {
    if (pool.length < length) pool = randomFillSync(Buffer.alloc(Math.max(length, POOL_BYTES)));
    const taken = Buffer.from(pool.subarray(0, length));
    pool = pool.fill(0, 0, length).subarray(length);
    return taken;
  },
  fraction: Math.random,
};
