/** Production nodes and clients on a simulated clock, LAN and disks. */
import type { Clock } from '../../src/base/clock.js';
import { present } from '../../src/base/errors.js';
import { silentLogger } from '../../src/base/logger.js';
import { Catalog } from '../../src/catalog/catalog.js';
import { Session } from '../../src/client/session.js';
import { LanStore } from '../../src/client/store.js';
import type { ErasureCodec } from '../../src/fec/codec.js';
import { ronomonCodec } from '../../src/fec/ronomon.js';
import type { NodeKeys } from '../../src/node/data-folder.js';
import { planCluster } from '../../src/node/found.js';
import { Node } from '../../src/node/node.js';
import { parseInvite } from '../../src/security/invite.js';
import { identityFrom } from '../../src/security/keys.js';
import { MemoryStorage } from '../group/memory-storage.js';
import { VirtualClock } from './clock.js';
import { type Faults, VirtualLan, type VirtualSocket } from './network.js';
import { SeededRandom } from './random.js';
import { MemoryShards } from './shards.js';

const SYNC_MS = 2;

export class SimMachine {
  readonly log = new MemoryStorage();
  readonly shards: MemoryShards;
  /** What this PC's time of day is off by. */
  skewMs = 0;
  running: { node: Node; socket: VirtualSocket; catalog: Catalog } | undefined;

  constructor(
    private readonly sim: SimCluster,
    readonly name: string,
    readonly keys: NodeKeys,
  ) {
    this.shards = new MemoryShards(sim.clock);
  }

  get isVoter(): boolean {
    return this.node.context.consensus.voters.includes(this.node.context.id);
  }

  get node(): Node {
    return present(this.running).node;
  }

  /** The catalog is never synced, so the worst that a power cut can do is to lose all of it. */
  start(): void {
    const { clock: time, lan, random } = this.sim;
    const [socket, catalog] = [lan.attach(), new Catalog(':memory:')];
    const clock: Clock = {
      nowMs: () => time.nowMs(),
      wallMs: () => time.wallMs() + this.skewMs,
      after: (delayMs, run) => time.after(delayMs, run),
      soon: (run) => time.soon(run),
    };
    const node = new Node({
      name: this.name,
      keys: this.keys,
      clock,
      random,
      logger: { ...silentLogger, error: (facts) => this.sim.errors.push(facts.err) },
      network: socket,
      log: {
        state: () => this.log.state(),
        proposalsFrom: (slot) => this.log.proposalsFrom(slot),
        save: (writes) => this.log.save(writes),
        sync: async () => {
          await new Promise<void>((resolve) => time.after(SYNC_MS, resolve));
          if (socket.isPlugged || this.running?.socket === socket) this.log.sync();
        },
      },
      catalog,
      shards: this.shards,
      contacts: [],
      peers: async () => [],
      onFatal: (error) => this.sim.errors.push(error),
    });
    this.running = { node, socket, catalog };
  }

  cutPower(): void {
    const { node, socket } = present(this.running);
    this.running = undefined;
    socket.isPlugged = false;
    void node.stop();
    this.log.cutPower();
  }
}

export class SimCluster {
  readonly clock = new VirtualClock();
  readonly random: SeededRandom;
  readonly lan: VirtualLan;
  readonly machines: SimMachine[] = [];
  /** What nodes took for a bug or a reason to stop. */
  readonly errors: unknown[] = [];
  readonly warnings: string[] = [];
  readonly admin: NodeKeys;
  readonly store: LanStore;

  private constructor(code: string, seed: number, faults: Partial<Faults>) {
    this.random = new SeededRandom(seed);
    this.lan = new VirtualLan(this.clock, this.random.fork('lan'), faults);
    const { log, node, admin } = planCluster(code, 'pc-1', this.random, this.clock.wallMs());
    const founder = new SimMachine(this, 'pc-1', node);
    founder.log.save(log);
    founder.log.sync();
    founder.start();
    this.machines.push(founder);
    this.admin = admin;
    this.store = new LanStore(this.session());
  }

  static async start(nodes: number, code = 'auto', seed = 1, faults: Partial<Faults> = {}) {
    const sim = new SimCluster(code, seed, faults);
    while (sim.machines.length < nodes) await sim.addNode();
    await sim.clock.advance(5000);
    return sim;
  }

  get leader(): SimMachine {
    return present(this.machines.find(({ running }) => running?.node.context.consensus.isLeading));
  }

  get followers(): SimMachine[] {
    return this.machines.filter((machine) => machine !== this.leader);
  }

  session(keys = this.admin): Session {
    const { clock, random } = this;
    const codec: ErasureCodec = {
      compute: (...work) => clock.inOrder(ronomonCodec.compute(...work)),
    };
    const onWarning = (message: string) => this.warnings.push(message);
    const network = this.lan.attach();
    return new Session({
      keys,
      clock,
      random,
      codec,
      network,
      contacts: [],
      peers: async () => [],
      onWarning,
    });
  }

  /** Runs the simulation until the work has settled. */
  do<T>(work: Promise<T>, patienceMs = 120_000): Promise<T> {
    return this.clock.finish(work, patienceMs);
  }

  async addNode(invite?: string): Promise<SimMachine> {
    const { cluster, secret } = parseInvite(invite ?? (await this.do(this.store.inviteNode())));
    const [seed, name] = [this.random.bytes(32), `pc-${this.machines.length + 1}`];
    const guest = this.session({ seed, cluster });
    const request = { secret, name, signingKey: identityFrom(seed).signing.publicKey };
    const { certificate } = await this.do(
      guest.link.change('joinNode', request).finally(() => guest.close()),
    );
    const machine = new SimMachine(this, name, { seed, cluster, certificate });
    this.machines.push(machine);
    machine.start();
    await this.clock.advance(1000);
    return machine;
  }

  /** Writes seeded noise, and returns it. */
  async write(path: string, bytes: number): Promise<Buffer> {
    const content = this.random.bytes(bytes);
    await this.do(this.store.writeFile(path, content));
    return content;
  }

  async holds(path: string, content: Buffer): Promise<boolean> {
    return content.equals(await this.do(this.store.readFile(path)));
  }

  status() {
    return this.do(this.store.status());
  }
}
