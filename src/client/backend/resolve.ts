import { hasCode, LanStoreError } from '../../base/errors.js';
import { parseUuidPath } from '../../base/ids.js';
import { MAX_PATH_BYTES } from '../../base/limits.js';
import { isShortened, isTooLong, normalizePath, shortenedPath } from '../../base/paths.js';
import type { ReadBackend } from './backend.js';
import type { Listed } from './entries.js';

/** For a change: the present path of what `uuid:ID` stands for, or any other path as it was typed. */
export async function pathFor(
  backend: ReadBackend,
  typed: string,
  signal: AbortSignal,
): Promise<string> {
  if (!parseUuidPath(typed)) return typed;
  const { path, entry } = await sourceFor(backend, typed, signal);
  if (entry) throw tooLongToChange(path);
  return path;
}

/** What to move or remove. If its path is too long to send, that is shortened and `entry` has its id. */
export async function sourceFor(
  backend: ReadBackend,
  typed: string,
  signal: AbortSignal,
): Promise<{ path: string; entry?: Buffer }> {
  if (!parseUuidPath(typed) && !isTooLong(typed)) return { path: normalizePath(typed) };
  const { path, entry, isRemoved } = await backend.lookUp({ path: typed }, signal);
  if (isRemoved)
    throw new LanStoreError(
      'not-found',
      `${typed} has been removed from ${path}. Bring it back with "lanstore restore".`,
    );
  return isShortened(path) || isTooLong(path)
    ? { path: shortenedPath(path), entry: entry.id }
    : { path };
}

export function tooLongToChange(path: string): LanStoreError {
  return new LanStoreError(
    'limit-exceeded',
    `The path ${shortenedPath(path, 400)} is longer than ${MAX_PATH_BYTES} bytes. Move it, or a folder above it, to a shorter one first.`,
  );
}

/** For a target. One that may not be read counts as missing, since the check of the write has the better words. */
export function findIfThere(
  backend: ReadBackend,
  path: string,
  signal: AbortSignal,
): Promise<Listed | undefined> {
  return backend.lookUp({ path }, signal).catch((error: unknown) => {
    if (hasCode(error, 'not-found', 'denied', 'not-cached')) return undefined;
    throw error;
  });
}
