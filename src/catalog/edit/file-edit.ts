/**
 * Adds versions to files. A `FileEdit` lives for one command. It checks the user's rights and quota for each version,
 * and keeps a file's entry and the totals of its folders in step with its newest version.
 */
import { LanStoreError } from '../../base/errors.js';
import { pathOf } from '../../base/paths.js';
import { checkQuota } from '../../base/quota.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { LinkFile, OperationOf, PutFile } from '../../protocol/operations.js';
import type { CatalogTables } from '../tables.js';
import { SEVERAL_WRITERS, type VersionRow } from '../tree/history.js';
import type { ContentWriter, PreparedContent, StoredContent } from './content-writer.js';
import type { ResolvedPath, TreeEdit } from './tree-edit.js';

export interface FileFacts {
  mtimeMs: number;
  executable: boolean;
}

export class FileEdit {
  constructor(
    private readonly sql: Sql,
    private readonly catalog: Pick<CatalogTables, 'tree' | 'history' | 'contents'>,
    private readonly edit: TreeEdit,
    readonly contents: ContentWriter,
  ) {}

  /** Saves the content that an operation brings or names. */
  saveFile(names: string[], file: PutFile | LinkFile): void {
    this.save(names, () => this.contents.prepare(file), file);
  }

  /** Saves a new version. `parent` is the version that it was made from, by default the present one. */
  save(names: string[], prepare: () => PreparedContent, facts: FileFacts, parent?: Buffer): void {
    this.edit.context.accessCheck.check(names, 'write');
    const prepared = prepare();
    this.checkQuota(prepared.size, names);
    const resolved = this.#resolveFile(names);
    this.#add(resolved, { ...prepared, content: prepared.write() }, facts, { parent });
  }

  /** Changes a file in place. It returns false if nothing has changed, and may throw halfway. */
  update(
    names: string[],
    { writer, isFinal, mtimeMs, updates }: OperationOf<'updateFile'>,
  ): boolean {
    const { history } = this.catalog;
    this.edit.context.accessCheck.check(names, 'write');
    const resolved = this.edit.prepareLeaf(names);
    if (resolved.row?.type === 'symlink')
      throw new LanStoreError(
        'invalid-argument',
        `${pathOf(names)} is a symlink, and is not followed.`,
      );
    const base = resolved.row?.version ? history.get(resolved.row.version) : undefined;
    if (base && updates.length === 0) {
      if (isFinal) history.finish(base.number, writer);
      return false;
    }
    const stored = this.contents.update(base, updates);
    this.checkQuota(stored.size, names);
    // An intermediate version is dropped only if that loses no bytes but those that their own writer has replaced.
    const dropsBase =
      base?.writer &&
      (base.writer.equals(writer) || updates.every(({ kind }) => kind === 'append'));
    this.#add(
      resolved,
      stored,
      { mtimeMs, executable: base?.executable === 1 },
      {
        writer: isFinal
          ? undefined
          : dropsBase && !base.writer?.equals(writer)
            ? SEVERAL_WRITERS
            : writer,
        dropped: dropsBase ? base : undefined,
      },
    );
    return true;
  }

  /** Whether a version has these bytes already. */
  holds(version: VersionRow, { size, proof }: PreparedContent): boolean {
    return (
      version.size === size &&
      (size === 0 ||
        (proof !== undefined && this.catalog.history.proofOf(version)?.equals(proof) === true))
    );
  }

  checkQuota(size: number, replaced?: string[]): void {
    const {
      context: { user, quotaBytes },
      totals,
    } = this.edit;
    if (quotaBytes !== undefined)
      checkQuota({ quotaBytes, usedBytes: totals.usedBy(user) }, size, () =>
        replaced ? this.catalog.tree.bytesSavedBy(user, replaced) : 0,
      );
  }

  #resolveFile(names: string[]): ResolvedPath {
    const resolved = this.edit.prepareLeaf(names);
    if (resolved.row?.type !== 'symlink') return resolved;
    this.edit.discard({ ...resolved, row: resolved.row });
    return { ...resolved, row: undefined };
  }

  #add(
    { folder, name, row }: ResolvedPath,
    { content, size, blake3 }: StoredContent,
    { mtimeMs, executable }: FileFacts,
    {
      parent,
      writer,
      dropped,
    }: {
      parent?: Buffer | undefined;
      writer?: Buffer | undefined;
      dropped?: VersionRow | undefined;
    },
  ): void {
    const {
      edit,
      catalog: { history },
    } = this;
    const { user, device, author, timeMs, slot } = edit.context;
    const earlier = row?.version ? history.get(row.version) : undefined;
    const entry = row?.number ?? edit.insert(folder.number, name, 'file', mtimeMs);
    if (earlier) history.supersede(earlier.number, timeMs, !dropped);
    const version = history.add({
      id: edit.newId(),
      entry,
      ordinal: 1 + (earlier?.ordinal ?? 0),
      parent: dropped ? dropped.parent : (parent ?? earlier?.id ?? null),
      content,
      size,
      blake3,
      mtimeMs,
      executable: Number(executable),
      user,
      device,
      author,
      createdMs: timeMs,
      writer: writer ?? null,
    });
    this.sql.run(
      'UPDATE entries SET version = ?, size = ?, mtime_ms = ?, writer = ?, slot = ?, author = ? WHERE number = ?',
      version,
      size,
      mtimeMs,
      user,
      slot,
      author,
      entry,
    );
    if (row) edit.totals.add(folder, edit.totals.weightOf(row), -1);
    edit.totals.add(folder, { size, files: 1, folders: 0, byUser: [{ user, bytes: size }] }, 1);
  }
}

/** The operation that saves a version's content again. */
export function linkOf({ id, executable }: VersionRow, path: string, mtimeMs: number): LinkFile {
  return { kind: 'linkFile', path, source: id, mtimeMs, executable: executable === 1 };
}
