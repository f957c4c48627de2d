/**
 * Rows are cast to their types unchecked, and a statement is prepared only when it first runs. So this prepares every
 * statement in src/ against the newest format of its database, and compares its columns with the type of its rows.
 */
import t from 'tap';
import { messageOf } from '../../../src/base/errors.js';
import { digestSlice, FIRST_SLICE } from '../../../src/catalog/digest.js';
import { CATALOG_SCHEMA } from '../../../src/catalog/migrations.js';
import { type Database, openDatabase } from '../../../src/persist/sqlite/database.js';
import { migrate, type Migration } from '../../../src/persist/sqlite/migrations.js';
import { Sql } from '../../../src/persist/sqlite/sql.js';
import { findSql, type Statement } from './find-statements.js';

/** Somewhat below what there is, so that a search that has stopped finding things cannot pass. */
const MIN_STATEMENTS = 330;
const MIN_ROW_TYPES = 150;

/** The calls whose text is known only at run time, one entry for each. */
const UNRESOLVED_CALLS = [
  // It builds its statement from the schema. A test below runs it.
  'src/catalog/digest.ts',
  // It runs the steps of a schema, as it does for the databases here.
  'src/persist/sqlite/migrations.ts',
  // `run`, `get` and `all` pass on the text of their callers, and so do `has`, `value` and `column`.
  'src/persist/sqlite/shared-database.ts',
  'src/persist/sqlite/shared-database.ts',
  'src/persist/sqlite/shared-database.ts',
  'src/persist/sqlite/sql.ts',
  'src/persist/sqlite/sql.ts',
  'src/persist/sqlite/sql.ts',
  // It prepares what all of those are given.
  'src/persist/sqlite/sql.ts',
];

const { statements, migrations, unresolved, stray } = findSql();

function databaseWith(steps: readonly Migration[]): Database {
  const schema = { what: 'The database', migrations: steps };
  const database = openDatabase(':memory:', schema);
  migrate(database, schema);
  return database;
}

function databaseOf(schemaFile: string): Database {
  const steps = migrations.get(schemaFile);
  if (!steps) throw new Error(`${schemaFile} declares no schema.`);
  return databaseWith(steps);
}

const catalog = databaseWith(CATALOG_SCHEMA.migrations);
const log = databaseOf('src/persist/log/log-store.ts');
const cache = databaseOf('src/client/sync/offline/cache.ts');
const journal = databaseOf('src/client/sync/offline/journal.ts');

/** The databases of the files and folders that declare no schema themselves. */
const DATABASES: [start: string, databases: Database[]][] = [
  ['src/catalog/', [catalog]],
  ['src/persist/log/', [log]],
  ['src/persist/sqlite/', [databaseWith([])]],
  ['src/base/system/addons.ts', [databaseWith([]).function('page_checksums', (path) => path)]],
  ['src/client/sync/offline/entry-rows.ts', [cache]],
  ['src/client/sync/offline/blobs.ts', [cache, journal]],
  ...[...migrations.keys()].map((file): [string, Database[]] => [file, [databaseOf(file)]]),
];

function faultsOf({ file, line, sql, fields, isOneColumn, valueCount }: Statement): string[] {
  const [, databases] = DATABASES.find(([start]) => file.startsWith(start)) ?? [];
  if (!databases) return [`${file}:${line}: DATABASES does not say where this runs`];
  return databases.flatMap((database) => {
    try {
      const prepared = database.prepare(sql);
      if (valueCount !== undefined) prepared.bind(Array(valueCount).fill(null));
      const columns = fields || isOneColumn ? prepared.columns().map(({ name }) => name) : [];
      if (isOneColumn && columns.length !== 1) return [`${file}:${line}: it must have one column`];
      return (fields ?? [])
        .filter((field) => !columns.includes(field))
        .map((field) => `${file}:${line}: no column supplies the field ${field}`);
    } catch (error) {
      return [`${file}:${line}: ${messageOf(error)}`];
    }
  });
}

t.test('all SQL in the source is found', async (t) => {
  const typedCount = statements.filter(({ fields, isOneColumn }) => fields || isOneColumn).length;
  t.strictSame(unresolved.sort(), UNRESOLVED_CALLS, 'the text of every other call is worked out');
  t.strictSame(stray, [], 'every string that looks like SQL reaches one of those calls');
  t.ok(statements.length >= MIN_STATEMENTS, `${statements.length} statements`);
  t.ok(typedCount >= MIN_ROW_TYPES, `${typedCount} of them with a row type`);
});

t.test('every statement fits its database, its values and its row type', async (t) => {
  t.strictSame(statements.flatMap(faultsOf), []);
});

t.test("the digest's statement fits every table of the catalog", async (t) => {
  t.equal(digestSlice(new Sql(catalog), FIRST_SLICE).next, undefined);
});

t.test('a faulty statement is reported', async (t) => {
  const faults = (sql: string, more?: Partial<Statement>): string =>
    faultsOf({ file: 'src/catalog/catalog.ts', line: 1, sql, ...more }).join();
  t.match(faults('SELECT epoc FROM progress'), /no such column: epoc/);
  t.match(faults('SELECT time_ms AS time FROM progress', { fields: ['timeMs'] }), /field timeMs/);
  t.match(faults('UPDATE progress SET epoch = ?', { valueCount: 2 }), /Too many parameter/);
  t.match(faults('SELECT 1, 2', { isOneColumn: true }), /one column/);
  t.match(faults('SELECT 1', { file: 'src/index.ts' }), /does not say where/);
});
