/**
 * The library's `store.offline`: syncing, the waiting changes, the pins and the cache, as the user manages them.
 *
 * It keeps no state besides the connection's `LocalState`. Of its methods, only `discard` drops a change that the
 * cluster has not taken.
 */
import { statfsSync } from 'node:fs';
import { LanStoreError } from '../../../base/errors.js';
import { parseUuidPath } from '../../../base/ids.js';
import { isWithin, nameKey, normalizePath } from '../../../base/paths.js';
import { formatSize } from '../../../base/values/units.js';
import { isOutOfSpace } from '../../../persist/sqlite/shared-database.js';
import { type FolderSyncOptions, syncFolder } from '../folder-sync/folder-sync.js';
import { pathFor } from '../../backend/resolve.js';
import type { Remote } from '../../remote.js';
import type { SyncOptions, SyncReport } from '../sync-report.js';
import {
  TransferTracker,
  type TransferOptions,
  type TransferReport,
} from '../../backend/transfer.js';
import { MAX_PINS, pathsOf, type JournalRecord } from './journal.js';
import { LocalState } from './local-state.js';
import { refresh } from './refresh.js';
import { syncJournal, withJournalLock } from './sync-journal.js';

export interface WaitingChange {
  action: 'put' | 'mkdir' | 'mv' | 'rm' | 'touch';
  path: string;
  to?: string;
  size: number;
  made: Date;
  /** Why the cluster has refused the change. */
  refusal?: string;
}

export interface CacheInfo {
  folder: string;
  limitBytes: number;
  cachedBytes: number;
  pinnedBytes: number;
  pins: string[];
}

const ACTIONS = {
  linkFile: 'put',
  putSymlink: 'put',
  makeFolder: 'mkdir',
  move: 'mv',
  remove: 'rm',
  describe: 'touch',
} as const;

export class Offline {
  constructor(
    private readonly remote: Remote,
    private readonly local: LocalState,
  ) {}

  /** Sends the journal, and then brings the cache and the pins up to date. */
  async sync(options: SyncOptions = {}): Promise<SyncReport> {
    this.local.tidyJournal();
    return syncJournal(this.remote, this.local, { ...options, onWaking: this.remote.session.warn });
  }

  /**
   * Keeps a local folder and a remote one in step, both ways. With `watch` it ends only when it is aborted or fails for
   * good.
   */
  syncFolder(local: string, remote: string, options: FolderSyncOptions = {}): Promise<SyncReport> {
    return syncFolder(this.remote, this.local, { local, remote }, options);
  }

  /** The changes that the cluster has not taken yet, oldest first. */
  waiting(): WaitingChange[] {
    return this.#unsent().map(describe);
  }

  get waitingCount(): number {
    return this.local.journalIfAny?.waitingCount ?? 0;
  }

  /**
   * Drops the waiting changes at and below a path, with their data. No file that was saved elsewhere goes with them.
   */
  async discard(path: string): Promise<WaitingChange[]> {
    const top = normalizePath(path);
    return withJournalLock(this.local, () => {
      const discarded = changesTo(top, this.#unsent());
      if (discarded.length === 0)
        throw new LanStoreError(
          'not-found',
          `No change to ${top} is waiting. See "lanstore status".`,
        );
      this.local.journal.remove(discarded);
      return Promise.resolve(discarded.map(describe));
    });
  }

  /** Fetches a file or tree into the cache, where it stays whole whatever the cache's size. */
  pin(typed: string, options: Omit<TransferOptions, 'recursive'> = {}): Promise<TransferReport> {
    const { remote, local } = this;
    return remote.session.within(options.signal, async (signal) => {
      const { path, entry } = await remote.lookUp(
        { path: await pathFor(remote, typed, signal) },
        signal,
      );
      if (local.pins.length >= MAX_PINS && !local.pins.includes(path))
        throw new LanStoreError(
          'limit-exceeded',
          `At most ${MAX_PINS} paths can be pinned. Pin a folder above some.`,
        );
      const { bytes: cachedBytes } = local.cache.database;
      const { bavail, bsize } = statfsSync(local.folder);
      if (entry.size > cachedBytes + bavail * bsize)
        throw new LanStoreError(
          'no-space',
          `${path} has ${formatSize(entry.size)}, and the disk of ${local.folder} has ${formatSize(bavail * bsize)} free.`,
        );
      const tracker = new TransferTracker(path, options);
      tracker.expect(entry.size);
      local.journal.database.checkSpace(0);
      local.journal.setPinned(path, true);
      await refresh(remote, local, path, {
        tracker,
        signal,
        onWaking: remote.session.warn,
        takesStale: 'unless-older',
      });
      return {
        ...tracker.finish(),
        ...(entry.holds ?? { files: 1 }),
        bytes: entry.size,
        unchanged: Math.max(0, (entry.holds?.files ?? 1) - tracker.report.files),
      };
    });
  }

  /** Removes a pin. Its files stay cached until their space is needed. */
  unpin(typed: string): void {
    const { local } = this;
    const id = parseUuidPath(typed);
    const path = id ? (local.cache.find(id)?.path ?? typed) : normalizePath(typed);
    if (!local.pins.some((pin) => nameKey(pin) === nameKey(path))) {
      const outer = local.pins.find((pin) => isWithin(path, pin));
      throw new LanStoreError(
        'not-found',
        outer === undefined
          ? `${path} is not pinned. See "lanstore cache".`
          : `${path} is pinned as a part of ${outer}. Unpin that.`,
      );
    }
    const { journal, cache } = local;
    journal.database.despiteFullDisk(() => journal.setPinned(path, false));
    cache.database.despiteFullDisk(() =>
      cache.database.atomically(() => cache.release(path, local.pins)),
    );
    local.trim();
  }

  cacheInfo(): CacheInfo {
    const { folder, cacheBytes, cache, pins } = this.local;
    return { folder, limitBytes: cacheBytes, ...cache.usage(), pins };
  }

  /** Sets how much the cache may keep besides what is pinned. */
  setCacheLimit(bytes: number): void {
    if (!Number.isSafeInteger(bytes) || bytes < 0)
      throw new LanStoreError('invalid-argument', `${bytes} is not a size.`);
    this.local.journal.setCacheBytes(bytes);
    this.local.trim();
  }

  /** Empties the cache of all that is not pinned. The journal's changes stay. */
  clearCache(): void {
    const { local } = this;
    local.tidyJournal();
    try {
      const { cache } = local;
      cache.blobs.discardUnfinished();
      cache.database.despiteFullDisk(() => cache.trim(0, local.pins));
    } catch (error) {
      // Deleting the cache's file needs no free space.
      if (!isOutOfSpace(error) || local.pins.length > 0) throw error;
      local.clearCache();
    }
  }

  #unsent(): JournalRecord[] {
    return this.local.journalIfAny?.changes().filter(({ isSent }) => !isSent) ?? [];
  }
}

function describe({ operation, size, madeMs, refusal }: JournalRecord): WaitingChange {
  return {
    action: ACTIONS[operation.kind],
    path: operation.path,
    ...(operation.kind === 'move' && { to: operation.to }),
    size,
    made: new Date(madeMs),
    ...(refusal !== null && { refusal }),
  };
}

/**
 * The changes at and below a path. An item that exists only in the journal is followed through all the names that it
 * has had there.
 */
function changesTo(top: string, all: JournalRecord[]): JournalRecord[] {
  const found = new Set<JournalRecord>();
  for (const isForward of [true, false]) {
    const names = [top];
    for (const change of isForward ? all : all.toReversed()) {
      const { operation } = change;
      const touches = (paths: string[]): boolean =>
        pathsOf(operation).some((path) => paths.some((name) => isWithin(path, name)));
      const isOwn = !operation.guard.entry;
      // After a move that is dropped, a removal or a move would hit whatever else has that name.
      const follows = !isForward || operation.kind === 'move' || operation.kind === 'remove';
      if (!touches([top]) && !(isOwn && follows && touches(names))) continue;
      found.add(change);
      if (operation.kind === 'move' && isOwn) names.push(isForward ? operation.to : operation.path);
    }
  }
  return all.filter((change) => found.has(change));
}
