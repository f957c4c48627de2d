/**
 * The rounds of repair, and the counters by which scrubs and collections are requested.
 *
 * At most one round is open. A node takes a shard for a round only once its own catalog shows the round, and removes no
 * shard of a pinned pack. So no new shard is collected before it is committed.
 */
import { LanStoreError } from '../../base/errors.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { CommandOf } from '../../protocol/commands.js';
import type { Contents } from './contents.js';
import type { Packs } from './packs.js';
import { NO_USER, type Transactions } from './transactions.js';

export class Repairs {
  constructor(
    private readonly sql: Sql,
    private readonly packs: Packs,
    private readonly transactions: Transactions,
    private readonly contents: Contents,
  ) {}

  isPinned(pack: Buffer): boolean {
    return this.sql.has('SELECT 1 FROM pins WHERE pack = ?', pack);
  }

  /** The transaction of the round that is open. */
  current(): Buffer | undefined {
    return this.sql.value('SELECT transaction_id AS id FROM pins LIMIT 1');
  }

  begin({ transaction, packs }: CommandOf<'beginRepair'>, timeMs: number): void {
    this.#close(timeMs);
    this.transactions.open(transaction, NO_USER, timeMs, 0);
    for (const pack of packs)
      this.sql.run('INSERT OR IGNORE INTO pins VALUES (?, ?)', pack, transaction);
  }

  end({ transaction, moves, recoded, compacted }: CommandOf<'endRepair'>, timeMs: number): void {
    if (!this.current()?.equals(transaction))
      throw new LanStoreError('transaction-ended', 'The round of repair is over.');
    // A round whose transaction has expired may have lost its new packs.
    const isLive = this.transactions.endedAtMs(transaction) === undefined;
    for (const move of moves) if (this.isPinned(move.pack)) this.packs.move(move);
    for (const commit of recoded)
      if (isLive && commit.replaces && this.packs.row(commit.replaces)) this.packs.commit(commit);
    if (isLive && compacted)
      this.contents.relocate(compacted.relocations, this.packs.commit(compacted));
    this.#close(timeMs);
  }

  /**
   * Replaces a lost pack with its successor, and requests a scrub to find out which of the new shards are still there.
   */
  adopt(commit: CommandOf<'adoptPack'>): void {
    if (!this.packs.isLost(commit.replaces)) return;
    this.packs.commit(commit);
    this.requestScrub();
  }

  adoptCompaction({ relocations, ...commit }: CommandOf<'adoptCompaction'>): void {
    const lost = relocations.filter(({ pack }) => this.packs.isLost(pack));
    if (lost.length === 0) return;
    this.contents.relocate(
      lost,
      this.packs.row(commit.pack.id)?.number ?? this.packs.commit(commit),
    );
    this.requestScrub();
  }

  /** How many collections have been asked for, and up to which they have been carried out. */
  collections(): { asked: number; done: number } {
    return (
      this.sql.get('SELECT collections_asked AS asked, collections_done AS done FROM cluster') ?? {
        asked: 0,
        done: 0,
      }
    );
  }

  requestCollection(): number {
    this.sql.run('UPDATE cluster SET collections_asked = collections_asked + 1');
    return this.collections().asked;
  }

  noteCollection(number: number): void {
    this.sql.run('UPDATE cluster SET collections_done = max(collections_done, ?)', number);
  }

  /**
   * Closes the open round after a recovery. Every node then scrubs, even one that had counted more scrubs in the
   * history that is replaced.
   */
  restart(epoch: number): void {
    this.sql.run('DELETE FROM pins');
    this.sql.run('UPDATE cluster SET scrubs = max(scrubs + 1, ?)', epoch);
  }

  /** How many scrubs have been asked for. */
  scrubCount(): number {
    return this.sql.value<number>('SELECT scrubs FROM cluster') ?? 0;
  }

  requestScrub(): number {
    this.sql.run('UPDATE cluster SET scrubs = scrubs + 1');
    return this.scrubCount();
  }

  #close(timeMs: number): void {
    const transaction = this.current();
    if (transaction) this.transactions.end(transaction, timeMs);
    this.sql.run('DELETE FROM pins');
  }
}
