import { LanStoreError, present } from '../base/errors.js';
import { type Database, isDamage, openDatabase } from '../persist/sqlite/database.js';
import { migrate } from '../persist/sqlite/migrations.js';
import { Sql } from '../persist/sqlite/sql.js';
import type { Proposal } from '../protocol/commands.js';
import { execute, refuse } from './commands/command-table.js';
import { digestSlice, type Slice, type SliceStart } from './digest.js';
import { CATALOG_LAYOUT } from './migrations.js';
import type { Outcome } from './outcome.js';
import { CatalogTables } from './tables.js';

/** Counted in slots and not in time, so that a jump of a clock cannot make a retry apply twice. */
const REQUESTS_KEPT_SLOTS = 100_000;

/** Where the catalog is in the log. */
export interface AppliedPosition {
  slot: number;
  epoch: number;
  /** At least as high as every ballot that chose an applied slot. */
  ballot: number;
  voters: number[];
  /** Of the last command. */
  timeMs: number;
  isStart: boolean;
  /** Of the last applied entry, if that has one. */
  checksum?: Buffer | undefined;
}

/** What the catalog records of an entry, beside its proposal. */
type EntryFacts = Partial<Pick<AppliedPosition, 'ballot' | 'voters' | 'checksum'>>;

/**
 * The replicated state. Every member applies the same proposals in the same order and gets the same
 * result. After a power cut it is some earlier whole state, and the log has the rest: it is synced only
 * before the log drops entries.
 */
export class Catalog extends CatalogTables {
  appliedSlot: number;
  readonly #database: Database;
  readonly #sql: Sql;

  /** From a file, or in memory from an `image`. `onDamage` hears of damage that is found once it is open. */
  constructor(source: string | Buffer, onDamage?: () => void) {
    const database = openDatabase(source, CATALOG_LAYOUT);
    let isOpen = false;
    const sql = new Sql(database, () => isOpen && onDamage?.());
    super(sql, (level) => migrate(database, CATALOG_LAYOUT, level));
    this.#database = database;
    this.#sql = sql;
    try {
      this.appliedSlot = this.progress().slot;
    } catch (error) {
      this.close();
      throw error;
    }
    isOpen = true;
  }

  progress(): AppliedPosition {
    const { voters, isStart, ...row } = present(
      this.#sql.get<
        Omit<AppliedPosition, 'voters' | 'isStart'> & { voters: string; isStart: number }
      >(
        'SELECT applied_slot AS slot, epoch, ballot, voters, time_ms AS timeMs, is_start AS isStart FROM progress',
      ),
    );
    return {
      ...row,
      voters: JSON.parse(voters) as number[],
      isStart: isStart === 1,
      checksum: this.checksum,
    };
  }

  get checksum(): Buffer | undefined {
    if (this.protocolLevel.current < 2) return undefined;
    return this.#sql.value('SELECT checksum FROM progress');
  }

  digest(start: SliceStart): Slice {
    return digestSlice(this.#sql, start);
  }

  /** Moves the write-ahead log into the file, and so checks its pages. The log is emptied, so that it cannot rot there. */
  checkpoint(): void {
    this.#sql.get('PRAGMA wal_checkpoint(TRUNCATE)');
  }

  /** Makes this copy one that a log must skip to: a snapshot, or with `history` the start of a new one. */
  markAsStart(history?: { epoch: number; voters: number[] }): void {
    const { epoch, voters } = history ?? this.progress();
    this.#sql.run(
      'UPDATE progress SET is_start = 1, epoch = ?, voters = ?',
      epoch,
      JSON.stringify(voters),
    );
  }

  /** All of the work or none of it outlasts a crash. */
  atomically(work: () => void): void {
    this.#sql.atomically(work);
  }

  /** Reads every page. If `isThorough`, it also holds each index against its table, which takes several times as long. */
  isSound(isThorough = false): boolean {
    try {
      return (
        this.#database.pragma(isThorough ? 'integrity_check(1)' : 'quick_check(1)', {
          simple: true,
        }) === 'ok'
      );
    } catch (error) {
      if (isDamage(error)) return false;
      throw error;
    }
  }

  image(): Buffer {
    return this.#database.serialize();
  }

  /** Copies a few pages at a time. The copy has every change up to its end. */
  async copyTo(path: string): Promise<void> {
    await this.#database.backup(path);
  }

  /** Applies the next slot, which has no proposal if it belongs to the consensus itself. */
  apply(
    slot: number,
    proposal: Proposal | undefined,
    { ballot = 0, voters, checksum }: EntryFacts = {},
  ): Outcome {
    const commit = (work: (proposal: Proposal) => Outcome): Outcome =>
      this.#sql.atomically(() => {
        this.#sql.run(
          `UPDATE progress SET applied_slot = ?, ballot = max(ballot, ?), voters = ifnull(?, voters),
           time_ms = ifnull(?, time_ms), is_start = 0`,
          slot,
          ballot,
          voters ? JSON.stringify(voters) : null,
          proposal?.timeMs ?? null,
        );
        if (this.protocolLevel.current >= 2)
          this.#sql.run('UPDATE progress SET checksum = ?', checksum ?? null);
        return proposal ? this.#applyOnce(slot, proposal, work) : {};
      });
    // Not with a savepoint: inside one, SQLite's time for a statement grows with all that came before it.
    let outcome: Outcome;
    try {
      outcome = commit((one) => execute(this, this.#sql, slot, one));
    } catch (error) {
      if (!(error instanceof LanStoreError)) throw error;
      outcome = commit((one) => refuse(this, one, error));
    }
    this.appliedSlot = slot;
    return outcome;
  }

  dropCache(): void {
    this.#database.pragma('shrink_memory');
  }

  close(): void {
    this.#database.close();
  }

  #applyOnce(slot: number, proposal: Proposal, work: (proposal: Proposal) => Outcome): Outcome {
    const earlier = this.#sql.value<string>(
      'SELECT outcome FROM requests WHERE id = ?',
      proposal.request,
    );
    if (earlier !== undefined) return JSON.parse(earlier) as Outcome;
    const outcome = work(proposal);
    this.#sql.run(
      'INSERT INTO requests VALUES (?, ?, ?)',
      slot,
      proposal.request,
      JSON.stringify(outcome),
    );
    this.#sql.run('DELETE FROM requests WHERE slot < ?', slot - REQUESTS_KEPT_SLOTS);
    return outcome;
  }
}
