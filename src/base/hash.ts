import { createRequire } from 'node:module';
import type * as BlakeHash from '@napi-rs/blake-hash';

const native = createRequire(import.meta.url)('@napi-rs/blake-hash') as typeof BlakeHash;

export const HASH_BYTES = 32;

export const blake3: (data: Uint8Array) => Buffer = native.blake3;

export interface Hasher {
  update(data: Uint8Array): unknown;
  digestBuffer(): Buffer;
}

export function createHasher(): Hasher {
  return new native.Blake3Hasher();
}

/** A key or id for one purpose, which says nothing about those for other purposes. */
export function derive(purpose: string, ...material: Uint8Array[]): Buffer {
  return native.Blake3Hasher.deriveKey(`lanstore 1 ${purpose}`, Buffer.concat(material));
}

export function keyedHash(key: Buffer, data: Uint8Array): Buffer {
  return native.Blake3Hasher.newKeyed(key).update(data).digestBuffer();
}
