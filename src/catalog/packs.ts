import { LanStoreError } from '../base/errors.js';
import { packIdFor } from '../base/ids.js';
import type { Sql } from '../persist/sql.js';
import type { Pack, PackCommit } from './types.js';

interface PackRow {
  number: number;
  bytes: number;
  codec: string;
  k: number;
  m: number;
  shardBytes: number;
  published: number;
}

const PACK_COLUMNS = 'number, bytes, codec, k, m, shard_bytes AS shardBytes, published';

export interface PackHealth {
  total: number;
  degraded: number;
  unavailable: number;
  /** The fewest further failures that some pack survives. Undefined with no packs. */
  margin: number | undefined;
}

/** The committed packs, and which node holds each shard. */
export class Packs {
  constructor(private readonly sql: Sql) {}

  row(id: Buffer): PackRow | undefined {
    return this.sql.get<PackRow>(`SELECT ${PACK_COLUMNS} FROM packs WHERE id = ?`, id);
  }

  get(id: Buffer): Pack | undefined {
    const row = this.row(id);
    if (!row) return undefined;
    const { bytes, codec, k, m } = row;
    const shards = this.sql.all<Pack['shards'][number]>(
      'SELECT node, root FROM shards WHERE pack = ? ORDER BY position',
      row.number,
    );
    return { id, bytes, code: { codec, k, m }, shards };
  }

  commit({ pack: { id, bytes, code, shards }, shardBytes, replaces }: PackCommit): void {
    if (this.row(id)) throw new LanStoreError('exists', 'The pack is committed already.');
    const old = replaces && this.row(replaces);
    if (replaces && old?.bytes !== bytes)
      throw new LanStoreError('not-found', 'There is no such pack to replace.');
    if (old) this.#drop(old);
    // Extents know a pack by its number.
    const number = this.sql.run(
      'INSERT INTO packs VALUES (?, ?, ?, ?, ?, ?, ?, ?)',
      old?.number ?? null,
      id,
      bytes,
      code.codec,
      code.k,
      code.m,
      shardBytes,
      old?.published ?? 0,
    );
    shards.forEach(({ node, root }, index) => {
      this.sql.run('INSERT INTO shards VALUES (?, ?, ?, ?)', number, index, node, root);
    });
    this.#count({ number, m: code.m, shardBytes }, 1);
  }

  /** Forgets the packs of an ended transaction that no version uses. */
  dropUnpublished(transaction: Buffer): void {
    const rows = this.sql.all<PackRow>(
      `SELECT ${PACK_COLUMNS} FROM packs WHERE id BETWEEN ? AND ? AND NOT published`,
      packIdFor(transaction, 0),
      packIdFor(transaction, 0xffff_ffff),
    );
    for (const row of rows) this.#drop(row);
  }

  /** Up to `most` packs with ids from `first` and below `end` that have a shard on one of these nodes. */
  onNodes(nodes: number[], first: Buffer, end: Buffer, most: number): Pack[] {
    const rows = this.sql.all<{ id: Buffer }>(
      `SELECT id FROM packs WHERE id >= ? AND id < ? AND EXISTS
         (SELECT 1 FROM shards WHERE pack = number AND +node IN (SELECT value FROM json_each(?)))
       ORDER BY id LIMIT ?`,
      first,
      end,
      JSON.stringify(nodes),
      most,
    );
    return rows.flatMap(({ id }) => this.get(id) ?? []);
  }

  storedBytesByNode(): Map<number, number> {
    const rows = this.sql.all<{ id: number; bytes: number }>(
      'SELECT id, stored_bytes AS bytes FROM nodes',
    );
    return new Map(rows.map(({ id, bytes }) => [id, bytes]));
  }

  /** Takes time in proportion to what the absent nodes hold. */
  health(absentNodes: number[]): PackHealth {
    const counts = this.sql.all<{ m: number; packs: number }>(
      'SELECT m, packs FROM pack_counts WHERE packs > 0',
    );
    const harmed = this.sql.all<{ margin: number; packs: number }>(
      `SELECT m - absent AS margin, count(*) AS packs
       FROM (SELECT pack, count(*) AS absent FROM shards
             WHERE node IN (SELECT value FROM json_each(?)) GROUP BY pack)
       JOIN packs ON number = pack GROUP BY margin`,
      JSON.stringify(absentNodes),
    );
    const sum = (rows: { packs: number }[]): number =>
      rows.reduce((all, row) => all + row.packs, 0);
    const margins = [...counts.map(({ m }) => m), ...harmed.map(({ margin }) => margin)];
    return {
      total: sum(counts),
      degraded: sum(harmed.filter(({ margin }) => margin >= 0)),
      unavailable: sum(harmed.filter(({ margin }) => margin < 0)),
      margin: margins.length > 0 ? Math.max(0, Math.min(...margins)) : undefined,
    };
  }

  #drop(row: PackRow): void {
    this.#count(row, -1);
    this.sql.run('DELETE FROM shards WHERE pack = ?', row.number);
    this.sql.run('DELETE FROM packs WHERE number = ?', row.number);
  }

  #count(
    { number, m, shardBytes }: Pick<PackRow, 'number' | 'm' | 'shardBytes'>,
    sign: 1 | -1,
  ): void {
    this.sql.run(
      'INSERT INTO pack_counts VALUES (?, ?) ON CONFLICT DO UPDATE SET packs = packs + excluded.packs',
      m,
      sign,
    );
    this.sql.run(
      'UPDATE nodes SET stored_bytes = stored_bytes + ? WHERE id IN (SELECT node FROM shards WHERE pack = ?)',
      sign * shardBytes,
      number,
    );
  }
}
