import { type Cancel, every, systemClock } from '../../base/clock.js';
import { MIB } from '../../base/limits.js';
import { collectGarbage, trimAllocator } from '../../base/system/free-memory.js';

const CHECK_MS = 5000;
/** The node counts as idle while it uses at most this share of one core. */
const IDLE_CPU_SHARE = 0.05;
/** Memory is released only after the process has grown by this much since the last release. */
const WORTHWHILE_BYTES = 8 * MIB;
/** Above this resident size, even a busy node returns what malloc has free. */
const TRIM_ABOVE_BYTES = 160 * MIB;

/** Gives memory back to the PC's owner once a burst of work is over. */
export function releaseMemoryWhenIdle(dropCaches: () => void): Cancel {
  let cpu = process.cpuUsage();
  let restingBytes = process.memoryUsage.rss();
  /** A release takes two rounds: V8 frees buffers in the background, and shrinks its heap only at the next one. */
  let roundsLeft = 0;
  return every(systemClock, CHECK_MS, () => {
    const { user, system } = process.cpuUsage(cpu);
    cpu = process.cpuUsage();
    if ((user + system) / 1000 > IDLE_CPU_SHARE * CHECK_MS) {
      if (process.memoryUsage.rss() > TRIM_ABOVE_BYTES) trimAllocator();
      return;
    }
    if (roundsLeft === 0 && process.memoryUsage.rss() > restingBytes + WORTHWHILE_BYTES)
      roundsLeft = 2;
    if (roundsLeft === 0) return;
    roundsLeft--;
    dropCaches();
    collectGarbage();
    trimAllocator();
    restingBytes = process.memoryUsage.rss();
  });
}
