/** Hashes the catalog's rows a slice at a time, so that two members can compare theirs at the same slot. */
import { present } from '../base/errors.js';
import { createHasher } from '../base/hash.js';
import type { Sql, Value } from '../persist/sqlite/sql.js';

/** The rows in one slice. Hashing them takes a few milliseconds, so a member stays responsive. */
const SLICE_ROWS = 1000;

/** This table holds a member's own position in the log, which is not replicated. */
const UNCOMPARED_TABLES = ['progress'];
/** These columns hold sentences, which two releases may word differently. */
const UNCOMPARED_COLUMNS = [
  'requests.outcome',
  'journals.outcome',
  'audit.detail',
  'audit.refusal',
  'events.message',
];

/** Where a slice begins: in this table, after the row with this key, or at its start if the key is empty. */
export interface SliceStart {
  table: string;
  after: Exclude<Value, null>[];
}

export interface Slice {
  digest: Buffer;
  /** Undefined after the last table. */
  next: SliceStart | undefined;
}

export const FIRST_SLICE: SliceStart = { table: '', after: [] };

export function digestSlice(sql: Sql, start: SliceStart): Slice {
  const hasher = createHasher();
  const tables = sql.column<string>(
    "SELECT name FROM sqlite_schema WHERE type = 'table' AND name >= ? ORDER BY name",
    start.table,
  );
  let room = SLICE_ROWS;
  for (const table of tables) {
    if (UNCOMPARED_TABLES.includes(table)) continue;
    const rows = readRows(sql, table, table === start.table ? start.after : [], room);
    hasher.update(Buffer.from(JSON.stringify([table, ...rows.map(({ text }) => text)])));
    room -= rows.length;
    if (room > 0) continue;
    const after = Object.values(present(rows.at(-1))).slice(1);
    return { digest: hasher.digestBuffer(), next: { table, after } };
  }
  return { digest: hasher.digestBuffer(), next: undefined };
}

/** Returns each row as text, followed by its key. The names in the statement come from the schema. */
function readRows(
  sql: Sql,
  table: string,
  after: SliceStart['after'],
  limit: number,
): ({ text: string } & Record<string, string>)[] {
  const columns = sql.all<{ name: string; pk: number }>(
    'SELECT name, pk FROM pragma_table_info(?) ORDER BY pk, cid',
    table,
  );
  const declared = columns.filter(({ pk }) => pk > 0).map(({ name }) => `"${name}"`);
  const key = declared.length > 0 ? declared : ['rowid'];
  const texts = columns
    .filter(({ name }) => !UNCOMPARED_COLUMNS.includes(`${table}.${name}`))
    .map(({ name }) => `quote("${name}")`);
  const bound = after.length === key.length ? after : [];
  const where = bound.length > 0 ? `WHERE (${key.join()}) > (${key.map(() => '?').join()})` : '';
  return sql.all(
    `SELECT concat_ws(',', ${texts.join()}) AS text, ${key.map((name, at) => `${name} AS key${at}`).join()}
     FROM "${table}" ${where} ORDER BY ${key.join()} LIMIT ?`,
    ...bound,
    limit,
  );
}
