/**
 * The proof that a client has a file's bytes, which deduplication asks for. It is a keyed hash of the content, and
 * cannot be computed from the plain BLAKE3 that users are shown. Only members see it. The key is a public constant,
 * derived on first use.
 */
import { createHasher, derive, type Hasher } from '../base/hash.js';

let key: Buffer | undefined;

export function createProver(): Hasher {
  return createHasher((key ??= derive('proof of possession')));
}
