import { statfsSync } from 'node:fs';
import { posix } from 'node:path';
import { hasCode, LanStoreError, present } from '../../base/errors.js';
import { parseUuidPath } from '../../base/ids.js';
import { isWithin, nameKey, normalizePath } from '../../base/paths.js';
import { formatSize } from '../../base/units.js';
import type { Conflict } from '../conflict.js';
import { type FolderSyncOptions, syncFolder } from '../folder-sync/folder-sync.js';
import { pathFor } from '../listing.js';
import { breather } from '../local/breather.js';
import { Remote } from '../remote.js';
import { type SyncOptions, type SyncReport, SyncTally } from '../sync-report.js';
import { Tally, type TransferOptions, type TransferReport } from '../transfer.js';
import { Batch } from './batch.js';
import { BlobWriter } from './blobs.js';
import { keysAlong } from './footprint.js';
import { JournalFile, MAX_PINS, pathsOf, type Recorded } from './journal.js';
import { LocalState } from './local-state.js';
import { refresh } from './refresh.js';
import { Replay } from './replay.js';

export interface WaitingChange {
  action: 'put' | 'mkdir' | 'mv' | 'rm' | 'touch';
  path: string;
  to?: string;
  size: number;
  made: Date;
  /** Why the cluster has not taken it. */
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
const BUSY = 'Another "lanstore sync" is running for this user. Wait for it to end.';

/** The journal, the pins and the cache, as the user manages them. */
export class Offline {
  constructor(
    private readonly remote: Remote,
    private readonly local: LocalState,
  ) {}

  /** Sends the journal, and then brings the cache and the pins up to date: all, or only the folders that it has changed. */
  sync(options: SyncOptions & { onlyTouched?: boolean | undefined } = {}): Promise<SyncReport> {
    const { remote, local } = this;
    return remote.session.within(options.signal, (signal) =>
      local.alone('journal', BUSY, async () => {
        const [tally, journal] = [new SyncTally(options), local.journalIfAny];
        const replay =
          journal && new Replay({ remote, journal, cache: local.cache, tally, signal });
        try {
          await replay?.run();
        } finally {
          if (journal) tellConflicts(journal, tally);
        }
        const sent = journal?.changes().filter(({ isSent }) => isSent) ?? [];
        if (journal) await this.#keepContents(journal, sent);
        const { cache } = local;
        cache.database.atomically(() => sent.forEach((change) => this.#expect(change)));
        const touched = new Set(
          sent.flatMap(({ operation }) => pathsOf(operation).flatMap(keysAlong)),
        );
        await refresh(remote, local, '/', {
          tally,
          signal,
          lists: options.onlyTouched
            ? (folder) => folder === '/' || touched.has(nameKey(folder))
            : undefined,
        });
        cache.database.atomically(() => sent.forEach((change) => this.#noteSeen(change)));
        journal?.remove(sent);
        if (!options.onlyTouched) local.trim();
        Object.assign(tally.counts, { sent: replay?.sentCount ?? 0, received: tally.report.files });
        return tally.finishSync();
      }),
    );
  }

  /** Keeps a local folder and a remote one in step, both ways. With `watch` it ends only when it is aborted or fails for good. */
  syncFolder(local: string, remote: string, options: FolderSyncOptions = {}): Promise<SyncReport> {
    return syncFolder(this.remote, this.local, { local, remote }, options);
  }

  /** Oldest first. */
  waiting(): WaitingChange[] {
    return (this.local.journalIfAny?.changes() ?? []).filter(({ isSent }) => !isSent).map(describe);
  }

  get waitingCount(): number {
    return this.local.journalIfAny?.waitingCount ?? 0;
  }

  /** Drops the waiting changes at and below a path, with their data. No file that was saved elsewhere goes with them. */
  discard(path: string): Promise<WaitingChange[]> {
    const top = normalizePath(path);
    return this.local.alone('journal', BUSY, () => {
      const all = (this.local.journalIfAny?.changes() ?? []).filter(({ isSent }) => !isSent);
      const doomed = changesTo(top, all);
      if (doomed.length === 0)
        throw new LanStoreError(
          'not-found',
          `No change to ${top} is waiting. See "lanstore status".`,
        );
      this.local.journal.remove(doomed);
      return Promise.resolve(doomed.map(describe));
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
      if (local.pins.length >= MAX_PINS)
        throw new LanStoreError(
          'limit-exceeded',
          `At most ${MAX_PINS} paths can be pinned. Pin a folder above some.`,
        );
      const [{ bytes: cachedBytes }, { bavail, bsize }] = [
        local.cache.database,
        statfsSync(local.folder),
      ];
      if (entry.size > cachedBytes + bavail * bsize)
        throw new LanStoreError(
          'no-space',
          `${path} has ${formatSize(entry.size)}, and the disk of ${local.folder} has ${formatSize(bavail * bsize)} free.`,
        );
      const tally = new Tally(path, options);
      tally.expect(entry.size);
      local.journal.setPinned(path, true);
      await refresh(remote, local, path, { tally, signal });
      return {
        ...tally.finish(),
        ...(entry.holds ?? { files: 1 }),
        bytes: entry.size,
        unchanged: Math.max(0, (entry.holds?.files ?? 1) - tally.report.files),
      };
    });
  }

  /** What it held stays cached until the room is needed. */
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
    local.journal.setPinned(path, false);
    local.cache.database.atomically(() => local.cache.release(path, local.pins));
    local.trim();
  }

  cacheInfo(): CacheInfo {
    const { folder, cacheBytes, cache, pins } = this.local;
    return { folder, limitBytes: cacheBytes, ...cache.usage(), pins };
  }

  /** For what is not pinned. */
  setCacheLimit(bytes: number): void {
    if (!Number.isSafeInteger(bytes) || bytes < 0)
      throw new LanStoreError('invalid-argument', `${bytes} is not a size.`);
    this.local.journal.setCacheBytes(bytes);
    this.local.trim();
  }

  /** Of all that is not pinned. The journal is not touched. */
  clearCache(): void {
    this.local.cache.trim(0, this.local.pins);
  }

  /** What has been sent can still be read offline. */
  async #keepContents(journal: JournalFile, sent: Recorded[]): Promise<void> {
    const { cache, cacheBytes, pins } = this.local;
    const [batch, breathe] = [new Batch(cache.database), breather(this.remote.session.clock)];
    let room = cacheBytes;
    for (const { operation, content, size } of sent.toReversed()) {
      const number =
        content && size > 0 && cache.blobs.numberOf(content) === undefined
          ? journal.blobs.numberOf(content)
          : undefined;
      if (
        number === undefined ||
        (!pins.some((pin) => isWithin(operation.path, pin)) && (room -= size) < 0)
      )
        continue;
      const writer = new BlobWriter(cache.blobs, batch);
      try {
        for (const data of journal.blobs.read(number, 0, size)) {
          writer.append(data);
          await breathe();
        }
        writer.finish(present(content));
      } catch (error) {
        if (!hasCode(error, 'corrupt', 'no-space')) throw error;
        return;
      }
    }
    batch.flush();
  }

  /** A refresh lists the folders that the cache knows of, so it is told of those that the user has worked in. */
  #expect({ operation }: Recorded): void {
    const path = present(pathsOf(operation).at(-1));
    if (operation.kind === 'move') this.local.cache.move(operation.path, operation.to);
    if (operation.kind !== 'remove')
      this.local.cache.knowFolder(operation.kind === 'makeFolder' ? path : posix.dirname(path), {
        pins: this.local.pins,
        isPin: false,
      });
  }

  #noteSeen({ operation, content }: Recorded): void {
    const entry = this.local.cache.entry(operation.path);
    if (content && entry?.version?.blake3?.equals(content)) this.local.cache.noteSeen(entry);
  }
}

/** They are kept in the journal until they are told, so that a kill hides none. */
function tellConflicts(journal: JournalFile, tally: SyncTally): void {
  const noted = journal.changes().filter(({ note }) => note !== null);
  for (const { note } of noted) tally.tell(JSON.parse(present(note)) as Conflict);
  journal.database.atomically(() =>
    noted.forEach((change) => journal.update({ ...change, note: null })),
  );
}

function describe({ operation, size, madeMs, refusal }: Recorded): WaitingChange {
  return {
    action: ACTIONS[operation.kind],
    path: operation.path,
    ...(operation.kind === 'move' && { to: operation.to }),
    size,
    made: new Date(madeMs),
    ...(refusal !== null && { refusal }),
  };
}

/** With what exists only in the journal, under all the names that it has had there. */
function changesTo(top: string, all: Recorded[]): Recorded[] {
  const found = new Set<Recorded>();
  for (const isForward of [true, false]) {
    const names = [top];
    for (const change of isForward ? all : all.toReversed()) {
      const { operation } = change;
      const touches = (paths: string[]): boolean =>
        pathsOf(operation).some((path) => paths.some((name) => isWithin(path, name)));
      const isOwn = !operation.guard.entry;
      // After a move that is dropped, a removal or a move would hit whatever else has that name.
      if (
        !touches([top]) &&
        !(
          isOwn &&
          touches(names) &&
          (!isForward || operation.kind === 'move' || operation.kind === 'remove')
        )
      )
        continue;
      found.add(change);
      if (operation.kind === 'move' && isOwn) names.push(isForward ? operation.to : operation.path);
    }
  }
  return all.filter((change) => found.has(change));
}
