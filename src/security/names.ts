/** The rules for the names of users and roles, and for a grantee, which names one of them. */
import { LanStoreError } from '../base/errors.js';
import { MAX_LABEL_BYTES } from '../base/limits.js';
import { nameKey } from '../base/paths.js';

/** A user's name may be a mail address. */
const NAME_RULES = {
  user: { pattern: /^[\p{L}\p{N}_][\p{L}\p{M}\p{N}._@+'-]*$/u, marks: ". _ @ + ' -" },
  role: { pattern: /^[\p{L}\p{N}_][\p{L}\p{M}\p{N}._@-]*$/u, marks: '. _ @ -' },
};

/**
 * Checks a user's or a role's name, and returns it as it is stored: a role's in lower case. A user's name is also that
 * of a folder.
 */
export function checkName(what: 'user' | 'role', input: string): string {
  // Phones and word processors type the apostrophe as a quotation mark.
  const name = nameKey(what === 'role' ? input.toLowerCase() : input.replaceAll('’', "'"));
  const { pattern, marks } = NAME_RULES[what];
  const isValid = (text: string): boolean =>
    pattern.test(text) && Buffer.byteLength(text) <= MAX_LABEL_BYTES;
  if (isValid(name)) return name;
  const joined = name.trim().replace(/\s+/g, '-');
  throw new LanStoreError(
    'invalid-argument',
    `"${input}" cannot name a ${what}. Use up to ${MAX_LABEL_BYTES} bytes of letters, digits and ${marks}, with a letter or digit first${isValid(joined) ? ` and no spaces, such as ${joined}` : ''}.`,
  );
}

export function splitGrantee(grantee: string): { kind: string; name: string } {
  return { kind: grantee.slice(0, 4), name: grantee.slice(5) };
}

/** Checks `user:NAME` or `role:ROLE`, and returns it as it is stored. */
export function checkGrantee(input: string): string {
  const [, word, name = ''] = /^(user|role)\s*:(.*)$/is.exec(input.trim()) ?? [];
  const kind = word?.toLowerCase();
  if (kind === 'user' || kind === 'role') return `${kind}:${checkName(kind, name.trim())}`;
  throw new LanStoreError('invalid-argument', `Write user:NAME or role:ROLE, not "${input}".`);
}
