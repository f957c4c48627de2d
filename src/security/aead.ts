/** ChaCha20-Poly1305 (RFC 8439) with a counter as the nonce. Callers must never use a counter twice with one key. */
import { derive } from '../base/hash.js';
import { sodium } from './sodium.js';

export const TAG_BYTES = 16;

const nonceSpace = Buffer.alloc(12);

/** The nonce for a counter, in a shared buffer that is valid until the next call. */
export function nonceFor(counter: number): Buffer {
  nonceSpace.writeUIntLE(counter, 4, 6);
  return nonceSpace;
}

/** Each chunk has a key of its own, so that a version can share some chunks of another and not the rest. */
export function chunkKey(extentKey: Buffer, number: number): Buffer {
  return derive('chunk key', extentKey, nonceFor(number));
}

/** Encrypts `plain` into `box`, which is TAG_BYTES longer and may start with it. */
export function sealInto(
  box: Buffer,
  plain: Uint8Array,
  key: Buffer,
  counter: number,
  context?: Buffer,
): void {
  sodium().crypto_aead_chacha20poly1305_ietf_encrypt(
    box,
    plain,
    context ?? null,
    null,
    nonceFor(counter),
    key,
  );
}

/** Decrypts `box` into `plain`, which may be its own start. False if it is not what was sealed. */
export function openInto(
  plain: Buffer,
  box: Buffer,
  key: Buffer,
  counter: number,
  context?: Buffer,
): boolean {
  // The addon is loaded outside the `try`, where its absence would pass for damaged ciphertext.
  const library = sodium();
  try {
    library.crypto_aead_chacha20poly1305_ietf_decrypt(
      plain,
      null,
      box,
      context ?? null,
      nonceFor(counter),
      key,
    );
    return true;
  } catch {
    return false;
  }
}
