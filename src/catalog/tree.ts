import { LanStoreError, present } from '../base/errors.js';
import { MAX_PATH_BYTES } from '../base/limits.js';
import { nameKey, pathOf, splitPath } from '../base/paths.js';
import type { Sql } from '../persist/sql.js';
import { ROOT_FOLDER } from './schema.js';
import type { Entry, EntryType, Extent } from './types.js';

/** What changing the tree needs to know of an entry. */
export interface EntryRow {
  number: number;
  type: EntryType;
  size: number;
  files: number;
  folders: number;
  version: number | null;
  /** Of a file: who saved its present version. */
  writer: number | null;
}

interface FullRow extends EntryRow {
  id: Buffer;
  name: string;
  mtimeMs: number;
  target: string | null;
  versionId: Buffer | null;
  ordinal: number;
  blake3: Buffer;
  executable: number;
}

const SELECT_FULL = `
  SELECT e.id, name, type, e.size, files, folders, e.mtime_ms AS mtimeMs, target,
    v.id AS versionId, ordinal, blake3, executable
  FROM entries e LEFT JOIN versions v ON v.number = e.version`;

export function notFound(names: readonly string[]): LanStoreError {
  return new LanStoreError('not-found', `${pathOf(names)} does not exist.`);
}

export function notAFolder(names: readonly string[], { type }: EntryRow): LanStoreError {
  return new LanStoreError('not-a-directory', `${pathOf(names)} is a ${type}, not a folder.`);
}

/** Reads the names and versions. Symlinks are stored and never followed. */
export class Tree {
  constructor(private readonly sql: Sql) {}

  child(folder: number, name: string): EntryRow | undefined {
    return this.sql.get<EntryRow>(
      `SELECT number, type, size, files, folders, version, writer FROM entries
       WHERE parent = ? AND name_key = ? AND removed_ms IS NULL`,
      folder,
      nameKey(name),
    );
  }

  stat(path: string): Entry {
    return this.entry(this.numberAt(splitPath(path)));
  }

  numberAt(names: string[]): number {
    let number = ROOT_FOLDER;
    names.forEach((name, at) => {
      const row = this.child(number, name);
      if (!row) throw notFound(names);
      if (at < names.length - 1 && row.type !== 'directory')
        throw notAFolder(names.slice(0, at + 1), row);
      number = row.number;
    });
    return number;
  }

  /** What a new version at this path would give back to a user's quota. */
  bytesSavedBy(user: number, names: string[]): number {
    const row = this.find(names);
    return row?.writer === user ? row.size : 0;
  }

  find(names: string[]): Pick<EntryRow, 'number' | 'size' | 'writer'> | undefined {
    let row: ReturnType<Tree['find']> = { number: ROOT_FOLDER, size: 0, writer: null };
    for (const name of names) row &&= this.child(row.number, name);
    return row;
  }

  numberOf(id: Buffer): number | undefined {
    return this.sql.get<{ number: number }>('SELECT number FROM entries WHERE id = ?', id)?.number;
  }

  /** Where an entry is, or was when it was removed. */
  link(number: number): { parent: number; name: string; isRemoved: number } {
    return present(
      this.sql.get(
        'SELECT parent, name, removed_ms IS NOT NULL AS isRemoved FROM entries WHERE number = ?',
        number,
      ),
    );
  }

  version(id: Buffer): { number: number; entry: number } | undefined {
    return this.sql.get('SELECT number, entry FROM versions WHERE id = ?', id);
  }

  entry(number: number): Entry {
    return toEntry(present(this.sql.get<FullRow>(`${SELECT_FULL} WHERE e.number = ?`, number)));
  }

  /** Up to `most` extents of a version, from the one that holds `start` to the one before `end`. */
  extentsOf(version: number, start: number, end: number, most: number): Extent[] {
    return this.sql.all<Extent>(
      `SELECT position, e.bytes, packs.id AS pack, offset, key, first_chunk AS firstChunk
       FROM extents e JOIN packs ON packs.number = pack
       WHERE version = ? AND position < ?
         AND position >= (SELECT max(position) FROM extents WHERE version = ? AND position <= ?)
       ORDER BY position LIMIT ?`,
      version,
      end,
      version,
      start,
      most,
    );
  }

  /** The paths of up to `most` files whose present versions have bytes in a pack. */
  pathsUsing(packNumber: number, most: number): string[] {
    const rows = this.sql.all<{ path: string }>(
      `WITH RECURSIVE up (parent, path) AS (
         SELECT parent, '/' || name FROM (
           SELECT DISTINCT e.parent, name FROM extents x
           JOIN versions v ON v.number = x.version
           JOIN entries e ON e.number = v.entry AND e.version = v.number
           WHERE pack = ? AND removed_ms IS NULL)
         UNION ALL
         SELECT e.parent, '/' || name || path FROM up JOIN entries e ON number = up.parent
         WHERE number != ${ROOT_FOLDER} AND removed_ms IS NULL AND length(path) < ${MAX_PATH_BYTES})
       SELECT path FROM up WHERE parent = ${ROOT_FOLDER} ORDER BY path LIMIT ?`,
      packNumber,
      most,
    );
    return rows.map(({ path }) => path);
  }

  /** Up to `most` entries of a folder, by name, from the first after `after`. */
  list(folder: number, after: string, most: number): Entry[] {
    const rows = this.sql.all<FullRow>(
      `${SELECT_FULL} WHERE e.parent = ?
         AND name_key > ? AND removed_ms IS NULL ORDER BY name_key LIMIT ?`,
      folder,
      nameKey(after),
      most,
    );
    return rows.map(toEntry);
  }
}

function toEntry(row: FullRow): Entry {
  const { id, name, type, size, mtimeMs, versionId, blake3 } = row;
  const entry: Entry = { id, name, type, size, mtimeMs };
  if (versionId)
    entry.version = {
      id: versionId,
      number: row.ordinal,
      blake3,
      executable: row.executable === 1,
    };
  if (row.target !== null) entry.target = row.target;
  if (type === 'directory') entry.holds = { files: row.files, folders: row.folders };
  return entry;
}
