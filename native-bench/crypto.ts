/** Hashing and sealing, a chunk at a time. */
import assert from 'node:assert';
import { createCipheriv, randomBytes } from 'node:crypto';
import { createRequire } from 'node:module';
import { CHUNK_BYTES } from '../src/base/chunks.js';
import { blake3, blake3Into, HASH_BYTES } from '../src/base/hash.js';
import { chunkKey, nonceFor, openInto, sealInto, TAG_BYTES } from '../src/security/aead.js';
import { compare, figure, printTable, type Work } from './measure.js';

/** Between two readings of the clock. */
const CALLS = 200;
/** A chunk, and a fragment of 7+3 and of 100+100. */
const HASHED_BYTES = [CHUNK_BYTES, 9368, 656];

const require = createRequire(import.meta.url);

function repeated(bytes: number, call: () => unknown): Work {
  return () => {
    for (let count = 0; count < CALLS; count++) call();
    return CALLS * bytes;
  };
}

export async function benchHashes(): Promise<void> {
  const digest = Buffer.alloc(HASH_BYTES);
  const hashes: Record<string, (data: Buffer) => Buffer> = {
    '`@napi-rs/blake-hash`, as LanStore calls it': (data) => (blake3Into(digest, 0, data), digest),
    '`@napi-rs/blake-hash`, returning a buffer': require('@napi-rs/blake-hash').blake3,
    '`blake3-wasm`': require('blake3-wasm').hash,
  };
  const rows: string[][] = [];
  for (const [name, hash] of Object.entries(hashes)) {
    const inputs = HASHED_BYTES.map((bytes) => randomBytes(bytes));
    assert(
      inputs.every((data) => blake3(data).equals(hash(data))),
      `${name} disagrees`,
    );
    const rates = await compare(inputs.map((data) => repeated(data.length, () => hash(data))));
    rows.push([name, ...rates.map(figure)]);
  }
  printTable('BLAKE3', ['package', ...HASHED_BYTES.map((bytes) => `${bytes} bytes`)], rows);
}

export async function benchSealing(): Promise<void> {
  const key = randomBytes(32);
  const plain = randomBytes(CHUNK_BYTES);
  const box = Buffer.alloc(CHUNK_BYTES + TAG_BYTES);
  const byNode = (cipher: string) => () => {
    const sealer = createCipheriv(cipher, chunkKey(key, 0), nonceFor(0));
    return [sealer.update(plain), sealer.final()];
  };
  const calls = {
    'seal, as LanStore does: ChaCha20-Poly1305 by `sodium-native`': () =>
      sealInto(box, plain, chunkKey(key, 0), 0),
    'open, likewise': () => assert(openInto(plain, box, chunkKey(key, 0), 0)),
    'seal, ChaCha20-Poly1305 by `node:crypto`': byNode('chacha20-poly1305'),
    'seal, AES-256-GCM by `node:crypto`': byNode('aes-256-gcm'),
  };
  const rates = await compare(Object.values(calls).map((call) => repeated(CHUNK_BYTES, call)));
  printTable(
    'Sealing chunks of 64 KiB, each under a key that is derived for it',
    ['work', 'rate'],
    Object.keys(calls).map((name, at) => [name, figure(rates[at])]),
  );
}
