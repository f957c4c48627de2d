/** Turns what the user has typed, a path or `uuid:ID`, into the path that a change applies to. */
import { hasCode, LanStoreError } from '../../base/errors.js';
import { parseUuidPath } from '../../base/ids.js';
import { MAX_PATH_BYTES } from '../../base/limits.js';
import { isShortened, isTooLong, normalizePath, shortenedPath } from '../../base/paths.js';
import type { Backend } from './backend.js';
import { type Listed, type LookupTarget, targetFields } from './entries.js';
import { needsCluster } from '../cluster/cluster-link.js';

/** Returns the present path of what `uuid:ID` stands for. Any other path is returned as it was typed. */
export async function pathFor(
  backend: Backend,
  typed: string,
  signal: AbortSignal,
): Promise<string> {
  if (!parseUuidPath(typed)) return typed;
  const { path, entry } = await sourceFor(backend, typed, signal);
  if (entry) throw tooLongToChange(path);
  return path;
}

/**
 * Resolves what is to be moved or removed. A path that is too long to send is shortened, and `entry` then has the id.
 */
export async function sourceFor(
  backend: Backend,
  typed: string,
  signal: AbortSignal,
): Promise<{ path: string; entry?: Buffer }> {
  if (!parseUuidPath(typed) && !isTooLong(typed)) return { path: normalizePath(typed) };
  const { path, entry, isRemoved } = await backend.uncached.lookUp({ path: typed }, signal);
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

/**
 * Looks up the target of a write. One that may not be read counts as missing, since `checkWritable` explains the
 * refusal better.
 */
export function findIfThere(
  backend: Backend,
  path: string,
  signal: AbortSignal,
): Promise<Listed | undefined> {
  return backend.uncached.lookUp({ path }, signal).catch((error: unknown) => {
    if (hasCode(error, 'not-found', 'denied', 'not-cached')) return undefined;
    throw error;
  });
}

/** Offline, refuses an operation that the journal cannot record. A mistyped path is reported first. */
export function checkOnline({ session }: Backend, target: LookupTarget): void {
  if (!session.isOffline) return;
  if (!isTooLong(target.path)) targetFields(target);
  throw needsCluster();
}
