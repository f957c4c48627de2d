/**
 * After a storm has healed: puts the cluster into one more state, and tries out what its status says.
 * Machines are really switched off and on, and files really read and written. No rule of the product is repeated here.
 */
import assert from 'node:assert';
import { hasCode, messageOf, present } from '../../src/base/errors.js';
import { MAX_EVENTS } from '../../src/base/limits.js';
import type { ClusterEvent } from '../../src/protocol/monitoring.js';
import { describeStatus } from '../../src/cli/output/status-text.js';
import { openStore } from '../../src/client/connect.js';
import type { ClusterStatus } from '../../src/protocol/status.js';
import { packsOf, trueMargin } from './audit.js';
import { type Advice, adviceOfRefusal, type Claims, claimsOf } from './claims.js';
import type { SimCluster } from './cluster.js';
import type { SimMachine } from './machine.js';
import type { Users } from './users.js';

/** Until a leader has missed the machines that are off, or has lost its majority. */
const NOTICE_MS = 5000;
/** Until the seats of voters that are off have moved. */
const RESEAT_MS = 14_000;
/** For how long a write or a read that is promised may still fail, as during an election. */
const GRACE_MS = 20_000;
const SAME_MOMENT_MS = 200;

/** Of the storms, those that end with a read from a deposed leader, and with a trial of claims. Each costs CPU time. */
const DEPOSING_SHARE = 0.1;
const CLAIMS_SHARE = 0.55;
/** How much a write depends on a machine of each role. */
const WORTH = { leader: 3, voter: 2, learner: 1, storage: 0 };

export class Trial {
  /** What the trial has lost, or blocked, for good. */
  #trouble: string | undefined;
  #writeCount = 0;

  constructor(
    private readonly sim: SimCluster,
    private readonly users: Users,
    private readonly count: (name: string) => void,
  ) {}

  async run(): Promise<void> {
    const dice = this.sim.random.fraction();
    if (dice < CLAIMS_SHARE) await this.#tryClaims();
    else if (dice < CLAIMS_SHARE + DEPOSING_SHARE && (await this.users.readFromDeposedLeader()))
      this.count('deposedLeaders');
  }

  async #tryClaims(): Promise<void> {
    const { sim } = this;
    const scenes = {
      plain: async () => undefined,
      moreParity: () => this.#addParity(1),
      muchMoreParity: () => this.#addParity(2),
      // As much as the machines allow, so that writes need nearly all of them.
      mostParity: () => this.#setParity(this.#on.length - 1 - sim.random.below(2)),
      someOff: () => this.#switchOneOff(),
      someFull: () => this.#fill(sim.random.sample(this.#on, 1 + sim.random.below(2))),
      stuckDrain: () => this.#blockDrain(),
      lostVersion: () => this.#loseVersion(),
    };
    const [name, setScene] = sim.random.pick(Object.entries(scenes));
    sim.trace('trial', name);
    await sim.set('repair.after', '7d');
    const earlier = sim.leader.node.context.catalog.events.read(MAX_EVENTS);
    await setScene();
    const status = await this.#status();
    if (this.#trouble !== undefined)
      return this.#checkTroubleIsTold(status, this.#trouble, earlier);

    const claims = claimsOf(status);
    const words = `${status.verdict.headline}. ${status.verdict.advice}`;
    const tests = [
      claims.readable && (() => this.#readWithout(present(claims.readable), words)),
      claims.writable && (() => this.#writeWithout(present(claims.writable), status, words)),
      claims.writable && (() => this.#writeWithout(present(claims.writable), status, words)),
      claims.writesStop && (() => this.#stopWrites(claims, status, words)),
      claims.writesStop && (() => this.#stopWrites(claims, status, words)),
      () => this.#switchManyOff(),
    ];
    await sim.random.pick(tests.filter((test) => typeof test === 'function'))();
  }

  /** The enrolled machines that are on. */
  get #on(): SimMachine[] {
    const { nodes } = this.sim.leader.node.context.catalog;
    return this.#shuffled(
      this.sim.machines.filter(
        ({ id, running }) => running && nodes.get(id)?.standing !== 'removed',
      ),
    );
  }

  get #m(): number {
    return this.sim.leader.node.context.catalog.margin;
  }

  #shuffled<T>(items: T[]): T[] {
    return this.sim.random.sample(items, items.length);
  }

  #named(names: string[]): SimMachine[] {
    return names.map((name) => present(this.sim.machines.find((one) => one.name === name)));
  }

  #switchOff(machines: SimMachine[]): void {
    this.sim.trace('trial', `switches off ${machines.map(({ name }) => name)}`);
    for (const machine of machines) machine.cutPower();
  }

  /** Once it knows which machines are on and how large, no election is under way, and the seats are at rest. */
  async #status(): Promise<ClusterStatus> {
    let lastRoles: string | undefined;
    return this.sim.untilStatus(({ nodes, verdict, leader }) => {
      const roles = lastRoles;
      lastRoles = nodes.map(({ role }) => role).join();
      return (
        roles === lastRoles &&
        !/no leader/i.test(`${verdict.headline} ${verdict.advice}`) &&
        nodes.every(({ name, state, capacityBytes }) => {
          const [{ running, shards }] = this.#named([name]);
          if (!running) return state === 'down';
          return state === 'up' && (leader === null || capacityBytes === shards.capacityBytes);
        })
      );
    });
  }

  #addParity(more: number): Promise<void> {
    return this.#setParity(this.#m + more);
  }

  /** Never less than there is, which would let a margin shrink between the claim and its trial. */
  async #setParity(m: number): Promise<void> {
    const { sim } = this;
    const code = `${sim.random.pick([1, 7])}+${Math.max(m, this.#m)}`;
    const { stopsWrites } = present(await sim.do(sim.store.previewCode(code)));
    await sim.set('code', code);
    const refusal = await this.#tryWrite('writes');
    assert.equal(refusal !== undefined, stopsWrites, `The preview of ${code} is wrong: ${refusal}`);
    await sim.clock.advance(NOTICE_MS);
  }

  async #switchOneOff(): Promise<void> {
    if (!claimsOf(await this.sim.status()).writable) return;
    this.#switchOff(this.#on.slice(0, 1));
    await this.sim.clock.advance(RESEAT_MS);
  }

  async #fill(machines: SimMachine[]): Promise<void> {
    for (const { shards } of machines) shards.capacityBytes = 1;
    await this.#status();
  }

  async #blockDrain(): Promise<void> {
    const { sim } = this;
    await this.#fill(this.#on);
    // A shard of a present file, which no collection can take away.
    const [{ shards }] = packsOf(sim.leader.node.context.catalog, '/a');
    const { name } = present(this.#on.find(({ id }) => shards.some(({ node }) => node === id)));
    try {
      await sim.do(sim.store.drainNode(name));
      this.#trouble = `${name} cannot be drained`;
    } catch (error) {
      // Too few would remain.
      if (!hasCode(error, 'unavailable')) throw error;
    }
  }

  async #loseVersion(): Promise<void> {
    const { sim } = this;
    await sim.set('versions.max', 'all');
    await sim.write('/old', 100);
    // A pack that was coded narrowly gets another id, and a repair that is under way would save it.
    await sim.clock.advance(3000);
    await sim.untilStatus(({ repair }) => repair.packsLeft === 0);
    const [{ id }] = packsOf(sim.leader.node.context.catalog, '/old');
    await sim.do(sim.store.writeFile('/old', ''));
    for (const { shards } of sim.machines)
      for (const [name, { pack }] of shards.files) if (pack.equals(id)) shards.files.delete(name);
    await sim.do(sim.store.scrub({ wait: true }));
    this.#trouble = 'an old version is lost';
  }

  /** The `earlier` events, from before the trouble, may bear later times: the storm makes clocks jump. */
  async #checkTroubleIsTold(
    status: ClusterStatus,
    trouble: string,
    earlier: ClusterEvent[],
  ): Promise<void> {
    const events = (await this.sim.do(this.sim.store.readEvents())).filter(
      ({ atMs, message }) => !earlier.some((one) => one.atMs === atMs && one.message === message),
    );
    const start = present(events.find(({ kind }) => kind === 'node-draining' || kind === 'damage'));
    // An event from the same moment may rest on a count from just before.
    const later = events.filter(({ atMs }) => atMs > start.atMs + SAME_MOMENT_MS);
    const lines = [...describeStatus(status), ...later.map(({ message }) => message)];
    const untrue = lines.find((line) => /nothing to do|are done/i.test(line));
    assert(untrue === undefined, `It says that nothing is left to do, but ${trouble}: ${untrue}`);
    this.count('claimsOfRest');
  }

  /** The worst to lose are the holders of the weakest pack, or else those that keep the catalog. */
  async #readWithout(count: number, words: string): Promise<void> {
    const { sim } = this;
    const { catalog } = sim.leader.node.context;
    const on = this.#on.sort((a, b) => Number(b.isMember) - Number(a.isMember));
    const [weakest] = [...this.users.files.keys(), '/a']
      .flatMap((path) => packsOf(catalog, path))
      .map((pack) => ({ pack, margin: trueMargin({ machines: on }, pack) }))
      .sort((a, b) => a.margin - b.margin);
    const holders = on.filter(({ id }) => weakest.pack.shards.some(({ node }) => node === id));
    const members = on.filter(({ isMember }) => isMember);
    this.#switchOff((members.length <= count ? on : holders).slice(0, count));
    await this.users.readAll().catch((error) => {
      assert.fail(`Files cannot be read within the margin: ${words} ${messageOf(error)}`);
    });
    this.count('claimsOfReading');
  }

  /** Of these machines, those first that a write needs in the most ways. */
  #worstForWrites(names: string[], { nodes }: ClusterStatus): SimMachine[] {
    const worth = ({ role, draining, full }: ClusterStatus['nodes'][number]) =>
      WORTH[role] + (draining || full ? 0 : 1.5);
    const chosen = this.#shuffled(nodes).filter(({ name }) => names.includes(name));
    return this.#named(chosen.sort((a, b) => worth(b) - worth(a)).map(({ name }) => name));
  }

  async #writeWithout(count: number, status: ClusterStatus, words: string): Promise<void> {
    const on = this.#on.map(({ name }) => name);
    this.#switchOff(this.#worstForWrites(on, status).slice(0, count));
    const refusal = await this.#keepTrying(() => this.#tryWrite('writes'));
    assert(refusal === undefined, `Writes stop sooner than it says: ${words} ${refusal}`);
    this.count('claimsOfWriting');
  }

  async #stopWrites({ writesStop }: Claims, status: ClusterStatus, words: string): Promise<void> {
    const { count, of } = present(writesStop);
    // Any of them must do, so the least important are tried too.
    const ranked = this.#worstForWrites(of, status);
    const off = this.sim.random.chance(0.5) ? ranked.slice(0, count) : ranked.slice(-count);
    this.#switchOff(off);
    await this.sim.clock.advance(NOTICE_MS);
    const refusal = await this.#tryWrite('writes');
    assert(refusal !== undefined, `Writes go on where it says that they stop: ${words}`);
    this.count('claimsOfStopping');
    await this.#followAdvice(adviceOfRefusal(refusal));
  }

  /** One member stays on, or nobody could be asked. */
  async #switchManyOff(): Promise<void> {
    const on = this.#on;
    const survivor = on.find(({ isMember }) => isMember);
    const others = on.filter((machine) => machine !== survivor);
    this.#switchOff(others.slice(this.sim.random.below(Math.ceil(others.length / 2))));
    await this.sim.clock.advance(NOTICE_MS);
    await this.#followAdvice([]);
  }

  /** Follows one piece of advice to the letter, with any choice that it allows. */
  async #followAdvice(more: Advice[]): Promise<void> {
    const { sim } = this;
    const all = [...claimsOf(await this.#status()).advice, ...more];
    if (all.length === 0) return;
    const { count, of, gain, words } = sim.random.pick(all);
    const chosen = sim.random.sample(of, count);
    sim.trace('trial', `switches on ${chosen} for ${gain}`);
    for (const machine of this.#named(chosen)) machine.start();
    const lack = await this.#keepTrying(async () => {
      await sim.clock.advance(2000);
      if (gain === 'writes' || gain === 'names') return this.#tryWrite(gain);
      if (gain === 'files') return this.users.readAll().then(() => undefined, messageOf);
      const { leader, nodes } = await sim.status();
      if (gain === 'quorum') return leader === null ? 'There is no leader.' : undefined;
      return nodes.find(({ state, storedBytes }) => state === 'down' && storedBytes > 0)?.name;
    });
    assert(
      lack === undefined,
      `Switching on ${chosen} does not bring ${gain} back: ${words} ${lack}`,
    );
    this.count('claimsOfAdvice');
  }

  /** Gives the last failure, if all tries fail. */
  async #keepTrying(attempt: () => Promise<string | undefined>): Promise<string | undefined> {
    const { clock } = this.sim;
    for (const untilMs = clock.nowMs() + GRACE_MS; ; await clock.advance(1000)) {
      const failure = await attempt();
      if (failure === undefined || clock.nowMs() > untilMs) return failure;
    }
  }

  /** Gives the refusal, if there is one. */
  async #tryWrite(what: 'writes' | 'names'): Promise<string | undefined> {
    const { sim } = this;
    const store = openStore(sim.session());
    const path = `/trial-${this.#writeCount++}`;
    try {
      const work =
        what === 'names' ? store.mkdir(path) : store.writeFile(path, sim.random.bytes(99));
      await sim.do<unknown>(work);
      return undefined;
    } catch (error) {
      if (!hasCode(error, 'unavailable', 'unreachable', 'no-space')) throw error;
      return messageOf(error);
    } finally {
      await sim.do(store.close());
    }
  }
}
