/**
 * The contents of files: which bytes of which packs make up each one. Equal files share a content.
 *
 * A content is dropped with its last version, and a pack with its last extent. A dropped content becomes an orphan,
 * whose extents are swept in bounded steps. Its number is not reused until that is done.
 */
import { CHUNK_BYTES, INDEX_POSITION, SEALED_CHUNK_BYTES, sealedBytes } from '../../base/chunks.js';
import { present } from '../../base/errors.js';
import { packIdFor } from '../../base/ids.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { Relocation } from '../../protocol/records.js';
import type { Packs } from './packs.js';

/** The bytes of one or more versions. Appends add to it in place, and each version ends at its own size. */
export interface ContentRow {
  number: number;
  /** Where the content's longest version ends. */
  end: number;
  /** The size of the content's first version. The two hashes are of that version too. */
  size: number;
  blake3: Buffer | null;
  proof: Buffer | null;
  user: number;
  upload: Buffer | null;
  /** The size of the list of chunks that is stored at `INDEX_POSITION`. */
  indexBytes: number;
}

export interface ExtentRow {
  position: number;
  bytes: number;
  pack: number;
  offset: number;
  key: Buffer;
  /** The number of the extent's first chunk among the chunks that were sealed under its key. */
  firstChunk: number;
  /** The bytes of the first chunk before the extent, and those of the last chunk after it. */
  lead: number;
  trail: number;
  /** 1 if the key has sealed more than this extent. Readers then get the keys of single chunks, and never this one. */
  isPart: number;
}

/** The content of empty files, which has no row. */
export const NO_CONTENT = 0;

const CONTENT =
  'SELECT number, "end", size, blake3, proof, user, upload, index_bytes AS indexBytes FROM contents';
const EXTENT =
  'position, bytes, pack, offset, key, first_chunk AS firstChunk, lead, trail, is_part AS isPart';
/** How many contents with one proof are considered for deduplication. */
const MAX_DUPLICATES = 8;
const PAGE_EXTENTS = 500;

/** The part of an extent between two positions of its file. */
export function sliceOf(extent: ExtentRow, start: number, end: number): ExtentRow {
  const { position, bytes, lead, trail } = extent;
  const from = Math.max(start, position);
  const to = Math.min(end, position + bytes);
  if (to - from === bytes) return extent;
  const first = lead + from - position;
  const last = lead + to - position;
  const skipped = Math.floor(first / CHUNK_BYTES);
  return {
    ...extent,
    position: from,
    bytes: to - from,
    offset: extent.offset + skipped * SEALED_CHUNK_BYTES,
    firstChunk: extent.firstChunk + skipped,
    lead: first - skipped * CHUNK_BYTES,
    trail: Math.min(lead + bytes + trail, Math.ceil(last / CHUNK_BYTES) * CHUNK_BYTES) - last,
    isPart: 1,
  };
}

export class Contents {
  constructor(
    private readonly sql: Sql,
    private readonly packs: Packs,
  ) {}

  get(number: number): ContentRow | undefined {
    return this.sql.get(`${CONTENT} WHERE number = ?`, number);
  }

  /** The latest few contents with this proof. */
  withProof(proof: Buffer): ContentRow[] {
    return this.sql.all(
      `${CONTENT} WHERE proof = ? ORDER BY number DESC LIMIT ${MAX_DUPLICATES}`,
      proof,
    );
  }

  draft(user: number, id: Buffer): ContentRow | undefined {
    return this.sql.get(`${CONTENT} WHERE user = ? AND draft = ?`, user, id);
  }

  /** Up to `limit` extents, from the one that holds `start` to the last that begins before `end`. */
  extents(content: number, start: number, end: number, limit: number): ExtentRow[] {
    return this.sql
      .all<ExtentRow>(
        `SELECT ${EXTENT} FROM extents WHERE content = ? AND position < ?
           AND position >= (SELECT max(position) FROM extents WHERE content = ? AND position <= ?)
         ORDER BY position LIMIT ?`,
        content,
        end,
        content,
        start,
        limit,
      )
      .filter(({ position, bytes }) => position + bytes > start);
  }

  /**
   * The distinct holders of the packs of up to `limit` extents that begin from `start` and before `end`. Each comes
   * with the `end` of its last extent.
   */
  holders(
    content: number,
    start: number,
    end: number,
    limit: number,
  ): { k: number; nodes: number[]; end: number }[] {
    return this.sql
      .all<{ k: number; nodes: string; last: number }>(
        `SELECT k, (SELECT json_group_array(node) FROM shards WHERE pack = number) AS nodes, max(last) AS last
         FROM (SELECT pack AS used, position + bytes AS last FROM extents
               WHERE content = ? AND position >= ? AND position < ? ORDER BY position LIMIT ?)
         CROSS JOIN packs ON number = used GROUP BY 1, 2`,
        content,
        start,
        end,
        limit,
      )
      .map(({ k, nodes, last }) => ({ k, nodes: JSON.parse(nodes) as number[], end: last }));
  }

  /**
   * How many further failures all of a content's packs survive with these nodes up. The packs of `exceptUpload` are
   * left out, since its client checks them.
   */
  margin(content: number, upNodes: number[], exceptUpload: Buffer | undefined): number {
    const [first, last] = exceptUpload
      ? [packIdFor(exceptUpload, 0), packIdFor(exceptUpload, 0xffff_ffff)]
      : [null, null];
    const margin = this.sql.value<number>(
      `SELECT min(m - (SELECT count(*) FROM shards WHERE pack = number AND (invalid OR +node NOT IN (SELECT value FROM json_each(?))))) AS margin
       FROM packs WHERE number IN (SELECT pack FROM extents WHERE content = ?) AND NOT ifnull(id BETWEEN ? AND ?, 0)`,
      JSON.stringify(upNodes),
      content,
      first,
      last,
    );
    return margin ?? Infinity;
  }

  /** The byte ranges of a pack that some extent uses, in order. Undefined if it has more than `limit` extents. */
  liveRanges(
    pack: number,
    limit: number,
  ): { ranges: { start: number; end: number }[]; extents: number } | undefined {
    const rows = this.sql.all<{ start: number; plainBytes: number }>(
      'SELECT offset AS start, lead + bytes + trail AS plainBytes FROM extents WHERE pack = ? ORDER BY offset LIMIT ?',
      pack,
      limit + 1,
    );
    const ranges: { start: number; end: number }[] = [];
    for (const { start, plainBytes } of rows) {
      const last = ranges.at(-1);
      const end = start + sealedBytes(plainBytes);
      if (last && start <= last.end) last.end = Math.max(last.end, end);
      else ranges.push({ start, end });
    }
    return rows.length > limit ? undefined : { ranges, extents: rows.length };
  }

  /**
   * The packs that a content lies in, in the order of its bytes, up to `end`. One may come more than once. They are
   * read a page at a time, so the caller may pause between them.
   */
  *packsOf(content: number, end = Number.MAX_SAFE_INTEGER): Generator<number> {
    for (let after = -1; ;) {
      const page = this.sql.all<{ position: number; pack: number }>(
        `SELECT position, pack FROM extents WHERE content = ? AND position > ? AND position < ?
         ORDER BY position LIMIT ${PAGE_EXTENTS}`,
        content,
        after,
        end,
      );
      yield* new Set(page.map(({ pack }) => pack));
      const last = page[PAGE_EXTENTS - 1];
      if (!last) return;
      after = last.position;
    }
  }

  /**
   * The contents at the start and at the end of a pack, the larger first. Files are packed end to end, so these are the
   * ones that go on in other packs.
   */
  atEndsOf(pack: number): { number: number; end: number }[] {
    return this.sql.all(
      `SELECT number, "end" FROM contents WHERE number IN (
         (SELECT content FROM extents WHERE pack = ? ORDER BY offset LIMIT 1),
         (SELECT content FROM extents WHERE pack = ? ORDER BY offset DESC LIMIT 1))
       ORDER BY "end" DESC`,
      pack,
      pack,
    );
  }

  /** Whether some content lies both in this pack and in another. */
  continuesElsewhere(pack: number): boolean {
    return this.sql.has(
      `SELECT 1 FROM extents WHERE content IN (SELECT content FROM extents WHERE pack = ?) AND +pack != ? LIMIT 1`,
      pack,
      pack,
    );
  }

  entriesUsing(pack: number): number[] {
    const sql =
      'SELECT DISTINCT entry FROM versions WHERE content IN (SELECT content FROM extents WHERE pack = ?)';
    return this.sql.column(sql, pack);
  }

  extentsIn(pack: number): (ExtentRow & { content: number })[] {
    return this.sql.all(
      `SELECT content, ${EXTENT} FROM extents WHERE pack = ? ORDER BY offset`,
      pack,
    );
  }

  /** Points the extents in these ranges of other packs to their copies in this one. */
  relocate(relocations: Relocation[], target: number): void {
    const sources = new Set<number>();
    for (const { pack, start, end, to } of relocations) {
      const number = this.packs.row(pack)?.number;
      if (number === undefined) continue;
      sources.add(number);
      this.sql.run(
        `UPDATE extents SET pack = ?, offset = offset + ? WHERE pack = ? AND offset >= ? AND offset < ?
           AND offset + lead + bytes + trail + (lead + bytes + trail + ${CHUNK_BYTES - 1}) / ${CHUNK_BYTES} * ${SEALED_CHUNK_BYTES - CHUNK_BYTES} <= ?`,
        target,
        to - start,
        number,
        start,
        end,
        end,
      );
    }
    this.packs.dropIfUnused([...sources, target]);
  }

  /** The number for a new content. That of an orphan is not free yet, since its extents are still being swept. */
  nextNumber(): number {
    const sql = `SELECT 1 + max(ifnull((SELECT max(number) FROM contents), 0), ifnull((SELECT max(content) FROM orphans), 0)) AS number`;
    return present(this.sql.value<number>(sql));
  }

  addExtent(
    content: number,
    { position, bytes, pack, offset, key, firstChunk, lead, trail, isPart }: ExtentRow,
  ): void {
    this.sql.run(
      'INSERT INTO extents VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)',
      content,
      position,
      bytes,
      pack,
      offset,
      key,
      firstChunk,
      lead,
      trail,
      isPart,
    );
  }

  /** Takes a range out of a content, and leaves a gap. */
  cut(content: number, start: number, end: number): void {
    const touched = start < end ? this.extents(content, start, end, -1) : [];
    for (const extent of touched) {
      this.sql.run(
        'DELETE FROM extents WHERE content = ? AND position = ?',
        content,
        extent.position,
      );
      if (extent.position < start) this.addExtent(content, sliceOf(extent, 0, start));
      if (extent.position + extent.bytes > end)
        this.addExtent(content, sliceOf(extent, end, Infinity));
    }
    this.packs.dropIfUnused(touched.map(({ pack }) => pack));
  }

  /** Frees what no version needs any more, after one of the content's versions has been dropped. */
  release(content: number): void {
    const row = this.get(content);
    const size = this.sql.value<number>(
      'SELECT max(size) AS size FROM versions WHERE content = ?',
      content,
    );
    if (!row || size === row.end) return;
    if (size === undefined) return this.orphan(content);
    this.cut(content, size, INDEX_POSITION);
    this.sql.run('UPDATE contents SET "end" = ? WHERE number = ?', size, content);
  }

  orphan(content: number): void {
    this.sql.run('DELETE FROM contents WHERE number = ?', content);
    this.sql.run('INSERT OR IGNORE INTO orphans VALUES (?)', content);
  }

  /** Up to `limit` drafts that were last extended before this time, by uploads that have ended. */
  idleDrafts(beforeMs: number, limit: number): number[] {
    return this.sql.column(
      `SELECT number FROM contents INDEXED BY drafts WHERE draft IS NOT NULL AND active_ms <= ?
           AND NOT EXISTS (SELECT 1 FROM transactions WHERE id = upload AND ended_ms IS NULL) LIMIT ?`,
      beforeMs,
      limit,
    );
  }

  get hasOrphans(): boolean {
    return this.sql.has('SELECT 1 FROM orphans');
  }

  /** Drops up to `limit` extents of orphans. Returns how many orphans it found, and so 0 once all are gone. */
  sweep(limit: number): number {
    const packs: number[] = [];
    const orphans = this.sql.column<number>(
      'SELECT content FROM orphans ORDER BY content LIMIT ?',
      limit,
    );
    for (const content of orphans) {
      const released = this.sql.column<number>(
        'DELETE FROM extents WHERE content = ? AND position IN (SELECT position FROM extents WHERE content = ? ORDER BY position LIMIT ?) RETURNING pack',
        content,
        content,
        limit - packs.length,
      );
      if (packs.push(...released) >= limit) break;
      this.sql.run('DELETE FROM orphans WHERE content = ?', content);
    }
    this.packs.dropIfUnused(packs);
    return orphans.length;
  }
}
