/**
 * Wraps the cluster's backend, and copies what is read or changed into the cache. If no node answers, it falls back on
 * what is pinned, and if an outside path's owner is away, on what is cached of it.
 *
 * `LocalState` owns the cache. While the cluster answers, reads come from the cluster. Stale entries and listings are
 * never cached, and writing to the cache is best effort.
 */
import { isDeepStrictEqual } from 'node:util';
import { hasCode, LanStoreError, present } from '../../../base/errors.js';
import { isTooLong, isWithin } from '../../../base/paths.js';
import type { Entry } from '../../../protocol/records.js';
import type { Backend } from '../../backend/backend.js';
import {
  cacheNameOf,
  type DownloadOptions,
  type ContentPiece,
  type WantedContent,
} from '../../backend/content.js';
import {
  isPlaceholder,
  type Listed,
  type FolderPage,
  type LookupTarget,
  targetFields,
  type Walk,
} from '../../backend/entries.js';
import type { Session } from '../../cluster/session.js';
import type { Remote } from '../../remote.js';
import { refreshChanged, refreshMoved } from './own-change.js';
import { WriteBatch, ROW_BYTES } from './write-batch.js';
import { BlobWriter } from './blobs.js';
import type { Pinning } from './cache.js';
import { LocalState } from './local-state.js';
import { OfflineBackend } from './offline-backend.js';

/** A transfer of more than this share of the cache is not kept, since it would only push everything else out. */
const MAX_SHARE = 1 / 16;
/** One walk caches at most this many entries. */
const MAX_ENTRIES_PER_WALK = 100_000;
/** The cache is trimmed to its size at most this often. */
const TRIM_MS = 10_000;

export class CachingBackend implements Backend {
  readonly session: Session;
  /** True while lookups are answered from the cache, so that contents must come from there too. */
  #isAway = false;
  #trimAtMs: number;

  constructor(
    readonly uncached: Remote,
    private readonly local: LocalState,
    private readonly offline: OfflineBackend,
  ) {
    this.session = uncached.session;
    this.#trimAtMs = this.session.clock.nowMs() + TRIM_MS;
  }

  async lookUp(target: LookupTarget, signal: AbortSignal): Promise<Listed> {
    if (isTooLong(target.path)) return this.uncached.lookUp(target, signal);
    const { path, id, version } = targetFields(target);
    const remember = (entry: Entry | undefined): void => {
      if (id || version !== undefined) return;
      this.local.bestEffort(
        (cache) =>
          isDeepStrictEqual(cache.entry(path), entry) ||
          cache.database.atomically(() => cache.setEntry(path, entry, this.#pinning)),
      );
    };
    try {
      const listed = await this.uncached.lookUp(target, signal);
      this.#isAway = false;
      if (
        !listed.stale &&
        !listed.isRemoved &&
        (listed.entry.outside !== 'offline' || isPlaceholder(listed.entry))
      )
        remember(listed.entry);
      return listed.entry.outside === 'offline'
        ? ((await this.#cachedCopy(target)) ?? listed)
        : listed;
    } catch (error) {
      if (hasCode(error, 'unreachable')) return this.#fallBack(target, error);
      const copy = hasCode(error, 'owner-away') && (await this.#cachedCopy(target));
      if (copy) return copy;
      if (hasCode(error, 'not-found', 'not-a-directory', 'denied')) remember(undefined);
      throw error;
    }
  }

  async *entriesBelow(top: Listed, walk: Walk): AsyncGenerator<Listed> {
    if (top.origin) {
      yield* this.offline.entriesBelow(top, walk);
      return;
    }
    const batch = this.local.bestEffort((cache) => new WriteBatch(cache.database));
    let pages: FolderPage[] = [];
    let entriesLeft = MAX_ENTRIES_PER_WALK;
    const onListing = (listing: FolderPage): void => {
      if ((entriesLeft -= listing.entries.length) < 0) return;
      pages.push(listing);
      if (!listing.isLast) return;
      const { folder, position, kind } = present(pages[0]);
      const entries = pages.flatMap((page) => page.entries);
      const slot = kind === 'whole' ? position.slot : 0;
      const pinning = this.local.bestEffort(() => this.#pinning);
      if (pinning && pages.every(({ stale }) => !stale))
        this.local.bestEffort((cache) =>
          batch?.add(
            () =>
              cache.entry(folder.path)?.id.equals(folder.id) &&
              cache.setListing(folder, entries, { ...position, slot }, pinning),
            ROW_BYTES * (1 + entries.length),
          ),
        );
      pages = [];
    };
    try {
      yield* this.uncached.entriesBelow(top, { ...walk, onListing });
    } finally {
      this.#finish(batch);
    }
  }

  async *read<W extends WantedContent>(
    all: AsyncIterable<W> | Iterable<W>,
    options: DownloadOptions,
  ): AsyncGenerator<ContentPiece<W>> {
    if (this.#isAway) {
      yield* this.offline.read(all, options);
      return;
    }
    const { local } = this;
    const batch = local.bestEffort((cache) => new WriteBatch(cache.database));
    const keeps = local.bestEffort(
      () => (options.totalBytes ?? Infinity) <= MAX_SHARE * local.cacheBytes,
    );
    let copying: { wanted: W; writer: BlobWriter | undefined } | undefined;
    try {
      for await (const piece of this.uncached.read(all, options)) {
        const { wanted } = piece;
        const entry = wanted.file?.entry;
        if (batch && entry?.version && wanted.start === 0 && wanted.end === entry.size) {
          const name = cacheNameOf(entry);
          local.bestEffort((cache) => {
            const { blobs } = cache;
            if (copying?.wanted !== wanted)
              copying = {
                wanted,
                writer:
                  keeps && blobs.numberOf(name) === undefined
                    ? new BlobWriter(blobs, batch)
                    : undefined,
              };
            const { writer } = copying;
            if ('error' in piece) return writer?.abandon();
            for (const part of piece.data) writer?.append(part);
            if (!piece.isLast) return;
            writer?.finish(name);
            copying = undefined;
            batch.add(() => {
              cache.recordSeen(entry);
              if (keeps && !writer) blobs.touch(blobs.numberOf(name) ?? 0);
            });
          });
        }
        yield piece;
      }
    } finally {
      local.bestEffort(() => copying?.writer?.abandon());
      this.#finish(batch);
    }
  }

  checkWritable: Backend['checkWritable'] = (targets, signal) =>
    this.uncached.checkWritable(targets, signal);

  save: Backend['save'] = async (tracker, signal, fill, isPlain) => {
    await this.uncached.save(tracker, signal, fill, isPlain);
    await this.#refresh(tracker.finish().target, signal);
  };

  change: Backend['change'] = async (change, signal) => {
    await this.uncached.change(change, signal);
    await (change.kind === 'move'
      ? refreshMoved(this.uncached, this.local, change, signal)
      : this.#refresh(change.path, signal));
  };

  copy: Backend['copy'] = async (copy, tracker, signal) => {
    await this.uncached.copy(copy, tracker, signal);
    await this.#refresh(tracker.finish().target, signal);
  };

  /** Only the last version of an open file is kept, so only that one is worth a refresh. */
  update: Backend['update'] = async (update, signal) => {
    await this.uncached.update(update, signal);
    if (update.isFinal) await this.#refresh(update.path, signal);
  };

  /** The note that a restore returns says where the file has been put. */
  publish: Backend['publish'] = async (operation, signal) => {
    const note = await this.uncached.publish(operation, signal);
    if (note) await this.#refresh(note.path, signal);
    return note;
  };

  #refresh(path: string, signal: AbortSignal | undefined): Promise<void> {
    return refreshChanged(this.uncached, this.local, path, signal);
  }

  get #pinning(): Pinning {
    return { pins: this.local.pins, isPin: false };
  }

  #finish(batch: WriteBatch | undefined): void {
    const { clock } = this.session;
    this.local.bestEffort(() => batch?.flush());
    if (clock.nowMs() < this.#trimAtMs) return;
    this.local.trim();
    this.#trimAtMs = clock.nowMs() + TRIM_MS;
  }

  async #lookUpOffline(target: LookupTarget): Promise<Listed> {
    this.offline.forget();
    return this.offline.lookUp(target);
  }

  /** Returns the cached entry of an outside path whose owner is away, if the cache has a usable one. */
  async #cachedCopy(target: LookupTarget): Promise<Listed | undefined> {
    const listed = await this.#lookUpOffline(target).catch(() => undefined);
    if (
      !listed ||
      isPlaceholder(listed.entry) ||
      (listed.entry.holds && !this.local.cache.folder(listed.path)?.id)
    )
      return undefined;
    if (!this.#isAway)
      this.session.warn(`The owner of ${listed.path} is offline, so this comes from the cache.`);
    this.#isAway = true;
    return { ...listed, entry: { ...listed.entry, outside: 'offline' } };
  }

  /**
   * Answers from the cache when no node does, but only for pinned paths. A script must not mistake an old copy for the
   * present one, unless its user has asked to have that path offline.
   */
  async #fallBack(target: LookupTarget, unreachable: LanStoreError): Promise<Listed> {
    const { local, session } = this;
    const listed = await this.#lookUpOffline(target).catch(() => undefined);
    if (!listed) throw unreachable;
    if (!local.pins.some((pin) => isWithin(listed.path, pin)))
      throw new LanStoreError(
        'unreachable',
        `${unreachable.message} The cache has it, or some of it: add --offline to use that.`,
      );
    if (!this.#isAway)
      session.warn(
        'No node of the cluster answers, so this comes from the cache and may be out of date. --offline saves the wait.',
      );
    this.#isAway = true;
    return listed;
  }
}
