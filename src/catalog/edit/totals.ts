/**
 * Keeps the totals of folders: the size, files and folders below each, and the size by user.
 *
 * A `Totals` collects the changes of one command in memory, so that each folder is written once for many operations.
 * The rows are out of date until `write`, which the caller must call before the command ends.
 */
import type { Sql } from '../../persist/sqlite/sql.js';
import { ROOT_FOLDER } from '../schema.js';
import type { EntryRow } from '../tree/tree.js';

type Counts = Pick<EntryRow, 'size' | 'files' | 'folders'>;

/** What an entry adds to the folders above it. */
export interface Weight extends Counts {
  byUser: { user: number; bytes: number }[];
}

interface Ancestry {
  number: number;
  parent: Ancestry | undefined;
}

export class Totals {
  /** The work done so far, in units of about one written row. */
  steps = 0;
  readonly #deltas = new Map<number, Counts & { byUser: Map<number, number> }>();

  constructor(
    private readonly sql: Sql,
    private readonly slot: number,
  ) {}

  /** What an entry adds to the folders above it. A folder's row must have been read after the last `write`. */
  weightOf({ number, type, size, files, folders, writer }: EntryRow): Weight {
    if (type !== 'directory')
      return {
        size,
        files: 1,
        folders: 0,
        byUser: writer === null ? [] : [{ user: writer, bytes: size }],
      };
    return {
      size,
      files,
      folders: folders + 1,
      byUser: this.sql.all('SELECT user, bytes FROM usage WHERE folder = ? AND bytes != 0', number),
    };
  }

  add(from: Ancestry, weight: Weight, sign: 1 | -1): void {
    for (let folder: Ancestry | undefined = from; folder; folder = folder.parent) {
      const delta = this.#deltas.get(folder.number) ?? {
        size: 0,
        files: 0,
        folders: 0,
        byUser: new Map<number, number>(),
      };
      delta.size += sign * weight.size;
      delta.files += sign * weight.files;
      delta.folders += sign * weight.folders;
      for (const { user, bytes } of weight.byUser)
        delta.byUser.set(user, (delta.byUser.get(user) ?? 0) + sign * bytes);
      this.#deltas.set(folder.number, delta);
      this.steps += (1 + weight.byUser.length) / 32;
    }
  }

  /** Marks the folders as changed without changing their totals, so that caches list them again. */
  touch(from: Ancestry): void {
    this.add(from, { size: 0, files: 0, folders: 0, byUser: [] }, 1);
  }

  forget(): void {
    this.#deltas.clear();
  }

  /** The bytes that count against a user's quota, including the changes that are not written yet. */
  usedBy(user: number): number {
    const bytes = this.sql.value<number>(
      'SELECT bytes FROM usage WHERE folder = ? AND user = ?',
      ROOT_FOLDER,
      user,
    );
    return (bytes ?? 0) + (this.#deltas.get(ROOT_FOLDER)?.byUser.get(user) ?? 0);
  }

  write(): void {
    for (const [number, { size, files, folders, byUser }] of this.#deltas) {
      this.sql.run(
        'UPDATE entries SET size = size + ?, files = files + ?, folders = folders + ?, below_slot = ? WHERE number = ?',
        size,
        files,
        folders,
        this.slot,
        number,
      );
      this.steps += 1 + byUser.size;
      for (const [user, bytes] of byUser)
        this.sql.run(
          'INSERT INTO usage VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET bytes = bytes + excluded.bytes',
          number,
          user,
          bytes,
        );
    }
    this.#deltas.clear();
  }
}
