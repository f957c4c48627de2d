import { dirname } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { hasCode } from '../../../base/errors.js';
import type { DownloadOptions } from '../../backend/content.js';
import type { Listed } from '../../backend/entries.js';
import { type VersionInfo, versions } from '../../files/history.js';
import { createYielder } from '../../files/local/yielder.js';
import { syncPathNow } from '../../files/local/durability.js';
import { localFailure } from '../../files/local/failures.js';
import type { Remote } from '../../remote.js';
import { SyncTracker } from '../sync-report.js';
import { type SyncedItem, SyncBase, parentKey } from './sync-base.js';
import type { Scan } from './scan.js';

/** What the push and the pull of one round share. */
export interface SyncRound extends Scan {
  remote: Remote;
  /** The remote folder's path. */
  top: string;
  base: SyncBase;
  /** Hex digits that mark the partial files of this pair of folders. */
  owner: string;
  tracker: SyncTracker;
  signal: AbortSignal;
}

export interface PullRound extends SyncRound {
  /** What the remote folder holds, by key, parents first. */
  wanted: Map<string, Listed>;
  onWaking: DownloadOptions['onWaking'];
}

export function remotePathOf({ top }: SyncRound, path: string): string {
  return top === '/' ? path || '/' : top + path;
}

/** A file's versions, or none if the path or UUID leads to no file that the user may read, not even in the trash. */
export async function versionsIfAny(
  { remote, signal }: SyncRound,
  target: string,
): Promise<VersionInfo[]> {
  try {
    return await versions(remote.session, target, signal);
  } catch (error) {
    if (
      hasCode(error, 'not-found', 'invalid-argument', 'not-a-directory', 'limit-exceeded', 'denied')
    )
      return [];
    throw error;
  }
}

/**
 * Saves the base, after syncing everything on the local disk that it is about to record. Otherwise a file that a
 * power cut takes away or empties would look like the user's change. After a failed sync nothing is saved, which
 * leaves things as a kill would.
 */
export async function saveBase(
  { base, onDisk, remote }: SyncRound,
  { syncsFiles }: { syncsFiles: boolean },
): Promise<void> {
  const yieldIfDue = createYielder(remote.session.clock);
  const paths = new Set<string>();
  for (const [key, before] of base.unsaved) {
    const now = base.items.get(key);
    if (now && before && isSameOnDisk(now, before)) continue;
    const item = onDisk.get(key);
    if (item && now && (item.type === 'directory' || (syncsFiles && item.type === 'file')))
      paths.add(item.local);
    const folder = key === '' ? item && dirname(item.local) : onDisk.get(parentKey(key))?.local;
    if (folder !== undefined) paths.add(folder);
  }
  for (const path of paths)
    try {
      syncPathNow(path);
      await yieldIfDue();
    } catch (error) {
      base.revert();
      throw localFailure('write', path, error);
    }
  base.save();
}

function isSameOnDisk(one: SyncedItem, other: SyncedItem): boolean {
  const fields = ['type', 'identity', 'executable', 'hash', 'target'] as const;
  return fields.every((field) => isDeepStrictEqual(one[field], other[field]));
}
