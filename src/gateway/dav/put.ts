/** PUT: streams a request's body into a new version of a file, within the gateway's memory budget. */
import { throwIfAborted } from '../../base/abort.js';
import { KIB, MIB } from '../../base/limits.js';
import {
  BLOCK_BYTES,
  type Listed,
  MAX_INDEX_BYTES,
  OUTSIDE_BLOCK_BYTES,
  writeFrom,
} from '../../client/index.js';
import type { Property } from '../../protocol/records.js';
import { checkConditions, etagOf, noteServed } from '../http/conditions.js';
import type { Exchange } from '../http/exchange.js';
import { HttpError } from '../http/http-error.js';
import { TRANSFER_BYTES } from '../memory/memory-costs.js';
import { UploadChecksums } from './checksums.js';
import { checkIf, checkUnlocked } from './locks.js';
import { checkParentOf, type DavRequest, find } from './request.js';
import { UploadBody } from './upload-body.js';

/** A body up to this size is buffered first, so that content which the cluster has already is not sent to it again. */
const BUFFERED_BYTES = 2 * MIB;
/**
 * The memory for deduplicating against the earlier version: fixed buffers, and tables that grow with that version's
 * chunk index.
 */
const COMPARING_BYTES = 512 * KIB;
const COMPARING_COST_PER_INDEX_BYTE = 100;
/** The upload's own chunk index is charged one byte of memory for this many bytes of content. */
const BYTES_PER_INDEX_COST = 1024;

/** An upload that is broken off, or whose length differs from the declared one, publishes nothing. */
export async function put(request: DavRequest): Promise<void> {
  const { exchange, bearer, path, signal } = request;
  const { account } = exchange;
  if (exchange.header('content-range') !== undefined)
    throw new HttpError(400, 'A PUT takes a whole file.');
  if (exchange.target.endsWith('/')) throw new HttpError(405, "A PUT needs a file's name.");
  const size = sizeOf(exchange);
  account.reserve(TRANSFER_BYTES);
  const { earlier, isOutside } = await checkTarget(request);
  await bearer.checkUpload(path, size ?? 0, signal);
  if (isOutside) account.reserve(OUTSIDE_BLOCK_BYTES);

  const claimed = exchange.header('oc-checksum');
  const checksums = claimed === undefined ? undefined : new UploadChecksums(claimed);
  const properties: Property[] = [];
  let indexCost = 0;
  const body = new UploadBody(exchange, bearer.session.pool, {
    onBlock: (block) => checksums?.update(block),
    async onBatch(bytes, isLast) {
      const cost = Math.min(2 * MAX_INDEX_BYTES, Math.floor(bytes / BYTES_PER_INDEX_COST));
      account.forceReserve(cost - indexCost);
      indexCost = cost;
      if (
        isLast ? !exchange.request.complete || bytes !== (size ?? bytes) : bytes > (size ?? bytes)
      )
        throw new HttpError(400, `The upload has ${bytes} bytes, and not ${size ?? 'all'}.`);
      // A body of unknown length is refused as soon as it has outgrown the quota.
      if (size === undefined) await bearer.remote.checkWritable([{ path, bytes }], signal);
      if (!isLast) return;
      if (checksums) properties.push(checksums.finish());
      // The checks are repeated, because the file or its locks may have changed during a long upload.
      await Promise.all([checkTarget(request), checkIf(request)]);
    },
  });
  await body.collect();
  const mtimeMs = 1000 * Number(exchange.header('x-oc-mtime'));
  const mtime = Number.isFinite(mtimeMs) ? new Date(mtimeMs) : undefined;
  const options = { signal, mtime, executable: earlier?.entry.version?.executable };
  // Buffering and deduplication only save traffic and space, so a busy gateway does without them.
  const isBuffered =
    body.isComplete &&
    body.totalBytes <= BUFFERED_BYTES &&
    account.reserveIfPlenty(BLOCK_BYTES + 2 * body.totalBytes);
  const indexBytes = earlier?.indexBytes ?? 0;
  const isCompared =
    indexBytes > 0 &&
    account.reserveIfPlenty(COMPARING_BYTES + COMPARING_COST_PER_INDEX_BYTE * indexBytes);
  const isPlain = !isCompared && (indexBytes > 0 || !isBuffered);
  const content = isBuffered ? body.whole() : body.blocks();
  await writeFrom(bearer.remote, path, content, options, isPlain);
  if (properties.length > 0 && !isOutside)
    await bearer.remote
      .change({ kind: 'describe', path, properties }, signal)
      // A failure is ignored: the file is stored, and its checksums can be computed again.
      .catch(() => throwIfAborted(signal));
  const saved = await find(request, path);
  if (saved) noteServed(exchange, saved.entry);
  exchange.answer(earlier ? 204 : 201, {
    ...(saved && { etag: etagOf(saved.entry) }),
    ...(mtime && { 'x-oc-mtime': 'accepted' }),
  });
}

/** The declared length of the body, or undefined if the client gives none. */
function sizeOf(exchange: Exchange): number | undefined {
  // Finder uses chunked encoding, and declares the length in a header of its own.
  const declared = exchange.header('content-length') ?? exchange.header('x-expected-entity-length');
  const size = declared === undefined ? undefined : Number(declared);
  if (size === undefined || (Number.isSafeInteger(size) && size >= 0)) return size;
  throw new HttpError(400, 'The length is not a number.');
}

/** Throws unless the request may put a file at its path. */
async function checkTarget(
  request: DavRequest,
): Promise<{ earlier: Listed | undefined; isOutside: boolean }> {
  const { exchange, path } = request;
  const earlier = await find(request, path);
  if (earlier?.entry.holds) throw new HttpError(405, `${path} is a folder.`);
  checkConditions(exchange, earlier?.entry);
  const [nearest] = await Promise.all([
    earlier ?? checkParentOf(request, path),
    checkUnlocked(request, path, earlier ? 'content' : 'name'),
  ]);
  return { earlier, isOutside: nearest.entry.outside !== undefined };
}
