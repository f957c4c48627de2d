/**
 * Cuts a file into chunks. `Slicer` cuts at fixed offsets. `Differ` also finds the chunks that an earlier version
 * has, even where they have shifted. Either way the chunks, laid end to end, are exactly the input.
 */
import { CHUNK_BYTES } from '../../base/chunks.js';
import { present } from '../../base/errors.js';
import type { Blocks } from '../backend/backend.js';
import { chunkHash, type ChunkIndex, fingerprintAt } from './chunk-index.js';

/** In a run of new chunks, the search for shifted ones runs at the first few, and then only at every eighth. */
const EAGER_SEARCHES = 4;
const SEARCH_EVERY = 8;
/** A search gives up after this many fingerprints without a matching hash, as happens in repetitive data. */
const MAX_FALSE_LEADS = 32;
const MAX_FILTER_BITS = 22;
/** The filter has 2^10 cells for each chunk, so few positions pass it by chance. */
const SPARE_FILTER_BITS = 10;

/** A chunk's bytes are valid only until the next chunk is requested. */
export interface Chunk {
  bytes: Uint8Array;
  hash?: Buffer;
  /** The chunk's position in the earlier version, if that has it. */
  from?: number;
}

/** Yields the chunks of each block together, so that a block costs only one await. */
export async function* chunksOf(
  blocks: Blocks,
  base: ChunkIndex | undefined,
): AsyncGenerator<Iterable<Chunk>> {
  const cutter = base?.count ? new Differ(base) : new Slicer();
  for await (const block of blocks) yield cutter.cut(block, false);
  yield cutter.cut(new Uint8Array(), true);
}

export class Slicer {
  /** Copies of the parts of a chunk that does not lie whole in one block. */
  #parts: Buffer[] = [];
  #partBytes = 0;

  *cut(block: Uint8Array, isLast: boolean): Generator<Chunk> {
    for (let at = 0; at < block.length;) {
      const part = block.subarray(at, (at += CHUNK_BYTES - this.#partBytes));
      if (part.length === CHUNK_BYTES) yield { bytes: part };
      else {
        this.#parts.push(Buffer.from(part));
        if ((this.#partBytes += part.length) === CHUNK_BYTES) yield this.#join();
      }
    }
    if (isLast && this.#partBytes > 0) yield this.#join();
  }

  #join(): Chunk {
    const parts = this.#parts.splice(0);
    this.#partBytes = 0;
    return { bytes: parts.length === 1 ? present(parts[0]) : Buffer.concat(parts) };
  }
}

class Differ {
  readonly #byHash = new Map<string, number>();
  readonly #fingerprints = new Set<number>();
  /** A filter on the fingerprints' high bits. Asking the set at every byte would take ten times as long. */
  readonly #filter: Uint8Array;
  readonly #filterShift: number;
  #waiting: Uint8Array[] = [];
  #waitingBytes = 0;
  /** The number of the earlier version's chunk that comes next if nothing has changed. */
  #expected = 0;
  #misses = 0;

  constructor(private readonly base: ChunkIndex) {
    const bits = Math.min(MAX_FILTER_BITS, Math.ceil(Math.log2(base.count)) + SPARE_FILTER_BITS);
    this.#filter = new Uint8Array(2 ** bits);
    this.#filterShift = 32 - bits;
    for (let number = base.count - 1; number >= 0; number--) {
      const { bytes, hash, fingerprint } = present(base.at(number));
      this.#byHash.set(hash.toString('latin1'), number);
      if (bytes < CHUNK_BYTES) continue;
      this.#fingerprints.add(fingerprint);
      this.#filter[fingerprint >>> this.#filterShift] = 1;
    }
  }

  *cut(block: Uint8Array, isLast: boolean): Generator<Chunk> {
    this.#waitingBytes += block.length;
    if (!isLast && this.#waitingBytes < 4 * CHUNK_BYTES) {
      this.#waiting.push(Buffer.from(block));
      return;
    }
    let rest = Buffer.concat([...this.#waiting, block]);
    while (rest.length >= (isLast ? 1 : 2 * CHUNK_BYTES)) {
      const chunk = this.#next(rest);
      rest = rest.subarray(chunk.bytes.length);
      yield chunk;
    }
    this.#waiting = [rest];
    this.#waitingBytes = rest.length;
  }

  #next(rest: Buffer): Chunk {
    const expected = this.base.at(this.#expected);
    const full = rest.subarray(0, CHUNK_BYTES);
    if (
      expected &&
      expected.bytes < full.length &&
      chunkHash(rest.subarray(0, expected.bytes)).equals(expected.hash)
    )
      return this.#known(rest, this.#expected);
    const hash = chunkHash(full);
    const number = expected?.hash.equals(hash)
      ? this.#expected
      : this.#byHash.get(hash.toString('latin1'));
    if (number !== undefined && this.base.at(number)?.bytes === full.length)
      return this.#known(rest, number);

    const shift =
      this.#misses < EAGER_SEARCHES || this.#misses % SEARCH_EVERY === 0
        ? this.#search(rest)
        : undefined;
    this.#misses++;
    this.#expected++;
    return shift === undefined ? { bytes: full, hash } : { bytes: rest.subarray(0, shift) };
  }

  #known(rest: Buffer, number: number): Chunk {
    const { position, bytes, hash } = present(this.base.at(number));
    this.#expected = number + 1;
    this.#misses = 0;
    return { bytes: rest.subarray(0, bytes), hash, from: position };
  }

  /** The offset, within one chunk's length, at which a chunk of the earlier version begins. */
  #search(rest: Buffer): number | undefined {
    const view = new DataView(rest.buffer, rest.byteOffset, rest.length);
    const end = Math.min(CHUNK_BYTES, rest.length - CHUNK_BYTES + 1);
    for (let at = 1, leads = 0; at < end && leads < MAX_FALSE_LEADS; at++) {
      const fingerprint = fingerprintAt(view, at);
      if (
        this.#filter[fingerprint >>> this.#filterShift] === 0 ||
        !this.#fingerprints.has(fingerprint)
      )
        continue;
      if (this.#byHash.has(chunkHash(rest.subarray(at, at + CHUNK_BYTES)).toString('latin1')))
        return at;
      leads++;
    }
    return undefined;
  }
}
