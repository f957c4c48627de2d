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

/** Changes to folders' totals, written once for all operations of a command. */
export class Totals {
  /** About how many rows' worth of work it has done. */
  steps = 0;
  readonly #deltas = new Map<number, Counts & { byUser: Map<number, number> }>();

  constructor(
    private readonly sql: Sql,
    private readonly slot: number,
  ) {}

  /** A folder's row must have been read after the last `write`. */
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

  /** For a change that leaves them as they are, so that caches find it. */
  touch(from: Ancestry): void {
    this.add(from, { size: 0, files: 0, folders: 0, byUser: [] }, 1);
  }

  forget(): void {
    this.#deltas.clear();
  }

  /** With the changes that are not written yet. */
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
