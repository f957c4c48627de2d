import { buffer } from 'node:stream/consumers';
import { MIB } from '../../base/limits.js';
import type { Listed } from '../../client/listing.js';
import { writeFrom } from '../../client/streams.js';
import { checkConditions, etagOf } from '../conditions.js';
import { HttpError } from '../http-error.js';
import { checkIf, checkUnlocked } from './locks.js';
import { checkParentOf, type DavRequest, find } from './request.js';

/** A body up to this size is read first, so that one which is stored already is not sent again. */
const BUFFERED_BYTES = 2 * MIB;

/** An upload that is broken off, or is not as long as it was said to be, publishes nothing. */
export async function put(request: DavRequest): Promise<void> {
  const {
    exchange,
    bearer: { remote, session },
    path,
    signal,
  } = request;
  if (exchange.header('content-range') !== undefined)
    throw new HttpError(400, 'A PUT takes a whole file.');
  if (exchange.target.endsWith('/')) throw new HttpError(405, "A PUT needs a file's name.");
  const check = async (): Promise<Listed | undefined> => {
    const found = await find(request, path);
    if (found?.entry.holds) throw new HttpError(405, `${path} is a folder.`);
    checkConditions(exchange, found?.entry);
    await Promise.all([
      found ?? checkParentOf(request, path),
      checkUnlocked(request, path, found ? 'content' : 'name'),
    ]);
    return found;
  };
  const earlier = await check();
  // Finder sends chunks, and says here how much.
  const said = exchange.header('content-length') ?? exchange.header('x-expected-entity-length');
  const size = said === undefined ? undefined : Number(said);
  if (size !== undefined && !(Number.isSafeInteger(size) && size >= 0))
    throw new HttpError(400, 'The length is not a number.');
  await remote.checkWritable([{ path, bytes: size ?? 0 }], signal);

  async function* blocks(): AsyncGenerator<Buffer> {
    let bytes = 0;
    for await (const block of exchange.body()) {
      bytes += block.length;
      yield block;
    }
    if (!exchange.request.complete || bytes !== (size ?? bytes))
      throw new HttpError(400, `The upload has ${bytes} bytes, and not ${size ?? 'all'}.`);
    // Again: a long upload may have been overtaken.
    await Promise.all([check(), checkIf(request)]);
  }
  const mtimeMs = 1000 * Number(exchange.header('x-oc-mtime'));
  const options = {
    signal,
    executable: earlier?.entry.version?.executable,
    mtime: Number.isFinite(mtimeMs) ? new Date(mtimeMs) : undefined,
  };
  await writeFrom(
    session,
    remote,
    path,
    size !== undefined && size <= BUFFERED_BYTES ? await buffer(blocks()) : blocks(),
    options,
  );
  const saved = await find(request, path);
  exchange.answer(earlier ? 204 : 201, {
    ...(saved && { etag: etagOf(saved.entry) }),
    ...(options.mtime && { 'x-oc-mtime': 'accepted' }),
  });
}
