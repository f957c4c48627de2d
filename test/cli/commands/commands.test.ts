import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { MIB } from '../../../src/base/limits.js';
import { describeProgress } from '../../../src/cli/output/progress.js';
import { Cluster } from '../../lab/cluster.js';
import { filesBelow, scratchFolder, writeTree } from '../../lab/files.js';
import { needs } from '../../lab/needs.js';
import { LANSTORE } from '../../lab/process.js';
import { until } from '../../lab/until.js';
import { SeededRandom } from '../../sim/random.js';

const cluster = await Cluster.start({ nodes: 3, serveFlags: ['--log-level', 'debug'] }, t);
const json = async (...args: string[]) => JSON.parse(await cluster.ok(...args, '--json'));
const STACK_TRACE = /\n\s+at /;
const video = new SeededRandom(1).bytes(20 * MIB);

/** In a shell, where `lanstore` is the command and `$1` the first argument. */
function shell(script: string, args: string[] = [], wrapper: string[] = []) {
  const prelude = `lanstore() { '${LANSTORE.join("' '")}' "$@"; }; set -o pipefail; `;
  return cluster.spawn([...wrapper, 'bash', '-c', prelude + script, 'bash', ...args]).result;
}

t.test('a pipe is stored, and read back whole or in ranges', async (t) => {
  t.match(await cluster.launch(['put', '-', '/video/a.mp4'], { input: video }).result, {
    code: 0,
    stdout: /^$/,
    stderr: /^$/,
  });
  t.ok(video.equals((await cluster.run('cat', '/video/a.mp4')).bytes));
  for (const [range, start, end] of [
    ['5-9', 5, 10],
    ['0-0', 0, 1],
    ['20971510-', -10],
    ['-3', -3],
  ] as const)
    t.same(
      (await cluster.run('cat', '/video/a.mp4', '--range', range)).bytes,
      video.subarray(start, end),
    );
  t.match(await shell('lanstore cat /video/a.mp4 | head -c 10 | wc -c'), {
    code: 0,
    stdout: /^10\n$/,
    stderr: /^$/,
  });
});

t.test('reports have the promised fields', async (t) => {
  t.match(await json('ls', '/video'), [{ name: 'a.mp4', type: 'file', size: 20 * MIB }]);
  t.match(await json('stat', '/video/a.mp4'), {
    id: /^[\da-f-]{36}$/,
    size: 20 * MIB,
    version: 1,
    blake3: /^[\da-f]{64}$/,
    mtime: /^20/,
  });
  t.same(await json('du', '/'), { path: '/', bytes: 20 * MIB, files: 1, folders: 1 });
  t.match(await json('df'), { logicalBytes: 20 * MIB, availableBytes: Number });
  const status = await cluster.status();
  t.match(status, {
    health: 'healthy',
    writable: true,
    leader: /^pc-/,
    tolerates: 1,
    logicalBytes: 20 * MIB,
    packs: { total: 3, degraded: 0, unavailable: 0 },
  });
  t.ok(status.storedBytes > 30 * MIB && status.storedBytes < 31 * MIB);
  t.match(status.nodes[0], {
    name: 'pc-1',
    state: 'up',
    role: /leader|voter/,
    capacityBytes: Number,
    usedBytes: Number,
  });
  t.match(await cluster.ok('status'), /healthy: data survives 1 more failure[^]*pc-3 +up/);
});

t.test('put, get and mv name their targets as cp and mv do', async (t) => {
  const source = writeTree({ 'd/f': '1' });
  const target = scratchFolder();
  const script = `cd "$1"
    lanstore put d/f /cp/new && lanstore put d/f /cp && lanstore put -r d /cp && lanstore put -r d /cp/e &&
    lanstore mkdir -p /cp/x/y && lanstore mv /cp/new /cp/x && lanstore rm -r /cp/x/y &&
    lanstore get -r /cp "$2" && lanstore get /cp/f "$2/made/g" && lanstore get -r /cp/d "$2/h"`;
  t.match(await shell(script, [source, target]), { code: 0 });
  t.same(
    filesBelow(target)
      .map((path) => path.slice(target.length))
      .sort(),
    ['/cp/d/f', '/cp/e/f', '/cp/f', '/cp/x/new', '/h/f', '/made/g'],
  );
});

t.test('failures exit with 1 and wrong usage with 2, naming the cause', async (t) => {
  const cases: [string, number, RegExp][] = [
    ['get /nothing x', 1, /\/nothing does not exist/],
    ['get /video x', 1, /Use -r/],
    ['rm /video', 1, /Use -r/],
    ['mv /video /video/inside', 1, /into itself/],
    ['rm -r /video/old/..', 1, /not removed/],
    ['mkdir /video', 1, /exists already/],
    ['put /no/such/file /f', 1, /no such file/],
    ['login lanstore_abc', 1, /cut short/],
    ['ls video', 2, /start with "\/"/],
    ['cat /video/a.mp4 --range 9-5', 2, /like 0-1023/],
    ['config set cod 7+3', 2, /no setting "cod"/],
    ['config set code 250+6', 2, /up to 255/],
    ['serve --data x --capacity lots', 2, /not a size/],
    ['stauts', 2, /Did you mean status/],
  ];
  for (const [line, code, stderr] of cases) {
    const result = await cluster.launch(line.split(' '), { cwd: scratchFolder() }).result;
    t.match(result, { code, stderr, stdout: /^$/ }, line);
    t.notMatch(result.stderr, STACK_TRACE);
  }
});

t.test('every command has help with an example', async (t) => {
  const names = [...(await cluster.ok('--help')).matchAll(/^ {2}(?!help)([a-z]+) {2}/gm)].map(
    ([, name]) => name,
  );
  t.ok(names.length >= 17);
  for (const name of names)
    t.match(await cluster.ok(name, '--help'), new RegExp(`Example:\n  (sudo )?lanstore ${name}`));
});

t.test('no control code reaches a terminal', async (t) => {
  const name = '\x1b]0;owned\x07\x9b2J\nline';
  await cluster.ok('mkdir', '-p', `/odd/${name}`);
  for (const args of [
    ['ls', '/odd'],
    ['ls', '-lR', '/'],
    ['ls', '--json', '/odd'],
    ['stat', `/odd/${name}`],
    ['cat', `/odd/${name}`],
  ]) {
    const { stdout, stderr } = await cluster.run(...args);
    t.match(stdout + stderr, 'owned');
    t.notMatch(stdout + stderr, /[^\P{Cc}\n]|\nline/u);
  }
  t.equal((await json('ls', '/odd'))[0].name, name);
});

t.test(
  'put -r names what it cannot read, stores the rest and exits with 1',
  needs('setpriv'),
  async (t) => {
    const source = writeTree({ good: 'x', secret: 'x' });
    fs.chmodSync(join(source, 'secret'), 0);
    execFileSync('mkfifo', [join(source, 'pipe')]);
    const withoutRootsRights =
      process.getuid?.() === 0 ? ['setpriv', '--bounding-set=-all', '--inh-caps=-all'] : [];
    const result = await shell('lanstore put -r "$1" /partly', [source], withoutRootsRights);
    t.match(result, { code: 1, stderr: /pipe: it is a FIFO[^]*secret: permission denied/ });
    t.equal(await cluster.ok('ls', '/partly'), 'good\n');
  },
);

t.test(
  'a full local disk leaves the old file, and no part of the new one',
  needs('root'),
  async (t) => {
    const script =
      'mount -t tmpfs -o size=2m none "$1"; cd "$1"; echo old > a.mp4; lanstore get /video/a.mp4 .; echo $?; ls -A; cat a.mp4';
    const { stdout, stderr } = await shell(script, [scratchFolder()], ['unshare', '--mount']);
    t.equal(stdout, '1\na.mp4\nold\n');
    t.match(stderr, /^lanstore: Cannot write \S+: the local disk is full\.\n$/);
  },
);

t.test('an append whose input is refused makes no file', async (t) => {
  t.match(await shell('lanstore append /unmade < /'), { code: 1, stderr: /is a folder/ });
  t.match(await cluster.run('stat', '/unmade'), { code: 1, stderr: /does not exist/ });
});

t.test(
  'a block device is read and written through stdin and stdout',
  needs('root', 'losetup'),
  async (t) => {
    const script = `cd "$1"; truncate -s 20M disk; device=$(losetup -f --show disk); trap 'losetup -d $device' EXIT
    lanstore cat /video/a.mp4 > $device && lanstore put - /image < $device`;
    t.match(await shell(script, [scratchFolder()]), { code: 0 });
    t.ok(video.equals((await cluster.run('cat', '/image')).bytes));
    t.match(await shell('lanstore put - /image < /'), { code: 1, stderr: /is a folder/ });
  },
);

t.test('get keeps a private file private', async (t) => {
  const target = join(writeTree({ f: 'old' }), 'f');
  fs.chmodSync(target, 0o600);
  await cluster.ok('get', '/cp/f', target);
  t.equal(fs.statSync(target).mode & 0o777, 0o600);
});

t.test(
  'an init that fails leaves the login in use, and can be repeated',
  needs('root'),
  async (t) => {
    const script = `mount -t tmpfs -o size=8k none "$1"; lanstore init --data "$1"; echo $?; lanstore ls /video
    mount -o remount,size=9m "$1"; LANSTORE_HOME="$1/home" lanstore init -q --data "$1"; echo $?`;
    t.equal(
      (await shell(script, [scratchFolder()], ['unshare', '--mount'])).stdout,
      '1\na.mp4\n0\n',
    );
  },
);

t.test(
  'progress shows on a terminal, with the rate and the time left',
  needs('script'),
  async (t) => {
    const command = `(head -c 9000000 /dev/zero; sleep 1) | '${LANSTORE.join("' '")}' put - /shown`;
    t.match(
      (await cluster.spawn(['script', '-qec', command, '/dev/null']).result).stdout,
      /Stored 1 file, 8\.6 MiB/,
    );
    t.match(
      describeProgress({ bytes: 25 * MIB, totalBytes: 100 * MIB }, MIB),
      /25% +25.0 MiB of 100 MiB +1.0 MiB\/s +1m 15s left/,
    );
  },
);

t.test('a setting holds for the next write', async (t) => {
  await cluster.ok('config', 'set', 'code', ' 1 + 2 ');
  t.equal(await cluster.ok('config', 'get', 'code'), '1+2\n');
  t.match(await cluster.status(), { code: { k: 1, m: 2 } });
});

t.test('a second device logs in with an invite as Windows saves it', async (t) => {
  const invite = await cluster.ok('invite', 'user', 'admin');
  const env = { LANSTORE_HOME: scratchFolder() };
  t.match(invite, /^lanstore_\S+\n$/);
  t.match(await cluster.launch(['ls'], { env }).result, { code: 1, stderr: /not logged in/ });
  await cluster
    .launch(['login', '-'], { env, input: Buffer.from(`\ufeff"${invite.trim()}"\r\n`, 'utf16le') })
    .succeeded();
  t.match(await cluster.launch(['ls'], { env }).result, { code: 0, stdout: /video/ });
  t.match(await cluster.launch(['login', invite], { env }).result, { code: 1, stderr: /used up/ });
});

t.test('a data folder serves one node and one cluster', async (t) => {
  t.match(await cluster.run('serve', '--data', cluster.dataOf(2)), {
    code: 1,
    stderr: /Another LanStore node is running/,
  });
  t.match(await cluster.run('init', '--data', cluster.dataOf(2)), {
    code: 1,
    stderr: /holds a node already/,
  });
  t.match(await cluster.run('serve', '--data', scratchFolder()), {
    code: 1,
    stderr: /holds no node/,
  });
});

t.test('secrets are in private files and in no log', async (t) => {
  const keyFiles = [
    join(cluster.home, 'profile.json'),
    ...cluster.numbers.map((n) => join(cluster.dataOf(n), 'node.json')),
  ];
  const secrets = keyFiles.map((path) =>
    Buffer.from(JSON.parse(fs.readFileSync(path, 'utf8')).seed, 'base64'),
  );
  const logs = cluster.logs();
  t.match(logs, /"node":"pc-3","msg":"A node has joined"/);
  for (const secret of [
    cluster.invite.slice(9, 120),
    ...secrets.flatMap((seed) => [seed.toString('hex'), seed.toString('base64'), seed.join()]),
  ])
    t.notOk(logs.includes(secret));
  t.same(
    filesBelow(cluster.folder).filter((path) => fs.statSync(path).mode & 0o077),
    [],
  );
});

t.test('a node stops cleanly, and starts again from a config file, ignoring --join', async (t) => {
  t.match(await cluster.nodes.get(3)?.stop('SIGTERM'), { code: 0, stderr: /The node has stopped/ });
  const config = join(cluster.folder, 'node.conf');
  fs.writeFileSync(
    config,
    '\ufeff# Room 12\r\ndata = pc-3\r\nzone = "Room 12"\r\ncapacity = 50 GiB\r\n',
  );
  const node = cluster.launch(['serve', '--config', config, '--join', 'stale']);
  await until('it runs', () => /The node is running/.test(node.stderr));
  const { nodes } = await cluster.untilStatus('it has its zone', ({ nodes }) =>
    nodes.some(({ zone }) => zone === 'Room 12'),
  );
  t.match(
    nodes.find(({ zone }) => zone),
    { name: 'pc-3', state: 'up' },
  );
});
