/** A PC that runs a production node, and can lose power, pause and lose its disk. */
import type { Keytab } from '../../src/security/kerberos.js';
import { isExpulsion } from '../../src/node/peers/clone-detection.js';
import { type Cancel, type Clock, sleep } from '../../src/base/clock.js';
import { present } from '../../src/base/errors.js';
import type { Logger } from '../../src/base/logger.js';
import type { Catalog } from '../../src/catalog/catalog.js';
import { type BandwidthLimits, bytesPerSecondAt } from '../../src/node/host/bandwidth.js';
import type { DurableLog } from '../../src/node/log/consensus.js';
import { StorageNode } from '../../src/node/storage-node.js';
import { certificateOf, type NodeKeys } from '../../src/node/disk/data-folder.js';
import { Node } from '../../src/node/node.js';
import { LocalState } from '../../src/node/local-state.js';
import { startEpoch } from '../../src/node/lifecycle/recover.js';
import type { SoftwareRelease } from '../../src/node/log/release.js';
import { DamagedLog } from '../../src/group/index.js';
import { alignLog, dropDiverged, markAsForgetful } from '../../src/node/metadata/log-alignment.js';
import { replay } from '../../src/node/log/replay.js';
import { isDamage } from '../../src/persist/sqlite/database.js';
import { MemoryStorage } from '../group/memory-storage.js';
import { SimCatalogDisk } from './catalog-disk.js';
import type { VirtualClock } from './clock.js';
import type { SimCluster } from './cluster.js';
import { LogRot } from './log-rot.js';
import type { VirtualSocket } from './network.js';
import { MemoryShards } from './shards.js';

/** One boot's view of time. Its timers wait during a pause, and never fire after a power cut. */
class BootClock implements Clock {
  isOn = true;
  #held: (() => void)[] | undefined;
  #sleptMs = 0;

  constructor(
    private readonly time: VirtualClock,
    private readonly machine: SimMachine,
  ) {}

  nowMs = () => this.time.nowMs() - this.#sleptMs;
  wallMs = () => this.time.wallMs() + this.machine.skewMs;
  soon = (run: () => void) => this.time.soon(() => this.#fire(run));

  after(delayMs: number, run: () => void): Cancel {
    let isCancelled = false;
    const cancel = this.time.after(delayMs, () => this.#fire(() => isCancelled || run()));
    return () => ((isCancelled = true), cancel());
  }

  get isPaused(): boolean {
    return this.#held !== undefined;
  }

  /** In a suspend, the monotonic clock stands still. */
  pause(durationMs: number, suspends: boolean): void {
    const held = (this.#held = [] as (() => void)[]);
    this.time.after(durationMs, () => {
      this.#held = undefined;
      if (suspends) this.#sleptMs += durationMs;
      held.forEach(this.soon);
    });
  }

  #fire(run: () => void): void {
    if (this.#held) this.#held.push(run);
    else if (this.isOn) run();
  }
}

interface Boot {
  clock: BootClock;
  socket: VirtualSocket;
  catalog: Catalog;
  node?: Node;
}

export class SimMachine {
  readonly id: number;
  /** A storage-only one's catalog stays empty, and its node has only the parts that all have. */
  readonly isMember: boolean;
  log = new MemoryStorage();
  readonly samples = new Map<string, Buffer>();
  readonly shards = new MemoryShards();
  /** What this PC's time of day is off by. */
  skewMs = 0;
  load = 0.1;
  isBusy = false;
  bandwidth: BandwidthLimits = {};
  syncMs = 2;
  zone: string | undefined;
  /** Of its next start. */
  isAlwaysOn = false;
  keytab: Keytab | undefined;
  /** Of its next start. */
  release: SoftwareRelease | undefined;
  mac: string | undefined;
  running: Boot | undefined;
  /** Why the node has stopped by itself. */
  expulsion: string | undefined;
  snapshotCount = 0;
  readonly catalogDisk: SimCatalogDisk;
  readonly logRot = new LogRot();
  /** What has happened to its disk, for the notes of its next start. */
  #incidents: string[] = [];
  #place: string;

  constructor(
    private readonly sim: SimCluster,
    readonly name: string,
    readonly keys: NodeKeys,
  ) {
    const { id, role } = certificateOf(keys);
    this.catalogDisk = new SimCatalogDisk(sim);
    this.#place = name;
    this.id = id;
    this.isMember = role === 'member';
    this.mac = Buffer.from([2, 0, 0, 0, id >> 8, id])
      .toString('hex')
      .replace(/..(?!$)/g, '$&:');
  }

  get node(): Node {
    return present(this.running?.node);
  }

  get isVoter(): boolean {
    return this.sim.leader.node.context.consensus.voters.includes(this.id);
  }

  /** The background jobs that are not idle, such as `scrub: resting`. */
  get activeJobs(): string[] {
    const jobs = this.running?.node?.workers.flatMap(({ job }) => job ?? []) ?? [];
    return jobs.flatMap(({ name, state }) => (state === 'idle' ? [] : `${name}: ${state}`));
  }

  start(): void {
    const boot = this.#boot();
    this.#run(boot).catch((error) => this.#onFatal(boot, error));
  }

  /** Each unsynced write is lost, or has reached the disk, in order. */
  cutPower(): void {
    const { random } = this.sim;
    if (random.chance(0.3)) this.log.sync();
    if (random.chance(0.7)) this.catalogDisk.keep(present(this.running).catalog);
    this.#halt();
  }

  async shutDown(): Promise<void> {
    const boot = this.running;
    await boot?.node?.storage.reporter.leave();
    if (boot === this.running) this.cutPower();
  }

  /** Hands over, is suspended for this long, and resumes, as a node does that logind keeps informed. */
  async sleep(durationMs: number): Promise<void> {
    const { node, clock } = present(this.running);
    const { reporter } = present(node).storage;
    await reporter.prepareForSleep();
    this.pause(durationMs, true);
    await sleep(clock, 1);
    reporter.resume();
  }

  pause(durationMs: number, suspends = false): void {
    const { clock, socket } = present(this.running);
    if (clock.isPaused) return;
    clock.pause(durationMs, suspends);
    socket.stopReading(durationMs);
  }

  /** As `lanstore recover` does, on a machine that is off. */
  async recover(): Promise<void> {
    const boot = this.#boot();
    const log = this.#durableLog(boot);
    await alignLog(log, boot.catalog);
    await startEpoch(
      log,
      boot.catalog,
      this.catalogDisk.during(boot, () => this.syncMs),
      { id: this.id, lastEpoch: log.state().epoch, wallMs: boot.clock.wallMs() },
    );
    this.#halt();
  }

  /** A machine with a copy of this one's disk, as it is now. */
  clone(): SimMachine {
    const twin = new SimMachine(this.sim, this.name, this.keys);
    twin.log = this.log.copy();
    twin.catalogDisk.image = this.catalogDisk.imageOf(this.running?.catalog);
    twin.#place = `a clone of ${this.#place}`;
    return twin;
  }

  /**
   * Copies the disk as it is now, and returns what puts that copy back while the machine is off. The node can tell
   * a copy of its files from the originals, and cannot tell an image of the whole disk.
   */
  backUp(): (kind: 'files' | 'image') => void {
    const log = this.log.copy();
    const catalog = this.catalogDisk.imageOf(this.running?.catalog);
    const shards = [...this.shards.files].map(([name, file]) => [name, { ...file }] as const);
    return (kind) => {
      this.log = log.copy();
      this.logRot.clear();
      this.catalogDisk.restore(catalog);
      this.shards.files.clear();
      for (const [name, file] of shards) this.shards.files.set(name, { ...file });
      if (kind === 'image' || !this.isMember) return;
      markAsForgetful(this.log);
      this.log.sync();
      this.#incidents.push('was started on a copy of its data folder');
    };
  }

  #boot(): Boot {
    const salvaged = this.logRot.salvage(this.log);
    if (salvaged) {
      this.log = salvaged;
      this.#incidents.push('has found damage in its log');
    }
    const catalog = this.catalogDisk.open(
      () => this.#incidents.push('has found damage in its catalog'),
      () => this.sim.clock.soon(() => this.#restart(boot)),
    );
    const boot: Boot = {
      clock: new BootClock(this.sim.clock, this),
      socket: this.sim.attach(this),
      catalog,
    };
    this.shards.clock = boot.clock;
    boot.socket.mac = this.mac;
    return (this.running = boot);
  }

  #halt(): void {
    const { clock, socket, node } = present(this.running);
    this.catalogDisk.onHalt();
    this.running = undefined;
    clock.isOn = false;
    void socket.close();
    void node?.stop();
    this.log.cutPower();
  }

  /** Within the process, so nothing that was written is lost. */
  #restart(boot: Boot): void {
    if (boot !== this.running) return;
    this.log.sync();
    this.catalogDisk.keep(boot.catalog);
    this.#halt();
    this.start();
  }

  #onFatal(boot: Boot, error: unknown): void {
    if (boot !== this.running) return;
    if (error instanceof DamagedLog || isDamage(error) || this.catalogDisk.isGivenUp)
      return this.sim.clock.soon(() => this.#restart(boot));
    if (isExpulsion(error)) this.expulsion = error.message;
    else this.sim.errors.push(error);
    this.#halt();
  }

  async #run(boot: Boot): Promise<void> {
    const { sim, name, zone, isAlwaysOn, keys, shards } = this;
    const { random, retention } = sim;
    const { clock, catalog, socket } = boot;
    const log = this.#durableLog(boot);
    const localState = new LocalState(log, clock);
    await localState.beginRun(random, {}, this.#place);
    for (const incident of this.#incidents.splice(0)) await localState.recordIncident(incident);
    if (localState.current.diverged) {
      if (catalog.isInitialized) replay(log, catalog, log.state().chosen);
      this.catalogDisk.keepAsDiverged(catalog);
      await dropDiverged(log, localState);
      return this.#restart(boot);
    }
    await alignLog(log, catalog, localState);
    const say = (facts: Record<string, unknown>, message: string) =>
      sim.trace(name, message, facts);
    const logger: Logger = {
      debug: say,
      info: say,
      warn: say,
      error: (facts) => boot === this.running && sim.errors.push(facts.err),
    };
    boot.node = new (this.isMember ? Node : (StorageNode as unknown as typeof Node))({
      name,
      zone,
      isAlwaysOn,
      keys,
      clock,
      random,
      logger,
      log,
      sampleStore: {
        samples: () => [...this.samples.values()],
        saveSamples: (changes) => {
          for (const [key, sample] of clock.isOn ? changes : [])
            if (sample) this.samples.set(key, sample);
            else this.samples.delete(key);
        },
      },
      retention,
      localState,
      catalog,
      shards,
      network: socket,
      keytab: this.keytab,
      release: this.release,
      codec: sim.codecOn(clock),
      catalogDisk: this.catalogDisk.during(boot, () => this.syncMs),
      contacts: [],
      peers: async () => [],
      load: () => this.load,
      usage: () => ({ cpu: this.load, memory: this.load / 2 }),
      isBusy: () => this.isBusy,
      bytesPerSecond: () => bytesPerSecondAt(this.bandwidth, clock.wallMs()),
      onRestartDue: () => {
        if (boot === this.running && !localState.current.diverged) this.snapshotCount++;
        this.#restart(boot);
      },
      onFatal: (error) => this.#onFatal(boot, error),
    });
  }

  #durableLog({ clock }: Boot): DurableLog {
    const { log, logRot } = this;
    return {
      state: () => log.state(),
      proposalsFrom: (slot) => logRot.read(log.proposalsFrom(slot)),
      save: (writes) => clock.isOn && (logRot.overwrite(writes), log.save(writes)),
      localState: () => log.notes,
      saveLocalState: (notes) => clock.isOn && (log.notes = notes),
      sync: async () => {
        const { saves } = log;
        await sleep(clock, this.syncMs);
        log.sync(saves);
        this.sim.onSynced(this);
      },
    };
  }
}
