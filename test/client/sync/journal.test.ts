import { cpSync, statSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import t from 'tap';
import { KIB, MIB } from '../../../src/base/limits.js';
import { LanStore } from '../../../src/client/store.js';
import type { SyncReport } from '../../../src/client/sync/sync-report.js';
import { writeTree } from '../../lab/files.js';
import { SimCluster } from '../../sim/cluster.js';
import { Laptop, treeOf, twoLaptops } from '../../sim/laptop.js';

/** The journal, and what becomes of it. */

const told = ({ conflicts }: SyncReport) => conflicts.map(({ kind, now }) => `${kind} ${now}`);

t.test("changes show in the user's own view at once, and the cluster gets the same", async (t) => {
  const { ann, tree } = await twoLaptops();
  const local = writeTree({ 'x/y': 'y', empty: '' });
  symlinkSync('x/y', join(local, 'link'));
  const before = await tree();
  await ann.offline((store) => store.put(local, '/w/put', { recursive: true }));
  await ann.offline((store) => store.move('/w/d', '/w/put/'));
  await ann.offline((store) =>
    store.writeFile('/w/put/d/a', 'edited').then(() => store.remove('/w/put/d/b')),
  );
  await ann.offline((store) =>
    store.mkdir('/w/d').then(() => store.move('/w/report.txt', '/w/put/x/y')),
  );
  const expected = {
    d: '/',
    put: '/',
    'put/d': '/',
    'put/empty': '',
    'put/link': '-> x/y',
    'put/x': '/',
    'put/d/a': 'edited',
    'put/x/y': 'first',
  };
  t.same(await ann.offline((store) => treeOf(store, '/w')), expected);
  t.match(await ann.offline((store) => store.du('/w')), { bytes: 11, files: 4, folders: 4 });
  t.same(await tree(), before);
  for (const [code, attempt] of Object.entries({
    exists: (store: LanStore) => store.mkdir('/w/d'),
    'not-found': (store: LanStore) => store.remove('/w/report.txt'),
    'not-cached': (store: LanStore) => store.remove('/unseen'),
    'is-a-directory': (store: LanStore) => store.remove('/w/put'),
    'not-a-directory': (store: LanStore) => store.writeFile('/w/put/empty/f', 'x'),
    'invalid-argument': (store: LanStore) => store.move('/w/put', '/w/put/x'),
  }))
    await t.rejects(ann.offline<unknown>(attempt), { code });
  t.match(await ann.sync(), { sent: 10, conflictCount: 0, problemCount: 0 });
  t.same(await tree(), expected);
  t.same(
    await ann.offline((store) => treeOf(store, '/w')),
    expected,
    'and can still be read offline',
  );
  t.ok(statSync(join(ann.folder, 'journal.db')).size < 400 * KIB);
});

t.test('two edits of one version both become versions, and the later user is told', async (t) => {
  const { sim, ann, ben } = await twoLaptops();
  for (const content of ['ann 1', 'ann 2'])
    await ann.offline((store) => store.writeFile('/w/report.txt', content));
  await ben.offline((store) => store.writeFile('/w/report.txt', 'ben'));
  t.same(told(await ann.sync()), []);
  await ben.online((store) => Readable.from(store.list('/w')).toArray());
  t.same(told(await ben.sync()), ['edited /w/report.txt']);
  const all = await sim.do(sim.store.versions('/w/report.txt'));
  t.same(
    all.map(({ parent }) => all.findIndex(({ id }) => id === parent)),
    [-1, 0, 1, 0],
  );
  await ben.offline((store) => store.writeFile('/w/report.txt', 'ben again'));
  t.same(told(await ben.sync()), []);
});

t.test('two new files get two names, later changes follow, and folders merge', async (t) => {
  const { ann, ben, tree } = await twoLaptops({ keep: 'k' });
  for (const [laptop, name] of [
    [ann, 'ann'],
    [ben, 'ben'],
  ] as const)
    await laptop.offline(async (store) => {
      await store.mkdir('/w/both');
      for (const path of [
        'report.txt',
        `both/${name}`,
        'temporary',
        name === 'ann' ? 'kind' : 'kind/inside',
      ])
        await store.writeFile(`/w/${path}`, name);
    });
  await ben.offline((store) =>
    store
      .writeFile('/w/report.txt', 'ben 2')
      .then(() => store.remove('/w/temporary'))
      .then(() => store.move('/w/kind/inside', '/w/kind/renamed')),
  );
  await ann.sync();
  t.same(told(await ben.sync()).sort(), [
    'renamed /w/kind#1/inside',
    'renamed /w/report#1.txt',
    'renamed /w/temporary#1',
  ]);
  t.same(await tree(), {
    keep: 'k',
    both: '/',
    'both/ann': 'ann',
    'both/ben': 'ben',
    'report.txt': 'ann',
    'report#1.txt': 'ben 2',
    temporary: 'ann',
    kind: 'ann',
    'kind#1': '/',
    'kind#1/renamed': 'ben',
  });
});

t.test('an edit beats a delete and follows a rename, whichever comes first', async (t) => {
  for (const isEditFirst of [true, false]) {
    const { ann, ben, tree } = await twoLaptops();
    await ann.offline((store) =>
      store.writeFile('/w/d/a', 'edited').then(() => store.writeFile('/w/report.txt', 'second')),
    );
    await ben.offline((store) =>
      store
        .remove('/w/d', { recursive: true })
        .then(() => store.move('/w/report.txt', '/w/final.txt')),
    );
    await (isEditFirst ? ann : ben).sync();
    t.same(
      told(await (isEditFirst ? ben : ann).sync()),
      isEditFirst ? ['kept /w/d'] : ['restored /w/d/a', 'moved /w/final.txt'],
    );
    t.same(await tree(), { d: '/', 'd/a': 'edited', 'final.txt': 'second' });
  }
});

t.test('files that were put to a folder that is not cached end up inside it', async (t) => {
  const { sim, tree } = await twoLaptops();
  const fresh = await Laptop.of(sim);
  const local = writeTree({ one: '1', two: '2' });
  for (const name of ['one', 'two'])
    await fresh.offline((store) => store.put(join(local, name), '/w/d'));
  await fresh.sync();
  t.match(await tree(), { 'd/a': 'a', 'd/one': '1', 'd/two': '2' });
});

t.test(
  'a refused change stays with its data, holds up only what builds on it, and goes later',
  async (t) => {
    const { sim } = await twoLaptops();
    const bob = await Laptop.of(sim, 'bob');
    await sim.do(sim.store.access.setQuota('bob', 100 * KIB));
    const big = sim.random.bytes(40 * MIB);
    await bob.offline(async (store) => {
      await store.writeFile('/w/closed', 'no right');
      await store.move('/w/closed', '/w/moved');
      await store.writeFile('/home/bob/big', big);
      await store.writeFile('/home/bob/small', 'fits');
      await store.mkdir('/never');
    });
    for (const sent of [1, 0]) t.match(await bob.sync(), { sent, problemCount: 4 });
    t.match(await bob.offline((store) => store.offline.waiting()), [
      { refusal: /denied/ },
      { action: 'mv', refusal: /builds on/ },
      { refusal: /quota/ },
      { action: 'mkdir' },
    ]);
    t.equal(String(await bob.offline((store) => store.readFile('/w/moved'))), 'no right');
    t.equal((await bob.offline((store) => store.offline.discard('/never'))).length, 1);
    await sim.do(
      sim.store.access
        .setQuota('bob', 'none')
        .then(() => sim.store.access.grant('user:bob', 'write', '/w')),
    );
    t.match(await bob.sync(), { sent: 3, problemCount: 0 });
    t.ok(
      (await sim.holds('/home/bob/big', big)) &&
        (await sim.holds('/w/moved', Buffer.from('no right'))),
    );
  },
);

t.test(
  'a sync that is killed at any datagram applies each change once, and tells each conflict',
  async (t) => {
    const sim = await SimCluster.start(1);
    const ann = await Laptop.of(sim);
    for (let count = 1, isFinished = false; !isFinished; count++) {
      const top = `/${count}`;
      await sim.do(sim.store.writeFile(`${top}/f`, 'first'));
      await ann.online((store) => treeOf(store, top));
      await ann.offline(async (store) => {
        await store.writeFile(`${top}/f`, `second ${count}`);
        await store.writeFile(`${top}/new`, 'mine');
        await store.move(`${top}/f`, `${top}/g`);
        await store.writeFile(`${top}/f`, 'another');
      });
      await sim.do(sim.store.writeFile(`${top}/new`, 'theirs'));
      const { store, kill, host } = ann.open();
      const conflicts = [] as string[];
      let left = count;
      sim.lan.intercept = ({ bytes, from, to }) =>
        [from.host, to.host].includes(host!) && --left < 0 ? undefined : bytes;
      store.offline.sync({ onConflict: ({ kind }) => conflicts.push(kind) }).then(
        () => (isFinished = left > 0),
        () => undefined,
      );
      await sim.clock.until(() => left < 0 || isFinished);
      await kill();
      // A repeat would now make a version on top of this one.
      const isThere = await sim.do(sim.store.stat(`${top}/g`)).then(
        () => true,
        () => false,
      );
      if (isThere) await sim.do(sim.store.writeFile(`${top}/g`, 'later'));
      conflicts.push(...(await ann.sync()).conflicts.map(({ kind }) => kind));
      const found = {
        tree: await sim.do(treeOf(sim.store, top)),
        versions: (await sim.do(sim.store.versions(`${top}/g`))).length,
        conflicts,
      };
      t.same(
        found,
        {
          tree: {
            f: 'another',
            g: isThere ? 'later' : `second ${count}`,
            new: 'theirs',
            'new#1': 'mine',
          },
          versions: isThere ? 3 : 2,
          conflicts: ['renamed'],
        },
        `datagram ${count}`,
      );
    }
  },
);

t.test('a journal from a backup loses nothing when it is sent again', async (t) => {
  const { sim, ann, tree } = await twoLaptops({ f: 'f' });
  await ann.offline((store) => store.writeFile('/w/one', '1'));
  await ann.sync();
  await ann.offline((store) => store.writeFile('/w/two', '2'));
  const backup = new Laptop(sim, ann.keys);
  cpSync(ann.folder, backup.folder, { recursive: true });
  await ann.sync();
  await ann.offline((store) => store.writeFile('/w/three', '3'));
  await ann.sync();
  await backup.offline((store) => store.writeFile('/w/four', '4'));
  t.match(await backup.sync(), { problemCount: 0 });
  t.same(await tree(), { f: 'f', one: '1', two: '2', three: '3', four: '4' });
});

t.test(
  'a removal spares what the user has not been shown, and an edit that met theirs',
  async (t) => {
    const { sim, ann, tree } = await twoLaptops();
    for (const path of ['/w/d/thesis', '/w/report.txt'])
      await sim.do(sim.store.writeFile(path, 'theirs'));
    await ann.offline((store) =>
      store.writeFile('/w/report.txt', 'mine').then(() => store.remove('/w/report.txt')),
    );
    await ann.online((store) => store.stat('/w/d'));
    await ann.offline((store) => store.remove('/w/d', { recursive: true }));
    t.same(told(await ann.sync()), ['edited /w/report.txt', 'kept /w/report.txt', 'kept /w/d']);
    t.same(await tree(), { d: '/', 'd/thesis': 'theirs', 'report.txt': 'mine' });
  },
);

t.test('discarding a file takes its earlier names with it, and no other file', async (t) => {
  const { ann, tree } = await twoLaptops();
  await ann.offline((store) => store.writeFile('/w/x', 'x').then(() => store.move('/w/x', '/w/y')));
  t.equal((await ann.offline((store) => store.offline.discard('/w/y'))).length, 2);
  await ann.offline(async (store) => {
    await store.writeFile('/w/d/big', 'big');
    await store.move('/w/d', '/w/e');
    await store.writeFile('/w/e/thesis', 'only copy');
  });
  t.equal((await ann.offline((store) => store.offline.discard('/w/d/big'))).length, 1);
  await ann.sync();
  t.match(await tree(), { 'e/thesis': 'only copy', 'e/big': undefined });
});

t.test('a journaled copy of a file that cannot be read any more takes its place', async (t) => {
  const sim = await SimCluster.start(5, '4+1');
  const ann = await Laptop.of(sim);
  const local = join(writeTree({ f: 'the last copy' }), 'f');
  await ann.online((store) => store.put(local, '/f'));
  for (const machine of sim.followers.filter(({ isVoter }) => !isVoter)) machine.cutPower();
  await sim.untilStatus(({ packs }) => packs.unavailable > 0);
  await ann.offline((store) => store.put(local, '/f'));
  await ann.sync();
  t.ok(await sim.holds('/f', Buffer.from('the last copy')));
});
