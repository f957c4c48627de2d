/** What the stored releases hold. Later releases may add to this, and must change nothing. */
import { createHash } from 'node:crypto';

/** Needs nothing of the project, so that it stays the same for ever. */
export function noise(seed: string, bytes: number): Buffer {
  return createHash('shake256', { outputLength: bytes }).update(seed).digest();
}

export const TREE = {
  empty: Buffer.alloc(0),
  'notes/café #1.txt': Buffer.from('A name that needs care.\n'),
  'notes/copy.bin': noise('twice', 3000),
  'notes/original.bin': noise('twice', 3000),
  'stripes.bin': noise('stripes', 70_000),
};
export const CAUCHY = noise('cauchy', 70_000);
/** Large enough to have a list of chunks, which the second version has been made with. */
export const VERSIONS = [
  noise('long', 270_000),
  Buffer.concat([noise('long', 270_000), noise('more', 100)]),
];
export const NODES = 4;
