/**
 * Makes the contents of one command's new versions. A `ContentWriter` lives for that command, and bounds the extents
 * that it copies.
 *
 * New bytes may come only from packs of the command's transaction. Shared bytes may come only from a version that the
 * user may read, or from a content whose proof the user has given.
 */
import { INDEX_POSITION, sealedBytes } from '../../base/chunks.js';
import { LanStoreError, present } from '../../base/errors.js';
import { transactionOf } from '../../base/ids.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type {
  LinkFile,
  NewPiece,
  OperationOf,
  Piece,
  PutFile,
  Update,
} from '../../protocol/operations.js';
import { type ContentRow, type ExtentRow, NO_CONTENT, sliceOf } from '../data/contents.js';
import type { AccessCheck } from '../permissions/access-check.js';
import type { CatalogTables } from '../tables.js';
import type { VersionRow } from '../tree/history.js';

/** How many extents one command may copy. A file of a terabyte has 131,072 before it is edited. */
const MAX_COPIED_EXTENTS = 400_000;
/** How many unfinished large files one user may have. */
const MAX_DRAFTS_EACH = 2000;

/** A draft, or a content that was changed in place, has no first version whose size and hashes it could record. */
const NO_FIRST_VERSION = { size: 0, blake3: null, proof: null, indexBytes: 0 };

type WithPieces = OperationOf<'putFile' | 'extendDraft'>;

/** The part of a version that names its bytes. */
export type StoredContent = Pick<VersionRow, 'content' | 'size' | 'blake3'>;

/** A content that has been checked. Nothing is stored until `write` is called, which returns its number. */
export interface PreparedContent extends Omit<StoredContent, 'content'> {
  proof: Buffer | undefined;
  /** The number of the content, if it exists already. */
  content?: number;
  write(): number;
}

function malformed(what: string): LanStoreError {
  return new LanStoreError('malformed', `The file's pieces ${what}.`);
}

function outdated(): LanStoreError {
  return new LanStoreError(
    'outdated',
    'The stored data that it was to share has gone, or has lost a node meanwhile. Store it again.',
  );
}

export class ContentWriter {
  /** The pack that was looked up last. Consecutive small files usually share it. */
  #lastPack: { id: Buffer; number: number; bytes: number } | undefined;
  #copied = 0;

  constructor(
    private readonly sql: Sql,
    private readonly catalog: Pick<CatalogTables, 'contents' | 'packs' | 'history'>,
    private readonly upload: {
      user: number;
      transaction: Buffer | undefined;
      timeMs: number;
      accessCheck: AccessCheck;
    },
  ) {}

  /** Checks a file's content, and changes nothing. */
  prepare(file: PutFile | LinkFile): PreparedContent {
    if (file.kind === 'linkFile') return this.#link(file);
    const { size, blake3, proof } = file;
    if (
      file.pieces.reduce((end, { bytes }) => end + bytes, file.start) !== size ||
      size >= INDEX_POSITION
    )
      throw malformed('do not add up to its size');
    const duplicate = this.#duplicate(file);
    if (duplicate) return linkTo({ ...duplicate, content: duplicate.number }, proof);
    const draft = this.#draftOf(file);
    const extents = [
      ...this.#extentsOf(file, draft?.end ?? 0),
      ...this.#extentsOf({ start: INDEX_POSITION, pieces: file.index }, 0),
    ];
    if ((draft?.end ?? 0) > size) throw outdated();
    const write = (): number => {
      if (size === 0) return NO_CONTENT;
      const number = draft?.number ?? this.catalog.contents.nextNumber();
      const indexBytes = file.index.reduce((sum, { bytes }) => sum + bytes, 0);
      this.#putRow({ number, end: size, size, blake3, proof, indexBytes });
      for (const extent of extents) this.catalog.contents.addExtent(number, extent);
      return number;
    };
    return { size, blake3, proof, write };
  }

  /** Two uploads of one file may share a draft. Their bytes are the same, so whoever is behind adds nothing. */
  extendDraft(step: OperationOf<'extendDraft'>): void {
    const { contents } = this.catalog;
    const { user } = this.upload;
    const earlier = contents.draft(user, step.draft);
    const draft = this.#draftOf(step);
    const extents = this.#extentsOf(step, draft?.end ?? 0);
    if (earlier && !draft) contents.orphan(earlier.number);
    if (
      !earlier &&
      this.sql.has(
        'SELECT 1 FROM contents WHERE user = ? AND draft IS NOT NULL LIMIT 1 OFFSET ?',
        user,
        MAX_DRAFTS_EACH - 1,
      )
    )
      throw new LanStoreError(
        'limit-exceeded',
        `You have ${MAX_DRAFTS_EACH} unfinished large files. They expire after upload.timeout.`,
      );
    const number = draft?.number ?? contents.nextNumber();
    const last = extents.at(-1);
    this.#putRow(
      { number, end: last ? last.position + last.bytes : (draft?.end ?? 0), ...NO_FIRST_VERSION },
      step.draft,
    );
    for (const extent of extents) contents.addExtent(number, extent);
  }

  /**
   * Applies changes in place. An append extends the same content, so it costs one extent however long the file is. It
   * may throw halfway.
   */
  update(base: StoredContent | undefined, updates: Update[]): StoredContent {
    const { contents } = this.catalog;
    let size = base?.size ?? 0;
    const isInPlace =
      base &&
      contents.get(base.content)?.end === size &&
      updates.every(({ kind }) => kind === 'append');
    const content = isInPlace ? base.content : contents.nextNumber();
    if (!isInPlace) {
      this.#putRow({ number: content, end: size, ...NO_FIRST_VERSION });
      for (const extent of base ? this.#copy(base, 0, size, 0) : [])
        contents.addExtent(content, extent);
    }
    for (const update of updates) {
      const at =
        update.kind === 'append' ? size : update.kind === 'write' ? update.at : update.size;
      if (at > size)
        throw new LanStoreError(
          'invalid-argument',
          `The file has ${size} bytes now, so a change cannot begin at byte ${at}.`,
        );
      const end = update.kind === 'truncate' ? size : at + update.piece.bytes;
      if (end >= INDEX_POSITION) throw malformed('reach too far');
      contents.cut(content, at, Math.min(size, end));
      if (update.kind !== 'truncate')
        contents.addExtent(content, this.#newExtent(update.piece, at));
      size = update.kind === 'truncate' ? at : Math.max(size, end);
    }
    this.sql.run('UPDATE contents SET "end" = ? WHERE number = ?', size, content);
    return { content, size, blake3: null };
  }

  /**
   * Shares an existing content. A proof stands in for the right to read, since whoever can compute it has the bytes
   * anyway.
   */
  #link(file: LinkFile): PreparedContent {
    const { contents, history } = this.catalog;
    const { source, proof } = file;
    if (!source) {
      const { transaction } = this.upload;
      const own =
        this.#duplicate(file) ??
        (proof &&
          contents.withProof(proof).find(({ upload }) => upload && transaction?.equals(upload)));
      if (!own) throw outdated();
      return linkTo({ ...own, content: own.number }, proof);
    }
    const version = history.withId(source);
    if (!proof && !version) throw new LanStoreError('not-found', 'That version is gone.');
    if (!version || file.isUnsafe || (proof && !history.proofOf(version)?.equals(proof)))
      throw outdated();
    if (!proof) this.upload.accessCheck.check(version.entry, 'read');
    return linkTo(version, history.proofOf(version));
  }

  #duplicate({ duplicate, proof }: PutFile | LinkFile): ContentRow | undefined {
    const row = duplicate === undefined ? undefined : this.catalog.contents.get(duplicate);
    return row?.user === this.upload.user && proof && row.proof?.equals(proof) ? row : undefined;
  }

  #draftOf({ draft, start, isUnsafe }: WithPieces): ContentRow | undefined {
    const row =
      draft && start > 0 ? this.catalog.contents.draft(this.upload.user, draft) : undefined;
    if (isUnsafe || start > (row?.end ?? 0)) throw outdated();
    return row;
  }

  /** The extents for some pieces, without the part that lies before `knownEnd`. */
  #extentsOf(
    { start, pieces, source }: Pick<WithPieces, 'start' | 'pieces' | 'source'>,
    knownEnd: number,
  ): ExtentRow[] {
    const base = source && this.catalog.history.withId(source);
    if (source && !(base && this.upload.accessCheck.decide(base.entry, 'read').isAllowed))
      throw outdated();
    let position = start;
    const extents = pieces.flatMap((piece: Piece) => {
      const at = position;
      position += piece.bytes;
      if (piece.kind === 'new') return this.#newExtent(piece, at);
      if (!base || piece.from + piece.bytes > base.size)
        throw malformed('reach beyond their source');
      return this.#copy(base, piece.from, piece.from + piece.bytes, at);
    });
    if (start < INDEX_POSITION && position >= INDEX_POSITION) throw malformed('reach too far');
    return extents.flatMap((extent) =>
      extent.position + extent.bytes > knownEnd ? sliceOf(extent, knownEnd, Infinity) : [],
    );
  }

  #copy({ content }: StoredContent, start: number, end: number, at: number): ExtentRow[] {
    const extents = this.catalog.contents.extents(
      content,
      start,
      end,
      Math.max(1, MAX_COPIED_EXTENTS + 1 - this.#copied),
    );
    if ((this.#copied += extents.length) > MAX_COPIED_EXTENTS)
      throw new LanStoreError(
        'outdated',
        `One commit shares at most ${MAX_COPIED_EXTENTS} extents. Store the file again, whole.`,
      );
    return extents.map((whole) => {
      const extent = sliceOf(whole, start, end);
      return { ...extent, position: extent.position - start + at };
    });
  }

  #newExtent({ bytes, pack: id, offset, key }: NewPiece, position: number): ExtentRow {
    if (!this.#lastPack?.id.equals(id)) {
      const row = this.upload.transaction?.equals(transactionOf(id))
        ? this.catalog.packs.row(id)
        : undefined;
      if (!row) throw malformed('name a pack that this upload has not committed');
      this.#lastPack = row;
    }
    const pack = present(this.#lastPack);
    if (offset + sealedBytes(bytes) > pack.bytes) throw malformed('reach beyond a pack');
    return {
      position,
      bytes,
      pack: pack.number,
      offset,
      key,
      firstChunk: 0,
      lead: 0,
      trail: 0,
      isPart: 0,
    };
  }

  #putRow(
    { number, end, size, blake3, proof, indexBytes }: Omit<ContentRow, 'user' | 'upload'>,
    draft?: Buffer,
  ): void {
    const { user, transaction, timeMs } = this.upload;
    this.sql.run(
      'INSERT OR REPLACE INTO contents VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)',
      number,
      end,
      size,
      blake3,
      proof,
      user,
      transaction ?? null,
      indexBytes,
      draft ?? null,
      timeMs,
    );
  }
}

function linkTo(
  { content, size, blake3 }: StoredContent,
  proof: Buffer | undefined,
): PreparedContent {
  return { size, blake3, proof, content, write: () => content };
}
