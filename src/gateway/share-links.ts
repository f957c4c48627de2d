/** Serves share links (`/s/SECRET/…`), which open one file or folder to guests who have no account. */
import { posix } from 'node:path';
import { fallBackTo, LanStoreError } from '../base/errors.js';
import { encodePath, normalizePath } from '../base/paths.js';
import { type Bearer, findIfThere, untilFileReadable } from '../client/index.js';
import { typeOf } from './http/content-type.js';
import type { Exchange } from './http/exchange.js';
import { HttpError, toHttpError } from './http/http-error.js';
import { SESSION_BYTES, TRANSFER_BYTES } from './memory/memory-costs.js';
import { answerFolder } from './pages.js';
import { withWakingPage } from './waking-pages.js';
import { serveFile } from './http/serve-file.js';

/** The cluster's messages name the owner's paths, users and machines, so a guest is told only the kind of failure. */
export function errorForGuest(error: unknown): unknown {
  if (!(error instanceof LanStoreError) || error.code === 'busy') return error;
  if (error.code === 'revoked')
    return new HttpError(404, 'This link is unknown, expired, revoked or used up.');
  const { status } = toHttpError(error);
  const messages: Record<number, string> = {
    400: 'That is not a valid address.',
    403: 'This link does not open that. Ask whoever gave it to you.',
    404: 'That is not there.',
    413: 'That address is too long.',
    429: 'There are too many requests. Try again in a moment.',
    503: 'That cannot be read just now. Try again later, or ask whoever gave you the link.',
  };
  const message = messages[status] ?? 'That cannot be read. Ask whoever gave you the link.';
  return new HttpError(status, message, { cause: error });
}

/** Players look for subtitles beside a video, and must not get the video itself in answer. */
function isSidecarOfMedia(name: string, asked: string): boolean {
  const isMedia = (some: string): boolean => /^(video|audio)\//.test(typeOf(some));
  return isMedia(name) && posix.extname(asked) !== '' && !isMedia(asked);
}

/** `within` is the path after the secret. For a file's link it may be any name, since players go by the extension. */
export async function serveShare(
  exchange: Exchange,
  bearer: Bearer,
  link: string,
  within: string,
): Promise<void> {
  const { remote } = bearer;
  const share = bearer.token?.share;
  const { signal } = exchange;
  if (!share?.path) throw new LanStoreError('revoked', 'It is no link, or its file has gone.');
  exchange.checkReading();
  const top = await remote.lookUp({ path: share.path }, signal);
  // A failed lookup must not throw, because its message would name the owner's whole path.
  const found =
    !top.entry.holds || within === '/'
      ? top
      : await findIfThere(remote, normalizePath(share.path + within), signal).catch(
          fallBackTo(undefined, 'not-a-directory'),
        );
  if (!found || (found === top && !top.entry.holds && isSidecarOfMedia(top.entry.name, within)))
    throw new HttpError(404, `${within} is not there.`);
  if (found.entry.holds)
    return answerFolder(exchange, remote, found, `/s/${link}${encodePath(within)}`);
  // Memory is reserved before the link is used up, so that a busy gateway's refusal leaves the link valid.
  if (share.once) exchange.account.reserve(SESSION_BYTES + TRANSFER_BYTES);
  await withWakingPage(exchange, bearer, async (onWaking) => {
    if (!share.once || exchange.method === 'HEAD')
      return serveFile(exchange, remote, found, { isWhole: share.once, onWaking });
    // Nor is the link used up while the file lacks machines.
    await untilFileReadable(remote, found, signal, onWaking);
    const successor = await bearer.useUp(signal);
    await serveFile(exchange, successor.remote, found, { isWhole: true }).finally(() =>
      successor.session.close(),
    );
  });
}
