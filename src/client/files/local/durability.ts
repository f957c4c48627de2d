import { closeSync, constants, fsyncSync, mkdirSync, openSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { errnoOf } from '../../../base/errors.js';

/** Syncs files and folders of the user's, which unlike our own may be unreadable, gone, or on any file system. */

/** The path is gone, or may not be read and so cannot be synced. Windows opens no folder. */
const CANNOT_OPEN = /^E(NOENT|NOTDIR|ACCES|PERM|ISDIR)$/;
/** The file system has no sync for it. Windows has none for what is open for reading. */
const HAS_NO_SYNC = /^E(INVAL|NOTSUP|NOSYS|PERM)$/;

function openForSync(path: string): number | undefined {
  try {
    return openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  } catch (error) {
    if (CANNOT_OPEN.test(errnoOf(error) ?? '')) return undefined;
    throw error;
  }
}

/** Syncs a file's content, mode and times, or a folder's names. */
export function syncDescriptorNow(descriptor: number): void {
  try {
    fsyncSync(descriptor);
  } catch (error) {
    if (!HAS_NO_SYNC.test(errnoOf(error) ?? '')) throw error;
  }
}

export function syncPathNow(path: string): void {
  const descriptor = openForSync(path);
  if (descriptor === undefined) return;
  try {
    syncDescriptorNow(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

/** Makes a folder with its parents. Returns the folders that have got a name by that, which are yet to be synced. */
export function makeFolders(path: string): string[] {
  const first = mkdirSync(path, { recursive: true });
  if (first === undefined) return [];
  const top = dirname(resolve(first));
  const changed: string[] = [];
  for (let made = resolve(path); made !== top && made !== dirname(made); made = dirname(made))
    changed.push(dirname(made));
  return changed;
}
