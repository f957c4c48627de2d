import assert from 'node:assert/strict';
import type {
  Confirmation,
  LogEntry,
  AddressedMessage,
  LogValue,
  Writes,
} from '../../src/group/index.js';
import type { MemoryStorage } from './memory-storage.js';

export function describe(value: LogValue): string {
  if (value.kind === 'noop') return 'noop';
  if (value.kind === 'voters') return `voters ${value.voters.join()}`;
  return value.command.toString('latin1', 0, 32).trim();
}

/**
 * Watches a group from outside, and holds every claim that a replica makes against what all the
 * disks durably contain.
 */
export class Checker {
  readonly #disks: ReadonlyMap<number, MemoryStorage>;
  /** By slot. `voters` decide the slot after. */
  readonly #decided: { value: string; voters: readonly number[] }[] = [{ value: '', voters: [] }];
  readonly #acceptors = new Map<number, Map<number, { value: LogValue; ids: Set<number> }>>();
  readonly #proposed = new Map<string, string>();
  readonly #readFloors: number[] = [];
  readonly #marks = new Map<number, number>();
  /** A leader cannot know at once that these have lost what they held. */
  readonly #forgetful = new Set<number>();
  #highestApplied = 0;
  confirmedReads = 0;

  constructor(disks: ReadonlyMap<number, MemoryStorage>, genesis: Writes) {
    this.#disks = disks;
    for (const { value } of genesis.proposals) this.#decide(value);
  }

  /** Each ballot proposes one value for a slot, and nothing is promised before it is durable. */
  sent(from: number, { message }: AddressedMessage): void {
    if (message.kind === 'prepare' || message.kind === 'promise' || message.kind === 'accept') {
      const { promised } = this.#disks.get(from)!.durable.state;
      assert(promised >= message.ballot, `${message.kind} sent before its ballot was durable`);
    }
    if (message.kind === 'accepted') {
      const { state, slots } = this.#disks.get(from)!.durable;
      for (let slot = state.chosen + 1; slot <= message.synced; slot++) {
        assert.equal(slots[slot]?.ballot, message.ballot, 'accepted before it was durable');
      }
    }
    if (message.kind !== 'accept' && message.kind !== 'broadcast') return;
    message.values.forEach((value, index) => {
      const key = `${message.ballot}/${message.firstSlot + index}`;
      assert.equal(this.#proposed.get(key) ?? describe(value), describe(value), 'ballot reused');
      this.#proposed.set(key, describe(value));
    });
  }

  synced(id: number, { state, proposals }: Writes): void {
    for (const { slot, ballot, value } of proposals) {
      const ballots = this.#acceptors.get(slot) ?? new Map();
      const { ids } = ballots.get(ballot) ?? { ids: new Set() };
      this.#acceptors.set(slot, ballots.set(ballot, { value, ids: ids.add(id) }));
    }
    const { slots } = this.#disks.get(id)!.durable;
    for (
      let slot = Math.max(this.#marks.get(id) ?? 0, state.floor) + 1;
      slot <= state.chosen;
      slot++
    ) {
      const { value } = slots[slot]!;
      if (slot === this.#decided.length) {
        assert(this.#majorityValues(slot).includes(describe(value)), 'chosen without a majority');
        this.#decide(value);
      }
      assert.equal(describe(value), this.#decided[slot]!.value, 'a slot was decided twice');
    }
    assert(state.chosen >= (this.#marks.get(id) ?? 0), 'the chosen mark fell');
    this.#marks.set(id, state.chosen);
  }

  applied(id: number, { slot, value }: LogEntry, previousSlot: number): void {
    assert.equal(slot, previousSlot + 1, 'applied out of order');
    assert(this.#disks.get(id)!.durable.state.chosen >= slot, 'applied before it was durable');
    assert.equal(describe(value), this.#decided[slot]?.value, 'applied logs disagree');
    this.#highestApplied = Math.max(this.#highestApplied, slot);
  }

  /** Its disk has been put back. */
  forgot(id: number): void {
    this.#marks.delete(id);
    this.#forgetful.add(id);
  }

  /** A new leader's ballot is its own promise, which a majority of its voters must share. */
  elected(id: number, voters: readonly number[]): void {
    const promiseOf = (voter: number): number => this.#disks.get(voter)!.durable.state.promised;
    const promised = voters.filter((voter) => promiseOf(voter) >= promiseOf(id));
    assert(promised.length * 2 > voters.length, 'elected without a majority');
  }

  /** Returns the token for a read that begins now. */
  beginRead(): number {
    return this.#readFloors.push(this.#highestApplied) - 1;
  }

  confirmed({ token, slot }: Confirmation): void {
    assert(slot >= this.#readFloors[token]!, 'a stale read was confirmed');
    this.confirmedReads++;
  }

  held(count: number, slot: number): void {
    if (slot === 0) return;
    let copies = 0;
    for (const [id, { durable }] of this.#disks) {
      const holds =
        durable.state.chosen >= slot && (durable.slots[slot] || durable.state.floor >= slot);
      if (holds || this.#forgetful.has(id)) copies++;
    }
    assert(copies >= count, 'heldThrough overstates');
  }

  /** The values that a majority of a slot's voters have accepted in one ballot. */
  #majorityValues(slot: number): string[] {
    const { voters } = this.#decided[slot - 1]!;
    return [...(this.#acceptors.get(slot)?.values() ?? [])]
      .filter(({ ids }) => voters.filter((id) => ids.has(id)).length * 2 > voters.length)
      .map(({ value }) => describe(value));
  }

  #decide(value: LogValue): void {
    const before = this.#decided.at(-1)!.voters;
    const voters = value.kind === 'voters' ? value.voters : before;
    if (value.kind === 'voters') {
      const changed = [...voters, ...before].filter(
        (id) => voters.includes(id) !== before.includes(id),
      );
      assert.equal(changed.length, 1, 'voters changed by other than one');
    }
    this.#decided.push({ value: describe(value), voters });
  }
}
