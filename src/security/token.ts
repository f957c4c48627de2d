/** Bearer tokens, for programs that speak HTTP to a gateway. */
import { derive } from '../base/hash.js';
import type { Random } from '../base/random.js';
import { identityFrom } from './keys.js';

const TOKEN_PREFIX = 'lstoken_';
export const MAX_TOKEN_BYTES = 128;

export function newToken(random: Random): string {
  return TOKEN_PREFIX + random.bytes(32).toString('base64url');
}

/**
 * The seed of a token's key. A gateway connects with that key, so the nodes enforce the token's rights and the gateway
 * needs none of its own.
 */
export function tokenSeed(token: string): Buffer {
  return derive('token seed', Buffer.from(token));
}

/** The catalog keeps this in place of the token: the public half of its key. */
export function tokenDigest(token: string): Buffer {
  return identityFrom(tokenSeed(token)).channel.publicKey;
}

export function looksLikeToken(text: string): boolean {
  return /^lstoken_[\w-]{43}$/.test(text);
}
