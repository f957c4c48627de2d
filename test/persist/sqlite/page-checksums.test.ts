import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { type Database, isDamage, openDatabase } from '../../../src/persist/sqlite/database.js';
import { beginChecksums, PageScanner } from '../../../src/persist/sqlite/page-checksums.js';
import { dropCheckpointedWal } from '../../../src/persist/sqlite/wal.js';
import { scratchFolder } from '../../lab/files.js';
import { SeededRandom } from '../../sim/random.js';

const LAYOUT = {
  what: 'The notebook',
  migrations: ['CREATE TABLE notes (name TEXT PRIMARY KEY, text TEXT) STRICT'],
};
const textOf = (number: number, edition = 0) =>
  `note ${number}.${edition} `.repeat(number % 50 === 0 ? 2000 : 5);

function write(database: Database, edition: number): void {
  const put = database.prepare('INSERT OR REPLACE INTO notes VALUES (?, ?)');
  database.transaction(() => {
    for (let number = 0; number < 300; number++) put.run(`n${number}`, textOf(number, edition));
  })();
}

async function stored(): Promise<string> {
  const path = join(scratchFolder(), 'notes.db');
  await beginChecksums(path);
  const database = openDatabase(path, LAYOUT);
  write(database, 0);
  database.close();
  return path;
}

function copyOf(path: string): string {
  const folder = scratchFolder();
  fs.cpSync(dirname(path), folder, { recursive: true });
  return join(folder, 'notes.db');
}

function readAll(path: string, edition = 0): 'right' | 'wrong' | 'refused' {
  let database;
  try {
    database = openDatabase(path, LAYOUT);
    const get = database.prepare('SELECT text FROM notes WHERE name = ?').pluck();
    for (let number = 0; number < 300; number++)
      if (get.get(`n${number}`) !== textOf(number, edition)) return 'wrong';
    return 'right';
  } catch (error) {
    if (isDamage(error) || isDamage((error as Error).cause)) return 'refused';
    throw error;
  } finally {
    database?.close();
  }
}

function patch(path: string, at: number, bytes: Buffer): void {
  const descriptor = fs.openSync(path, 'r+');
  fs.writeSync(descriptor, bytes, 0, bytes.length, at);
  fs.closeSync(descriptor);
}

t.test('a flipped bit is found before it is read, and by a scan', async (t) => {
  const original = await stored();
  const whole = fs.readFileSync(original);
  t.same([readAll(original), PageScanner.findsDamageIn(original)], ['right', false]);
  const random = new SeededRandom('page rot');
  const places = [16, 63, ...Array.from({ length: 60 }, () => random.below(whole.length))];
  const outcomes = places.map((at) => {
    const path = copyOf(original);
    patch(path, at, Buffer.of(whole[at] ^ (1 << random.below(8))));
    return [PageScanner.findsDamageIn(path), readAll(path)].join();
  });
  t.same(new Set(outcomes), new Set(['true,refused']));
});

t.test(
  'so is a page that the disk has not written anew, and a file that is cut short',
  async (t) => {
    const path = await stored();
    const before = fs.readFileSync(path);
    const database = openDatabase(path, LAYOUT);
    database.prepare("UPDATE notes SET text = ? WHERE name = 'n7'").run(textOf(7, 1));
    database.close();
    const short = copyOf(path);
    patch(path, 4096, before.subarray(4096));
    fs.truncateSync(short, before.length - 4096);
    t.same(
      [readAll(path), readAll(short, 1)].map((one) => one === 'right'),
      [false, false],
    );
    t.same([readAll(path), PageScanner.findsDamageIn(path)], ['refused', true]);
  },
);

t.test('rot in the write-ahead log of an open database is found too', async (t) => {
  const path = await stored();
  const database = openDatabase(path, LAYOUT);
  database.prepare("UPDATE notes SET text = 'fresh text' WHERE name = 'n7'").run();
  patch(`${path}-wal`, fs.readFileSync(`${path}-wal`).indexOf('fresh text'), Buffer.from('g'));
  database.pragma('shrink_memory');
  t.throws(() => database.prepare("SELECT text FROM notes WHERE name = 'n7'").get(), {
    code: 'SQLITE_CORRUPT',
  });
  database.close();
});

t.test(
  'rot in a write-ahead log that has been moved into the file brings back no old page',
  async (t) => {
    const path = await stored();
    const database = openDatabase(path, LAYOUT);
    const update = database.prepare('UPDATE notes SET text = ? WHERE name = ?');
    write(database, 1);
    for (let number = 0; number < 300; number++) update.run(textOf(number, 2), `n${number}`);
    const unmoved = copyOf(path);
    database.pragma('wal_checkpoint(FULL)');
    const moved = copyOf(path);
    database.close();
    const log = fs.readFileSync(`${moved}-wal`);
    const random = new SeededRandom('log rot');
    const places = [log.length - 1, ...Array.from({ length: 30 }, () => random.below(log.length))];
    const outcomes = places.map((at) => {
      const copy = copyOf(moved);
      patch(`${copy}-wal`, at, Buffer.of(log[at] ^ 1));
      dropCheckpointedWal(copy);
      return readAll(copy, 2);
    });
    t.same(new Set(outcomes), new Set(['right']));

    const { size } = fs.statSync(`${unmoved}-wal`);
    patch(`${unmoved}-wal`, size - 100, Buffer.from('torn'));
    dropCheckpointedWal(unmoved);
    t.equal(fs.statSync(`${unmoved}-wal`).size, size, 'a log with commits of its own stays');
  },
);

t.test('a power cut in a checkpoint is no damage, whichever file it leaves behind', async (t) => {
  const path = await stored();
  const database = openDatabase(path, LAYOUT);
  write(database, 1);
  const cuts = [copyOf(path), copyOf(path)];
  database.close();
  fs.copyFileSync(path, cuts[0]);
  fs.copyFileSync(`${path}-sums`, `${cuts[1]}-sums`);
  t.same(
    cuts.map((cut) => [readAll(cut, 1), PageScanner.findsDamageIn(cut)].join()),
    ['right,false', 'right,false'],
  );
});

t.test(
  'another program may look at what a killed process has left, and may not change it',
  async (t) => {
    const path = await stored();
    const database = openDatabase(path, LAYOUT);
    write(database, 1);
    const looked = copyOf(path);
    const changed = copyOf(path);
    database.close();
    const script = "new (require('better-sqlite3'))(process.argv[1]).exec(process.argv[2]).close()";
    execFileSync(process.execPath, ['-e', script, looked, 'SELECT count(*) FROM notes']);
    execFileSync(process.execPath, [
      '-e',
      script,
      changed,
      "UPDATE notes SET text = 'x' WHERE name = 'n7'",
    ]);
    t.notOk(fs.existsSync(`${looked}-wal`));
    for (const each of [looked, changed]) await beginChecksums(each);
    t.same(
      [readAll(looked, 1), PageScanner.findsDamageIn(looked), readAll(changed, 1)],
      ['right', false, 'refused'],
    );
  },
);
