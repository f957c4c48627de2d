import type * as BlakeHash from '@napi-rs/blake-hash';
import { addons } from './system/addons.js';

const native = addons.blake3 as () => typeof BlakeHash;

export const HASH_BYTES = 32;

/** The library returns text sooner than a Buffer, which also burdens the collector. */
export function blake3Into(target: Buffer, at: number, data: Buffer): void {
  target.write(native().blake3UrlSafeBase64(data), at, 'base64url');
}

export function blake3(data: Buffer): Buffer {
  return Buffer.from(native().blake3UrlSafeBase64(data), 'base64url');
}

export interface Hasher {
  update(data: Buffer): unknown;
  /** Of all so far. More may follow. */
  digestBuffer(): Buffer;
}

export function createHasher(key?: Buffer): Hasher {
  const { Blake3Hasher } = native();
  return key ? Blake3Hasher.newKeyed(key) : new Blake3Hasher();
}

/** A key or id for one purpose, which says nothing about those for other purposes. */
export function derive(purpose: string, ...material: Uint8Array[]): Buffer {
  return native().Blake3Hasher.deriveKey(`lanstore 1 ${purpose}`, Buffer.concat(material));
}

export function keyedHash(key: Buffer, data: Buffer): Buffer {
  return native().Blake3Hasher.newKeyed(key).update(data).digestBuffer();
}
