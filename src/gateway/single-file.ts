import { systemClock } from '../base/clock.js';
import { MIB } from '../base/limits.js';
import { nameKey } from '../base/paths.js';
import { systemRandom } from '../base/random.js';
import type { Listed, ReadBackend } from '../client/index.js';
import { isSameSecret } from './auth/same-secret.js';
import { decodePath } from './http/exchange.js';
import { HttpError } from './http/http-error.js';
import { listen, type Listener, type ListenerOptions } from './http/listener.js';
import { MemoryBudget } from './memory/memory-budget.js';
import { serveFile } from './http/serve-file.js';

/** For about 20 ranges at once. A player asks for two or three. */
const PLAYER_LIMITS = { reservedBytes: 1024 * MIB, lentBytes: 0 };

/** Serves one file on loopback, at an address that cannot be guessed, with this user's own rights and cache. */
export async function serveOneFile(
  backend: ReadBackend,
  file: Listed,
  onError: (error: unknown) => void,
): Promise<Listener> {
  const secret = systemRandom.bytes(24).toString('base64url');
  const options: ListenerOptions = { at: { host: '127.0.0.1', port: 0 }, onError };
  const budget = new MemoryBudget(systemClock, PLAYER_LIMITS);
  const listener = await listen(options, budget, (exchange) => {
    const [, given = '', name = ''] = /^\/([^/]*)\/([^/]*)$/.exec(exchange.target) ?? [];
    // Players look for subtitles and cover art beside the file.
    if (!isSameSecret(given, secret) || !isNameOf(file, name) || !exchange.isReading)
      throw new HttpError(404, 'There is no such page.');
    return serveFile(exchange, backend, file, { isCached: true });
  });
  return { ...listener, url: `${listener.url}/${secret}/${encodeURIComponent(file.entry.name)}` };
}

/** However the player has escaped it. */
function isNameOf({ entry }: Listed, encoded: string): boolean {
  try {
    return nameKey(decodePath(encoded)) === nameKey(`/${entry.name}`);
  } catch {
    return false;
  }
}
