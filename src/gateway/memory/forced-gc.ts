/**
 * Forces garbage collections in a large gateway. The memory budget counts only what is in use, and this keeps garbage
 * from piling up on top of that.
 */
import { type Cancel, every, systemClock } from '../../base/clock.js';
import { collectGarbage, trimAllocator } from '../../base/system/free-memory.js';
import { MIB } from '../../base/limits.js';

const CHECK_MS = 100;
/** A smaller process is left to V8. */
const MIN_RESIDENT_BYTES = 320 * MIB;
/** A collection is forced once the process has grown this much above its lowest size since the last one. */
const MAX_GROWTH_BYTES = 24 * MIB;

export function startForcedGc(): Cancel {
  let lowestBytes = 0;
  let hasCollected = false;
  return every(systemClock, CHECK_MS, () => {
    // Trimming waits for the check after a collection, by when V8 has freed the buffers.
    if (hasCollected) trimAllocator();
    const residentBytes = process.memoryUsage.rss();
    lowestBytes = hasCollected ? residentBytes : Math.min(lowestBytes, residentBytes);
    hasCollected = residentBytes > Math.max(MIN_RESIDENT_BYTES, lowestBytes + MAX_GROWTH_BYTES);
    if (hasCollected) collectGarbage();
  });
}
