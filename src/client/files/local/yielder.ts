import type { Clock } from '../../../base/clock.js';

const MAX_BUSY_MS = 2;

/**
 * Returns a function that yields to the event loop if it has not done so for `MAX_BUSY_MS`. Small files are handled
 * with blocking calls, which cost a fifth of the asynchronous ones, and awaiting it between them keeps the sockets
 * served.
 */
export function createYielder(clock: Clock): () => Promise<void> {
  let lastMs = clock.nowMs();
  return async () => {
    if (clock.nowMs() - lastMs < MAX_BUSY_MS) return;
    await new Promise<void>((resolve) => clock.soon(resolve));
    lastMs = clock.nowMs();
  };
}
