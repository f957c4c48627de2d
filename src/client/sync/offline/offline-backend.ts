/**
 * The backend with no network. It reads from the cache with the journal laid over it, and records changes in the
 * journal.
 *
 * `LocalState` owns both. The only state here is the overlay, which is rebuilt when another process has changed either
 * of them, or after `forget`. Every entry that it returns is marked stale.
 */
import { abortable, throwIfAborted } from '../../../base/abort.js';
import { hasCode, LanStoreError, present } from '../../../base/errors.js';
import { childPath } from '../../../base/paths.js';
import type { Backend, Change, Sink } from '../../backend/backend.js';
import {
  cacheNameOf,
  type DownloadOptions,
  type ContentPiece,
  type WantedContent,
} from '../../backend/content.js';
import { type Listed, type LookupTarget, targetFields, type Walk } from '../../backend/entries.js';
import { needsCluster } from '../../cluster/cluster-link.js';
import { createYielder } from '../../files/local/yielder.js';
import { Session } from '../../cluster/session.js';
import { TransferTracker } from '../../backend/transfer.js';
import { WriteBatch } from './write-batch.js';
import { LocalState } from './local-state.js';
import { type OverlayItem, missing, notCached, Overlay } from './overlay.js';
import { Recorder } from './recorder.js';

/** Refuses an operation that the journal cannot record. */
const refuse = (): Promise<never> => Promise.reject(needsCluster());

export class OfflineBackend implements Backend {
  readonly uncached = this;
  #view: { overlay: Overlay; foreignChanges: string } | undefined;

  constructor(
    readonly session: Session,
    private readonly local: LocalState,
  ) {}

  /**
   * Drops the overlay. Call it after this process has changed the cache or the journal other than through this backend.
   */
  forget(): void {
    this.#view = undefined;
  }

  lookUp(target: LookupTarget): Promise<Listed> {
    const { path, id, version } = targetFields(target);
    const overlay = this.overlay();
    const item = id ? undefined : overlay.find(path);
    const byId = id && this.local.cache.find(id);
    const listed: Listed | undefined = item
      ? listedAs(path, item)
      : byId && { ...byId, stale: true, origin: 'cache' };
    if (!listed) return Promise.reject(id ? notCached(target.path) : missing(overlay, path));
    if (version === undefined || version === listed.entry.version?.number)
      return Promise.resolve(listed);
    return Promise.reject(
      new LanStoreError(
        'not-cached',
        `Version ${version} of ${listed.path} is not cached: only the latest ever is.`,
      ),
    );
  }

  async *entriesBelow(top: Listed, walk: Walk): AsyncGenerator<Listed> {
    const overlay = this.overlay();
    const yieldIfDue = createYielder(this.session.clock);
    const first = overlay.find(top.path);
    for (const queue = first ? [{ path: top.path, item: first }] : []; queue.length > 0;) {
      const { path, item } = present(queue.shift());
      const children = overlay.children(item);
      if (!overlay.isWhole(item)) {
        const error = notCached(children.length > 0 ? `The rest of ${path}` : `The folder ${path}`);
        if (!walk.onGap || (item === first && children.length === 0)) throw error;
        walk.onGap(path, error);
      }
      for (const child of children) {
        await yieldIfDue();
        throwIfAborted(walk.signal);
        const listed = listedAs(childPath(path, child.entry.name), child);
        if (listed.entry.outside) listed.entry = { ...listed.entry, outside: 'offline' };
        yield listed;
        if (child.entry.type === 'directory' && walk.descends(listed))
          queue.push({ path: listed.path, item: child });
      }
    }
  }

  async *read<W extends WantedContent>(
    all: AsyncIterable<W> | Iterable<W>,
    { signal }: DownloadOptions,
  ): AsyncGenerator<ContentPiece<W>> {
    const { local } = this;
    const batch = new WriteBatch(local.cache.database);
    const yieldIfDue = createYielder(this.session.clock);
    try {
      for await (const wanted of all) {
        const { entry, origin } = present(wanted.file);
        const name = cacheNameOf(entry);
        const blobs = [local.journalIfAny?.blobs, local.cache.blobs].find(
          (one) => one?.numberOf(name) !== undefined,
        );
        const number = blobs?.numberOf(name);
        try {
          if (!blobs || number === undefined) throw notCached('Its content');
          const { start, end, blake3, hasher } = wanted;
          const pieces = blake3
            ? blobs.readChecked(number, { size: end, blake3 }, start, hasher)
            : blobs.read(number, start, end);
          let position = start;
          for (const data of pieces) {
            await yieldIfDue();
            throwIfAborted(signal);
            const isLast = (position += data.length) === end;
            yield { wanted, data: [data], isLast };
          }
          if (origin === 'cache')
            local.bestEffort((cache) =>
              batch.add(() => {
                cache.recordSeen(entry);
                if (blobs === cache.blobs) blobs.touch(number);
              }),
            );
        } catch (error) {
          if (!hasCode(error, 'not-cached', 'corrupt')) throw error;
          // A damaged copy is dropped, so that the next refresh fetches it again.
          if (number !== undefined && blobs === local.cache.blobs && !wanted.hasher)
            local.bestEffort(() => blobs.drop(number));
          yield { wanted, error };
        }
      }
    } finally {
      local.bestEffort(() => batch.flush());
    }
  }

  /** Nothing is refused here. The cluster checks the rights when it gets the journal. */
  checkWritable: Backend['checkWritable'] = () => Promise.resolve({ hasPortals: false });

  save(
    tracker: TransferTracker,
    signal: AbortSignal | undefined,
    fill: (sink: Sink) => Promise<void>,
  ): Promise<void> {
    const { session, local } = this;
    return session.within(signal, (within) =>
      local.journal.adding(async () => {
        let used = this.overlay();
        const overlay = (): Overlay => (used = this.#view?.overlay ?? this.overlay());
        const recorder = new Recorder(local, overlay, session.random, tracker, within);
        try {
          await abortable(fill(recorder), within);
          recorder.finish();
          if (this.#view?.overlay !== used) this.forget();
        } catch (error) {
          this.forget();
          throw error;
        }
      }),
    );
  }

  change(change: Change, signal: AbortSignal): Promise<void> {
    return this.save(new TransferTracker(change.path, {}), signal, (sink) => sink.add(change));
  }

  copy = refuse;
  update = refuse;
  publish = refuse;

  overlay(): Overlay {
    const { cache, journalIfAny: journal } = this.local;
    const foreignChanges = `${cache.database.foreignChanges} ${journal?.database.foreignChanges ?? ''}`;
    if (this.#view?.foreignChanges !== foreignChanges)
      this.#view = { overlay: new Overlay(cache, journal?.changes() ?? []), foreignChanges };
    return this.#view.overlay;
  }
}

export function listedAs(path: string, { entry, isWaiting }: OverlayItem): Listed {
  return { path, entry, stale: true, origin: isWaiting ? 'journal' : 'cache' };
}
