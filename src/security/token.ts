import { derive } from '../base/hash.js';
import type { Random } from '../base/random.js';
import { identityFrom } from './keys.js';

/** Bearer tokens, for programs that speak HTTP to a gateway. */

const TOKEN_PREFIX = 'lstoken_';
export const MAX_TOKEN_BYTES = 128;

export function newToken(random: Random): string {
  return TOKEN_PREFIX + random.bytes(32).toString('base64url');
}

/** A gateway acts for a token with this key, so the nodes enforce its rights and the gateway needs none of its own. */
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
