/**
 * One cluster goes from the first release to this checkout. It has three members, so with one of them off, the builds
 * of the other two decide who leads and who sends a snapshot. The fourth node only stores, and holds the level back.
 */
import { readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import t, { type Test } from 'tap';
import type { ClusterEvent, ClusterStatus, LanStore } from '../../src/index.js';
import { newTarget } from '../e2e/scene.js';
import { filesBelow, fingerprint, writeTree } from '../lab/files.js';
import { ask, startWeb } from '../lab/gateway.js';
import { type Build, buildRelease, FIRST_RELEASE, needsRelease } from '../lab/release.js';
import { until } from '../lab/until.js';
import { noise, TREE, VERSIONS } from './contents.js';
import { CURRENT, formatOf, MixedCluster } from './mixed-cluster.js';

const MEMBERS = [1, 2, 3];
const ALL = [...MEMBERS, 4];
const SNAPSHOT = /Catching up from a snapshot/;
const MAX_ROUNDS = 500;

t.test('a rolling upgrade from the first release', needsRelease(FIRST_RELEASE), async (t) => {
  const RELEASED = await buildRelease(FIRST_RELEASE);
  const cluster = new MixedCluster({ nodes: ALL.length });
  t.teardown(() => cluster.close());
  const admin = cluster.commandsOf(RELEASED);
  const ada = cluster.commandsOf(RELEASED, 'ada');
  const upgradedAda = cluster.commandsOf(CURRENT, 'ada');

  await admin(['init', '--data', cluster.dataOf(1), '--code', '2+1']);
  cluster.serveWith(RELEASED, 1);
  await cluster.untilRunning([1]);
  const options = { home: cluster.home, interface: 'lo', cache: false };
  const oldClient = await RELEASED.connect(options);
  const newClient = await CURRENT.connect(options);
  t.teardown(() => Promise.all([oldClient.close(), newClient.close()]));
  for (const number of ALL.slice(1)) {
    const invite = await oldClient.inviteNode({ storageOnly: !MEMBERS.includes(number) });
    cluster.serveWith(RELEASED, number, '--join', invite);
  }
  await cluster.untilRunning(ALL);
  await cluster.untilStatus('all members vote', ({ nodes }) =>
    nodes.every(({ role }) => role !== 'learner'),
  );

  await t.rejects(newClient.availability(), {
    code: 'newer-format',
    message: /older release.*Upgrade/,
  });

  const tree = writeTree(TREE);
  await oldClient.put(tree, '/tree', { recursive: true });
  for (const content of VERSIONS) await oldClient.writeFile('/versions.bin', content);
  await oldClient.writeFile('/tree/removed.txt', 'removed');
  await ada(['login', await oldClient.inviteUser('ada', { roles: ['staff'] })]);
  await oldClient.access.grant('role:staff', 'read', '/tree');
  await oldClient.remove('/tree/removed.txt');
  const share = await oldClient.access.createShare('/versions.bin');
  const synced = writeTree({ 'thesis.txt': 'first draft' });
  await ada(['sync', synced, '/home/ada/synced']);
  await ada(['pin', '/home/ada']);

  const written = new Map<string, Buffer>();

  /** Each client writes a file that the other reads. */
  async function exchangeFiles(): Promise<void> {
    for (const [writer, reader] of [
      [oldClient, newClient],
      [newClient, oldClient],
    ]) {
      const path = `/work/${written.size}`;
      const content = noise(path, 100 + (written.size % 3) * 40_000);
      await writer.writeFile(path, content);
      written.set(path, content);
      if (!(await reader.readFile(path)).equals(content)) throw new Error(`${path} has changed.`);
    }
  }

  /** No write or read may fail before, during or after the step. */
  async function whileWorking(step: () => Promise<unknown>): Promise<void> {
    let isDone = false;
    const work = async () => {
      for (let round = 0; !isDone && round < MAX_ROUNDS; round++) {
        await exchangeFiles();
        await pause(250);
      }
      await exchangeFiles();
    };
    await Promise.all([work(), step().finally(() => (isDone = true))]);
  }

  async function restart(number: number, build: Build): Promise<void> {
    await whileWorking(async () => {
      await cluster.shutDown(number);
      cluster.serveWith(build, number);
      await cluster.untilRunning(ALL);
    });
  }

  async function checkCatalogs(t: Test): Promise<void> {
    const [first, ...others] = await cluster.catalogsInStep(MEMBERS);
    for (const { rows } of others) t.same(rows, first.rows, 'the catalogs have the same rows');
  }

  /** With one member off, the other two start again with logs that do not reach back to it. */
  async function leaveBehind(number: number, build: Build): Promise<void> {
    const others = MEMBERS.filter((other) => other !== number);
    await cluster.shutDown(number);
    await exchangeFiles();
    await cluster.catalogsInStep(others);
    await Promise.all(others.map((other) => cluster.shutDown(other)));
    for (const other of others) await cluster.trimLog(other);
    for (const other of others) cluster.serveWith(build, other);
    await cluster.untilRunning(others);
    await exchangeFiles();
  }

  /** Each kind of database of the nodes and the clients, with the formats that it is found in. */
  async function formats(): Promise<string[]> {
    const found = new Set<string>();
    for (const path of filesBelow(cluster.folder).filter((path) => path.endsWith('.db')))
      found.add(`${/^[a-z]+/.exec(basename(path))?.[0]} ${await formatOf(path)}`);
    return [...found].sort();
  }

  t.test('a new member catches up from an old leader through the log', async (t) => {
    await whileWorking(() => cluster.shutDown(3));
    await makeChangesOfLevel1(oldClient, 'early');
    const node = cluster.serveWith(CURRENT, 3);
    await whileWorking(() => cluster.untilRunning(ALL));
    await checkCatalogs(t);
    t.notMatch(node.stderr, SNAPSHOT);
  });

  t.test('a new member catches up from an old leader through a snapshot', async (t) => {
    await leaveBehind(3, RELEASED);
    const node = cluster.serveWith(CURRENT, 3);
    await whileWorking(() => cluster.untilRunning(ALL));
    await checkCatalogs(t);
    t.match(node.stderr, SNAPSHOT);
  });

  t.test('a node goes back to the release, works there, and is upgraded again', async (t) => {
    for (const build of [RELEASED, CURRENT]) {
      await restart(3, build);
      await checkCatalogs(t);
      t.notMatch(cluster.nodes.get(3)?.stderr, /damaged|snapshot|earlier state|forgot/i);
    }
  });

  t.test('an old member catches up from a new leader through the log', async (t) => {
    await restart(2, CURRENT);
    await whileWorking(() => cluster.shutDown(1));
    await makeChangesOfLevel1(newClient, 'late');
    const node = cluster.serveWith(RELEASED, 1);
    await whileWorking(() => cluster.untilRunning(ALL));
    await checkCatalogs(t);
    t.notMatch(node.stderr, SNAPSHOT);
  });

  t.test('an old member catches up from a new leader through a snapshot', async (t) => {
    await leaveBehind(1, CURRENT);
    const node = cluster.serveWith(RELEASED, 1);
    await whileWorking(() => cluster.untilRunning(ALL));
    await checkCatalogs(t);
    t.match(node.stderr, SNAPSHOT);
  });

  t.test("a device's journal and synced folder serve both releases in turn", async (t) => {
    await ada(['put', '--offline', '-', '/home/ada/train.txt'], 'by the release');
    await upgradedAda(['sync']);
    t.equal(String(await oldClient.readFile('/home/ada/train.txt')), 'by the release');
    writeFileSync(join(synced, 'thesis.txt'), 'second draft');
    await upgradedAda(['sync', synced, '/home/ada/synced']);
    t.equal(String(await oldClient.readFile('/home/ada/synced/thesis.txt')), 'second draft');
    await upgradedAda(['put', '--offline', '-', '/home/ada/bus.txt'], 'by this checkout');
    await ada(['sync']);
    t.equal(String(await newClient.readFile('/home/ada/bus.txt')), 'by this checkout');
  });

  t.test('the level and all formats stay at 1 until the last node is upgraded', async (t) => {
    await restart(1, CURRENT);
    t.same((await oldClient.status()).protocol, { level: 1, waitsFor: ['pc-4'] });
    await newClient.access.grant('role:staff', 'read', '/work', { days: 'mon' });
    await t.rejects(
      newClient.access.grant('role:staff', 'read', '/work', { days: 'thu', add: true }),
      { code: 'incompatible' },
    );
    const needsLevel2 = { code: 'incompatible', message: /Upgrade LanStore on pc-4/ };
    await t.rejects(newClient.availability(), needsLevel2);
    await t.rejects(newClient.setPolicy('/work', { available: 'best-effort' }), needsLevel2);
    t.same(await formats(), ['cache 1', 'catalog 1', 'folder 1', 'journal 1', 'log 1']);
  });

  t.test('the level rises with the last node, and the release is refused', async (t) => {
    const catalog = join(cluster.dataOf(3), 'catalog.db');
    await cluster.shutDown(4);
    await cluster.shutDown(3);
    cluster.serveWith(CURRENT, 4);
    await whileWorking(() =>
      cluster.untilStatus('the level is 2', ({ protocol }) => protocol.level === 2),
    );

    const shards = () => fingerprint(join(cluster.dataOf(3), 'shards'));
    const tooOld = /protocol level 2, and this node's release speaks.*Upgrade LanStore/;
    for (const [format, stderr] of [
      [1, tooOld],
      [2, /has format 2, and this release reads up to 1\. Upgrade LanStore/],
    ] as const) {
      t.equal(await formatOf(catalog), format);
      const before = shards();
      const refused = cluster.serveWith(RELEASED, 3);
      await until('the release gives up', () => !refused.isRunning);
      t.match(await refused.result, { code: 1, stderr }, `on a catalog of format ${format}`);
      t.same(shards(), before, 'its shards are unharmed');
      const node = cluster.serveWith(CURRENT, 3);
      await cluster.untilRunning(ALL);
      await exchangeFiles();
      await checkCatalogs(t);
      t.notMatch(node.stderr, /damaged|snapshot/i, 'and so are its log and its catalog');
      // This leaves a write-ahead log, which the release copies into the catalog without checksums.
      if (format === 1) await cluster.kill(3);
    }

    const joiner = cluster.serveWith(RELEASED, 5, '--join', await oldClient.inviteNode());
    await until('the release gives up', () => !joiner.isRunning);
    t.match(await joiner.result, { code: 1, stderr: tooOld }, 'as a new node');
  });

  t.test('the released client works at level 2', async (t) => {
    await admin(['put', '-r', tree, '/again']);
    const copy = newTarget();
    await ada(['get', '-r', '/tree', copy]);
    t.same(fingerprint(copy), fingerprint(tree), 'get, by a grant of the release');
    t.match(await admin(['ls', '/again']), /notes.*stripes\.bin/s, 'put and ls');
    const status: ClusterStatus = JSON.parse(await admin(['status', '--json']));
    t.match(status, { writable: true, protocol: { level: 2 } }, 'status');
    t.match(await admin(['events']), /pc-3/, 'events');

    await admin(['grant', 'user:ada', 'write', '/again', '--days', 'mon']);
    await newClient.access.grant('user:ada', 'write', '/again', { days: 'thu', add: true });
    t.match(await admin(['acl', '/again']), /user:ada +write.*mon.*user:ada +write.*thu/s);
    t.same(
      (await oldClient.access.grants())
        .filter(({ path }) => path === '/again')
        .map(({ days }) => days),
      ['mon', 'thu'],
      'grants',
    );

    await newClient.writeFile('/home/ada/synced/comments.txt', 'more figures');
    writeFileSync(join(synced, 'thesis.txt'), 'the third draft');
    await ada(['put', '--offline', '-', '/home/ada/plane.txt'], 'written offline');
    await ada(['sync']);
    await ada(['sync', synced, '/home/ada/synced']);
    t.equal(String(await newClient.readFile('/home/ada/plane.txt')), 'written offline');
    t.equal(String(await newClient.readFile('/home/ada/synced/thesis.txt')), 'the third draft');
    t.equal(readFileSync(join(synced, 'comments.txt'), 'utf8'), 'more figures');

    const { url } = await startWeb(cluster);
    const link = new URL((await admin(['share', '/again/stripes.bin'])).trim());
    t.ok((await ask(url, 'GET', link.pathname)).body.equals(TREE['stripes.bin']), 'share');
    t.ok((await ask(url, 'GET', `/s/${share}`)).body.equals(VERSIONS[1]), 'a link of the release');

    t.match(await ada(['trash', '/tree']), /removed\.txt/, 'its reader still sees the trash');
    await admin(['restore', '/tree/removed.txt']);
    t.equal(String(await newClient.readFile('/tree/removed.txt')), 'removed');
  });

  t.test('nothing is lost or damaged', async (t) => {
    t.match(JSON.parse(await cluster.ok('scrub', '--wait', '--json')), { badShards: 0 });
    await checkCatalogs(t);
    const events: ClusterEvent[] = await newClient.readEvents({ limit: 1000 });
    t.same(
      events.filter(({ kind }) => ['metadata', 'fork', 'damage'].includes(kind)),
      [],
    );
    for (const client of [oldClient, newClient]) {
      const changed = [];
      for (const [path, content] of written)
        if (!(await client.readFile(path)).equals(content)) changed.push(path);
      t.same(changed, [], `${written.size} files read back`);
      for (const [at, content] of VERSIONS.entries())
        t.ok((await client.readFile('/versions.bin', { version: at + 1 })).equals(content));
    }
  });
});

/** Entries whose effect or wording differs at level 2. At level 1 both releases must apply them alike. */
async function makeChangesOfLevel1(store: LanStore, name: string): Promise<void> {
  const { access } = store;
  const top = `/${name} course`;
  const refused = (change: Promise<unknown>, code: string) =>
    change.then(
      () => Promise.reject(new Error(`A change was not refused as ${code}.`)),
      (error) => (error.code === code ? undefined : Promise.reject(error)),
    );

  await store.mkdir(`${top}/ `, { parents: true });
  const deep = `${top}/a${`/${'d'.repeat(250)}`.repeat(16)}`;
  await store.mkdir(deep, { parents: true });
  await store.move(`${top}/a`, `${top}/${'a'.repeat(250)}`);
  await store.move(`${top}/${'a'.repeat(250)}`, `${top}/a`);

  await access.addUser(name, { roles: ['class'] });
  await access.addRole('tutor', name);
  await access.setQuota(name, 1000);
  await access.grant('role:class', 'read', top, { days: 'mon', hours: '10:00-12:00' });
  await access.grant('role:class', 'read', top, { days: 'thu', hours: '14:00-16:00' });
  await access.grant('role:class', 'write', `${top}/a`);
  await access.grant('role:class', 'read', `${top}/a`);
  await access.grant('role:nobody', 'read', top);
  await access.revoke('role:class', `${top}/a`);
  await refused(access.revoke('role:class', `${top}/a`), 'not-found');
  await access.disableUser(name);
  await refused(store.inviteUser(name), 'invalid-argument');

  await store.remove(`${top}/a`, { recursive: true });
  await store.restore(`${top}/a`);
  await store.remove(`${top}/ `, { recursive: true });
  await store.setSetting('quota.default', name === 'late' ? '1,5 GB' : '2 GB');
}
