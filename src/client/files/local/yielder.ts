import type { Clock } from '../../../base/clock.js';

const MAX_BUSY_MS = 2;

/**
 * Small files are handled with blocking calls, which cost a fifth of the asynchronous ones. Awaiting
 * this between them lets the sockets have their turn.
 */
export function createYielder(clock: Clock): () => Promise<void> {
  let lastMs = clock.nowMs();
  return async () => {
    if (clock.nowMs() - lastMs < MAX_BUSY_MS) return;
    await new Promise<void>((resolve) => clock.soon(resolve));
    lastMs = clock.nowMs();
  };
}
