import { timingSafeEqual } from 'node:crypto';

/** Compares in constant time, so that timing reveals nothing of the secret but its length. */
export function isSameSecret(given: string, secret: string): boolean {
  const a = Buffer.from(given);
  const b = Buffer.from(secret);
  return a.length === b.length && timingSafeEqual(a, b);
}
