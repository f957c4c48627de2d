import { sealedBytes } from '../base/chunks.js';
import { LanStoreError } from '../base/errors.js';
import { transactionOf } from '../base/ids.js';
import type { Sql } from '../persist/sql.js';
import type { Packs } from './packs.js';
import type { Extent, PutFile } from './types.js';

interface UsedPack {
  id: Buffer;
  number: number;
  bytes: number;
  isPublished: boolean;
}

interface Checked {
  extent: Extent;
  pack: UsedPack;
}

function malformed(what: string): LanStoreError {
  return new LanStoreError('malformed', `The file's extents ${what}.`);
}

/** Records where versions' bytes are, for one command. A long list arrives in parts, each written once. */
export class ExtentWriter {
  /** Small files in a row share it. */
  #lastPack: UsedPack | undefined;

  constructor(
    private readonly sql: Sql,
    private readonly packs: Packs,
    private readonly transaction: Buffer | undefined,
  ) {}

  stage(draft: number, extents: Extent[]): void {
    for (const checked of this.#check(extents, this.#stagedEnd(draft))) {
      this.sql.run(
        'INSERT INTO staged_extents VALUES (?, ?, ?, ?, ?, ?, ?, ?)',
        ...this.#draftKey(draft),
        ...columns(checked),
      );
    }
  }

  /**
   * Throws unless the extents cover the file exactly, with bytes of this transaction's packs.
   * Changes nothing, and returns the step that gives them to a version.
   */
  prepare({ size, draft, extents }: PutFile): (version: number) => void {
    const start = draft === undefined ? 0 : this.#stagedEnd(draft);
    const all = this.#check(extents, start);
    if (extents.reduce((end, { bytes }) => end + bytes, start) !== size)
      throw malformed('do not add up to its size');
    return (version) => {
      if (draft !== undefined) this.#adopt(version, draft);
      for (const checked of all) {
        const { pack } = checked;
        this.sql.run(
          'INSERT INTO extents VALUES (?, ?, ?, ?, ?, ?, ?)',
          version,
          ...columns(checked),
        );
        if (!pack.isPublished)
          this.sql.run('UPDATE packs SET published = 1 WHERE number = ?', pack.number);
        pack.isPublished = true;
      }
    };
  }

  #adopt(version: number, draft: number): void {
    this.sql.run(
      `INSERT INTO extents SELECT ?, position, bytes, pack, offset, key, first_chunk
       FROM staged_extents WHERE transaction_id = ? AND draft = ?`,
      version,
      ...this.#draftKey(draft),
    );
    this.sql.run(
      'DELETE FROM staged_extents WHERE transaction_id = ? AND draft = ?',
      ...this.#draftKey(draft),
    );
    this.sql.run(
      'UPDATE packs SET published = 1 WHERE number IN (SELECT pack FROM extents WHERE version = ?)',
      version,
    );
  }

  #stagedEnd(draft: number): number {
    const last = this.sql.get<{ end: number }>(
      `SELECT position + bytes AS "end" FROM staged_extents
       WHERE transaction_id = ? AND draft = ? ORDER BY position DESC LIMIT 1`,
      ...this.#draftKey(draft),
    );
    return last?.end ?? 0;
  }

  #draftKey(draft: number): [Buffer | null, number] {
    return [this.transaction ?? null, draft];
  }

  #check(extents: Extent[], start: number): Checked[] {
    let position = start;
    return extents.map((extent) => {
      const pack = this.#pack(extent.pack);
      if (extent.position !== position || extent.bytes === 0)
        throw malformed('have a gap or an overlap');
      if (extent.offset + sealedBytes(extent.bytes) > pack.bytes)
        throw malformed('reach beyond a pack');
      position += extent.bytes;
      return { extent, pack };
    });
  }

  #pack(id: Buffer): UsedPack {
    if (this.#lastPack?.id.equals(id)) return this.#lastPack;
    const row = this.transaction?.equals(transactionOf(id)) ? this.packs.row(id) : undefined;
    if (!row) throw malformed('name a pack that this upload has not committed');
    return (this.#lastPack = { id, number: row.number, bytes: row.bytes, isPublished: false });
  }
}

function columns({ extent, pack }: Checked): (number | Buffer)[] {
  return [extent.position, extent.bytes, pack.number, extent.offset, extent.key, extent.firstChunk];
}
