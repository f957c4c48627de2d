/**
 * Reads the tree of files, folders and symlinks. It changes nothing and checks no rights: edit/tree-edit.ts and
 * permissions/user-view.ts do that. Lookups by name skip removed entries, and never follow a symlink.
 */
import { present } from '../../base/errors.js';
import { checkFolder, notFound } from '../../base/file-rules.js';
import { MAX_PATH_BYTES } from '../../base/limits.js';
import { nameKey, splitPath } from '../../base/paths.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { Entry, EntryType } from '../../protocol/records.js';
import { ROOT_FOLDER } from '../schema.js';

/** What changing the tree needs to know of an entry. */
export interface EntryRow {
  number: number;
  id: Buffer;
  name: string;
  type: EntryType;
  size: number;
  files: number;
  folders: number;
  mtimeMs: number;
  target: string | null;
  version: number | null;
  /** For a file, the user who saved its present version. */
  writer: number | null;
  /** The slot in which the entry was made or last saved, and the journal that the change came from. */
  slot: number;
  author: number;
  /** The slot and the journal of the entry's last move. */
  movedSlot: number;
  mover: number;
  /** The last slot in which an edit came on top of one that its author had not seen. */
  contestedSlot: number;
  /** For a portal, what it stands for outside the cluster. In the tree it is always a folder. */
  portal: 'file' | 'directory' | null;
  /** The last slot in which anything below the entry changed. */
  belowSlot: number;
}

/** `content` is that of a file's present version. */
type ChildRow = Pick<
  EntryRow,
  'number' | 'id' | 'type' | 'size' | 'files' | 'slot' | 'movedSlot'
> & {
  content: number | null;
};

interface FullRow extends Pick<
  EntryRow,
  'id' | 'name' | 'type' | 'size' | 'files' | 'folders' | 'mtimeMs' | 'target' | 'slot' | 'portal'
> {
  hasProperties: number;
  versionId: Buffer | null;
  ordinal: number;
  blake3: Buffer | null;
  executable: number;
}

const PAGE_CHILDREN = 500;
const SELECT_ROW = `SELECT number, id, name, type, size, files, folders, mtime_ms AS mtimeMs, target, version, writer,
  slot, author, moved_slot AS movedSlot, mover, contested_slot AS contestedSlot, portal, below_slot AS belowSlot FROM entries`;
const LAST_CHANGE = 'max(slot, moved_slot, below_slot)';
const SELECT_FULL = `
  SELECT e.id, name, type, e.size, files, folders, e.mtime_ms AS mtimeMs, target, ${LAST_CHANGE} AS slot,
    portal, has_properties AS hasProperties, v.id AS versionId, ordinal, blake3, executable
  FROM entries e LEFT JOIN versions v ON v.number = e.version`;

export class Tree {
  constructor(private readonly sql: Sql) {}

  row(number: number): EntryRow {
    return present(this.sql.get<EntryRow>(`${SELECT_ROW} WHERE number = ?`, number));
  }

  child(folder: number, name: string): EntryRow | undefined {
    return this.sql.get(
      `${SELECT_ROW} WHERE parent = ? AND name_key = ? AND removed_ms IS NULL`,
      folder,
      nameKey(name),
    );
  }

  children(folder: number, limit: number): EntryRow[] {
    return this.sql.all(
      `${SELECT_ROW} WHERE parent = ? AND removed_ms IS NULL ORDER BY name_key LIMIT ?`,
      folder,
      limit,
    );
  }

  /**
   * The entries of a folder that have changed since a slot, by name. They are read a page at a time, so the caller may
   * pause between them.
   */
  *walkChildren(folder: number, sinceSlot: number): Generator<ChildRow> {
    for (let after = ''; ;) {
      const page = this.sql.all<ChildRow & { key: string }>(
        `SELECT e.number, e.id, name_key AS key, type, e.size, files, slot, moved_slot AS movedSlot, content
         FROM entries e LEFT JOIN versions v ON v.number = e.version
         WHERE e.parent = ? AND name_key > ? AND removed_ms IS NULL AND ${LAST_CHANGE} > ?
         ORDER BY name_key LIMIT ${PAGE_CHILDREN}`,
        folder,
        after,
        sinceSlot,
      );
      yield* page;
      const last = page[PAGE_CHILDREN - 1];
      if (!last) return;
      after = last.key;
    }
  }

  childCount(folder: number): number {
    return present(
      this.sql.value<number>(
        'SELECT count(*) AS count FROM entries WHERE parent = ? AND removed_ms IS NULL',
        folder,
      ),
    );
  }

  find(names: string[]): EntryRow | undefined {
    let row: EntryRow | undefined = this.row(ROOT_FOLDER);
    for (const name of names) row &&= this.child(row.number, name);
    return row;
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
        checkFolder(names.slice(0, at + 1), row.type);
      number = row.number;
    });
    return number;
  }

  /** What a new version at this path would give back to a user's quota. */
  bytesSavedBy(user: number, names: string[]): number {
    const row = this.find(names);
    return row?.writer === user ? row.size : 0;
  }

  numberOf(id: Buffer): number | undefined {
    return this.sql.value<number>('SELECT number FROM entries WHERE id = ?', id);
  }

  /** Where an entry is, or was when it was removed. */
  link(number: number): { parent: number; name: string; removedMs: number | null } {
    return present(
      this.sql.get(
        'SELECT parent, name, removed_ms AS removedMs FROM entries WHERE number = ?',
        number,
      ),
    );
  }

  entry(number: number): Entry {
    return toEntry(present(this.sql.get<FullRow>(`${SELECT_FULL} WHERE e.number = ?`, number)));
  }

  /** Up to `limit` entries that were made or saved after a slot, removed or not, with numbers above `after`. */
  savedSince(slot: number, after: number, limit: number): EntryRow[] {
    return this.sql.all(
      `${SELECT_ROW} WHERE number > ? AND slot > ? ORDER BY number LIMIT ?`,
      after,
      slot,
      limit,
    );
  }

  /** The paths of up to `limit` files whose present versions have bytes in a pack. */
  pathsUsing(packNumber: number, limit: number): string[] {
    return this.sql.column(
      `WITH RECURSIVE up (parent, path) AS (
         SELECT parent, '/' || name FROM (
           SELECT DISTINCT e.parent, name FROM extents x JOIN versions v ON v.content = x.content AND x.position < v.size
             JOIN entries e ON e.number = v.entry AND e.version = v.number
           WHERE pack = ? AND removed_ms IS NULL)
         UNION ALL SELECT e.parent, '/' || name || path FROM up JOIN entries e ON number = up.parent
           WHERE number != ${ROOT_FOLDER} AND removed_ms IS NULL AND length(path) < ${MAX_PATH_BYTES})
       SELECT path FROM up WHERE parent = ${ROOT_FOLDER} ORDER BY path LIMIT ?`,
      packNumber,
      limit,
    );
  }

  /**
   * Up to `limit` rows: each pack of each present file at or below an entry, and one with no pack for any other entry.
   */
  packsBelow(top: number, limit: number): { entry: number; pack: number | null }[] {
    return this.sql.all(
      `WITH RECURSIVE below (number, version) AS (
         SELECT number, version FROM entries WHERE number = ?
         UNION ALL SELECT e.number, e.version FROM below b JOIN entries e ON e.parent = b.number AND e.removed_ms IS NULL
         LIMIT ?)
       SELECT b.number AS entry, x.pack FROM below b LEFT JOIN versions v ON v.number = b.version
         LEFT JOIN extents x ON x.content = v.content AND x.position < v.size LIMIT ?`,
      top,
      limit,
      limit,
    );
  }

  /** Up to `limit` entries of a folder that have changed since a slot, by name, from the first after `after`. */
  list(folder: number, after: string, limit: number, sinceSlot = 0): Entry[] {
    const rows = this.sql.all<FullRow>(
      `${SELECT_FULL} WHERE e.parent = ? AND name_key > ? AND removed_ms IS NULL AND ${LAST_CHANGE} > ? ORDER BY name_key LIMIT ?`,
      folder,
      nameKey(after),
      sinceSlot,
      limit,
    );
    return rows.map(toEntry);
  }
}

function toEntry(row: FullRow): Entry {
  const { id, name, type, size, mtimeMs, slot, versionId } = row;
  const entry: Entry = { id, name, type, size, mtimeMs, slot };
  if (versionId)
    entry.version = {
      id: versionId,
      number: row.ordinal,
      blake3: row.blake3 ?? undefined,
      executable: row.executable === 1,
    };
  if (row.target !== null) entry.target = row.target;
  if (row.hasProperties) entry.hasProperties = true;
  // Only the leader knows whether a portal's owner is online, and only the owner knows its size.
  if (row.portal !== null) entry.outside = 'offline';
  if (row.portal === 'file')
    return { ...entry, type: 'file', version: { id, number: 1, executable: false } };
  if (type === 'directory') entry.holds = { files: row.files, folders: row.folders };
  return entry;
}
