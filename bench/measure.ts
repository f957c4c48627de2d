import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from '../test/lab/files.js';
import { type Launch, Process } from '../test/lab/process.js';

export interface Timing {
  seconds: number;
  cpuSeconds: number;
  peakMegabytes: number;
}

const folder = scratchFolder();
let reportCount = 0;

/** From the start of the process to its end. What earlier runs left unwritten is flushed first. */
export async function timed(command: string[], launch: Launch = {}): Promise<Timing> {
  execFileSync('sync');
  const report = join(folder, String(reportCount++));
  const startMs = performance.now();
  await new Process(['time', '-o', report, '-f', '%U %S %M', ...command], launch).succeeded();
  const seconds = (performance.now() - startMs) / 1000;
  const [user = NaN, system = NaN, peakKib = NaN] = readFileSync(report, 'utf8')
    .split(' ')
    .map(Number);
  return { seconds, cpuSeconds: user + system, peakMegabytes: (peakKib * 1024) / 1e6 };
}

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] ?? NaN) + (sorted[Math.ceil(middle)] ?? NaN)) / 2;
}

/** Of all threads, from the scheduler, which counts nanoseconds where `stat` counts ticks. */
export function cpuSecondsOf({ child: { pid } }: Process): number {
  const nanoseconds = readdirSync(`/proc/${pid}/task`).map((thread) =>
    parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8')),
  );
  return sum(nanoseconds) / 1e9;
}

/** Resident now, or with `VmHWM` at its peak. */
export function megabytesOf(
  { child: { pid } }: Process,
  field: 'VmRSS' | 'VmHWM' = 'VmRSS',
): number {
  return (
    (Number(
      new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1],
    ) *
      1024) /
    1e6
  );
}

export function sum(values: number[]): number {
  return values.reduce((a, b) => a + b, 0);
}

/** Runs it so many times, and gives the median of each figure. */
export async function medians<K extends string>(
  what: string,
  runs: number,
  measure: (run: number) => Promise<Record<K, number>>,
): Promise<Record<K, number>> {
  const all: Record<K, number>[] = [];
  for (let run = 0; run < runs; run++) {
    all.push(await measure(run));
    console.error(
      `${what}, run ${run + 1} of ${runs}:`,
      Object.entries<number>(all[run])
        .map(([name, value]) => `${name} ${value.toFixed(2)}`)
        .join(', '),
    );
  }
  return Object.fromEntries(
    Object.keys(all[0]).map((name) => [name, median(all.map((one) => one[name as K]))]),
  ) as Record<K, number>;
}

export function atLeast(value: number, target: number): string {
  return `${value.toFixed(2)} (target at least ${target}: ${verdict(value >= target)})`;
}

export function atMost(value: number, target: number): string {
  return `${value.toFixed(target >= 100 ? 0 : 2)} (target at most ${target}: ${verdict(value <= target)})`;
}

export function verdict(isMet: boolean): string {
  return isMet ? 'met' : 'MISSED';
}
