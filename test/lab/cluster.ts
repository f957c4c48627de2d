/** Real node processes and a client, driven through the command line. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { ClusterStatus } from '../../src/index.js';
import { filesBelow, scratchFolder } from './files.js';
import { LANSTORE, type Launch, Process, type Result } from './process.js';
import { LOOPBACK, type Site } from './site.js';
import { type Look, StatusWatch } from './status-watch.js';
import { until } from './until.js';

export interface ClusterPlan {
  nodes: number;
  code?: string;
  site?: Site;
  /** The host before the first node's. */
  hostOffset?: number;
  /** For `init` and every `serve`. */
  networkFlags?: string[];
  serveFlags?: string[];
  env?: Record<string, string>;
}

/** Node N is `pc-N` on host N. The client is on the host after the last node's. */
export class Cluster {
  readonly folder = scratchFolder();
  readonly home = join(this.folder, 'home');
  readonly nodes = new Map<number, Process>();
  readonly clientHost: number;
  invite = '';
  readonly #site: Site;
  readonly #started: Process[] = [];
  #watch: StatusWatch | undefined;

  constructor(readonly plan: ClusterPlan) {
    this.#site = plan.site ?? LOOPBACK;
    this.clientHost = (plan.hostOffset ?? 0) + plan.nodes + 1;
  }

  static async start(
    plan: ClusterPlan,
    owner?: { teardown(end: () => unknown): void },
  ): Promise<Cluster> {
    const cluster = new Cluster(plan);
    owner?.teardown(() => cluster.close());
    await cluster.found();
    await cluster.fill();
    return cluster;
  }

  get numbers(): number[] {
    return Array.from({ length: this.plan.nodes }, (_, index) => index + 1);
  }

  /** Creates the cluster and starts its first node. */
  async found(): Promise<void> {
    const { code = 'auto', networkFlags = [] } = this.plan;
    await this.ok('init', '--data', this.dataOf(1), '--code', code, ...networkFlags);
    this.serve(1);
  }

  /** Invites the other nodes, and waits until the cluster is whole. */
  async fill(): Promise<void> {
    await this.untilUp(1);
    this.invite = (await this.ok('invite', 'node', '--uses', '100')).trim();
    for (const number of this.numbers.slice(1)) this.serve(number, '--join', this.invite);
    await this.untilUp();
    await this.untilStatus('the seats are filled', ({ nodes, code }) => {
      const voters = nodes.filter(({ role }) => role === 'leader' || role === 'voter');
      return voters.length >= Math.min(nodes.length, 7, 2 * (code.margin ?? code.m) + 1);
    });
  }

  dataOf(number: number): string {
    return join(this.folder, `pc-${number}`);
  }

  shardsOf(number: number): string[] {
    const folder = join(this.dataOf(number), 'shards');
    return existsSync(folder)
      ? filesBelow(folder).filter((path) => !path.endsWith('.partial'))
      : [];
  }

  serve(number: number, ...flags: string[]): Process {
    const { networkFlags = [], serveFlags = [], hostOffset = 0 } = this.plan;
    // All nodes share this machine, so each would take the others for its owner.
    const own = ['--data', this.dataOf(number), '--name', `pc-${number}`, '--busy-above', 'never'];
    const node = this.spawn(
      [...LANSTORE, 'serve', ...own, ...networkFlags, ...serveFlags, ...flags],
      {
        host: hostOffset + number,
      },
    );
    this.nodes.set(number, node);
    return node;
  }

  /** All at the same moment, with no chance to clean up. */
  async kill(...numbers: number[]): Promise<void> {
    await Promise.all(numbers.map((number) => this.nodes.get(number)?.stop()));
  }

  /** Any command, as the admin and on the client's host unless told otherwise. */
  spawn(
    command: string[],
    { host = this.clientHost, ...launch }: Launch & { host?: number } = {},
  ): Process {
    const env = { ...this.#site.env, LANSTORE_HOME: this.home, ...this.plan.env, ...launch.env };
    const started = new Process(this.#site.command(host, command), { ...launch, env });
    this.#started.push(started);
    this.#site.track?.(host, started.result, command.includes('serve'));
    return started;
  }

  launch(args: string[], launch: Launch & { host?: number } = {}): Process {
    return this.spawn([...LANSTORE, ...args], launch);
  }

  run(...args: string[]): Promise<Result> {
    return this.launch(args).result;
  }

  /** Runs commands with a home of their own, as another user or device does. */
  device(name: string, env: Record<string, string> = {}) {
    const home = join(this.folder, `home-${name}`);
    const launch = (args: string[], input?: Buffer | string) =>
      this.launch(args, { env: { LANSTORE_HOME: home, ...env }, input });
    const ok = async (...args: string[]) => (await launch(args).succeeded()).stdout;
    return { home, launch, ok, run: (...args: string[]) => launch(args).result };
  }

  /** The output of a command that must succeed. */
  async ok(...args: string[]): Promise<string> {
    return (await this.launch(args).succeeded()).stdout;
  }

  async status(): Promise<ClusterStatus> {
    return JSON.parse(await this.ok('status', '--json'));
  }

  async untilStatus(
    what: string,
    holds: (status: ClusterStatus) => unknown,
  ): Promise<ClusterStatus> {
    const watch = (this.#watch ??= new StatusWatch((...launch) => this.spawn(...launch)));
    let last: Look = {};
    return until(
      what,
      async () => {
        last = await watch.look();
        return last.status && holds(last.status) ? last.status : undefined;
      },
      250,
    ).catch((error) => {
      throw new Error(`${error.message}\n${JSON.stringify(last)}\n${this.logs()}`);
    });
  }

  /** Until there is a leader, and exactly so many nodes are up and have reported to it. */
  untilUp(count = this.plan.nodes): Promise<ClusterStatus> {
    return this.untilStatus(`${count} nodes are up`, ({ leader, nodes }) => {
      const up = nodes.filter(({ state }) => state === 'up');
      return (
        leader &&
        up.length === count &&
        up.every(({ offload, name }) => offload && name.startsWith('pc-'))
      );
    });
  }

  /** The leader and then other voters: the worst nodes to lose. */
  async mostImportant(count: number): Promise<number[]> {
    const { nodes } = await this.status();
    return ['leader', 'voter', 'learner']
      .flatMap((wanted) => nodes.filter(({ role, state }) => role === wanted && state === 'up'))
      .slice(0, count)
      .map(({ name }) => Number(name.replace('pc-', '')));
  }

  logs(): string {
    return [...this.nodes].map(([number, { stderr }]) => `pc-${number}:\n${stderr}`).join('');
  }

  async close(): Promise<void> {
    await Promise.all(this.#started.map((started) => started.stop()));
    this.#site.close();
  }
}
