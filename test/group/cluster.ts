import assert from 'node:assert/strict';
import { decode, encode } from '../../src/base/codec.js';
import {
  ALL_LISTENERS,
  genesis,
  type Head,
  type LogPosition,
  skipTo,
  type Message,
  messageCodec,
  type AddressedMessage,
  type Ready,
  Replica,
} from '../../src/group/index.js';
import type { Sizes } from '../../src/group/limits.js';
import { Checker, describe } from './checker.js';
import { MemoryStorage } from './memory-storage.js';

export interface Packet extends AddressedMessage {
  from: number;
  head?: Head | undefined;
}

/** Numbers from 0 up to 1 that a seed repeats: a Weyl sequence through an integer hash. */
export function seeded(seed: number): () => number {
  let state = Math.imul(seed, 0x2545f491);
  return () => {
    let bits = (state = (state + 0x9e3779b9) | 0);
    bits = Math.imul(bits ^ (bits >>> 16), 0x21f0aaad);
    bits = Math.imul(bits ^ (bits >>> 15), 0x735a2d97);
    return ((bits ^ (bits >>> 15)) >>> 0) / 2 ** 32;
  };
}

/** A machine: a disk, a replica while it is on, and the driver's loop, one step at a time. */
export class Machine {
  readonly storage = new MemoryStorage();
  readonly applied: string[] = [];
  readonly confirmed: Ready['confirmed'] = [];
  position: LogPosition = { epoch: 0, slot: 0, voters: [], ballot: 0 };
  isDiskStalled = false;
  #replica: Replica | undefined;
  #syncing: Ready | undefined;

  constructor(
    readonly id: number,
    readonly cluster: Cluster,
  ) {}

  get isOn(): boolean {
    return this.#replica !== undefined;
  }

  get isLeading(): boolean {
    return this.#replica?.leader === this.id;
  }

  get replica(): Replica {
    assert(this.#replica, `node ${this.id} is off`);
    return this.#replica;
  }

  start(): void {
    const { fraction, sizes, ids } = this.cluster;
    const { id, storage, applied } = this;
    const random = { fraction };
    this.#replica = new Replica({ id, storage, random, appliedSlot: applied.length, sizes });
    this.#replica.setMembers(ids, this.cluster.copies);
  }

  /** Drops all but the last few applied entries. */
  trim(kept: number): void {
    this.replica.discardThrough(this.applied.length - kept);
  }

  /** Restarts from another machine's applied state, as a driver does with a snapshot. */
  restoreFrom({ storage, applied, position }: Machine): void {
    if (applied.length !== position.slot || applied.length < this.storage.durable.state.floor)
      return;
    assert(storage.durable.state.chosen >= position.slot);
    this.crash();
    const writes = skipTo(this.storage.state(), position);
    if (writes) this.storage.save(writes);
    this.storage.sync();
    this.applied.splice(0, Infinity, ...applied);
    this.position = position;
    this.start();
  }

  crash(): void {
    this.storage.cutPower();
    this.#replica = this.#syncing = undefined;
  }

  /** Runs the driver until it has to wait for the disk, or has nothing to do. */
  drive(): void {
    if (!this.#replica) return;
    if (this.#syncing) this.#send(this.replica.takeUrgent());
    for (let turns = 0; !this.#syncing; turns++) {
      assert(turns < 100_000, 'the replica never runs out of work');
      const ready = this.replica.takeReady();
      if (!ready) break;
      this.#begin(ready);
    }
    if (!this.isLeading) return;
    for (const count of this.cluster.ids) {
      this.cluster.checker.held(count, this.replica.heldThrough(count));
    }
  }

  /** Completes the sync that the driver waits for, if there is one. */
  finishSync(): boolean {
    const ready = this.#syncing;
    if (!ready?.writes || this.isDiskStalled) return false;
    this.#syncing = undefined;
    this.storage.sync();
    this.cluster.checker.synced(this.id, ready.writes);
    this.#end(ready);
    return true;
  }

  #begin(ready: Ready): void {
    const { checker } = this.cluster;
    this.#send(ready.sendNow);
    for (const entry of ready.apply) {
      checker.applied(this.id, entry, this.applied.length);
      this.applied.push(describe(entry.value));
      const voters = this.applied
        .findLast((value) => value.startsWith('voters '))!
        .slice(7)
        .split(',')
        .map(Number);
      this.position = {
        epoch: 0,
        slot: entry.slot,
        voters,
        ballot: this.replica.promised,
        checksum: entry.value.link?.checksum,
      };
    }
    for (const confirmation of ready.confirmed) checker.confirmed(confirmation);
    this.confirmed.push(...ready.confirmed);
    if (!ready.writes) return this.#end(ready);
    this.storage.save(ready.writes);
    this.#syncing = ready;
  }

  #end(ready: Ready): void {
    this.#send(ready.sendAfterSync);
    this.replica.persisted();
  }

  #send(messages: AddressedMessage[]): void {
    for (const outgoing of messages) {
      this.cluster.checker.sent(this.id, outgoing);
      for (const to of outgoing.to === ALL_LISTENERS ? this.cluster.ids : [outgoing.to])
        this.cluster.inFlight.push({
          from: this.id,
          to,
          message: outgoing.message,
          head: this.replica.head,
        });
    }
  }
}

interface Options {
  seed?: number;
  sizes?: Sizes;
  copies?: number;
}

/** Machines 1 to `size`, founded by machine 1, on a network that the test controls. */
export class Cluster {
  readonly ids: number[];
  readonly machines: Machine[];
  readonly checker: Checker;
  readonly fraction: () => number;
  readonly sizes: Sizes | undefined;
  readonly copies: number | undefined;
  readonly inFlight: Packet[] = [];
  /** What `settle` has carried or dropped since `takeTraffic`. */
  #traffic: Packet[] = [];
  drops: (packet: Packet) => boolean = () => false;

  constructor(size: number, { seed = 1, sizes, copies }: Options = {}) {
    this.copies = copies;
    this.fraction = seeded(seed);
    this.sizes = sizes;
    this.ids = Array.from({ length: size }, (_, index) => index + 1);
    this.machines = this.ids.map((id) => new Machine(id, this));
    const writes = genesis(1, Buffer.from('genesis'));
    this.checker = new Checker(new Map(this.machines.map((m) => [m.id, m.storage])), writes);
    this.node(1).storage.save(writes);
    this.node(1).storage.sync();
    for (const machine of this.machines) machine.start();
  }

  /** A settled cluster that machine 1 leads, with machines 1 to `voters` as its voters. */
  static of(voters: number, learners = 0, options?: Options): Cluster {
    const cluster = new Cluster(voters + learners, options);
    cluster.settle();
    for (let id = 2; id <= voters; id++) {
      cluster.node(1).replica.feedDirectly(id);
      cluster.settle();
      assert(cluster.node(1).replica.proposeVoter(id));
      cluster.settle();
    }
    cluster.takeTraffic();
    return cluster;
  }

  node(id: number): Machine {
    return this.machines[id - 1]!;
  }

  get leaders(): Machine[] {
    return this.machines.filter(({ isLeading }) => isLeading);
  }

  /** Cuts these machines off from the others, in place of any earlier fault. */
  isolate(...ids: number[]): void {
    this.drops = ({ from, to }) => ids.includes(from) !== ids.includes(to);
  }

  heal(): void {
    this.drops = () => false;
  }

  deliver(packet: Packet, message: Message = packet.message): void {
    const machine = this.node(packet.to);
    if (!machine.isOn || this.drops(packet)) return;
    const wasLeading = machine.isLeading;
    const { head } = packet;
    assert(!head || !machine.replica.conflictsWith(head, message), 'one history was taken for two');
    machine.replica.receive(packet.from, message);
    if (machine.isLeading && !wasLeading) this.checker.elected(machine.id, machine.replica.voters);
  }

  /** Lets disks and the network finish all they can, with no time passing. */
  settle(): void {
    for (let turns = 0; turns < 10_000; turns++) {
      for (const machine of this.machines) machine.drive();
      const packets = this.inFlight.splice(0);
      this.#traffic.push(...packets);
      for (const packet of packets) {
        this.deliver(packet, decode(messageCodec, encode(messageCodec, packet.message)));
      }
      const synced = this.machines.filter((machine) => machine.finishSync());
      if (packets.length + synced.length === 0) return;
    }
    assert.fail('the group never falls quiet');
  }

  /** Passes time on the given machines, or on all. */
  tick(count = 1, ids = this.ids): void {
    for (let done = 0; done < count; done++) {
      for (const machine of ids.map((id) => this.node(id)).filter(({ isOn }) => isOn)) {
        machine.replica.tick();
        if (machine.replica.needsSnapshot) machine.restoreFrom(this.node(machine.replica.leader!));
      }
      this.settle();
    }
  }

  /** Returns how many ticks it took. */
  tickUntil(what: string, holds: () => boolean, ids = this.ids): number {
    for (let ticks = 0; ticks < 200; ticks++) {
      if (holds()) return ticks;
      this.tick(1, ids);
    }
    return assert.fail(`no progress: waited in vain until ${what}`);
  }

  /** Makes this machine the first to time out, once the others have begun to miss their leader. */
  elect(id: number): void {
    const others = this.machines.filter((m) => m.id !== id && !m.isLeading).map((m) => m.id);
    const drops = this.drops;
    this.drops = (packet) =>
      drops(packet) || (packet.message.kind === 'preVote' && packet.from !== id);
    this.tickUntil(`${id} leads`, () => this.node(id).isLeading, [id, ...others]);
    this.drops = drops;
  }

  /** Proposes commands that are named by their text, and settles. Returns the last slot. */
  write(id: number, ...commands: (string | Buffer)[]): number {
    const slots = commands.map((command) => this.node(id).replica.propose(Buffer.from(command)));
    this.settle();
    return slots.at(-1) ?? assert.fail(`node ${id} does not lead`);
  }

  takeTraffic(): Packet[] {
    return this.#traffic.splice(0);
  }
}
