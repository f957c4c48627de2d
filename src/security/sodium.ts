import { addons } from '../base/system/addons.js';

type Bytes = Uint8Array;

/** The part of libsodium that we use. */
interface Sodium {
  crypto_scalarmult_base(publicKey: Bytes, secretKey: Bytes): void;
  crypto_sign_seed_keypair(publicKey: Bytes, secretKey: Bytes, seed: Bytes): void;
  crypto_sign_detached(signature: Bytes, message: Bytes, secretKey: Bytes): void;
  crypto_sign_verify_detached(signature: Bytes, message: Bytes, publicKey: Bytes): boolean;
  crypto_aead_chacha20poly1305_ietf_encrypt(
    output: Bytes,
    input: Bytes,
    context: Bytes | null,
    unused: null,
    nonce: Bytes,
    key: Bytes,
  ): number;
  crypto_aead_chacha20poly1305_ietf_decrypt(
    output: Bytes,
    unused: null,
    input: Bytes,
    context: Bytes | null,
    nonce: Bytes,
    key: Bytes,
  ): number;
}

export const sodium = addons.sodium as () => Sodium;
