/**
 * An installed node, as its own user, against the real logind and polkit of test/lab/desktop.ts. The cases build on
 * each other.
 */
import * as fs from 'node:fs';
import t from 'tap';
import type { Finding } from '../../src/doctor/finding.js';
import { NETWORK_HOOK } from '../../src/node/host/system-bus.js';
import { Cluster } from '../lab/cluster.js';
import { Desktop, DESKTOP_NEEDS, INSIDE_LANSTORE, MANAGER } from '../lab/desktop.js';
import { writeTree } from '../lab/files.js';
import { needs } from '../lab/needs.js';
import { Process } from '../lab/process.js';
import { until } from '../lab/until.js';

const NEEDS = needs(
  ...DESKTOP_NEEDS,
  'gsettings',
  'dconf',
  '/usr/share/glib-2.0/schemas/org.gnome.settings-daemon.plugins.power.gschema.xml',
);
const RULE = 'etc/polkit-1/rules.d/60-lanstore.rules';
const LOGIND_CONF = 'etc/systemd/logind.conf';
const ORDINARY = ['sleep delay'];
const ALWAYS_ON = ['sleep block', 'sleep delay'];

const pc = new Desktop();
const cluster = new Cluster({ nodes: 3 });
t.teardown(() => Promise.all([cluster.close(), pc.close()]));
let node: Process;

const install = (...flags: string[]) =>
  cluster.ok('service', 'install', '--root', pc.root, '--command', '/bin/true', ...flags);

function startNode(): void {
  const serve = [...INSIDE_LANSTORE, 'serve', '--config', '/etc/lanstore/lanstore.conf'];
  node = cluster.spawn(pc.command('lanstore', serve));
  cluster.nodes.set(1, node);
}

const timesSaid = (text: string) => node.stderr.split(text).length - 1;
const untilSaid = (text: string, times = 1) =>
  until(`the node says "${text}"`, () => timesSaid(text) >= times);
const untilLocks = (wanted: string[]) =>
  until(`the locks are [${wanted}]`, async () => String(await pc.locks()) === String(wanted));
const untilGoodbye = () =>
  cluster.untilStatus('pc-1 has said goodbye', ({ nodes }) => nodes[0].saidGoodbye);

async function doctor(): Promise<string[]> {
  const command = pc.command('root', [...INSIDE_LANSTORE, 'doctor', '--json']);
  const { findings }: { findings: Finding[] } = JSON.parse(
    (await cluster.spawn(command).result).stdout,
  );
  return findings.flatMap(({ check, result, message, remedy }) =>
    check === 'sleep' ? `${result}: ${message} -> ${remedy}` : [],
  );
}

/** Compares with one pattern for each finding. */
async function expectDoctor(test: typeof t, ...patterns: RegExp[]): Promise<void> {
  const findings = await doctor();
  test.match(findings, patterns);
  test.equal(findings.length, patterns.length);
}

t.test(
  'a node that starts before the bus says so once, and takes its lock later',
  NEEDS,
  async (t) => {
    fs.mkdirSync(pc.at('etc/NetworkManager'));
    // So long that logind goes on only because the node has released its lock.
    writeTree({ [LOGIND_CONF]: '[Login]\nInhibitDelayMaxSec=1h\n' }, pc.root);
    await install('--init', '--name', 'pc-1');
    startNode();
    await cluster.fill();
    await expectDoctor(t, /^ok: This machine has no logind/);
    t.equal(timesSaid('cannot hand over before sleep'), 1);
    await pc.start();
    await untilSaid('will hand over before sleep');
    t.same(await pc.locks(node), ORDINARY);
    t.equal(timesSaid('cannot hand over before sleep'), 1);
  },
);

t.test(
  'a leader hands over before it sleeps, no write fails, and it comes back',
  NEEDS,
  async (t) => {
    t.equal((await cluster.status()).leader, 'pc-1');
    const written: string[] = [];
    let isWriting = true;
    const writing = (async () => {
      while (isWriting && written.length < 200) {
        const name = `/${written.length}`;
        await cluster.launch(['put', '-', name], { input: name }).succeeded();
        written.push(name);
      }
    })();
    const untilMoreAreWritten = (count = written.length + 2) =>
      Promise.race([writing, until('files are written', () => written.length >= count)]);
    await untilMoreAreWritten();

    await pc.suspend();
    node.child.kill('SIGSTOP');
    t.match(node.stderr, /Handing the lead over/);
    await untilGoodbye();
    await untilMoreAreWritten();

    node.child.kill('SIGCONT');
    pc.endSuspend();
    await cluster.untilUp();
    await untilLocks(ORDINARY);
    isWriting = false;
    await writing;
    for (const name of written) t.equal(await cluster.ok('cat', name), name);
  },
);

t.test(
  'the node is back after a suspend that fails, or whose end logind never announces',
  NEEDS,
  async (t) => {
    const ends = [
      () => pc.endSuspend('failed'),
      () => pc.startService('logind'),
      async () => {
        await pc.stopService('logind');
        await untilSaid('The PC is awake', 4);
        await pc.startService('logind');
      },
    ];
    for (const end of ends) {
      await pc.suspend();
      await untilGoodbye();
      await end();
      await cluster.untilUp();
      await untilLocks(ORDINARY);
    }
    t.equal(timesSaid('The PC is awake'), 4);
  },
);

t.test('only logind can send the node to sleep', NEEDS, async (t) => {
  const { stdout } = await pc.busctl('--json=short', 'list', '--unique');
  const { name } = (JSON.parse(stdout) as { name: string; pid: number }[]).find(
    ({ pid }) => pid === node.child.pid,
  )!;
  const before = timesSaid('about to sleep');
  const signal = [...MANAGER.slice(1), 'PrepareForSleep', 'b', 'true'];
  for (const to of [[], [`--destination=${name}`]])
    t.match(await pc.run('ada', 'busctl', ...to, 'emit', ...signal), { code: 0 });
  // The node reads its messages in order, so it has seen those two once it has seen this suspend end.
  await pc.suspend();
  pc.endSuspend();
  await untilSaid('The PC is awake', 5);
  t.equal(timesSaid('about to sleep'), before + 1);
});

t.test("NetworkManager's hook waits for the hand-over, and for nothing else", NEEDS, async (t) => {
  await untilLocks(ORDINARY);
  // Each pause of the hook is printed.
  writeTree({ 'run/bin/sleep': '#!/bin/sh\necho pause; exec /bin/sleep "$@"\n' }, pc.root);
  fs.chmodSync(pc.at('run/bin/sleep'), 0o755);
  const hook = () => new Process(pc.command('root', ['PATH=/run/bin:/usr/bin', NETWORK_HOOK]));
  t.same((await hook().succeeded()).stdout, '', 'with no suspend');

  node.child.kill('SIGSTOP');
  await pc.askToSuspend();
  const waiting = hook();
  await until('the hook waits', () => waiting.stdout !== '');
  node.child.kill('SIGCONT');
  await waiting.succeeded();
  await untilLocks([]);
  t.same((await hook().succeeded()).stdout, '', 'after the hand-over');
  pc.endSuspend();
  await untilLocks(ORDINARY);
});

t.test('the node outlives a restart of the bus', NEEDS, async (t) => {
  await pc.close();
  fs.rmSync(pc.at('run/systemd/inhibit'), { recursive: true });
  writeTree(
    { [LOGIND_CONF]: '[Login]\nInhibitDelayMaxSec=1\nIdleAction=poweroff\nIdleActionSec=1000h\n' },
    pc.root,
  );
  await pc.start();
  await untilLocks(ORDINARY);
  t.ok(node.isRunning);
});

t.test(
  'the doctor names what takes the PC away, and what cuts a hand-over short',
  NEEDS,
  async (t) => {
    writeTree(
      {
        'etc/dconf/profile/gdm': 'user-db:user\nsystem-db:gdm\n',
        'etc/dconf/profile/user': 'user-db:user\nsystem-db:local\n',
        'etc/dconf/db/gdm.d/power':
          '[org/gnome/settings-daemon/plugins/power]\nsleep-inactive-ac-timeout=300\n',
        'etc/dconf/db/local.d/power':
          '[org/gnome/settings-daemon/plugins/power]\nsleep-inactive-ac-timeout=1200\n',
      },
      pc.root,
    );
    await pc.run('root', 'dconf', 'update');
    fs.rmSync(pc.at(NETWORK_HOOK));
    await pc.startService('systemd', 'org.freedesktop.NetworkManager');
    await expectDoctor(
      t,
      /^warn: GNOME's login screen suspends .* 5m.* GNOME, .* 20m.* hands over first.*--always-on/,
      /^warn: logind switches this PC off .*IdleAction=ignore/,
      /^warn: logind waits only 1s/,
      /^warn: .*NetworkManager .*service install/,
    );

    fs.rmSync(pc.at(LOGIND_CONF));
    await pc.startService('logind');
    fs.symlinkSync('/dev/null', pc.at('etc/systemd/system/sleep.target'));
    await expectDoctor(t, /^ok: This PC cannot suspend: sleep.target is masked/);
    fs.rmSync(pc.at('etc/systemd/system/sleep.target'));
  },
);

t.test('a killed node leaves no lock behind', NEEDS, async (t) => {
  t.equal(fs.readFileSync(`/proc/${node.child.pid}/task/${node.child.pid}/children`, 'utf8'), '');
  await node.stop('SIGKILL');
  await untilLocks([]);
  await expectDoctor(t, /^warn: .*No node here would hand over.*Start the node/);
});

t.test(
  'an always-on node prevents a suspend, once it has the installed right',
  NEEDS,
  async (t) => {
    await install('--always-on');
    fs.rmSync(pc.at(RULE));
    await pc.startService('polkit');
    startNode();
    await untilSaid('cannot keep this PC from sleeping');
    t.same(await pc.locks(node), ORDINARY);
    await expectDoctor(t, /^warn: .*always-on, but lacks the right.*service install/);
    t.equal(timesSaid('cannot keep this PC from sleeping'), 1);

    await install();
    await untilSaid('keeps this PC from sleeping');
    await untilLocks(ALWAYS_ON);
    await expectDoctor(t, /^ok: The node is always-on, and keeps this PC from sleeping/);
    t.match(await pc.askToSuspend('ada'), { code: 1, stderr: /denied|authentication|inhibit/i });
    const inhibit = ['systemd-inhibit', '--what=sleep', 'true'];
    t.match(await pc.run('ada', ...inhibit), { code: 1 }, 'the rule gives nobody else the right');

    t.match(await node.stop('SIGTERM'), { code: 0 });
    await untilLocks([]);
  },
);
