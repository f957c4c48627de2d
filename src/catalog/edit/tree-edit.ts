/**
 * Changes the tree of names for one command, by the file rules and the user's rights.
 *
 * A `TreeEdit` lives for that command, and owns a cache of the folders that it has resolved and the pending changes
 * to their totals, which the caller must write at the end. Each method makes all its checks before its first write,
 * so one that throws has changed nothing. Making missing parents is no exception: nothing can be in the way below a
 * new folder.
 */
import { LanStoreError, present } from '../../base/errors.js';
import * as rules from '../../base/file-rules.js';
import { uuidFrom } from '../../base/ids.js';
import { MAX_PATH_BYTES } from '../../base/limits.js';
import { nameKey, pathOf } from '../../base/paths.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { OperationOf } from '../../protocol/operations.js';
import type { EntryType } from '../../protocol/records.js';
import { HOMES } from '../../security/access.js';
import type { AccessCheck } from '../permissions/access-check.js';
import { NameRules, pathTooLong } from './name-rules.js';
import type { Removals } from '../users/removals.js';
import { ROOT_FOLDER } from '../schema.js';
import { Totals } from './totals.js';
import type { EntryRow, Tree } from '../tree/tree.js';

/** Deep paths make folders by the thousand. Beyond this, one command would stall the members. */
const MAX_NEW_IDS = 50_000;
const MAX_TOTALS = 100_000;

/** A folder, with the chain of its parents. */
interface ResolvedFolder {
  number: number;
  parent: ResolvedFolder | undefined;
  /** The length of the folder's path as it is stored, and 0 for the root. */
  pathBytes: number;
  /** The subfolders looked up so far, by name key. */
  known: Map<string, ResolvedFolder>;
}

/** Who edits, when, and within what bounds. */
export interface EditContext {
  user: number;
  device: number;
  /** The journal that the command comes from, or 0. */
  author: number;
  /** The entries come from the other history of a fork. */
  isAdopting?: boolean;
  quotaBytes: number | undefined;
  /** The cluster's protocol level. */
  level: number;
  accessCheck: AccessCheck;
  removals: Removals;
  isUser(name: string): boolean;
  slot: number;
  timeMs: number;
  seed: Buffer;
}

/** A name in a folder, and the entry that has it now, if any. */
export interface ResolvedPath {
  names: string[];
  name: string;
  folder: ResolvedFolder;
  row: EntryRow | undefined;
}

export class TreeEdit {
  readonly totals: Totals;
  readonly nameRules: NameRules;
  readonly #root: ResolvedFolder = {
    number: ROOT_FOLDER,
    parent: undefined,
    pathBytes: 0,
    known: new Map(),
  };
  #idCount = 0;

  constructor(
    private readonly sql: Sql,
    private readonly tree: Tree,
    readonly context: EditContext,
  ) {
    this.totals = new Totals(sql, context.slot);
    this.nameRules = new NameRules(sql, tree);
  }

  createRoot(): void {
    this.insert(0, '', 'directory', this.context.timeMs);
  }

  checkLimits(): void {
    if (
      this.#idCount > MAX_NEW_IDS ||
      this.totals.steps > MAX_TOTALS ||
      !this.nameRules.isWithinLimit
    )
      throw new LanStoreError('limit-exceeded', 'That is too many folders for one commit.');
  }

  /** Runs work of several steps, and undoes them all if one is refused. */
  atomically<T>(work: () => T): T {
    this.totals.write();
    try {
      return this.sql.atomically(work);
    } catch (error) {
      this.totals.forget();
      this.#forget(this.#root);
      throw error;
    }
  }

  /** Returns false if the same symlink was there already. */
  putSymlink(names: string[], { target, mtimeMs }: OperationOf<'putSymlink'>): boolean {
    this.context.accessCheck.check(names, 'write');
    const { folder, name, row } = this.prepareLeaf(names);
    if (row?.target === target && row.mtimeMs === mtimeMs) return false;
    if (row) this.discard({ names, folder, row });
    this.insert(folder.number, name, 'symlink', mtimeMs, { target });
    this.totals.add(folder, { size: 0, files: 1, folders: 0, byUser: [] }, 1);
    return true;
  }

  /** Returns false if the folder was there already. */
  makeFolder(
    names: string[],
    { parents, mtimeMs }: Pick<OperationOf<'makeFolder'>, 'parents' | 'mtimeMs'>,
  ): boolean {
    this.context.accessCheck.check(names, 'write');
    if (!parents) {
      const occupant = names.length === 0 ? 'directory' : this.#place(names, false).row?.type;
      rules.checkMakeFolder(names, occupant, parents);
    }
    this.#checkNotBlank(names);
    const idsBefore = this.#idCount;
    const folder = this.#folder(names, true);
    const sql = 'UPDATE entries SET mtime_ms = ? WHERE number = ? AND mtime_ms != ? RETURNING 1';
    if (mtimeMs !== undefined && this.sql.get(sql, mtimeMs, folder.number, mtimeMs))
      this.totals.touch(folder);
    return this.#idCount > idsBefore;
  }

  /** As mv does: into the target if that is a folder or `endsInSlash`, and otherwise in its place. */
  move(from: string[], to: string[], endsInSlash: boolean): void {
    const source = this.#existing(from, 'moved');
    // The right to the target is checked first, so that no other error reveals what is there.
    this.context.accessCheck.check(to, 'write');
    const named = to.length > 0 ? this.#place(to, false) : undefined;
    const isSource = (place: ResolvedPath): boolean => place.row?.number === source.row.number;
    const target =
      !named || rules.movesInside(endsInSlash, named.row?.type, isSource(named))
        ? this.#place([...to, source.name], false)
        : named;
    this.#checkEntryAndParent(target.names);
    const facts = {
      from,
      to: target.names,
      source: source.row.type,
      target: target.row?.type,
      isSame: isSource(target),
      isBelowSource: isAtOrBelow(target.folder, source.row.number),
    };
    const replaces = rules.checkMove(facts, () => this.#checkNewName(source, target));
    if (replaces) this.discard({ ...target, row: present(target.row) });
    this.totals.add(source.folder, this.totals.weightOf(source.row), -1);
    this.#forget(source.folder);
    this.#attach(source.row, target);
  }

  remove(names: string[], recursive: boolean): void {
    const resolved = this.#existing(names, 'removed');
    rules.checkRemove(names, resolved.row.files + resolved.row.folders > 0, recursive);
    this.discard(resolved);
  }

  /** Brings an entry back from the trash under a free name, whether it was removed alone or inside a folder. */
  revive(number: number, names: string[]): void {
    this.#checkEntryAndParent(names);
    const target = this.#place(names, true);
    this.totals.write();
    const row = this.tree.row(number);
    // The folder that the entry was removed with stays restorable, without that entry.
    for (
      let link = this.tree.link(number);
      link.removedMs === null;
      link = this.tree.link(link.parent)
    )
      this.totals.add({ number: link.parent, parent: undefined }, this.totals.weightOf(row), -1);
    this.context.removals.forget(number);
    this.#attach(row, target);
  }

  discard({ names, folder, row }: Omit<ResolvedPath, 'name'> & { row: EntryRow }): void {
    const { accessCheck, removals } = this.context;
    this.#checkEntryAndParent(names);
    if (this.context.level >= 2)
      removals.note(row.number, accessCheck.aclPathOf(names), accessCheck.localTime);
    this.sql.run(
      'UPDATE entries SET removed_ms = ? WHERE number = ?',
      this.context.timeMs,
      row.number,
    );
    this.#forget(folder);
    this.totals.add(folder, this.totals.weightOf(row), -1);
  }

  /** Checks that a file or symlink may take this path, and makes the folders above it that are missing. */
  prepareLeaf(names: string[]): ResolvedPath {
    if (names.length === 2 && names[0] === HOMES && this.context.isUser(nameKey(present(names[1]))))
      throw new LanStoreError(
        'is-a-directory',
        `${pathOf(names)} is a home, and so a folder. Write ${pathOf(names)}/ or the file's own name.`,
      );
    this.#checkNotBlank(names);
    const place = names.length > 0 ? this.#place(names, true) : undefined;
    rules.checkWrite(names, place ? place.row?.type : 'directory');
    return present(place);
  }

  insert(
    parent: number,
    name: string,
    type: EntryType,
    mtimeMs: number,
    { target }: { target?: string } = {},
  ): number {
    return this.sql.run(
      `INSERT INTO entries (id, parent, name, name_key, type, mtime_ms, target, slot, author) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)`,
      this.newId(),
      parent,
      name,
      nameKey(name),
      type,
      mtimeMs,
      target ?? null,
      this.context.slot,
      this.context.author,
    );
  }

  /** Marks an entry as changed, so that caches list it again. */
  touch(names: string[]): void {
    this.totals.touch({
      number: this.tree.numberAt(names),
      parent: names.length > 0 ? this.#folder(names.slice(0, -1), false) : undefined,
    });
  }

  /** Sets an entry's time. Its versions keep the times that they were saved with. */
  setTime(names: string[], mtimeMs: number): void {
    this.sql.run(
      'UPDATE entries SET mtime_ms = ? WHERE number = ?',
      mtimeMs,
      this.tree.numberAt(names),
    );
  }

  markContested(number: number): void {
    this.sql.run(
      'UPDATE entries SET contested_slot = ? WHERE number = ?',
      this.context.slot,
      number,
    );
  }

  newId(): Buffer {
    return uuidFrom(this.context.timeMs, this.context.seed, this.#idCount++);
  }

  #attach(row: EntryRow, { folder, name }: ResolvedPath): void {
    const { slot, author } = this.context;

    this.sql.run(
      'UPDATE entries SET parent = ?, name = ?, name_key = ?, removed_ms = NULL, moved_slot = ?, mover = ? WHERE number = ?',
      folder.number,
      name,
      nameKey(name),
      slot,
      author,
      row.number,
    );
    this.context.accessCheck.forget();
    this.totals.add(folder, this.totals.weightOf(row), 1);
  }

  #forget(folder: ResolvedFolder): void {
    folder.known.clear();
    this.context.accessCheck.forget();
  }

  /** Removing or replacing a name needs the right to write in its folder too, and not only on the entry. */
  #checkEntryAndParent(names: string[]): void {
    this.context.accessCheck.check(names, 'write');
    this.context.accessCheck.check(names.slice(0, -1), 'write');
  }

  /**
   * A change from a journal or a fork has been made elsewhere already, where such a name was allowed, and must not be
   * lost.
   */
  #checkNotBlank(names: string[]): void {
    const { level, author, isAdopting } = this.context;
    if (level >= 2 && author === 0 && !isAdopting) this.nameRules.checkNotBlank(names);
  }

  /**
   * Refuses a blank name and paths that are too long. A move that lengthens no path passes, since that is how a path
   * that is too long gets shorter.
   */
  #checkNewName(source: ResolvedPath & { row: EntryRow }, target: ResolvedPath): void {
    if (target.name !== source.row.name) this.#checkNotBlank(target.names);
    const bytes = pathBytesIn(target.folder, target.name);
    if (this.context.level < 2 || bytes <= pathBytesIn(source.folder, source.row.name)) return;
    const longest = this.nameRules.longestPath(source.row, bytes);
    if (longest > MAX_PATH_BYTES) throw pathTooLong(target.names, longest);
  }

  /** Resolves an entry that the user may move or remove, with its totals up to date. */
  #existing(names: string[], verb: string): ResolvedPath & { row: EntryRow } {
    if (names.length === 0) throw rules.rootIsFixed(verb);
    this.#checkEntryAndParent(names);
    this.totals.write();
    const place = this.#place(names, false);
    if (!place.row) throw rules.notFound(names);
    return { ...place, row: place.row };
  }

  #place(names: string[], makeParents: boolean): ResolvedPath {
    const folder = this.#folder(names.slice(0, -1), makeParents);
    const name = present(names.at(-1));
    return { names, name, folder, row: this.tree.child(folder.number, name) };
  }

  #folder(names: string[], make: boolean): ResolvedFolder {
    return names.reduce((parent: ResolvedFolder, name, at) => {
      const key = nameKey(name);
      const known = parent.known.get(key);
      if (known) return known;
      const row = this.tree.child(parent.number, name);
      if (row || !make) rules.checkFolder(names.slice(0, at + 1), row?.type);
      const number =
        row?.number ?? this.insert(parent.number, name, 'directory', this.context.timeMs);
      if (!row) this.totals.add(parent, { size: 0, files: 0, folders: 1, byUser: [] }, 1);
      const folder = {
        number,
        parent,
        pathBytes: pathBytesIn(parent, row?.name ?? name),
        known: new Map<string, ResolvedFolder>(),
      };
      parent.known.set(key, folder);
      return folder;
    }, this.#root);
  }
}

function isAtOrBelow(folder: ResolvedFolder | undefined, number: number): boolean {
  while (folder && folder.number !== number) folder = folder.parent;
  return folder !== undefined;
}

function pathBytesIn(folder: ResolvedFolder, name: string): number {
  return folder.pathBytes + 1 + Buffer.byteLength(name);
}
