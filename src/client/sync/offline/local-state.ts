/**
 * The cache and the journal of one user of one cluster. A connection owns one `LocalState`, which opens each database
 * when it is first needed. The cache is dispensable: `bestEffort` gives up a broken one rather than fail a transfer,
 * and it may be deleted to make space for the journal.
 */
import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Clock } from '../../../base/clock.js';
import { hasCode, LanStoreError } from '../../../base/errors.js';
import { MIB } from '../../../base/limits.js';
import { isOutOfSpace, tryLock } from '../../../persist/sqlite/shared-database.js';
import { Cache } from './cache.js';
import { JournalFile } from './journal.js';

const DEFAULT_CACHE_BYTES = 1024 * MIB;

export class LocalState {
  #cache: Cache | undefined;
  #journal: JournalFile | undefined;
  #isCacheBroken = false;
  #hasGrown = false;

  constructor(
    readonly folder: string,
    private readonly clock: Clock,
    private readonly warn: (message: string) => void,
  ) {}

  get cache(): Cache {
    return (this.#cache ??= new Cache(join(this.folder, 'cache.db'), this.clock));
  }

  get journal(): JournalFile {
    return (this.#journal ??= new JournalFile(join(this.folder, 'journal.db'), this.clock));
  }

  /** The journal, if one exists. Most users never get one, and pay nothing for it. */
  get journalIfAny(): JournalFile | undefined {
    return (
      this.#journal ?? (existsSync(join(this.folder, 'journal.db')) ? this.journal : undefined)
    );
  }

  get pins(): string[] {
    return this.journalIfAny?.pins() ?? [];
  }

  get cacheBytes(): number {
    return this.journalIfAny?.cacheBytes ?? DEFAULT_CACHE_BYTES;
  }

  /** Runs work on the cache that the user has not asked for. A home that is read-only or full must fail no transfer. */
  bestEffort<T>(work: (cache: Cache) => T): T | undefined {
    if (this.#isCacheBroken) return undefined;
    try {
      this.#hasGrown = true;
      return work(this.cache);
    } catch (error) {
      this.giveUpCache(error);
      return undefined;
    }
  }

  /** Stops using the cache until the next start, and deletes it if it is damaged. */
  giveUpCache(error: unknown): void {
    if (!hasCode(error, 'corrupt', 'malformed', 'local-io', 'no-space', 'newer-format'))
      throw error;
    this.#isCacheBroken = true;
    if (isOutOfSpace(error)) this.freeUnfinished();
    else if (
      error.code === 'newer-format' ||
      (error.code === 'corrupt' && !error.message.startsWith('The cache'))
    )
      this.warn(error.message);
    else if (error.code === 'corrupt' || error.code === 'malformed') {
      this.warn(
        'The cache was damaged, and has been emptied. "lanstore sync" fetches what is pinned again.',
      );
      this.clearCache();
    }
  }

  /** Frees the cache's unfinished blobs, which must not keep a full disk full. */
  freeUnfinished(): void {
    try {
      this.#cache?.blobs.discardUnfinished();
      this.#cache?.blobs.sweep();
    } catch (error) {
      if (!(error instanceof LanStoreError)) throw error;
    }
  }

  /**
   * Frees what failed writes have left in the journal. If even that needs more space than there is, a cache without
   * pins is deleted.
   */
  tidyJournal(): void {
    const journal = this.journalIfAny;
    if (!journal || journal.tidy() || !journal.blobs.hasUnfinished || this.pins.length > 0) return;
    this.clearCache();
    journal.tidy();
  }

  clearCache(): void {
    this.#cache?.database.close();
    this.#cache = undefined;
    for (const end of ['-wal', '-shm', ''])
      rmSync(join(this.folder, `cache.db${end}`), { force: true });
  }

  trim(): void {
    this.bestEffort((cache) => cache.trim(this.cacheBytes, this.pins));
  }

  /** Runs work that only one process may do at a time. */
  async withLock<T>(name: string, busy: string, work: () => Promise<T>): Promise<T> {
    const lock = tryLock(join(this.folder, `${name}.lock`));
    if (!lock) throw new LanStoreError('busy', busy);
    try {
      return await work();
    } finally {
      lock.release();
    }
  }

  close(): void {
    if (this.#hasGrown) this.trim();
    this.#cache?.database.close();
    this.#journal?.database.close();
    this.#cache = undefined;
    this.#journal = undefined;
    this.#isCacheBroken = true;
  }
}
