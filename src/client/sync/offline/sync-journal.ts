import { posix } from 'node:path';
import { hasCode, LanStoreError, messageOf, present } from '../../../base/errors.js';
import { isWithin, nameKey } from '../../../base/paths.js';
import { isOutOfSpace } from '../../../persist/sqlite/shared-database.js';
import type { Conflict } from '../conflict.js';
import { createYielder } from '../../files/local/yielder.js';
import type { Remote } from '../../remote.js';
import { type SyncOptions, type SyncReport, SyncTracker } from '../sync-report.js';
import { WriteBatch } from './write-batch.js';
import { BlobWriter } from './blobs.js';
import { keysAlong } from './touched-paths.js';
import { type JournalFile, pathsOf, type JournalRecord } from './journal.js';
import type { LocalState } from './local-state.js';
import { refresh, type RefreshOptions } from './refresh.js';
import { Replay, type ReplayParts } from './replay.js';

interface UpdateOptions extends Pick<RefreshOptions, 'onWaking'> {
  /** Only the folders that the journal has changed are brought up to date. */
  onlyTouched?: boolean;
}

/** Sends the journal, and then brings the cache and the pins up to date. */
export function syncJournal(
  remote: Remote,
  local: LocalState,
  options: SyncOptions & UpdateOptions,
): Promise<SyncReport> {
  return remote.session.within(options.signal, (signal) =>
    withJournalLock(local, async () => {
      const tracker = new SyncTracker(options);
      const journal = local.journalIfAny;
      if (journal)
        tracker.counts.sent = await send({ remote, journal, cache: local.cache, tracker, signal });
      const sent = journal?.changes().filter(({ isSent }) => isSent) ?? [];
      const update = (): Promise<void> =>
        updateCache(remote, local, sent, { ...options, tracker, signal });
      try {
        if (journal) await keepContents(local, journal, sent);
        await update();
        journal?.remove(sent);
      } catch (error) {
        if (!isOutOfSpace(error)) throw error;
        local.freeUnfinished();
        journal?.dropSentContents(sent);
        local.cache.database.useReserve();
        await update().then(
          () => journal?.remove(sent),
          (again: unknown) => tellFullCache(remote, local, tracker, again),
        );
      }
      if (!options.onlyTouched) local.trim();
      tracker.counts.received = tracker.report.files;
      return tracker.finishSync();
    }),
  );
}

/** Returns how many changes the cluster has taken. */
async function send(parts: ReplayParts & { tracker: SyncTracker }): Promise<number> {
  const { journal, tracker } = parts;
  const countBefore = journal.sentCount;
  journal.tidy();
  try {
    await new Replay(parts).run().catch((error: unknown) => {
      if (!isOutOfSpace(error)) throw error;
      journal.database.useReserve();
      // With the reserve freed, a new replay goes on as it would after a kill.
      return new Replay(parts).run();
    });
  } finally {
    tellConflicts(journal, tracker);
  }
  return journal.sentCount - countBefore;
}

async function updateCache(
  remote: Remote,
  local: LocalState,
  sent: JournalRecord[],
  {
    tracker,
    signal,
    onlyTouched,
    onWaking,
  }: UpdateOptions & { tracker: SyncTracker; signal: AbortSignal },
): Promise<void> {
  const { cache } = local;
  cache.database.atomically(() => sent.forEach((change) => expectInCache(local, change)));
  const touched = new Set(sent.flatMap(({ operation }) => pathsOf(operation).flatMap(keysAlong)));
  await refresh(remote, local, '/', {
    tracker,
    signal,
    onWaking,
    lists: onlyTouched ? (folder) => folder === '/' || touched.has(nameKey(folder)) : undefined,
  });
  cache.database.atomically(() => sent.forEach((change) => recordSeen(local, change)));
}

/**
 * Reports a cache that is out of space. The changes are in the cluster, so this is a problem only where the user
 * counts on pins.
 */
function tellFullCache(
  remote: Remote,
  local: LocalState,
  tracker: SyncTracker,
  error: unknown,
): void {
  if (!isOutOfSpace(error)) throw error;
  const message = `${messageOf(error)} It is out of date until a "lanstore sync" has room.`;
  if (local.pins.length === 0) remote.session.warn(message);
  else tracker.leaveOut(local.folder, new LanStoreError('no-space', message));
}

/** One process at a time may send or drop the journal's changes. */
export function withJournalLock<T>(local: LocalState, work: () => Promise<T>): Promise<T> {
  return local.withLock(
    'journal',
    'Another "lanstore sync" is running for this user. Wait for it to end.',
    work,
  );
}

/** Copies the contents of sent changes to the cache, so that they can still be read offline. */
async function keepContents(
  { cache, cacheBytes, pins }: LocalState,
  journal: JournalFile,
  sent: JournalRecord[],
): Promise<void> {
  const batch = new WriteBatch(cache.database);
  const yieldIfDue = createYielder(cache.blobs.clock);
  let freeBytes = cacheBytes;
  for (const { operation, content: blake3, size } of sent.toReversed()) {
    if (!blake3 || size === 0 || cache.blobs.numberOf(blake3) !== undefined) continue;
    const number = journal.blobs.numberOf(blake3);
    if (number === undefined) continue;
    if (!pins.some((pin) => isWithin(operation.path, pin)) && (freeBytes -= size) < 0) continue;
    const writer = new BlobWriter(cache.blobs, batch);
    try {
      for (const data of journal.blobs.readChecked(number, { size, blake3 })) {
        writer.append(data);
        await yieldIfDue();
      }
      writer.finish(blake3);
    } catch (error) {
      if (!hasCode(error, 'corrupt', 'not-cached')) throw error;
      writer.abandon();
    }
  }
  batch.flush();
}

/** A refresh lists only the folders that the cache knows, so this records those that the user has worked in. */
function expectInCache(local: LocalState, { operation }: JournalRecord): void {
  const path = present(pathsOf(operation).at(-1));
  if (operation.kind === 'move') local.cache.move(operation.path, operation.to);
  if (operation.kind !== 'remove')
    local.cache.recordFolder(operation.kind === 'makeFolder' ? path : posix.dirname(path), {
      pins: local.pins,
      isPin: false,
    });
}

function recordSeen(local: LocalState, { operation, content }: JournalRecord): void {
  const entry = local.cache.entry(operation.path);
  if (content && entry?.version?.blake3?.equals(content)) local.cache.recordSeen(entry);
}

/** Reports the conflicts. Each stays in the journal until it has been reported, so that a kill hides none. */
function tellConflicts(journal: JournalFile, tracker: SyncTracker): void {
  const noted = journal.changes().filter(({ note }) => note !== null);
  for (const { note } of noted) tracker.tell(JSON.parse(present(note)) as Conflict);
  const { database } = journal;
  database.despiteFullDisk(() =>
    database.atomically(() => noted.forEach((change) => journal.update({ ...change, note: null }))),
  );
}
