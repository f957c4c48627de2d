/**
 * A PC's system services for a test: the real dbus-daemon, systemd-logind and polkitd with their stock policies, and a
 * stand-in for systemd. They run in namespaces whose /etc, /run, /dev and /sys are the test's own, so they can reach
 * neither this machine's bus nor its power state. Needs root.
 */
import * as fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { writeTree } from './files.js';
import { Process, type Result } from './process.js';
import { until } from './until.js';

const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));
const LOGIND = '/lib/systemd/systemd-logind';
const POLKITD = '/usr/lib/polkit-1/polkitd';
const PYTHON = '/usr/bin/python3';
export const DESKTOP_NEEDS = [
  ...['root', 'dbus-daemon', 'busctl', 'setpriv', 'systemd-sysusers', LOGIND, POLKITD],
  ...['dbus', 'gi'].map((name) => `/usr/lib/python3/dist-packages/${name}`),
];
export const MANAGER = [
  'org.freedesktop.login1',
  '/org/freedesktop/login1',
  'org.freedesktop.login1.Manager',
];
/** The command inside the namespaces, where every user can read it. */
export const INSIDE_LANSTORE = ['/run/node', '/run/checkout/dist/cli/main.js'];

const USERS = { root: 0, messagebus: 901, polkitd: 902, lanstore: 903, ada: 904 };
export type User = keyof typeof USERS;

const MOUNTS = `
  root=$1 checkout=$2 node=$3; shift 3
  mount --bind "$checkout" "$root/run/checkout"
  mount --bind "$node" "$root/run/node"
  for device in null urandom; do mount --bind /dev/$device "$root/dev/$device"; done
  mount -t tmpfs none /usr/share/dbus-1/system-services
  for folder in run var/lib sys dev etc; do mount -n --rbind "$root/$folder" /$folder; done
  cd /
  exec "$@"`;

/** With no session, ada needs this for the right that a user at the screen has. */
const ADA_MAY_SUSPEND = `polkit.addRule(function (action, subject) {
  if (action.id === 'org.freedesktop.login1.suspend' && subject.user === 'ada') return 'yes';
});`;

export class Desktop {
  readonly root: string;
  /** Points a process outside the namespaces to this bus. */
  readonly env: Record<string, string>;
  readonly #services = new Map<string, Process>();

  constructor() {
    const users = Object.entries(USERS);
    this.root = writeTree({
      'etc/passwd': users.map(([name, id]) => `${name}:x:${id}:${id}::/:/bin/sh\n`).join(''),
      'etc/group': users.map(([name, id]) => `${name}:x:${id}:\n`).join(''),
      'etc/machine-id': `${'1'.repeat(32)}\n`,
      'etc/polkit-1/rules.d/10-ada.rules': ADA_MAY_SUSPEND,
      'etc/dbus-1/system.d/stand-in.conf':
        '<busconfig><policy user="root"><allow own="*"/></policy></busconfig>',
      'sys/power/state': 'mem\n',
      'sys/power/mem_sleep': '[deep]\n',
      'dev/null': '',
      'dev/urandom': '',
      'run/node': '',
      'bin/true': '',
    });
    for (const folder of ['run/checkout', 'run/dbus', 'run/systemd/system', 'var/lib'])
      fs.mkdirSync(this.at(folder), { recursive: true });
    fs.chmodSync(this.at('bin/true'), 0o755);
    this.env = { DBUS_SYSTEM_BUS_ADDRESS: `unix:path=${this.at('run/dbus/system_bus_socket')}` };
  }

  at(path: string): string {
    return join(this.root, path);
  }

  /** Wraps a command so that it runs on this PC. It keeps the test's network. */
  command(user: User, command: string[]): string[] {
    const id = String(USERS[user]);
    return [
      ...['unshare', '--mount', '--ipc', 'sh', '-ec', MOUNTS, 'sh'],
      ...[this.root, CHECKOUT, process.execPath],
      ...['setpriv', '--reuid', id, '--regid', id, '--clear-groups', '--no-new-privs'],
      ...['env', 'DBUS_SYSTEM_BUS_ADDRESS=unix:path=/run/dbus/system_bus_socket', ...command],
    ];
  }

  run(user: User, ...command: string[]): Promise<Result> {
    return new Process(this.command(user, command)).result;
  }

  busctl(...args: string[]): Promise<Result> {
    return new Process(['busctl', `--address=${this.env.DBUS_SYSTEM_BUS_ADDRESS}`, ...args]).result;
  }

  async start(): Promise<void> {
    await this.startService('bus');
    await Promise.all([this.startService('systemd'), this.startService('polkit')]);
    await this.startService('logind');
  }

  /** Restarts the service if it runs. `args` are further arguments of its program. */
  async startService(
    service: 'bus' | 'systemd' | 'polkit' | 'logind',
    ...args: string[]
  ): Promise<void> {
    const [name, ...command] = {
      bus: ['DBus', 'dbus-daemon', '--system', '--nofork', '--nopidfile', '--nosyslog'],
      systemd: ['systemd1', PYTHON, '/run/checkout/test/lab/systemd-stand-in.py'],
      polkit: ['PolicyKit1', POLKITD],
      logind: ['login1', LOGIND],
    }[service];
    await this.stopService(service);
    const started = new Process(
      ['unshare', '--net', ...this.command('root', [...command, ...args])],
      {
        input: 'open',
      },
    );
    this.#services.set(service, started);
    await until(`${service} is on the bus`, async () => {
      if (!started.isRunning) throw new Error(`${service} has ended: ${started.stderr}`);
      const { stdout } = await this.busctl('list', '--acquired');
      return stdout.includes(`org.freedesktop.${name} `);
    });
  }

  async stopService(service: string): Promise<void> {
    await this.#services.get(service)?.stop();
  }

  /** The locks that logind knows, as sorted `WHAT MODE`, and only those of one process if it is given. */
  async locks(holder?: Process): Promise<string[]> {
    const { stdout } = await this.busctl('--json=short', 'call', ...MANAGER, 'ListInhibitors');
    const [locks]: [string, string, string, string, number, number][][] = JSON.parse(stdout).data;
    return locks
      .filter(([, , , , , pid]) => !holder || pid === holder.child.pid)
      .map(([what, , , mode]) => `${what} ${mode}`)
      .sort();
  }

  /** Asks logind for a suspend, as GNOME does. */
  askToSuspend(user: User = 'ada'): Promise<Result> {
    return this.run(user, 'busctl', 'call', ...MANAGER, 'Suspend', 'b', 'false');
  }

  /** Resolves when logind has stopped waiting, which is when a real PC would go to sleep. */
  async suspend(user?: User): Promise<void> {
    const systemd = this.#services.get('systemd')!;
    const before = systemd.stdout;
    const { code, stderr } = await this.askToSuspend(user);
    if (code !== 0) throw new Error(`logind does not suspend: ${stderr}`);
    await until('logind starts suspend.target', () => systemd.stdout !== before, 5);
  }

  endSuspend(result: 'done' | 'failed' = 'done'): void {
    this.#services.get('systemd')?.child.stdin?.write(`${result}\n`);
  }

  async close(): Promise<void> {
    await Promise.all([...this.#services.values()].map((service) => service.stop()));
  }
}
