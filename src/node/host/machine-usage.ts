import { availableParallelism, freemem, loadavg, totalmem } from 'node:os';
import { systemClock } from '../../base/clock.js';
import type { Load } from '../../protocol/status.js';
import { readCpuTimes } from './owner-load.js';

/** The kernel counts in hundredths of a second, so a shorter span is mostly noise. */
const MIN_SPAN_MS = 1000;

/** Returns a function that tells how busy the whole PC has been since its last call. */
export function usageMeter(): () => Load {
  let last = { ...readCpuTimes(), atMs: systemClock.nowMs() };
  let cpu = Math.min(1, (loadavg()[0] ?? 0) / availableParallelism());
  return () => {
    const atMs = systemClock.nowMs();
    if (atMs - last.atMs >= MIN_SPAN_MS) {
      const now = { ...readCpuTimes(), atMs };
      if (now.allMs > last.allMs) cpu = 1 - (now.idleMs - last.idleMs) / (now.allMs - last.allMs);
      last = now;
    }
    return { cpu, memory: 1 - freemem() / totalmem() };
  };
}

/** The larger of the PC's memory load and its CPU load over five minutes. */
export function machineLoad(): number {
  const [, fiveMinutes = 0] = loadavg();
  return Math.max(fiveMinutes / availableParallelism(), 1 - freemem() / totalmem());
}
