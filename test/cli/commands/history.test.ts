import * as fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { blake3 } from '../../../src/base/hash.js';
import { MIB } from '../../../src/base/limits.js';
import type { FileInfo } from '../../../src/client/files/file-info.js';
import { Cluster } from '../../lab/cluster.js';
import { writeTree } from '../../lab/files.js';
import { until } from '../../lab/until.js';

/** The commands for versions, space and offline work, on real processes. */

const cluster = await Cluster.start({ nodes: 3 }, t);
const json = async (...args: string[]) => JSON.parse(await cluster.ok(...args, '--json'));
const put = (path: string, input: string | Buffer) =>
  cluster.launch(['put', '-', path], { input }).succeeded();
const diskBytes = () =>
  cluster.numbers
    .flatMap((number) => cluster.shardsOf(number))
    .reduce((sum, path) => sum + (fs.statSync(path, { throwIfNoEntry: false })?.size ?? 0), 0);

async function laptop(name: string) {
  const device = cluster.device(name);
  await device.ok('login', (await cluster.ok('invite', 'user', 'admin')).trim());
  return device;
}

t.test('versions, --version, uuid:, cp, trash and restore', async (t) => {
  for (const content of ['one', 'three']) await put('/v/f', content);
  const all = await json('versions', '/v/f');
  t.match(all, [
    { version: 1, parent: null, size: 3 },
    { version: 2, parent: all[0].id, size: 5 },
  ]);
  t.match(await cluster.ok('versions', '/v/f'), /^VERSION +FROM.*\n1 +- +3 B.*\n2 +1 +5 B/);
  t.same(
    [
      await cluster.ok('cat', '/v/f', '--version', '1'),
      await cluster.ok('get', `uuid:${all[0].id}`, '-'),
    ],
    ['one', 'one'],
  );
  t.match(await cluster.run('cat', '/v/f', '--version', '0'), { code: 2 });
  await cluster.ok('cp', '-r', '/v', '/copy');
  await cluster.ok('rm', '-r', '/v');
  t.match(await json('trash'), [{ path: '/v', type: 'directory' }]);
  t.match(await cluster.run('ls', '/v'), { code: 1, stderr: /does not exist/ });
  await cluster.ok('restore', '/v');
  t.match(await cluster.ok('restore', '/v/f', '--version', '1'), /version 3/);
  t.same([await cluster.ok('cat', '/v/f'), await cluster.ok('cat', '/copy/f')], ['one', 'three']);
});

t.test('what is appended is followed while the pipe is open, and kept after Ctrl-C', async (t) => {
  await cluster.launch(['append', '/log'], { input: 'first\n' }).succeeded();
  const follower = cluster.launch(['cat', '--follow', '/log']);
  const writer = cluster.launch(['append', '/log'], { input: 'open' });
  writer.child.stdin?.write('second\nno newline');
  await until('it is followed', () => follower.stdout === 'first\nsecond\nno newline');
  t.match(await writer.stop('SIGINT'), { code: 130 });
  await follower.stop('SIGINT');
  t.equal(
    (await json('stat', '/log')).blake3,
    blake3(Buffer.from(follower.stdout)).toString('hex'),
  );
  t.equal((await json('versions', '/log')).length, 2);
});

t.test('two laptops work offline, and sync', async (t) => {
  const ann = await laptop('ann');
  const ben = await laptop('ben');
  await put('/shared/notes', 'first');
  await ann.ok('pin', '/shared');
  await ben.ok('cat', '/shared/notes');
  for (const [device, name] of [
    [ann, 'ann'],
    [ben, 'ben'],
  ] as const) {
    t.equal(await device.ok('cat', '--offline', '/shared/notes'), 'first');
    for (const path of ['/shared/notes', '/shared/report.txt'])
      await device.launch(['put', '-', path, '--offline'], name).succeeded();
  }
  await cluster.device('ann', { LANSTORE_OFFLINE: '1' }).ok('mkdir', '/shared/d');
  t.match(
    await ann.ok('--offline', 'ls', '-l', '/shared'),
    /dir .* d {2}\(waiting\)\n.*notes.*\n.*report.txt/,
  );
  t.match(await ann.ok('status'), /Waiting .*3 changes.*\n {2}put \/shared\/notes/);
  t.match(JSON.parse(await ann.ok('status', '--offline', '--json')), {
    journal: { waiting: 3, bytes: 6 },
  });
  t.match(await ann.run('ls', '/shared'), { stdout: /^notes\n$/, stderr: /journal has 3 changes/ });
  t.match(await ann.run('cat', '--offline', '/log'), { code: 1, stderr: /\/log is not cached/ });
  t.match(await ann.run('sync'), { code: 0, stdout: /Sent 3 changes/, stderr: /^$/ });
  t.match(await ben.run('sync'), {
    code: 0,
    stdout: /2 conflicts/,
    stderr: /saved since you read it[^]*yours is \/shared\/report#1.txt/,
  });
  await ann.ok('sync');
  t.equal(await ann.ok('cat', '--offline', '/shared/report#1.txt'), 'ben');
  t.match(await ann.ok('cache'), /Pinned.*\n +\/shared/);
});

t.test('commands that write to one journal at once, or are killed, leave it whole', async (t) => {
  const carl = await laptop('carl');
  const killed = carl.launch(['put', '--offline', '-', '/race/killed'], 'open');
  await new Promise((resolve) => killed.child.stdin?.write(Buffer.alloc(20 * MIB, 1), resolve));
  await Promise.all(
    [...'abcdef'].map((name) =>
      carl.launch(['put', '--offline', '-', `/race/${name}`], name).succeeded(),
    ),
  );
  await killed.stop();
  await carl.ok('sync');
  t.equal(await cluster.ok('ls', '/race'), 'a\nb\nc\nd\ne\nf\n');
});

t.test('sync --watch keeps a folder in step', async (t) => {
  const folder = writeTree({ a: 'a' });
  const watcher = cluster.launch(['sync', folder, '/watched', '--watch']);
  await until('it is sent', async () => (await cluster.run('cat', '/watched/a')).stdout === 'a');
  await put('/watched/b', 'b');
  await until('it is fetched', () => fs.existsSync(join(folder, 'b')));
  t.match(await watcher.stop('SIGINT'), { code: 130, stderr: /^$/ });
  for (const name of 'ab') fs.rmSync(join(folder, name));
  t.match(await cluster.run('sync', folder, '/watched'), { code: 1, stderr: /--allow-delete/ });
  t.match(await cluster.run('sync', folder), { code: 2 });
});

t.test('gc --wait empties the disks', async (t) => {
  for (const key of ['trash.keep', 'gc.grace']) await cluster.ok('config', 'set', key, '0s');
  await cluster.ok('rm', '-r', ...(await json('ls', '/')).map(({ path }: FileInfo) => path));
  t.match(await cluster.ok('gc', '--wait'), /^Freed/);
  t.equal(diskBytes(), 0);
});

t.test('with the cluster off, a plain put fails and suggests --offline', async (t) => {
  await cluster.kill(...cluster.numbers);
  const ann = cluster.device('ann');
  const [plain, unpinned, cached] = await Promise.all([
    ann.launch(['put', '-', '/shared/x'], 'x').result,
    cluster.device('ben').run('cat', '/shared/notes'),
    ann.run('cat', '/shared/notes'),
  ]);
  t.match(plain, { code: 1, stderr: /add --offline/ });
  t.match(unpinned, { code: 1, stderr: /The cache has it.*--offline/ });
  t.match(cached, { code: 0, stdout: 'ben', stderr: /comes from the cache/ });
  t.match(await ann.ok('status', '--offline'), /Nothing is waiting/);
});
