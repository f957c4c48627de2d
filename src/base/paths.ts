import { LanStoreError } from './errors.js';
import { MAX_NAME_BYTES, MAX_PATH_BYTES } from './limits.js';

/** The names in an absolute remote path, with `.`, `..` and doubled slashes resolved. */
export function splitPath(path: string): string[] {
  if (!path.startsWith('/')) {
    throw new LanStoreError(
      'invalid-argument',
      `Remote paths start with "/", and "${path}" does not.`,
    );
  }
  const bytes = Buffer.byteLength(path);
  if (bytes > MAX_PATH_BYTES) {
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

export function pathOf(names: readonly string[]): string {
  return `/${names.join('/')}`;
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
