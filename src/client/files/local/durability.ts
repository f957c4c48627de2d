/** Syncs the user's files and folders, which unlike LanStore's own may be unreadable, gone, or on any file system. */
import { closeSync, constants, fsyncSync, mkdirSync, openSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { errnoOf } from '../../../base/errors.js';

/** The path is gone, or may not be read and so cannot be synced. Windows opens no folder. */
const CANNOT_OPEN = /^E(NOENT|NOTDIR|ACCES|PERM|ISDIR)$/;
/** The file system cannot sync this kind of file. Windows cannot sync a file that is open only for reading. */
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

/** Makes a folder with its parents. Returns the folders that have gained an entry, which the caller must sync. */
export function makeFolders(path: string): string[] {
  const first = mkdirSync(path, { recursive: true });
  if (first === undefined) return [];
  const top = dirname(resolve(first));
  const changed: string[] = [];
  for (let made = resolve(path); made !== top && made !== dirname(made); made = dirname(made))
    changed.push(dirname(made));
  return changed;
}
