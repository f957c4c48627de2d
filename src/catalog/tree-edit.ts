import { LanStoreError, present } from '../base/errors.js';
import { uuidFrom } from '../base/ids.js';
import { nameKey, pathOf, splitPath } from '../base/paths.js';
import type { Sql } from '../persist/sql.js';
import type { ExtentWriter } from './extent-writer.js';
import { Gate } from './gate.js';
import { ROOT_FOLDER } from './schema.js';
import { checkQuota, Totals } from './totals.js';
import { type EntryRow, notAFolder, notFound, type Tree } from './tree.js';
import type { EntryType, Operation, Proposal, PutFile } from './types.js';

type OperationOf<K extends Operation['kind']> = Extract<Operation, { kind: K }>;

/** Deep paths make folders by the thousand. Beyond this, one command would stall the members. */
const MOST_NEW_IDS = 50_000;

/** A folder, with the way up from it. */
interface Folder {
  number: number;
  parent: Folder | undefined;
  /** The subfolders looked up so far, by name key. */
  known: Map<string, Folder>;
}

/** Who edits, and within what bounds. */
export interface Editor {
  user: number;
  quotaBytes: number | undefined;
  gate: Gate;
}

/** A name in a folder, and what has it now. */
interface Spot {
  names: string[];
  name: string;
  folder: Folder;
  row: EntryRow | undefined;
}

/**
 * Applies the operations of one command. An operation makes all its checks before its first write,
 * so one that throws has changed nothing. Missing parents are no exception: below a folder that was
 * just made, nothing can be in the way.
 */
export class TreeEdit {
  readonly #root: Folder = { number: ROOT_FOLDER, parent: undefined, known: new Map() };

  #idCount = 0;
  #lastVersion: number | undefined;

  constructor(
    private readonly sql: Sql,
    private readonly tree: Tree,
    private readonly extents: ExtentWriter,
    private readonly totals: Totals,
    private readonly proposal: Proposal,
    private readonly editor: Editor,
  ) {}

  createRoot(): void {
    this.#insert(0, '', 'directory', this.proposal.timeMs);
  }

  /** False if all was as it asks already. The totals must be written after the last. */
  apply(operation: Operation): boolean {
    if (this.#idCount > MOST_NEW_IDS)
      throw new LanStoreError(
        'limit-exceeded',
        `One commit makes at most ${MOST_NEW_IDS} files and folders.`,
      );
    const idsBefore = this.#idCount;
    this.#apply(operation);
    return operation.kind !== 'makeFolder' || this.#idCount > idsBefore;
  }

  #apply(operation: Operation): void {
    switch (operation.kind) {
      case 'putFile':
        return this.#putFile(operation);
      case 'putSymlink':
        return this.#putSymlink(operation);
      case 'makeFolder':
        return this.#makeFolder(operation);
      case 'move':
        return this.#move(operation);
      case 'remove':
        return this.#remove(operation);
    }
  }

  #putFile(file: PutFile): void {
    const { size, mtimeMs } = file;
    const { user, gate } = this.editor;
    const names = splitPath(file.path);
    gate.check(names, 'write');
    const attachExtents = this.extents.prepare(file);
    this.#checkQuota(names, size);
    const { folder, name, row } = this.#placeForLeaf(names);
    const old = row?.type === 'file' ? row : undefined;
    if (row && !old) this.#discard({ names, folder, row });
    const version = this.#newVersionNumber();
    const entry =
      old?.number ??
      this.#insert(folder.number, name, 'file', mtimeMs, { size, version, writer: user });
    const parent = old?.version ?? null;
    if (old) {
      this.sql.run(
        'UPDATE entries SET version = ?, size = ?, mtime_ms = ?, writer = ? WHERE number = ?',
        version,
        size,
        mtimeMs,
        user,
        entry,
      );
      this.totals.add(folder, this.totals.weightOf(old), -1);
    }
    const earlier =
      old &&
      this.sql.get<{ ordinal: number }>('SELECT ordinal FROM versions WHERE number = ?', parent);
    this.sql.run(
      'INSERT INTO versions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)',
      version,
      this.#newId(),
      entry,
      1 + (earlier?.ordinal ?? 0),
      parent,
      size,
      file.blake3,
      mtimeMs,
      Number(file.executable),
      user,
      this.proposal.timeMs,
    );
    attachExtents(version);
    this.totals.add(folder, { size, files: 1, folders: 0, byUser: [{ user, bytes: size }] }, 1);
  }

  #checkQuota(names: string[], size: number): void {
    const { user, quotaBytes } = this.editor;
    if (quotaBytes !== undefined)
      checkQuota({ quotaBytes, usedBytes: this.totals.usedBy(user) }, size, () =>
        this.tree.bytesSavedBy(user, names),
      );
  }

  #putSymlink({ path, target, mtimeMs }: OperationOf<'putSymlink'>): void {
    const names = splitPath(path);
    this.editor.gate.check(names, 'write');
    const { folder, name, row } = this.#placeForLeaf(names);
    if (row) this.#discard({ names, folder, row });
    this.#insert(folder.number, name, 'symlink', mtimeMs, { target });
    this.totals.add(folder, { size: 0, files: 1, folders: 0, byUser: [] }, 1);
  }

  #makeFolder({ path, parents, mtimeMs }: OperationOf<'makeFolder'>): void {
    const names = splitPath(path);
    this.editor.gate.check(names, 'write');
    if (!parents && (names.length === 0 || this.#place(names, false).row)) {
      throw new LanStoreError('exists', `${pathOf(names)} exists already.`);
    }
    const { number } = this.#folder(names, true);
    if (mtimeMs !== undefined)
      this.sql.run('UPDATE entries SET mtime_ms = ? WHERE number = ?', mtimeMs, number);
  }

  /** As mv does: into the target if that is a folder, and otherwise in its place. */
  #move({ from, to }: OperationOf<'move'>): void {
    const source = this.#existing(from, 'moved');
    const names = splitPath(to);
    // First, so that no other error tells what is there.
    this.editor.gate.check(names, 'write');
    const named = names.length > 0 ? this.#place(names, false) : undefined;
    const isRespelling = named?.row?.number === source.row.number;
    const goesInside =
      !named || to.endsWith('/') || (named.row?.type === 'directory' && !isRespelling);
    const target = goesInside ? this.#place([...names, source.name], false) : named;
    this.#checkMayUnname(target.names);
    for (let above: Folder | undefined = target.folder; above; above = above.parent) {
      if (above.number !== source.row.number) continue;
      throw new LanStoreError(
        'invalid-argument',
        `${pathOf(source.names)} cannot be moved into itself.`,
      );
    }
    if (target.row && target.row.number !== source.row.number) {
      if (target.row.type === 'directory' || source.row.type === 'directory') {
        throw new LanStoreError(
          'exists',
          `${pathOf(target.names)} exists already. Remove it first, or choose another name.`,
        );
      }
      this.#discard({ ...target, row: target.row });
    }
    this.sql.run(
      'UPDATE entries SET parent = ?, name = ?, name_key = ? WHERE number = ?',
      target.folder.number,
      target.name,
      nameKey(target.name),
      source.row.number,
    );
    source.folder.known.clear();
    this.editor.gate.forget();
    this.totals.add(source.folder, this.totals.weightOf(source.row), -1);
    this.totals.add(target.folder, this.totals.weightOf(source.row), 1);
  }

  #remove({ path, recursive }: OperationOf<'remove'>): void {
    const { names, folder, row } = this.#existing(path, 'removed');
    if (!recursive && row.files + row.folders > 0) {
      throw new LanStoreError(
        'is-a-directory',
        `${pathOf(names)} is a folder that is not empty. Use -r to remove it all.`,
      );
    }
    this.#discard({ names, folder, row });
  }

  /** A name belongs to its folder: a grant on the entry alone does not let it be taken away. */
  #checkMayUnname(names: string[]): void {
    this.editor.gate.check(names, 'write');
    this.editor.gate.check(names.slice(0, -1), 'write');
  }

  #discard({ names, folder, row }: Omit<Spot, 'name'> & { row: EntryRow }): void {
    this.#checkMayUnname(names);
    this.sql.run(
      'UPDATE entries SET removed_ms = ? WHERE number = ?',
      this.proposal.timeMs,
      row.number,
    );
    folder.known.clear();
    this.editor.gate.forget();
    this.totals.add(folder, this.totals.weightOf(row), -1);
  }

  /** With its totals up to date. */
  #existing(path: string, verb: string): Spot & { row: EntryRow } {
    const names = splitPath(path);
    if (names.length === 0) throw new LanStoreError('invalid-argument', `/ cannot be ${verb}.`);
    this.#checkMayUnname(names);
    this.totals.write();
    const place = this.#place(names, false);
    if (!place.row) throw notFound(names);
    return { ...place, row: place.row };
  }

  #placeForLeaf(names: string[]): Spot {
    const place = names.length > 0 ? this.#place(names, true) : undefined;
    if (place && place.row?.type !== 'directory') return place;
    throw new LanStoreError(
      'is-a-directory',
      `${pathOf(names)} is a folder, and a file cannot replace it.`,
    );
  }

  #place(names: string[], makeParents: boolean): Spot {
    const folder = this.#folder(names.slice(0, -1), makeParents);
    const name = present(names.at(-1));
    return { names, name, folder, row: this.tree.child(folder.number, name) };
  }

  #folder(names: string[], make: boolean): Folder {
    return names.reduce((parent: Folder, name, at) => {
      const key = nameKey(name);
      const known = parent.known.get(key);
      if (known) return known;
      const row = this.tree.child(parent.number, name);
      if (row && row.type !== 'directory') throw notAFolder(names.slice(0, at + 1), row);
      if (!row && !make) throw notFound(names.slice(0, at + 1));
      const number =
        row?.number ?? this.#insert(parent.number, name, 'directory', this.proposal.timeMs);
      if (!row) this.totals.add(parent, { size: 0, files: 0, folders: 1, byUser: [] }, 1);
      const folder = { number, parent, known: new Map<string, Folder>() };
      parent.known.set(key, folder);
      return folder;
    }, this.#root);
  }

  #insert(
    parent: number,
    name: string,
    type: EntryType,
    mtimeMs: number,
    leaf: { size?: number; version?: number; writer?: number; target?: string } = {},
  ): number {
    return this.sql.run(
      `INSERT INTO entries (id, parent, name, name_key, type, mtime_ms, size, version, writer, target)
       VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
      this.#newId(),
      parent,
      name,
      nameKey(name),
      type,
      mtimeMs,
      leaf.size ?? 0,
      leaf.version ?? null,
      leaf.writer ?? null,
      leaf.target ?? null,
    );
  }

  #newVersionNumber(): number {
    this.#lastVersion ??=
      this.sql.get<{ last: number | null }>('SELECT max(number) AS last FROM versions')?.last ?? 0;
    return ++this.#lastVersion;
  }

  #newId(): Buffer {
    return uuidFrom(this.proposal.timeMs, this.proposal.seed, this.#idCount++);
  }
}
