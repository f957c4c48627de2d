/**
 * Sends a range of a file to a client, reading ahead with borrowed memory.
 *
 * One download owns a `RangeSender`. When its loan is recalled, everything that was read ahead is dropped, and is
 * fetched again once the client resumes. So a stalled download keeps only one chunk.
 */
import { CHUNK_BYTES } from '../../base/chunks.js';
import { LanStoreError, present } from '../../base/errors.js';
import { createHasher, type Hasher } from '../../base/hash.js';
import { KIB, MIB } from '../../base/limits.js';
import {
  cannotRead,
  type Listed,
  rangeIn,
  type ReadBackend,
  VersionLease,
} from '../../client/index.js';
import type { MemoryAccount } from '../memory/memory-budget.js';
import type { Exchange } from './exchange.js';

/** This much read-ahead needs no loan. */
export const MIN_AHEAD_BYTES = 128 * KIB;
export const MAX_AHEAD_BYTES = 12 * MIB;
/** Bytes of memory for each byte of read-ahead: the arriving shards, their decoded form, and the piece being sent. */
const COST_PER_AHEAD_BYTE = 3;
const FIRST_AHEAD_BYTES = 2 * MIB;
/**
 * How many bytes the read-ahead grows for each byte sent. After a recall it grows slowly, so that another recall wastes
 * little.
 */
const FIRST_GROWTH = 2;
const LATER_GROWTH = 1 / 8;
/** The longest single read, which bounds the extents and tickets that a read keeps. */
const MAX_READ_BYTES = 256 * MIB;

/** Borrows memory for reading ahead, and returns how far the reader may then read ahead. */
export function aheadBytesFor(account: MemoryAccount, wantedBytes: number): number {
  const loanBytes = account.borrow(
    COST_PER_AHEAD_BYTE * (Math.min(wantedBytes, MAX_AHEAD_BYTES) - MIN_AHEAD_BYTES),
  );
  return MIN_AHEAD_BYTES + Math.floor(loanBytes / COST_PER_AHEAD_BYTE);
}

export class RangeSender {
  /** Blocks are copied here for sending, so that a stalled socket does not keep a larger buffer alive. */
  readonly #chunk = Buffer.allocUnsafeSlow(CHUNK_BYTES);
  /** A whole file's checksum is verified here, since the file may take several reads. */
  readonly #hasher: Hasher | undefined;
  #position: number;
  /** The first read judges the whole range, so that a range that lacks machines fails before the status line. */
  #isJudged = false;
  #sending: Promise<void> = Promise.resolve();
  #wantedAheadBytes = FIRST_AHEAD_BYTES;
  #growth = FIRST_GROWTH;

  constructor(
    private readonly backend: ReadBackend,
    private readonly file: Listed,
    start: number,
    private readonly end: number,
    private readonly exchange: Exchange,
    /** Resolves once the block's buffer may be reused. */
    private readonly send: (block: Buffer) => Promise<void>,
    private readonly onWaking: (notice: string) => void,
  ) {
    this.#position = start;
    this.#hasher = rangeIn(file, start, end).blake3 && createHasher();
  }

  async run(): Promise<void> {
    const { account, signal } = this.exchange;
    const { version, outside } = this.file.entry;
    let lease: VersionLease | undefined;
    try {
      while (this.#position < this.end) {
        const isRecalled = await this.#sendUntilRecalled();
        account.repay();
        if (!isRecalled) continue;
        this.#wantedAheadBytes = 0;
        this.#growth = LATER_GROWTH;
        if (!lease && !outside) {
          // The lease protects the version from garbage collection while no read is open. If taking it fails, the next
          // read reports why.
          lease = new VersionLease(this.backend.session, signal);
          await lease
            .find([{ version: present(version).id, start: 0, end: 1 }])
            .catch(() => undefined);
        }
        await this.#sending;
      }
    } finally {
      lease?.release();
    }
  }

  /** Makes one read and sends its bytes. Returns true if the loan was recalled before the end. */
  async #sendUntilRecalled(): Promise<boolean> {
    const { account, signal } = this.exchange;
    const { file } = this;
    const aheadBytes = (): number =>
      aheadBytesFor(account, Math.min(this.#wantedAheadBytes, this.end - this.#position));
    // A read outside the cluster does its own read-ahead, which only the read's length limits.
    const readBytes = file.entry.outside ? 2 * aheadBytes() : MAX_READ_BYTES;
    const end = Math.min(this.end, this.#position + readBytes);
    const wanted = {
      ...rangeIn(file, this.#position, end),
      blake3: undefined,
      neededEnd: this.#isJudged ? end : this.end,
    };
    const options = { signal, aheadBytes, borrows: true, onWaking: this.onWaking };
    this.#isJudged = true;
    for await (const piece of this.backend.read([wanted], options)) {
      if ('error' in piece) throw cannotRead(file.path, piece.error);
      for (const part of piece.data)
        for (let at = 0; at < part.length; at += CHUNK_BYTES) {
          this.#send(this.#chunk.subarray(0, part.copy(this.#chunk, 0, at)));
          if (await account.isRecalledBefore(this.#sending)) return true;
        }
    }
    if (this.#position < end) throw this.#damaged('A part of it is missing.');
    return false;
  }

  #send(block: Buffer): void {
    this.#hasher?.update(block);
    this.#position += block.length;
    this.#wantedAheadBytes += this.#growth * block.length;
    const digest = this.#position === this.end ? this.#hasher?.digestBuffer() : undefined;
    if (digest && !this.file.entry.version?.blake3?.equals(digest))
      throw this.#damaged('Its content does not match its checksum.');
    this.#sending = this.send(block);
  }

  #damaged(how: string): LanStoreError {
    return cannotRead(this.file.path, new LanStoreError('corrupt', how));
  }
}
