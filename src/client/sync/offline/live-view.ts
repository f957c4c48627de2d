/**
 * The store as a mount needs it. Answers come from the cache and the journal, so that they are quick and the same
 * offline. Listings are renewed as they are used, and the journal is sent in the background.
 *
 * The mount owns the view. Every change is in the journal before it is acknowledged, and only one round of sending runs
 * at a time.
 */
import { statfsSync } from 'node:fs';
import { posix } from 'node:path';
import { onAbort } from '../../../base/abort.js';
import type { Cancel } from '../../../base/clock.js';
import { deferred, unwatched } from '../../../base/deferred.js';
import { hasCode, messageOf } from '../../../base/errors.js';
import { isWithin, pathOf, splitPath } from '../../../base/paths.js';
import { MINUTE_MS } from '../../../base/values/units.js';
import { isOutOfSpace } from '../../../persist/sqlite/shared-database.js';
import type { Entry } from '../../../protocol/records.js';
import type { Blocks, Change, FileAttributes } from '../../backend/backend.js';
import { cacheNameOf } from '../../backend/content.js';
import { rejectPlaceholder, isPlaceholder, type Listed } from '../../backend/entries.js';
import type { Remote } from '../../remote.js';
import { type UserQuota, userQuotaOf } from '../../files/quota.js';
import { Session } from '../../cluster/session.js';
import { rangeOf, type RangeOptions } from '../../files/streams.js';
import type { SyncReport } from '../sync-report.js';
import { TransferTracker } from '../../backend/transfer.js';
import { isUnknown } from './cache.js';
import { CachingBackend } from './caching-backend.js';
import { LocalState } from './local-state.js';
import { listedAs, OfflineBackend } from './offline-backend.js';
import { missing, notCached } from './overlay.js';
import { refresh, refreshFolder } from './refresh.js';
import { syncJournal } from './sync-journal.js';

/** A listing that is older than this is fetched again when it is used. */
const FRESH_MS = 1000;
/**
 * The cluster gets this long to renew a cached listing, check a right or tell the quota. Then the mount goes on
 * without.
 */
const MAX_WAIT_MS = 500;
/** A change waits this long before it is sent, so that those that follow can go with it. */
const GATHER_MS = 20;
/** After an outage or a failed round, the journal is sent again this much later. */
const RETRY_MS = 3000;
/** A round refreshes the whole cache this often. The other rounds refresh only what the journal has touched. */
const FULL_SYNC_MS = MINUTE_MS;
/** A map of listings or of checked rights is cleared when it has this many paths. */
const MAX_REMEMBERED = 100_000;

export class LiveView {
  readonly session: Session;
  readonly #backend: OfflineBackend;
  readonly #reader: CachingBackend;
  /**
   * When each listing was fetched, by the folder's path in the cache. `atMs` is Infinity while the fetch is running.
   */
  readonly #listings = new Map<string, { atMs: number; work: Promise<void> }>();
  /** Until when each path counts as writable without asking the cluster again. */
  readonly #writable = new Map<string, number>();
  #isAway: boolean;
  /** While the view is away, whether members answer without a leader. What the cache lacks then comes from them. */
  #isLeaderless = false;
  /**
   * True while the journal has changes to send. Such a change may be in the cluster and in the journal at once, so the
   * overlay must not be rebuilt from a new listing.
   */
  #isUnsettled = true;
  #rounds: Promise<unknown> = Promise.resolve();
  #nextRound: Promise<SyncReport | undefined> | undefined;
  #cancelTimer: Cancel | undefined;
  #dueMs = Infinity;
  #fullSyncAtMs = 0;
  #warned = new Set<string>();

  constructor(
    private readonly remote: Remote,
    private readonly local: LocalState,
  ) {
    const session = (this.session = remote.session);
    this.#backend = new OfflineBackend(session, local);
    this.#reader = new CachingBackend(remote, local, this.#backend);
    this.#isAway = session.isOffline;
    this.#sendAfter(0);
    onAbort(session.signal, () => this.#cancelTimer?.());
  }

  /** Looks up a path, and returns undefined if nothing is there. */
  async find(path: string): Promise<Listed | undefined> {
    const names = splitPath(path);
    for (let depth = 0; depth < names.length; depth++)
      await this.#renew(pathOf(names.slice(0, depth)), depth === names.length - 1);
    const item = this.#backend.overlay().find(path);
    const listed = item && listedAs(path, item);
    return listed && isPlaceholder(listed.entry) && !this.#isAway
      ? this.remote.lookUp({ path }, this.session.signal)
      : listed;
  }

  async list(path: string): Promise<Entry[]> {
    await this.find(path);
    await this.#renew(path, true);
    const overlay = this.#backend.overlay();
    const folder = overlay.find(path);
    if (!folder) throw missing(overlay, path);
    const children = overlay.children(folder);
    if (children.length === 0 && !overlay.isWhole(folder)) throw notCached(path);
    return children.map(({ entry }) => entry);
  }

  /** Reads a file from `start` on. The bytes come from the cache or the journal if either has them. */
  read(
    file: Listed,
    start: number,
    signal: AbortSignal,
    options?: RangeOptions,
  ): AsyncGenerator<Buffer> {
    const { cache, journalIfAny } = this.local;
    const isHere =
      (this.#isAway && !this.#isLeaderless) ||
      [cache.blobs, journalIfAny?.blobs].some(
        (blobs) => blobs?.numberOf(cacheNameOf(file.entry)) !== undefined,
      );
    rejectPlaceholder(file);
    return rangeOf(
      isHere ? this.#backend : this.#reader,
      file,
      start,
      file.entry.size,
      signal,
      options,
    );
  }

  async save(path: string, blocks: Blocks, attributes: FileAttributes): Promise<void> {
    await this.find(path);
    await this.#backend.save(new TransferTracker(path, {}), undefined, (sink) =>
      sink.addStream(path, blocks, attributes),
    );
    this.#onChanged();
  }

  async change(change: Change): Promise<void> {
    for (const path of change.kind === 'move' ? [change.path, change.to] : [change.path])
      await this.checkWritable(change.kind === 'describe' ? path : posix.dirname(path), 0);
    await this.find(change.path);
    await this.#backend.change(change, this.session.signal);
    this.#onChanged();
  }

  /**
   * Asks the cluster whether a write is allowed, so that a program learns at once what the journal would later be
   * refused for. Offline, nothing is checked.
   */
  async checkWritable(path: string, bytes: number): Promise<void> {
    const nowMs = this.session.clock.nowMs();
    const outside = this.#backend.overlay().find(path)?.entry.outside;
    const isKnown = (one: string): boolean => nowMs < (this.#writable.get(one) ?? 0);
    const prefixes = outside
      ? [path]
      : splitPath(path).map((_, at, names) => pathOf(names.slice(0, at + 1)));
    if (this.#isAway || (bytes === 0 && prefixes.some(isKnown))) return;
    const checks = [
      this.remote.checkWritable([{ path, bytes }], this.session.signal),
      ...(outside === 'online' ? [this.#checkOwnerAllows(path)] : []),
    ];
    const check = Promise.all(checks).then(
      () => remember(this.#writable, path, nowMs + 5 * FRESH_MS),
      (error: unknown) => {
        if (!this.#noteOutage(error)) throw error;
      },
    );
    await this.#waitBriefly(check);
  }

  /**
   * Resolves once all changes so far are in the cluster, or only in the journal if the cluster is out of reach. Throws
   * if the cluster has refused a change at or below the path.
   */
  async flush(path = '/'): Promise<void> {
    const report = this.#isAway || !this.#isUnsettled ? undefined : await this.#send();
    const problem = report?.problems.find((one) => isWithin(one.path, path));
    if (problem) throw problem.error;
  }

  /** Returns the user's quota, or the free space of the local disk if the cluster does not answer in time. */
  async quota(): Promise<UserQuota> {
    const { session } = this;
    const quota =
      !this.#isAway &&
      (await this.#waitBriefly(userQuotaOf(session, session.signal).catch(() => undefined)));
    if (quota) return quota;
    const { bavail, bsize } = statfsSync(this.local.folder);
    return { usedBytes: 0, freeBytes: bavail * bsize };
  }

  /** Sends an empty change, which only the owner of a read-only export refuses. */
  async #checkOwnerAllows(path: string): Promise<void> {
    await this.remote.outside
      .change({ kind: 'describe', path, properties: [] }, this.session.signal)
      .catch((error: unknown) => {
        if (hasCode(error, 'denied')) throw error;
      });
  }

  /**
   * Fetches a folder's listing if it is missing or old. `isWanted` is false for a folder that a path only passes
   * through, for which an old listing will do.
   */
  async #renew(path: string, isWanted: boolean): Promise<void> {
    const { cachedAt, entry } = this.#backend.overlay().find(path) ?? {};
    if (cachedAt === undefined || !entry?.holds) return;
    const nowMs = this.session.clock.nowMs();
    const known = this.#listings.get(cachedAt);
    const isWhole = Boolean(this.local.cache.folder(cachedAt)?.id);
    if (this.#isAway && (isWhole || !this.#isLeaderless)) return;
    if (isWhole && (!isWanted || (known && known.atMs < Infinity && nowMs - known.atMs < FRESH_MS)))
      return;
    const work =
      known?.atMs === Infinity ? known.work : this.#fetchListing(cachedAt, entry, !isWhole);
    if (work !== known?.work) remember(this.#listings, cachedAt, { atMs: Infinity, work });
    await (isWhole ? this.#waitBriefly(work) : work);
  }

  /** A folder's first listing may come from a member with no leader, since it replaces no newer one. */
  async #fetchListing(path: string, entry: Entry, isFirst: boolean): Promise<void> {
    const { local, session } = this;
    const options = {
      tracker: new TransferTracker(path, {}),
      signal: session.signal,
      takesStale: isFirst,
    };
    try {
      // A folder's entry comes with its parent's listing, but the root has no parent.
      if (isUnknown(entry))
        await refresh(this.remote, local, path, { ...options, lists: () => false });
      const known = isUnknown(entry) ? local.cache.entry(path) : entry;
      if (known) await refreshFolder(this.remote, local, path, known, options);
      if (!this.#isUnsettled) this.#backend.forget();
    } catch (error) {
      // On a full disk, a listing that is cached must still lead to its files.
      const isUsable = isOutOfSpace(error) && Boolean(local.cache.folder(path)?.id);
      if (!isUsable && !this.#noteOutage(error)) throw error;
    } finally {
      remember(this.#listings, path, { atMs: session.clock.nowMs(), work: Promise.resolve() });
    }
  }

  /** Waits for the work for `MAX_WAIT_MS`, and then returns undefined while the work goes on. */
  async #waitBriefly<T>(work: Promise<T>): Promise<T | undefined> {
    const late = deferred<undefined>();
    const cancel = this.session.clock.after(MAX_WAIT_MS, () => late.resolve(undefined));
    return Promise.race([work, late.promise]).finally(cancel);
  }

  /** Switches to working offline if the error is an outage, and returns whether it was one. */
  #noteOutage(error: unknown): boolean {
    if (!hasCode(error, 'unreachable', 'unavailable')) return false;
    if (!this.#isAway)
      this.session.warn(
        `${error.message} Working from the cache, and keeping changes in the journal.`,
      );
    this.#isAway = true;
    this.#isLeaderless = error.code === 'unavailable';
    this.#sendAfter(RETRY_MS);
    return true;
  }

  #onChanged(): void {
    if (this.#isUnsettled && (this.#isAway || this.#nextRound)) return;
    this.#isUnsettled = true;
    this.#sendAfter(GATHER_MS);
  }

  #sendAfter(delayMs: number): void {
    const dueMs = this.session.clock.nowMs() + delayMs;
    if (this.session.isOffline || this.session.signal.aborted || dueMs > this.#dueMs) return;
    this.#cancelTimer?.();
    this.#dueMs = dueMs;
    this.#cancelTimer = this.session.clock.after(delayMs, () => {
      this.#dueMs = Infinity;
      void unwatched(this.#send());
    });
  }

  /** Resolves with the report of a round of sending that begins after this call. */
  #send(): Promise<SyncReport | undefined> {
    this.#nextRound ??= this.#rounds.then(() => {
      this.#nextRound = undefined;
      return this.#round();
    });
    this.#rounds = this.#nextRound.catch(() => undefined);
    return this.#nextRound;
  }

  async #round(): Promise<SyncReport | undefined> {
    const { session, local } = this;
    const isFull = session.clock.nowMs() >= this.#fullSyncAtMs;
    const warnings = new Set<string>();
    const warnOnce = (message: string): void => {
      if (!this.#warned.has(message)) session.warn(message);
      warnings.add(message);
    };
    try {
      const report = await syncJournal(this.remote, local, {
        onlyTouched: !isFull,
        onProblem: ({ error }) => warnOnce(error.message),
        onConflict: ({ message }) => session.warn(message),
      });
      this.#backend.forget();
      if (this.#isAway) session.warn('The cluster is back.');
      if (isFull) this.#fullSyncAtMs = session.clock.nowMs() + FULL_SYNC_MS;
      const waitingCount = local.journalIfAny?.waitingCount ?? 0;
      this.#isAway = false;
      this.#isUnsettled = waitingCount > 0;
      this.#sendAfter(waitingCount > report.problemCount ? 0 : FULL_SYNC_MS);
      return report;
    } catch (error) {
      if (this.#noteOutage(error)) return undefined;
      if (!session.signal.aborted) warnOnce(messageOf(error));
      this.#sendAfter(RETRY_MS);
      throw error;
    } finally {
      this.#warned = warnings;
    }
  }
}

function remember<T>(map: Map<string, T>, key: string, value: T): void {
  if (map.size >= MAX_REMEMBERED) map.clear();
  map.set(key, value);
}
