/** Healing and its commands, on real processes and disks. */
import Sqlite from 'better-sqlite3';
import * as fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { MIB } from '../../../src/base/limits.js';
import { Cluster } from '../../lab/cluster.js';
import { scratchFolder } from '../../lab/files.js';
import { needs } from '../../lab/needs.js';
import { LANSTORE } from '../../lab/process.js';
import { until } from '../../lab/until.js';
import { SeededRandom } from '../../sim/random.js';

const video = new SeededRandom(1).bytes(20 * MIB);
const isWhole = async (cluster: Cluster) =>
  video.equals((await cluster.run('cat', '/video')).bytes);
const json = async (cluster: Cluster, ...args: string[]) =>
  JSON.parse(await cluster.ok(...args, '--json'));

t.test('scrub and verify find bad shard files, which are then repaired', async (t) => {
  // With no spare node, balancing cannot move a shard away from under the test.
  const cluster = await Cluster.start({ nodes: 4, code: '2+2' }, t);
  await cluster.launch(['put', '-', '/video'], { input: video }).succeeded();
  const [rotten, headless] = cluster.numbers.flatMap((number) => cluster.shardsOf(number));
  const originals = [rotten, headless].map((path) => fs.readFileSync(path));
  fs.writeFileSync(rotten, Buffer.from(originals[0]).fill(0, 9000, 9010));
  fs.writeFileSync(headless, 'gone');
  t.match(await cluster.ok('scrub', '--wait'), /found 2 bad shards, now repaired/);
  t.same(
    [rotten, headless].map((path, at) => originals[at].equals(fs.readFileSync(path))),
    [true, true],
  );
  // Reading the file would report a data shard, and its repair could come before the count.
  const parity = cluster.numbers
    .flatMap((number) => cluster.shardsOf(number))
    .find((path) => path.endsWith('.3'))!;
  fs.rmSync(parity);
  t.match(await json(cluster, 'verify'), { files: 1, shards: { alive: 11, invalid: 1 } });
  await until('it is back', () => fs.existsSync(parity));
});

t.test('one cluster through its life', async (t) => {
  const cluster = await Cluster.start({ nodes: 6, code: '2+2' }, t);
  await cluster.ok('config', 'set', 'gc.grace', '0s');
  await cluster.launch(['put', '-', '/video'], { input: video }).succeeded();

  await t.test('a copy of a data folder is refused, with the remedy', async (t) => {
    const copy = join(scratchFolder(), 'copy');
    fs.cpSync(cluster.dataOf(2), copy, { recursive: true });
    t.match(await cluster.run('serve', '--data', copy), {
      code: 1,
      stderr: /is a copy.*Remove the data folder and join again/,
    });
    await cluster.untilUp();
  });

  await t.test(
    'a damaged catalog and a damaged log are built again, and a node that is off is removed',
    async (t) => {
      await cluster.kill(2, 3);
      const damage = (number: number, name: string) => {
        fs.rmSync(join(cluster.dataOf(number), `${name}-wal`), { force: true });
        fs.writeFileSync(join(cluster.dataOf(number), name), Buffer.alloc(8192, 0xee));
      };
      damage(2, 'catalog.db');
      damage(3, 'log.db');
      cluster.serve(2);
      const node = cluster.serve(3);
      await until('pc-3 says so', () => node.stderr.includes('log is damaged'));
      await cluster.untilUp();
      t.ok(fs.existsSync(join(cluster.dataOf(3), 'log.db.damaged')));
      await cluster.untilStatus('both have caught up', ({ warnings }) => warnings.length === 0);
      await cluster.kill(3);
      await cluster.untilUp(5);
      await cluster.ok('node', 'remove', 'pc-3');
      await cluster.untilStatus(
        'it has healed',
        ({ health, nodes }) => health === 'healthy' && nodes.length === 5,
      );
    },
  );

  await t.test('a node that is up is drained and removed', async (t) => {
    const [leader] = await cluster.mostImportant(1);
    t.match(await cluster.ok('node', 'remove', `pc-${leader}`), /is removed/);
    t.match(await cluster.nodes.get(leader)?.result, { code: 1, stderr: /has been removed/ });
    t.match(await cluster.status(), { health: 'healthy', tolerates: 2 });
    t.match(await cluster.run('node', 'drain', 'pc-9'), { code: 1, stderr: /no node "pc-9"/ });
  });

  await t.test(
    'with the majority gone, reads work, writes say why not, and recover starts again',
    async (t) => {
      const [first, second, survivor, other] = await cluster.mostImportant(4);
      await cluster.kill(survivor);
      t.match(await cluster.run('recover', '--data', cluster.dataOf(survivor)), {
        code: 1,
        stderr: /needs no recovery/,
      });
      await cluster.ok('mkdir', '/latest');
      await cluster.kill(first, second);
      t.match(await cluster.run('mkdir', '/refused'), {
        code: 1,
        stderr: /Switch on 2 of .*lanstore recover/,
      });
      t.match(await cluster.run('ls', '/'), { code: 0, stdout: /latest/, stderr: /may be stale/ });
      t.match(await cluster.run('recover', '--data', cluster.dataOf(survivor)), {
        code: 1,
        stderr: new RegExp(`pc-${other} has \\d+ changes? that this node lacks`),
      });

      await cluster.kill(other);
      t.match(
        await cluster.ok('recover', '--data', cluster.dataOf(other)),
        /is now the only voter. Fenced: [^]*Changes after 20.* may be lost/,
      );
      for (const number of [other, survivor, first]) cluster.serve(number);
      await cluster.untilUp(3);
      await cluster.ok('mkdir', '/again');
      t.equal(await cluster.ok('ls', '/'), 'again\nlatest\nvideo\n');
      t.ok(await isWhole(cluster));
      t.match(cluster.nodes.get(first)?.stderr, /Catching up from a snapshot/);

      await t.test('which a fenced member can undo', async (t) => {
        await cluster.ok('node', 'remove', `pc-${second}`);
        t.match(await cluster.serve(second).result, { code: 1, stderr: /has been removed/ });
        await cluster.kill(other, survivor);
        t.match(await cluster.run('recover', '--undo', '--data', cluster.dataOf(other)), {
          code: 1,
          stderr: /No recovery has replaced/,
        });
        await cluster.kill(first);
        await cluster.ok('recover', '--undo', '--data', cluster.dataOf(first));
        for (const number of [first, other, survivor]) cluster.serve(number);
        // A member that has not yet heard of the undo would still refuse the node that it removed.
        await cluster.untilUp(3);
        cluster.serve(second);
        await cluster.untilUp(4);
        t.equal(await cluster.ok('ls', '/'), 'latest\nvideo\n');
        t.ok(await isWhole(cluster));
        t.match(await cluster.ok('events'), `A recovery has been undone on pc-${first}`);
      });
    },
  );
});

t.test(
  "when the PC's owner fills the disk, writes are refused, and reading and deleting work",
  needs('root'),
  async (t) => {
    const cluster = new Cluster({ nodes: 1 });
    t.teardown(() => cluster.close());
    const disk = scratchFolder();
    const script = `mount -t tmpfs -o size=80m none "$0" && "$@" init -q --data "$0/node" && exec "$@" serve --name pc-1 --data "$0/node"`;
    const node = cluster.spawn(['unshare', '--mount', 'sh', '-c', script, disk, ...LANSTORE]);
    await until('it runs', () => /leads/.test(node.stderr));
    await cluster.launch(['put', '-', '/video'], { input: video }).succeeded();
    t.throws(
      () =>
        fs.writeFileSync(`/proc/${node.child.pid}/root${disk}/holiday.mp4`, Buffer.alloc(80 * MIB)),
      { code: 'ENOSPC' },
    );

    for (let number = 0; number < 3; number++) await cluster.ok('mkdir', `/${number}`);
    await cluster.ok('rm', '/0');
    t.match(await cluster.launch(['put', '-', '/more'], { input: video }).result, {
      code: 1,
      stderr: /full/,
    });
    t.ok(await isWhole(cluster));
    t.match(node.stderr, /The disk is full/);
  },
);

t.test('a limit on the capacity outlasts a restart without the option', async (t) => {
  const cluster = await Cluster.start({ nodes: 1 }, t);
  for (const flags of [['--capacity', '7M'], []]) {
    await cluster.kill(1);
    cluster.serve(1, ...flags);
    t.equal((await cluster.untilUp()).nodes[0].capacityBytes, 7 * MIB);
  }
});

t.test('a catalog that rots and a shards folder that vanishes are both made good', async (t) => {
  const cluster = await Cluster.start({ nodes: 4, code: '2+1' }, t);
  await cluster.launch(['put', '-', '/video'], { input: video }).succeeded();
  await cluster.nodes.get(2)?.stop('SIGTERM');
  const path = join(cluster.dataOf(2), 'catalog.db');
  const database = new Sqlite(path);
  const page = database
    .prepare("SELECT rootpage FROM sqlite_schema WHERE name = 'nodes'")
    .pluck()
    .get();
  database.close();
  fs.writeFileSync(
    path,
    fs.readFileSync(path).fill(0, 4096 * (Number(page) - 1), 4096 * Number(page)),
  );
  const node = cluster.serve(2);
  await cluster.untilUp();
  t.match(node.stderr, /The catalog is damaged/);

  const [fullest] = cluster.numbers.toSorted(
    (a, b) => cluster.shardsOf(b).length - cluster.shardsOf(a).length,
  );
  fs.rmSync(join(cluster.dataOf(fullest), 'shards'), { recursive: true });
  t.match(await cluster.ok('scrub', '--wait'), /now repaired/);
  t.match(await json(cluster, 'verify'), { shards: { offline: 0, invalid: 0 } });
});
