import { LanStoreError, present } from '../../base/errors.js';
import { MAX_PORTALS } from '../../base/limits.js';
import { pathOf } from '../../base/paths.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { OperationOf } from '../../protocol/operations.js';
import { checkAdmin, HOMES, isAdmin } from '../../security/access.js';
import type { TreeEdit } from '../edit/tree-edit.js';
import { ROOT_FOLDER } from '../schema.js';
import type { Tree } from './tree.js';

export interface Portal {
  entry: number;
  id: Buffer;
  user: number;
  url: string | null;
}

/** The client then turns to whoever has it. */
export function liesOutside(names: string[]): LanStoreError {
  return new LanStoreError(
    'outside',
    `${pathOf(names)} lies outside the cluster, in something that is exposed or attached.`,
  );
}

/** The entries that stand for storage outside the cluster. Below one, the catalog has only the way to others. */
export class Portals {
  constructor(
    private readonly sql: Sql,
    private readonly tree: Tree,
  ) {}

  get isEmpty(): boolean {
    return this.sql.get('SELECT 1 FROM portals') === undefined;
  }

  all(): Portal[] {
    return this.sql.all('SELECT entry, id, user, url FROM portals JOIN entries ON number = entry');
  }

  withId(id: Buffer): Portal | undefined {
    return this.sql.get(
      'SELECT entry, id, user, url FROM portals JOIN entries ON number = entry WHERE id = ?',
      id,
    );
  }

  /** The last one at or above a path, and how many of the names lead to it. */
  along(names: string[]): (Portal & { depth: number }) | undefined {
    let folder: number = ROOT_FOLDER;
    let found: { id: Buffer; depth: number } | undefined = undefined;
    for (const [at, name] of this.isEmpty ? [] : names.entries()) {
      const row = this.tree.child(folder, name);
      if (!row) break;
      if (row.portal !== null) found = { id: row.id, depth: at + 1 };
      folder = row.number;
    }
    return found && { ...present(this.withId(found.id)), depth: found.depth };
  }

  isBeyond(names: string[]): boolean {
    return (this.along(names)?.depth ?? Infinity) < names.length;
  }

  /** On a free name, an empty folder, or the same user's portal. It may throw halfway. */
  open(names: string[], { url, file }: OperationOf<'openPortal'>, edit: TreeEdit): void {
    const { accessCheck, user, slot } = edit.context;
    const path = pathOf(names);
    accessCheck.check(names.slice(0, -1), 'write');
    if (url !== undefined) checkAdmin(accessCheck.subject);
    if (names.length === 0 || (names[0] === HOMES && names.length <= 2))
      throw new LanStoreError(
        'invalid-argument',
        `${path} cannot stand for something outside. Give a path within it.`,
      );
    const earlier = this.tree.find(names);
    const owner = earlier && this.withId(earlier.id)?.user;
    const mayTake =
      owner === undefined
        ? earlier?.type === 'directory' && earlier.files === 0
        : owner === user || isAdmin(accessCheck.subject);
    if (earlier && !mayTake)
      throw new LanStoreError(
        'exists',
        `${path} ${owner === undefined ? 'holds files already' : 'is exposed by another user'}. Choose another path.`,
      );
    if (
      owner === undefined &&
      this.sql.get('SELECT 1 FROM portals LIMIT 1 OFFSET ?', MAX_PORTALS - 1)
    )
      throw new LanStoreError(
        'limit-exceeded',
        `A cluster has at most ${MAX_PORTALS} exposed or attached paths, those in the trash included.`,
      );
    edit.makeFolder(names, { parents: true });
    const number = this.tree.numberAt(names);
    this.sql.run('INSERT OR REPLACE INTO portals VALUES (?, ?, ?)', number, user, url ?? null);
    this.sql.run(
      'UPDATE entries SET portal = ?, slot = ? WHERE number = ?',
      file ? 'file' : 'directory',
      slot,
      number,
    );
    edit.touch(names);
  }
}
