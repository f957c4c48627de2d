/**
 * The contents of files on this machine, as blobs in the cache's or the journal's database, which processes share.
 *
 * A blob is a list of chunks, and each chunk is kept once, however many blobs have it. A blob gets its name only when
 * it is whole and loses it before its chunks go, so no reader takes a part for the whole. Every chunk is checked when
 * read.
 */
import type { Clock } from '../../../base/clock.js';
import { LanStoreError } from '../../../base/errors.js';
import { createHasher, type Hasher } from '../../../base/hash.js';
import { DAY_MS } from '../../../base/values/units.js';
import { isOutOfSpace, SharedDatabase } from '../../../persist/sqlite/shared-database.js';
import { chunkHash, type IndexedChunk } from '../../write/chunk-index.js';
import { Slicer } from '../../write/chunker.js';
import { WriteBatch, ROW_BYTES } from './write-batch.js';

export const BLOB_SCHEMA = `
  -- One without a name is still being written.
  CREATE TABLE blobs (number INTEGER PRIMARY KEY AUTOINCREMENT, name BLOB UNIQUE, size INTEGER NOT NULL, used_ms INTEGER NOT NULL) STRICT;
  CREATE TABLE parts (
    blob INTEGER NOT NULL, position INTEGER NOT NULL, bytes INTEGER NOT NULL, hash BLOB NOT NULL,
    PRIMARY KEY (blob, position)
  ) STRICT, WITHOUT ROWID;
  CREATE INDEX parts_by_hash ON parts (hash);
  CREATE TABLE chunks (hash BLOB NOT NULL UNIQUE, data BLOB NOT NULL) STRICT;
`;

interface PartRow {
  position: number;
  hash: Buffer;
  data: Buffer;
  isInPlace: number;
}

/** Finds the part of a blob that covers a position. Its parameters are the blob's number, twice, and the position. */
const PART_AT = `
  SELECT position, hash, data, EXISTS (
    SELECT 1 FROM parts AS copy INDEXED BY parts_by_hash WHERE copy.hash = parts.hash AND copy.blob = ? AND copy.position = parts.position
  ) AS isInPlace
  FROM parts JOIN chunks USING (hash) WHERE blob = ? AND position <= ? ORDER BY position DESC LIMIT 1`;

/** An unfinished blob that a killed process has left is kept this long, since its chunks may help the next try. */
const UNFINISHED_MS = DAY_MS;
const DROPPED_AT_ONCE = 256;
/** More parts than the longest write-ahead log can hold. */
const MAX_PARTS_IN_LOG = 1024;
/** Freeing this many parts fits in the write-ahead log that a full disk has space for. */
const MAX_PARTS_ON_FULL_DISK = 8;

export class Blobs {
  constructor(
    readonly database: SharedDatabase,
    readonly clock: Clock,
  ) {}

  /**
   * Finds a blob by name. The index of names is believed only if the blob's own row agrees, and is rebuilt if it is
   * damaged.
   */
  numberOf(name: Buffer): number | undefined {
    const { database } = this;
    const found = database.get<{ number: number; ownName: Buffer | null }>(
      'SELECT number, (SELECT name FROM blobs AS own WHERE own.number = blobs.number) AS ownName FROM blobs WHERE name = ?',
      name,
    );
    if (!found || found.ownName?.equals(name)) return found?.number;
    const row = database.get<{ number: number }>(
      'SELECT number FROM blobs NOT INDEXED WHERE name = ?',
      name,
    );
    if (!row) throw database.damage();
    database.run('REINDEX blobs');
    return row.number;
  }

  sizeOf(name: Buffer): number | undefined {
    return this.database.get<{ size: number }>('SELECT size FROM blobs WHERE name = ?', name)?.size;
  }

  hasChunk(hash: Buffer): boolean {
    return this.database.get('SELECT 1 FROM chunks WHERE hash = ?', hash) !== undefined;
  }

  touch(number: number): void {
    this.database.run(
      'UPDATE blobs SET used_ms = ? WHERE number = ?',
      Math.round(this.clock.wallMs()),
      number,
    );
  }

  /**
   * Every chunk is checked against its hash, and its blob and position against their second copy in `parts_by_hash`.
   */
  *read(number: number, start: number, end: number): Generator<Buffer> {
    for (let at = start; at < end;) {
      const part = this.database.get<PartRow>(PART_AT, number, number, at);
      if (!part || part.position + part.data.length <= at)
        throw new LanStoreError('not-cached', 'Its content has just left this machine.');
      if (!part.isInPlace || !chunkHash(part.data).equals(part.hash)) throw this.#damagedCopy();
      const data = part.data.subarray(at - part.position, end - part.position);
      at += data.length;
      yield data;
    }
  }

  /**
   * Reads a content to its end, and checks its BLAKE3 before the last bytes are handed over. `hasher` has had those
   * before `start`.
   */
  *readChecked(
    number: number,
    { size, blake3 }: { size: number; blake3: Buffer },
    start = 0,
    hasher: Hasher = createHasher(),
  ): Generator<Buffer> {
    let last: Buffer | undefined;
    for (const data of this.read(number, start, size)) {
      if (last) yield last;
      hasher.update(data);
      last = data;
    }
    if (!hasher.digestBuffer().equals(blake3)) throw this.#damagedCopy();
    if (last) yield last;
  }

  #damagedCopy(): LanStoreError {
    return new LanStoreError('corrupt', `Its copy in ${this.database.path} is damaged.`);
  }

  /** Takes a blob's name away. `sweep` frees its space later. */
  drop(number: number): void {
    this.database.run('UPDATE blobs SET name = NULL, used_ms = 0 WHERE number = ?', number);
  }

  get hasUnfinished(): boolean {
    return (
      this.database.get('SELECT 1 FROM blobs WHERE name IS NULL AND used_ms != 0') !== undefined
    );
  }

  /**
   * Drops the unfinished blobs that have not been written to since a time, by default all. Whoever still writes one
   * fails.
   */
  dropUnfinished(sinceMs = Number.MAX_SAFE_INTEGER): void {
    this.database.despiteFullDisk(() =>
      this.database.run(
        'UPDATE blobs SET used_ms = 0 WHERE name IS NULL AND used_ms != 0 AND used_ms < ?',
        sinceMs,
      ),
    );
  }

  /**
   * Drops all unfinished blobs, and frees their last parts in the same transaction. If those parts are still in a
   * write-ahead log that the disk has no space to copy, a smaller step would be followed by a copy that takes what
   * space is left.
   */
  discardUnfinished(): void {
    try {
      this.database.atomically(() => {
        this.dropUnfinished();
        this.#sweepSome(MAX_PARTS_IN_LOG);
      });
    } catch (error) {
      if (!isOutOfSpace(error)) throw error;
      this.dropUnfinished();
    }
  }

  /** Gives the space of dropped blobs back to the disk, even if the disk is full. */
  sweep(): void {
    const { database } = this;
    this.dropUnfinished(Math.round(this.clock.wallMs()) - UNFINISHED_MS);
    let count = DROPPED_AT_ONCE;
    while (database.get('SELECT 1 FROM blobs WHERE name IS NULL AND used_ms = 0'))
      try {
        database.atomically(() => this.#sweepSome(count));
      } catch (error) {
        if (!isOutOfSpace(error) || count === 1) throw error;
        database.useReserve();
        count = count > MAX_PARTS_ON_FULL_DISK ? MAX_PARTS_ON_FULL_DISK : 1;
      }
    database.shrink();
  }

  /**
   * Frees up to `count` parts. The newest go first, since they lie at the end of the file and leave no gaps to close.
   */
  #sweepSome(count: number): void {
    const { database } = this;
    let left = count;
    for (const { number } of database.all<{ number: number }>(
      'SELECT number FROM blobs WHERE name IS NULL AND used_ms = 0 ORDER BY number DESC LIMIT ?',
      left,
    )) {
      const parts = database.all<{ hash: Buffer }>(
        'DELETE FROM parts WHERE blob = ? AND position IN (SELECT position FROM parts WHERE blob = ? ORDER BY position DESC LIMIT ?) RETURNING hash',
        number,
        number,
        left,
      );
      for (const { hash } of parts)
        database.run(
          'DELETE FROM chunks WHERE hash = ? AND NOT EXISTS (SELECT 1 FROM parts WHERE hash = ?)',
          hash,
          hash,
        );
      if ((left -= parts.length) === 0) return;
      database.run('DELETE FROM blobs WHERE number = ?', number);
    }
  }
}

/** Writes one blob, as part of a batch. */
export class BlobWriter {
  /** How many bytes have been appended. */
  size = 0;
  readonly #slicer = new Slicer();
  #number: number | undefined;

  constructor(
    private readonly blobs: Blobs,
    private readonly batch: WriteBatch,
  ) {}

  /** The blob's number. Its row is made on first use, which is normally within the batch's first flush. */
  get number(): number {
    return (this.#number ??= this.blobs.database.run(
      'INSERT INTO blobs VALUES (NULL, NULL, 0, ?)',
      Math.round(this.blobs.clock.wallMs()),
    ));
  }

  append(block: Uint8Array, isLast = false): void {
    for (const { bytes } of this.#slicer.cut(block, isLast)) {
      this.put(this.size, Buffer.from(bytes));
      this.size += bytes.length;
    }
  }

  /**
   * Adds a chunk. `data` must not change until the flush. A chunk that is stored already is rewritten only if it has
   * rotted.
   */
  put(position: number, data: Buffer): void {
    const hash = chunkHash(data);
    this.batch.add(
      () =>
        this.blobs.database.run(
          'INSERT INTO chunks VALUES (?, ?) ON CONFLICT DO UPDATE SET data = excluded.data WHERE data != excluded.data',
          hash,
          data,
        ),
      0,
    );
    this.link({ position, bytes: data.length, hash }, data.length);
  }

  /** Adds a chunk whose bytes are stored already. */
  link({ position, bytes, hash }: Omit<IndexedChunk, 'fingerprint'>, costBytes = 0): void {
    this.batch.add(() => {
      const sql = 'INSERT OR REPLACE INTO parts VALUES (?, ?, ?, ?)';
      this.blobs.database.run(sql, this.number, position, bytes, hash);
      const isKept = this.blobs.database.get(
        'UPDATE blobs SET used_ms = ? WHERE number = ? AND used_ms != 0 RETURNING 1',
        Math.round(this.blobs.clock.wallMs()),
        this.number,
      );
      if (!isKept) throw this.#clearedAway();
    }, ROW_BYTES + costBytes);
  }

  /** Names the blob, and drops any other of that name. `then` runs in the same transaction. */
  finish(name: Buffer, size?: number, then?: () => void): void {
    const { blobs } = this;
    this.append(new Uint8Array(), true);
    this.batch.add(() => {
      const earlier = blobs.numberOf(name);
      if (earlier !== undefined) blobs.drop(earlier);
      if (
        !blobs.database.get(
          'UPDATE blobs SET name = ?, size = ? WHERE number = ? AND used_ms != 0 RETURNING 1',
          name,
          size ?? this.size,
          this.number,
        )
      )
        throw this.#clearedAway();
      then?.();
    });
  }

  abandon(): void {
    this.batch.add(() => this.blobs.drop(this.number));
  }

  #clearedAway(): LanStoreError {
    return new LanStoreError(
      'local-io',
      `What was being written to ${this.blobs.database.path} has been cleared away. Try again.`,
    );
  }
}
