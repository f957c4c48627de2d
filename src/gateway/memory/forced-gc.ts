import { type Cancel, every, systemClock } from '../../base/clock.js';
import { collectGarbage, trimAllocator } from '../../base/system/free-memory.js';
import { MIB } from '../../base/limits.js';

const CHECK_MS = 100;
/** A smaller process is left to V8. */
const MIN_RESIDENT_BYTES = 320 * MIB;
const MAX_GROWTH_BYTES = 24 * MIB;

/** The budget counts only what is in use. This keeps what has been freed from piling up on top of it. */
export function startForcedGc(): Cancel {
  let lowestBytes = 0;
  let hasCollected = false;
  return every(systemClock, CHECK_MS, () => {
    // A turn later, when V8 has freed the buffers.
    if (hasCollected) trimAllocator();
    const residentBytes = process.memoryUsage.rss();
    lowestBytes = hasCollected ? residentBytes : Math.min(lowestBytes, residentBytes);
    hasCollected = residentBytes > Math.max(MIN_RESIDENT_BYTES, lowestBytes + MAX_GROWTH_BYTES);
    if (hasCollected) collectGarbage();
  });
}
