import { hasCode, LanStoreError } from '../base/errors.js';
import { encodePath, normalizePath } from '../base/paths.js';
import type { Bearer } from '../client/bearer.js';
import { findIfThere } from '../client/listing.js';
import type { Exchange } from './exchange.js';
import { HttpError } from './http-error.js';
import { answerFolder } from './pages.js';
import { serveFile } from './serve-file.js';

/** A file's link may end in any name, which players go by. */
export async function serveShare(
  exchange: Exchange,
  bearer: Bearer,
  link: string,
  within: string,
): Promise<void> {
  const [{ remote }, share] = [bearer, bearer.token?.share];
  const { signal } = exchange;
  if (!share?.path) throw new LanStoreError('revoked', 'It is no link, or its file has gone.');
  exchange.checkReading();
  const top = await remote.lookUp({ path: share.path }, signal);
  // The error would name the whole path.
  const found =
    !top.entry.holds || within === '/'
      ? top
      : await findIfThere(remote, normalizePath(share.path + within), signal).catch(
          (error: unknown) => {
            if (!hasCode(error, 'not-a-directory')) throw error;
          },
        );
  if (!found) throw new HttpError(404, `${within} is not there.`);
  if (found.entry.holds)
    return answerFolder(exchange, remote, found, `/s/${link}${encodePath(within)}`);
  if (!share.once || exchange.method === 'HEAD')
    return serveFile(exchange, remote, found, share.once);
  const last = await bearer.useUp(signal);
  await serveFile(exchange, last.remote, found, true).finally(() => last.session.close());
}
