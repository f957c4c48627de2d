/**
 * The transactions of uploads and of rounds of repair. While one is open its packs are kept, and when it ends those
 * that no version uses are dropped.
 *
 * An ended transaction keeps its row, since that is how a node knows that a shard with no pack may be removed.
 */
import { LanStoreError, present } from '../../base/errors.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { Packs } from './packs.js';

/** The owner of the cluster's own transactions. */
export const NO_USER = 0;
/** How many transactions one user may have open. */
const MAX_OPEN_TRANSACTIONS = 2000;

export class Transactions {
  constructor(
    private readonly sql: Sql,
    private readonly packs: Packs,
  ) {}

  /** Opening an open transaction keeps it from expiring. */
  open(id: Buffer, user: number, timeMs: number, m: number): void {
    if (this.#row(id)) {
      this.touch(id, user, timeMs);
      return;
    }
    const open = this.sql.value<number>(
      'SELECT count(*) AS count FROM transactions WHERE ended_ms IS NULL AND user = ?',
      user,
    );
    if ((open ?? 0) >= MAX_OPEN_TRANSACTIONS) {
      throw new LanStoreError(
        'limit-exceeded',
        `You have ${MAX_OPEN_TRANSACTIONS} unfinished uploads. They expire after upload.timeout.`,
      );
    }
    this.sql.run('INSERT INTO transactions VALUES (?, ?, ?, 0, ?, NULL)', id, user, m, timeMs);
  }

  /** Throws unless the transaction is this user's and open. Returns the m that it began with. */
  touch(id: Buffer, user: number, timeMs: number): { m: number } {
    const row = this.#row(id);
    if (row?.user !== user) throw new LanStoreError('denied', 'There is no such upload of yours.');
    if (row.endedMs !== null) {
      throw new LanStoreError(
        'transaction-ended',
        'The upload was idle for longer than upload.timeout, or out of reach during a "lanstore gc". Start it again.',
      );
    }
    this.sql.run('UPDATE transactions SET active_ms = ? WHERE id = ?', timeMs, id);
    return row;
  }

  /** Adds to the size of the packs that the transaction has committed, and returns the total. */
  grow(id: Buffer, bytes: number): number {
    const sql = 'UPDATE transactions SET bytes = bytes + ? WHERE id = ? RETURNING bytes';
    return present(this.sql.value<number>(sql, bytes, id));
  }

  end(id: Buffer, timeMs: number): void {
    this.sql.run('UPDATE transactions SET ended_ms = ? WHERE id = ?', timeMs, id);

    this.packs.dropUnpublished(id);
  }

  /**
   * Deletes the open transactions, for a recovery. They may have been committed in entries that this catalog lacks, so
   * their shards must never count as abandoned.
   */
  forgetOpen(): void {
    for (const id of this.sql.column<Buffer>(
      'SELECT id FROM transactions WHERE ended_ms IS NULL',
    )) {
      this.end(id, 0);
      this.sql.run('DELETE FROM transactions WHERE id = ?', id);
    }
  }

  /** Up to `limit` open transactions that have been idle since this time, the longest idle first. */
  idleSince(timeMs: number, limit: number): { id: Buffer; user: number }[] {
    return this.sql.all(
      'SELECT id, user FROM transactions WHERE ended_ms IS NULL AND active_ms <= ? ORDER BY active_ms, id LIMIT ?',
      timeMs,
      limit,
    );
  }

  isOpen(id: Buffer): boolean {
    return this.#row(id)?.endedMs === null;
  }

  /** Undefined for a transaction that is open, and for one that this catalog has not heard of yet. */
  endedAtMs(id: Buffer): number | undefined {
    return this.#row(id)?.endedMs ?? undefined;
  }

  #row(id: Buffer): { user: number; m: number; endedMs: number | null } | undefined {
    return this.sql.get('SELECT user, m, ended_ms AS endedMs FROM transactions WHERE id = ?', id);
  }
}
