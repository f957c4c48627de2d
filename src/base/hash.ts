/** BLAKE3: plain hashes, keyed hashes and key derivation. */
import type * as BlakeHash from '@napi-rs/blake-hash';
import { addons } from './system/addons.js';

const native = addons.blake3 as () => typeof BlakeHash;

export const HASH_BYTES = 32;

/**
 * Writes the hash into `target`. The library returns text faster than a Buffer, which would also burden the garbage
 * collector.
 */
export function blake3Into(target: Buffer, at: number, data: Buffer): void {
  target.write(native().blake3UrlSafeBase64(data), at, 'base64url');
}

export function blake3(data: Buffer): Buffer {
  return Buffer.from(native().blake3UrlSafeBase64(data), 'base64url');
}

export interface Hasher {
  update(data: Buffer): unknown;
  /** The hash of all data so far. More may be added afterwards. */
  digestBuffer(): Buffer;
}

export function createHasher(key?: Buffer): Hasher {
  const { Blake3Hasher } = native();
  return key ? Blake3Hasher.newKeyed(key) : new Blake3Hasher();
}

/** Derives a key or an id for one purpose, which reveals nothing about those for other purposes. */
export function derive(purpose: string, ...material: Uint8Array[]): Buffer {
  return native().Blake3Hasher.deriveKey(`lanstore 1 ${purpose}`, Buffer.concat(material));
}

export function keyedHash(key: Buffer, data: Buffer): Buffer {
  return native().Blake3Hasher.newKeyed(key).update(data).digestBuffer();
}
