/**
 * Brings the cache up to date, by asking for the changes to each cached folder since its listing.
 *
 * A `Refresh` lives for one tree, and owns the queue of its folders. Unless told to, it takes no answer from a cluster
 * without a leader. A pinned file's content is stored before its entry, so a pinned tree is whole whenever a refresh
 * stops.
 */
import { posix } from 'node:path';
import { hasCode, LanStoreError, present } from '../../../base/errors.js';
import { MAX_PATH_BYTES } from '../../../base/limits.js';
import { childPath, isWithin, nameKey } from '../../../base/paths.js';
import { isOutOfSpace } from '../../../persist/sqlite/shared-database.js';
import { PAGE_ITEMS } from '../../../protocol/calls/declare.js';
import type { CatalogPosition } from '../../../protocol/shard-records.js';
import type { Entry } from '../../../protocol/records.js';
import type { FolderRef, FolderPage, Listed } from '../../backend/entries.js';
import { listingsOf } from '../../read/listing.js';
import type { Remote } from '../../remote.js';
import { TransferTracker } from '../../backend/transfer.js';
import { WriteBatch, ROW_BYTES } from './write-batch.js';
import { isClosedTo, type Pinning } from './cache.js';
import { fetchContents, type FetchParts } from './fetch-contents.js';
import { LocalState } from './local-state.js';

/** Listings are stored together until they have this many entries. */
const ROUND_ENTRIES = 10_000;
/** A tree that the user has just made is listed whole if it has no more entries than this. */
const SMALL_TREE_ENTRIES = 2000;

export interface RefreshOptions extends Pick<FetchParts, 'onWaking'> {
  /** Counts what is fetched for pins, and what cannot be. */
  tracker: TransferTracker;
  signal: AbortSignal;
  /** The user has just changed the path, and so has seen its new versions. */
  isOwn?: boolean;
  /** Folders for which this returns false are not listed. */
  lists?: (folder: string) => boolean;
  /**
   * Answers without a leader are taken: all of them, or those that are not older than what the cache has. Such a
   * listing is recorded without its slot, so it is asked for whole again.
   */
  takesStale?: boolean | 'unless-older';
}

/** Refreshes what is cached at and below a path, and all that is pinned there. */
export async function refresh(
  remote: Remote,
  local: LocalState,
  path: string,
  options: RefreshOptions,
): Promise<void> {
  const { pins, cache } = local;
  const run = (top: string, isPin: boolean): Promise<void> =>
    new Refresh({ ...options, remote, cache }, { pins, isPin }).run(top).catch((error: unknown) => {
      if (isOutOfSpace(error)) local.freeUnfinished();
      throw error;
    });
  const outer = pins.find((pin) => isWithin(path, pin));
  if (outer !== undefined) {
    // The refresh starts high enough to take in the folders that have been made for the path.
    let top = path;
    while (!isWithin(outer, top) && !cache.folder(posix.dirname(top))?.id) top = posix.dirname(top);
    await run(top, true);
  } else {
    for (const pin of pins)
      if (isWithin(pin, path) && !pins.some((other) => other !== pin && isWithin(pin, other)))
        await run(pin, true);
    await run(path, false);
  }
  if (pins.length > 0) cache.database.checkpoint();
}

/** Refreshes one folder, which is found by its id wherever it has been moved. */
export function refreshFolder(
  remote: Remote,
  local: LocalState,
  path: string,
  entry: Entry,
  options: RefreshOptions,
): Promise<void> {
  const { pins, cache } = local;
  return new Refresh(
    { ...options, remote, cache, lists: (folder) => folder === path },
    { pins, isPin: pins.some((pin) => isWithin(path, pin)) },
  ).runBelow(path, entry, true);
}

type Slotted = { slot: number } | undefined;

interface MergedListing {
  folder: FolderRef;
  entries: Entry[];
  position: CatalogPosition;
}

class Refresh {
  readonly #queue: FolderRef[] = [];
  readonly #outside: FolderRef[] = [];
  #listsAll = false;

  constructor(
    private readonly parts: FetchParts & RefreshOptions,
    private readonly pinning: Pinning,
  ) {}

  async run(path: string): Promise<void> {
    const { remote, cache, signal, isOwn } = this.parts;
    const top = await remote.lookUp({ path }, signal).catch((error: unknown) => {
      if (hasCode(error, 'owner-away')) return null;
      if (!hasCode(error, 'not-found', 'not-a-directory', 'denied')) throw error;
      if (this.pinning.isPin && !isOwn)
        remote.session.warn(`${error.message} It stays pinned until "lanstore unpin".`);
      return undefined;
    });
    if (top === null || top?.entry.outside === 'offline') return;
    if (top?.stale && !this.#takesStale(top.entry.slot, () => [cache.entry(path)])) checkFresh(top);
    if (top && this.pinning.isPin) await fetchContents([top], this.parts);
    cache.database.atomically(() =>
      cache.setEntry(path, top && this.#take(path, top.entry), this.pinning),
    );
    if (!top?.entry.holds) return;
    const isSmall =
      !top.entry.outside && top.entry.holds.files + top.entry.holds.folders <= SMALL_TREE_ENTRIES;
    await this.runBelow(path, top.entry, this.pinning.isPin || (isOwn === true && isSmall));
  }

  /** Refreshes the folders at and below an entry. Without `listsAll`, only those that the cache knows. */
  async runBelow(path: string, entry: Entry, listsAll: boolean): Promise<void> {
    this.#listsAll = listsAll;
    this.#consider(path, entry);
    while (this.#queue.length + this.#outside.length > 0)
      await this.#store(await (this.#queue.length > 0 ? this.#ask() : this.#askOwner()));
  }

  /** Whether an answer without a leader, which is as of `slot`, may replace what is cached. */
  #takesStale(slot: number, cached: () => Slotted[]): boolean {
    const { takesStale = false } = this.parts;
    return takesStale === 'unless-older'
      ? cached().every((one) => (one?.slot ?? 0) <= slot)
      : takesStale;
  }

  #consider(path: string, { type, id, outside }: Entry): void {
    if (this.parts.lists?.(path) === false || type !== 'directory') return;
    const known = this.parts.cache.folder(path);
    if (!known && !this.#listsAll) return;
    if (isClosedTo(this.pinning, path) || Buffer.byteLength(path) >= MAX_PATH_BYTES) return;
    const since = known?.id?.equals(id) ? known.slot : 0;
    (outside ? this.#outside : this.#queue).push({ path, id, since });
  }

  /** Lists the next folder outside the cluster. If its owner is away, the cached listing stays. */
  async #askOwner(): Promise<MergedListing[]> {
    const { remote, signal } = this.parts;
    const folder = present(this.#outside.shift());
    try {
      const entries = await remote.outside.list(folder.path, signal);
      return [{ folder, entries, position: { epoch: 0, slot: 0 } }];
    } catch (error) {
      if (hasCode(error, 'owner-away', 'not-found', 'denied', 'outdated')) return [];
      throw error;
    }
  }

  /** Lists the next folders of the queue, and merges their changes with the cached entries. */
  async #ask(): Promise<MergedListing[]> {
    const { remote, cache, signal } = this.parts;
    const asked = this.#queue.splice(0, PAGE_ITEMS);
    const merged: MergedListing[] = [];
    let pages: FolderPage[] = [];
    let count = 0;
    let doneCount = 0;
    for await (const listing of listingsOf(remote.session, [...asked], cache.epoch, signal)) {
      const { path } = listing.folder;
      const cached = (): Slotted[] => [cache.folder(path), ...cache.entriesIn(path)];
      if (listing.stale && !this.#takesStale(listing.position.slot, cached)) checkFresh(listing);
      pages.push(listing);
      if (!listing.isLast) continue;
      const { folder, kind, position } = present(pages[0]);
      const changed = pages.flatMap(({ entries }) => entries);
      const known = kind === 'changes' ? cache.entriesIn(folder.path) : [];
      const entries = [
        ...new Map([...known, ...changed].map((entry) => [nameKey(entry.name), entry])).values(),
      ];
      // A count that differs means that entries have gone, so the folder is listed whole.
      if (
        kind === 'changes' &&
        (pages.length > 1 || (listing.count ?? entries.length) !== entries.length)
      )
        this.#queue.push({ ...folder, since: 0 });
      else if (kind !== 'gone')
        merged.push({
          folder,
          entries,
          position:
            kind === 'partial' || pages.some(({ stale }) => stale)
              ? { ...position, slot: 0 }
              : position,
        });
      pages = [];
      count += entries.length;
      doneCount++;
      if (count >= ROUND_ENTRIES) break;
    }
    this.#queue.unshift(...asked.slice(doneCount));
    return merged;
  }

  /** Stores listings, after the contents of their files if they are pinned. */
  async #store(all: MergedListing[]): Promise<void> {
    const listedIn = ({ folder, entries }: MergedListing): Listed[] =>
      entries.map((entry) => ({ path: childPath(folder.path, entry.name), entry, stale: false }));
    if (this.pinning.isPin) await fetchContents(all.flatMap(listedIn), this.parts);
    const batch = new WriteBatch(this.parts.cache.database);
    for (const listing of all)
      batch.add(() => this.#record(listing), ROW_BYTES * (1 + listing.entries.length));
    batch.flush();
  }

  /** A listing in which an earlier version stays is recorded without its slot, so that it is asked for whole again. */
  #record({ folder, entries, position }: MergedListing): void {
    const taken = entries.map((entry) => this.#take(childPath(folder.path, entry.name), entry));
    const slot = taken.every((entry, at) => entry === entries[at]) ? position.slot : 0;
    this.parts.cache.setListing(folder, taken, { ...position, slot }, this.pinning);
    for (const entry of entries) this.#consider(childPath(folder.path, entry.name), entry);
  }

  /** The entry to record for a path. If a pinned file could not be fetched, that is the earlier version. */
  #take(path: string, entry: Entry): Entry {
    const { cache, isOwn } = this.parts;
    if (!entry.version) return entry;
    if (
      isOwn &&
      cache.seenVersion(entry.id) &&
      !cache.entry(path)?.version?.id.equals(entry.version.id)
    )
      cache.recordSeen(entry);
    if (!this.pinning.isPin || cache.hasContentOf(entry)) return entry;
    const earlier = cache.entry(path);
    return earlier?.version ? earlier : entry;
  }
}

export function checkFresh(answer: { stale: boolean } | undefined): void {
  if (answer?.stale)
    throw new LanStoreError(
      'unavailable',
      'The cluster has no leader, so what it answers may be out of date. Switch on more of its nodes, as "lanstore wake" does.',
    );
}
