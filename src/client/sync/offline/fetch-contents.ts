import { hasCode, present } from '../../../base/errors.js';
import { createHasher } from '../../../base/hash.js';
import { formatUuid } from '../../../base/ids.js';
import { MIB } from '../../../base/limits.js';
import { readIndex } from '../../write/chunk-index.js';
import {
  cacheNameOf,
  cannotRead,
  type DownloadOptions,
  rangeIn,
  type WantedContent,
} from '../../backend/content.js';
import type { Listed } from '../../backend/entries.js';
import { createYielder } from '../../files/local/yielder.js';
import type { Remote } from '../../remote.js';
import { TransferTracker } from '../../backend/transfer.js';
import { WriteBatch } from './write-batch.js';
import { Blobs, BlobWriter } from './blobs.js';
import { Cache } from './cache.js';

/** A smaller file is fetched whole, without a look at which of its chunks are cached. */
const MIN_PATCHED_BYTES = 4 * MIB;

export interface FetchParts extends Pick<DownloadOptions, 'onWaking'> {
  remote: Remote;
  cache: Cache;
  tracker: TransferTracker;
  signal: AbortSignal;
}

/** Fetches the contents of files into the cache. A file that cannot be read is reported to the tracker. */
export async function fetchContents(files: Listed[], parts: FetchParts): Promise<void> {
  const { remote, cache, tracker, signal, onWaking } = parts;
  const lacking = new Map<string, Listed>();
  for (const file of files)
    if (file.entry.version && !cache.hasContentOf(file.entry))
      lacking.set(cacheNameOf(file.entry).toString('hex'), file);
  const whole: (WantedContent & { file: Listed })[] = [];
  for (const file of lacking.values())
    if (!(await patch(file, parts))) whole.push({ ...rangeIn(file), file });
  const batch = new WriteBatch(cache.database);
  let writer: BlobWriter | undefined;
  for await (const piece of remote.read(whole, { signal, borrows: true, onWaking })) {
    const { path, entry } = piece.wanted.file;
    writer ??= new BlobWriter(cache.blobs, batch);
    if ('error' in piece) {
      writer.abandon();
      tracker.leaveOut(path, cannotRead(path, piece.error));
    } else {
      for (const part of piece.data) {
        writer.append(part);
        tracker.advance(part.length);
      }
      if (!piece.isLast) continue;
      writer.finish(cacheNameOf(entry));
      tracker.countFile(entry.size);
    }
    writer = undefined;
  }
  batch.flush();
}

/** Builds a file from cached chunks, and fetches only the rest. Returns false if the file must be fetched whole. */
async function patch(
  { entry }: Listed,
  { remote, cache: { blobs, database }, tracker, signal }: FetchParts,
): Promise<boolean> {
  const { id: version, blake3 } = present(entry.version);
  if (!blake3 || entry.size < MIN_PATCHED_BYTES) return false;
  const { indexBytes = 0 } = await remote
    .lookUp({ path: `uuid:${formatUuid(version)}` }, signal)
    .catch((error: unknown) => {
      if (hasCode(error, 'not-found', 'denied')) return { indexBytes: 0 };
      throw error;
    });
  const index = await readIndex(remote, { version, indexBytes }, signal);
  const last = index?.count ? index.at(index.count - 1) : undefined;
  if (!index || !last || last.position + last.bytes !== entry.size) return false;

  const batch = new WriteBatch(database);
  const writer = new BlobWriter(blobs, batch);
  const gaps: (WantedContent & { next: number })[] = [];
  for (let number = 0; number < index.count; number++) {
    const chunk = present(index.at(number));
    const gap = gaps.at(-1);
    const end = chunk.position + chunk.bytes;
    if (blobs.hasChunk(chunk.hash)) writer.link(chunk);
    else if (gap?.end === chunk.position) gap.end = end;
    else gaps.push({ version, start: chunk.position, end, next: number });
  }
  let held = Buffer.alloc(0);
  for await (const piece of remote.read(gaps, { signal, borrows: true })) {
    if ('error' in piece) break;
    held = Buffer.concat([held, ...piece.data]);
    for (
      let chunk;
      (chunk = index.at(piece.wanted.next)) && chunk.bytes <= held.length;
      piece.wanted.next++
    ) {
      writer.put(chunk.position, held.subarray(0, chunk.bytes));
      held = held.subarray(chunk.bytes);
      tracker.advance(chunk.bytes);
    }
  }
  batch.flush();

  // The index is only its writer's claim, so the result is checked against the file's checksum.
  const isRight = (await hashOf(blobs, writer.number, entry.size))?.equals(blake3) === true;
  if (isRight) {
    writer.finish(blake3, entry.size);
    tracker.countFile(entry.size);
  } else writer.abandon();
  batch.flush();
  return isRight;
}

async function hashOf(blobs: Blobs, number: number, size: number): Promise<Buffer | undefined> {
  const hasher = createHasher();
  const yieldIfDue = createYielder(blobs.clock);
  try {
    for (const data of blobs.read(number, 0, size)) {
      hasher.update(data);
      await yieldIfDue();
    }
    return hasher.digestBuffer();
  } catch (error) {
    if (hasCode(error, 'not-cached', 'corrupt')) return undefined;
    throw error;
  }
}
