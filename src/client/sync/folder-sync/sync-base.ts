/**
 * The base of a synced folder: what the local folder and the remote one had in common when they were last in step.
 *
 * Items go by key, which is the path within the folder as `nameKey` spells it, with a leading slash. The process that
 * holds the pair's lock owns the database. Changes stay in memory until `save` writes them in one transaction.
 */
import { isDeepStrictEqual } from 'node:util';
import { SharedDatabase, type SharedSchema } from '../../../persist/sqlite/shared-database.js';
import type { Entry } from '../../../protocol/records.js';

const LAYOUT: SharedSchema = {
  what: "The record of a folder's last sync",
  isDurable: true,
  remedy: 'Delete it. The next sync then merges the two folders, and removes nothing.',
  migrations: [
    `
    CREATE TABLE state (author BLOB NOT NULL, epoch INTEGER NOT NULL, top BLOB, is_pulling INTEGER NOT NULL DEFAULT 0) STRICT;
    CREATE TABLE items (
      key TEXT PRIMARY KEY, type TEXT NOT NULL, identity TEXT NOT NULL, stamp TEXT NOT NULL, executable INTEGER NOT NULL,
      hash BLOB, target TEXT, entry BLOB, version BLOB, slot INTEGER NOT NULL
    ) STRICT, WITHOUT ROWID;`,
  ],
};

/**
 * An item whose content the cluster has stored, so that the local copy may be replaced for as long as the cluster
 * keeps that.
 */
export interface SyncedItem {
  type: Entry['type'];
  /** `identity` and `stamp` are as in `ScannedItem`. With an empty stamp, the next push hashes the file again. */
  identity: string;
  stamp: string;
  executable: number;
  hash: Buffer | null;
  target: string | null;
  /** The id of the remote entry. Null for a new item, until it has been seen in a listing. */
  entry: Buffer | null;
  /** The version that has `hash`. Null from when a content is sent until it has been seen in a listing. */
  version: Buffer | null;
  /** The user has had all that the entry held at this slot, and so may remove that. */
  slot: number;
}

interface PairState {
  author: Buffer;
  epoch: number;
  top: Buffer | null;
}

export class SyncBase {
  readonly items = new Map<string, SyncedItem>();
  /** The keys that have changed in memory, each with what the database still has for it. */
  readonly unsaved = new Map<string, SyncedItem | undefined>();
  readonly #database: SharedDatabase;

  constructor(path: string) {
    this.#database = new SharedDatabase(path, LAYOUT);
    this.#database.fillReserve();
    for (const { key, ...synced } of this.#database.all<SyncedItem & { key: string }>(
      'SELECT * FROM items',
    ))
      this.items.set(key, synced);
  }

  get state(): PairState | undefined {
    return this.#database.get('SELECT author, epoch, top FROM state');
  }

  /** Whether a pull was killed, and so may have written files that are not recorded. */
  get wasPulling(): boolean {
    return this.#database.get('SELECT 1 FROM state WHERE is_pulling') !== undefined;
  }

  setPulling(isPulling: boolean): void {
    this.#write(() => this.#database.run('UPDATE state SET is_pulling = ?', Number(isPulling)));
  }

  /** Forgets every item, so that nothing counts as removed on either side. */
  restart({ author, epoch, top }: PairState): void {
    this.items.clear();
    this.unsaved.clear();
    this.#write(() => {
      this.#database.run('DELETE FROM items');
      this.#database.run(
        'INSERT OR REPLACE INTO state (rowid, author, epoch, top) VALUES (1, ?, ?, ?)',
        author,
        epoch,
        top,
      );
    });
  }

  set(key: string, synced: SyncedItem | undefined): void {
    if (isDeepStrictEqual(this.items.get(key), synced)) return;
    if (!this.unsaved.has(key)) this.unsaved.set(key, this.items.get(key));
    if (synced) this.items.set(key, synced);
    else this.items.delete(key);
  }

  /** Drops the changes that have not been saved. */
  revert(): void {
    for (const [key, saved] of this.unsaved) this.set(key, saved);
    this.unsaved.clear();
  }

  /** Moves an item with all that is below it. Without `to`, they are forgotten. */
  move(from: string, to: string | undefined): void {
    const all =
      this.items.get(from)?.type === 'directory'
        ? [...this.items.keys()].filter((key) => isBelow(key, from))
        : [];
    for (const key of [from, ...all]) {
      if (to !== undefined) this.set(to + key.slice(from.length), this.items.get(key));
      this.set(key, undefined);
    }
  }

  save(): void {
    const database = this.#database;
    if (this.unsaved.size === 0) return;
    this.#write(() => {
      for (const key of this.unsaved.keys()) {
        const synced = this.items.get(key);
        if (!synced) database.run('DELETE FROM items WHERE key = ?', key);
        else {
          const { type, identity, stamp, executable, hash, target, entry, version, slot } = synced;
          const row = [key, type, identity, stamp, executable, hash, target, entry, version, slot];
          database.run(
            'INSERT OR REPLACE INTO items VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)',
            ...row,
          );
        }
      }
    });
    this.unsaved.clear();
  }

  close(): void {
    this.#database.close();
  }

  #write(work: () => void): void {
    this.#database.despiteFullDisk(() => this.#database.atomically(work));
  }
}

/** Whether a file or symlink, as it was last synced, has what this entry has. */
export function hasContentOf(known: SyncedItem, { version, target, slot }: Entry): boolean {
  if (!version) return known.target === (target ?? null);
  if (!known.hash) return false;
  if (version.blake3) return known.hash.equals(version.blake3);
  return known.version?.equals(version.id) === true && known.slot === slot;
}

export function isBelow(key: string, folder: string): boolean {
  return key.startsWith(`${folder}/`);
}

/** The key of an item's folder. The top's key is empty. */
export function parentKey(key: string): string {
  return key.slice(0, key.lastIndexOf('/'));
}

/** Whether a key, or a folder above it, is among `keys`. */
export function isAmong(key: string, keys: { has(key: string): boolean }): boolean {
  for (let at = key; ; at = parentKey(at)) {
    if (keys.has(at)) return true;
    if (at === '') return false;
  }
}
