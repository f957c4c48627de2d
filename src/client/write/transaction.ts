import { type Cancel, every } from '../../base/clock.js';
import { unwatched } from '../../base/deferred.js';
import { packIdFor, transactionIdFor } from '../../base/ids.js';
import { MINUTE_MS } from '../../base/values/units.js';
import type { Session } from '../cluster/session.js';

/** Well within a ticket's life, and that of an idle channel, by which the leader tells a live upload from a dead one. */
const RENEW_MS = MINUTE_MS;

/** An upload's transaction. It is opened with the first byte, so names alone need none. */
export class Transaction {
  readonly id: Buffer;
  readonly upload: Buffer;
  packCount = 0;
  #ticket: Promise<Buffer> | undefined;

  #stopRenewing: Cancel | undefined;

  constructor(
    private readonly session: Session,
    private readonly signal: AbortSignal,
  ) {
    this.upload = session.random.bytes(16);
    this.id = transactionIdFor(session.key, this.upload);
  }

  /** Whether opening it has begun. */
  get isUsed(): boolean {
    return this.#ticket !== undefined;
  }

  ticket(): Promise<Buffer> {
    this.#stopRenewing ??= every(this.session.clock, RENEW_MS, () => {
      // If this fails, the old ticket serves until the next try.
      const renewal = this.#open();
      renewal.then(
        () => void (this.#ticket = renewal),
        () => undefined,
      );
    });
    return (this.#ticket ??= unwatched(this.#open()));
  }

  /** For when a node has found the ticket expired. */
  renew(): Promise<Buffer> {
    return (this.#ticket = unwatched(this.#open()));
  }

  newPackId(): Buffer {
    return packIdFor(this.id, this.packCount++);
  }

  stopRenewing(): void {
    this.#stopRenewing?.();
  }

  async #open(): Promise<Buffer> {
    return (await this.session.link.change('openTransaction', { upload: this.upload }, this.signal))
      .ticket;
  }
}
