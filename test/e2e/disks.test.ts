/** Real disks that fill up, refuse writes and vanish, and real system calls that fail. */
import * as fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { MIB } from '../../src/base/limits.js';
import type { ClusterStatus } from '../../src/index.js';
import { Cluster } from '../lab/cluster.js';
import { flipBitIn } from '../lab/files.js';
import { needs } from '../lab/needs.js';
import { SmallDisks } from '../lab/small-disks.js';
import { until } from '../lab/until.js';
import { SeededRandom } from '../sim/random.js';

const video = new SeededRandom(1).bytes(2 * MIB);

const diskOf = ({ nodes }: ClusterStatus, number: number) =>
  nodes.find(({ name }) => name === `pc-${number}`)?.disk;

t.test('three members and a storage-only node', needs('root', 'strace', 'nsenter'), async (t) => {
  const disks = await SmallDisks.start();
  const cluster = new Cluster({ nodes: 3, code: '3+1', site: disks });
  t.teardown(() => cluster.close());
  for (const number of [1, 2, 3, 4]) disks.mount(cluster.dataOf(number), '48m');
  await cluster.found();
  await cluster.fill();
  cluster.serve(4, '--join', (await cluster.ok('invite', 'node', '--storage-only')).trim());
  await cluster.untilUp(4);
  await cluster.launch(['put', '-', '/video'], { input: video }).succeeded();

  const isWhole = async () => video.equals((await cluster.run('cat', '/video')).bytes);
  const untilSafe = () =>
    cluster.untilStatus(
      'all is well',
      ({ verdict, nodes }) => verdict.level === 'safe' && nodes.every(({ offload }) => offload),
    );

  /** Makes system calls of a running node fail. */
  const inject = async (number: number, ...flags: string[]) => {
    const pid = String(cluster.nodes.get(number)?.child.pid);
    const tracer = cluster.spawn(['strace', '-f', '-y', '-s', '0', '-p', pid, ...flags]);
    await until('it is attached', () => /attached/.test(tracer.stderr));
    return tracer;
  };

  await t.test('a log whose sync has failed is written again before it is used', async (t) => {
    const trace = join(cluster.folder, 'trace');
    const node = cluster.nodes.get(2)!;
    const tracer = await inject(
      2,
      ...['-o', trace, '-P', join(cluster.dataOf(2), 'log.db-wal')],
      ...['-e', 'trace=pwrite64,fdatasync', '-e', 'inject=fdatasync:error=ENOSPC'],
    );
    await cluster.ok('mkdir', '/taken-by-the-others');
    const status = await cluster.untilStatus('it says so', (one) => diskOf(one, 2)?.isLogStopped);
    t.match(status.verdict, { level: 'warning', headline: /^The disk of pc-2 is full/ });
    await tracer.stop('SIGTERM');

    const [, afterFailure] = fs.readFileSync(trace, 'utf8').split('(INJECTED)');
    t.match(afterFailure, /pwrite64\(.*log\.db-wal.*, \d{5,}, 0[) ]/, 'from its first byte');
    await untilSafe();
    t.match(node.stderr, /takes up its duties/);
  });

  await t.test('nodes on full disks serve reads, and go on when there is room', async (t) => {
    // A clean stop leaves no write-ahead log, whose space the next start could use.
    await Promise.all([3, 4].map((number) => cluster.nodes.get(number)?.stop('SIGTERM')));
    for (const number of [2, 3, 4]) {
      fs.rmSync(disks.outside(join(cluster.dataOf(number), 'ballast')), { force: true });
      disks.keepFull(cluster.dataOf(number));
    }
    // Two start on a full disk, and the third meets it with a write.
    cluster.serve(3);
    cluster.serve(4);
    const refused = await until('a write is refused', async () => {
      const result = await cluster.run('mkdir', `/try-${performance.now()}`);
      return /disks of .* are full/.test(result.stderr) ? result : undefined;
    });
    t.match(refused, { code: 1, stderr: /Free some disk on pc-2/ });
    const status = await cluster.untilStatus('all three say so', (one) =>
      [2, 3, 4].every((number) => diskOf(one, number)?.isLogStopped),
    );
    t.match(status, { writable: false, packs: { degraded: 0, unavailable: 0 } });
    t.match(status.verdict.headline, /^No quorum.*: the disks of (pc-\d(, | and )?){3} are full$/);
    t.notMatch(JSON.stringify([status.verdict, status.warnings]), /switch on/i);
    t.match(await cluster.ok('events'), /The disk of pc-4 is full/);
    t.ok(await isWhole());

    await cluster.kill(1);
    t.ok(await isWhole(), 'with only full nodes left');
    cluster.serve(1);
    for (const number of [2, 3, 4]) disks.free(cluster.dataOf(number));
    await untilSafe();
  });

  await t.test('a member starts on a read-only disk, and its vote does not count', async (t) => {
    await cluster.kill(3);
    disks.run('mount', '-o', 'remount,ro', cluster.dataOf(3));
    cluster.serve(3);
    const status = await cluster.untilStatus('it says so', (one) => one.leader && diskOf(one, 3));
    t.match(diskOf(status, 3), { kind: 'read-only', errno: 'EROFS', isLogStopped: true });
    t.match(
      status.writeNeeds?.find(({ kind }) => kind === 'votes'),
      { count: 2, up: 2 },
    );
    disks.run('mount', '-o', 'remount,rw', cluster.dataOf(3));
    await untilSafe();
    await cluster.launch(['put', '-', '/again'], { input: 'written' }).succeeded();
  });

  await t.test("a shard whose sync fails, or whose folder's does, gets no receipt", async (t) => {
    for (const [number, call] of [
      [4, 'fdatasync'],
      [2, 'fsync'],
    ] as const) {
      const tracer = await inject(number, '-e', `trace=${call}`, '-e', `inject=${call}:error=EIO`);
      const storedBytes = (status: ClusterStatus) =>
        status.nodes.find(({ name }) => name === `pc-${number}`)?.storedBytes;
      const before = storedBytes(await cluster.untilUp(4));
      await cluster.launch(['put', '-', `/${call}`], { input: call }).succeeded();
      const status = await cluster.untilStatus('it says so', (one) => diskOf(one, number));
      t.equal(storedBytes(status), before);
      t.match(
        status.verdict.advice,
        new RegExp(`pc-${number} is failing: EIO at \\S+ in its data`),
      );
      await tracer.stop('SIGTERM');
    }
    // An error is told for five minutes, or until a restart.
    await cluster.kill(2, 4);
    for (const number of [2, 4]) cluster.serve(number);
    await untilSafe();
  });

  await t.test('a node whose data folder is emptied stops voting, and is repaired', async (t) => {
    await cluster.untilStatus(
      'no more shards are on their way to it',
      ({ shards, packs }) => shards.alive === 4 * packs.total,
    );
    const folder = disks.outside(cluster.dataOf(3));
    for (const name of fs.readdirSync(folder)) fs.rmSync(join(folder, name), { recursive: true });
    await cluster.ok('mkdir', '/after-the-loss');
    const status = await cluster.untilStatus(
      'the data is whole on the others',
      (one) => one.health === 'healthy' && one.nodes.some(({ storedBytes }) => storedBytes === 0),
    );
    t.match(diskOf(status, 3), { kind: 'missing', isLogStopped: true });
    t.match(status.verdict, { level: 'warning', advice: /lanstore node remove pc-3/ });
    t.notOk(fs.existsSync(join(folder, 'log.db')), 'it makes no new log');
    t.ok(await isWhole());
  });
});

t.test('one of three members has a read-only disk', needs('root', 'nsenter'), async (t) => {
  const disks = await SmallDisks.start();
  const cluster = new Cluster({ nodes: 3, code: '1+1', site: disks });
  t.teardown(() => cluster.close());
  disks.mount(cluster.dataOf(3), '48m');
  await cluster.found();
  await cluster.fill();
  const remount = (mode: string) => disks.run('mount', '-o', `remount,${mode}`, cluster.dataOf(3));

  await t.test('its damaged log is named, and mended once the disk takes writes', async (t) => {
    const log = disks.outside(join(cluster.dataOf(3), 'log.db'));
    await cluster.ok('mkdir', '/thesis');
    await until('it has the entry', () =>
      [log, `${log}-wal`].some((file) => fs.readFileSync(file).includes('/thesis')),
    );
    await cluster.nodes.get(3)?.stop('SIGTERM');
    flipBitIn(log, '/thesis', 3);
    remount('ro');
    t.match(await cluster.serve(3).result, {
      code: 1,
      stderr: /log\.db is damaged, and cannot be mended while its disk takes no writes/,
    });
    remount('rw');
    cluster.serve(3);
    await until('an event says so', async () =>
      /pc-3 has found damage in its log/.test(await cluster.ok('events')),
    );
    await cluster.untilStatus('it votes again', ({ warnings }) => warnings.length === 0);
  });

  await t.test('a drain names that disk, and ends once it is mended', async (t) => {
    await cluster.kill(3);
    remount('ro');
    cluster.serve(3);
    await cluster.untilStatus('it says so', (one) => one.leader && diskOf(one, 3));
    await cluster.ok('node', 'drain', 'pc-2', '--yes', '--no-wait');
    t.match(
      (await cluster.untilUp()).warnings.join(),
      /pc-2 cannot give up a seat until you free or mend the disk of pc-3/,
    );
    remount('rw');
    t.match(await cluster.ok('node', 'drain', 'pc-2', '--yes'), /holds nothing/);
  });
});
