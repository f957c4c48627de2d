import { LanStoreError, present } from '../../base/errors.js';
import { notFound } from '../../base/file-rules.js';
import { pathOf, splitPath } from '../../base/paths.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { CommandOf } from '../../protocol/commands.js';
import type { Journal, MergeNote, Operation, OperationOf } from '../../protocol/operations.js';
import { namesOfAclPath } from '../../security/access.js';
import type { Catalog } from '../catalog.js';
import { ContentWriter } from '../edit/content-writer.js';
import { FileEdit, linkOf } from '../edit/file-edit.js';
import { Merge } from '../edit/merge.js';
import { type EditContext, TreeEdit } from '../edit/tree-edit.js';
import { isRefusal, type Outcome, toFailure } from '../outcome.js';
import { liesOutside } from '../tree/portals.js';
import type { AuditRecord } from '../users/audit.js';
import { auditActionOfOperation } from './audit-actions.js';

/** Of one commit's refused operations, the audit names this many and counts the rest. */
const MAX_AUDITED_REFUSALS = 8;
const MAX_JOURNALS_EACH = 10_000;

type Published = Required<Pick<Outcome, 'refusals' | 'notes' | 'done'>>;

/** One transaction commit. Each of its operations takes effect whole or is refused, on its own. */
export class Publication {
  readonly #edit: TreeEdit;
  readonly #files: FileEdit;
  readonly #merge: Merge;

  constructor(
    private readonly catalog: Catalog,
    private readonly sql: Sql,
    private readonly context: EditContext,
    private readonly command: CommandOf<'publish'>,
  ) {
    this.#edit = new TreeEdit(sql, catalog.tree, context);
    this.#files = new FileEdit(
      sql,
      catalog,
      this.#edit,
      new ContentWriter(sql, catalog, { ...context, transaction: command.transaction }),
    );
    this.#merge = new Merge(catalog.tree, catalog.history, this.#edit, this.#files);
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
      this.sql.get(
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

  /** A batch's repeat may hold other operations, so its outcome goes by their tags. */
  #applyAll(isBatch: boolean): Published {
    const { timeMs, device } = this.context;
    const outcome: Published = { refusals: [], notes: [], done: [] };
    const changed: AuditRecord[] = [];
    const refused: AuditRecord[] = [];
    this.command.operations.forEach((operation, at) => {
      const index = isBatch ? (operation.guard?.tag ?? 0) : at;
      const record = { ...auditActionOfOperation(operation), device };
      try {
        const result = this.#apply(operation);
        if (isBatch) outcome.done.push(index);
        if (typeof result === 'object') outcome.notes.push({ index, ...result });
        if (result !== false)
          changed.push(typeof result === 'object' ? noted(record, operation, result) : record);
      } catch (error) {
        outcome.refusals.push({ index, ...toFailure(error) });
        if (isRefusal(error)) refused.push({ ...record, refusal: error.message });
      }
    });
    this.#edit.totals.write();
    const unnamed = refused.splice(MAX_AUDITED_REFUSALS);
    if (unnamed.length > 0) present(refused.at(-1)).count = 1 + unnamed.length;
    this.catalog.audit.record('files', timeMs, changed);
    this.catalog.audit.record('refused', timeMs, refused);
    return outcome;
  }

  /** False if there is nothing for the audit. */
  #apply(operation: Operation): MergeNote | boolean {
    const edit = this.#edit;
    const files = this.#files;
    const names = this.#namesOf(operation);
    const { guard } = operation;
    edit.checkLimits();
    if (guard && this.context.author === 0)
      throw new LanStoreError('malformed', 'A guard needs a journal.');
    if (operation.kind !== 'openPortal') this.#checkInside(operation, names);
    const merging = (work: (merge: Merge) => MergeNote | undefined): MergeNote | true =>
      edit.atomically(() => work(this.#merge)) ?? true;
    switch (operation.kind) {
      case 'putFile':
      case 'linkFile':
        if (guard) return merging((merge) => merge.put(operation, guard));
        files.save(names, () => files.contents.prepare(operation), operation);
        return true;
      case 'extendDraft':
        this.context.accessCheck.check(names, 'write');
        edit.atomically(() => files.contents.extendDraft(operation));
        return false;
      case 'updateFile':
        return edit.atomically(() => files.update(names, operation));
      case 'putSymlink':
        return guard
          ? merging((merge) => merge.putSymlink(operation, guard))
          : edit.putSymlink(names, operation);
      case 'makeFolder':
        return guard
          ? merging((merge) => merge.makeFolder(operation))
          : edit.makeFolder(names, operation);
      case 'move':
        if (guard) return merging((merge) => merge.move(operation, guard));
        if (
          !operation.asVersion ||
          !edit.atomically(() => this.#saveOver(names, splitPath(operation.to)))
        )
          edit.move(names, splitPath(operation.to), operation.to.endsWith('/'));
        return true;
      case 'describe':
        edit.atomically(() =>
          this.#describe(guard ? this.#merge.source(operation.path, guard) : names, operation),
        );
        return false;
      case 'openPortal':
        edit.atomically(() => this.catalog.portals.open(names, operation, edit));
        return true;
      case 'remove':
        if (guard) return merging((merge) => merge.remove(operation, guard));
        edit.remove(names, operation.recursive);
        return true;
      case 'restore':
        return merging((merge) => merge.restore(operation));
    }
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

  /** A portal itself can be moved and removed. What is in it is for its owner to change. */
  #checkInside(operation: Operation, names: string[]): void {
    const { portals } = this.catalog;
    if (operation.kind === 'restore' || portals.isEmpty) return;
    const mayBePortal = ['move', 'remove', 'makeFolder', 'describe'].includes(operation.kind);
    const to = operation.kind === 'move' ? splitPath(operation.to) : undefined;
    const outside = (mayBePortal ? portals.isBeyond(names) : portals.along(names))
      ? names
      : to && portals.along(to)
        ? to
        : undefined;
    if (!outside) return;
    this.context.accessCheck.check(outside, 'write');
    throw liesOutside(outside);
  }

  /** False unless they are two files. */
  #saveOver(from: string[], to: string[]): boolean {
    const { tree, history } = this.catalog;
    const source = tree.find(from);
    const target = tree.find(to);
    if (!source?.version || !target?.version || source.number === target.number) return false;
    const link = linkOf(history.get(source.version), pathOf(to), source.mtimeMs);
    this.#edit.remove(from, false);
    this.#files.save(to, () => this.#files.contents.prepare(link), link);
    this.#describe(to, {
      properties: [
        ...this.catalog.properties.of(target.number).map(({ name }) => ({ name })),
        ...this.catalog.properties.of(source.number),
      ],
    });
    return true;
  }

  /** Only a new executable bit makes a version. */
  #describe(
    names: string[] | undefined,
    {
      mtimeMs,
      executable,
      properties,
    }: Pick<OperationOf<'describe'>, 'mtimeMs' | 'executable' | 'properties'>,
  ): void {
    if (!names) return;
    const { tree, history } = this.catalog;
    this.context.accessCheck.check(names, 'write');
    const row = tree.row(tree.numberAt(names));
    const version = row.version === null ? undefined : history.get(row.version);
    if (version && executable === !version.executable) {
      const link = { ...linkOf(version, pathOf(names), mtimeMs ?? row.mtimeMs), executable };
      this.#files.save(names, () => this.#files.contents.prepare(link), link);
    }
    if (mtimeMs !== undefined) this.#edit.setTime(names, mtimeMs);
    if (properties.length > 0) this.catalog.properties.change(row.number, properties);
    this.#edit.touch(names);
  }
}

function noted(record: AuditRecord, { kind }: Operation, note: MergeNote): AuditRecord {
  return kind === 'move'
    ? { ...record, detail: `to ${note.path}` }
    : { ...record, path: note.path, detail: kind === 'restore' ? undefined : `(${note.kind})` };
}
