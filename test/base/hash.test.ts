import { createRequire } from 'node:module';
import t from 'tap';
import { blake3, blake3Into, createHasher, derive } from '../../src/base/hash.js';
import { SeededRandom } from '../sim/random.js';

const reference = createRequire(import.meta.url)('blake3-wasm');

t.test('BLAKE3 agrees with a second implementation', async (t) => {
  const random = new SeededRandom(1);
  for (const size of [0, 1, 63, 64, 65, 1023, 1024, 1025, 9368, 65_536, 1_000_001]) {
    const data = random.bytes(size + 3).subarray(3);
    const expected = reference.hash(data);
    const inPlace = Buffer.alloc(40);
    const hasher = createHasher();
    blake3Into(inPlace, 5, data);
    for (let at = 0; at < size; at += 777) hasher.update(data.subarray(at, at + 777));
    t.same(
      [blake3(data), inPlace.subarray(5, 37), hasher.digestBuffer()],
      Array(3).fill(expected),
      `${size} bytes`,
    );
  }
});

t.test('keys for different purposes differ', async (t) => {
  const seed = Buffer.alloc(32, 7);
  t.same(derive('one', seed), reference.deriveKey('lanstore 1 one', seed));
  t.notSame(derive('one', seed), derive('two', seed));
});
