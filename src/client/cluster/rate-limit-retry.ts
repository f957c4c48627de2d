import { type Clock, sleep } from '../../base/clock.js';
import { hasCode } from '../../base/errors.js';

/** The pauses between tries, which add up to about 30 s. */
const PAUSES_MS = [50, 100, 200, 400, 800, ...Array<number>(28).fill(1000)];

/**
 * Retries a call for as long as a node's rate limit refuses it. That is safe, since a refused call has done nothing.
 */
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
