/** Rot in a simulated log. The rows that it hits are encoded, checked and salvaged as those of a real one are. */
import assert from 'node:assert';
import type { Proposal, Writes } from '../../src/group/index.js';
import {
  damagedRow,
  entryRow,
  proposalIn,
  salvage,
  stateRow,
} from '../../src/persist/log/log-rows.js';
import { MemoryStorage } from '../group/memory-storage.js';
import { flipBit } from './damage.js';
import type { SeededRandom } from './random.js';

export class LogRot {
  readonly #entries = new Map<number, Buffer>();
  #state: Buffer | undefined;
  #isZeroed = false;

  get isRotten(): boolean {
    return this.#entries.size > 0 || this.#state !== undefined || this.#isZeroed;
  }

  /** False if there is no such entry. */
  hitEntry(log: MemoryStorage, slot: number, random: SeededRandom): boolean {
    const [proposal] = log.proposalsFrom(slot);
    if (proposal) this.#entries.set(proposal.slot, flipBit(entryRow(proposal), random));
    return proposal !== undefined;
  }

  /** These two are for a machine that is off. */
  hitState(log: MemoryStorage, random: SeededRandom): void {
    this.#state = flipBit(stateRow(log.state()), random);
  }

  zero(): void {
    this.#isZeroed = true;
  }

  *read(proposals: Iterable<Proposal>): Generator<Proposal> {
    for (const proposal of proposals) {
      const row = this.#entries.get(proposal.slot);
      yield row ? (proposalIn(proposal.slot, row) ?? damagedRow('entry')) : proposal;
    }
  }

  overwrite({ state, proposals, forgetsAll }: Writes): void {
    for (const slot of this.#entries.keys())
      if (forgetsAll || slot <= state.floor || proposals.some((one) => one.slot === slot))
        this.#entries.delete(slot);
  }

  /** What a start makes of the log. Undefined if it is sound. */
  salvage(log: MemoryStorage): MemoryStorage | undefined {
    if (!this.isRotten) return undefined;
    const entries = [...log.proposalsFrom(1)].map((proposal) => ({
      slot: proposal.slot,
      entry: this.#entries.get(proposal.slot) ?? entryRow(proposal),
    }));
    const sound = new MemoryStorage();
    sound.save(
      this.#isZeroed
        ? salvage({ state: undefined, entries: [], isComplete: false })
        : salvage({ state: this.#state ?? stateRow(log.state()), entries, isComplete: true }),
    );
    const originals = new Map([...log.proposalsFrom(1)].map((one) => [one.slot, entryRow(one)]));
    const areEntriesTrue = [...sound.proposalsFrom(1)].every((one) =>
      originals.get(one.slot)?.equals(entryRow(one)),
    );
    const { floor, hasForgotten } = log.state();
    const isStateTrue = stateRow({ ...sound.state(), floor, hasForgotten }).equals(
      stateRow(log.state()),
    );
    assert(
      areEntriesTrue && (isStateTrue || sound.state().hasForgotten),
      'Rot in a log went unnoticed',
    );
    sound.notes = this.#isZeroed ? undefined : log.notes;
    sound.sync();
    this.clear();
    return sound;
  }

  clear(): void {
    this.#entries.clear();
    this.#state = undefined;
    this.#isZeroed = false;
  }
}
