/** Remote paths and names: parsing, comparing and building them. */
import { LanStoreError } from './errors.js';
import { MAX_NAME_BYTES, MAX_PATH_BYTES } from './limits.js';

/** The names in an absolute remote path, with `.`, `..` and doubled slashes resolved. */
export function splitPath(path: string): string[] {
  return splitWithin(path, MAX_PATH_BYTES);
}

/**
 * Like `splitPath`, with no limit on length: in a catalog of format 1, moves may have made a stored path longer than
 * the limit.
 */
export function splitStoredPath(path: string): string[] {
  return splitWithin(path, Infinity);
}

function splitWithin(path: string, maxBytes: number): string[] {
  if (!path.startsWith('/')) {
    throw new LanStoreError(
      'invalid-argument',
      `Remote paths start with "/", and "${path}" does not.`,
    );
  }
  const bytes = Buffer.byteLength(path);
  if (bytes > maxBytes) {
    throw new LanStoreError(
      'limit-exceeded',
      `The path ${path.slice(0, 80)}… is longer than ${MAX_PATH_BYTES} bytes.`,
    );
  }
  if (/\0|\p{Surrogate}/u.test(path)) {
    throw new LanStoreError('invalid-argument', `The path ${path} holds a NUL or broken Unicode.`);
  }
  const names: string[] = [];
  for (const name of path.split('/')) {
    if (bytes > MAX_NAME_BYTES && Buffer.byteLength(name) > MAX_NAME_BYTES) {
      throw new LanStoreError(
        'limit-exceeded',
        `The name "${name}" is longer than ${MAX_NAME_BYTES} bytes.`,
      );
    }
    if (name === '..') names.pop();
    else if (name !== '' && name !== '.') names.push(name);
  }
  return names;
}

export function isTooLong(path: string): boolean {
  return Buffer.byteLength(path) > MAX_PATH_BYTES;
}

export function pathOf(names: readonly string[]): string {
  return `/${names.join('/')}`;
}

/**
 * Shortens a path that is too long to send. `…` stands for the folders that are left out, so the result keeps the last
 * name, and never names a folder above the entry.
 */
export function shortenedPath(path: string, maxBytes = MAX_PATH_BYTES): string {
  const bytes = Buffer.from(path);
  if (bytes.length <= maxBytes) return path;
  const tail = `/…${path.slice(path.lastIndexOf('/'))}`;
  return (
    bytes.toString('utf8', 0, bytes.lastIndexOf('/', maxBytes - Buffer.byteLength(tail))) + tail
  );
}

/** Whether a path looks like one that `shortenedPath` has shortened. */
export function isShortened(path: string): boolean {
  return Buffer.byteLength(path) >= MAX_PATH_BYTES - MAX_NAME_BYTES && /\/…\/[^/]+$/.test(path);
}

export function normalizePath(path: string): string {
  return pathOf(splitPath(path));
}

export function childPath(folder: string, name: string): string {
  return folder === '/' ? `/${name}` : `${folder}/${name}`;
}

/** Names are kept as they were given, and compared in this form. */
export function nameKey(name: string): string {
  return name.normalize('NFC');
}

/** Adds a number to a name, as in `report#1.txt`, within the limit on names. A folder's name has no extension. */
export function numberedName(name: string, number: number, isFolder: boolean): string {
  const extension = isFolder ? '' : (/(?<=.)(\.tar)?\.[^.]{1,16}$/su.exec(name)?.[0] ?? '');
  const stem = Array.from(name.slice(0, name.length - extension.length));
  const end = `#${number}${extension}`;
  while (Buffer.byteLength(stem.join('') + end) > MAX_NAME_BYTES) stem.pop();
  return stem.join('') + end;
}

/** The path of a file's numbered name, in the same folder. */
export function numberedPath(path: string, number: number): string {
  const nameAt = path.lastIndexOf('/') + 1;
  return path.slice(0, nameAt) + numberedName(path.slice(nameAt), number, false);
}

export function isWithin(path: string, folder: string): boolean {
  return folder === '/' || `${nameKey(path)}/`.startsWith(`${nameKey(folder)}/`);
}

/** The new path of something at or below `from`, once that has moved to `to`. */
export function rebased(path: string, from: string, to: string): string {
  return splitStoredPath(path).slice(splitStoredPath(from).length).reduce(childPath, to);
}

/** Percent-encodes a path for a URL. */
export function encodePath(path: string): string {
  return path.split('/').map(encodeURIComponent).join('/');
}

/**
 * Spaces, controls, format marks and fillers. They are listed because Unicode's classes differ between releases of
 * Node.js, and all members must agree.
 */
const BLANK =
  // eslint-disable-next-line no-control-regex, no-misleading-character-class
  /^[\s\x00-\x1f\x7f-\x9f\u00ad\u034f\u061c\u115f\u1160\u180e\u200b-\u200f\u202a-\u202e\u2060-\u206f\u2800\u3164\ufe00-\ufe0f\uffa0]*$/;

/** Whether a name has no visible character. */
export function isBlank(name: string): boolean {
  return BLANK.test(name);
}
