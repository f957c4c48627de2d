import { LanStoreError } from './errors.js';
import { MAX_LABEL_BYTES } from './limits.js';

/** Checks the name of a node or a zone. */
export function checkLabel(what: string, label: string): string {
  if (label.trim() !== '' && Buffer.byteLength(label) <= MAX_LABEL_BYTES && !/\p{Cc}/u.test(label))
    return label;
  throw new LanStoreError(
    'invalid-argument',
    `A ${what} has 1 to ${MAX_LABEL_BYTES} bytes and no control characters, and "${label}" does not fit that.`,
  );
}

/** `a, b and c`, or the first few and a count. */
export function listed(items: readonly string[], max = 8): string {
  const shown = items.length > max ? [...items.slice(0, max), `${items.length - max} more`] : items;
  return shown.length < 2
    ? shown.join('')
    : `${shown.slice(0, -1).join(', ')} and ${shown.slice(-1).join('')}`;
}

/** Orders names as people expect, with pc-2 before pc-10. */
export function compareNames(a: string, b: string): number {
  return a.localeCompare(b, 'en', { numeric: true });
}

export function byName(a: { name: string }, b: { name: string }): number {
  return compareNames(a.name, b.name);
}

/** Like `listed`, in the order of `compareNames`. */
export function listedNames(names: readonly string[], max?: number): string {
  return listed(names.toSorted(compareNames), max);
}

/** Like `listedNames`, for names that come with the most useful first. A list that is cut keeps those. */
export function listedBest(names: readonly string[], max: number): string {
  return listed([...names.slice(0, max).sort(compareNames), ...names.slice(max)], max);
}

/** One word for a POSIX shell. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

/** Decodes text as editors and shells save it: UTF-8, or UTF-16 with or without its mark. */
export function decodeText(bytes: Buffer): string {
  const isBigEndian =
    (bytes[0] === 0xfe && bytes[1] === 0xff) || (bytes[0] === 0 && bytes[1] !== 0);
  const isLittleEndian = (bytes[0] === 0xff && bytes[1] === 0xfe) || bytes[1] === 0;
  const encoding = isBigEndian ? 'utf-16be' : isLittleEndian ? 'utf-16le' : 'utf-8';
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new LanStoreError(
      'invalid-argument',
      'The text is neither UTF-8 nor UTF-16. Save it as UTF-8.',
    );
  }
}
