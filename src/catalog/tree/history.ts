/**
 * The versions of files. A version's bytes never change, and a file's present version is dropped only when the file is
 * purged. Dropping a version releases its content.
 *
 * An intermediate version is one that was saved while its writer still had the file open. Once another has built on it,
 * it is no longer listed, and soon collected.
 */
import { present } from '../../base/errors.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { Contents } from '../data/contents.js';

export interface VersionRow {
  number: number;
  id: Buffer;
  entry: number;
  /** The version number that users see. */
  ordinal: number;
  parent: Buffer | null;
  content: number;
  size: number;
  /** The hash of the whole file. It is null after a change in place, since no client has seen all the bytes. */
  blake3: Buffer | null;
  mtimeMs: number;
  executable: number;
  user: number;
  device: number;
  /** The journal that the version came from, or 0. */
  author: number;
  createdMs: number;
  /** Set only for an intermediate version: the writer that has the file open. */
  writer: Buffer | null;
}

/** Stands for the writer of a version that has the appends of several. Only another append may drop such a version. */
export const SEVERAL_WRITERS = Buffer.from('several');

const SELECT = `SELECT number, id, entry, ordinal, parent, content, size, blake3, mtime_ms AS mtimeMs, executable,
  user, device, author, created_ms AS createdMs, writer FROM versions`;
/** Leaves out the intermediate versions that have been built on, which stay only for their present readers. */
const IS_KEPT = '(writer IS NULL OR superseded_ms IS NULL)';

export class History {
  constructor(
    private readonly sql: Sql,
    private readonly contents: Contents,
  ) {}

  get(number: number): VersionRow {
    return present(this.sql.get<VersionRow>(`${SELECT} WHERE number = ?`, number));
  }

  withId(id: Buffer): VersionRow | undefined {
    return this.sql.get(`${SELECT} WHERE id = ?`, id);
  }

  /** Up to `limit` versions of a file, oldest first, with version numbers above `after`. */
  of(entry: number, after: number, limit: number): VersionRow[] {
    return this.sql.all(
      `${SELECT} WHERE entry = ? AND ordinal > ? AND ${IS_KEPT} ORDER BY ordinal LIMIT ?`,
      entry,
      after,
      limit,
    );
  }

  latestBy(entry: number, who: 'device' | 'author', id: number): VersionRow | undefined {
    return this.sql.get(
      `${SELECT} WHERE entry = ? AND ${who} = ? ORDER BY ordinal DESC LIMIT 1`,
      entry,
      id,
    );
  }

  anyWith(content: number, size: number): VersionRow | undefined {
    return this.sql.get(`${SELECT} WHERE content = ? AND size = ? LIMIT 1`, content, size);
  }

  proofOf({ content, size }: Pick<VersionRow, 'content' | 'size'>): Buffer | undefined {
    const row = this.contents.get(content);
    return row?.size === size ? (row.proof ?? undefined) : undefined;
  }

  wasSupersededBy(number: number, timeMs: number): boolean {
    return this.sql.has(
      'SELECT 1 FROM versions WHERE number = ? AND superseded_ms <= ?',
      number,
      timeMs,
    );
  }

  get isEmpty(): boolean {
    return !this.sql.has('SELECT 1 FROM versions');
  }

  add(row: Omit<VersionRow, 'number'>): number {
    return this.sql.run(
      'INSERT INTO versions VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, NULL)',
      row.id,
      row.entry,
      row.ordinal,
      row.parent,
      row.content,
      row.size,
      row.blake3,
      row.mtimeMs,
      row.executable,
      row.user,
      row.device,
      row.author,
      row.createdMs,
      row.writer,
    );
  }

  /** Marks a version as replaced. With `isKept`, an intermediate version becomes a full one. */
  supersede(number: number, timeMs: number, isKept: boolean): void {
    this.sql.run(
      'UPDATE versions SET superseded_ms = ?, writer = iif(?, NULL, writer) WHERE number = ?',
      timeMs,
      Number(isKept),
      number,
    );
  }

  finish(number: number, writer: Buffer): void {
    this.sql.run(
      'UPDATE versions SET writer = NULL WHERE number = ? AND writer IN (?, ?)',
      number,
      writer,
      SEVERAL_WRITERS,
    );
  }

  /** The ids of up to `limit` versions that were superseded no later than this time. */
  supersededBy(timeMs: number, which: 'all' | 'intermediate', limit: number): Buffer[] {
    const sql = `SELECT id FROM versions WHERE superseded_ms <= ? ${which === 'all' ? '' : 'AND writer IS NOT NULL'} LIMIT ?`;
    return this.sql.column(sql, timeMs, limit);
  }

  /**
   * Finds up to `limit` versions that are older than the latest `count` of their files, in the files after entry
   * `after`. `next` is the `after` for the next call.
   */
  beyondCount(
    count: number,
    after: number,
    limit: number,
  ): { ids: Buffer[]; next: number | undefined } {
    const entries = this.sql.column<number>(
      'SELECT DISTINCT entry FROM versions WHERE entry > ? ORDER BY entry LIMIT ?',
      after,
      limit,
    );
    const ids: Buffer[] = [];
    for (const entry of entries) {
      const oldest = this.sql.column<Buffer>(
        `SELECT id FROM versions WHERE entry = ? AND ${IS_KEPT} ORDER BY ordinal DESC LIMIT ? OFFSET ?`,
        entry,
        limit - ids.length,
        count,
      );
      if (ids.push(...oldest) >= limit) return { ids, next: entry - 1 };
    }
    return { ids, next: entries[limit - 1] };
  }

  /** Drops these versions, but never the present version of a file. Returns how many it has dropped. */
  prune(ids: Buffer[]): number {
    return ids.filter((id) => this.#drop('id = ? AND superseded_ms IS NOT NULL', id) > 0).length;
  }

  /**
   * Drops up to `limit` versions of a removed file, except those that readers hold. Returns how many it has dropped.
   */
  dropAll(entry: number, limit: number, isHeld: (id: Buffer) => boolean): number {
    const ids = this.sql.column<Buffer>(
      'SELECT id FROM versions WHERE entry = ? ORDER BY ordinal LIMIT ?',
      entry,
      limit,
    );
    return ids.filter((id) => !isHeld(id) && this.#drop('id = ?', id) > 0).length;
  }

  #drop(where: string, id: Buffer): number {
    const contents = this.sql.column<number>(
      `DELETE FROM versions WHERE ${where} RETURNING content`,
      id,
    );
    for (const content of contents) this.contents.release(content);
    return contents.length;
  }
}
