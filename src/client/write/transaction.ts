/**
 * An upload's transaction at the leader, and the write ticket that lets nodes take its shards.
 *
 * Each `Upload` has its own. The transaction is opened with the first byte of content, so an upload of only names has
 * none, and is renewed until the upload ends. Every pack id derives from it, and none is given twice.
 */
import { type Cancel, every } from '../../base/clock.js';
import { unwatched } from '../../base/deferred.js';
import { packIdFor, transactionIdFor } from '../../base/ids.js';
import { MINUTE_MS } from '../../base/values/units.js';
import type { Session } from '../cluster/session.js';

/**
 * Well within the life of a ticket and that of an idle channel, by which the leader tells a live upload from a dead
 * one.
 */
const RENEW_MS = MINUTE_MS;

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

  /** Whether the transaction has been opened, or is being opened. */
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

  /** Gets a new ticket at once, after a node has found the present one expired. */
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
