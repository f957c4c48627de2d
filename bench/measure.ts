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

const report = join(scratchFolder(), 'time');

/** From the start of the process to its end. What earlier runs left unwritten is flushed first. */
export async function timed(command: string[], launch: Launch = {}): Promise<Timing> {
  execFileSync('sync');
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
  return nanoseconds.reduce((a, b) => a + b) / 1e9;
}

export function megabytesOf({ child: { pid } }: Process): number {
  return (
    (Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]) * 1024) / 1e6
  );
}

export function verdict(isMet: boolean): string {
  return isMet ? 'met' : 'MISSED';
}
