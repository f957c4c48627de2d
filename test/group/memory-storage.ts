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

  sync(): void {
    for (const writes of this.#unsynced.splice(0)) write(this.durable, writes);
  }

  cutPower(): void {
    this.#unsynced = [];
    this.#cached = { state: this.durable.state, slots: [...this.durable.slots] };
  }
}
