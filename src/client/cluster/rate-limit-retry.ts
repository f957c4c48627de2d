import { type Clock, sleep } from '../../base/clock.js';
import { hasCode } from '../../base/errors.js';

const PAUSES_MS = [50, 100, 200, 400, 800, ...Array<number>(28).fill(1000)];

/** Slows down to a node's rate limit, for half a minute at most. A call that it refuses has done nothing. */
export async function withinRateLimit<T>(
  clock: Clock,
  signal: AbortSignal | undefined,
  call: () => Promise<T>,
): Promise<T> {
  for (const pauseMs of PAUSES_MS) {
    try {
      return await call();
    } catch (error) {
      if (!hasCode(error, 'rate-limited')) throw error;
      await sleep(clock, pauseMs, signal);
    }
  }
  return call();
}
