import { median } from '../bench/measure.js';

const ROUNDS = 5;
const ROUND_CPU_SECONDS = 0.05;

/** Handles some bytes, and says how many. */
export type Work = () => number | Promise<number>;

/** Of all threads, user and system. */
export function cpuSeconds(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1e6;
}

/** In GB for each CPU second. */
async function rateOf(work: Work, seconds: number): Promise<number> {
  const start = cpuSeconds();
  let bytes = 0;
  do bytes += await work();
  while (cpuSeconds() - start < seconds);
  return bytes / 1e9 / (cpuSeconds() - start);
}

/** The median rate of each, after a round to warm up. They take turns, so that other load is felt by all alike. */
export async function compare(works: Work[], roundSeconds = ROUND_CPU_SECONDS): Promise<number[]> {
  const rates = works.map((): number[] => []);
  for (let round = 0; round <= ROUNDS; round++)
    for (const [at, work] of works.entries()) rates[at].push(await rateOf(work, roundSeconds));
  return rates.map((all) => median(all.slice(1)));
}

export function figure(value: number | undefined): string {
  return value === undefined ? '-' : value.toPrecision(3);
}

export function printTable(title: string, heads: string[], rows: string[][]): void {
  const lines = [heads, heads.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`);
  console.log(`\n## ${title}\n\n${lines.join('\n')}`);
}
