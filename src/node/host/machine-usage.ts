import { availableParallelism, cpus, freemem, loadavg, totalmem } from 'node:os';
import { systemClock } from '../../base/clock.js';
import type { Load } from '../../protocol/status.js';

/** The kernel counts in hundredths of a second, so a shorter span is mostly noise. */
const MIN_SPAN_MS = 1000;

/** Tells how busy the whole PC has been since it was last asked. */
export function usageMeter(): () => Load {
  let last = { ...cpuTimes(), atMs: systemClock.nowMs() };
  let cpu = Math.min(1, (loadavg()[0] ?? 0) / availableParallelism());
  return () => {
    const atMs = systemClock.nowMs();
    if (atMs - last.atMs >= MIN_SPAN_MS) {
      const now = { ...cpuTimes(), atMs };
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

function cpuTimes(): { idleMs: number; allMs: number } {
  let idleMs = 0;
  let allMs = 0;
  for (const { times } of cpus()) {
    idleMs += times.idle;
    allMs += times.idle + times.user + times.nice + times.sys + times.irq;
  }
  return { idleMs, allMs };
}
