/** Whether the PC is busy with other work than this node's. */
import { cpus } from 'node:os';
import { LanStoreError } from '../../base/errors.js';
import { tidy } from '../../base/values/user-input.js';

export const DEFAULT_BUSY_SHARE = 0.5;
export const LOAD_SAMPLE_MS = 10_000;
/** A program that starts, or a page that loads, is over before the average notices. */
const SAMPLES = 6;
/** Once busy, it stays so down to this part of the threshold, or it would flap at the edge. */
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

/** `50%`, or `never`, which is a share that no machine exceeds. */
export function parseBusyShare(typed: string): number {
  if (/^(never|off)$/i.test(tidy(typed))) return Infinity;
  const percent = Number(/^(\d\d?) ?(?:%|per ?cent)?$/i.exec(tidy(typed))?.[1]);
  if (percent > 0) return percent / 100;
  throw new LanStoreError(
    'invalid-argument',
    `"${typed}" is not a share of the CPU. Write 1% to 99%, or never.`,
  );
}

/** Averages other programs' share of the CPU over the last minute. */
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
