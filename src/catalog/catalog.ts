import { LanStoreError, present } from '../base/errors.js';
import type { CodePolicy } from '../base/values/setting-values.js';
import { type Database, isDamage, openDatabase } from '../persist/sqlite/database.js';
import { migrate } from '../persist/sqlite/migrations.js';
import { Sql } from '../persist/sqlite/sql.js';
import type { Proposal } from '../protocol/commands.js';
import { Events } from './cluster/events.js';
import { Keyring } from './cluster/keyring.js';
import { Lineage } from './cluster/lineage.js';
import { Nodes } from './cluster/nodes.js';
import { ProtocolLevel } from './cluster/protocol-level.js';
import { Settings } from './cluster/settings.js';
import { execute, refuse } from './commands/execute.js';
import { Contents } from './data/contents.js';
import { Packs } from './data/packs.js';
import { Repairs } from './data/repairs.js';
import { Transactions } from './data/transactions.js';
import { digestSlice, type Slice, type SliceStart } from './digest.js';
import { CATALOG_LAYOUT } from './migrations.js';
import type { Outcome } from './outcome.js';
import { History } from './tree/history.js';
import { Locks } from './tree/locks.js';
import { Portals } from './tree/portals.js';
import { Properties } from './tree/properties.js';
import { Trash } from './tree/trash.js';
import { Tree } from './tree/tree.js';
import { Accounts } from './users/accounts.js';
import { Audit } from './users/audit.js';
import { Grants } from './users/grants.js';
import { Invites } from './users/invites.js';
import { Removals } from './users/removals.js';
import { Tokens } from './users/tokens.js';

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
export type EntryFacts = Partial<Pick<AppliedPosition, 'ballot' | 'voters' | 'checksum'>>;

/**
 * The replicated state. Every member applies the same proposals in the same order and gets the same
 * result. After a power cut it is some earlier whole state, and the log has the rest: it is synced only
 * before the log drops entries.
 */
export class Catalog {
  readonly settings: Settings;
  readonly nodes: Nodes;
  readonly protocolLevel: ProtocolLevel;
  readonly packs: Packs;
  readonly transactions: Transactions;
  readonly repairs: Repairs;
  readonly tree: Tree;
  readonly contents: Contents;
  readonly history: History;
  readonly removals: Removals;
  readonly trash: Trash;
  readonly portals: Portals;
  readonly properties: Properties;
  readonly locks: Locks;
  readonly keyring: Keyring;
  readonly accounts: Accounts;
  readonly invites: Invites;
  readonly tokens: Tokens;
  readonly grants: Grants;
  readonly audit: Audit;
  readonly events: Events;
  readonly lineage: Lineage;
  appliedSlot: number;
  readonly #database: Database;
  readonly #sql: Sql;

  /** From a file, or in memory from an `image`. `onDamage` hears of damage that is found once it is open. */
  constructor(source: string | Buffer, onDamage?: () => void) {
    this.#database = openDatabase(source, CATALOG_LAYOUT);
    let isOpen = false;
    const sql = (this.#sql = new Sql(this.#database, () => isOpen && onDamage?.()));
    this.settings = new Settings(sql);
    this.nodes = new Nodes(sql);
    this.protocolLevel = new ProtocolLevel(sql, this.nodes, (level) =>
      migrate(this.#database, CATALOG_LAYOUT, level),
    );
    this.packs = new Packs(sql);
    this.transactions = new Transactions(sql, this.packs);
    this.contents = new Contents(sql, this.packs);
    this.history = new History(sql, this.contents);
    this.removals = new Removals(sql, this.protocolLevel);
    this.trash = new Trash(sql, this.history, this.removals);
    this.repairs = new Repairs(sql, this.packs, this.transactions, this.contents);
    this.tree = new Tree(sql);
    this.portals = new Portals(sql, this.tree);
    this.properties = new Properties(sql);
    this.locks = new Locks(sql);
    this.keyring = new Keyring(sql);
    this.accounts = new Accounts(sql, this.settings, this.removals);
    this.invites = new Invites(sql, this.accounts);
    this.tokens = new Tokens(sql, this.accounts);
    this.grants = new Grants(sql, this.protocolLevel);
    this.audit = new Audit(sql);
    this.events = new Events(sql);
    this.lineage = new Lineage(sql, this.protocolLevel);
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
    return (
      this.#sql.get<{ checksum: Buffer | null }>('SELECT checksum FROM progress')?.checksum ??
      undefined
    );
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

  /** False on a new member until the first entries have reached it. */
  get isInitialized(): boolean {
    return this.keyring.edition() !== undefined;
  }

  codePolicy(): CodePolicy {
    return this.settings.codePolicy(this.nodes.active().length);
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
    const earlier = this.#sql.get<{ outcome: string }>(
      'SELECT outcome FROM requests WHERE id = ?',
      proposal.request,
    );
    if (earlier) return JSON.parse(earlier.outcome) as Outcome;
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
