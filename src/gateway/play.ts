import { derive } from '../base/hash.js';
import { systemRandom } from '../base/random.js';
import type { Reading } from '../client/backend.js';
import type { Listed } from '../client/listing.js';
import { HttpError } from './http-error.js';
import { listen, type Listener } from './listener.js';
import { serveFile } from './serve-file.js';

/** Serves one file on loopback, at an address that cannot be guessed, with this user's own rights and cache. */
export async function serveOneFile(
  reading: Reading,
  file: Listed,
  onTrouble: (error: unknown) => void,
): Promise<Listener> {
  const secret = systemRandom.bytes(24).toString('base64url');
  const listener = await listen({ at: { host: '127.0.0.1', port: 0 }, onTrouble }, (exchange) => {
    const isRight = derive('play', Buffer.from(exchange.target.split('/')[1] ?? '')).equals(
      derive('play', Buffer.from(secret)),
    );
    if (!isRight || !['GET', 'HEAD'].includes(exchange.method))
      throw new HttpError(404, 'There is no such page.');
    return serveFile(exchange, reading, file);
  });
  return { ...listener, url: `${listener.url}/${secret}/${encodeURIComponent(file.entry.name)}` };
}
