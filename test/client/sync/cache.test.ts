import { readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import Sqlite from 'better-sqlite3';
import t from 'tap';
import { blake3 } from '../../../src/base/hash.js';
import { KIB, MIB } from '../../../src/base/limits.js';
import { chunkHash } from '../../../src/client/write/chunk-index.js';
import { WriteBatch } from '../../../src/client/sync/offline/write-batch.js';
import { LocalState } from '../../../src/client/sync/offline/local-state.js';
import { OfflineBackend } from '../../../src/client/sync/offline/offline-backend.js';
import { TransferTracker } from '../../../src/client/backend/transfer.js';
import { scratchFolder } from '../../lab/files.js';
import { Laptop, treeOf, twoLaptops } from '../../sim/laptop.js';

/** The cache and the pins. */

t.test(
  'offline, what has been read is there and the rest is named, with no datagram sent',
  async (t) => {
    const { sim, ann } = await twoLaptops();
    await sim.do(sim.store.writeFile('/w/new/unread', 'x'));
    await sim.do(sim.store.writeFile('/w/listed', 'x'));
    await ann.online((store) => Readable.from(store.list('/w')).toArray());
    const { store, host } = ann.open(true);
    sim.lan.intercept = ({ bytes, from }) => (from.host === host && t.fail('a datagram'), bytes);
    t.equal(String(await sim.do(store.readFile('/w/report.txt', { start: 1, end: 2 }))), 'ir');
    t.match(await sim.do(store.stat('/w/listed')), { size: 1, stale: true });
    await t.rejects(sim.do(store.readFile('/w/listed')), {
      code: 'not-cached',
      message: /\/w\/listed/,
    });
    await t.rejects(sim.do(store.list('/w/new').next()), {
      code: 'not-cached',
      message: /\/w\/new/,
    });
    await t.rejects(sim.do(store.stat('/w/never')), { code: 'not-found' });
    await t.rejects(sim.do(store.versions('/w/listed')), {
      code: 'unreachable',
      message: /needs the cluster/,
    });
    const out = join(scratchFolder(), 'out');
    const { problems } = await sim.do(store.get('/w', out, { recursive: true, onProblem() {} }));
    t.same(problems.map(({ path }) => path).sort(), ['/w/listed', '/w/new']);
    t.equal(readFileSync(join(out, 'd/b'), 'utf8'), 'b');
  },
);

t.test(
  'with no node in reach a read falls back on what is pinned, and a write fails',
  async (t) => {
    const { sim, ann } = await twoLaptops();
    await ann.online((store) => store.offline.pin('/w/d'));
    sim.leader.cutPower();
    t.equal(String(await ann.online((store) => store.readFile('/w/d/a'))), 'a');
    t.match(sim.warnings, [/comes from the cache/]);
    await t.rejects(
      ann.online((store) => store.stat('/w/report.txt')),
      { code: 'unreachable', message: /--offline/ },
    );
    await t.rejects(
      ann.online((store) => store.writeFile('/w/d/a', 'x')),
      { code: 'unreachable' },
    );
    t.same(await ann.offline((store) => store.offline.waiting()), []);
  },
);

t.test("the cache follows the user's own changes, and a sync brings the others'", async (t) => {
  const { sim, ann, tree } = await twoLaptops(
    Object.fromEntries(Array.from({ length: 300 }, (_, at) => [`many/${at}`, 'x'])),
  );
  await ann.online((store) => store.writeFile('/w/many/0', 'new'));
  await t.rejects(
    ann.offline((store) => store.readFile('/w/many/0')),
    { code: 'not-cached' },
    'not the old content',
  );
  await sim.do(sim.store.writeFile('/w/many/more', 'x'));
  let bytes = 0;
  const { store, host } = ann.open();
  sim.lan.intercept = (datagram) => (
    (bytes += datagram.to.host === host ? datagram.bytes.length : 0),
    datagram.bytes
  );
  await sim.do(store.offline.sync().finally(() => store.close()));
  t.ok(bytes < 5000, `only the changes come: ${bytes} bytes`);
  await sim.do(
    sim.store.move('/w/many/1', '/w/many/one').then(() => sim.store.remove('/w/many/2')),
  );
  await ann.sync();
  await ann.online((one) => one.readFile('/w/many/0'));
  t.same(await ann.offline((one) => treeOf(one, '/w')), await tree());
});

t.test(
  'what the user may no longer see leaves the cache with the next sync, pinned or not',
  async (t) => {
    const { sim } = await twoLaptops();
    const bob = await Laptop.of(sim, 'bob');
    await sim.do(sim.store.access.grant('user:bob', 'read', '/w'));
    await bob.online((store) => store.offline.pin('/w/d').then(() => treeOf(store)));
    await sim.do(sim.store.access.revoke('user:bob', '/w'));
    await bob.sync();
    for (const path of ['/w/d/a', '/w/report.txt'])
      await t.rejects(
        bob.offline((store) => store.readFile(path)),
        { code: 'not-found' },
        path,
      );
  },
);

t.test('the cache keeps to its size, and a pin stays whole beyond it', async (t) => {
  const { sim, ann } = await twoLaptops();
  await ann.offline((store) => store.offline.setCacheLimit(2 * MIB));
  const big = await sim.write('/pinned/deep/big', 6 * MIB);
  await ann.online((store) => store.offline.pin('/pinned'));
  for (let at = 0; at < 40; at++) {
    await sim.write(`/passing/${at}`, 100_000);
    await ann.online((store) => store.readFile(`/passing/${at}`));
  }
  t.match(await ann.offline((store) => store.offline.cacheInfo()), {
    pinnedBytes: 6 * MIB,
    pins: ['/pinned'],
  });
  t.ok(statSync(join(ann.folder, 'cache.db')).size < 8.8 * MIB);
  await t.resolves(ann.offline((store) => store.readFile('/passing/39')));
  await t.rejects(
    ann.offline((store) => store.readFile('/passing/0')),
    { code: 'not-cached' },
  );

  const edited = Buffer.concat([big.subarray(0, MIB), Buffer.from('inserted'), big.subarray(MIB)]);
  await sim.do(sim.store.writeFile('/pinned/deep/big', edited));
  await ann.online((store) => Readable.from(store.list('/pinned/deep')).toArray());
  t.ok(
    big.equals(await ann.offline((store) => store.readFile('/pinned/deep/big'))),
    'a listing does not break it',
  );
  t.ok(
    (await sim.trafficOf(() => {
      const { store } = ann.open();
      return store.offline.sync().finally(() => store.close());
    })) <
      500 * KIB,
    'a refresh fetches only the changed chunks',
  );
  await ann.online((store) =>
    store.writeFile('/pinned/new/own', 'own').then(() => store.move('/pinned', '/moved')),
  );
  t.ok(edited.equals(await ann.offline((store) => store.readFile('/moved/deep/big'))));
  t.equal(String(await ann.offline((store) => store.readFile('/moved/new/own'))), 'own');
  await ann.offline((store) => store.offline.unpin('/moved'));
  t.ok(statSync(join(ann.folder, 'cache.db')).size < 2.8 * MIB);
});

t.test('a damaged cache gives no wrong byte, and costs no journal or pin', async (t) => {
  const { sim, ann } = await twoLaptops({ f: 'a text that can be found in the file' });
  await ann.online((store) => store.offline.pin('/w'));
  await ann.offline((store) => store.writeFile('/w/g', 'waiting'));
  const path = join(ann.folder, 'cache.db');
  writeFileSync(
    path,
    Buffer.from(readFileSync(path, 'latin1').replaceAll('can be found', 'can be bound'), 'latin1'),
  );
  await t.rejects(
    ann.offline((store) => store.readFile('/w/f')),
    { code: 'corrupt' },
  );
  await ann.sync();
  await t.resolves(ann.offline((store) => store.readFile('/w/f')));
  writeFileSync(path, 'not a database, and long enough to be taken for a header'.repeat(9));
  await t.resolves(ann.online((store) => store.readFile('/w/f')));
  t.match(sim.warnings, [/cache was damaged/]);
  await ann.sync();
  t.match(await ann.offline((store) => treeOf(store, '/w')), { g: 'waiting' });
});

/** As a flipped bit would: under the database's own notice. */
function alter(path: string, sql: string) {
  const database = new Sqlite(path);
  database.exec(sql);
  database.close();
}

t.test('a damaged entry in the cache gives an error whose remedy works', async (t) => {
  const { ann } = await twoLaptops({ thesis: 'text' });
  await ann.online((store) => store.offline.pin('/w'));
  const path = join(ann.folder, 'cache.db');
  const bytes = readFileSync(path);
  // In a record, the name follows its length.
  for (let at = 0; (at = bytes.indexOf('\x06thesis', at + 1)) > 0;) bytes[at + 6] ^= 1;
  writeFileSync(path, bytes);
  await t.rejects(
    ann.offline((store) => treeOf(store, '/w')),
    { code: 'corrupt', message: /The cache in .* is damaged. Delete it/ },
  );
  rmSync(path);
  await ann.sync();
  t.same(await ann.offline((store) => treeOf(store, '/w')), { thesis: 'text' });
});

for (const [key, path] of [
  ["name_key = 'pay2025'", '/w/p/pay2025'],
  ["parent = '/w/q'", '/w/q/pay2024'],
])
  t.test(`an entry is not taken for that of another path after ${key}`, async (t) => {
    const { ann } = await twoLaptops({ 'p/pay2024': 'salary', 'q/other': 'other' });
    alter(join(ann.folder, 'cache.db'), `UPDATE entries SET ${key} WHERE name_key = 'pay2024'`);
    await t.rejects(
      ann.offline((store) => store.readFile(path)),
      { code: 'corrupt', message: /The cache in .* is damaged/ },
    );
  });

t.test('a cached folder that release 0.1.0 has moved stays whole', async (t) => {
  const { sim, ann } = await twoLaptops({ 'before/e/deep': 'deep', 'before/e/f/deeper': 'deeper' });
  await sim.do(sim.store.move('/w/before', '/w/behind'));
  // That release writes the folder's record without a checksum, and changes only the keys of what is below.
  alter(
    join(ann.folder, 'cache.db'),
    `UPDATE entries SET name_key = 'behind', record = CAST(replace(substr(record, 1, length(record) - 8), 'before', 'behind') AS BLOB) WHERE name_key = 'before';
     UPDATE entries SET parent = '/w/behind' || substr(parent, 10) WHERE parent LIKE '/w/before%';
     UPDATE folders SET path = '/w/behind' || substr(path, 10) WHERE path LIKE '/w/before%'`,
  );
  const whole = { e: '/', 'e/deep': 'deep', 'e/f': '/', 'e/f/deeper': 'deeper' };
  t.same(await ann.offline((store) => treeOf(store, '/w/behind')), whole);
  await ann.online((store) => store.stat('/w/behind'));
  t.same(
    await ann.offline((store) => treeOf(store, '/w/behind')),
    whole,
    'also once the folder has a checksum',
  );
  t.same(sim.warnings, []);
});

for (const damage of [
  'size = size - 1',
  'is_sent = 1',
  "operation = CAST(replace(operation, 'thesis', 'thesir') AS BLOB)",
])
  t.test(`a change is kept back with its data after ${damage}`, async (t) => {
    const { ann, tree } = await twoLaptops({ f: 'f' });
    await ann.offline((store) => store.writeFile('/w/thesis', 'my only copy'));
    await ann.offline((store) => store.writeFile('/w/sound', 'sound'));
    alter(join(ann.folder, 'journal.db'), `UPDATE changes SET ${damage} WHERE number = 1`);
    for (let count = 0; count < 2; count++)
      t.match(await ann.sync(), { problems: [{ error: { code: 'corrupt' } }] });
    t.same(await tree(), { f: 'f', sound: 'sound' });
    const [{ path }] = await ann.offline((store) => store.offline.waiting());
    t.equal(String(await ann.offline((store) => store.readFile(path))), 'my only copy');
    await ann.offline((store) => store.offline.discard(path));
    t.match(await ann.sync(), { problemCount: 0 });
  });

/** Flips the lowest bit of the byte that lies `offset` behind the start of `pattern`, in the first page of a table or index. */
function flip(path: string, tree: string, pattern: Buffer, offset: number) {
  const database = new Sqlite(path);
  const page = database
    .prepare('SELECT rootpage FROM sqlite_schema WHERE name = ?')
    .pluck()
    .get(tree) as number;
  const pageBytes = database.pragma('page_size', { simple: true }) as number;
  database.close();
  const file = readFileSync(path);
  const bytes = file.subarray((page - 1) * pageBytes, page * pageBytes);
  const at = bytes.indexOf(pattern);
  if (at < 0) throw new Error(`The pattern is not in ${tree}.`);
  bytes[at + offset] ^= 1;
  writeFileSync(path, file);
}

/** Three files of one size wait in the journal, as its blobs 1 to 3. */
async function threeEssays() {
  const { ann, tree } = await twoLaptops({ f: 'f' });
  for (const number of [1, 2, 3])
    await ann.offline((store) => store.writeFile(`/w/${number}`, `essay ${number}`));
  return { ann, tree, journal: join(ann.folder, 'journal.db') };
}

const endOf = (laptop: Laptop, path: string) =>
  laptop.offline((store) => text(store.createReadStream(path, { start: 1 })));

const SWAP_PARTS =
  'UPDATE parts SET blob = -blob WHERE blob IN (2, 3); UPDATE parts SET blob = 5 + blob WHERE blob < 0';

t.test("a damaged index of the journal's contents leads to no other content", async (t) => {
  const { ann, tree, journal } = await threeEssays();
  flip(journal, 'sqlite_autoindex_blobs_1', blake3(Buffer.from('essay 2')), 32);
  t.equal(await endOf(ann, '/w/2'), 'ssay 2');
  t.match(await ann.sync(), { problemCount: 0 });
  t.same(await tree(), { f: 'f', 1: 'essay 1', 2: 'essay 2', 3: 'essay 3' });
});

t.test('a chunk that has slipped into another content is not read as a range of it', async (t) => {
  const { ann, journal } = await threeEssays();
  // A part's row ends with its blob, its size and its hash. A position of 0 takes no byte.
  flip(journal, 'parts', chunkHash(Buffer.from('essay 3')), -2);
  await t.rejects(endOf(ann, '/w/2'), { code: 'corrupt' });
});

t.test('sound chunks that do not make up their content are neither read nor sent', async (t) => {
  const { ann, tree, journal } = await threeEssays();
  alter(journal, SWAP_PARTS);
  await t.rejects(
    ann.offline((store) => store.readFile('/w/2')),
    { code: 'corrupt' },
  );
  t.match(await ann.sync(), { problemCount: 2, problems: [{ error: { code: 'corrupt' } }] });
  t.same(await tree(), { f: 'f', 1: 'essay 1' });
});

t.test('a content that is damaged after it was sent does not get into the cache', async (t) => {
  const { ann, journal } = await threeEssays();
  const { restore } = t.capture(WriteBatch.prototype, 'flush', () => {
    throw new Error('ended');
  });
  await t.rejects(ann.sync(), /ended/);
  restore();
  alter(journal, SWAP_PARTS);
  await ann.sync();
  await t.rejects(endOf(ann, '/w/2'), { code: 'not-cached' });
  t.equal(await endOf(ann, '/w/1'), 'ssay 1');
});

t.test('a journal that has been emptied is not taken for a new one', async (t) => {
  const { ann } = await twoLaptops();
  await ann.offline((store) => store.writeFile('/w/g', 'waiting'));
  writeFileSync(join(ann.folder, 'journal.db'), '');
  await t.rejects(ann.sync(), { code: 'corrupt', message: /The journal in .* is damaged/ });
});

t.test('a file shows once it is saved, though the view was rebuilt meanwhile', async (t) => {
  const { sim, ann } = await twoLaptops();
  const local = new LocalState(ann.folder, sim.clock, t.fail);
  const backend = new OfflineBackend(sim.session(ann.keys), local);
  async function* blocks() {
    yield Buffer.from('before ');
    backend.forget();
    backend.overlay();
    yield Buffer.from('and after');
  }
  const facts = { mtimeMs: 1, executable: false };
  await sim.do(
    backend.save(new TransferTracker('/w', {}), undefined, (sink) =>
      sink.addStream('/w/report.txt', blocks(), facts),
    ),
  );
  t.equal(backend.overlay().find('/w/report.txt')?.entry.size, 16);
  local.close();
});
