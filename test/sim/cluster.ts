import assert from 'node:assert';
import { isDeepStrictEqual } from 'node:util';
import type { Clock } from '../../src/base/clock.js';
import { present } from '../../src/base/errors.js';
import type { Catalog } from '../../src/catalog/catalog.js';
import { enrolledKeys } from '../../src/client/cluster/login.js';
import { Session, type SessionParts } from '../../src/client/cluster/session.js';
import { openStore } from '../../src/client/connect.js';
import type { LanStore } from '../../src/client/store.js';
import type { ErasureCodec } from '../../src/fec/codec.js';
import { anyCodec } from '../../src/fec/codecs.js';
import type { LogValue } from '../../src/group/index.js';
import type { Connection } from '../../src/mcast/connection.js';
import type { NodeKeys } from '../../src/node/disk/data-folder.js';
import { planCluster } from '../../src/node/lifecycle/create-cluster.js';
import type { Retention } from '../../src/node/log/log-trimmer.js';
import type { SoftwareRelease } from '../../src/node/log/release.js';
import { wantedVoters } from '../../src/node/membership/voter-policy.js';
import type { ClusterStatus } from '../../src/protocol/status.js';
import { parseInvite } from '../../src/security/invite.js';
import { identityFrom } from '../../src/security/keys.js';
import { VirtualClock } from './clock.js';
import { SimMachine } from './machine.js';
import { type Faults, type Hardware, VirtualLan, type VirtualSocket } from './network.js';
import { SeededRandom } from './random.js';

/** Production nodes and clients on a simulated clock, LAN and disks. */

export interface SimOptions {
  seed?: number;
  faults?: Partial<Faults>;
  /** Of every machine that has no other. */
  hardware?: Partial<Hardware>;
  retention?: Retention;
  zones?: string[];
  /** The machines that run with `--always-on`, counted from 0. */
  alwaysOn?: number[];
  /** So many more nodes, which are storage-only. */
  storageOnly?: number;
  /** What the first nodes run, if not this release. */
  release?: SoftwareRelease;
}

export class SimCluster {
  readonly clock = new VirtualClock();
  readonly random: SeededRandom;
  readonly lan: VirtualLan;
  readonly retention: Retention | undefined;
  readonly machines: SimMachine[] = [];
  /** What nodes took for a bug or a reason to stop, and slots that were decided twice. */
  readonly errors: unknown[] = [];
  readonly warnings: string[] = [];
  readonly admin: NodeKeys;
  readonly store: LanStore;
  /** By host. */
  readonly owners = new Map<string, SimMachine>();
  readonly #decided = new Map<string, LogValue>();
  readonly #checkedSlots = new Map<SimMachine, number>();
  readonly #catalogs: Catalog[] = [];
  #nameCount = 1;
  /** Counted by every member that applies one. */
  compactionCount = 0;
  /** A disk has been put back unnoticed, so a slot may be decided twice. */
  mayFork = false;
  hasForked = false;

  private constructor(
    code: string,
    private readonly options: SimOptions,
  ) {
    this.random = new SeededRandom(options.seed ?? 1);
    this.lan = new VirtualLan(this.clock, this.random.fork('lan'), options.faults);
    this.retention = options.retention;
    const { log, node, admin } = planCluster(
      code,
      'pc-1',
      this.random,
      this.clock.wallMs(),
      'UTC',
      options.release?.protocol,
    );
    const founder = this.#add('pc-1', node);
    founder.release = options.release;
    founder.log.save(log);
    founder.log.sync();
    founder.start();
    this.admin = admin;
    this.store = openStore(this.session());
  }

  /** Resolves once all nodes are up and the seats are filled. */
  static async start(nodes: number, code = 'auto', options: SimOptions = {}): Promise<SimCluster> {
    const sim = new SimCluster(code, options);
    const invite = await sim.do(sim.store.inviteNode({ uses: 1000 }));
    while (sim.machines.length < nodes) await sim.do(sim.join(invite));
    for (let count = 0; count < (options.storageOnly ?? 0); count++)
      await sim.do(sim.join(await sim.do(sim.store.inviteNode({ storageOnly: true }))));
    await sim.clock.until(() => {
      const { consensus, catalog, presence } = sim.findLeader()?.node.context ?? {};
      if (!consensus || !catalog || !presence) return false;
      const hasSeats = consensus.voters.length === Math.min(nodes, wantedVoters(catalog.margin));
      return hasSeats && sim.machines.every(({ id }) => presence.reportOf(id));
    });
    await sim.clock.advance(100);
    return sim;
  }

  /** Of several that believe that they lead, the latest. */
  findLeader(): SimMachine | undefined {
    let found: SimMachine | undefined = undefined;
    let highest: number = 0;
    for (const machine of this.machines) {
      const term = machine.running?.node?.context.consensus?.term ?? 0;
      if (term > highest) {
        found = machine;
        highest = term;
      }
    }
    return found;
  }

  get leader(): SimMachine {
    return present(this.findLeader(), 'there is a leader');
  }

  get followers(): SimMachine[] {
    return this.machines.filter((machine) => machine !== this.leader);
  }

  session(keys = this.admin): Session {
    return new Session(this.partsOf(keys));
  }

  partsOf(keys: NodeKeys, hardware = this.options.hardware): SessionParts {
    const { clock, random } = this;
    const onWarning = (message: string) => this.warnings.push(message);
    return {
      keys,
      clock,
      random,
      codec: this.codecOn(clock),
      network: this.lan.attach(hardware),
      openNetwork: async () => this.lan.attach(hardware),
      contacts: [],
      peers: async () => [],
      onWarning,
    };
  }

  /** Runs the simulation until the work has settled. */
  do<T>(work: Promise<T>, patienceMs = 120_000): Promise<T> {
    return this.clock.finish(work, patienceMs);
  }

  /** Enrols a machine and starts it. The caller runs the simulation. */
  async join(
    invite: string,
    release = this.options.release,
    name = `pc-${++this.#nameCount}`,
    /** Without it, the machine has a card of its own, and does not name it when it joins. */
    mac?: string,
  ): Promise<SimMachine> {
    const { cluster, secret } = parseInvite(invite);
    const seed = this.random.bytes(32);
    const guest = new Session({ ...this.partsOf({ seed, cluster }), protocol: release?.protocol });
    const request = {
      secret,
      name,
      signingKey: identityFrom(seed).signing.publicKey,
      cards: mac === undefined ? undefined : [{ mac }],
    };
    const { certificate } = await guest.link
      .change('joinNode', request)
      .finally(() => guest.close());
    const machine = this.#add(name, enrolledKeys(seed, cluster.discovery, certificate));
    machine.release = release;
    machine.mac = mac ?? machine.mac;
    machine.start();
    return machine;
  }

  /** Enrols a device with an invite, or with a new one for the user of that name. */
  async login(
    who: string,
    ...roles: string[]
  ): Promise<{ keys: NodeKeys; session: Session; store: LanStore }> {
    const invite = who.startsWith('lanstore_')
      ? who
      : await this.do(this.store.inviteUser(who, { roles }));
    const { cluster, secret } = parseInvite(invite);
    const seed = this.random.bytes(32);
    const guest = this.session({ seed, cluster });
    const { certificate } = await this.do(
      guest.link.change('joinDevice', { secret, name: 'laptop' }).finally(() => guest.close()),
    );
    const keys = enrolledKeys(seed, cluster.discovery, certificate);
    const session = this.session(keys);
    return { keys, session, store: openStore(session) };
  }

  /** A channel of its own to a machine, for calls that the library would not make. */
  dial(machine: SimMachine, keys = this.admin): Promise<Connection> {
    const { endpoint } = this.session(keys);
    const { key } = machine.node.context.endpoint;
    endpoint.book.learn({ key, addresses: present(machine.running).socket.addresses() });
    return this.do(endpoint.connect(key));
  }

  async addNode(invite?: string): Promise<SimMachine> {
    const machine = await this.do(this.join(invite ?? (await this.do(this.store.inviteNode()))));
    await this.clock.advance(1000);
    return machine;
  }

  /** Writes seeded noise, and returns it. */
  async write(path: string, bytes: number): Promise<Buffer> {
    const content = this.random.bytes(bytes);
    await this.do(this.store.writeFile(path, content));
    return content;
  }

  /** The bytes of all datagrams while the work runs. */
  async trafficOf(work: () => Promise<unknown>): Promise<number> {
    let total = 0;
    this.lan.intercept = ({ bytes }) => ((total += bytes.length), bytes);
    await this.do(work());
    this.lan.intercept = ({ bytes }) => bytes;
    return total;
  }

  get diskBytes(): number {
    return this.machines.reduce((sum, { shards }) => sum + shards.usedBytes, 0);
  }

  async holds(path: string, content: Buffer): Promise<boolean> {
    return content.equals(await this.do(this.store.readFile(path)));
  }

  set(key: string, value: string): Promise<void> {
    return this.do(this.store.setSetting(key, value));
  }

  status(): Promise<ClusterStatus> {
    return this.do(this.store.status());
  }

  async untilStatus(
    holds: (status: ClusterStatus) => unknown,
    patienceMs = 120_000,
  ): Promise<ClusterStatus> {
    for (const untilMs = this.clock.nowMs() + patienceMs; ; await this.clock.advance(1000)) {
      const status = await this.status();
      if (holds(status)) return status;
      assert(
        this.clock.nowMs() < untilMs,
        `Still ${JSON.stringify({ ...status, nodes: status.nodes.map(({ name, state, role }) => [name, state, role].join()) })}`,
      );
    }
  }

  /** For the machines. */
  attach(machine: SimMachine): VirtualSocket {
    const socket = this.lan.attach(this.options.hardware);
    this.owners.set(socket.address.host, machine);
    return socket;
  }

  codecOn(clock: Clock): ErasureCodec {
    return { compute: (...work) => this.clock.inOrder(anyCodec.compute(...work), clock) };
  }

  track(catalog: Catalog): Catalog {
    const { contents } = catalog;
    const { relocate } = contents;
    contents.relocate = (...all) => (this.compactionCount++, relocate.apply(contents, all));
    this.#catalogs.push(catalog);
    return catalog;
  }

  trace(who: string, message: string, facts: object = {}): void {
    if (process.env.TRACE)
      console.error((this.clock.nowMs() / 1000).toFixed(3), who, message, JSON.stringify(facts));
  }

  /** Holds every entry that a disk knows to be chosen against the first that was seen in its slot. */
  onSynced(machine: SimMachine): void {
    const { state, slots } = machine.log.durable;
    for (
      let slot = Math.max(state.floor, this.#checkedSlots.get(machine) ?? 0) + 1;
      slot <= state.chosen;
      slot++
    ) {
      const key = `${state.epoch}/${slot}`;
      const { value } = present(slots[slot]);
      const isSame = isDeepStrictEqual(this.#decided.get(key) ?? value, value);
      this.hasForked ||= !isSame;
      if (!isSame && !this.mayFork) this.errors.push(new Error(`Slot ${slot} was decided twice`));
      this.#decided.set(key, value);
    }
    this.#checkedSlots.set(machine, state.chosen);
  }

  /** Frees the databases. The simulation must not run on. */
  close(): void {
    for (const catalog of this.#catalogs) catalog.close();
    for (const { catalogDisk } of this.machines) catalogDisk.removeFiles();
  }

  #add(name: string, keys: NodeKeys): SimMachine {
    const machine = new SimMachine(this, name, keys);
    machine.zone = this.options.zones?.[this.machines.length];
    machine.isAlwaysOn = this.options.alwaysOn?.includes(this.machines.length) ?? false;
    this.machines.push(machine);
    return machine;
  }
}
