/** Hosts on a switch, all of them network namespaces. Nothing connects them to the real network. */
import { execFileSync } from 'node:child_process';
import type { Site } from './site.js';

export interface LanPlan {
  hosts: number;
  /** Of every port, in both directions, such as `1gbit`. */
  rate?: string;
  families?: 'both' | 'ipv6' | 'none';
  /** Lets sockets have the buffers that this machine allows, and not only those of a stock Debian. */
  isTuned?: boolean;
}

const STOCK_BUFFERS = new URL('stock-buffers.js', import.meta.url);

let lanCount = 0;

function run(command: string[], input?: string): string {
  const [program = '', ...args] = command;
  return execFileSync(program, args, { input, encoding: 'utf8' });
}

/** Host N has 10.77.0.N and fd77::N on eth0. */
export class Lan implements Site {
  readonly env: Record<string, string>;
  readonly #name = `lanstore-${process.pid}-${lanCount++}`;
  readonly #made: string[] = [];
  readonly #processCounts = new Map<number, number>();
  readonly #nodeHosts = new Set<number>();
  readonly #off = new Set<number | 'switch'>();
  readonly #onExit = () => this.close();

  constructor({ hosts, rate, families = 'both', isTuned }: LanPlan) {
    this.env = {
      // A network namespace does not hide this machine's own bus.
      DBUS_SYSTEM_BUS_ADDRESS: 'unix:path=/nonexistent',
      ...(!isTuned && { NODE_OPTIONS: `--import=${STOCK_BUFFERS}` }),
    };
    process.on('exit', this.#onExit);
    this.#add('switch');
    this.ip(
      'switch',
      // The bridge snoops and queries, as a managed switch does. It queries IPv6 only with an address.
      'link add name br0 type bridge mcast_querier 1 mcast_query_response_interval 100',
      'address add fe80::1/64 dev br0 nodad',
      'link set br0 up',
    );
    for (let host = 1; host <= hosts; host++) {
      this.ip(
        'switch',
        `link add name p${host} type veth peer name eth0 netns ${this.#add(host)}`,
        `link set p${host} master br0 up`,
      );
      this.ip(host, 'link set lo up');
      if (families !== 'none') this.plugIn(host, host, families);
      if (rate) this.setRate(host, rate);
    }
    this.#filter(
      'add table bridge lan',
      'add chain bridge lan faults { type filter hook forward priority 0; }',
      'add set bridge lan off { type ifname; }',
      'add chain bridge lan power { type filter hook forward priority -1; }',
      'add rule bridge lan power iifname @off drop',
      'add rule bridge lan power oifname @off drop',
    );
  }

  /** Switches the host on, if it is off. */
  command(host: number | 'switch', command: string[]): string[] {
    if (this.#off.delete(host)) {
      this.#filter(`delete element bridge lan off { p${host} }`);
      this.forgetNeighbours(host);
    }
    return this.#inside(host, command);
  }

  /** A PC that is off answers nothing, not even ARP or neighbour discovery, as the kernel of a killed node would. */
  track(host: number, ended: Promise<unknown>, isNode: boolean): void {
    const count = (change: number) =>
      this.#processCounts.set(host, (this.#processCounts.get(host) ?? 0) + change).get(host);
    count(1);
    if (isNode) this.#nodeHosts.add(host);
    const onEnd = () => {
      if (count(-1) !== 0 || !this.#nodeHosts.has(host) || this.#made.length === 0) return;
      this.#off.add(host);
      this.#filter(`add element bridge lan off { p${host} }`);
    };
    ended.then(onEnd, onEnd);
  }

  /** Empties a host's ARP and neighbour caches, which keep a PC that is off for up to a minute. */
  forgetNeighbours(host: number | 'switch'): void {
    this.ip(host, 'neighbour flush dev eth0');
  }

  /** Lets in only replies, what IP itself needs, and these UDP ports. */
  raiseFirewall(host: number, ports: string): void {
    const rules = [
      'iif lo',
      'ct state established,related',
      'meta l4proto igmp',
      'icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert, mld-listener-query }',
      `udp dport ${ports}`,
    ];
    const lines = [
      'add table inet firewall',
      'add chain inet firewall input { type filter hook input priority 0; policy drop; }',
      ...rules.map((rule) => `add rule inet firewall input ${rule} accept`),
    ];
    run(this.#inside(host, ['nft', lines.join('; ')]));
  }

  /** As `command`, and in this machine's own tree of mounts. */
  networkOnly(host: number, command: string[]): string[] {
    return ['nsenter', `--net=/run/netns/${this.#name}-${host}`, ...command];
  }

  ip(host: number | 'switch', ...lines: string[]): void {
    run(['ip', '-netns', `${this.#name}-${host}`, '-batch', '-'], lines.join('\n'));
  }

  /** Brings a host's link up with addresses that end in `number`, in place of any that it had. */
  plugIn(host: number, number = host, families: 'both' | 'ipv6' = 'both'): void {
    this.ip(
      host,
      'address flush dev eth0 scope global',
      ...(families === 'both' ? [`address add 10.77.0.${number}/24 dev eth0`] : []),
      `address add fd77::${number}/64 dev eth0 nodad`,
      'link set eth0 up',
    );
  }

  setCable(host: number, state: 'up' | 'down'): void {
    this.ip('switch', `link set p${host} ${state}`);
  }

  /** A port queues 10 ms, and drops the rest. */
  setRate(host: number, rate: string): void {
    const shaper = ['root', 'tbf', 'rate', rate, 'burst', '128k', 'latency', '10ms'];
    run(this.command('switch', ['tc', 'qdisc', 'replace', 'dev', `p${host}`, ...shaper]));
    run(this.#inside(host, ['tc', 'qdisc', 'replace', 'dev', 'eth0', ...shaper]));
  }

  /** Makes a host's batches cross the switch as single packets, so that each is lost on its own. */
  segmentInSoftware(host: number): void {
    this.ip(host, 'link set eth0 gso_max_segs 1');
  }

  /** Drops what matches an nftables expression, until `heal`. */
  drop(match: string): void {
    this.#filter(`add rule bridge lan faults ${match} drop`);
  }

  losePercent(percent: number): void {
    this.drop(`meta l4proto udp numgen random mod 100 < ${percent}`);
  }

  filterMulticast(): void {
    this.drop('meta l4proto udp ip daddr 224.0.0.0/4');
    this.drop('meta l4proto udp ip6 daddr ff00::/8');
  }

  heal(): void {
    this.#filter('flush chain bridge lan faults');
  }

  traffic(host: number): { sentBytes: number; receivedBytes: number } {
    const [link] = JSON.parse(
      run(this.#inside(host, ['ip', '-json', '-stats', 'link', 'show', 'eth0'])),
    );
    return { sentBytes: link.stats64.tx.bytes, receivedBytes: link.stats64.rx.bytes };
  }

  close(): void {
    process.off('exit', this.#onExit);
    for (const namespace of this.#made.splice(0)) run(['ip', 'netns', 'delete', namespace]);
  }

  #inside(host: number | 'switch', command: string[]): string[] {
    return ['ip', 'netns', 'exec', `${this.#name}-${host}`, ...command];
  }

  #add(host: number | 'switch'): string {
    const namespace = `${this.#name}-${host}`;
    run(['ip', 'netns', 'add', namespace]);
    this.#made.push(namespace);
    return namespace;
  }

  #filter(...lines: string[]): void {
    // nft reads rules only from a file or a real pipe, and Node's stdin for a child is a socket.
    run(this.command('switch', ['nft', lines.join('; ')]));
  }
}
