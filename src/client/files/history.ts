/** Lists old versions and the trash, and restores from them. */
import { LanStoreError, present } from '../../base/errors.js';
import { formatUuid, parseUuidPath } from '../../base/ids.js';
import { isTooLong, normalizePath, shortenedPath } from '../../base/paths.js';
import type { ResponseOf } from '../../protocol/calls.js';
import { PAGE_ITEMS } from '../../protocol/calls/declare.js';
import type { Backend } from '../backend/backend.js';
import type { Session } from '../cluster/session.js';
import { type FileInfo, toFileInfo } from './file-info.js';
import { targetFields } from '../backend/entries.js';
import { checkOnline } from '../backend/resolve.js';
import { lookUp } from '../read/listing.js';

/** Describes one version of a file. */
export interface VersionInfo {
  /** A version's number never changes, so versions that have been dropped leave gaps. */
  version: number;
  id: string;
  /**
   * This is the id of the version that it was made from. Two versions with one parent were made without knowing of each
   * other.
   */
  parent: string | null;
  size: number;
  blake3: string | null;
  mtime: Date;
  saved: Date;
  user: string;
}

/** Describes something in the trash. Its path is where it was removed from. */
export interface TrashInfo extends FileInfo {
  removed: Date;
}

export async function versions(
  session: Session,
  path: string,
  signal: AbortSignal | undefined,
): Promise<VersionInfo[]> {
  const target = isTooLong(path)
    ? `uuid:${formatUuid((await session.within(signal, (within) => lookUp(session, { path }, within))).entry.id)}`
    : path;
  const all: VersionInfo[] = [];
  for (let count = PAGE_ITEMS; count === PAGE_ITEMS;) {
    const page = await session.lookup(
      'listVersions',
      { ...targetFields({ path: target, inTrash: true }), after: all.at(-1)?.version ?? 0 },
      signal,
    );
    count = page.versions.length;
    for (const { number, id, parent, size, blake3, mtimeMs, createdMs, user } of page.versions)
      all.push({
        version: number,
        id: formatUuid(id),
        parent: parent ? formatUuid(parent) : null,
        size,
        blake3: blake3?.toString('hex') ?? null,
        mtime: new Date(mtimeMs),
        saved: new Date(createdMs),
        user,
      });
  }
  return all;
}

export async function* trash(
  session: Session,
  path: string,
  signal: AbortSignal | undefined,
): AsyncGenerator<TrashInfo> {
  for (let after: ResponseOf<'listTrash'>['next'] = { removedMs: 0, number: 0 }; after;) {
    const page: ResponseOf<'listTrash'> = await session.lookup(
      'listTrash',
      { path: normalizePath(path), after },
      signal,
    );
    for (const item of page.items)
      yield { ...toFileInfo({ ...item, stale: false }), removed: new Date(item.removedMs) };
    after = page.next;
  }
}

/** Restores from the trash or from an old version, and returns the path of what it has restored. */
export async function restore(
  backend: Backend,
  typed: string,
  number: number | undefined,
  signal: AbortSignal,
): Promise<string> {
  const target = { path: typed, version: number, inTrash: true };
  checkOnline(backend, target);
  const { path, entry, isRemoved } = await backend.uncached.lookUp(target, signal);
  const namesVersion =
    number !== undefined || (entry.version && parseUuidPath(typed)?.equals(entry.version.id));
  if (!isRemoved && !namesVersion)
    throw new LanStoreError(
      'exists',
      `${path} is there. ${entry.version ? 'Name an earlier version with --version, or see' : 'For what has been removed in it, see'} "lanstore trash".`,
    );
  const version = namesVersion ? entry.version?.id : undefined;
  const operation = { path: shortenedPath(path), entry: entry.id, version };
  return present(await backend.publish({ kind: 'restore', ...operation }, signal)).path;
}
