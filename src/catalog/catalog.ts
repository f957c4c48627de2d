/**
 * The replicated state, as one SQLite database. Every member applies the same proposals in the same order and gets the
 * same result.
 *
 * A `Catalog` owns the database. `apply` commits a command together with its slot, so after a power cut the file holds
 * some earlier whole state, and the log has the rest. The file is synced only before the log drops entries.
 */
import { LanStoreError, present } from '../base/errors.js';
import { type Database, isDamage, openDatabase } from '../persist/sqlite/database.js';
import { migrate } from '../persist/sqlite/migrations.js';
import { Sql } from '../persist/sqlite/sql.js';
import type { Proposal } from '../protocol/commands.js';
import { execute, refuse } from './commands/command-table.js';
import { digestSlice, type Slice, type SliceStart } from './digest.js';
import { CATALOG_SCHEMA } from './migrations.js';
import type { Outcome } from './outcome.js';
import { CatalogTables } from './tables.js';

/**
 * How long a request's outcome is remembered, so that a retry applies once. It is counted in slots and not in time, so
 * that a jump of a clock cannot make a retry apply twice.
 */
const REQUESTS_KEPT_SLOTS = 100_000;

/** Where the catalog is in the log. */
export interface AppliedPosition {
  slot: number;
  epoch: number;
  /** At least as high as every ballot that chose an applied slot. */
  ballot: number;
  voters: number[];
  /** The cluster's time at the last applied command. */
  timeMs: number;
  /** The catalog comes from a snapshot or a recovery, and the log has to skip to its slot. */
  isStart: boolean;
  /** The checksum of the last applied entry, if that entry has one. */
  checksum?: Buffer | undefined;
}

/** What the catalog records of an entry, beside its proposal. */
type EntryFacts = Partial<Pick<AppliedPosition, 'ballot' | 'voters' | 'checksum'>>;

export class Catalog extends CatalogTables {
  appliedSlot: number;
  readonly #database: Database;
  readonly #sql: Sql;

  /** Opens a file, or an `image` in memory. `onDamage` is called for damage that is found after the opening. */
  constructor(source: string | Buffer, onDamage?: () => void) {
    const database = openDatabase(source, CATALOG_SCHEMA);
    let isOpen = false;
    const sql = new Sql(database, () => isOpen && onDamage?.());
    super(sql, (level) => migrate(database, CATALOG_SCHEMA, level));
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

  /**
   * Moves the write-ahead log into the file, which checks its pages. The log is then emptied, so that none of the
   * catalog stays there to be damaged unnoticed.
   */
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

  /** Runs work in one transaction, so that a crash keeps all of it or none. */
  atomically(work: () => void): void {
    this.#sql.atomically(work);
  }

  /**
   * Checks every page. With `isThorough` it also compares each index with its table, which takes several times as long.
   */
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

  /** Applies the next slot. A slot that the consensus uses for itself has no proposal. */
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
    // A refused command is undone by rolling back the whole transaction, and not with a savepoint. Inside a savepoint,
    // SQLite's time for a statement grows with all the statements before it.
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
