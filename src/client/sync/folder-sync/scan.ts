import { lstatSync, realpathSync } from 'node:fs';
import { basename } from 'node:path';
import { throwIfAborted } from '../../../base/abort.js';
import type { Clock } from '../../../base/clock.js';
import { LanStoreError, present } from '../../../base/errors.js';
import { fileTypeOf } from '../../../base/system/file-type.js';
import { nameKey } from '../../../base/paths.js';
import type { Entry } from '../../../protocol/records.js';
import { createYielder } from '../../files/local/yielder.js';
import { localFailure, tryLocal } from '../../files/local/failures.js';
import { factsOf, linkTargetOf } from '../../files/local/source-file.js';
import { isTemporary } from '../../files/local/temporary.js';
import { walkLocal } from '../../files/local/walk.js';
import { TransferTracker } from '../../backend/transfer.js';
import type { SyncedItem } from './sync-base.js';

/**
 * A file's times may not show a change that follows the last one this soon. The coarse tick is for disks that count
 * in seconds.
 */
const TICK_MS = 20;
const COARSE_TICK_MS = 2100;

/** The subfolder of the top where a pull puts files that the cluster has removed for good. It is not synced. */
export const ASIDE_FOLDER = '.lanstore-removed';

export interface ScannedItem {
  type: Entry['type'];
  local: string;
  /** The path within the synced folder, as it is spelt on the disk. */
  path: string;
  /** The inode and the time of birth, which stay the same through a rename. Empty if the disk has no time of birth. */
  identity: string;
  /** A file's size, times and inode, which change with its content. While it `isFresh`, they may miss a change. */
  stamp: string;
  isFresh: boolean;
  size: number;
  mtimeMs: number;
  executable: number;
  target: string | null;
}

export interface Scan {
  /** The local items by key, parents first. The top has the empty key. */
  onDisk: Map<string, ScannedItem>;
  /** The keys that could not be read or sent, and so are left alone on both sides. */
  skipped: Set<string>;
  /** The local paths of files that are being written, or have been left half written. */
  temporaries: string[];
}

/** Undefined if the path is free, or holds a device, a FIFO or a socket. */
export function scanItem(local: string, path: string): ScannedItem | undefined {
  const stats = lstatSync(local, { throwIfNoEntry: false });
  const type = stats && fileTypeOf(stats);
  if (!stats || !type) return undefined;
  const { ino, birthtimeMs, size, ctimeMs } = stats;
  const { mtimeMs, executable } = factsOf(stats);
  return {
    type,
    local,
    path,
    size,
    mtimeMs,
    identity: birthtimeMs > 0 ? `${ino} ${birthtimeMs}` : '',
    stamp: type === 'file' ? `${size} ${stats.mtimeMs} ${ctimeMs} ${ino}` : '',
    isFresh:
      Math.abs(Date.now() - ctimeMs) <
      (stats.mtimeMs % 1000 === 0 && ctimeMs % 10 === 0 ? COARSE_TICK_MS : TICK_MS),
    executable: Number(type === 'file' && executable),
    target: type === 'symlink' ? linkTargetOf(local) : null,
  };
}

/** The fields of a scanned item that the base keeps. */
export function diskFieldsOf(
  item: ScannedItem,
): Omit<SyncedItem, 'hash' | 'entry' | 'version' | 'slot'> {
  const { type, identity, stamp, isFresh, executable, target } = item;
  return { type, identity, stamp: isFresh ? '' : stamp, executable, target };
}

/** Scans a synced folder. `home` holds this device's keys, and is skipped. */
export async function scan(
  folder: string,
  home: string,
  { clock, tracker, signal }: { clock: Clock; tracker: TransferTracker; signal: AbortSignal },
): Promise<Scan> {
  const root = tryLocal('read', folder, () => present(scanItem(realpathSync(folder), '')));
  const top = root.local;
  const onDisk = new Map([['', root]]);
  const found: Scan = { onDisk, skipped: new Set(), temporaries: [] };
  const yieldIfDue = createYielder(clock);
  for (const walked of walkLocal(
    { local: top, remote: '/' },
    (folder) => folder.local !== home && folder.remote !== `/${ASIDE_FOLDER}`,
  )) {
    if (walked.remote === `/${ASIDE_FOLDER}`) continue;
    await yieldIfDue();
    throwIfAborted(signal);
    if (found.onDisk.size > MAX_SYNCED_ENTRIES) throw tooMany(top);
    const path = walked.remote === '/' ? '' : walked.remote;
    try {
      if (walked.kind === 'problem') throw walked.error;
      if (walked.local === home) found.skipped.add(nameKey(path));
      else if (isTemporary(basename(walked.local))) found.temporaries.push(walked.local);
      else {
        const item = scanItem(walked.local, path);
        if (item) onDisk.set(nameKey(path), item);
      }
    } catch (error) {
      found.skipped.add(nameKey(path));
      tracker.leaveOut(walked.local, localFailure('read', walked.local, error));
    }
  }
  return found;
}

export const MAX_SYNCED_ENTRIES = 1_000_000;

export function tooMany(folder: string): LanStoreError {
  return new LanStoreError(
    'limit-exceeded',
    `${folder} holds more than ${MAX_SYNCED_ENTRIES} files and folders. Sync its parts one by one.`,
  );
}
