/**
 * Reads and writes the records in the cache's table of entries. Each record's checksum covers its key, so that a
 * damaged key cannot give one path the entry of another.
 *
 * Release 0.1.0 moves a folder by changing the keys below it, which leaves their checksums wrong, and it writes the
 * folder's own record without a checksum. So records below such a folder are taken as they are, and get new checksums
 * when the folder gets one.
 */
import {
  decodeChecked,
  encodeChecked,
  lacksChecksum,
} from '../../../persist/sqlite/checked-record.js';
import type { SharedDatabase } from '../../../persist/sqlite/shared-database.js';
import { type Entry, entry as entryCodec } from '../../../protocol/records.js';

/** The key of an entry's folder, and that of its name. */
export type RowKey = [parent: string, name: string];

/** A key is a path as `nameKey` spells it, and is empty for `/`. */
export function rowKeyOf(key: string): RowKey {
  const at = key.lastIndexOf('/');
  return at < 0 ? ['-', ''] : [key.slice(0, at), key.slice(at + 1)];
}

/** SQL for "this column is a key or lies below it". `rangeOfKey` gives its parameters. */
export function within(column: string): string {
  return `(${column} = ? OR (${column} >= ? AND ${column} < ?))`;
}

export function rangeOfKey(key: string): string[] {
  return ['', '/', '0'].map((end) => key + end);
}

export function recordOf(place: RowKey, entry: Entry): Buffer {
  return encodeChecked(entryCodec, entry, contextOf(place));
}

function contextOf(place: RowKey): string {
  return place.join('/');
}

export class EntryRows {
  constructor(private readonly database: SharedDatabase) {}

  get(place: RowKey): Entry | undefined {
    const record = this.#recordAt(place);
    return record && this.#decode(place, record);
  }

  allIn(parent: string): Entry[] {
    return this.#rowsIn(parent).map(({ name, record }) => this.#decode([parent, name], record));
  }

  /** Finds the first entry whose record holds this id. */
  find(id: Buffer): { parent: string; entry: Entry } | undefined {
    const row = this.database.get<{ parent: string; name: string; record: Buffer }>(
      "SELECT parent, name_key AS name, record FROM entries WHERE parent != '-' AND instr(record, ?)",
      id,
    );
    return row && { parent: row.parent, entry: this.#decode([row.parent, row.name], row.record) };
  }

  put(place: RowKey, entry: Entry, pinned: Buffer | null): void {
    const key = place.join('/');
    if (entry.holds && this.#isUnchecked(place)) this.moveBelow(key, key);
    this.database.run(
      'INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)',
      ...place,
      recordOf(place, entry),
      pinned,
    );
  }

  /** Moves all rows below one key to below another, with new checksums. */
  moveBelow(from: string, to: string): void {
    const folders = this.database.all<{ parent: string }>(
      `SELECT DISTINCT parent FROM entries WHERE ${within('parent')} ORDER BY parent DESC`,
      ...rangeOfKey(from),
    );
    // The deepest rows go first, while the folders above them are still as they were.
    for (const { parent } of folders) {
      const newParent = to + parent.slice(from.length);
      for (const { name, record } of this.#rowsIn(parent))
        this.database.run(
          'UPDATE entries SET parent = ?, record = ? WHERE parent = ? AND name_key = ?',
          newParent,
          recordOf([newParent, name], this.#decode([parent, name], record)),
          parent,
          name,
        );
    }
  }

  #recordAt(place: RowKey): Buffer | undefined {
    return this.database.get<{ record: Buffer }>(
      'SELECT record FROM entries WHERE parent = ? AND name_key = ?',
      ...place,
    )?.record;
  }

  #rowsIn(parent: string): { name: string; record: Buffer }[] {
    return this.database.all(
      'SELECT name_key AS name, record FROM entries WHERE parent = ?',
      parent,
    );
  }

  #decode(place: RowKey, record: Buffer): Entry {
    const found = decodeChecked(entryCodec, record, contextOf(place));
    if (found && (found.isIntact || this.#isBelowUnchecked(place))) return found.value;
    throw this.database.damage();
  }

  #isUnchecked(place: RowKey): boolean {
    const record = this.#recordAt(place);
    return record !== undefined && lacksChecksum(entryCodec, record);
  }

  #isBelowUnchecked([parent]: RowKey): boolean {
    if (!parent.startsWith('/')) return false;
    const folder = rowKeyOf(parent);
    return this.#isUnchecked(folder) || this.#isBelowUnchecked(folder);
  }
}
