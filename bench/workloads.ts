/**
 * The first three have the counts and sizes of the evaluation in Bilicki, "LanStore" (2005). `tree`
 * is about as large as a kernel's source. Contents are seeded noise, so nothing can be compressed.
 */
import { appendFileSync, mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { SeededRandom } from '../test/sim/random.js';

export const WORKLOADS = {
  dirs: { folders: 615, files: 0, minBytes: 0, totalBytes: 0 },
  small: { folders: 40, files: 200, minBytes: 3800, totalBytes: 4_080_000 },
  tree: { folders: 1200, files: 18_000, minBytes: 1000, totalBytes: 250_000_000 },
  video: { folders: 15, files: 75, minBytes: 3_800_000, totalBytes: 1_030_000_000 },
};
export type Workload = keyof typeof WORKLOADS;

const PARETO_SHAPE = 1.05;
const LONGEST_TAIL = 2000;
const BLOCK_BYTES = 16 * 1024 * 1024;

/** Each folder and file goes into a random earlier folder. A few files hold most of the bytes. Each run has the same shape and other bytes, so that none is deduplicated. */
export function writeWorkload(
  name: Workload,
  root: string,
  run: number | string = 0,
  times = 1,
): string {
  const { minBytes, ...shape } = WORKLOADS[name];
  const [folders, files, totalBytes] = [shape.folders, shape.files, shape.totalBytes].map(
    (count) => times * count,
  );
  const random = new SeededRandom(name);
  const noise = new SeededRandom(`${name} ${run}`);
  const paths = [root];
  while (paths.length <= folders) paths.push(join(random.pick(paths), `d${paths.length}`));
  for (const path of paths) mkdirSync(path, { recursive: true });

  const weights = Array.from(
    { length: files },
    () => Math.min(LONGEST_TAIL, (1 - random.fraction()) ** (-1 / PARETO_SHAPE)) - 1,
  );
  const bytesPerWeight = (totalBytes - files * minBytes) / weights.reduce((a, b) => a + b, 0);
  for (const [index, weight] of weights.entries())
    appendNoise(
      join(random.pick(paths), `f${index}.bin`),
      minBytes + Math.floor(weight * bytesPerWeight),
      noise,
    );
  return root;
}

/** A folder with one file, in place of the one that it had. */
export function writeLargeFile(root: string, bytes: number, seed: string): string {
  rmSync(root, { recursive: true, force: true });
  mkdirSync(root);
  appendNoise(join(root, 'large.bin'), bytes, new SeededRandom(seed));
  return root;
}

function appendNoise(path: string, bytes: number, noise: SeededRandom): void {
  for (let left = bytes; left > 0; left -= BLOCK_BYTES)
    appendFileSync(path, noise.bytes(Math.min(left, BLOCK_BYTES)));
}
