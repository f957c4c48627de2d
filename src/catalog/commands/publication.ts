/**
 * Applies one `publish` command, which commits a list of file operations. A `Publication` lives for that command.
 *
 * Each operation takes effect whole or is refused, independently of the others. A numbered batch of a journal is
 * applied once: a repeat gets the stored outcome.
 */
import { LanStoreError, present } from '../../base/errors.js';
import { notFound } from '../../base/file-rules.js';
import { splitPath } from '../../base/paths.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { CommandOf } from '../../protocol/commands.js';
import type { Journal, MergeNote, Operation } from '../../protocol/operations.js';
import { namesOfAclPath } from '../../security/access.js';
import { Editors } from '../edit/editors.js';
import { type EditContext, TreeEdit } from '../edit/tree-edit.js';
import { isRefusal, type Outcome, toFailure } from '../outcome.js';
import type { CatalogTables } from '../tables.js';
import { liesOutside } from '../tree/portals.js';
import type { AuditRecord } from '../users/audit.js';
import { FILE_OPERATIONS, type OperationRule } from './file-operations.js';

/** The audit names this many of one commit's refused operations, and counts the rest. */
const MAX_AUDITED_REFUSALS = 8;
const MAX_JOURNALS_EACH = 10_000;

type PublishOutcome = Required<Pick<Outcome, 'refusals' | 'notes' | 'done'>>;

export class Publication {
  readonly #editors: Editors;

  constructor(
    private readonly catalog: CatalogTables,
    private readonly sql: Sql,
    private readonly context: EditContext,
    private readonly command: CommandOf<'publish'>,
  ) {
    const edit = new TreeEdit(sql, catalog.tree, context);
    this.#editors = new Editors(sql, catalog, edit, command.transaction);
  }

  run(): Outcome {
    const { transactions } = this.catalog;
    const { transaction, journal, ends } = this.command;
    const { user, timeMs } = this.context;
    if (transaction) transactions.touch(transaction, user, timeMs);
    const outcome =
      journal?.batch === undefined
        ? this.#applyAll(false)
        : this.#applyOnce(journal, journal.batch);
    if (transaction && ends) transactions.end(transaction, timeMs);
    return outcome;
  }

  #applyOnce({ id }: Journal, batch: number): Outcome {
    const { user } = this.context;
    const last = this.sql.get<{ batch: number; outcome: string }>(
      'SELECT batch, outcome FROM journals WHERE user = ? AND id = ?',
      user,
      id,
    );
    if (last?.batch === batch) return JSON.parse(last.outcome) as Outcome;
    if (last && last.batch > batch)
      throw new LanStoreError('outdated', 'The cluster has had later batches of this journal.');
    if (
      !last &&
      this.sql.has(
        'SELECT 1 FROM journals WHERE user = ? LIMIT 1 OFFSET ?',
        user,
        MAX_JOURNALS_EACH - 1,
      )
    )
      throw new LanStoreError(
        'limit-exceeded',
        `A user has at most ${MAX_JOURNALS_EACH} journals.`,
      );
    const outcome = this.#applyAll(true);
    this.sql.run(
      'INSERT OR REPLACE INTO journals VALUES (?, ?, ?, ?)',
      user,
      id,
      batch,
      JSON.stringify(outcome),
    );
    return outcome;
  }

  /** A repeat of a batch may hold other operations, so a batch's outcome names them by tag and not by index. */
  #applyAll(isBatch: boolean): PublishOutcome {
    const { timeMs, device } = this.context;
    const outcome: PublishOutcome = { refusals: [], notes: [], done: [] };
    const changed: AuditRecord[] = [];
    const refused: AuditRecord[] = [];
    this.command.operations.forEach((operation, at) => {
      const index = isBatch ? (operation.guard?.tag ?? 0) : at;
      const rule: OperationRule = FILE_OPERATIONS[operation.kind];
      const record = { ...rule.audit(operation), path: operation.path, device };
      try {
        const result = this.#apply(operation, rule);
        if (isBatch) outcome.done.push(index);
        if (typeof result === 'object') outcome.notes.push({ index, ...result });
        if (result !== false)
          changed.push(typeof result === 'object' ? withNote(record, operation, result) : record);
      } catch (error) {
        outcome.refusals.push({ index, ...toFailure(error) });
        if (isRefusal(error)) refused.push({ ...record, refusal: error.message });
      }
    });
    this.#editors.edit.totals.write();
    const unnamed = refused.splice(MAX_AUDITED_REFUSALS);
    if (unnamed.length > 0) present(refused.at(-1)).count = 1 + unnamed.length;
    this.catalog.audit.record('files', timeMs, changed);
    this.catalog.audit.record('refused', timeMs, refused);
    return outcome;
  }

  #apply(operation: Operation, rule: OperationRule): MergeNote | boolean {
    const names = this.#namesOf(operation);
    this.#editors.edit.checkLimits();
    if (operation.guard && this.context.author === 0)
      throw new LanStoreError('malformed', 'A guard needs a journal.');
    this.#checkInside(operation, names, rule);
    return rule.apply(operation, names, this.#editors);
  }

  #namesOf(operation: Operation): string[] {
    const { accessCheck, level } = this.context;
    const isById = level >= 2 && (operation.kind === 'move' || operation.kind === 'remove');
    const names = splitPath(operation.path);
    if (!isById || !operation.entry) return names;
    const number = this.catalog.tree.numberOf(operation.entry);
    if (number !== undefined) accessCheck.check(number, 'write');
    if (number === undefined || accessCheck.isRemoved(number)) throw notFound(names);
    return namesOfAclPath(accessCheck.aclPathOf(number));
  }

  /**
   * Throws if the operation reaches into a portal, which only its owner can change. The portal itself can be moved and
   * removed.
   */
  #checkInside(operation: Operation, names: string[], { mayName }: OperationRule): void {
    const { portals } = this.catalog;
    if (mayName === 'anything' || portals.isEmpty) return;
    const to = operation.kind === 'move' ? splitPath(operation.to) : undefined;
    const outside = (mayName === 'portal' ? portals.isBeyond(names) : portals.along(names))
      ? names
      : to && portals.along(to)
        ? to
        : undefined;
    if (!outside) return;
    this.context.accessCheck.check(outside, 'write');
    throw liesOutside(outside);
  }
}

function withNote(record: AuditRecord, { kind }: Operation, note: MergeNote): AuditRecord {
  return kind === 'move'
    ? { ...record, detail: `to ${note.path}` }
    : { ...record, path: note.path, detail: kind === 'restore' ? undefined : `(${note.kind})` };
}
