import { posix } from 'node:path';
import type { Clock } from '../../base/clock.js';
import { hasCode, present } from '../../base/errors.js';
import { isWithin, nameKey } from '../../base/paths.js';
import type { Conflict } from '../conflict.js';
import { breather } from '../local/breather.js';
import type { Remote } from '../remote.js';
import { type SyncOptions, type SyncReport, SyncTally } from '../sync-report.js';
import { Batch } from './batch.js';
import { BlobWriter } from './blobs.js';
import { keysAlong } from './footprint.js';
import { type JournalFile, pathsOf, type Recorded } from './journal.js';
import type { LocalState } from './local-state.js';
import { refresh } from './refresh.js';
import { Replay } from './replay.js';

/** Sends the journal, and then brings the cache and the pins up to date: all, or only the folders that it has changed. */
export function syncJournal(
  remote: Remote,
  local: LocalState,
  options: SyncOptions & { onlyTouched?: boolean },
): Promise<SyncReport> {
  return remote.session.within(options.signal, (signal) =>
    withJournalLock(local, async () => {
      const [tally, journal] = [new SyncTally(options), local.journalIfAny];
      const replay = journal && new Replay({ remote, journal, cache: local.cache, tally, signal });
      try {
        await replay?.run();
      } finally {
        if (journal) tellConflicts(journal, tally);
      }
      const sent = journal?.changes().filter(({ isSent }) => isSent) ?? [];
      if (journal) await keepContents(local, journal, sent, remote.session.clock);
      const { cache } = local;
      cache.database.atomically(() => sent.forEach((change) => expectInCache(local, change)));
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
      cache.database.atomically(() => sent.forEach((change) => noteSeen(local, change)));
      journal?.remove(sent);
      if (!options.onlyTouched) local.trim();
      Object.assign(tally.counts, { sent: replay?.sentCount ?? 0, received: tally.report.files });
      return tally.finishSync();
    }),
  );
}

/** One process at a time may send or drop the journal's changes. */
export function withJournalLock<T>(local: LocalState, work: () => Promise<T>): Promise<T> {
  return local.alone(
    'journal',
    'Another "lanstore sync" is running for this user. Wait for it to end.',
    work,
  );
}

/** What has been sent can still be read offline. */
async function keepContents(
  { cache, cacheBytes, pins }: LocalState,
  journal: JournalFile,
  sent: Recorded[],
  clock: Clock,
): Promise<void> {
  const [batch, breathe] = [new Batch(cache.database), breather(clock)];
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
function expectInCache(local: LocalState, { operation }: Recorded): void {
  const path = present(pathsOf(operation).at(-1));
  if (operation.kind === 'move') local.cache.move(operation.path, operation.to);
  if (operation.kind !== 'remove')
    local.cache.knowFolder(operation.kind === 'makeFolder' ? path : posix.dirname(path), {
      pins: local.pins,
      isPin: false,
    });
}

function noteSeen(local: LocalState, { operation, content }: Recorded): void {
  const entry = local.cache.entry(operation.path);
  if (content && entry?.version?.blake3?.equals(content)) local.cache.noteSeen(entry);
}

/** They are kept in the journal until they are told, so that a kill hides none. */
function tellConflicts(journal: JournalFile, tally: SyncTally): void {
  const noted = journal.changes().filter(({ note }) => note !== null);
  for (const { note } of noted) tally.tell(JSON.parse(present(note)) as Conflict);
  journal.database.atomically(() =>
    noted.forEach((change) => journal.update({ ...change, note: null })),
  );
}
