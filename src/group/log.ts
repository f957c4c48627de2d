/**
 * The acceptor's state: its promise, its accepted values and its chosen mark. The replica owns it and lends it to its
 * role. Only the slots above the durable chosen mark are kept in memory, and earlier ones are read from storage.
 *
 * Contract: changes take effect in memory at once. `takeWrites` hands them to the driver, and they count as durable
 * only after `persisted`. Whatever is reported as a vote, or applied, must be read from the `durable` getters or wait
 * for that sync.
 *
 * Invariant: floor <= chosen <= matched <= lastSlot. The promise, the chosen mark and the floor only rise.
 */
import { invariant, LanStoreError, present } from '../base/errors.js';
import type { Ballot } from './ballot.js';
import { CHAIN_START, follows, type Head, linked } from './chain.js';
import { entryBytes, type Proposal, type LogValue } from './entries.js';
import { MAX_GAP_SLOTS } from './limits.js';
import type { Voters } from './quorum.js';
import type { LogStorage, Writes } from './storage.js';

/**
 * How many checksums of chosen slots are cached. Other members are seldom further behind, so comparing heads needs no
 * disk.
 */
const RECENT_CHECKSUMS = 512;

interface Marks {
  promised: Ballot;
  chosen: number;
  /** Every slot up to this one is chosen, or accepted in the promised ballot. */
  matched: number;
  floor: number;
  hasForgotten: boolean;
}

export class Log {
  readonly #storage: LogStorage;
  /** The proposals above the durable chosen mark, by slot. */
  readonly #tail = new Map<number, Proposal>();
  /** The proposals that the next `takeWrites` hands over. */
  readonly #unsaved = new Map<number, Proposal>();
  /** The checksums of the latest chosen slots. */
  readonly #checksums = new Map<number, Buffer | undefined>();
  readonly #epoch: number;
  readonly #now: Marks;
  /** The marks that the driver is saving. They become `#durable` in `persisted`. */
  #saving: Marks | undefined;
  #durable: Marks;
  #voters: Voters;
  #lastSlot: number;

  constructor(storage: LogStorage) {
    const state = storage.state();
    const { promised, chosen, floor, hasForgotten = false } = state;
    this.#checksums.set(chosen, state.checksum);
    this.#epoch = state.epoch;
    this.#storage = storage;
    this.#voters = state.voters;
    this.#now = { promised, chosen, matched: chosen, floor, hasForgotten };
    this.#lastSlot = chosen;
    for (const proposal of storage.proposalsFrom(chosen + 1)) {
      this.#tail.set(proposal.slot, proposal);
      this.#lastSlot = proposal.slot;
    }
    this.#extendMatch();
    this.#durable = { ...this.#now };
  }

  get promised(): Ballot {
    return this.#now.promised;
  }

  get chosen(): number {
    return this.#now.chosen;
  }

  get matched(): number {
    return this.#now.matched;
  }

  get floor(): number {
    return this.#now.floor;
  }

  get hasForgotten(): boolean {
    return this.#now.hasForgotten;
  }

  set hasForgotten(value: boolean) {
    this.#now.hasForgotten = value;
  }

  get lastSlot(): number {
    return this.#lastSlot;
  }

  /** The voters that decide the slot after the chosen mark. */
  get voters(): Voters {
    return this.#voters;
  }

  get isSaving(): boolean {
    return this.#saving !== undefined;
  }

  get isPromiseDurable(): boolean {
    return this.#durable.promised === this.promised;
  }

  get durableChosen(): number {
    return this.#durable.chosen;
  }

  /**
   * The last slot that may be reported as synced. A match in an earlier ballot does not count, unless the slot is
   * chosen.
   */
  get durableMatched(): number {
    return this.isPromiseDurable ? this.#durable.matched : this.#durable.chosen;
  }

  get head(): Head | undefined {
    const checksum = this.checksumAt(this.chosen);
    return checksum && { slot: this.chosen, checksum };
  }

  /** Undefined for a slot that is below the floor or not matched, and for an entry that has no checksum. */
  checksumAt(slot: number): Buffer | undefined {
    if (this.#checksums.has(slot)) return this.#checksums.get(slot);
    if (slot > this.matched || slot < this.floor) return undefined;
    if (slot > this.floor) return this.#linkAt(slot)?.checksum;
    // The entry at the floor is gone, but the next one names its checksum.
    const previous = slot < this.matched ? this.#linkAt(slot + 1)?.previous : undefined;
    return previous?.equals(CHAIN_START) ? undefined : previous;
  }

  /** The accepted proposal of a slot above the chosen mark. */
  unchosen(slot: number): Proposal | undefined {
    return this.#tail.get(slot);
  }

  promise(ballot: Ballot): void {
    invariant(ballot > this.promised, 'promises only rise');
    this.#now.promised = ballot;
    this.#now.matched = this.chosen;
  }

  /** Accepts values for consecutive slots in the promised ballot. They may arrive out of order. */
  accept(firstSlot: number, values: readonly LogValue[]): void {
    if (firstSlot > this.matched + MAX_GAP_SLOTS) return;
    const next = values[this.matched + 1 - firstSlot];
    if (next && !follows(next, this.checksumAt(this.matched))) return;
    const ballot = this.promised;
    values.forEach((value, index) => this.adopt({ slot: firstSlot + index, ballot, value }));
    this.#extendMatch();
  }

  /**
   * For the leader: accepts a new value in the next slot. It gets a checksum if the entry before it has one, or if
   * `beginsChain`.
   */
  append(value: LogValue, beginsChain: boolean): number {
    const slot = this.#lastSlot + 1;
    const previous = this.checksumAt(slot - 1) ?? (beginsChain ? CHAIN_START : undefined);
    this.accept(slot, [previous ? linked({ slot, value }, previous) : value]);
    return slot;
  }

  /** Keeps a proposal unless its slot is chosen or holds one of at least the same ballot. */
  adopt(proposal: Proposal): void {
    if (proposal.slot <= this.chosen) return;
    const held = this.#tail.get(proposal.slot);
    if (!held || held.ballot < proposal.ballot) this.#put(proposal);
  }

  /** Records a value that another acceptor knows to be chosen, for the slot after the chosen mark. */
  learn(proposal: Proposal): void {
    invariant(proposal.slot === this.chosen + 1, 'slots are learned in order');
    this.#put(proposal);
    this.#now.matched = Math.max(this.matched, proposal.slot);
    this.choose(proposal.slot);
  }

  /**
   * Raises the chosen mark, but only over matched slots: a value that another ballot left here may not be the chosen
   * one.
   */
  choose(throughSlot: number): void {
    const end = Math.min(throughSlot, this.matched);
    while (this.chosen < end) {
      const { value } = present(this.#tail.get(++this.#now.chosen));
      if (value.kind === 'voters') this.#voters = value.voters;
      this.#checksums.set(this.chosen, value.link?.checksum);
      this.#checksums.delete(this.chosen - RECENT_CHECKSUMS);
    }
  }

  discardThrough(slot: number): void {
    this.#now.floor = Math.max(this.floor, Math.min(slot, this.durableChosen));
  }

  /** The proposals in a range of slots that fit in `maxBytes`, or the first if it alone is larger. */
  page(firstSlot: number, lastSlot: number, maxBytes: number): Proposal[] {
    const page: Proposal[] = [];
    let bytes = 0;
    for (const proposal of this.#range(firstSlot, Math.min(lastSlot, this.#lastSlot))) {
      bytes += entryBytes(proposal);
      if (bytes > maxBytes && page.length > 0) break;
      page.push(proposal);
    }
    return page;
  }

  /** Everything that changed since the last call. It counts as durable after `persisted`. */
  takeWrites(): Writes | undefined {
    invariant(!this.isSaving, 'one save at a time');
    const { promised, chosen, floor, hasForgotten } = this.#now;
    const hasSameMarks =
      chosen === this.durableChosen &&
      floor === this.#durable.floor &&
      hasForgotten === this.#durable.hasForgotten;
    if (this.#unsaved.size === 0 && this.isPromiseDurable && hasSameMarks) return undefined;
    const proposals = [...this.#unsaved.values()];
    this.#unsaved.clear();
    this.#saving = { ...this.#now };
    return {
      state: {
        promised,
        chosen,
        voters: this.#voters,
        floor,
        epoch: this.#epoch,
        checksum: this.checksumAt(chosen),
        hasForgotten,
      },
      proposals,
    };
  }

  persisted(): void {
    if (!this.#saving) return;
    for (let slot = this.durableChosen + 1; slot <= this.#saving.chosen; slot++) {
      this.#tail.delete(slot);
    }
    this.#durable = this.#saving;
    this.#saving = undefined;
  }

  #linkAt(slot: number): LogValue['link'] {
    const [proposal] = this.#tail.has(slot) ? [this.#tail.get(slot)] : this.#range(slot, slot);
    return proposal?.value.link;
  }

  #put(proposal: Proposal): void {
    this.#tail.set(proposal.slot, proposal);
    this.#unsaved.set(proposal.slot, proposal);
    this.#lastSlot = Math.max(this.#lastSlot, proposal.slot);
  }

  #extendMatch(): void {
    for (;;) {
      const next = this.#tail.get(this.matched + 1);
      if (next?.ballot !== this.promised || !follows(next.value, this.checksumAt(this.matched)))
        return;
      this.#now.matched++;
    }
  }

  *#range(firstSlot: number, lastSlot: number): Generator<Proposal> {
    let slot = Math.max(firstSlot, 1);
    const lastStored = Math.min(lastSlot, this.durableChosen);
    if (slot <= lastStored) {
      for (const proposal of this.#storage.proposalsFrom(slot)) {
        if (proposal.slot !== slot) break;
        yield proposal;
        if (++slot > lastStored) break;
      }
      if (slot <= lastStored) throw new DamagedLog(`lacks entry ${slot}`);
    }
    for (; slot <= lastSlot; slot++) {
      const proposal = this.#tail.get(slot);
      if (proposal) yield proposal;
    }
  }
}

/** The stored log is damaged or incomplete. The driver must repair it before it creates another replica. */
export class DamagedLog extends LanStoreError {
  constructor(fault: string) {
    super('corrupt', `The consensus log ${fault}.`);
  }
}
