import { sealedBytes } from '../base/chunks.js';
import { LanStoreError } from '../base/errors.js';
import { transactionOf } from '../base/ids.js';
import type { Sql } from '../persist/sql.js';
import type { Packs } from './packs.js';
import type { CommandOf, Extent, PutFile } from './types.js';

function malformed(what: string): LanStoreError {
  return new LanStoreError('malformed', `The file's extents ${what}.`);
}

/** Where each version's bytes are. A long list arrives in parts, and each part is written once. */
export class Extents {
  constructor(
    private readonly sql: Sql,
    private readonly packs: Packs,
  ) {}

  /** Up to `most` extents of a version, from the one that holds `start` to the one before `end`. */
  between(version: Buffer, start: number, end: number, most: number): Extent[] {
    const row = this.sql.get<{ number: number }>(
      'SELECT number FROM versions WHERE id = ?',
      version,
    );
    if (!row) throw new LanStoreError('not-found', 'There is no such version.');
    return this.sql.all<Extent>(
      `SELECT position, e.bytes, packs.id AS pack, offset, key, first_chunk AS firstChunk
       FROM extents e JOIN packs ON packs.number = pack
       WHERE version = ? AND position < ?
         AND position >= (SELECT max(position) FROM extents WHERE version = ? AND position <= ?)
       ORDER BY position LIMIT ?`,
      row.number,
      end,
      row.number,
      start,
      most,
    );
  }

  stage({ transaction, draft, extents }: CommandOf<'stageExtents'>): void {
    const packs = this.#check(extents, this.#stagedEnd(transaction, draft), transaction);
    extents.forEach((extent, at) => {
      this.sql.run(
        'INSERT INTO staged_extents VALUES (?, ?, ?, ?, ?, ?, ?, ?)',
        transaction,
        draft,
        ...columns(extent, packs[at]),
      );
    });
  }

  /**
   * Throws unless the extents cover the file exactly, with bytes of this transaction's packs.
   * Changes nothing, and returns the step that gives them to a version.
   */
  prepare(
    { size, draft, extents }: PutFile,
    transaction: Buffer | undefined,
  ): (version: number) => void {
    const staged = transaction && draft !== undefined ? ([transaction, draft] as const) : undefined;
    const start = staged ? this.#stagedEnd(...staged) : 0;
    const packs = this.#check(extents, start, transaction);
    if (extents.reduce((end, { bytes }) => end + bytes, start) !== size)
      throw malformed('do not add up to its size');
    return (version) => {
      if (staged) this.#adopt(version, ...staged);
      extents.forEach((extent, at) => {
        this.sql.run(
          'INSERT INTO extents VALUES (?, ?, ?, ?, ?, ?, ?)',
          version,
          ...columns(extent, packs[at]),
        );
      });
      this.sql.run(
        'UPDATE packs SET published = 1 WHERE NOT published AND number IN (SELECT pack FROM extents WHERE version = ?)',
        version,
      );
    };
  }

  #adopt(version: number, transaction: Buffer, draft: number): void {
    this.sql.run(
      `INSERT INTO extents SELECT ?, position, bytes, pack, offset, key, first_chunk
       FROM staged_extents WHERE transaction_id = ? AND draft = ?`,
      version,
      transaction,
      draft,
    );
    this.sql.run(
      'DELETE FROM staged_extents WHERE transaction_id = ? AND draft = ?',
      transaction,
      draft,
    );
  }

  #stagedEnd(transaction: Buffer, draft: number): number {
    const last = this.sql.get<{ end: number }>(
      `SELECT position + bytes AS "end" FROM staged_extents
       WHERE transaction_id = ? AND draft = ? ORDER BY position DESC LIMIT 1`,
      transaction,
      draft,
    );
    return last?.end ?? 0;
  }

  /** Returns the row number of each extent's pack. */
  #check(extents: Extent[], start: number, transaction: Buffer | undefined): number[] {
    let position = start;
    return extents.map((extent) => {
      const pack = transaction?.equals(transactionOf(extent.pack))
        ? this.packs.row(extent.pack)
        : undefined;
      if (!pack) throw malformed('name a pack that this upload has not committed');
      if (extent.position !== position || extent.bytes === 0)
        throw malformed('have a gap or an overlap');
      if (extent.offset + sealedBytes(extent.bytes) > pack.bytes)
        throw malformed('reach beyond a pack');
      position += extent.bytes;
      return pack.number;
    });
  }
}

function columns(
  { position, bytes, offset, key, firstChunk }: Extent,
  pack = 0,
): (number | Buffer)[] {
  return [position, bytes, pack, offset, key, firstChunk];
}
