/**
 * Applies guarded operations, which were made offline or in a synced folder, to a tree that others have changed
 * since.
 *
 * Where the file rules would refuse or overwrite, a merge takes a numbered name, adds a version or leaves things as
 * they are, so it asks nothing and loses nothing. A `Merge` lives for one command. Its methods may throw halfway, and
 * so run within `TreeEdit.atomically`. Each returns what the user should be told.
 */
import { LanStoreError, present } from '../../base/errors.js';
import { mayReplace } from '../../base/file-rules.js';
import { MAX_PATH_BYTES } from '../../base/limits.js';
import { numberedName, pathOf, splitPath } from '../../base/paths.js';
import type {
  Guard,
  LinkFile,
  MergeNote,
  OperationOf,
  PutFile,
} from '../../protocol/operations.js';
import { HOMES, namesOfAclPath } from '../../security/access.js';
import { type FileEdit, linkOf } from './file-edit.js';
import type { History, VersionRow } from '../tree/history.js';
import { pathTooLong } from './name-rules.js';
import { ROOT_FOLDER } from '../schema.js';
import type { TreeEdit } from './tree-edit.js';
import type { EntryRow, Tree } from '../tree/tree.js';

type RowTest = (row: EntryRow) => boolean;

const never: RowTest = () => false;

const MAX_NAMESAKES = 10_000;
/** How many entries the merges of one command may look at. Beyond that, folders are left as they are. */
const MAX_VISITS = 20_000;
const MAX_DEPTH = 200;

export class Merge {
  #visits = 0;

  constructor(
    private readonly tree: Tree,
    private readonly history: History,
    private readonly edit: TreeEdit,
    private readonly files: FileEdit,
  ) {}

  put(file: PutFile | LinkFile, guard: Guard): MergeNote | undefined {
    const { tree, history } = this;
    const { accessCheck, device, author } = this.edit.context;
    const prepared = this.files.contents.prepare(file);
    const holdsIt = (row: EntryRow): boolean =>
      row.version !== null && this.files.holds(history.get(row.version), prepared);
    // A file that this device has saved before is its own, even if its cache has forgotten that.
    const ownVersionOf = (entry: number): VersionRow | undefined =>
      guard.version || guard.isNew
        ? history.latestBy(entry, 'author', author)
        : history.latestBy(entry, 'device', device);
    const asked = splitPath(file.path);
    let number: number | undefined = this.#known(guard);
    let note: MergeNote['kind'] | undefined = undefined;
    let names: string[];
    if (number !== undefined && tree.row(number).type === 'file') {
      if (accessCheck.isRemoved(number)) {
        names = this.#revive(number, asked);
        note = 'restored';
      } else names = this.#namesOf(number);
      note ??= pathOf(names) === pathOf(asked) ? undefined : 'moved';
    } else {
      const goal =
        guard.name !== undefined && tree.find(asked)?.type === 'directory'
          ? splitPath(pathOf([...asked, guard.name]))
          : asked;
      const isOurs = (row: EntryRow): boolean =>
        row.type === 'symlink'
          ? this.#isAsSeen(row, guard)
          : row.type === 'file' &&
            (holdsIt(row) ||
              (ownVersionOf(row.number) !== undefined &&
                !(guard.isNew && row.movedSlot > 0 && row.mover !== author)));
      names = this.#free(goal, false, isOurs, holdsIt);
      number = tree.find(names)?.number;
      if (pathOf(names) !== pathOf(asked)) note = 'renamed';
      else if (guard.version && number === undefined) note = 'restored';
    }

    const row = number === undefined ? undefined : tree.row(number);
    const current = row?.version ? history.get(row.version) : undefined;
    const isSame = row && holdsIt(row);
    const seen = guard.version && history.withId(guard.version);
    const own = current && ownVersionOf(current.entry);
    const parent = own && own.ordinal > (seen?.ordinal ?? 0) ? own.id : guard.version;
    const isOvertaken = current !== undefined && !parent?.equals(current.id);
    // The same bytes are sent again only if the stored ones are in doubt.
    const isSameCopy = isSame && (prepared.size === 0 || prepared.content === current?.content);
    if (
      !isSameCopy ||
      (!isOvertaken &&
        (current?.mtimeMs !== file.mtimeMs || current.executable !== Number(file.executable)))
    )
      this.files.save(names, () => prepared, file, current && parent);
    if (isOvertaken && !isSame) {
      note = 'edited';
      this.edit.markContested(current.entry);
    }
    return note && { kind: note, path: pathOf(names) };
  }

  /**
   * A name for a file: the path that was asked for, or a numbered one if an entry that does not yield is in the way.
   */
  freeName(asked: string[], yields: RowTest): string[] {
    return this.#free(asked, false, yields, never);
  }

  putSymlink(link: OperationOf<'putSymlink'>, guard: Guard): MergeNote | undefined {
    const asked = splitPath(link.path);
    const isSame: RowTest = (row) => row.target === link.target;
    const yields: RowTest = (row) => isSame(row) || (!isFolder(row) && this.#isAsSeen(row, guard));
    const names = this.#free(asked, false, yields, isSame);
    if (this.tree.find(names)?.target !== link.target) this.edit.putSymlink(names, link);
    return renamed(asked, names);
  }

  makeFolder({ path, mtimeMs }: OperationOf<'makeFolder'>): MergeNote | undefined {
    const asked = splitPath(path);
    const names = this.#free(asked, true, isFolder, isFolder);
    this.edit.makeFolder(names, { parents: true, mtimeMs });
    return renamed(asked, names);
  }

  move(operation: OperationOf<'move'>, guard: Guard): MergeNote | undefined {
    const { path, to, replaces, asVersion } = operation;
    const from = this.source(path, guard);
    const asked = splitPath(to);
    const isInside =
      from &&
      asked.length > from.length &&
      this.tree.find(asked.slice(0, from.length))?.number === this.tree.find(from)?.number;
    if (!from || isInside) return { kind: 'skipped', path };
    const row = present(this.tree.find(from));
    if (!asVersion || !replaces || row.version === null || replaces.entry?.equals(row.id))
      return renamed(asked, this.#moveTo(from, asked, replaces, 0));
    this.edit.remove(from, false);
    return this.put(linkOf(this.history.get(row.version), to, row.mtimeMs), replaces);
  }

  /** An edit beats a delete: what others have changed since stays, with the folders that it needs. */
  remove({ path }: OperationOf<'remove'>, guard: Guard): MergeNote | undefined {
    const names = this.source(path, guard);
    if (!names) return undefined;
    this.edit.context.accessCheck.check(names, 'write');
    this.edit.totals.write();
    const row = this.tree.row(present(this.tree.find(names)).number);
    const [removable, isWhole] = this.#unchangedIn(row, names, guard.slot, 0);
    for (const one of removable) this.edit.remove(one, true);
    return isWhole ? undefined : { kind: 'kept', path: pathOf(names) };
  }

  restore({ entry, version: wanted }: OperationOf<'restore'>): MergeNote {
    const { tree, history } = this;
    const { accessCheck } = this.edit.context;
    const number = tree.numberOf(entry);
    const version = wanted && history.withId(wanted);
    if (
      number === undefined ||
      accessCheck.isPurging(number) ||
      (wanted && version?.entry !== number)
    )
      throw new LanStoreError('not-found', 'It has been collected, and cannot be restored.');
    accessCheck.check(number, 'write');
    const asked = this.#namesOf(number);
    const isRemoved = accessCheck.isRemoved(number);
    const names = isRemoved ? this.#revive(number, asked) : asked;
    if (version && version.number !== tree.row(number).version) {
      const link = linkOf(version, pathOf(names), version.mtimeMs);
      this.files.save(names, () => this.files.contents.prepare(link), link);
    }
    return renamed(asked, names) ?? { kind: 'restored', path: pathOf(names) };
  }

  /** The entry that the client knew, if it is still there for this user to change. */
  #known({ entry }: Guard): number | undefined {
    const { accessCheck } = this.edit.context;
    const number = entry && this.tree.numberOf(entry);
    return number !== undefined &&
      !accessCheck.isPurging(number) &&
      accessCheck.decide(number, 'write').isAllowed
      ? number
      : undefined;
  }

  /** Where the entry of a guarded operation is now. Undefined if it has been removed. */
  source(path: string, guard: Guard): string[] | undefined {
    const { accessCheck } = this.edit.context;
    const names = splitPath(path);
    const number = this.#known(guard);
    if (number !== undefined)
      return accessCheck.isRemoved(number) ? undefined : this.#namesOf(number);
    accessCheck.check(names, 'write');
    return !guard.entry && this.tree.find(names) ? names : undefined;
  }

  #namesOf(number: number): string[] {
    const names = namesOfAclPath(this.edit.context.accessCheck.aclPathOf(number));
    return this.edit.context.level >= 2 ? names : splitPath(pathOf(names));
  }

  #revive(number: number, asked: string[]): string[] {
    const { edit, tree } = this;
    edit.totals.write();
    const row = tree.row(number);
    this.files.checkQuota(
      edit.totals.weightOf(row).byUser.find(({ user }) => user === edit.context.user)?.bytes ?? 0,
    );
    const names = this.#free(asked, isFolder(row), never, never, row);
    edit.revive(number, names);
    return names;
  }

  #moveTo(from: string[], asked: string[], replaces: Guard | undefined, depth: number): string[] {
    const { edit, tree } = this;
    const source = tree.row(present(tree.find(from)).number);
    const children = isFolder(source) && depth < MAX_DEPTH ? this.#children(source) : undefined;
    const yields = (row: EntryRow): boolean =>
      row.number === source.number ||
      (mayReplace(source.type, row.type)
        ? replaces !== undefined && this.#isAsSeen(row, replaces)
        : isFolder(row) && children !== undefined);
    const to = this.#free(asked, isFolder(source), yields, never);
    const target = tree.find(to);
    if (target?.number === source.number) {
      if (pathOf(to) !== pathOf(from)) edit.move(from, to, false);
    } else if (target?.type === 'directory') {
      for (const { name } of children ?? [])
        this.#moveTo([...from, name], [...to, name], undefined, depth + 1);
      edit.remove(from, false);
    } else {
      edit.makeFolder(to.slice(0, -1), { parents: true });
      edit.move(from, to, false);
    }
    return to;
  }

  /** The largest subtrees that nobody else has changed since `slot`, and whether they make up the whole entry. */
  #unchangedIn(row: EntryRow, names: string[], slot: number, depth: number): [string[][], boolean] {
    if (this.#hasChanged(row, slot)) return [[], false];
    if (row.belowSlot <= slot || row.type !== 'directory') return [[names], true];
    const children = depth < MAX_DEPTH ? this.#children(row) : undefined;
    const parts = children?.map((child) =>
      this.#unchangedIn(child, [...names, child.name], slot, depth + 1),
    );
    return parts?.every(([, isWhole]) => isWhole)
      ? [[names], true]
      : [parts?.flatMap(([removable]) => removable) ?? [], false];
  }

  #children({ number }: EntryRow): EntryRow[] | undefined {
    const rows = this.tree.children(number, Math.max(0, MAX_VISITS - this.#visits) + 1);
    return (this.#visits += rows.length) > MAX_VISITS ? undefined : rows;
  }

  #hasChanged(row: EntryRow, seenSlot: number): boolean {
    const { author } = this.edit.context;
    return (
      (row.slot > seenSlot && row.author !== author) ||
      (row.movedSlot > seenSlot && row.mover !== author) ||
      row.contestedSlot > seenSlot
    );
  }

  #isAsSeen(row: EntryRow, { entry, slot }: Guard): boolean {
    return !this.#hasChanged(row, entry?.equals(row.id) ? slot : 0);
  }

  /**
   * Finds a free name at a path. If that path, or one within the `revived` folder, would be too long, the name is in
   * the nearest folder above where everything fits.
   */
  #free(
    asked: string[],
    isForFolder: boolean,
    yields: RowTest,
    isRepeat: RowTest,
    revived?: EntryRow,
  ): string[] {
    const { context, nameRules } = this.edit;
    const bytesOf = (names: string[]): number => Buffer.byteLength(pathOf(names));
    const first = this.#numbered(asked, isForFolder, yields, isRepeat);
    if (context.level < 2) return first;
    const longest = revived ? nameRules.longestPath(revived, bytesOf(first)) : bytesOf(first);
    if (longest <= MAX_PATH_BYTES) return first;

    const maxBytes = MAX_PATH_BYTES - (longest - bytesOf(first));
    const minDepth = asked[0] === HOMES ? 2 : 0;
    let bytes = bytesOf(asked);
    for (let depth = asked.length - 2; depth >= minDepth; depth--) {
      bytes -= 1 + Buffer.byteLength(present(asked[depth]));
      if (bytes > maxBytes) continue;
      const folder = asked.slice(0, depth);
      if (!context.accessCheck.decide(folder, 'write').isAllowed) break;
      const higher = [...folder, ...asked.slice(-1)];
      const names = this.#numbered(higher, isForFolder, isRepeat, isRepeat);
      if (bytesOf(names) <= maxBytes) return names;
    }
    // A folder whose paths fit nowhere is restored with them all the same, rather than left to expire.
    if (revived) return this.#free(asked, isForFolder, yields, isRepeat);
    throw pathTooLong(first, longest);
  }

  /**
   * The path with `#1`, `#2` and so on added to each name that is taken. An entry that has the last name counts as no
   * obstacle if it `yields`, and one that has a numbered form of it if it `isRepeat`.
   */
  #numbered(asked: string[], isForFolder: boolean, yields: RowTest, isRepeat: RowTest): string[] {
    this.edit.context.accessCheck.check(asked, 'write');
    let folder: number | undefined = ROOT_FOLDER;
    return asked.map((name, at) => {
      const isLast = at === asked.length - 1;
      for (let count = 0; count < MAX_NAMESAKES; count++) {
        const tried = count === 0 ? name : numberedName(name, count, isForFolder || !isLast);
        const row: EntryRow | undefined =
          folder === undefined ? undefined : this.tree.child(folder, tried);
        if (row && !(isLast ? (count === 0 ? yields : isRepeat) : isFolder)(row)) continue;
        folder = row?.number;
        return tried;
      }
      throw new LanStoreError(
        'limit-exceeded',
        `${pathOf(asked)} has ${MAX_NAMESAKES} numbered namesakes.`,
      );
    });
  }
}

function isFolder({ type }: EntryRow): boolean {
  return type === 'directory';
}

function renamed(asked: string[], names: string[]): MergeNote | undefined {
  return pathOf(names) === pathOf(asked) ? undefined : { kind: 'renamed', path: pathOf(names) };
}
