/**
 * Opens `log.db`, and replaces a damaged one with a new one made from its intact rows. The new log is complete before
 * it is named `log.db.next`, so a repair that a power cut interrupts is finished at the next start.
 */
import { existsSync, renameSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Database } from 'better-sqlite3';
import { errnoOf, hasCode } from '../../base/errors.js';
import { addons } from '../../base/system/addons.js';
import { isDamage } from '../sqlite/database.js';
import { hasDamagedHeader } from '../sqlite/database-header.js';
import { PARTIAL_SUFFIX, syncFolderNow } from '../durable-file.js';
import { keepAsDamaged } from '../sqlite/kept-files.js';
import { recordIn, type LogRows, salvage } from './log-rows.js';
import { LogStore } from './log-store.js';

interface OpenedLog {
  log: LogStore;
  /** Where the damaged file is now, if it was damaged. */
  keptAs?: string | undefined;
}

export function openOrRepairLog(path: string): OpenedLog {
  const next = `${path}.next`;
  if (!existsSync(next)) {
    const log = openIfIntact(path);
    if (log) return { log };
    writeSalvaged(path, next);
  }
  const keptAs = keepAsDamaged(path);
  rmSync(`${path}-wal`, { force: true });
  renameSync(next, path);
  syncFolderNow(dirname(path));
  return { log: new LogStore(path), keptAs };
}

function openIfIntact(path: string): LogStore | undefined {
  if (hasDamagedHeader(path)) return undefined;
  let log: LogStore | undefined;
  try {
    log = new LogStore(path);
    log.checkAll();
    return log;
  } catch (error) {
    log?.close();
    // A damaged name of a table or a column gives SQLITE_ERROR.
    if (hasCode(error, 'corrupt') || isDamage(error) || errnoOf(error) === 'SQLITE_ERROR')
      return undefined;
    throw error;
  }
}

function writeSalvaged(path: string, next: string): void {
  const { localState, ...rows } = readRows(path);
  const partial = next + PARTIAL_SUFFIX;
  for (const suffix of ['-wal', '']) rmSync(partial + suffix, { force: true });
  const log = new LogStore(partial);
  try {
    log.save(salvage(rows));
    const intactState = localState && recordIn('notes', localState);
    if (intactState) log.saveLocalState(intactState);
    log.checkpoint();
  } finally {
    log.close();
  }
  renameSync(partial, next);
  syncFolderNow(dirname(path));
}

function readRows(path: string): LogRows & { localState: Buffer | undefined } {
  const database = new (addons.sqlite())(path, { timeout: 0 });
  try {
    const [check] = readAsFarAsPossible(database, 'PRAGMA quick_check(1)').rows;
    const entries = readAsFarAsPossible(database, 'SELECT * FROM entries');
    const blobOf = (row: unknown[] | undefined): Buffer | undefined =>
      Buffer.isBuffer(row?.[1]) ? row[1] : undefined;
    return {
      state: blobOf(readAsFarAsPossible(database, 'SELECT * FROM state').rows[0]),
      localState: blobOf(readAsFarAsPossible(database, 'SELECT * FROM notes').rows[0]),
      entries: entries.rows.map((row) => ({
        slot: Number(row[0]),
        entry: blobOf(row) ?? Buffer.alloc(0),
      })),
      isComplete: entries.isComplete && check?.[0] === 'ok',
    };
  } finally {
    database.close();
  }
}

function readAsFarAsPossible(
  database: Database,
  sql: string,
): { rows: unknown[][]; isComplete: boolean } {
  const rows: unknown[][] = [];
  try {
    for (const row of database.prepare<[], unknown[]>(sql).raw().iterate()) rows.push(row);
    return { rows, isComplete: true };
  } catch (error) {
    if (!isDamage(error) && errnoOf(error) !== 'SQLITE_ERROR') throw error;
    return { rows, isComplete: false };
  }
}
