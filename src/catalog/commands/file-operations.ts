/** What each operation of a `publish` does. The editors check the user's rights on every path that they change. */
import { LanStoreError } from '../../base/errors.js';
import { pathOf, splitPath } from '../../base/paths.js';
import type {
  LinkFile,
  MergeNote,
  Operation,
  OperationOf,
  PutFile,
} from '../../protocol/operations.js';
import { checkAdmin, HOMES, isAdmin } from '../../security/access.js';
import type { Editors } from '../edit/editors.js';
import { linkOf } from '../edit/file-edit.js';
import type { AuditAction } from '../users/audit.js';

export interface OperationRule<O = Operation> {
  /** The protocol level that brought this kind. */
  level: number;
  /** A path at or below a portal is refused, unless the operation may name the portal itself, or any path. */
  mayName?: 'portal' | 'anything';
  /** Returns a note if the result is not as asked, and otherwise whether the audit records the operation. */
  apply(operation: O, names: string[], editors: Editors): MergeNote | boolean;
  audit(operation: O): Omit<AuditAction, 'path'>;
}

export const FILE_OPERATIONS: { [K in Operation['kind']]: OperationRule<OperationOf<K>> } = {
  putFile: { level: 1, apply: saveFile, audit: () => ({ action: 'put' }) },
  linkFile: {
    level: 1,
    apply: saveFile,
    audit: ({ proof }) => ({ action: proof ? 'put' : 'copy' }),
  },
  extendDraft: {
    level: 1,
    apply(operation, names, { edit, files }) {
      edit.context.accessCheck.check(names, 'write');
      edit.atomically(() => files.contents.extendDraft(operation));
      return false;
    },
    audit: () => ({ action: 'put' }),
  },
  updateFile: {
    level: 1,
    apply: (operation, names, { edit, files }) =>
      edit.atomically(() => files.update(names, operation)),
    audit: () => ({ action: 'update' }),
  },
  putSymlink: {
    level: 1,
    apply(operation, names, editors) {
      const { guard } = operation;
      if (guard) return editors.merging((merge) => merge.putSymlink(operation, guard));
      return editors.edit.putSymlink(names, operation);
    },
    audit: () => ({ action: 'symlink' }),
  },
  makeFolder: {
    level: 1,
    mayName: 'portal',
    apply(operation, names, editors) {
      if (operation.guard) return editors.merging((merge) => merge.makeFolder(operation));
      return editors.edit.makeFolder(names, operation);
    },
    audit: () => ({ action: 'mkdir' }),
  },
  move: {
    level: 1,
    mayName: 'portal',
    apply(operation, names, editors) {
      const { edit } = editors;
      const { guard, to, asVersion } = operation;
      if (guard) return editors.merging((merge) => merge.move(operation, guard));
      if (!asVersion || !edit.atomically(() => saveOver(names, splitPath(to), editors)))
        edit.move(names, splitPath(to), to.endsWith('/'));
      return true;
    },
    audit: ({ to }) => ({ action: 'move', detail: `to ${to}` }),
  },
  remove: {
    level: 1,
    mayName: 'portal',
    apply(operation, names, editors) {
      const { guard } = operation;
      if (guard) return editors.merging((merge) => merge.remove(operation, guard));
      editors.edit.remove(names, operation.recursive);
      return true;
    },
    audit: () => ({ action: 'remove' }),
  },
  restore: {
    level: 1,
    mayName: 'anything',
    apply: (operation, _, editors) => editors.merging((merge) => merge.restore(operation)),
    audit: () => ({ action: 'restore' }),
  },
  describe: {
    level: 1,
    mayName: 'portal',
    apply(operation, names, editors) {
      const { guard, path } = operation;
      editors.edit.atomically(() => {
        const found = guard ? editors.merge.source(path, guard) : names;
        if (found) setAttributes(operation, found, editors);
      });
      return false;
    },
    audit: () => ({ action: 'describe' }),
  },
  openPortal: {
    level: 1,
    mayName: 'anything',
    apply(operation, names, editors) {
      editors.edit.atomically(() => openPortal(operation, names, editors));
      return true;
    },
    audit: ({ url }) => ({ action: url === undefined ? 'expose' : 'attach' }),
  },
};

function saveFile(file: PutFile | LinkFile, names: string[], editors: Editors): MergeNote | true {
  const { guard } = file;
  if (guard) return editors.merging((merge) => merge.put(file, guard));
  editors.files.saveFile(names, file);
  return true;
}

/** Makes one file the next version of another, with its properties. Returns false unless the paths name two files. */
function saveOver(from: string[], to: string[], editors: Editors): boolean {
  const { tree, history, properties } = editors.catalog;
  const source = tree.find(from);
  const target = tree.find(to);
  if (!source?.version || !target?.version || source.number === target.number) return false;
  const link = linkOf(history.get(source.version), pathOf(to), source.mtimeMs);
  editors.edit.remove(from, false);
  editors.files.saveFile(to, link);
  const removed = properties.of(target.number).map(({ name }) => ({ name }));
  setAttributes({ properties: [...removed, ...properties.of(source.number)] }, to, editors);
  return true;
}

/** Of these changes, only a new executable bit makes a version. */
function setAttributes(
  changes: Pick<OperationOf<'describe'>, 'mtimeMs' | 'executable' | 'properties'>,
  names: string[],
  { catalog, edit, files }: Editors,
): void {
  const { mtimeMs, executable, properties } = changes;
  const { tree, history } = catalog;
  edit.context.accessCheck.check(names, 'write');
  const row = tree.row(tree.numberAt(names));
  const version = row.version === null ? undefined : history.get(row.version);
  if (version && executable === !version.executable)
    files.saveFile(names, {
      ...linkOf(version, pathOf(names), mtimeMs ?? row.mtimeMs),
      executable,
    });
  if (mtimeMs !== undefined) edit.setTime(names, mtimeMs);
  if (properties.length > 0) catalog.properties.change(row.number, properties);
  edit.touch(names);
}

/** A portal may take a free name, a folder without files, or the place of the same user's portal. */
function openPortal(
  operation: OperationOf<'openPortal'>,
  names: string[],
  { catalog, edit }: Editors,
): void {
  const { tree, portals } = catalog;
  const { accessCheck, user, slot } = edit.context;
  const path = pathOf(names);
  accessCheck.check(names.slice(0, -1), 'write');
  if (operation.url !== undefined) checkAdmin(accessCheck.subject);
  if (names.length === 0 || (names[0] === HOMES && names.length <= 2))
    throw new LanStoreError(
      'invalid-argument',
      `${path} cannot stand for something outside. Give a path within it.`,
    );
  const earlier = tree.find(names);
  const owner = earlier && portals.withId(earlier.id)?.user;
  const mayTake =
    owner === undefined
      ? earlier?.type === 'directory' && earlier.files === 0
      : owner === user || isAdmin(accessCheck.subject);
  if (earlier && !mayTake)
    throw new LanStoreError(
      'exists',
      `${path} ${owner === undefined ? 'holds files already' : 'is exposed by another user'}. Choose another path.`,
    );
  if (owner === undefined) portals.checkLimit();
  edit.makeFolder(names, { parents: true });
  portals.put(tree.numberAt(names), user, operation, slot);
  edit.touch(names);
}
