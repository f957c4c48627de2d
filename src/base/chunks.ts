import { KIB } from './limits.js';

/** A file is sealed in chunks of this size. Its last one may be shorter. */
export const CHUNK_BYTES = 64 * KIB;
/** What sealing adds to a chunk. */
export const CHUNK_TAG_BYTES = 16;
export const SEALED_CHUNK_BYTES = CHUNK_BYTES + CHUNK_TAG_BYTES;

/** The room that a run of chunks takes in a pack. */
export function sealedBytes(plainBytes: number): number {
  return plainBytes + Math.ceil(plainBytes / CHUNK_BYTES) * CHUNK_TAG_BYTES;
}

/** A file's chunk index is stored in its content, as if it began at this position. No file is that long. */
export const INDEX_POSITION = 2 ** 50;
