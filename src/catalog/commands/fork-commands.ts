/**
 * The commands that merge a history that has lost into this one. Nothing that this history has saved since the two
 * parted is replaced. Each entry is adopted once, however many members offer it.
 */
import { hasCode, LanStoreError, present } from '../../base/errors.js';
import { derive } from '../../base/hash.js';
import { pathOf, splitPath } from '../../base/paths.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { CommandOf } from '../../protocol/commands.js';
import { FALLBACK_FOLDER, type ForkedEntry } from '../../protocol/fork-records.js';
import { namesOfAclPath } from '../../security/access.js';
import { NO_CONTENT } from '../data/contents.js';
import { NO_USER } from '../data/transactions.js';
import { Editors } from '../edit/editors.js';
import { type EditContext, TreeEdit } from '../edit/tree-edit.js';
import { type Outcome, toFailure } from '../outcome.js';
import type { CatalogTables } from '../tables.js';
import type { EntryRow } from '../tree/tree.js';
import { CLUSTER, type CommandTable, type Execution } from './command-rule.js';

type ForkedVersion = Extract<ForkedEntry, { kind: 'version' }>;

/** The user that the cluster was created with, who gets the files of users that this history does not know. */
const FIRST_USER = 1;

export const forkCommands = {
  adoptEntries: {
    level: 2,
    apply: (command, catalog, execution) =>
      new ForkAdoption(catalog, execution.sql, execution.editContext(CLUSTER), command).run(),
  },
  endFork: { level: 2, apply: endFork },
} satisfies Partial<CommandTable>;

class ForkAdoption {
  constructor(
    private readonly catalog: CatalogTables,
    private readonly sql: Sql,
    private readonly context: EditContext,
    private readonly command: CommandOf<'adoptEntries'>,
  ) {}

  run(): Outcome {
    const { accounts } = this.catalog;
    const refusals: Outcome['refusals'] = [];
    const context = { ...this.context, isAdopting: true };
    const edit = new TreeEdit(this.sql, this.catalog.tree, context);
    this.command.entries.forEach((entry, index) => {
      if (this.sql.has('SELECT 1 FROM adopted WHERE id = ?', entry.id)) return;
      context.user =
        (entry.kind === 'version' ? accounts.find(entry.user)?.id : undefined) ?? FIRST_USER;
      try {
        this.#adoptSomewhere(entry, edit);
      } catch (error) {
        if (hasCode(error, 'outdated')) throw error;
        refusals.push({ index, ...toFailure(error) });
      }
    });
    edit.totals.write();
    return { refusals };
  }

  /** A file may be its user's only copy, so one whose path is refused here goes to another folder. */
  #adoptSomewhere(entry: ForkedEntry, edit: TreeEdit): void {
    try {
      edit.atomically(() => this.#adopt(entry, edit));
    } catch (error) {
      if (entry.kind !== 'version' || hasCode(error, 'outdated')) throw error;
      const path = pathOf([FALLBACK_FOLDER, ...splitPath(entry.path).slice(-1)]);
      edit.atomically(() => this.#adopt({ ...entry, path }, edit));
    }
  }

  #adopt(entry: ForkedEntry, edit: TreeEdit): void {
    const { catalog, sql } = this;
    const { files, merge } = new Editors(sql, catalog, edit);
    const guard = { tag: 0, slot: this.command.partedSlot };
    let version: Buffer | undefined;
    if (entry.kind === 'folder')
      merge.makeFolder({ kind: 'makeFolder', path: entry.path, parents: true });
    else if (entry.kind === 'symlink') merge.putSymlink({ ...entry, kind: 'putSymlink' }, guard);
    else {
      const content = this.#addExtents(entry);
      if (!entry.isLastPart) return;
      const { size, blake3 = null } = entry;
      sql.run(
        'UPDATE contents SET "end" = ?, size = ?, blake3 = ?, user = ?, draft = NULL WHERE number = ?',
        size,
        size,
        blake3,
        edit.context.user,
        content,
      );
      const names =
        this.#namesOfEarlier(entry) ??
        merge.freeName(
          splitPath(entry.path),
          (row) => row.id.equals(entry.file) && this.#isUnchanged(row),
        );
      files.save(names, () => ({ size, blake3, proof: undefined, write: () => content }), entry);
      const saved = catalog.tree.entry(catalog.tree.numberAt(names));
      version = saved.version?.id;
      // If the file exists in this history too, it stays: a removal that only the other history made is not applied.
      if (entry.isRemoved && !saved.id.equals(entry.file)) edit.remove(names, false);
      catalog.audit.record('files', this.context.timeMs, [
        {
          action: 'fork',
          path: pathOf(names),
          detail: `saved by ${entry.user} in the other history`,
        },
      ]);
    }
    const file = entry.kind === 'version' ? entry.file : null;
    sql.run('INSERT INTO adopted VALUES (?, ?, ?)', entry.id, file, version ?? null);
  }

  /** Collects a version's extents in a draft that is named after the version, and returns the draft's number. */
  #addExtents({ id, size, skipped, extents }: ForkedVersion): number {
    if (size === 0) return NO_CONTENT;
    const { contents } = this.catalog;
    const number = contents.draft(NO_USER, id)?.number ?? contents.nextNumber();
    this.sql.run(
      'INSERT OR REPLACE INTO contents VALUES (?, 0, 0, NULL, NULL, ?, NULL, 0, ?, ?)',
      number,
      NO_USER,
      id,
      this.context.timeMs,
    );
    const count = present(
      this.sql.value<number>('SELECT count(*) AS count FROM extents WHERE content = ?', number),
    );
    if (count < skipped)
      throw new LanStoreError('outdated', 'The earlier parts of a file have expired.');
    for (const extent of extents.slice(count - skipped))
      contents.addExtent(number, { ...extent, pack: this.#packNumber(extent.pack) });
    return number;
  }

  /** A pack that this history has coded again has the same bytes under its new id. */
  #packNumber(id: Buffer): number {
    const { packs } = this.catalog;
    const known = packs.row(packs.successorOf(id)?.id ?? id);
    if (known) return known.number;
    const commit = this.command.packs.find(({ pack }) => pack.id.equals(id));
    if (!commit) throw new LanStoreError('malformed', 'A file has come without its pack.');
    return packs.commit(commit);
  }

  /** Where an earlier version of the same file went, if that is still there and has not been saved since. */
  #namesOfEarlier({ file }: ForkedVersion): string[] | undefined {
    const { accessCheck } = this.context;
    const earlier = this.sql.value<number>(
      `SELECT e.number FROM adopted JOIN versions v ON v.id = adopted.version JOIN entries e ON e.number = v.entry
       WHERE file = ? AND e.version = v.number ORDER BY e.number DESC`,
      file,
    );
    return earlier !== undefined && !accessCheck.isRemoved(earlier)
      ? namesOfAclPath(accessCheck.aclPathOf(earlier))
      : undefined;
  }

  #isUnchanged({ slot, movedSlot }: EntryRow): boolean {
    return Math.max(slot, movedSlot) <= this.command.partedSlot;
  }
}

/** The audit gets each undone change once, however many members report it. */
function endFork(
  { edition, undone }: CommandOf<'endFork'>,
  catalog: CatalogTables,
  { sql, timeMs }: Execution,
): void {
  const news = undone.filter((change) => {
    const id = derive('undone change', Buffer.from(JSON.stringify(change)));
    return sql.get('INSERT OR IGNORE INTO adopted VALUES (?, NULL, NULL) RETURNING 1', id);
  });
  catalog.audit.record(
    'access',
    timeMs,
    news.map(({ action, path, detail }) => ({
      action: 'fork',
      path,
      detail: `has undone: ${action} ${detail ?? ''}`.trimEnd(),
    })),
  );
  catalog.lineage.noteFork(timeMs);
  catalog.keyring.supersede(edition);
  catalog.repairs.requestScrub();
}
