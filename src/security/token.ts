/** Bearer tokens, for programs that speak HTTP to a gateway. */
import { derive } from '../base/hash.js';
import type { Random } from '../base/random.js';

export const TOKEN_PREFIX = 'lstoken_';
export const MAX_TOKEN_BYTES = 128;

export function newToken(random: Random): string {
  return TOKEN_PREFIX + random.bytes(32).toString('base64url');
}

/** The catalog keeps this in place of the token. With 256 random bits behind it, it need not be slow. */
export function tokenDigest(token: string): Buffer {
  return derive('token digest', Buffer.from(token));
}
