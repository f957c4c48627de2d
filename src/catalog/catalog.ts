import { LanStoreError, present } from '../base/errors.js';
import { transactionOf } from '../base/ids.js';
import { type Database, isDamage, openDatabase } from '../persist/database.js';
import { Sql } from '../persist/sql.js';
import { ExtentWriter } from './extent-writer.js';
import { Packs } from './packs.js';
import { Repairs } from './repairs.js';
import { Roster } from './roster.js';
import { CATALOG_LAYOUT } from './schema.js';
import { type CodePolicy, Settings } from './settings.js';
import { Transactions } from './transactions.js';
import { TreeEdit } from './tree-edit.js';
import { Tree } from './tree.js';
import type { CommandOf, Failure, Outcome, Proposal } from './types.js';

/** Counted in slots and not in time, so that a jump of a clock cannot make a retry apply twice. */
const REQUESTS_KEPT_SLOTS = 100_000;

/** Where the catalog is in the log. */
export interface Progress {
  slot: number;
  epoch: number;
  /** At least as high as every ballot that chose an applied slot. */
  ballot: number;
  voters: number[];
  /** Of the last command. */
  timeMs: number;
  isStart: boolean;
}

/**
 * The replicated state. Every member applies the same proposals in the same order and gets the same
 * result. After a power cut it is some earlier whole state, and the log has the rest: it is synced only
 * before the log drops entries.
 */
export class Catalog {
  readonly settings: Settings;
  readonly roster: Roster;
  readonly packs: Packs;
  readonly transactions: Transactions;
  readonly repairs: Repairs;
  readonly tree: Tree;
  appliedSlot: number;
  readonly #database: Database;
  readonly #sql: Sql;

  /** From a file, or in memory from an `image`. */
  constructor(source: string | Buffer, onDamage?: () => void) {
    this.#database = openDatabase(source, CATALOG_LAYOUT);
    const sql = (this.#sql = new Sql(this.#database, onDamage));
    this.settings = new Settings(sql);
    this.roster = new Roster(sql);
    this.packs = new Packs(sql);
    this.transactions = new Transactions(sql, this.packs);
    this.repairs = new Repairs(sql, this.packs, this.transactions);
    this.tree = new Tree(sql);
    this.appliedSlot = this.progress().slot;
  }

  progress(): Progress {
    const { voters, isStart, ...row } = present(
      this.#sql.get<Omit<Progress, 'voters' | 'isStart'> & { voters: string; isStart: number }>(
        'SELECT applied_slot AS slot, epoch, ballot, voters, time_ms AS timeMs, is_start AS isStart FROM progress',
      ),
    );
    return { ...row, voters: JSON.parse(voters) as number[], isStart: isStart === 1 };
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

  /** Reads every page. */
  isSound(): boolean {
    try {
      return this.#database.pragma('quick_check(1)', { simple: true }) === 'ok';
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

  /** Undefined on a new member until the first entries have reached it. */
  clusterSeed(): Buffer | undefined {
    return this.#sql.get<{ seed: Buffer }>('SELECT seed FROM cluster')?.seed;
  }

  codePolicy(): CodePolicy {
    return this.settings.codePolicy(this.roster.activeNodes().length);
  }

  /** Applies the next slot, which has no proposal if it belongs to the consensus itself. */
  apply(slot: number, proposal: Proposal | undefined, ballot = 0, voters?: number[]): Outcome {
    const outcome = this.#sql.atomically(() => {
      this.#sql.run(
        `UPDATE progress SET applied_slot = ?, ballot = max(ballot, ?), voters = ifnull(?, voters),
           time_ms = ifnull(?, time_ms), is_start = 0`,
        slot,
        ballot,
        voters ? JSON.stringify(voters) : null,
        proposal?.timeMs ?? null,
      );
      return proposal ? this.#applyOnce(slot, proposal) : {};
    });
    this.appliedSlot = slot;
    return outcome;
  }

  dropCache(): void {
    this.#database.pragma('shrink_memory');
  }

  close(): void {
    this.#database.close();
  }

  #applyOnce(slot: number, proposal: Proposal): Outcome {
    const earlier = this.#sql.get<{ outcome: string }>(
      'SELECT outcome FROM requests WHERE id = ?',
      proposal.request,
    );
    if (earlier) return JSON.parse(earlier.outcome) as Outcome;
    let outcome: Outcome;
    try {
      outcome = this.#sql.atomically(() => this.#execute(proposal));
    } catch (error) {
      outcome = { failure: toFailure(error) };
    }
    this.#sql.run(
      'INSERT INTO requests VALUES (?, ?, ?)',
      slot,
      proposal.request,
      JSON.stringify(outcome),
    );
    this.#sql.run('DELETE FROM requests WHERE slot < ?', slot - REQUESTS_KEPT_SLOTS);
    return outcome;
  }

  #execute(proposal: Proposal): Outcome {
    const { command, user, timeMs } = proposal;
    switch (command.kind) {
      case 'createCluster':
        this.#sql.run('INSERT INTO cluster VALUES (?, ?, 0)', command.seed, timeMs);
        this.settings.set('code', command.code);
        this.roster.found(command);
        this.#edit(proposal).createRoot();
        return {};
      case 'createInvite':
        this.roster.createInvite(command, timeMs);
        return {};
      case 'enrolNode':
        return { id: this.roster.enrolNode(command, timeMs) };
      case 'enrolDevice':
        return { id: this.roster.enrolDevice(command, timeMs) };
      case 'describeNode':
        this.roster.describeNode(command);
        return {};
      case 'setSetting':
        this.settings.set(command.key, command.value);
        return {};
      case 'openTransaction':
        this.transactions.open(command.transaction, user, timeMs, this.codePolicy().m);
        return {};
      case 'commitPacks':
        this.#commitPacks(command, proposal);
        return {};
      case 'stageExtents':
        this.transactions.touch(command.transaction, user, timeMs);
        this.#extentWriter(command.transaction).stage(command.draft, command.extents);
        return {};
      case 'publish':
        return this.#publish(command, proposal);
      case 'notePresence':
        this.roster.notePresence(command, timeMs);
        return {};
      case 'setStanding':
        this.roster.setStanding(command);
        return {};
      case 'markInvalid':
        this.packs.markInvalid(command);
        return {};
      case 'requestScrub':
        return { id: this.repairs.requestScrub() };
      case 'beginRepair':
        this.repairs.begin(command, timeMs);
        return {};
      case 'endRepair':
        this.repairs.end(command, timeMs);
        return {};
      case 'readmitNodes':
        this.roster.readmit(command);
        return {};
      case 'adoptPack':
        this.repairs.adopt(command);
        return {};
      case 'expireTransactions':
        for (const id of this.expirable(timeMs)) this.transactions.end(id, timeMs);
        return {};
    }
  }

  /** Transactions whose clients have vanished. */
  expirable(timeMs: number): Buffer[] {
    return this.transactions.idleSince(timeMs - this.settings.durationMs('upload.timeout'));
  }

  #commitPacks({ transaction, packs }: CommandOf<'commitPacks'>, { user, timeMs }: Proposal): void {
    // The cluster may have grown, and so ask for more parity, since the packs were coded.
    const leastM = Math.min(
      this.transactions.touch(transaction, user, timeMs).m,
      this.codePolicy().m,
    );
    for (const commit of packs) {
      const { pack, replaces = pack.id } = commit;
      if (![pack.id, replaces].every((id) => transactionOf(id).equals(transaction)))
        throw new LanStoreError('denied', 'The pack is of another upload.');
      if (pack.code.m < leastM) {
        throw new LanStoreError(
          'denied',
          `The data has less parity than the cluster asks for (m = ${leastM}). Store it again.`,
        );
      }
      this.packs.commit(commit);
    }
  }

  #publish({ transaction, operations, ends }: CommandOf<'publish'>, proposal: Proposal): Outcome {
    if (transaction) this.transactions.touch(transaction, proposal.user, proposal.timeMs);
    const edit = this.#edit(proposal, transaction);
    const refusals: Outcome['refusals'] = [];
    operations.forEach((operation, index) => {
      try {
        edit.apply(operation);
      } catch (error) {
        refusals.push({ index, ...toFailure(error) });
      }
    });
    edit.writeTotals();
    if (transaction && ends) this.transactions.end(transaction, proposal.timeMs);
    return { refusals };
  }

  #extentWriter(transaction: Buffer | undefined): ExtentWriter {
    return new ExtentWriter(this.#sql, this.packs, transaction);
  }

  #edit(proposal: Proposal, transaction?: Buffer): TreeEdit {
    return new TreeEdit(this.#sql, this.tree, this.#extentWriter(transaction), proposal);
  }
}

/** Only a refusal is the same on every node. A full disk or a bug must stop this one instead. */
function toFailure(error: unknown): Failure {
  if (!(error instanceof LanStoreError) || error.code === 'internal') throw error;
  return { code: error.code, message: error.message };
}
