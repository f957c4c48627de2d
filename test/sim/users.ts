import assert from 'node:assert';
import { CHUNK_BYTES } from '../../src/base/chunks.js';
import { sleep } from '../../src/base/clock.js';
import { hasCode, present } from '../../src/base/errors.js';
import { blake3 } from '../../src/base/hash.js';
import type { Session } from '../../src/client/cluster/session.js';
import { openStore } from '../../src/client/connect.js';
import type { LanStore } from '../../src/client/store.js';
import { contactOf } from '../../src/node/peers/links.js';
import { invoke } from '../../src/protocol/invoke.js';
import type { SimCluster } from './cluster.js';
import { type Access, findViolation } from './linearizability.js';

/** Clients that write and read during a storm, and remember what they were told. */

const REGISTERS = ['/a', '/b'];
/** Long enough for an election and a write. */
const SUSPEND_MS = 9000;
/** What a client may be told while the cluster is in trouble. */
const EXCUSES = [
  'unreachable',
  'unavailable',
  'no-space',
  'aborted',
  'ticket-expired',
  // With no grace, a collection ends the upload of a client that the leader cannot reach.
  'transaction-ended',
] as const;
const hashOf = (content: Buffer) => blake3(content).toString('hex');

export class Users {
  /** Files that were acknowledged. One leaves before it is removed or edited. */
  readonly files = new Map<string, Buffer>();
  readonly histories = new Map(REGISTERS.map((path) => [path, [] as Access[]]));
  readonly #versions = new Map<string, number | undefined>();
  /** Also those of files that have gone, and may be in the middle of their collection. */
  readonly #contents: Buffer[] = [];
  #prober: Session | undefined;
  #count = 0;
  #isOver = false;
  #loops: Promise<void>[] = [];

  constructor(
    private readonly sim: SimCluster,
    private readonly onAcknowledged: (path: string) => void,
  ) {}

  async start(clients: number): Promise<void> {
    for (const path of REGISTERS) await this.sim.do(this.#writeRegister(this.sim.store, path));
    this.#loops = Array.from({ length: clients }, (_, at) =>
      this.#loop(at === 0 ? this.sim.store : openStore(this.sim.session())),
    );
  }

  async stop(): Promise<void> {
    this.#isOver = true;
    await this.sim.do(Promise.all(this.#loops));
    this.#loops = [];
  }

  /**
   * Cuts the leader off from the other machines and suspends it, so that it wakes in the belief that it leads.
   * Meanwhile a register is written through its successor, and then the old leader is asked for it.
   */
  async readFromDeposedLeader(): Promise<boolean> {
    const { sim } = this;
    const { lan, leader, clock, owners } = sim;
    // With fewer, the others have no majority.
    if (leader.node.context.consensus.voters.length < 3) return false;
    const { intercept } = lan;
    lan.intercept = (datagram) => {
      const ends = [datagram.from, datagram.to].map(({ host }) => owners.get(host));
      return ends.includes(leader) && !ends.includes(undefined) ? undefined : intercept(datagram);
    };
    leader.pause(SUSPEND_MS, true);
    const wakeAtMs = clock.nowMs() + SUSPEND_MS;
    await clock.until(() => sim.findLeader() !== leader);
    const path = sim.random.pick(REGISTERS);
    await sim.do(this.#write(sim.store, path)).catch((error) => {
      if (!hasCode(error, ...EXCUSES)) throw error;
    });
    await clock.advance(Math.max(0, wakeAtMs - clock.nowMs()));
    await sim.do(this.#askDeposedLeaders(path));
    lan.intercept = intercept;
    this.#checkHistories();
    return true;
  }

  /** Reads everything once more. Nothing may fail. */
  async readAll(): Promise<void> {
    const store = openStore(this.sim.session());
    const reads = [
      ...[...this.files.keys()].map((path) => this.#readFile(store, path)),
      ...REGISTERS.map((path) => this.#readRegister(store, path)),
    ];
    await this.sim.do(Promise.all(reads).finally(() => store.close()));
    this.#checkHistories();
  }

  #checkHistories(): void {
    for (const [path, history] of this.histories)
      assert.equal(
        findViolation(history),
        undefined,
        `${path} is not linearizable: ${findViolation(history)}`,
      );
  }

  async #loop(store: LanStore): Promise<void> {
    const { random, clock, errors } = this.sim;
    const actions = [
      () => this.#writeRegister(store, random.pick(REGISTERS)),
      () => this.#readRegister(store, random.pick(REGISTERS)),
      () => this.#readRegister(store, random.pick(REGISTERS)),
      () => this.#writeFile(store),
      () =>
        this.#writeFile(store, this.#contents.length > 0 ? random.pick(this.#contents) : undefined),
      () => this.files.size > 1 && this.#replaceFile(store, random.pick([...this.files.keys()])),
      // A change that was applied twice would find its own folder in the way.
      () => store.mkdir(`/folder-${this.#count++}`),
      () => this.files.size > 0 && this.#readFile(store, random.pick([...this.files.keys()])),
    ];
    while (!this.#isOver) {
      try {
        await random.pick(actions)();
      } catch (error) {
        // Without a leader, a member that is behind may answer. The client warns of that.
        const mayBeStale =
          hasCode(error, 'not-found') && this.sim.warnings.some((warning) => /stale/.test(warning));
        if (!hasCode(error, ...EXCUSES) && !mayBeStale) errors.push(error);
      }
      await sleep(clock, random.pick([5, 500, 2500]));
    }
  }

  async #writeFile(store: LanStore, duplicate?: Buffer): Promise<void> {
    const { random } = this.sim;
    const path = `/file-${this.#count++}`;
    const content =
      duplicate ?? random.bytes(random.pick([1, 900, 900, 900, 5000, 5000, 70_000, 270_000]));
    await store.writeFile(path, content);
    this.#contents.push(content);
    this.#acknowledge(path, content);
  }

  /** Each way leaves something to collect, some of which the new state shares. */
  async #replaceFile(store: LanStore, path: string): Promise<void> {
    const content = present(this.files.get(path));
    const how = this.sim.random.pick(
      content.length > CHUNK_BYTES
        ? ['edit', 'edit', 'append', 'copy']
        : ['remove', 'append', 'copy'],
    );
    const target = how === 'copy' ? `/file-${this.#count++}` : path;
    const next = how === 'copy' ? content : Buffer.concat([content, Buffer.from(how)]);
    this.files.delete(path);
    if (how === 'edit') await store.writeFile(path, next);
    if (how === 'append') await store.appendFile(path, how);
    if (how === 'copy') await store.copy(path, target);
    if (how === 'copy' || how === 'remove') await store.remove(path);
    if (how !== 'remove') this.#acknowledge(target, next);
  }

  #acknowledge(path: string, content: Buffer): void {
    this.files.set(path, content);
    this.onAcknowledged(path);
  }

  async #readFile(store: LanStore, path: string): Promise<void> {
    const content = present(this.files.get(path));
    const found = await store.readFile(path).catch((error) => {
      if (this.files.get(path) === content || !hasCode(error, 'not-found')) throw error;
    });
    // An edit only adds, and a member that is behind may lack the last.
    const mayDiffer =
      this.files.get(path) !== content ||
      (this.#loops.length > 0 && this.sim.warnings.some((warning) => /stale/.test(warning)));
    const sharedBytes = Math.min(content.length, found?.length ?? 0);
    assert(
      mayDiffer
        ? !found || found.compare(content, 0, sharedBytes, 0, sharedBytes) === 0
        : found?.equals(content),
      `${path} came back changed`,
    );
  }

  async #writeRegister(store: LanStore, path: string): Promise<void> {
    await this.#write(store, path);
    await this.#askDeposedLeaders(path);
  }

  async #write(store: LanStore, path: string): Promise<void> {
    const content = Buffer.from(`value ${this.#count++}`);
    const access: Access = {
      kind: 'write',
      value: hashOf(content),
      startMs: this.sim.clock.nowMs(),
      endMs: Infinity,
    };
    this.histories.get(path)?.push(access);
    await store.writeFile(path, content);
    access.endMs = this.sim.clock.nowMs();
  }

  /** A client soon hears of a new leader, so it would seldom ask one that has yet to. */
  async #askDeposedLeaders(path: string): Promise<void> {
    const { sim } = this;
    for (const machine of sim.machines) {
      const context = machine.running?.node?.context;
      if (!context?.consensus?.isLeading || machine === sim.findLeader()) continue;
      const { endpoint } = (this.#prober ??= sim.session());
      const { key } = context.endpoint;
      const startMs = sim.clock.nowMs();
      endpoint.book.learn(contactOf(context.endpoint, key));
      const answer = await endpoint
        .connect(key)
        .then((connection) => invoke(connection, 'stat', { path, stale: false, inTrash: false }))
        .catch(() => undefined);
      const value = answer?.entry.version?.blake3?.toString('hex');
      if (value)
        this.histories.get(path)?.push({ kind: 'read', value, startMs, endMs: sim.clock.nowMs() });
    }
  }

  async #readRegister(store: LanStore, path: string): Promise<void> {
    const startMs = this.sim.clock.nowMs();
    const { blake3, version, stale } = await store.stat(path);
    const value = blake3 ?? '';
    assert.equal(this.#versions.get(value) ?? version, version, 'one write made two versions');
    this.#versions.set(value, version);
    if (!stale)
      this.histories
        .get(path)
        ?.push({ kind: 'read', value, startMs, endMs: this.sim.clock.nowMs() });
  }
}
