/** Clients that write and read during a storm, and remember what they were told. */
import assert from 'node:assert';
import { sleep } from '../../src/base/clock.js';
import { hasCode, present } from '../../src/base/errors.js';
import { blake3 } from '../../src/base/hash.js';
import type { Session } from '../../src/client/session.js';
import { LanStore } from '../../src/client/store.js';
import { contactOf } from '../../src/node/context.js';
import { invoke } from '../../src/protocol/invoke.js';
import type { SimCluster } from './cluster.js';
import { type Access, findViolation } from './linearizability.js';

const REGISTERS = ['/a', '/b'];
/** What a client may be told while the cluster is in trouble. */
const EXCUSES = ['unreachable', 'unavailable', 'no-space', 'aborted', 'ticket-expired'] as const;
const hashOf = (content: Buffer) => blake3(content).toString('hex');

export class Users {
  /** Files that were acknowledged, and are never written again. */
  readonly files = new Map<string, Buffer>();
  readonly histories = new Map(REGISTERS.map((path) => [path, [] as Access[]]));
  readonly #versions = new Map<string, number | undefined>();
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
      this.#loop(at === 0 ? this.sim.store : new LanStore(this.sim.session())),
    );
  }

  async stop(): Promise<void> {
    this.#isOver = true;
    await this.sim.do(Promise.all(this.#loops));
  }

  /** Reads everything once more. Nothing may fail. */
  async readAll(): Promise<void> {
    const store = new LanStore(this.sim.session());
    const reads = [
      ...[...this.files.keys()].map((path) => this.#readFile(store, path)),
      ...REGISTERS.map((path) => this.#readRegister(store, path)),
    ];
    await this.sim.do(Promise.all(reads).finally(() => store.close()));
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

  async #writeFile(store: LanStore): Promise<void> {
    const { random } = this.sim;
    const [path, content] = [
      `/file-${this.#count++}`,
      random.bytes(random.pick([1, 900, 900, 5000, 70_000])),
    ];
    await store.writeFile(path, content);
    this.files.set(path, content);
    this.onAcknowledged(path);
  }

  async #readFile(store: LanStore, path: string): Promise<void> {
    assert(
      (await store.readFile(path)).equals(present(this.files.get(path))),
      `${path} came back changed`,
    );
  }

  async #writeRegister(store: LanStore, path: string): Promise<void> {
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
    await this.#askDeposedLeaders(path);
  }

  /** A client soon hears of a new leader, so it would seldom ask one that has yet to. */
  async #askDeposedLeaders(path: string): Promise<void> {
    const { sim } = this;
    for (const machine of sim.machines) {
      const context = machine.running?.node?.context;
      if (!context?.consensus?.isLeading || machine === sim.findLeader()) continue;
      const { endpoint } = (this.#prober ??= sim.session());
      const [{ key }, startMs] = [context.endpoint, sim.clock.nowMs()];
      endpoint.book.learn(contactOf(context, key));
      const answer = await endpoint
        .connect(key)
        .then((connection) => invoke(connection, 'stat', { path, stale: false }))
        .catch(() => undefined);
      const value = answer?.entry.version?.blake3.toString('hex');
      if (value)
        this.histories.get(path)?.push({ kind: 'read', value, startMs, endMs: sim.clock.nowMs() });
    }
  }

  async #readRegister(store: LanStore, path: string): Promise<void> {
    const startMs = this.sim.clock.nowMs();
    const { blake3: value = '', version, stale } = await store.stat(path);
    assert.equal(this.#versions.get(value) ?? version, version, 'one write made two versions');
    this.#versions.set(value, version);
    if (!stale)
      this.histories
        .get(path)
        ?.push({ kind: 'read', value, startMs, endMs: this.sim.clock.nowMs() });
  }
}
