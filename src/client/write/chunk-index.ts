/**
 * The index of a content's chunks. It is stored with the content, and lets the next version find the chunks that the
 * two have in common. An index is only its writer's claim, and a missing or unknown one just costs a full upload.
 *
 *     | format (1) | for each chunk: its size less one (2), a fingerprint (4), the start of its BLAKE3 (16) |
 */
import { CHUNK_BYTES, INDEX_POSITION } from '../../base/chunks.js';
import { blake3 } from '../../base/hash.js';
import { KIB } from '../../base/limits.js';
import type { ReadBackend } from '../backend/backend.js';

const FORMAT = 1;
export const CHUNK_HASH_BYTES = 16;
const RECORD_BYTES = 6 + CHUNK_HASH_BYTES;
/** A smaller file gets no index and is always sent whole. So is one of more than 64 GiB. */
export const MIN_INDEXED_BYTES = 256 * KIB;
export const MAX_INDEX_BYTES = 1 + RECORD_BYTES * 2 ** 20;

export interface IndexedChunk {
  position: number;
  bytes: number;
  fingerprint: number;
  hash: Buffer;
}

export function chunkHash(chunk: Uint8Array): Buffer {
  const bytes = Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length);
  return blake3(bytes).subarray(0, CHUNK_HASH_BYTES);
}

/** The fingerprint of the full chunk that begins at `at`: four samples, cheap enough to compute at every byte. */
export function fingerprintAt(view: DataView, at: number): number {
  const first = Math.imul(view.getInt32(at, true), 0x9e3779b1) ^ view.getInt32(at + 21_011, true);
  const second =
    Math.imul(view.getInt32(at + 43_019, true), 0x85ebca6b) ^
    view.getInt32(at + CHUNK_BYTES - 4, true);
  return Math.imul(Math.imul(first, 0xc2b2ae35) ^ second, 0x27d4eb2f) >>> 0;
}

export class IndexWriter {
  #bytes = Buffer.alloc(256, FORMAT);
  #length = 1;

  add(chunk: Uint8Array, hash = chunkHash(chunk)): void {
    const at = this.#length;
    if ((this.#length += RECORD_BYTES) > MAX_INDEX_BYTES) return;
    if (this.#length > this.#bytes.length)
      this.#bytes = Buffer.concat([this.#bytes], 2 * this.#length);
    this.#bytes.writeUInt16LE(chunk.length - 1, at);
    const isFull = chunk.length === CHUNK_BYTES;
    const fingerprint = isFull ? fingerprintAt(new DataView(chunk.buffer, chunk.byteOffset), 0) : 0;
    this.#bytes.writeUInt32LE(fingerprint, at + 2);
    this.#bytes.set(hash, at + 6);
  }

  /** Returns the index, or undefined if it has outgrown `MAX_INDEX_BYTES`. */
  finish(): Buffer | undefined {
    return this.#length > MAX_INDEX_BYTES ? undefined : this.#bytes.subarray(0, this.#length);
  }
}

/** Fetches a version's index. Undefined if the version has none, or if it cannot be read now. */
export async function readIndex(
  backend: ReadBackend,
  { version, indexBytes }: { version: Buffer; indexBytes: number },
  signal: AbortSignal,
): Promise<ChunkIndex | undefined> {
  if (indexBytes === 0 || indexBytes > MAX_INDEX_BYTES) return undefined;
  const parts: Buffer[] = [];
  const wanted = { version, start: INDEX_POSITION, end: INDEX_POSITION + indexBytes };
  for await (const piece of backend.read([wanted], { signal })) {
    if ('error' in piece) return undefined;
    parts.push(...piece.data);
  }
  return new ChunkIndex(Buffer.concat(parts));
}

export class ChunkIndex {
  readonly count: number;
  readonly #positions: Float64Array;

  /** An index of a later format counts as empty, so the file is sent whole. */
  constructor(private readonly records: Buffer) {
    this.count = records[0] === FORMAT ? Math.floor((records.length - 1) / RECORD_BYTES) : 0;
    this.#positions = new Float64Array(this.count + 1);
    for (let number = 0, position = 0; number < this.count; number++)
      this.#positions[number + 1] = position += 1 + records.readUInt16LE(1 + number * RECORD_BYTES);
  }

  at(number: number): IndexedChunk | undefined {
    if (number >= this.count) return undefined;
    const at = 1 + number * RECORD_BYTES;
    const position = this.#positions[number] ?? 0;
    const end = this.#positions[number + 1] ?? 0;
    return {
      position,
      bytes: end - position,
      fingerprint: this.records.readUInt32LE(at + 2),
      hash: this.records.subarray(at + 6, at + RECORD_BYTES),
    };
  }
}
