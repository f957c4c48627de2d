import { CHUNK_BYTES } from '../../base/chunks.js';
import { present } from '../../base/errors.js';
import { createHasher } from '../../base/hash.js';
import { createProver } from '../../security/possession.js';
import { type Blocks, type FileAttributes, type FileSource, FLUSH } from '../backend/backend.js';
import { type ChunkIndex, IndexWriter, MIN_INDEXED_BYTES } from './chunk-index.js';
import { chunksOf } from './chunker.js';
import type { FileTarget } from './destination.js';
import type { PendingOperation, PendingNew, PendingPiece } from './publisher.js';
import type { Upload } from './upload.js';

/**
 * The most pieces in one operation. Any more go into a draft. A journal's batch is one commit, so its files keep fewer.
 */
const MAX_PIECES = 2000;
const MAX_GUARDED_PIECES = 64;

export interface SealPlan extends Pick<FileSource, 'guard'>, FileTarget {
  facts: FileAttributes;
  draft: Buffer;
  /** How many bytes the draft has already. Undefined if the file is not worth a draft for resuming. */
  draftBytes?: number;
  base?: { version: Buffer; index: ChunkIndex } | undefined;
  /** The proof of possession, if a first reading has computed it. The caller then checks the blocks against it. */
  proof?: Buffer;
  /** Called for bytes that need not be sent. */
  onSkipped(bytes: number): void;
}

/** Seals the chunks of a file that the cluster lacks into an upload. Returns the operation that publishes the file. */
export async function sealFile(
  upload: Upload,
  blocks: Blocks,
  plan: SealPlan,
): Promise<PendingOperation> {
  const { path, draft, draftBytes, base } = plan;
  const isOnce = !plan.proof;
  const hasher = createHasher();
  const prover = plan.proof ? undefined : createProver();
  const index = new IndexWriter();
  const pieces: PendingPiece[] = [];
  let size = 0;
  let start = 0;
  const sourceOf = (some: PendingPiece[]): Buffer | undefined =>
    some.some(({ kind }) => kind === 'old') ? base?.version : undefined;

  async function extendDraft(count: number): Promise<void> {
    const some = pieces.splice(0, count);
    const source = sourceOf(some);
    await upload.add({ kind: 'extendDraft', path, isOnce, draft, start, source, pieces: some });
    start += some.reduce((sum, { bytes }) => sum + bytes, 0);
  }

  async function* hashed(): AsyncGenerator<Uint8Array> {
    for await (const block of blocks) {
      if (block === FLUSH) {
        await upload.packer.flush();
        continue;
      }
      const bytes = Buffer.from(block.buffer, block.byteOffset, block.length);
      hasher.update(bytes);
      prover?.update(bytes);
      yield block;
    }
  }

  await upload.beginFile({ path, policy: plan.policy, group: plan.group });
  const isIndexed =
    !Array.isArray(blocks) ||
    blocks.reduce((sum: number, block: Uint8Array) => sum + block.length, 0) >= MIN_INDEXED_BYTES;
  for await (const chunks of chunksOf(hashed(), base?.index)) {
    for (const { bytes, hash, from } of chunks) {
      const last = pieces.at(-1);
      if (isIndexed) index.add(bytes, hash);
      size += bytes.length;
      if (size <= (draftBytes ?? 0)) start = size;
      else if (from === undefined) {
        const hasBegunPack = await upload.seal(pieces, bytes, bytes.length);
        if (hasBegunPack && draftBytes !== undefined && pieces.length > 1)
          await extendDraft(pieces.length - 1);
      } else if (last?.kind === 'old' && last.from + last.bytes === from)
        last.bytes += bytes.length;
      else pieces.push({ kind: 'old', from, bytes: bytes.length });
      if (from !== undefined || start === size) plan.onSkipped(bytes.length);
      if (pieces.length > MAX_PIECES) await extendDraft(MAX_PIECES);
    }
  }
  if (plan.guard && pieces.length > MAX_GUARDED_PIECES) await extendDraft(pieces.length);

  const indexPieces: PendingNew[] = [];
  const records = (size >= MIN_INDEXED_BYTES && index.finish()) || Buffer.alloc(0);
  for (let at = 0; at < records.length; at += CHUNK_BYTES)
    await upload.seal(indexPieces, records.subarray(at, at + CHUNK_BYTES), 0);
  return {
    kind: 'putFile',
    path,
    isOnce,
    guard: plan.guard,
    ...plan.facts,
    size,
    blake3: hasher.digestBuffer(),
    proof: plan.proof ?? present(prover).digestBuffer(),
    draft: start > 0 ? draft : undefined,
    start,
    source: sourceOf(pieces),
    pieces,
    index: indexPieces,
  };
}
