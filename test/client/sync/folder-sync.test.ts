import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join, relative } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import Sqlite from 'better-sqlite3';
import t, { type Test } from 'tap';
import { KIB, MIB } from '../../../src/base/limits.js';
import { MINUTE_MS } from '../../../src/base/values/units.js';
import type { FolderSyncOptions } from '../../../src/client/sync/folder-sync/folder-sync.js';
import { RemoteTree } from '../../../src/client/sync/folder-sync/remote-tree.js';
import type { Problem } from '../../../src/client/backend/transfer.js';
import { filesBelow, fingerprint, scratchFolder, writeTree } from '../../lab/files.js';
import { SimCluster } from '../../sim/cluster.js';
import { Laptop, treeOf } from '../../sim/laptop.js';

/** Two real folders that are kept in step through one remote folder. */

async function lab(
  files: Record<string, string> = { 'report.txt': 'first', 'd/a': 'a', 'd/b': 'b' },
) {
  const sim = await SimCluster.start(1);
  const sideOf = async (folder: string, user?: string) => {
    const laptop = await Laptop.of(sim, user);
    const at = (path: string) => join(folder, path);
    const sync = (options: FolderSyncOptions = {}) =>
      laptop.online((store) => store.offline.syncFolder(folder, '/w', options));
    return {
      laptop,
      folder,
      at,
      sync,
      write: (more: Record<string, string>) => writeTree(more, folder),
      told: async () => (await sync()).conflicts.map(({ kind, now }) => `${kind} ${now}`),
    };
  };
  const ann = await sideOf(writeTree(files));
  const ben = await sideOf(join(scratchFolder(), 'new'));
  await ann.sync();
  await ben.sync();
  const tree = () => sim.do(treeOf(sim.store, '/w'));
  const settled = async () => {
    for (const side of [ann, ben, ann]) await side.sync();
    return isDeepStrictEqual(fingerprint(ann.folder), fingerprint(ben.folder)) && tree();
  };
  return { sim, ann, ben, sideOf, tree, settled };
}

t.test('all kinds of change go both ways, and a second sync does nothing', async (t) => {
  const { ann, ben, settled } = await lab();
  ann.write({ 'd/a': 'edited', 'e\u0301/empty': '' });
  fs.chmodSync(ann.at('report.txt'), 0o755);
  fs.symlinkSync('../outside', ben.at('link'));
  fs.mkdirSync(ben.at('hollow'));
  fs.rmSync(ben.at('d/b'));
  t.same(await settled(), {
    d: '/',
    'd/a': 'edited',
    'e\u0301': '/',
    'e\u0301/empty': '',
    hollow: '/',
    link: '-> ../outside',
    'report.txt': 'first',
  });
  t.ok(fs.statSync(ben.at('report.txt')).mode & 0o100);
  t.equal(
    Math.floor(fs.statSync(ben.at('d/a')).mtimeMs),
    Math.floor(fs.statSync(ann.at('d/a')).mtimeMs),
  );
  for (const side of [ann, ben]) t.match(await side.sync(), { sent: 0, received: 0 });
});

t.test('a renamed folder keeps its UUID, and is not fetched again', async (t) => {
  const { sim, ann, ben, settled } = await lab();
  const { id } = await sim.do(sim.store.stat('/w/d'));
  const { ino } = fs.statSync(ben.at('d/a'));
  fs.mkdirSync(ann.at('new'));
  fs.renameSync(ann.at('d'), ann.at('new/e'));
  t.match(await settled(), { 'new/e/a': 'a', d: undefined });
  t.equal((await sim.do(sim.store.stat('/w/new/e'))).id, id);
  t.equal(fs.statSync(ben.at('new/e/a')).ino, ino);
});

t.test('edit against edit, and new against new', async (t) => {
  const { sim, ann, ben, settled } = await lab();
  ann.write({ 'report.txt': 'ann', 'new.txt': 'ann' });
  ben.write({ 'report.txt': 'ben', 'new.txt': 'ben' });
  await ann.sync();
  t.same(await ben.told(), ['renamed /w/new#1.txt', 'edited /w/report.txt']);
  t.match(await settled(), { 'report.txt': 'ben', 'new.txt': 'ann', 'new#1.txt': 'ben' });
  t.equal(String(await sim.do(sim.store.readFile('/w/report.txt', { version: 2 }))), 'ann');
});

t.test(
  'edit against delete, rename against edit, and file against folder, in either order',
  async (t) => {
    for (const isAnnFirst of [true, false]) {
      const { ann, ben, settled } = await lab({
        'report.txt': 'first',
        'd/a': 'a',
        'd/b': 'b',
        kind: 'file',
      });
      ann.write({ 'd/a': 'edited', 'report.txt': 'second', kind: 'edited file' });
      fs.rmSync(ben.at('d'), { recursive: true });
      fs.renameSync(ben.at('report.txt'), ben.at('final.txt'));
      fs.rmSync(ben.at('kind'));
      ben.write({ 'kind/inside': 'in a folder' });
      await (isAnnFirst ? ann : ben).sync();
      const kinds = isAnnFirst
        ? { kind: 'edited file', 'kind#1': '/', 'kind#1/inside': 'in a folder' }
        : { 'kind#1': 'edited file', kind: '/', 'kind/inside': 'in a folder' };
      await (isAnnFirst ? ben : ann).sync();
      t.same(await settled(), { d: '/', 'd/a': 'edited', 'final.txt': 'second', ...kinds });
    }
  },
);

t.test(
  'an edit is found although it keeps the size and the time, or has a time that is years off',
  async (t) => {
    const { ann, settled } = await lab();
    const { mtime } = fs.statSync(ann.at('report.txt'));
    ann.write({ 'report.txt': 'FIRST', 'd/a': 'past', 'd/b': 'future' });
    for (const [path, time] of [
      ['report.txt', mtime],
      ['d/a', new Date('1999')],
      ['d/b', new Date('2099')],
    ] as const)
      fs.utimesSync(ann.at(path), time, time);
    t.same(await settled(), { d: '/', 'report.txt': 'FIRST', 'd/a': 'past', 'd/b': 'future' });
    ann.write({ 'd/b': 'present' });
    t.match(await settled(), { 'd/b': 'present' });
  },
);

t.test(
  'a folder that is gone, empty or mostly empty removes nothing without being told to',
  async (t) => {
    const many = Object.fromEntries(Array.from({ length: 30 }, (_, at) => [`many/${at}`, `${at}`]));
    const { ann, ben, tree } = await lab({ ...many, 'drive/f': 'f', kept: 'k' });
    const before = await tree();
    fs.renameSync(ann.folder, `${ben.folder}.away`);
    await t.rejects(ann.sync(), { message: /is gone.*plug it in/ });
    fs.mkdirSync(ann.folder);
    await t.rejects(ann.sync(), { message: /lost all its files.*--allow-delete/ });
    await ann.sync({ reset: true });
    t.same(fingerprint(ann.folder), fingerprint(ben.folder));
    fs.renameSync(ann.at('drive'), `${ben.folder}.drive`);
    fs.mkdirSync(ann.at('drive'));
    await t.rejects(ann.sync(), { message: /drive\/f/ }, 'a drive that is mounted inside it');
    fs.rmSync(ben.at('many'), { recursive: true });
    await t.rejects(ben.sync(), { message: /lost 30 of/ });
    t.same(await tree(), before);
    await ben.sync({ allowDelete: true });
    t.same(Object.keys(await tree()), ['drive', 'kept', 'drive/f']);
  },
);

t.test(
  'a remote folder that has gone, or a recovery that has lost files, removes nothing locally',
  async (t) => {
    const { sim, ann, tree } = await lab();
    const { leader } = sim;
    const log = leader.log.copy();
    const image = leader.node.context.catalog.image();
    ann.write({ late: 'late' });
    await ann.sync();
    const before = fingerprint(ann.folder);
    await sim.do(sim.store.move('/w', '/elsewhere'));
    await t.rejects(ann.sync(), { message: /moved, removed or closed/ });
    await sim.do(sim.store.mkdir('/w'));
    await t.rejects(ann.sync(), { message: /moved, removed or closed/ });
    leader.cutPower();
    leader.log = log;
    leader.catalogDisk.image = image;
    await sim.do(leader.recover());
    leader.start();
    await ann.sync();
    t.same(fingerprint(ann.folder), before);
    t.match(await tree(), { late: 'late' });
  },
);

t.test('what is refused or cannot be read is named, and left alone on both sides', async (t) => {
  const { sim, ann, sideOf, tree } = await lab();
  const bob = await sideOf(scratchFolder(), 'bob');
  await sim.do(sim.store.access.grant('user:bob', 'read', '/w'));
  await bob.sync();
  bob.write({ 'report.txt': 'mine', extra: 'mine' });
  fs.rmSync(bob.at('d/b'));
  ann.write({ 'report.txt': 'second', 'd/a': 'second' });
  fs.rmSync(ann.at('d/b'));
  execFileSync('mkfifo', [ann.at('d/b')]);
  t.match(await ann.sync({ onProblem() {} }), { problems: [{ error: { message: /FIFO/ } }] });
  t.match(await bob.sync({ onProblem() {} }), { problemCount: 3, received: 1 });
  t.same(
    ['report.txt', 'extra', 'd/a'].map((path) => fs.readFileSync(bob.at(path), 'utf8')),
    ['mine', 'mine', 'second'],
  );
  t.match(await tree(), { 'd/b': 'b' });
});

t.test('an edit that is made while the file is being fetched is kept', async (t) => {
  const { sim, ann, ben, settled } = await lab();
  ann.write({ 'report.txt': 'ann' });
  await ann.sync();
  let isEdited = false;
  await ben.sync({
    onProgress: () => isEdited || ((isEdited = true), ben.write({ 'report.txt': 'ben' })),
  });
  t.match(await settled(), { 'report.txt': 'ben' });
  t.equal((await sim.do(sim.store.versions('/w/report.txt'))).length, 3);
});

t.test('a watch follows both sides, through an outage, and keeps a second one out', async (t) => {
  const { sim, ann, ben } = await lab();
  const stop = new AbortController();
  const watching = ann.laptop
    .open()
    .store.offline.syncFolder(ann.folder, '/w', { watch: true, signal: stop.signal });
  await sim.clock.advance(100);
  await t.rejects(ann.sync(), { code: 'busy' });
  const { leader } = sim;
  leader.cutPower();
  ann.write({ away: 'x' });
  await sim.clock.advance(MINUTE_MS);
  t.equal(sim.warnings.filter((warning) => /Still watching/.test(warning)).length, 1);
  leader.start();
  ben.write({ 'd/a': 'from ben' });
  await ben.sync();
  await sim.clock.until(() => fs.readFileSync(ann.at('d/a'), 'utf8') === 'from ben');
  t.ok(await sim.holds('/w/away', Buffer.from('x')));
  stop.abort();
  await t.rejects(sim.do(watching), { code: 'aborted' });
});

t.test('a file that even the trash has let go is set aside, not removed', async (t) => {
  const { sim, ann, tree } = await lab();
  await sim.set('trash.keep', '0s');
  await sim.do(
    sim.store.remove('/w/d', { recursive: true }).then(() => sim.store.gc({ wait: true })),
  );
  for (let count = 0; count < 2; count++) await ann.sync();
  t.same(
    [
      fs.readFileSync(ann.at('.lanstore-removed/d/a'), 'utf8'),
      fs.existsSync(ann.at('d')),
      await tree(),
    ],
    ['a', false, { 'report.txt': 'first' }],
  );
});

t.test('what a cluster lacks after a disk was put back is set aside, not replaced', async (t) => {
  const { sim, ann } = await lab();
  const putBacks = sim.machines.map((machine) => machine.backUp());
  ann.write({ 'report.txt': 'second', 'd/a': 'mine', new: 'new' });
  await ann.sync();
  sim.mayFork = true;
  for (const [at, machine] of sim.machines.entries()) {
    machine.cutPower();
    putBacks[at]('image');
  }
  for (const machine of sim.machines) machine.start();
  await sim.clock.advance(10_000);
  for (let count = 0; count < 10; count++) await sim.do(sim.store.writeFile('/w/d/a', 'theirs'));
  await ann.sync();
  t.same(
    ['report.txt', ...['report.txt', 'd/a', 'new'].map((path) => `.lanstore-removed/${path}`)].map(
      (path) => fs.readFileSync(ann.at(path), 'utf8'),
    ),
    ['first', 'second', 'mine', 'new'],
  );

  await sim.set('versions.max', '1');
  await sim.do(sim.store.writeFile('/w/d/b', 'later').then(() => sim.store.gc({ wait: true })));
  await ann.sync();
  t.notOk(fs.existsSync(ann.at('.lanstore-removed/d/b')), 'a version that has expired is replaced');
});

/** Backs the cluster up, and returns what puts that backup back. */
function backUp(sim: SimCluster) {
  const [machine] = sim.machines;
  const putBack = machine.backUp();
  return async () => {
    sim.mayFork = true;
    machine.cutPower();
    putBack('image');
    machine.start();
    await sim.clock.advance(10_000);
  };
}

/** The text of each file in a local folder, by path. */
function textsIn(folder: string) {
  return Object.fromEntries(
    filesBelow(folder).map((path) => [relative(folder, path), fs.readFileSync(path, 'utf8')]),
  );
}

t.test('a file is set aside if a restored cluster has another one at its path', async (t) => {
  const { sim, ann } = await lab({ report: 'last year' });
  const restore = backUp(sim);
  fs.renameSync(ann.at('report'), ann.at('report-2025'));
  await ann.sync();
  ann.write({ report: 'this year' });
  await ann.sync();
  await restore();
  await ann.sync();
  t.same(textsIn(ann.folder), { report: 'last year', '.lanstore-removed/report': 'this year' });
});

t.test('what another device swaps, overwrites or makes anew is not set aside', async (t) => {
  const { sim, ann } = await lab({ a: 'a', b: 'b', c: 'c', d: 'd', e: 'e' });
  for (const move of ['a spare', 'b a', 'spare b', 'c d']) {
    const [from, to] = move.split(' ');
    await sim.do(sim.store.move(`/w/${from}`, `/w/${to}`));
  }
  await sim.do(sim.store.remove('/w/e'));
  await sim.do(sim.store.writeFile('/w/e', 'anew'));
  await ann.sync();
  t.same(textsIn(ann.folder), { a: 'b', b: 'a', d: 'c', e: 'anew' });
});

/** A sync that ends after it has sent its changes, and before it has seen them in a listing. */
async function sendOnly(t: Test, side: { sync: () => Promise<unknown> }) {
  const { restore } = t.capture(RemoteTree.prototype, 'read', () =>
    Promise.reject(new Error('ended')),
  );
  await t.rejects(side.sync(), /ended/);
  restore();
}

t.test('what was sent and never listed is set aside if a restored cluster lacks it', async (t) => {
  const { sim, ann } = await lab({ edited: 'old', both: 'older', removed: 'oldest' });
  const restore = backUp(sim);
  const mine = { edited: 'one', both: 'two', removed: 'three', fresh: 'four', taken: 'five' };
  ann.write(mine);
  await sendOnly(t, ann);
  await restore();
  for (const name of ['both', 'taken']) await sim.do(sim.store.writeFile(`/w/${name}`, 'theirs'));
  await sim.do(sim.store.remove('/w/removed'));
  await ann.sync();
  t.same(textsIn(ann.at('.lanstore-removed')), mine);
  t.match(textsIn(ann.folder), { edited: 'old', both: 'theirs', taken: 'theirs' });
});

t.test('what was sent and never listed is not set aside if the cluster keeps it', async (t) => {
  const { sim, ann } = await lab({ edited: 'old', removed: 'older', moved: 'oldest' });
  ann.write({
    edited: '1',
    removed: '2',
    moved: '3',
    newEdited: '4',
    newRemoved: '5',
    'd/new': '6',
  });
  await sendOnly(t, ann);
  await sim.do(sim.store.move('/w/moved', '/away'));
  for (const name of ['edited', 'newEdited'])
    await sim.do(sim.store.writeFile(`/w/${name}`, 'theirs'));
  for (const name of ['removed', 'newRemoved', 'd'])
    await sim.do(sim.store.remove(`/w/${name}`, { recursive: true }));
  await ann.sync();
  t.same(textsIn(ann.folder), { edited: 'theirs', newEdited: 'theirs' });
});

t.test('an edit that release 0.1.0 has sent and never listed is set aside too', async (t) => {
  const { sim, ann } = await lab({ edited: 'old' });
  const restore = backUp(sim);
  const [name] = fs.readdirSync(ann.laptop.folder).filter((one) => /^folder-.*\.db$/.test(one));
  const base = new Sqlite(join(ann.laptop.folder, name));
  const version = base.prepare("SELECT version FROM items WHERE key = '/edited'").pluck().get();
  ann.write({ edited: 'new' });
  await sendOnly(t, ann);
  // That release leaves the old version beside the new hash.
  base.prepare("UPDATE items SET version = ? WHERE key = '/edited'").run(version);
  base.close();
  await restore();
  await ann.sync();
  t.same(textsIn(ann.folder), { edited: 'old', '.lanstore-removed/edited': 'new' });
});

t.test('a file that grows while it is synced is never set aside', async (t) => {
  const { sim, ann } = await lab();
  await sim.set('gc.grace', '0s');
  const file = await sim.do(sim.store.open('/w/report.txt'));
  for (let count = 0; count < 3; count++) {
    await sim.do(file.append(Buffer.from('+')).then(() => file.flush()));
    await sim.clock.advance(20 * MINUTE_MS);
    await sim.do(sim.store.gc({ wait: true }));
    await ann.sync();
  }
  await sim.do(file.close());
  t.equal(fs.readFileSync(ann.at('report.txt'), 'utf8'), 'first+++');
  t.notOk(fs.existsSync(ann.at('.lanstore-removed')));
});

t.test('a new file does not replace an own one that another has moved to its name', async (t) => {
  const { sim, ann, settled } = await lab();
  await sim.do(sim.store.move('/w/report.txt', '/w/final'));
  ann.write({ final: 'unrelated' });
  t.match(await settled(), { final: 'first', 'final#1': 'unrelated' });
});

t.test('what a killed sync has fetched is not taken for an edit', async (t) => {
  const { sim, ann, tree } = await lab();
  const save = (content: string) =>
    sim.do(
      Promise.all(['/w/new', '/w/report.txt'].map((path) => sim.store.writeFile(path, content))),
    );
  await save('second');
  const midway = join(scratchFolder(), 'files');
  await ann.sync({
    onProgress: () =>
      fs.cpSync(ann.laptop.folder, midway, {
        recursive: true,
        filter: (path) => !path.endsWith('-shm'),
      }),
  });
  await save('third');
  const report = await new Laptop(sim, ann.laptop.keys, midway).online((store) =>
    store.offline.syncFolder(ann.folder, '/w'),
  );
  t.match(report, { sent: 0, received: 2 });
  t.match(await tree(), { new: 'third', 'report.txt': 'third' });
});

const modeOf = (path: string) => (fs.statSync(path).mode & 0o777).toString(8);

t.test('what another device renames keeps its permissions', async (t) => {
  const files = {
    'd/a': 'same',
    'd/b': 'same',
    'd/e/empty': '',
    edited: 'old',
    one: '1',
    two: '2',
  };
  const { sim, ann, ben, settled } = await lab({
    ...files,
    'p/x': 'x',
    'q/y': 'y',
    'r/z': 'z',
    taken: 'file',
  });
  const modes = {
    d: 0o700,
    'd/a': 0o600,
    'd/b': 0o664,
    'd/e': 0o750,
    'd/e/empty': 0o600,
    edited: 0o640,
    one: 0o600,
    p: 0o700,
    r: 0o710,
    'r/z': 0o600,
  };
  for (const [path, mode] of Object.entries(modes)) fs.chmodSync(ben.at(path), mode);
  fs.writeFileSync(ben.at('new'), 'private', { mode: 0o600 });
  ann.write({ new: 'public' });
  await ann.sync();
  await sim.do(sim.store.writeFile('/w/edited', 'new'));
  await sim.do(sim.store.remove('/w/taken'));
  const swap = (one: string, other: string) => [
    `${one} spare`,
    `${other} ${one}`,
    `spare ${other}`,
  ];
  for (const move of [
    'd renamed',
    'edited renamed/edited',
    'r taken',
    ...swap('one', 'two'),
    ...swap('p', 'q'),
  ]) {
    const [from, to] = move.split(' ');
    await sim.do(sim.store.move(`/w/${from}`, `/w/${to}`));
  }
  t.match(await settled(), { 'renamed/edited': 'new', one: '2', 'q/x': 'x', 'taken/z': 'z' });
  const wanted = {
    renamed: '700',
    'renamed/a': '600',
    'renamed/b': '664',
    'renamed/e': '750',
    'renamed/e/empty': '600',
    'renamed/edited': '640',
    one: modeOf(ann.at('new')),
    two: '600',
    p: modeOf(ann.at('p')),
    q: '700',
    taken: '710',
    'taken/z': '600',
    'new#1': '600',
  };
  t.same(
    Object.fromEntries(Object.keys(wanted).map((path) => [path, modeOf(ben.at(path))])),
    wanted,
  );
});

t.test(
  'a folder that is renamed elsewhere stays private for a file saved into it here',
  async (t) => {
    const { sim, ben, settled } = await lab({ 'd/a': 'a', 'd/e/b': 'b' });
    fs.chmodSync(ben.at('d'), 0o700);
    fs.chmodSync(ben.at('d/e'), 0o750);
    await sim.do(sim.store.move('/w/d', '/w/renamed'));
    ben.write({ 'd/e/new': 'secret' });
    await ben.sync();
    t.same(
      ['d', 'd/e', 'renamed', 'renamed/e'].map((path) => modeOf(ben.at(path))),
      ['700', '750', '700', '750'],
    );
    t.match(await settled(), { 'd/e/new': 'secret', 'renamed/e/b': 'b' });
  },
);

t.test('files beyond the quota are named and not sent, and all else is synced', async (t) => {
  const { sim, ann, sideOf, tree } = await lab();
  const rita = await sideOf(join(scratchFolder(), 'rita'), 'rita');
  await sim.do(sim.store.access.grant('user:rita', 'write', '/w'));
  await sim.do(sim.store.access.setQuota('rita', 300 * KIB));
  await rita.sync();
  ann.write({ theirs: 'new' });
  await ann.sync();
  const parts = Array.from({ length: 160 }, (_, at) => `part-${at}`);
  rita.write({ first: 'small', last: 'small', 'z-last': 'small' });
  for (const name of parts) fs.writeFileSync(rita.at(name), sim.random.bytes(250 * KIB));

  const problems: Problem[] = [];
  await rita.sync({ onProblem: (problem) => problems.push(problem) });
  const names = Object.keys(await tree());
  const stored = parts.filter((name) => names.includes(name));
  t.equal(stored.length, 1);
  t.same(
    problems.map(({ path, error }) => `${error.code} ${path}`).sort(),
    parts.flatMap((name) => (stored.includes(name) ? [] : `over-quota /w/${name}`)).sort(),
  );
  t.ok(['first', 'last', 'z-last'].every((name) => names.includes(name)));
  t.equal(fs.readFileSync(rita.at('theirs'), 'utf8'), 'new');
  t.ok(sim.leader.shards.usedBytes < 6 * MIB);

  await sim.do(sim.store.access.setQuota('rita', 550 * KIB));
  t.match(await rita.sync({ onProblem() {} }), { sent: 1, problemCount: 158 });
  t.equal(fs.readdirSync(rita.folder).filter((name) => name.startsWith('part-')).length, 160);
});

t.test('a path that the local disk refuses is named, and is taken for no removal', async (t) => {
  const { sim, ben, tree } = await lab();
  // It fits the store, and not below the local folder.
  const deep = `/w/${`${'d'.repeat(254)}/`.repeat(16)}f`;
  for (const path of [deep, '/w/z']) await sim.do(sim.store.writeFile(path, 'text'));
  const before = await tree();
  for (let round = 0; round < 2; round++) {
    const { problems, sent } = await ben.sync({ onProblem() {} });
    t.match(problems, {
      length: 1,
      0: { error: { message: /^Cannot write \S+: name too long\.$/ } },
    });
    t.equal(sent, 0);
  }
  t.equal(fs.readFileSync(ben.at('z'), 'utf8'), 'text');
  t.same(await tree(), before);
});

t.test('on Windows, sync and get refuse the same names', async (t) => {
  const { sim, ben, tree } = await lab();
  const names = ['..\\..\\x', 'NUL.txt', 'a:b', 'dot.', 'what?'];
  for (const path of [...names, 'fine', 'a|b/inside'])
    await sim.do(sim.store.writeFile(`/w/${path}`, 'text'));
  const before = await tree();
  const copy = scratchFolder();
  const options = { recursive: true, onProblem() {} };
  const reports = [];
  const { platform } = process;
  Object.defineProperty(process, 'platform', { value: 'win32' });
  try {
    reports.push(await ben.sync(options), await ben.sync(options));
    reports.push(await sim.do(sim.store.get('/w/.', copy, options)));
  } finally {
    Object.defineProperty(process, 'platform', { value: platform });
  }
  for (const { problems } of reports)
    t.same(
      problems.map(({ error }) => /"(.*)".*Windows/.exec(error.message)?.[1]).sort(),
      [...names, 'a|b'].sort(),
    );
  for (const folder of [ben.folder, copy])
    t.same(fs.readdirSync(folder), ['d', 'fine', 'report.txt']);
  t.same(await tree(), before);
});
