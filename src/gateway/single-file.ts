/**
 * The small server behind `lanstore play`. It serves one file on loopback, at a URL that cannot be guessed, with the
 * user's own rights and cache.
 */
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

/** A budget for about 20 ranges at once. A player asks for two or three. */
const PLAYER_LIMITS = { reservedBytes: 1024 * MIB, lentBytes: 0 };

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

/** Whether `encoded` is the file's name, however the player has escaped it. */
function isNameOf({ entry }: Listed, encoded: string): boolean {
  try {
    return nameKey(decodePath(encoded)) === nameKey(`/${entry.name}`);
  } catch {
    return false;
  }
}
