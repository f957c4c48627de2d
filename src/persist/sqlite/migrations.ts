/**
 * Every database has an ordered chain of migrations, and its `user_version` counts those that it has been through.
 * A step and that count are committed together, so a power cut leaves one whole format or the next.
 * `application_id` repeats the count, so that a flipped bit is not taken for the work of a later release.
 */
import type { Database } from 'better-sqlite3';
import { checkFormat } from '../../base/errors.js';
import { addons } from '../../base/system/addons.js';

/** SQL, or code where SQL is not enough. A step that has been released never changes. */
export type Migration = string | ((database: Database) => void);

export interface DatabaseSchema {
  /** The database's name in messages. */
  what: string;
  /** The first makes format 1 from an empty file, the second format 2 from format 1, and so on. */
  migrations: readonly Migration[];
}

export function formatOf(database: Database): number {
  return database.pragma('user_version', { simple: true }) as number;
}

/** Whether a format that this release does not know is one bit away from a known one, and its copy disagrees. */
export function isFlippedFormat(
  format: number,
  copy: number,
  { migrations }: DatabaseSchema,
): boolean {
  if (format === copy || (format >= 0 && format <= migrations.length)) return false;
  return migrations.some((_, step) => {
    const difference = format ^ (step + 1);
    return (difference & (difference - 1)) === 0;
  });
}

/** Brings a database up to a format, or to the newest. Refuses one that a later release has written. */
export function migrate(database: Database, schema: DatabaseSchema, format = Infinity): void {
  const { what, migrations } = schema;
  const copy = database.pragma('application_id', { simple: true }) as number;
  if (isFlippedFormat(formatOf(database), copy, schema))
    throw new (addons.sqlite().SqliteError)('its format number is damaged', 'SQLITE_CORRUPT');
  const target = Math.min(format, migrations.length);
  const runNextStep = database.transaction(() => {
    // Read under the lock, since another process may have migrated a shared database meanwhile.
    const found = formatOf(database);
    const step = found < target ? migrations[found] : undefined;
    if (step === undefined) return;
    if (typeof step === 'string') database.exec(step);
    else step(database);
    database.pragma(`user_version = ${found + 1}`);
    database.pragma(`application_id = ${found + 1}`);
  });
  while (formatOf(database) < target) runNextStep.immediate();
  checkFormat(what, formatOf(database), migrations.length);
}
