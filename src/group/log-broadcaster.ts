/**
 * Multicasts chosen entries to all listeners at once: each entry one time, and at most half a page a tick. The leader
 * owns it.
 *
 * Contract: only chosen entries are broadcast, so a listener may take them as chosen. Nothing is broadcast again: the
 * leader sends a listener what it has missed by unicast.
 */
import type { Sizes } from './limits.js';
import type { Log } from './log.js';
import { ALL_LISTENERS, type AddressedMessage } from './messages.js';

/** If the broadcasts lag behind the log for this long, the backlog is left to unicast, which has flow control. */
const MAX_LAGGING_TICKS = 40;

export class LogBroadcaster {
  /**
   * The last slot that was broadcast a full tick ago or more. A listener that lacks a slot up to here has missed it.
   */
  deliveredSlot: number;
  #lastTickSlot: number;
  #sentSlot: number;
  #isDue = false;
  #laggingTicks = 0;

  constructor(
    private readonly log: Log,
    private readonly sizes: Sizes,
  ) {
    this.deliveredSlot = this.#lastTickSlot = this.#sentSlot = log.chosen;
  }

  tick(hasListeners: boolean): void {
    this.deliveredSlot = this.#lastTickSlot;
    this.#lastTickSlot = this.#sentSlot;
    this.#isDue = hasListeners;
    if (!hasListeners || this.#laggingTicks > MAX_LAGGING_TICKS) this.#sentSlot = this.log.chosen;
  }

  take(): AddressedMessage[] {
    const { promised: ballot, chosen, floor } = this.log;
    this.#sentSlot = Math.max(this.#sentSlot, floor);
    if (this.#sentSlot >= chosen) this.#laggingTicks = 0;
    if (!this.#isDue || this.#sentSlot >= chosen) return [];
    this.#isDue = false;
    const firstSlot = this.#sentSlot + 1;
    const values = this.log
      .page(firstSlot, chosen, this.sizes.pageBytes / 2)
      .map(({ value }) => value);
    this.#sentSlot += values.length;
    this.#laggingTicks = this.#sentSlot < chosen ? this.#laggingTicks + 1 : 0;
    return [{ to: ALL_LISTENERS, message: { kind: 'broadcast', ballot, firstSlot, values } }];
  }
}
