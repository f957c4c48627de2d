import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import t from 'tap';
import { openDatabase } from '../../../src/persist/sqlite/database.js';
import { formatOf, migrate, type Migration } from '../../../src/persist/sqlite/migrations.js';
import { SharedDatabase } from '../../../src/persist/sqlite/shared-database.js';
import { scratchFolder } from '../../lab/files.js';
import { Process } from '../../lab/process.js';

const STEPS = [
  "CREATE TABLE notes (text TEXT); INSERT INTO notes VALUES ('kept')",
  'ALTER TABLE notes ADD COLUMN length INTEGER; UPDATE notes SET length = length(text)',
  'UPDATE notes SET length = 10 * length',
];

const layoutOf = (migrations: Migration[]) => ({
  what: 'The notebook',
  migrations,
  isDurable: true,
  remedy: '',
});

t.test("a client's database takes each step once, and a later format is refused", async (t) => {
  const path = join(scratchFolder(), 'notes.db');
  for (const count of [1, 3, 3]) new SharedDatabase(path, layoutOf(STEPS.slice(0, count))).close();
  t.throws(() => new SharedDatabase(path, layoutOf(STEPS.slice(0, 2))), {
    code: 'newer-format',
    message: /The notebook has format 3, and this release reads up to 2/,
  });
  const database = new SharedDatabase(path, layoutOf(STEPS));
  t.same(database.all('SELECT * FROM notes'), [{ text: 'kept', length: 40 }]);
  database.close();
});

t.test("a node's database keeps its format until it is told to migrate", async (t) => {
  const database = openDatabase(join(scratchFolder(), 'notes.db'), layoutOf(STEPS));
  t.equal(formatOf(database), 1);
  migrate(database, layoutOf(STEPS), 2);
  t.same(database.prepare('SELECT * FROM notes').all(), [{ text: 'kept', length: 4 }]);
  database.close();
});

t.test('a process that dies in a step leaves the format before it', async (t) => {
  const path = join(scratchFolder(), 'notes.db');
  const module = new URL('../../../dist/persist/sqlite/shared-database.js', import.meta.url).href;
  const script = `
    const { SharedDatabase } = await import(${JSON.stringify(module)});
    const steps = ${JSON.stringify(STEPS)};
    new SharedDatabase(process.argv[1], { migrations: steps.slice(0, 1) }).close();
    const dying = (database) => {
      database.exec(steps[2]);
      database.pragma('cache_size = 1');
      database.exec('CREATE TABLE filler AS SELECT randomblob(4000000)');
      process.kill(process.pid, 'SIGKILL');
    };
    new SharedDatabase(process.argv[1], { migrations: [steps[0], steps[1], dying] });`;
  await new Process([process.execPath, '--input-type=module', '-e', script, path]).result;
  const left = new Sqlite(path);
  t.equal(formatOf(left), 2);
  t.same(left.prepare('SELECT * FROM notes').all(), [{ text: 'kept', length: 4 }]);
  left.close();
  const database = new SharedDatabase(path, layoutOf(STEPS));
  t.same(database.all('SELECT length FROM notes'), [{ length: 40 }], 'and the next start goes on');
  database.close();
});
