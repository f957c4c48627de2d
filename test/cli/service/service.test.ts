/** Every command here has `--root`, so this machine's own system is never touched. */
import * as fs from 'node:fs';
import { basename, join } from 'node:path';
import t from 'tap';
import { readConfigFile } from '../../../src/cli/options/config-file.js';
import { Cluster } from '../../lab/cluster.js';
import { filesBelow, fingerprint, scratchFolder, writeTree } from '../../lab/files.js';
import { needs } from '../../lab/needs.js';
import { notifySocket } from '../../lab/notify-socket.js';
import { LANSTORE, Process } from '../../lab/process.js';
import { until } from '../../lab/until.js';

const NEEDS = needs('root', 'systemd-analyze', 'systemd-sysusers', 'python3');
const CONFIG = 'etc/lanstore/lanstore.conf';
const UNIT = 'etc/systemd/system/lanstore.service';
const DATA = 'var/lib/lanstore';
/** Of 100, as `systemd-analyze security` counts. A unit with no hardening has 96. */
const MAX_EXPOSURE = 17;

const cluster = new Cluster({ nodes: 2 });
t.teardown(() => cluster.close());

/** A system of its own, in which /bin/true stands for the installed command. */
function system() {
  const root = writeTree({ 'bin/true': '', 'etc/passwd': '' });
  for (const path of ['bin', 'bin/true']) fs.chmodSync(join(root, path), 0o755);
  const run = (args: string[], env?: Record<string, string>) =>
    cluster.launch(['service', ...args, '--root', root], { env }).result;
  return {
    root,
    run,
    at: (path: string) => join(root, path),
    read: (path: string) => fs.readFileSync(join(root, path), 'utf8'),
    install: (...args: string[]) => run(['install', '--command', '/bin/true', ...args]),
  };
}

async function analyze(args: string[], env: Record<string, string> = {}) {
  const { code, stdout, stderr } = await new Process(['systemd-analyze', ...args], {
    env: { XDG_RUNTIME_DIR: scratchFolder(), ...env },
  }).result;
  return { code, said: stdout + stderr };
}

async function serveAsService(pc: ReturnType<typeof system>, name: string) {
  const NOTIFY_SOCKET = `@${scratchFolder()}`;
  const heard = await notifySocket(NOTIFY_SOCKET, t);
  const node = cluster.spawn(
    [...LANSTORE, 'serve', '--config', pc.at(CONFIG), '--data', pc.at(DATA), '--name', name],
    {
      env: { NOTIFY_SOCKET, WATCHDOG_USEC: '400000' },
    },
  );
  await until(`${name} is ready`, () => heard().includes('READY=1'));
  return { node, heard };
}

const first = system();
const clone = system();

t.test(
  'the first PC gets a cluster, a user and a unit that systemd finds sound and tight',
  NEEDS,
  async (t) => {
    t.match(await first.install('--init', '--zone', 'Room #12', '--capacity', '1G'), {
      code: 0,
      stdout: /Created cluster/,
    });
    const [, uid] = /^lanstore:x:(\d+):/m.exec(first.read('etc/passwd')) ?? [];
    t.ok(Number(uid) > 0);
    for (const path of [first.at(DATA), ...filesBelow(first.at(DATA))])
      t.equal(fs.statSync(path).uid, Number(uid), path);
    t.equal(fs.statSync(first.at(DATA)).mode & 0o777, 0o700);
    t.same(await readConfigFile(first.at(CONFIG)), {
      data: `/${DATA}`,
      zone: 'Room #12',
      capacity: 2 ** 30,
      interface: 'lo',
    });
    t.equal(
      (await new Process(['systemctl', `--root=${first.root}`, 'is-enabled', 'lanstore']).result)
        .stdout,
      'enabled\n',
    );

    const units = [first.at(UNIT), first.at(UNIT).replace(/service$/, 'slice')];
    t.same(await analyze(['verify', ...units]), { code: 0, said: '' });
    const security = await analyze([
      'security',
      '--offline=true',
      `--threshold=${MAX_EXPOSURE}`,
      first.at(UNIT),
    ]);
    t.match(security, { code: 0, said: /Overall exposure level/ });
  },
);

t.test('a repeat changes nothing, or only what it is told to', NEEDS, async (t) => {
  fs.appendFileSync(first.at(CONFIG), '# Mine\nreserve = 1M\n');
  const before = fingerprint(first.root);
  t.match(await first.install('--init', '--zone', 'Room #12'), { code: 0 });
  t.same(fingerprint(first.root), before);

  await first.install(
    '--capacity',
    '2G',
    '--class-bandwidth',
    '5M',
    '--class-hours',
    'mon 8-12',
    '--class-hours',
    'tue',
  );
  t.match(await readConfigFile(first.at(CONFIG)), {
    zone: 'Room #12',
    capacity: 2 ** 31,
    reserve: 2 ** 20,
    classHours: [{ days: 1 }, { days: 2 }],
  });
  t.match(first.read(CONFIG), '# Mine\n');
});

t.test(
  'a clone of an image is ready while the cluster is off, joins later, and says goodbye',
  NEEDS,
  async (t) => {
    const founder = await serveAsService(first, 'pc-1');
    await cluster.untilUp(1);
    const invite = (await cluster.ok('invite', 'node', '--uses', '5')).trim();
    await founder.node.stop();

    t.match(await clone.install('--image', '--join', invite), { code: 0, stdout: /next boot/ });
    const secrets = filesBelow(clone.root).filter((path) =>
      fs.readFileSync(path, 'utf8').includes(invite),
    );
    t.same(
      filesBelow(clone.at(DATA)),
      secrets,
      'the data folder has the invite alone, and no other file has it',
    );
    t.same(
      secrets.map((path) => fs.statSync(path).mode & 0o777),
      [0o600],
    );

    const { node, heard } = await serveAsService(clone, 'pc-2');
    await until(
      'the watchdog is fed',
      () => heard().filter((line) => line === 'WATCHDOG=1').length > 1,
    );
    const news = () => heard().filter((line) => line !== 'WATCHDOG=1');
    t.same(news(), ['READY=1', 'STATUS=Waiting to join the cluster']);
    const again = await serveAsService(first, 'pc-1');
    await cluster.untilUp(2);
    t.notOk(fs.existsSync(secrets[0]), 'the invite is gone once it is used');

    t.match(await node.stop('SIGTERM'), { code: 0 });
    await until('it has said that it stops', () => heard().includes('STOPPING=1'));
    t.match(news().slice(2), ['READY=1', /^STATUS=Running on UDP port \d+$/, 'STOPPING=1']);
    await again.node.stop();
    t.match(await clone.install('--image'), { code: 1, stderr: /every clone would share/ });
  },
);

t.test(
  'the files for sleep go to the programs that are there, and are removed',
  NEEDS,
  async (t) => {
    const pc = system();
    const installed = () =>
      filesBelow(pc.at('etc'))
        .filter((path) => /polkit|NetworkManager/.test(path))
        .map((path) => `${basename(path)} ${(fs.statSync(path).mode & 0o777).toString(8)}`)
        .sort();
    fs.cpSync(clone.at(DATA), pc.at(DATA), { recursive: true });
    t.match(await pc.install('--always-on'), { code: 0 });
    t.match(await readConfigFile(pc.at(CONFIG)), { alwaysOn: true });
    t.same(installed(), ['60-lanstore.rules 644']);

    for (const folder of ['etc/NetworkManager', 'etc/polkit-1/localauthority'])
      fs.mkdirSync(pc.at(folder));
    await pc.install('--no-always-on');
    t.match(await readConfigFile(pc.at(CONFIG)), { alwaysOn: false });
    t.same(installed(), ['60-lanstore.rules 644', 'lanstore 755', 'lanstore.pkla 644']);
    await pc.run(['uninstall']);
    t.same(installed(), []);
  },
);

t.test('what could not work is explained before anything is changed', NEEDS, async (t) => {
  const pc = system();
  writeTree(
    { 'home/ada/.nvm/bin/lanstore': '', 'srv/thesis.tex': '', 'opt/lanstore': '' },
    pc.root,
  );
  fs.symlinkSync('../home/ada/.nvm/bin/lanstore', pc.at('bin/linked'));
  fs.chmodSync(pc.at('opt'), 0o700);
  fs.symlinkSync(scratchFolder(), pc.at('outward'));
  const before = fingerprint(pc.root);
  const mistakes: [string[], RegExp][] = [
    [[], /holds no node. Give --join/],
    [['--join', 'lanstore_cut'], /cut short/],
    [['--init', '--command', '/bin/linked'], /does not see \/home.*nvm/],
    [['--init', '--command', '/opt/lanstore'], /\/opt is closed/],
    [['--init', '--data', '/srv'], /other files.*thesis.tex/],
    [['--init', '--data', '/outward/node'], /leads out of/],
    [['--init', '--class-bandwidth', '5M'], /go together/],
    [['--image', '--name', 'pc-9'], /Every clone would be called pc-9/],
  ];
  for (const [args, stderr] of mistakes) t.match(await pc.install(...args), { code: 1, stderr });
  t.same(fingerprint(pc.root), before);
});

t.test('uninstalling keeps the data unless told, and a new install adopts it', NEEDS, async (t) => {
  const data = fingerprint(clone.at(DATA));
  t.match(await clone.run(['uninstall']), { code: 0, stdout: /data stays[^]*drains it/ });
  t.notMatch(fingerprint(clone.at('etc/systemd')).join(), 'lanstore');
  t.same(fingerprint(clone.at(DATA)), data);

  t.match(await clone.install('--data', '/elsewhere'), { code: 1, stderr: /would be left behind/ });

  const moved = 'home/lan $tore 100%';
  fs.mkdirSync(clone.at('home'));
  fs.renameSync(clone.at(DATA), clone.at(moved));
  t.match(await clone.install('--data', `/${moved}`, '--http', ':443'), { code: 0 });
  t.match(
    clone.read(UNIT),
    /^BindPaths="\/home\/lan \$tore 100%%"\n.*\nAmbientCapabilities=CAP_NET_BIND_SERVICE$/m,
  );
  t.same(await analyze(['verify', clone.at(UNIT)]), { code: 0, said: '' });

  const roomWide = join(writeTree({ 'room.conf': 'zone = Room 2\n' }), 'room.conf');
  t.match(
    await clone.install('--config', roomWide),
    { code: 0 },
    'a config file without data keeps the folder',
  );

  const byHand = cluster.launch(['serve', '--data', clone.at(moved)]);
  await until('it has its folder', () => /"data":/.test(byHand.stderr));
  t.match(await clone.run(['uninstall', '--purge']), { code: 1, stderr: /node is running/ });
  await byHand.stop();

  writeTree({ 'catalog.db.backup': 'Not ours' }, clone.at(moved));
  t.match(await clone.run(['uninstall', '--purge']), { code: 0, stdout: /is deleted/ });
  t.same(fs.readdirSync(clone.at(moved)), ['catalog.db.backup']);
  t.notMatch(fingerprint(clone.at('etc')).join(), 'lanstore');
});

t.test("a user's units hold any folder's name as text", NEEDS, async (t) => {
  const pc = system();
  const env = { XDG_CONFIG_HOME: '/config' };
  const folder = '/home/ada/50% "of" $HOME';
  for (const job of [
    ['web', '--listen', '9000'],
    ['mount', '/home/ada/lab'],
    ['sync', folder, '/home/ada'],
  ])
    t.match(await pc.run(['install', '--command', '/bin/true', '--user', ...job], env), {
      code: 0,
    });
  const units = () => filesBelow(pc.at('config')).sort();
  t.same(
    units().map((path) => /^ExecStart=\/bin\/true (.*)/m.exec(fs.readFileSync(path, 'utf8'))?.[1]),
    [
      'mount /home/ada/lab',
      'sync "/home/ada/50%% \\"of\\" $$HOME" /home/ada --watch',
      'web --listen 9000',
    ],
  );
  t.same(await analyze(['--user', 'verify', ...units()]), { code: 0, said: '' });

  t.match(await pc.run(['uninstall', '--user', 'sync', folder], env), {
    stdout: /Removed lanstore-sync-/,
  });
  t.match(await pc.run(['uninstall', '--user', 'mount'], env), {
    stdout: /Removed lanstore-mount-lab-/,
  });
  t.same(fs.readdirSync(pc.at('config/systemd/user/default.target.wants')), [
    'lanstore-web.service',
  ]);
});
