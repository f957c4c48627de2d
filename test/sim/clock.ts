import type { Cancel, Clock } from '../../src/base/clock.js';
import { present } from '../../src/base/errors.js';

const START_WALL_MS = Date.UTC(2030, 0, 1);
const PATIENCE_MS = 60_000;
/** More than this at one instant is a loop that would spin a real processor. */
const MAX_EVENTS_AT_ONCE = 100_000;

/** Node runs this only once no promise has anything left to do. */
const nextTurn = () => new Promise<void>((resolve) => process.nextTick(resolve));

interface Event {
  atMs: number;
  order: number;
  run: (() => void) | undefined;
}

/** Time that jumps from one event to the next. Promises settle between any two events. */
export class VirtualClock implements Clock {
  readonly #events = new EventHeap();
  readonly #realWork: Promise<unknown>[] = [];
  #nowMs = 0;
  #scheduled = 0;
  #eventsAtOnce = 0;

  nowMs(): number {
    return this.#nowMs;
  }

  wallMs(): number {
    return START_WALL_MS + Math.floor(this.#nowMs);
  }

  /** Like Node's timers, it waits at least a millisecond. */
  after(delayMs: number, run: () => void): Cancel {
    return this.at(this.#nowMs + Math.max(1, delayMs), run);
  }

  soon(run: () => void): void {
    this.at(this.#nowMs, run);
  }

  /** An exact time, for simulated hardware. */
  at(atMs: number, run: () => void): Cancel {
    const event: Event = { atMs: Math.max(atMs, this.#nowMs), order: this.#scheduled++, run };
    this.#events.push(event);
    return () => (event.run = undefined);
  }

  /** Real work, such as coding on the thread pool, takes no virtual time and ends in order. */
  inOrder<T>(work: Promise<T>, clock: Clock = this): Promise<T> {
    this.#realWork.push(work.catch(() => undefined));
    return new Promise((resolve) => clock.soon(() => resolve(work)));
  }

  /** Events that are still to come. */
  get pending(): number {
    return this.#events.items.filter(({ run }) => run).length;
  }

  /** Runs events until the condition holds. Throws if that takes more than `patienceMs`. */
  async until(holds: () => boolean, patienceMs = PATIENCE_MS): Promise<void> {
    const deadlineMs = this.#nowMs + patienceMs;
    for (await nextTurn(); !holds(); await nextTurn()) {
      if (this.#realWork.length > 0) await Promise.all(this.#realWork.splice(0));
      if (!this.#step(deadlineMs)) throw new Error(`Still waiting after ${patienceMs} virtual ms`);
    }
  }

  /** Runs events until the work has settled, and settles as it did. */
  async finish<T>(work: Promise<T>, patienceMs = PATIENCE_MS): Promise<T> {
    let isSettled = false;
    const note = (): boolean => (isSettled = true);
    work.then(note, note);
    await this.until(() => isSettled, patienceMs);
    return work;
  }

  advance(durationMs: number): Promise<void> {
    const passed = new Promise<void>((resolve) => this.at(this.#nowMs + durationMs, resolve));
    return this.finish(passed, durationMs);
  }

  #step(deadlineMs: number): boolean {
    while ((this.#events.items[0]?.atMs ?? Infinity) <= deadlineMs) {
      const { atMs, run } = this.#events.pop();
      if (!run) continue;
      this.#eventsAtOnce = atMs === this.#nowMs ? this.#eventsAtOnce + 1 : 0;
      if (this.#eventsAtOnce > MAX_EVENTS_AT_ONCE) throw new Error('Virtual time stands still');
      this.#nowMs = atMs;
      run();
      return true;
    }
    return false;
  }
}

/** A binary heap: earliest first, and in order of scheduling within an instant. */
class EventHeap {
  readonly items: Event[] = [];

  push(event: Event): void {
    let at = this.items.push(event) - 1;
    while (at > 0 && this.#isBefore(at, (at - 1) >> 1)) at = this.#swap(at, (at - 1) >> 1);
  }

  pop(): Event {
    this.#swap(0, this.items.length - 1);
    const first = present(this.items.pop());
    for (let at = 0; ;) {
      const child = 2 * at + (this.#isBefore(2 * at + 2, 2 * at + 1) ? 2 : 1);
      if (!this.#isBefore(child, at)) return first;
      at = this.#swap(at, child);
    }
  }

  #isBefore(one: number, other: number): boolean {
    const a = this.items[one];
    const b = this.items[other];
    return a !== undefined && b !== undefined && (a.atMs - b.atMs || a.order - b.order) < 0;
  }

  #swap(from: number, to: number): number {
    const item = present(this.items[from]);
    this.items[from] = present(this.items[to]);
    this.items[to] = item;
    return to;
  }
}
