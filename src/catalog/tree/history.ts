import { present } from '../../base/errors.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { Contents } from '../data/contents.js';

export interface VersionRow {
  number: number;
  id: Buffer;
  entry: number;
  /** What users call its number. */
  ordinal: number;
  parent: Buffer | null;
  content: number;
  size: number;
  /** Null after a change in place: nobody has seen all its bytes. */
  blake3: Buffer | null;
  mtimeMs: number;
  executable: number;
  user: number;
  device: number;
  /** The journal that it came from, or 0. */
  author: number;
  createdMs: number;
  /** Of an intermediate version: who has the file open. */
  writer: Buffer | null;
}

/** In place of a writer: the version has the appends of several, and only another append may drop it. */
export const SEVERAL_WRITERS = Buffer.from('several');

const SELECT = `SELECT number, id, entry, ordinal, parent, content, size, blake3, mtime_ms AS mtimeMs, executable,
  user, device, author, created_ms AS createdMs, writer FROM versions`;
/** An intermediate version that has been built on is only waiting for its readers. */
const IS_KEPT = '(writer IS NULL OR superseded_ms IS NULL)';

/** The versions of files. */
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

  /** Up to `most` of a file's, oldest first, with numbers above `after`. */
  of(entry: number, after: number, most: number): VersionRow[] {
    return this.sql.all(
      `${SELECT} WHERE entry = ? AND ordinal > ? AND ${IS_KEPT} ORDER BY ordinal LIMIT ?`,
      entry,
      after,
      most,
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

  /** An intermediate version that `isKept` becomes a full one. */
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

  /** Up to `most` that were superseded no later than this: all, or only intermediate ones. */
  supersededBy(timeMs: number, which: 'all' | 'intermediate', most: number): Buffer[] {
    const sql = `SELECT id FROM versions WHERE superseded_ms <= ? ${which === 'all' ? '' : 'AND writer IS NOT NULL'} LIMIT ?`;
    return this.sql.column(sql, timeMs, most);
  }

  /** Of the next files with old versions, after entry `after`, those beyond the latest `count`. */
  beyondCount(
    count: number,
    after: number,
    most: number,
  ): { ids: Buffer[]; next: number | undefined } {
    const entries = this.sql.column<number>(
      'SELECT DISTINCT entry FROM versions WHERE entry > ? ORDER BY entry LIMIT ?',
      after,
      most,
    );
    const ids: Buffer[] = [];
    for (const entry of entries) {
      const oldest = this.sql.column<Buffer>(
        `SELECT id FROM versions WHERE entry = ? AND ${IS_KEPT} ORDER BY ordinal DESC LIMIT ? OFFSET ?`,
        entry,
        most - ids.length,
        count,
      );
      if (ids.push(...oldest) >= most) return { ids, next: entry - 1 };
    }
    return { ids, next: entries[most - 1] };
  }

  /** Never the present version of a file. Returns how many have gone. */
  prune(ids: Buffer[]): number {
    return ids.filter((id) => this.#drop('id = ? AND superseded_ms IS NOT NULL', id) > 0).length;
  }

  /** Up to `most` of a removed file's. */
  dropAll(entry: number, most: number, isHeld: (id: Buffer) => boolean): number {
    const ids = this.sql.column<Buffer>(
      'SELECT id FROM versions WHERE entry = ? ORDER BY ordinal LIMIT ?',
      entry,
      most,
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
