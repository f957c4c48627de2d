/** Takes an even sample of the present files below a folder, for questions that would take too long to put to all. */
import { throwIfAborted } from '../../base/abort.js';
import type { Catalog } from '../../catalog/catalog.js';
import type { Runtime } from '../runtime.js';

/** The steps that are taken in one turn of the event loop. */
const STEPS_PER_TURN = 500;

export interface SampledFile {
  /** Null for a symlink. */
  content: number | null;
  size: number;
}

/** Returns a function to await after each small step of a long piece of work. It lets other work run now and then. */
export function turnTaker({
  clock,
  signal,
}: Runtime): (steps?: number) => Promise<void> | undefined {
  let count = 0;
  return (steps = 1) => {
    if ((count += steps) < STEPS_PER_TURN) return undefined;
    count = 0;
    return new Promise<void>((resolve) => clock.soon(resolve)).then(() => throwIfAborted(signal));
  };
}

/**
 * All files at or below an entry if they are at most `most`, and otherwise every so many of them in the tree's order.
 */
export async function sampleFiles(
  parts: Runtime & { catalog: Catalog },
  top: number,
  most: number,
): Promise<SampledFile[]> {
  const { tree, history } = parts.catalog;
  const { type, files: total, version, size } = tree.row(top);
  if (type !== 'directory') return [{ content: version && history.get(version).content, size }];
  const takeTurn = turnTaker(parts);
  const stride = Math.max(1, total / most);
  const holdsSample = (first: number, count: number): boolean =>
    Math.floor((first + count) / stride) > Math.floor(first / stride);
  const sample: SampledFile[] = [];
  const folders = [{ number: top, first: 0 }];
  for (let folder = folders.pop(); folder; folder = folders.pop()) {
    let { first } = folder;
    for (const child of tree.walkChildren(folder.number, -1)) {
      const count = child.type === 'directory' ? child.files : 1;
      if (holdsSample(first, count)) {
        if (child.type === 'directory') folders.push({ number: child.number, first });
        else sample.push({ content: child.content, size: child.size });
      }
      first += count;
      await takeTurn();
    }
  }
  return sample;
}
