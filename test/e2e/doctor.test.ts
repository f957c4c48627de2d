import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import type { Check, Finding } from '../../src/doctor/finding.js';
import { checkBuffers } from '../../src/doctor/interfaces.js';
import { checkCluster } from '../../src/doctor/probe-cluster.js';
import { UdpNetwork } from '../../src/mcast/sockets/udp-network.js';
import { Cluster } from '../lab/cluster.js';
import { scratchFolder } from '../lab/files.js';
import { Lan } from '../lab/lan.js';
import { LANSTORE } from '../lab/process.js';
import { until } from '../lab/until.js';
import { ON_LAN } from './scene.js';

/** Two nodes, and client hosts that are each broken in another way, so that the doctors can run at once. */

const ROOT = fileURLToPath(new URL('../../', import.meta.url));
const [NODE, MAIN] = LANSTORE;

/** Prints each datagram to the wake port in hex. */
const LISTENER = `
  const socket = require('dgram').createSocket('udp4');
  socket.on('message', (bytes) => console.log(bytes.toString('hex')));
  socket.bind(9, () => console.error('ready'));`;

/** Does what a gateway does with a token. */
const BEARER = `
  import { Bearer } from './dist/client/bearer.js';
  import { connectParts } from './dist/client/connect.js';
  import { wake } from './dist/client/admin/wake.js';
  const { session } = await Bearer.open(process.argv[1], (await connectParts({})).locator);
  await wake(session, { all: true });
  process.exit();`;

/** A copy of the command that claims another version and range. */
function otherRelease(version: string, range: string): string[] {
  const root = scratchFolder();
  fs.cpSync(join(ROOT, 'dist/cli'), join(root, 'dist/cli'), { recursive: true });
  for (const shared of ['node_modules', 'native', 'dist/doctor'])
    fs.symlinkSync(join(ROOT, shared), join(root, shared));
  fs.writeFileSync(join(root, 'package.json'), JSON.stringify({ type: 'module', version }));
  for (const name of fs.readdirSync(join(root, 'dist/cli')).filter((one) => one.endsWith('.js'))) {
    const path = join(root, 'dist/cli', name);
    const code = fs.readFileSync(path, 'utf8');
    fs.writeFileSync(path, code.replace(/\bPROTOCOL = \{.*?\}/, `PROTOCOL = ${range}`));
  }
  fs.rmSync(join(root, 'dist/cli/program.bin'));
  return [NODE, join(root, 'dist/cli/main.js')];
}

/** After a script, which runs among the host's own mounts. */
const after = (script: string) => ['sh', '-ec', `${script}; exec "$@"`, 'sh', ...LANSTORE];

t.test('a socket with a small buffer', async (t) => {
  for (const [receiveBufferBytes, result] of [
    [20_000, 'fail'],
    [100_000, 'warn'],
  ] as const) {
    const options = { interface: 'lo', ports: [0], joinGroups: false, receiveBufferBytes };
    const network = await UdpNetwork.open(options);
    t.match(checkBuffers(network), { result, remedy: /sysctl -w net.core.rmem_max=4194304/ });
    await network.close();
  }
});

t.test('a sound machine is told when the data is not safe', async (t) => {
  const network = await UdpNetwork.open({ interface: 'lo', ports: [0], joinGroups: false });
  t.teardown(() => network.close());
  const findingFor = (level: string, headline: string) =>
    checkCluster(
      { nodes: [{ name: 'pc-1' }], silent: [], status: { verdict: { level, headline } } } as never,
      { contacts: [], network } as never,
    )[0];
  t.match(findingFor('safe', 'Safe'), { result: 'ok', message: /pc-1\.$/ });
  t.match(findingFor('danger', '2 files are unreadable'), {
    result: 'ok',
    message: /pc-1\. But "lanstore status" says: 2 files are unreadable\.$/,
  });
});

t.test('a sole member with no usable catalog is named as the cause', async (t) => {
  const cluster = await Cluster.start({ nodes: 1 }, t);
  await cluster.nodes.get(1)?.stop('SIGTERM');
  // With its log gone too, it cannot build the catalog again.
  fs.writeFileSync(join(cluster.dataOf(1), 'log.db'), '');
  fs.writeFileSync(join(cluster.dataOf(1), 'catalog.db'), Buffer.alloc(8192, 1));
  const node = cluster.serve(1);
  await until('it runs', () => node.stderr.includes('The node is running'));
  t.match(await cluster.run('doctor'), {
    code: 1,
    stdout: /none has a usable catalog[^]*put back a copy of the data folder/,
  });
});

t.test('a running node that has lost its files fails, and the remedy works', async (t) => {
  const cluster = await Cluster.start({ nodes: 3 }, t);
  await cluster.launch(['put', '-', '/file'], { input: 'text' }).succeeded();
  const folder = cluster.dataOf(2);
  const untilMissed = () =>
    cluster.untilStatus('it is missed', ({ nodes }) => nodes.some(({ disk }) => disk));
  async function diskFindings(env = {}) {
    const { stdout } = await cluster.launch(['doctor', '--json', '--data', folder], { env }).result;
    const { findings }: { findings: Finding[] } = JSON.parse(stdout);
    return findings.flatMap(({ check, result, message }) =>
      check === 'disk' ? `${result}: ${message}` : [],
    );
  }

  fs.rmSync(join(folder, 'log.db'));
  t.match((await untilMissed()).verdict.advice, 'make an empty file of that name and restart pc-2');
  const withoutLogin = await diskFindings({ LANSTORE_HOME: scratchFolder() });
  t.match(withoutLogin.join('\n'), /^fail: .*log\.db is missing/m);
  fs.writeFileSync(join(folder, 'log.db'), '');
  await cluster.nodes.get(2)?.stop('SIGTERM');
  cluster.serve(2);
  await cluster.untilStatus(
    'all is well',
    ({ nodes, warnings }) => warnings.length === 0 && nodes.every(({ state }) => state === 'up'),
  );

  fs.rmSync(folder, { recursive: true });
  await untilMissed();
  const found = (await diskFindings()).join('\n');
  t.match(found, /^fail: The disk of pc-2 has lost the node's files/m);
  t.notMatch(found, /^ok/m);
});

t.test('on a LAN', ON_LAN, async (t) => {
  const lan = new Lan({ hosts: 10 });
  const cluster = await Cluster.start({ nodes: 2, site: lan }, t);
  const stranger = { LANSTORE_HOME: scratchFolder() };

  async function doctor(host: number, flags: string[] = [], { program = LANSTORE, env = {} } = {}) {
    const { code, stdout, stderr } = await cluster.spawn(
      [...program, 'doctor', '--json', ...flags],
      { host, env },
    ).result;
    t.equal(stderr, '');
    const { findings }: { findings: Finding[] } = JSON.parse(stdout);
    const having = (wanted: string) => [
      ...new Set(findings.flatMap(({ check, result }) => (result === wanted ? check : []))),
    ];
    const said = (wanted: Check) =>
      findings
        .flatMap(({ check, result, message, remedy }) =>
          check === wanted ? `${result}: ${message} ${remedy}` : [],
        )
        .join('\n');
    return { code, failed: having('fail'), skipped: having('skip'), said, all: stdout };
  }
  type NodeReport = Awaited<ReturnType<typeof doctor>>;
  function failsOnly(report: NodeReport, check: Check, words: RegExp) {
    t.same([report.code, report.failed], [1, [check]], `only ${check} fails`, { said: report.all });
    t.match(report.said(check), words);
  }

  // The slowest, which only waits.
  const stuckFolder = scratchFolder();
  execFileSync('mkfifo', [join(stuckFolder, 'node.json')]);
  const stuck = doctor(3, ['--data', stuckFolder]);

  const invite = (await cluster.ok('invite', 'node')).trim();
  const [user, onNode, unknown] = await Promise.all([
    doctor(3),
    doctor(2, ['--data', cluster.dataOf(2)], { env: stranger }),
    doctor(3, [], { env: stranger }),
  ]);
  for (const [who, report] of Object.entries({ user, onNode }))
    t.same([report.code, report.failed, report.skipped], [0, [], []], `all is tested for ${who}`, {
      said: report.all,
    });
  t.match(user.said('cluster'), /2 nodes answer: pc-1 and pc-2/);
  t.match(user.said('mtu'), /^ok: Packets of 1500 bytes/);
  t.same([unknown.code, unknown.failed], [0, []]);
  t.match(unknown.said('cluster'), /^skip: .*--invite/);

  for (const family of ['ip daddr 224.0.0.0/4', 'ip6 daddr ff00::/8']) {
    lan.drop(`iifname p4 meta l4proto udp ${family}`);
    lan.drop(`oifname p5 meta l4proto udp ${family}`);
  }
  lan.ip('switch', 'link set p6 mtu 1400');
  lan.drop('iifname p7 meta length > 2000');
  lan.drop('iifname p8 oifname p2 udp dport 7421');
  for (const way of ['iifname', 'oifname']) lan.drop(`${way} p9 meta l4proto udp`);
  const [mute, deaf, narrow, noBatches, walled, cutOff] = await Promise.all(
    [4, 5, 6, 7, 8, 9].map((host) => doctor(host)),
  );
  failsOnly(mute, 'multicast-out', /does not reach pc-1 and pc-2.*ufw allow 7420.*querier/);
  failsOnly(deaf, 'multicast-in', /of pc-1 and pc-2 does not reach this machine.*querier/);
  failsOnly(narrow, 'mtu', /1500 bytes are lost, 1400 pass.*ip link set eth0 mtu 1400/);
  failsOnly(noBatches, 'offload', /batches do not.*ethtool -K eth0/);
  t.same(walled.code, 1);
  t.match(
    walled.said('cluster'),
    /^fail: These nodes are up, and do not answer this machine: pc-2/,
  );
  failsOnly(cutOff, 'cluster', /No node of the cluster answers.*lanstore wake/);
  lan.heal();

  const small = scratchFolder();
  const strays = scratchFolder();
  fs.writeFileSync(join(strays, 'log.db'), '');
  fs.chownSync(strays, 65534, 65534);
  lan.ip(
    10,
    'link add docker0 type bridge',
    'address add 10.77.0.200/16 dev docker0',
    'link add v0 type veth peer name v1',
    'link set v0 master docker0 up',
    'link set v1 addrgenmode none up',
    'link set docker0 up',
    'link set eth0 mtu 1200',
  );
  const later = otherRelease('9.0.0', '{ oldest: 8, newest: 9 }');
  const [early, newer, next, badDisk, strayFiles, docker, radio] = await Promise.all([
    doctor(3, [], {
      program: [
        NODE,
        '--import=data:text/javascript,const{now}=Date;Date.now=()=>now()+36e5',
        MAIN,
      ],
    }),
    doctor(3, ['--invite', invite], { program: later, env: stranger }),
    doctor(3, [], {
      program: otherRelease('0.99.0', '{ oldest: 1, newest: 2 }'),
      env: { LANSTORE_OFFLOAD: '0' },
    }),
    doctor(3, ['--data', small], { program: after(`mount -t tmpfs -o ro,size=1m none ${small}`) }),
    doctor(3, ['--data', strays]),
    doctor(10, ['--peer', 'no-such-pc.invalid']),
    // No namespace has a radio or a bad cable, so these facts are put where the kernel tells them.
    doctor(3, [], {
      program: after(
        'cd /sys/class/net; mount -t tmpfs none .; cd /sys/class/net; mkdir -p eth0/wireless; echo 100 >eth0/speed; echo half >eth0/duplex',
      ),
    }),
  ]);
  failsOnly(early, 'clocks', /this machine \(1h ahead\).*timedatectl/);
  failsOnly(
    newer,
    'versions',
    /no protocol level with .* speaks protocol 1 to 2, and this release speaks 8 to 9/,
  );
  t.equal(next.code, 0, 'a warning is no failure');
  t.match(next.said('versions'), /^warn: This is LanStore 0.99.0, unlike pc-1/);
  t.match(next.said('offload'), /^warn: .*Unset LANSTORE_OFFLOAD/);
  failsOnly(badDisk, 'disk', /in memory.*tmpfs.*\n.*is full.*\n.*EROFS/);
  failsOnly(strayFiles, 'disk', /log.db does not belong to the folder's owner.*chown/);
  t.match(
    docker.said('interfaces'),
    /fail: eth0 has an MTU of 1200.*\n.*docker0 \(10.77.0.200\/16\) overlaps/,
  );
  t.match(docker.said('cluster'), /"no-such-pc.invalid" has no address/);
  t.match(radio.said('interfaces'), /is Wi-Fi.*\n.*100 Mbit\/s.*\n.*half duplex/);
  failsOnly(await stuck, 'disk', /has not answered/);
  t.match(await cluster.spawn([...later, 'ls', '/']).result, {
    code: 1,
    stderr: /speaks protocol 1 to 2, and this release speaks 8 to 9/,
  });
  t.match(await cluster.run('doctor', '--interface', 'eth9'), {
    code: 1,
    stdout: /^FAIL +interfaces .*no network interface "eth9".*\n +-> Correct/,
  });

  await t.test('wake', async (t) => {
    const listen = async (host: number) => {
      const listener = cluster.spawn([NODE, '-e', LISTENER], { host });
      await until('it listens', () => listener.stderr);
      return () => listener.stdout.split('\n').filter(Boolean);
    };
    const packetFor = (host: number) => {
      const [program, ...args] = lan.command(host, ['cat', '/sys/class/net/eth0/address']);
      return (
        'ff'.repeat(6) +
        execFileSync(program, args, { encoding: 'utf8' }).replace(/\W/g, '').repeat(16)
      );
    };
    const [onLan, onLoopback] = await Promise.all([listen(4), listen(3)]);
    const one = packetFor(1);
    const two = packetFor(2);

    const token = (await cluster.ok('token', '--read-only')).trim();
    const asBearer = await cluster.spawn([NODE, '--input-type=module', '-e', BEARER, token], {
      cwd: ROOT,
    }).result;
    t.match(asBearer.stderr, /a read-only token or a share link cannot wake/);

    await cluster.kill(2);
    t.same(JSON.parse(await cluster.ok('wake', '--json')), { woken: ['pc-2'], skipped: [] });
    await until('the packets arrive', () => onLan().length >= 3 && onLoopback().length >= 3);
    t.same(onLan(), [two, two, two], 'with no quorum, for the voter that is off');
    t.equal(two.length / 2, 102);

    await cluster.kill(1);
    lan.ip(6, 'link set eth0 down');
    const [all, confined, unplugged] = await Promise.all([
      cluster.launch(['wake'], { host: 5 }).result,
      cluster.run('wake', 'pc-1', '--interface', 'lo'),
      cluster.launch(['wake'], { host: 6 }).result,
    ]);
    t.match(confined, { code: 0, stderr: /have not left this machine/ });
    t.match(unplugged, { code: 1, stderr: /cannot send on any network/ });
    t.match(all, {
      code: 0,
      stdout: /Sent Wake-on-LAN to pc-1 and pc-2/,
      stderr: /No member answers/,
    });
    await until('the packets arrive', () => onLan().length >= 9 && onLoopback().length >= 12);
    t.same(
      onLan().slice(3),
      [one, two, one, two, one, two],
      'with all off, and none from the client on loopback',
    );
  });
});
