/** Answers a GET or HEAD of a file, with ranges and conditions. */
import parseRange from 'range-parser';
import { throwIfAborted } from '../../base/abort.js';
import { unwatched } from '../../base/deferred.js';
import {
  rejectPlaceholder,
  type Listed,
  rangeOf,
  type ReadBackend,
  untilReadable,
} from '../../client/index.js';
import { checkConditions, etagOf, httpDate, isDateOf, noteServed } from './conditions.js';
import { contentTypeOf } from './content-type.js';
import type { Exchange } from './exchange.js';
import { HttpError } from './http-error.js';
import { TRANSFER_BYTES } from '../memory/memory-costs.js';
import { MAX_AHEAD_BYTES, RangeSender } from './send-range.js';

/** Browsers show these types without running scripts. All others are sandboxed in an origin of their own. */
const SCRIPTLESS_TYPES = /^(video\/|audio\/|image\/(png|jpeg|gif|webp|avif)|application\/pdf)/;

/**
 * With `isWhole`, ranges and conditions are ignored, and the caller must have reserved the transfer's memory.
 * `isCached` says that the backend fills a cache. While machines are woken for the file, the request is held.
 */
export async function serveFile(
  exchange: Exchange,
  backend: ReadBackend,
  file: Listed,
  { isWhole = false, isCached = false, onWaking = backend.session.warn } = {},
): Promise<void> {
  const { entry } = file;
  const { account, response, signal } = exchange;
  if (!entry.version) throw new HttpError(403, `${entry.name} is a symlink, and is not followed.`);
  rejectPlaceholder(file);
  const etag = etagOf(entry);
  const validators = {
    etag,
    'last-modified': httpDate(entry.mtimeMs),
    'cache-control': 'private, no-cache',
  };
  if (!isWhole && !checkConditions(exchange, entry)) {
    exchange.answer(304, validators);
    return;
  }
  const ifRange = exchange.header('if-range') ?? etag;
  const isRanged = !isWhole && (ifRange === etag || isDateOf(exchange, entry, ifRange));
  const range = isRanged ? requestedRange(exchange, entry.size) : undefined;
  const [start, end] = range ?? [0, entry.size];
  if (!isWhole) account.reserve(TRANSFER_BYTES);
  const type = await contentTypeOf(
    backend,
    file,
    signal,
    exchange.method === 'GET' && start === 0
      ? () => untilReadable(backend, file, [start, end], signal, onWaking)
      : undefined,
  );
  const disposition = isWhole || exchange.query.has('download') ? 'attachment' : 'inline';
  const headers = {
    ...validators,
    'accept-ranges': isWhole ? 'none' : 'bytes',
    'content-type': type,
    'content-length': end - start,
    'content-disposition': `${disposition}; filename*=UTF-8''${encodeURIComponent(entry.name).replace(/['()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16)}`)}`,
    ...(range && { 'content-range': `bytes ${start}-${end - 1}/${entry.size}` }),
    ...(!SCRIPTLESS_TYPES.test(type) && { 'content-security-policy': 'sandbox' }),
  };
  const begin = (): void => {
    if (response.headersSent) return;
    noteServed(exchange, entry);
    response.writeHead(range ? 206 : 200, headers);
  };
  // The headers are sent with the first bytes, so that an unreadable file can still get an error status.
  const send = (block: Buffer): Promise<void> => {
    begin();
    return unwatched(exchange.write(block));
  };
  if (exchange.method === 'GET' && !isCached)
    await new RangeSender(backend, file, start, end, exchange, send, onWaking).run();
  else if (exchange.method === 'GET') {
    // The cache keeps only what comes in one read, so this download reserves its read-ahead and is never recalled.
    account.reserve(2 * MAX_AHEAD_BYTES);
    for await (const block of rangeOf(backend, file, start, end, signal, {
      aheadBytes: () => MAX_AHEAD_BYTES,
      onWaking,
    }))
      await send(block);
  }
  throwIfAborted(signal);
  begin();
  response.end();
}

/**
 * Parses the Range header. Returns undefined, which means the whole file, for a malformed header or for several ranges
 * that do not merge into one.
 */
function requestedRange(
  exchange: Exchange,
  size: number,
): [start: number, end: number] | undefined {
  const asked = exchange.header('range');
  if (
    exchange.method !== 'GET' ||
    asked === undefined ||
    !/^bytes=\s*(\d+-\d*|-\d+)(\s*,\s*(\d+-\d*|-\d+))*$/i.test(asked)
  )
    return undefined;
  // A suffix range may be longer than the file, and is cut to its size.
  const ranges = parseRange(
    size,
    asked.replace(/(?<=[=,]\s*-)\d+/g, (count) => String(Math.min(size, Number(count)))),
    { combine: true },
  );
  if (ranges === -1 && size > 0)
    throw new HttpError(416, `It has ${size} bytes.`, {
      headers: { 'content-range': `bytes */${size}` },
    });
  const only = typeof ranges === 'number' || ranges.length > 1 ? undefined : ranges[0];
  return only && [only.start, only.end + 1];
}
