/**
 * Tells whether other programs keep the PC busy, so that the node's background work can yield. `OwnerLoad` holds the
 * samples of the last minute, and leaves this process's own CPU time out of their average.
 */
import { cpus } from 'node:os';
import { LanStoreError } from '../../base/errors.js';
import { tidy } from '../../base/values/user-input.js';

export const DEFAULT_BUSY_SHARE = 0.5;
export const LOAD_SAMPLE_MS = 10_000;
/** Samples in the average. They span a minute, so a program that starts or a page that loads hardly counts. */
const SAMPLES = 6;
/** A busy PC stays busy down to this part of the threshold, so that the state does not flap at the edge. */
const HYSTERESIS = 0.8;

/** CPU time since any fixed moment, summed over the cores. */
interface CpuTimes {
  allMs: number;
  idleMs: number;
  usedMs: number;
  ownMs: number;
}

export function readCpuTimes(): CpuTimes {
  const { user, system } = process.cpuUsage();
  const times = { allMs: 0, idleMs: 0, usedMs: 0, ownMs: (user + system) / 1000 };
  for (const { times: core } of cpus()) {
    // Interrupts are left out: those of our own traffic are charged to no process.
    times.usedMs += core.user + core.nice + core.sys;
    times.idleMs += core.idle;
    times.allMs += core.user + core.nice + core.sys + core.irq + core.idle;
  }
  return times;
}

/** Parses a share such as `50%`. `never` gives a share that no machine exceeds. */
export function parseBusyShare(typed: string): number {
  if (/^(never|off)$/i.test(tidy(typed))) return Infinity;
  const percent = Number(/^(\d\d?) ?(?:%|per ?cent)?$/i.exec(tidy(typed))?.[1]);
  if (percent > 0) return percent / 100;
  throw new LanStoreError(
    'invalid-argument',
    `"${typed}" is not a share of the CPU. Write 1% to 99%, or never.`,
  );
}

export class OwnerLoad {
  isBusy = false;
  readonly #samples: CpuTimes[] = [];

  constructor(private readonly busyShare: number) {}

  /** To be called every `LOAD_SAMPLE_MS`. */
  sample(now: CpuTimes): void {
    const then = this.#samples.push(now) > SAMPLES ? this.#samples.shift() : undefined;
    if (!then) return;
    const othersMs = now.usedMs - then.usedMs - (now.ownMs - then.ownMs);
    const share = othersMs / Math.max(1, now.allMs - then.allMs);
    this.isBusy = share > this.busyShare * (this.isBusy ? HYSTERESIS : 1);
  }
}
