/** The second peer: a dispersed GlusterFS volume with a brick on each node's host, and its FUSE client. */
import { spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from '../test/lab/files.js';
import type { Lan } from '../test/lab/lan.js';
import { Process } from '../test/lab/process.js';
import { until } from '../test/lab/until.js';
import { timed, type Timing } from './measure.js';

const REDUNDANCY = 3;
/** Each daemon gets folders of its own in place of this machine's. */
const DAEMON = `mount --bind "$0/state" /var/lib/glusterd; mount -t tmpfs none /var/log; mount -t tmpfs none /run
  mkdir -p /run/gluster /var/log/glusterfs; exec glusterd --no-daemon`;

export class Gluster {
  readonly #folder = scratchFolder();
  readonly #mount = join(this.#folder, 'mount');
  readonly #daemons: Process[] = [];

  constructor(
    private readonly lan: Lan,
    private readonly hosts: number[],
    private readonly clientHost: number,
  ) {}

  async start(): Promise<void> {
    for (const folder of [this.#mount, '/var/lib/glusterd']) mkdirSync(folder, { recursive: true });
    for (const host of this.hosts) {
      mkdirSync(join(this.#folder, `${host}/state`), { recursive: true });
      // In a namespace of processes, the bricks end with their daemon.
      const command = [
        'unshare',
        '--pid',
        '--fork',
        '--kill-child',
        '--mount-proc',
        'sh',
        '-ec',
        DAEMON,
        join(this.#folder, String(host)),
      ];
      this.#daemons.push(new Process(this.lan.command(host, command)));
    }
    for (const host of this.hosts.slice(1)) await this.#command('peer', 'probe', `10.77.0.${host}`);
    const bricks = this.hosts.map((host) => `10.77.0.${host}:${this.#folder}/${host}/brick`);
    await this.#command(
      'volume',
      'create',
      'store',
      'disperse',
      String(bricks.length),
      'redundancy',
      String(REDUNDANCY),
      ...bricks,
      'force',
    );
    await this.#command('volume', 'start', 'store');
  }

  put(local: string, remote: string): Promise<Timing> {
    return this.#mounted(['cp', '-r', local, join(this.#mount, remote)]);
  }

  get(remote: string, local: string): Promise<Timing> {
    return this.#mounted(['cp', '-r', `${join(this.#mount, remote)}/.`, local]);
  }

  async stop(): Promise<void> {
    await Promise.all(this.#daemons.map((daemon) => daemon.stop()));
  }

  /** Mounted anew, so that nothing comes from the client's cache. Mounting is not timed. */
  async #mounted(command: string[]): Promise<Timing> {
    const options = [
      '--no-daemon',
      `--volfile-server=10.77.0.${this.hosts[0]}`,
      '--volfile-id=store',
      `--log-file=${this.#folder}/client.log`,
    ];
    const client = new Process(
      this.lan.networkOnly(this.clientHost, ['glusterfs', ...options, this.#mount]),
    );
    try {
      await until('GlusterFS is mounted', () =>
        readFileSync('/proc/self/mounts', 'utf8').includes(this.#mount),
      );
      await new Process(['ls', this.#mount]).succeeded();
      return await timed(command);
    } finally {
      spawnSync('umount', ['--lazy', this.#mount]);
      await client.stop();
    }
  }

  /** It is refused until the daemons have started, and have heard of each other. */
  async #command(...args: string[]): Promise<void> {
    const { pid } = this.#daemons[0].child;
    let last = '';
    const succeeds = async () => {
      const { code, stdout, stderr } = await new Process([
        'nsenter',
        `--target=${pid}`,
        '--mount',
        '--net',
        `--pid=/proc/${pid}/ns/pid_for_children`,
        'gluster',
        '--mode=script',
        ...args,
      ]).result;
      last = stdout + stderr;
      return code === 0;
    };
    await until(`gluster ${args[0]} ${args[1]} succeeds`, succeeds, 300).catch((error) => {
      throw new Error(`${error.message}: ${last}${this.#daemons[0].stderr}`);
    });
  }
}
