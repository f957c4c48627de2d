/**
 * Portals: the entries that stand for storage outside the cluster, which a user exposes or an admin attaches. In the
 * tree a portal is a folder, and below it the catalog holds only the folders that lead to other portals.
 */
import { LanStoreError, present } from '../../base/errors.js';
import { MAX_PORTALS } from '../../base/limits.js';
import { pathOf } from '../../base/paths.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { OperationOf } from '../../protocol/operations.js';
import { ROOT_FOLDER } from '../schema.js';
import type { Tree } from './tree.js';

const SELECT = 'SELECT entry, id, user, url FROM portals JOIN entries ON number = entry';

export interface Portal {
  entry: number;
  id: Buffer;
  user: number;
  url: string | null;
}

/** The error that tells a client to repeat its operation at the portal's owner. */
export function liesOutside(names: string[]): LanStoreError {
  return new LanStoreError(
    'outside',
    `${pathOf(names)} lies outside the cluster, in something that is exposed or attached.`,
  );
}

export class Portals {
  constructor(
    private readonly sql: Sql,
    private readonly tree: Tree,
  ) {}

  get isEmpty(): boolean {
    return !this.sql.has('SELECT 1 FROM portals');
  }

  all(): Portal[] {
    return this.sql.all(SELECT);
  }

  withId(id: Buffer): Portal | undefined {
    return this.sql.get(`${SELECT} WHERE id = ?`, id);
  }

  /** The deepest portal at or above a path, and how many of the names lead to it. */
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

  /** Whether a path lies strictly below its deepest portal. */
  isBeyond(names: string[]): boolean {
    return (this.along(names)?.depth ?? Infinity) < names.length;
  }

  /** Throws if the cluster can have no further portal. */
  checkLimit(): void {
    if (this.sql.has('SELECT 1 FROM portals LIMIT 1 OFFSET ?', MAX_PORTALS - 1))
      throw new LanStoreError(
        'limit-exceeded',
        `A cluster has at most ${MAX_PORTALS} exposed or attached paths, those in the trash included.`,
      );
  }

  /** Makes a folder's entry a portal. */
  put(entry: number, user: number, { url, file }: OperationOf<'openPortal'>, slot: number): void {
    this.sql.run('INSERT OR REPLACE INTO portals VALUES (?, ?, ?)', entry, user, url ?? null);
    this.sql.run(
      'UPDATE entries SET portal = ?, slot = ? WHERE number = ?',
      file ? 'file' : 'directory',
      slot,
      entry,
    );
  }
}
