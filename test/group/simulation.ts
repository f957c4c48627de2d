import assert from 'node:assert/strict';
import { Cluster, type Machine, type Packet } from './cluster.js';

const STEPS = 4000;
const MAX_IN_FLIGHT = 400;

export interface Outcome {
  slots: number;
  voters: number;
  confirmedReads: number;
  crashes: number;
}

/** One seeded run: a storm of faults under the checker's eye, then calm, in which all must heal. */
export function simulate(seed: number): Outcome {
  const storm = new Storm(seed);
  for (let step = 0; step < STEPS; step++) storm.step();
  const { cluster, crashes } = storm;
  const { applied, replica } = calm(cluster);
  const { confirmedReads } = cluster.checker;
  return { slots: applied.length, voters: replica.voters.length, confirmedReads, crashes };
}

/** Every seed draws its own mix of faults, since some bugs hide when all of them are common. */
class Storm {
  readonly cluster: Cluster;
  crashes = 0;
  readonly #actions: [weight: number, action: () => void][];
  readonly #totalWeight: number;
  readonly #lossRate: number;
  readonly #reorderRate: number;
  /** Copies of old packets, which may turn up at any later time. */
  readonly #delayed: Packet[] = [];
  #commands = 0;

  constructor(seed: number) {
    const pageBytes = [40, 150, 1000][seed % 3]!;
    const sizes = { pageBytes, windowBytes: pageBytes * 3, applyBytes: 200 };
    const size = [3, 4, 5, 5, 7][seed % 5]!;
    const voters = [1, 1, 1, 2, 3, 3, size][seed % 7]!;
    this.cluster = Cluster.of(voters, size - voters, {
      seed,
      sizes,
      copies: [1, 2, Infinity, Infinity][seed % 4],
    });
    this.#lossRate = this.#pick([0, 0, 0.02, 0.1, 0.3]);
    this.#reorderRate = this.#pick([0, 0.1, 1]);
    this.#actions = [
      [60, () => this.#deliver()],
      [this.#pick([5, 20, 40]), () => this.#on((machine) => machine.finishSync())],
      [this.#pick([8, 16, 30]), () => this.#on(({ replica }) => replica.tick())],
      [this.#pick([0.5, 2, 5]), () => this.#onLeader((leader) => this.#propose(leader))],
      [2, () => this.#onLeader((leader) => this.#read(leader))],
      [this.#pick([0.1, 0.5, 3]), () => this.#onLeader((leader) => this.#promote(leader))],
      [
        this.#pick([0, 0.3, 3]),
        () => this.#onLeader(({ replica }) => replica.proposeRemoval(this.#pick(this.cluster.ids))),
      ],
      [
        this.#pick([0, 0.2, 1]),
        () => this.#onLeader(({ replica }) => replica.handOver(this.#pick(this.cluster.ids))),
      ],
      [this.#pick([0, 0, 1]), () => this.#on((machine) => machine.trim(this.#pick([4, 12])))],
      [this.#pick([0.1, 1]), () => this.#on((machine) => this.#restore(machine))],
      [this.#pick([0, 1, 4]), () => this.#deliverLate()],
      [this.#pick([0, 0.1, 0.5]), () => this.#on((machine) => this.#crash(machine))],
      [this.#pick([0, 0.1, 0.3]), () => this.#onLeader((leader) => this.#crash(leader))],
      [this.#pick([0, 0.03]), () => this.cluster.machines.forEach((each) => this.#crash(each))],
      [this.#pick([2, 8]), () => this.#restart()],
      [this.#pick([0, 0.2, 0.6]), () => this.#partition()],
      [this.#pick([0, 0.3, 1]), () => this.#suspendLeaders()],
    ];
    this.#totalWeight = this.#actions.reduce((sum, [weight]) => sum + weight, 0);
  }

  step(): void {
    let draw = this.cluster.fraction() * this.#totalWeight;
    this.#actions.find(([weight]) => (draw -= weight) < 0)?.[1]();
    this.cluster.inFlight.splice(MAX_IN_FLIGHT);
  }

  #deliver(): void {
    const { inFlight } = this.cluster;
    const index = this.#chance(this.#reorderRate) ? this.#below(inFlight.length) : 0;
    const [packet] = inFlight.splice(index, 1);
    if (!packet) return;
    if (this.#chance(0.1)) this.#delayed.push(packet);
    if (this.#chance(this.#lossRate)) return;
    this.cluster.deliver(packet);
    // Sometimes the driver is late, so that several inputs meet in one Ready.
    if (this.#chance(0.8)) this.cluster.node(packet.to).drive();
  }

  #deliverLate(): void {
    if (this.#delayed.length > 0) this.cluster.deliver(this.#pick(this.#delayed));
  }

  #propose({ replica }: Machine): void {
    for (let left = this.#pick([1, 1, 4]); left > 0; left--) {
      replica.propose(Buffer.from(`command ${++this.#commands}`));
    }
  }

  #read({ replica }: Machine): void {
    replica.confirmLeadership(this.cluster.checker.beginRead());
  }

  #promote({ replica }: Machine): void {
    replica.proposeVoter(this.#pick(this.cluster.ids));
  }

  /** The unsynced write may or may not have reached the disk, and the catalog may fall back. */
  #crash(machine: Machine): void {
    if (!machine.isOn) return;
    if (this.#chance(0.3)) machine.finishSync();
    machine.crash();
    machine.applied.length = Math.max(
      machine.storage.state().floor,
      machine.applied.length - this.#below(4),
    );
    this.crashes++;
  }

  #restore(machine: Machine): void {
    const source = this.#pick(this.cluster.machines);
    if (
      source.applied.length > machine.applied.length &&
      (machine.replica.needsSnapshot || this.#chance(0.1))
    )
      machine.restoreFrom(source);
  }

  #restart(): void {
    const machine = this.#pick(this.cluster.machines);
    if (!machine.isOn) machine.start();
  }

  #partition(): void {
    const { cluster } = this;
    const some = cluster.ids.filter(() => this.#chance(0.4));
    const links = cluster.ids.map(() => cluster.ids.map(() => this.#chance(0.3)));
    this.#pick([
      () => cluster.heal(),
      () => cluster.isolate(...some),
      () => cluster.isolate(...cluster.leaders.map(({ id }) => id)),
      () => (cluster.drops = ({ from, to }) => links[from - 1]![to - 1]!),
    ])();
  }

  /** Time passes for the others only, so they elect while the old leaders still believe they lead. */
  #suspendLeaders(): void {
    for (const machine of this.cluster.machines) {
      if (!machine.isOn || machine.isLeading) continue;
      for (let left = 4 + this.#below(5); left > 0; left--) machine.replica.tick();
      machine.drive();
    }
  }

  #on(action: (machine: Machine) => void, machines = this.cluster.machines): void {
    if (machines.length === 0) return;
    const machine = this.#pick(machines);
    if (!machine.isOn) return;
    action(machine);
    machine.drive();
  }

  #onLeader(action: (machine: Machine) => void): void {
    this.#on(action, this.cluster.leaders);
  }

  #chance(rate: number): boolean {
    return this.cluster.fraction() < rate;
  }

  #below(limit: number): number {
    return Math.floor(this.cluster.fraction() * limit);
  }

  #pick<T>(choices: readonly T[]): T {
    return choices[this.#below(choices.length)]!;
  }
}

/** Ends all faults and demands a write that everyone holds, and a read. Returns the leader. */
function calm(cluster: Cluster): Machine {
  const { machines } = cluster;
  cluster.heal();
  for (const machine of machines) if (!machine.isOn) machine.start();
  let steadyTicks = 0;
  cluster.tickUntil('all agree on a leader', () => {
    const id = cluster.leaders[0]?.id;
    const agree = id !== undefined && machines.every(({ replica }) => replica.leader === id);
    steadyTicks = agree ? steadyTicks + 1 : 0;
    return steadyTicks > 9;
  });
  const leader = cluster.leaders[0]!;
  const slot = cluster.write(leader.id, 'last');
  const token = cluster.checker.beginRead();
  assert(leader.replica.confirmLeadership(token));
  cluster.tickUntil(
    'all hold the last write and the read is confirmed',
    () =>
      leader.replica.heldThrough(machines.length) >= slot &&
      leader.confirmed.at(-1)?.token === token,
  );
  for (const { applied } of machines) assert.deepEqual(applied, leader.applied);
  return leader;
}
