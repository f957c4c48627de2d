/**
 * A client's SQLite database, which several processes use at once, and the file locks by which they coordinate.
 * SQLite's failures are turned into `LanStoreError`s.
 *
 * Invariant: a database gets its name only once it is whole. A durable one passes `checkSpace` only while a reserve of
 * disk space is in place, so that on a full disk it can still be read, record what has been sent, and delete.
 */
import { randomBytes } from 'node:crypto';
import {
  appendFileSync,
  existsSync,
  linkSync,
  mkdirSync,
  readdirSync,
  renameSync,
  rmSync,
  statfsSync,
  statSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import type { Database } from 'better-sqlite3';
import { errnoOf, LanStoreError, messageOf } from '../../base/errors.js';
import { KIB, MIB } from '../../base/limits.js';
import { addons } from '../../base/system/addons.js';
import { createPrivately, isBusy, isDamage, isDiskFull } from './database.js';
import { PARTIAL_SUFFIX, syncFolderNow } from '../durable-file.js';
import { formatOf, type DatabaseSchema, migrate } from './migrations.js';
import { isRunning } from '../processes.js';
import { Reserve } from './reserve.js';
import { Sql, type Value } from './sql.js';

export interface SharedSchema extends DatabaseSchema {
  /** Every commit outlasts a power cut. Otherwise the last few may be lost, but none in part. */
  isDurable: boolean;
  /** What to do about a damaged database, for the error message. */
  remedy: string;
}

/** How long to wait for another process's lock. Its transaction is a few megabytes at most. */
const BUSY_MS = 10_000;
const PAGE_BYTES = 16 * KIB;
/** A durable database copies its write-ahead log into its file once that is this long. */
const CHECKPOINT_BYTES = MIB;
/** The least reserve: enough for one checkpoint, and for the write-ahead log of a few small transactions. */
const MIN_RESERVE_BYTES = 2 * MIB;
/** How much of the reserve is released for each further try to open or create a database. */
const OPENING_BYTES = 256 * KIB;

export class SharedDatabase {
  readonly #database: Database;
  readonly #sql: Sql;
  /** Made once, since `database.transaction` builds several functions each time. */
  readonly #transaction: (work: () => unknown) => unknown;
  readonly #reserve: Reserve;
  #hasUsedReserve = false;
  #areNamesDurable: boolean;

  constructor(
    readonly path: string,
    private readonly schema: SharedSchema,
  ) {
    this.#reserve = new Reserve(dirname(path));
    this.#areNamesDurable = !schema.isDurable;
    this.#database = this.#explained(() => this.#open());
    this.#sql = new Sql(this.#database);
    const transaction = this.#database.transaction((work: () => unknown) => work());
    this.#transaction = (work) => transaction.immediate(work);
  }

  run(sql: string, ...values: Value[]): number {
    this.#syncNames();
    return this.#explained(() => this.#sql.run(sql, ...values));
  }

  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- the caller knows its query's columns
  get<Row>(sql: string, ...values: Value[]): Row | undefined {
    return this.#explained(() => this.#sql.get<Row>(sql, ...values));
  }

  all<Row>(sql: string, ...values: Value[]): Row[] {
    return this.#explained(() => this.#sql.all<Row>(sql, ...values));
  }

  atomically<T>(work: () => T): T {
    this.#syncNames();
    return this.#explained(() => this.#transaction(work) as T);
  }

  /** Throws unless the disk can take a transaction that adds this much, and keep room to undo it. */
  checkSpace(bytes: number): void {
    this.#explained(() => {
      // A commit that fills the disk is still only in the write-ahead log, and its checkpoint needs as much space
      // again.
      if (this.schema.isDurable) return this.#reserve.fill(MIN_RESERVE_BYTES + bytes);
      if (bytes < OPENING_BYTES) return;
      const { blocks, bavail, bsize } = statfsSync(this.path);
      if (blocks > 0 && bavail * bsize < 2 * bytes + this.#walBytes)
        throw Object.assign(new Error('no room'), { code: 'ENOSPC' });
    });
  }

  /** Puts the reserve in place, as far as the disk has room. */
  fillReserve(): void {
    try {
      this.#reserve.fill(MIN_RESERVE_BYTES);
    } catch {
      // The next use tries again.
    }
  }

  /**
   * Turns the reserve into space in the write-ahead log, before another program can take it. For work that frees space
   * or sends changes.
   */
  useReserve(): void {
    this.#hasUsedReserve = true;
    try {
      if (this.#reserve.release() > 0)
        // SQLite ignores what follows the log's last commit, and writes over it.
        appendFileSync(
          `${this.path}-wal`,
          randomBytes(
            Math.min(CHECKPOINT_BYTES, Math.max(0, 2 * CHECKPOINT_BYTES - this.#walBytes)),
          ),
        );
      // Each transaction then starts at the head of the log.
      this.#database.pragma('wal_autocheckpoint = 1');
      this.#database.pragma('wal_checkpoint(PASSIVE)');
    } catch (error) {
      if (!isOutOfSpace(error)) throw this.#explain(error);
    }
  }

  /** Runs work that can be repeated: if the disk is full, once more with the reserve. */
  despiteFullDisk<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      if (!isOutOfSpace(error) || this.#database.inTransaction) throw error;
      this.useReserve();
      return work();
    }
  }

  /** Changes whenever another connection has committed. */
  get foreignChanges(): number {
    return this.#pragma('data_version');
  }

  get bytes(): number {
    return this.#pragma('page_count') * this.#pragma('page_size');
  }

  /** Returns the space of deleted rows to the disk. The file would otherwise keep it until the next checkpoint. */
  shrink(): void {
    if (sizeOf(this.path) > this.bytes + CHECKPOINT_BYTES) this.#pragma('wal_checkpoint(PASSIVE)');
  }

  /** Makes all commits so far durable. */
  checkpoint(): void {
    this.#pragma('wal_checkpoint(FULL)');
  }

  /** The error for damage, whether SQLite or the caller has found it. */
  damage(cause?: unknown): LanStoreError {
    const { what, remedy } = this.schema;
    const message = `${what} in ${this.path} is damaged. ${remedy}`;
    return new LanStoreError('corrupt', message, { cause });
  }

  close(): void {
    this.#database.close();
    if (this.#hasUsedReserve) this.fillReserve();
  }

  get #walBytes(): number {
    return sizeOf(`${this.path}-wal`);
  }

  #open(): Database {
    for (;;)
      try {
        return open(this.path, this.schema, 'NORMAL');
      } catch (error) {
        if (!isOutOfSpace(error)) throw error;
        // An exclusive connection needs no shared-memory file, so it can read on a disk with no space at all.
        if (this.#reserve.release(OPENING_BYTES) === 0)
          return open(this.path, this.schema, 'EXCLUSIVE');
        this.#hasUsedReserve = true;
      }
  }

  /**
   * Syncs the database's folder and its parent before the first write. SQLite syncs the folder of a new write-ahead log
   * too, but ignores a failure.
   */
  #syncNames(): void {
    if (this.#areNamesDurable) return;
    const folder = dirname(this.path);
    this.#explained(() => [folder, dirname(folder)].forEach(syncFolderNow));
    this.#areNamesDurable = true;
  }

  #pragma(text: string): number {
    return this.#explained(() => this.#database.pragma(text, { simple: true }) as number);
  }

  #explained<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      throw this.#explain(error);
    }
  }

  #explain(error: unknown): unknown {
    if (errnoOf(error) === undefined) return error;
    if (isDamage(error)) return this.damage(error);
    const { what } = this.schema;
    const isFull = isDiskFull(error) || errnoOf(error) === 'SQLITE_IOERR_SHMSIZE';
    return new LanStoreError(
      isFull ? 'no-space' : 'local-io',
      `${what} in ${this.path} cannot be used: ${isFull ? 'the local disk is full' : messageOf(error)}.`,
      { cause: error },
    );
  }
}

function sizeOf(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.size ?? 0;
}

/**
 * Whether a write may have failed for lack of local space. SQLite reports a used-up disk quota only as a failed write.
 */
export function isOutOfSpace(error: unknown): boolean {
  const cause = error instanceof LanStoreError ? error.cause : error;
  return isDiskFull(cause) || /^SQLITE_IOERR_(WRITE|SHMSIZE)$/.test(errnoOf(cause) ?? '');
}

function open(path: string, schema: SharedSchema, locking: 'NORMAL' | 'EXCLUSIVE'): Database {
  const Sqlite = addons.sqlite();
  if (!existsSync(path)) create(path, schema);
  const database = new Sqlite(path, { timeout: BUSY_MS, fileMustExist: true });
  try {
    database.pragma(`locking_mode = ${locking}`);
    // A database gets its name only once it is whole.
    if (formatOf(database) === 0) throw new Sqlite.SqliteError('it is empty', 'SQLITE_CORRUPT');
    database.pragma(`synchronous = ${schema.isDurable ? 'FULL' : 'NORMAL'}`);
    database.pragma('temp_store = MEMORY');
    database.pragma(`journal_size_limit = ${16 * MIB}`);
    if (schema.isDurable) database.pragma(`wal_autocheckpoint = ${CHECKPOINT_BYTES / PAGE_BYTES}`);
    migrate(database, schema);
    return database;
  } catch (error) {
    database.close();
    throw error;
  }
}

/**
 * Creates the database under another name and then links it, so that two processes that begin at once both find it
 * whole.
 */
function create(path: string, schema: SharedSchema): void {
  const partial = `${path}.${process.pid}${PARTIAL_SUFFIX}`;
  const first = mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  try {
    removeUnfinished(dirname(path), basename(path));
    createPrivately(partial);
    const database = new (addons.sqlite())(partial);
    try {
      database.pragma(`page_size = ${PAGE_BYTES}`);
      database.pragma('auto_vacuum = FULL');
      migrate(database, schema);
      database.pragma('journal_mode = WAL');
    } finally {
      database.close();
    }
    linkSync(partial, path);
  } catch (error) {
    // A disk without hard links.
    if (errnoOf(error) === 'EPERM' && !existsSync(path)) renameSync(partial, path);
    else if (errnoOf(error) !== 'EEXIST') throw error;
  } finally {
    rmSync(partial, { force: true });
  }
  if (schema.isDurable && first !== undefined) syncFolderNow(dirname(first));
}

/** Removes what processes that were killed while they created this database have left. */
function removeUnfinished(folder: string, database: string): void {
  for (const name of readdirSync(folder)) {
    const [, stem, pid] = /^(.*)\.(\d+)\.partial/.exec(name) ?? [];
    if (stem === database && (Number(pid) === process.pid || !isRunning(Number(pid))))
      rmSync(join(folder, name), { force: true });
  }
}

interface FileLock {
  release(): void;
}

/** Takes an exclusive lock on a file, or returns undefined if another holds a lock on it. */
export function tryLock(path: string): FileLock | undefined {
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  try {
    return holdLock(path, 0, 'PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE');
  } catch (error) {
    if (isBusy(error)) return undefined;
    throw error;
  }
}

/** Takes a shared lock, which keeps `tryLock` out. It waits for the holder of an exclusive lock. */
export function shareLock(path: string): FileLock {
  return holdLock(path, BUSY_MS, 'BEGIN; SELECT 1 FROM sqlite_schema');
}

/** The lock is SQLite's, held by the transaction that `begin` opens. It ends with its process at the latest. */
function holdLock(path: string, timeoutMs: number, begin: string): FileLock {
  const database = new (addons.sqlite())(path, { timeout: timeoutMs });
  try {
    database.exec(begin);
    return { release: () => void database.close() };
  } catch (error) {
    database.close();
    throw error;
  }
}
