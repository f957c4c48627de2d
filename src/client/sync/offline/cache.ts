/**
 * What this machine remembers of the cluster: entries and listings by path, and contents by checksum.
 *
 * The database is shared by all processes of one user, and can be deleted without loss. A pinned path is changed only
 * by the refresh of pins, and its contents are never trimmed, so a pinned tree stays whole.
 */
import { posix } from 'node:path';
import type { Clock } from '../../../base/clock.js';
import { present } from '../../../base/errors.js';
import { UUID_BYTES } from '../../../base/ids.js';
import { childPath, isWithin, nameKey } from '../../../base/paths.js';
import { SharedDatabase, type SharedSchema } from '../../../persist/sqlite/shared-database.js';
import type { CatalogPosition } from '../../../protocol/shard-records.js';
import type { Entry } from '../../../protocol/records.js';
import { cacheNameOf } from '../../backend/content.js';
import { type FolderRef, isPlaceholder } from '../../backend/entries.js';
import { BLOB_SCHEMA, Blobs } from './blobs.js';
import { EntryRows, type RowKey, rowKeyOf, rangeOfKey, recordOf, within } from './entry-rows.js';

const LAYOUT: SharedSchema = {
  what: 'The cache',
  isDurable: false,
  remedy: 'Delete it, and run "lanstore sync".',
  migrations: [
    `
    CREATE TABLE state (epoch INTEGER NOT NULL) STRICT;
    INSERT INTO state VALUES (0);
    -- Only some entries are known of a folder without an id. A slot of 0 cannot be asked "since".
    CREATE TABLE folders (path TEXT PRIMARY KEY, id BLOB, slot INTEGER NOT NULL, used_ms INTEGER NOT NULL) STRICT, WITHOUT ROWID;
    -- A pinned file names the blob that must stay.
    CREATE TABLE entries (
      parent TEXT NOT NULL, name_key TEXT NOT NULL, record BLOB NOT NULL, pinned BLOB,
      PRIMARY KEY (parent, name_key)
    ) STRICT, WITHOUT ROWID;
    CREATE INDEX pinned_entries ON entries (pinned) WHERE pinned IS NOT NULL;
    -- The latest version of each file that the user has read, which is what an edit is made from.
    CREATE TABLE seen (entry BLOB NOT NULL UNIQUE, number INTEGER NOT NULL, version BLOB NOT NULL) STRICT;
    ${BLOB_SCHEMA}`,
  ],
};

/** About how much space an entry takes. Entries get up to a quarter of the cache. */
const ENTRY_BYTES = 256;
const MAX_SEEN = 200_000;
const NO_ID = Buffer.alloc(UUID_BYTES);

/** The paths that are pinned, and whether the writer is the refresh of pins, which alone may change them. */
export interface Pinning {
  pins: string[];
  isPin: boolean;
}

/** Whether a path is pinned, and the writer is not the refresh of pins. */
export function isClosedTo({ pins, isPin }: Pinning, path: string): boolean {
  return !isPin && pins.some((pin) => isWithin(path, pin));
}

/** The key of a path. That of `/` is empty, so that all below a key begin with it and a slash. */
function keyOf(path: string): string {
  return path === '/' ? '' : nameKey(path);
}

function keyInParent(path: string): RowKey {
  return rowKeyOf(keyOf(path));
}

function rangeOf(path: string): string[] {
  return rangeOfKey(keyOf(path));
}

/** The entry for a folder of which only its existence is known. */
export function unknownFolder(name: string): Entry {
  return {
    id: NO_ID,
    name,
    type: 'directory',
    size: 0,
    mtimeMs: 0,
    slot: 0,
    holds: { files: 0, folders: 0 },
  };
}

export function isUnknown({ id }: Entry): boolean {
  return id.equals(NO_ID);
}

export class Cache {
  readonly database: SharedDatabase;
  readonly blobs: Blobs;
  readonly #rows: EntryRows;

  constructor(
    path: string,
    private readonly clock: Clock,
  ) {
    this.database = new SharedDatabase(path, LAYOUT);
    this.blobs = new Blobs(this.database, clock);
    this.#rows = new EntryRows(this.database);
  }

  get epoch(): number {
    return present(this.database.get<{ epoch: number }>('SELECT epoch FROM state')).epoch;
  }

  entry(path: string): Entry | undefined {
    return this.#rows.get(keyInParent(path));
  }

  entriesIn(folder: string): Entry[] {
    return this.#rows.allIn(keyOf(folder));
  }

  /** Finds an entry by its UUID, or by that of its version. */
  find(id: Buffer): { path: string; entry: Entry } | undefined {
    const found = this.#rows.find(id);
    return found && { path: `${found.parent}/${found.entry.name}`, entry: found.entry };
  }

  /** Whether all of a file's bytes are here. */
  hasContentOf(file: Entry): boolean {
    return file.size === 0 || this.blobs.numberOf(cacheNameOf(file)) !== undefined;
  }

  folder(path: string): { id: Buffer | null; slot: number } | undefined {
    return this.database.get('SELECT id, slot FROM folders WHERE path = ?', keyOf(path));
  }

  /** The oldest slot among the listings at and below a folder. */
  oldestSlot(path: string): number {
    return (
      this.database.get<{ slot: number | null }>(
        `SELECT min(slot) AS slot FROM folders WHERE slot > 0 AND ${within('path')}`,
        ...rangeOf(path),
      )?.slot ?? Infinity
    );
  }

  seenVersion(entry: Buffer): Buffer | undefined {
    return this.database.get<{ version: Buffer }>('SELECT version FROM seen WHERE entry = ?', entry)
      ?.version;
  }

  /**
   * Records that the user has read a version, unless they have read a later one. Outside the cluster, versions have
   * no order.
   */
  recordSeen({ id, version, outside }: Entry): void {
    const { number, id: versionId } = present(version);
    if (
      !outside &&
      this.database.get('SELECT 1 FROM seen WHERE entry = ? AND number >= ?', id, number)
    )
      return;
    this.#setSeen(id, number, versionId);
  }

  /** Records that this device has written the present state of a file outside the cluster. */
  noteOwn(entry: Entry): void {
    const stamp = present(entry.version).id;
    this.recordSeen(entry);
    this.#setSeen(stamp, 1, stamp);
  }

  isOwn({ version }: Entry): boolean {
    return version !== undefined && this.seenVersion(version.id) !== undefined;
  }

  #setSeen(id: Buffer, number: number, versionId: Buffer): void {
    const row = this.database.run(
      'INSERT OR REPLACE INTO seen VALUES (?, ?, ?)',
      id,
      number,
      versionId,
    );
    this.database.run('DELETE FROM seen WHERE rowid <= ?', row - MAX_SEEN);
  }

  /** Records the entry at a path, or that the path is free. */
  setEntry(path: string, entry: Entry | undefined, pinning: Pinning): void {
    if (entry && path !== '/') this.recordFolder(posix.dirname(path), pinning);
    this.#set(path, entry, pinning);
  }

  /** Records that a folder exists, and with it all folders above it. */
  recordFolder(path: string, pinning: Pinning): void {
    if (this.folder(path) || isClosedTo(pinning, path)) return;
    const known = this.entry(path);
    this.setEntry(path, known?.holds ? known : unknownFolder(posix.basename(path)), pinning);
    this.database.run(
      'INSERT INTO folders VALUES (?, NULL, 0, ?)',
      keyOf(path),
      Math.round(this.clock.wallMs()),
    );
  }

  /** Follows a move of the user's, so that the folder stays cached under its new path. */
  move(from: string, to: string): void {
    const { length } = Array.from(keyOf(from));
    const key = keyOf(to);
    const entry = this.entry(from);
    if (!entry?.holds || this.entry(to) || isWithin(to, from)) return;
    this.#dropBelow(to);
    this.setEntry(to, { ...entry, name: posix.basename(to) }, { pins: [], isPin: false });
    this.#rows.moveBelow(keyOf(from), key);
    this.database.run(
      `UPDATE folders SET path = ? || substr(path, ?) WHERE ${within('path')}`,
      key,
      length + 1,
      ...rangeOf(from),
    );
  }

  /** Records that nothing is known of a path any more. */
  invalidate(path: string, pinning: Pinning): void {
    this.#set(path, undefined, pinning);
    this.database.run(
      'UPDATE folders SET id = NULL, slot = 0 WHERE path = ?',
      keyInParent(path)[0],
    );
  }

  /** Records a folder's whole listing. With a slot of 0, the next refresh lists it whole again. */
  setListing(
    { path, id }: FolderRef,
    entries: Entry[],
    { epoch, slot }: CatalogPosition,
    pinning: Pinning,
  ): void {
    const { database } = this;
    if (isClosedTo(pinning, path)) return;
    if (slot > 0 && epoch !== this.epoch) {
      database.run('UPDATE folders SET slot = 0');
      database.run('UPDATE state SET epoch = ?', epoch);
    }
    const rows = database.all<{ name: string; record: Buffer; pinned: Buffer | null }>(
      'SELECT name_key AS name, record, pinned FROM entries WHERE parent = ?',
      keyOf(path),
    );
    const former = new Map(rows.map((row) => [row.name, row]));
    for (const entry of entries) {
      const name = nameKey(entry.name);
      const row = former.get(name);
      former.delete(name);
      if (
        !row?.record.equals(recordOf([keyOf(path), name], entry)) ||
        (pinning.isPin && !row.pinned)
      )
        this.#set(childPath(path, entry.name), entry, pinning, row !== undefined);
    }
    for (const name of former.keys()) this.#set(childPath(path, name), undefined, pinning);
    database.run(
      'INSERT OR REPLACE INTO folders VALUES (?, ?, ?, ?)',
      keyOf(path),
      id,
      slot,
      Math.round(this.clock.wallMs()),
    );
  }

  /** Unpins the contents at and below a path, except those that the remaining `pins` cover. */
  release(path: string, pins: string[]): void {
    const rows = this.database.all<{ parent: string; name: string }>(
      'SELECT parent, name_key AS name FROM entries WHERE pinned IS NOT NULL',
    );
    for (const { parent, name } of rows)
      if (!pins.some((pin) => isWithin(`${parent}/${name}`, pin)))
        this.database.run(
          'UPDATE entries SET pinned = NULL WHERE parent = ? AND name_key = ?',
          parent,
          name,
        );
    // The parent's listings have skipped the pinned entry, so it must be listed whole again.
    this.database.run('UPDATE folders SET slot = 0 WHERE path = ?', keyInParent(path)[0]);
  }

  usage(): { cachedBytes: number; pinnedBytes: number } {
    const sql =
      'SELECT total(size) AS bytes FROM blobs WHERE name IS NOT NULL AND EXISTS (SELECT 1 FROM entries WHERE pinned = blobs.name) = ?';
    const [cachedBytes = 0, pinnedBytes = 0] = [0, 1].map(
      (isPinned) => this.database.get<{ bytes: number }>(sql, isPinned)?.bytes,
    );
    return { cachedBytes, pinnedBytes };
  }

  /** Drops what has been unused for longest, until what is not pinned fits. */
  trim(maxBytes: number, pins: string[]): void {
    const { database, blobs } = this;
    if (database.bytes > maxBytes / 4)
      database.atomically(() => {
        let room = maxBytes - this.#trimListings(maxBytes / 4 / ENTRY_BYTES, pins) * ENTRY_BYTES;
        if (database.bytes <= maxBytes) return;
        const sql =
          'SELECT number, size FROM blobs WHERE name IS NOT NULL AND NOT EXISTS (SELECT 1 FROM entries WHERE pinned = blobs.name) ORDER BY used_ms DESC, number DESC';
        for (const { number, size } of database.all<{ number: number; size: number }>(sql))
          if ((room -= size + ENTRY_BYTES) < 0) blobs.drop(number);
      });
    blobs.sweep();
  }

  /** Drops the listings that have been unused for longest. Returns how many unpinned entries are left. */
  #trimListings(most: number, pins: string[]): number {
    const folders = this.database.all<{ path: string; count: number }>(
      'SELECT path, (SELECT count(*) FROM entries WHERE parent = path) AS count FROM folders ORDER BY used_ms DESC, path',
    );
    let kept = 0;
    for (const { path, count } of folders) {
      if (pins.some((pin) => isWithin(path || '/', pin) || isWithin(pin, path || '/'))) continue;
      if (kept + count <= most) kept += count;
      else this.#dropBelow(path || '/');
    }
    return kept;
  }

  #set(path: string, entry: Entry | undefined, { pins, isPin }: Pinning, mayExist = true): void {
    const old = mayExist ? this.entry(path) : undefined;
    // What is known of an exposed file is worth more than the catalog's word that it is there.
    if (old?.outside && entry && isPlaceholder(entry) && old.id.equals(entry.id))
      entry = { ...old, outside: entry.outside };
    const isSame = old && entry?.type === old.type && (isUnknown(old) || old.id.equals(entry.id));
    const holdsPin =
      !isPin && old && !isSame && pins.some((pin) => isWithin(pin, path) && this.entry(pin));
    if (isClosedTo({ pins, isPin }, path) || (holdsPin && !entry?.holds)) return;
    if (holdsPin)
      this.database.run('UPDATE folders SET id = NULL, slot = 0 WHERE path = ?', keyOf(path));
    else if (old?.type === 'directory' && !isSame) this.#dropBelow(path);
    const pinned = isPin && entry?.version ? cacheNameOf(entry) : null;
    if (entry) this.#rows.put(keyInParent(path), entry, pinned);
    else if (old)
      this.database.run(
        'DELETE FROM entries WHERE parent = ? AND name_key = ?',
        ...keyInParent(path),
      );
  }

  #dropBelow(path: string): void {
    this.database.run(`DELETE FROM entries WHERE ${within('parent')}`, ...rangeOf(path));
    this.database.run(`DELETE FROM folders WHERE ${within('path')}`, ...rangeOf(path));
  }
}
