/** One seed: clients at work in a storm of faults, a loss of as many machines as is promised, and then calm. */
import assert from 'node:assert';
import { createHash } from 'node:crypto';
import { hasCode, present } from '../../src/base/errors.js';
import { wantedVoters } from '../../src/node/membership/voter-policy.js';
import { defaultLayout, rankingOf } from '../../src/node/placement/cluster-layout.js';
import { byId } from '../../src/node/placement/place.js';
import { DEFAULT_POLICY, isSamePolicy } from '../../src/protocol/availability.js';
import {
  assertCatalogsAgree,
  freshestCatalog,
  holdsName,
  type Metadata,
  metadataOf,
  packsOf,
  strayShards,
  trueMargin,
} from './audit.js';
import { SimCluster } from './cluster.js';
import { flipBit } from './damage.js';
import { simulateFork } from './fork.js';
import type { SimMachine } from './machine.js';
import { NO_FAULTS } from './network.js';
import { simulateNights } from './nights.js';
import { setPolicy } from './placement.js';
import { SeededRandom } from './random.js';
import { Trial } from './trial.js';
import { Users } from './users.js';

/** Most storms are short: many beginnings find more than a few long ones. */
const STORMS_MS = [4000, 6000, 8000, 10_000, 30_000];
const HEALING_MS = 240_000;
/** Every so many seeds, one has a fork in place of a storm. */
const SEEDS_PER_FORK = 10;
/** And every so many, one has nights in a lab with the policy `always`. */
const SEEDS_PER_NIGHTS = 20;

export interface Outcome {
  /** Of every datagram and its time. The same seed gives the same. */
  digest: string;
  counts: Record<string, number>;
}

export async function simulate(seed: number): Promise<Outcome> {
  if (seed % SEEDS_PER_FORK === 0) return simulateFork(seed);
  if (seed % SEEDS_PER_NIGHTS === 5) return simulateNights(seed);
  const plan = new SeededRandom(`plan ${seed}`);
  const m = plan.pick([1, 1, 1, 1, 2]);
  const nodes = 2 * m + 1 + plan.pick([0, 0, 1, 1, 2]);
  const retention = plan.chance(0.5) ? { slots: 8, bytes: 1e9 } : undefined;
  const sim = await SimCluster.start(nodes, `${plan.pick([1, 2, 3, 10])}+${m}`, {
    seed,
    retention,
    storageOnly: plan.pick([0, 0, 1, 3]),
    alwaysOn: plan.pick([[], [0, 1, 2], [0, 1, 2, 3]]),
  });
  try {
    return await new Storm(sim, m).run();
  } catch (error) {
    throw sim.errors[0] ?? error;
  } finally {
    sim.close();
  }
}

function hasSoundMetadata({ isMember, running, logRot, catalogDisk }: SimMachine): boolean {
  if (!isMember) return true;
  const context = running?.node?.context;
  const isSound = !logRot.isRotten && !catalogDisk.isRotten && !catalogDisk.isGivenUp;
  const { hasForgotten, isDisputed } = context?.consensus.metadataState ?? {};
  return isSound && context?.localState.incidents.length === 0 && !hasForgotten && !isDisputed;
}

class Storm {
  readonly #counts: Record<string, number> = {};
  readonly #digest = createHash('sha1');
  /** They have lost data. The promise covers m of them. */
  readonly #damaged = new Set<SimMachine>();
  /** Wiped or retired: they never start again. */
  readonly #gone = new Set<SimMachine>();
  /** What each of them held just before, which an acknowledgement that was on its way may rest on. */
  readonly #beforeDamage: Metadata[] = [];
  readonly #chores = new Set<Promise<unknown>>();
  readonly #users: Users;
  readonly #calmed = new AbortController();
  #isRetiring = false;
  #isCut: (from?: SimMachine, to?: SimMachine) => boolean = () => false;

  constructor(
    private readonly sim: SimCluster,
    private readonly m: number,
  ) {
    this.#users = new Users(sim, (path) => this.#checkAcknowledged(path));
    sim.lan.intercept = ({ bytes, from, to }) => {
      this.#digest.update(`${sim.clock.nowMs()}`).update(bytes);
      return this.#isCut(sim.owners.get(from.host), sim.owners.get(to.host)) ? undefined : bytes;
    };
  }

  async run(): Promise<Outcome> {
    const { sim } = this;
    const { random, clock } = sim;
    await sim.set('repair.after', random.pick(['0s', '2s', '8s']));
    await sim.set('gc.grace', random.pick(['0s', '0s', '3s']));
    await sim.set('trash.keep', '0s');
    await sim.set('versions.max', random.pick(['1', '1', 'all']));
    await sim.set('upload.route', random.pick(['auto', 'auto', 'relay']));
    await this.#users.start(3);
    // Every seed has its own mix, since some bugs hide when all faults are common.
    const faults = Object.entries(this.#faults()).flatMap((fault) =>
      Array(random.pick([0, 1, 1, 4])).fill(fault),
    );
    const restart = ['restart', () => this.#restart()];
    faults.push(...Array(1 + random.below(12)).fill(restart));
    faults.push(...Array(random.pick([0, 8])).fill(['collect', this.#faults().collect]));
    const pauseMs = random.pick([400, 1500, 2500]);
    for (
      const untilMs = clock.nowMs() + random.pick(STORMS_MS);
      clock.nowMs() < untilMs && sim.errors.length === 0;
    ) {
      await clock.advance(1 + random.below(pauseMs));
      const [name, inflict] = random.pick(faults);
      sim.trace('storm', name);
      if (inflict() !== false) this.#count(name);
      this.#checkNothingIsLost();
    }
    await this.#calm();
    await this.#readWithMachinesOff();
    await this.#heal();
    await new Trial(sim, this.#users, (name) => this.#count(name)).run();
    assert.deepEqual(sim.errors, []);
    this.#count('files', this.#users.files.size);
    this.#count('compactions', sim.compactionCount);
    this.#count(
      'snapshots',
      sim.machines.reduce((sum, { snapshotCount }) => sum + snapshotCount, 0),
    );
    return { digest: this.#digest.digest('hex'), counts: this.#counts };
  }

  get #members(): SimMachine[] {
    return this.sim.machines.filter((machine) => !this.#gone.has(machine) && !machine.expulsion);
  }

  /** Each returns false if it could not be done. */
  #faults(): Record<string, () => unknown> {
    const { sim } = this;
    const { random, lan, clock } = sim;
    const on =
      (act: (machine: SimMachine) => unknown, choose?: () => SimMachine | undefined) => () => {
        const machine = choose ? choose() : random.pick(this.#members);
        if (machine?.running?.node) sim.trace('storm', `hits ${machine.name}`);
        return machine?.running?.node ? act(machine) : false;
      };
    const damaging = (
      act: (machine: SimMachine) => unknown,
      choose?: () => SimMachine | undefined,
    ) =>
      on(
        (machine) =>
          (this.#damaged.size < this.m || this.#damaged.has(machine)) &&
          (this.#damaged.add(machine), this.#beforeDamage.push(metadataOf(machine)), act(machine)),
        choose,
      );
    const leader = () => sim.findLeader();
    const pause = (machine: SimMachine) =>
      machine.pause(random.pick([300, 3000, 7000]), random.chance(0.5));
    /** Just as something is being written, which a random moment would seldom hit. */
    const midWrite = (act: () => void) => () => {
      const { onSynced } = sim;
      let left = 1 + random.below(12);
      sim.onSynced = (machine) => {
        onSynced.call(sim, machine);
        if (--left === 0 && !this.#isCalm)
          clock.after(random.below(3), () => this.#isCalm || act());
      };
    };
    const blackout = () => {
      const cut = this.#members.filter(({ running }) => running);
      for (const machine of cut) machine.cutPower();
      for (const machine of cut)
        clock.after(
          random.below(random.pick([100, 5000])),
          () => machine.running || this.#isCalm || this.#gone.has(machine) || machine.start(),
        );
    };
    return {
      crash: on((machine) => machine.cutPower()),
      leaderCrash: midWrite(on((machine) => machine.cutPower(), leader)),
      blackout: midWrite(blackout),
      shutDown: on((machine) => void machine.shutDown()),
      pause: on(pause),
      leaderPause: on(pause, leader),
      clockJump: on(
        (machine) => (machine.skewMs = random.pick([0, 1, -1]) * random.pick([1000, 600_000])),
      ),
      slowDisk: on(
        (machine) => (machine.syncMs = machine.shards.delayMs = random.pick([2, 60, 900])),
      ),
      fullDisk: on(({ shards }) => (shards.capacityBytes = random.pick([shards.usedBytes, 1e12]))),
      rot: damaging(({ shards: { files } }) => {
        for (const [name, file] of random.sample([...files], Math.min(3, files.size)))
          random.pick([
            () => files.delete(name),
            () => (file.bytes = flipBit(file.bytes, random)),
            () => (file.bytes = file.bytes.subarray(0, 35)),
          ])();
      }),
      lostCatalog: damaging(
        (machine) => (machine.cutPower(), machine.catalogDisk.restore(undefined)),
      ),
      logRot: damaging((machine) => {
        const { log, logRot } = machine;
        const { floor, chosen } = log.state();
        const slot = random.pick([
          chosen,
          chosen + 1,
          floor + 1 + random.below(chosen - floor + 1),
        ]);
        if (random.chance(0.4)) return logRot.hitEntry(log, slot, random);
        machine.cutPower();
        return random.pick([
          () => logRot.hitEntry(log, slot, random),
          () => logRot.hitState(log, random),
          () => logRot.zero(),
        ])();
      }),
      catalogRot: damaging((machine) => {
        machine.cutPower();
        // The name of a file is what a lookup goes by.
        const name = random.pick([...this.#users.files.keys(), '/'])!.slice(1);
        const at = name && random.chance(0.7) ? machine.catalogDisk.image?.lastIndexOf(name) : -1;
        return machine.catalogDisk.rot(random, at === -1 ? undefined : at);
      }),
      wrongRow: damaging((machine) => {
        machine.cutPower();
        return machine.catalogDisk.alter('UPDATE cluster SET created_ms = created_ms + 1');
      }),
      rollback: on((machine) => {
        const putBack = machine.backUp();
        const rollBack = damaging(
          () => (machine.cutPower(), putBack('files')),
          () => (this.#isCalm ? undefined : machine),
        );
        clock.after(random.below(4000), rollBack);
      }),
      wipe: damaging(
        (machine) => (machine.cutPower(), machine.shards.files.clear(), this.#gone.add(machine)),
      ),
      partition: () => {
        const some = new Set<SimMachine | undefined>(
          this.#members.filter((machine) => machine === leader() || random.chance(0.2)),
        );
        this.#isCut = random.pick<(from?: SimMachine, to?: SimMachine) => boolean>([
          () => false,
          (from, to) => some.has(from) !== some.has(to),
          (from, to) => some.has(from) && !some.has(to),
          (from, to) => !some.has(from) && some.has(to),
          // Clients reach both sides.
          (from, to) => from !== undefined && to !== undefined && some.has(from) !== some.has(to),
        ]);
      },
      loss: () =>
        Object.assign(lan.faults, {
          loss: random.pick([0, 0.03, 0.2]),
          duplication: random.pick([0, 0.1]),
          reordering: random.pick([0, 0.3]),
        }),
      multicastLoss: () => (lan.faults.multicastLoss = random.pick([0, 0.2, 0.7])),
      join: () =>
        sim.machines.length < 2 * this.m + 4 &&
        this.#chore(sim.store.inviteNode().then((invite) => sim.join(invite))),
      drain: on((machine) => {
        if (
          this.#isRetiring ||
          this.#members.filter(({ isMember }) => isMember).length - Number(machine.isMember) <
            3 * this.m
        )
          return false;
        this.#isRetiring = true;
        // Drained first, since removing a node that happens to be off would be one more loss.
        const { signal } = this.#calmed;
        return this.#chore(
          sim.store
            .drainNode(machine.name, { wait: true, signal })
            .then(() => sim.store.removeNode(machine.name, { signal })),
        );
      }),
      collect: () => this.#chore(sim.store.gc()),
      // None of these lowers the margin, so every check holds as it is.
      policy: () =>
        this.#chore(
          setPolicy(
            sim,
            '/',
            random.chance(0.3)
              ? undefined
              : random.pick([
                  { available: 'best-effort' },
                  { available: 'always', margin: this.m },
                ]),
          ).catch((error) => hasCode(error, 'no-space') || Promise.reject(error)),
        ),
      recode: () =>
        this.#chore(
          sim.store
            .setSetting('code', `${random.pick([1, 2, 3, 10])}+${this.m}`)
            // A code that the data would not fit on full disks is refused.
            .catch(
              (error) =>
                (hasCode(error, 'no-space') && this.#counts.fullDisk) || Promise.reject(error),
            ),
        ),
    };
  }

  get #isCalm(): boolean {
    return this.#calmed.signal.aborted;
  }

  #restart(): unknown {
    const off = this.#members.filter(({ running }) => !running);
    return off.length > 0 && this.sim.random.pick(off).start();
  }

  #chore(work: Promise<unknown>): void {
    this.#chores.add(
      work.catch(
        (error) =>
          hasCode(error, 'unreachable', 'unavailable', 'aborted') || this.sim.errors.push(error),
      ),
    );
  }

  #count(name: string, more = 1): void {
    this.#counts[name] = (this.#counts[name] ?? 0) + more;
  }

  /** At this moment the file could lose m machines, and so could its name. */
  #checkAcknowledged(path: string): void {
    const { sim, m } = this;
    const catalog = freshestCatalog(sim);
    const slot = catalog?.appliedSlot ?? 0;
    if (!catalog || sim.machines.some(({ log }) => log.durable.state.chosen > slot)) return;
    for (const pack of packsOf(catalog, path))
      assert(
        trueMargin(sim, pack, this.#damaged) >= m,
        `${path} was acknowledged without its margin`,
      );
    const holders = new Set(
      [...sim.machines.map(metadataOf), ...this.#beforeDamage]
        .filter((metadata) => holdsName(metadata, path))
        .map(({ id }) => id),
    );
    assert(holders.size > m, `The name ${path} was acknowledged with too few copies`);
  }

  #checkNothingIsLost(): void {
    const catalog = freshestCatalog(this.sim);
    if (
      !catalog ||
      this.sim.machines.some(({ log }) => log.durable.state.chosen > catalog.appliedSlot)
    )
      return;
    for (const path of this.#users.files.keys())
      for (const pack of packsOf(catalog, path))
        assert(
          trueMargin(this.sim, pack, this.#damaged) >= this.m,
          `A shard of ${path} is gone from a sound disk`,
        );
  }

  async #calm(): Promise<void> {
    const { sim } = this;
    sim.trace('storm', 'ends');
    this.#calmed.abort();
    this.#isCut = () => false;
    Object.assign(sim.lan.faults, NO_FAULTS);
    const mend = () => {
      for (const machine of this.#members) {
        machine.syncMs = machine.shards.delayMs = 2;
        machine.shards.capacityBytes = 1e12;
        if (!machine.running) machine.start();
      }
    };
    mend();
    await this.#users.stop();
    await sim.do(Promise.all(this.#chores));
    await sim.clock.until(
      () => (
        mend(),
        this.#members.every(
          ({ running }) =>
            running?.node && !running.clock.isPaused && !running.node.storage.reporter.isLeaving,
        )
      ),
    );
  }

  async #readWithMachinesOff(): Promise<void> {
    const { sim } = this;
    await sim.clock
      .until(() => sim.findLeader() !== undefined)
      .catch(() =>
        assert.fail(
          `No leader: ${sim.machines.map(({ name, log }) => `${name} ${JSON.stringify(log.state())}`)}; gone: ${[...this.#gone].map(({ name }) => name)}`,
        ),
      );
    await sim.clock.advance(1000);
    const sound = this.#members.filter((machine) => machine.running && !this.#damaged.has(machine));
    const off = sim.random.sample(sound, this.m - this.#damaged.size);
    sim.trace('storm', `reads without ${off.map(({ name }) => name)}`);
    for (const machine of off) machine.cutPower();
    await this.#users.readAll();
    for (const machine of off) machine.start();
  }

  /** An admin does only what a person must: removes the machines that are gone. */
  async #heal(): Promise<void> {
    const { sim, m } = this;
    const { store } = sim;
    await sim.do(store.scrub({ wait: this.#damaged.size > 0 }), HEALING_MS);
    const isHealed = (): boolean => {
      const { catalog, consensus } = sim.findLeader()?.node.context ?? {};
      if (!catalog || !consensus || !this.#members.every(hasSoundMetadata)) return false;
      const members = this.#members.filter(
        ({ id }) => catalog.nodes.get(id)?.standing === 'active',
      );
      const keepers = members.filter(({ isMember }) => isMember);
      const layout = defaultLayout(catalog);
      const k = Math.min(layout.ideal.maxK, members.length - m);
      const machinesOf = (group: number) =>
        rankingOf(catalog).order(group, byId(catalog.nodes.active()), layout, m, k + m);
      // An upload that was cut off keeps its packs as they are until it expires.
      const packs = catalog.packs.facts(0, 1000).filter(({ isOpen }) => !isOpen);
      return (
        consensus.voters.length >= Math.min(keepers.length, wantedVoters(m)) &&
        consensus.voters.every((id) => members.some((machine) => machine.id === id)) &&
        keepers.every(({ running }) => running?.catalog.appliedSlot === catalog.appliedSlot) &&
        packs.every(
          (pack) =>
            pack.k === k &&
            pack.assignment !== undefined &&
            isSamePolicy(pack.assignment.policy, DEFAULT_POLICY) &&
            machinesOf(pack.assignment.group).every(({ id }) =>
              pack.shards.some(({ node }) => node === id),
            ) &&
            pack.shards.every(
              ({ node, isInvalid }) => !isInvalid && members.some(({ id }) => id === node),
            ),
        ) &&
        packs.every(({ id }) => trueMargin(sim, present(catalog.packs.get(id))) === m) &&
        (packs.length < catalog.packs.facts(0, 1000).length ||
          members.every((machine) => strayShards(machine, catalog) === 0))
      );
    };
    const { nodes } = await sim.untilStatus(
      ({ leader, nodes }) =>
        leader &&
        nodes.every(
          ({ name, state }) =>
            (state === 'up') ===
            this.#members.some((machine) => machine.running && machine.name === name),
        ),
    );
    for (const { name, state } of nodes) if (state === 'down') await sim.do(store.removeNode(name));
    if (this.#counts.policy) await sim.do(setPolicy(sim, '/', undefined));
    for (const untilMs = sim.clock.nowMs() + HEALING_MS; !isHealed(); await sim.clock.advance(1000))
      if (sim.clock.nowMs() > untilMs) {
        const jobs = sim.machines.map(({ name, activeJobs }) => `${name}: ${activeJobs.join()}`);
        assert.fail(`It has not healed: ${JSON.stringify(await sim.status())} ${jobs.join('; ')}`);
      }
    const { appliedSlot } = sim.leader.node.context.catalog;
    assertCatalogsAgree(
      this.#members.flatMap(({ running }) =>
        running?.catalog.appliedSlot === appliedSlot ? running.catalog : [],
      ),
    );
    await this.#users.readAll();
  }
}
