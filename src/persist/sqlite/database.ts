/** Opens a node's SQLite databases, and classifies SQLite's errors. A client's are opened in shared-database.ts. */
import { closeSync, existsSync, openSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Database } from 'better-sqlite3';
import { errnoOf, LanStoreError } from '../../base/errors.js';
import { addons } from '../../base/system/addons.js';
import { syncFolderNow } from '../durable-file.js';
import { type DatabaseSchema, migrate } from './migrations.js';
import { sumsPathOf, whyPagesAreUnchecked } from './page-checksums.js';
import { rewriteWalOf } from './wal.js';

export type { Database };

const FIRST_FORMAT = 1;
const CACHE_KIB = 8192;
const WAL_KEPT_BYTES = 16 * 1024 * 1024;

/**
 * Opens or creates a database that this process alone uses. Commits are atomic and ordered across a
 * power cut, but not yet durable: a `WalSyncer` makes them so without blocking the event loop.
 * It keeps its format: a node migrates only once the cluster's level has risen, and may go back until then.
 */
export function openDatabase(source: string | Buffer, schema: DatabaseSchema): Database {
  // The addon is loaded before the file is created: an empty file would pass for a damaged database at the next start.
  const Sqlite = addons.sqlite();
  const path = typeof source === 'string' ? source : ':memory:';
  const onDisk = path !== ':memory:';
  // SQLite gives its side files the mode of the main one.
  if (onDisk) createPrivately(path);
  // This call loads the checksum extension. Without it, writes to the database would leave its checksums out of date.
  if (onDisk && existsSync(sumsPathOf(path))) whyPagesAreUnchecked();
  const database = new Sqlite(source, { timeout: 0 });
  try {
    database.pragma('locking_mode = EXCLUSIVE');
    database.pragma('journal_mode = WAL');
    database.pragma('synchronous = NORMAL');
    database.pragma('temp_store = MEMORY');
    database.pragma(`cache_size = -${CACHE_KIB}`);
    database.pragma(`journal_size_limit = ${WAL_KEPT_BYTES}`);
    database.transaction(() => migrate(database, schema, FIRST_FORMAT)).exclusive();
    // An earlier run may have left commits that can be read, and whose sync failed or never came.
    if (onDisk) rewriteWalOf(path);
    if (onDisk) syncFolderNow(dirname(path));
    return database;
  } catch (error) {
    database.close();
    throw explain(error, path, schema);
  }
}

/**
 * Creates an empty private file if there is none. An existing file is never opened: closing it would drop this
 * process's lock on it.
 */
export function createPrivately(path: string): void {
  try {
    closeSync(openSync(path, 'wx', 0o600));
  } catch (error) {
    if (errnoOf(error) !== 'EEXIST') throw error;
  }
}

/** Throws if another process has the database open. A missing or damaged database counts as unused. */
export function checkUnlocked(path: string): void {
  // The addon is loaded outside the `try`, where its absence would pass for a database that nobody uses.
  const Sqlite = addons.sqlite();
  let database: Database | undefined;
  try {
    database = new Sqlite(path, { timeout: 0, fileMustExist: true });
    database.pragma('user_version');
  } catch (error) {
    if (isBusy(error)) throw inUse(path);
  } finally {
    database?.close();
  }
}

export function isBusy(error: unknown): boolean {
  return errnoOf(error)?.startsWith('SQLITE_BUSY') ?? false;
}

function inUse(path: string): LanStoreError {
  return new LanStoreError(
    'busy',
    `Another LanStore node is running on ${dirname(path)}. Stop it, or give this one its own folder.`,
  );
}

export function isDamage(error: unknown): boolean {
  return /^SQLITE_(NOTADB|CORRUPT|IOERR_CORRUPTFS)/.test(errnoOf(error) ?? '');
}

export function isDiskFull(error: unknown): boolean {
  return /^(SQLITE_FULL|ENOSPC|EDQUOT)$/.test(errnoOf(error) ?? '');
}

function explain(error: unknown, path: string, { what }: DatabaseSchema): unknown {
  if (isBusy(error)) return inUse(path);
  if (isDamage(error)) {
    return new LanStoreError('corrupt', `${what} in ${path} is damaged.`, { cause: error });
  }
  return error;
}
