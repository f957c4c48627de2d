import { createHasher, derive, type Hasher } from '../base/hash.js';

let key: Buffer | undefined;

/** A hash of a content that its BLAKE3, which users are shown, says nothing about. Only members see it, so it proves possession. */
export function createProver(): Hasher {
  return createHasher((key ??= derive('proof of possession')));
}
