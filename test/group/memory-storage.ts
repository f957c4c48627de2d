import {
  EMPTY_STATE,
  type LogState,
  type LogStorage,
  type Proposal,
  type Writes,
} from '../../src/group/index.js';

interface Image {
  state: LogState;
  slots: (Proposal | undefined)[];
}

function write(image: Image, { state, proposals, forgetsAll }: Writes): void {
  if (forgetsAll) image.slots = [];
  image.slots.fill(undefined, image.state.floor, state.floor + 1);
  image.state = state;
  for (const proposal of proposals) image.slots[proposal.slot] = proposal;
}

/** A disk with a write cache, which a power cut empties. */
export class MemoryStorage implements LogStorage {
  readonly durable: Image = { state: EMPTY_STATE, slots: [] };
  saves = 0;
  notes: Buffer | undefined;
  #durableNotes: Buffer | undefined;
  #cached: Image = { state: EMPTY_STATE, slots: [] };
  #unsynced: Writes[] = [];

  state(): LogState {
    return this.#cached.state;
  }

  *proposalsFrom(firstSlot: number): Generator<Proposal> {
    for (let slot = firstSlot; slot < this.#cached.slots.length; slot++) {
      const proposal = this.#cached.slots[slot];
      if (proposal) yield proposal;
    }
  }

  save(writes: Writes): void {
    this.saves++;
    write(this.#cached, writes);
    this.#unsynced.push(writes);
  }

  /** A sync covers only the saves that came before it began. */
  sync(saves = this.saves): void {
    for (const writes of this.#unsynced.splice(0, this.#unsynced.length - (this.saves - saves)))
      write(this.durable, writes);
    this.#durableNotes = this.notes;
  }

  copy(): MemoryStorage {
    const copy = new MemoryStorage();
    copy.save({ state: this.state(), proposals: [...this.proposalsFrom(1)] });
    copy.notes = this.notes;
    copy.sync();
    return copy;
  }

  cutPower(): void {
    this.notes = this.#durableNotes;
    this.#unsynced = [];
    this.#cached = { state: this.durable.state, slots: [...this.durable.slots] };
  }
}
