/**
 * A member's catalog on the real disk: `catalog.db` with its page checksums, the snapshots on their way in and out, and
 * the earlier catalogs that are kept.
 *
 * `CatalogFiles` owns these files while its caller holds the log's lock. An open catalog is never replaced: its
 * successor is renamed durably to `catalog.db.next`, and the next `open` swaps it in, so a crash leaves one or the
 * other.
 */
import { createReadStream, existsSync, readdirSync, statSync } from 'node:fs';
import { open, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { errnoOf, hasCode, LanStoreError, present } from '../../base/errors.js';
import { createHasher } from '../../base/hash.js';
import { MIB } from '../../base/limits.js';
import type { Logger } from '../../base/logger.js';
import { Catalog } from '../../catalog/catalog.js';
import { CATALOG_SCHEMA } from '../../catalog/migrations.js';
import { renameDurably, syncFolder, writeSynced } from '../../persist/durable-file.js';
import { isDamage } from '../../persist/sqlite/database.js';
import { checkNotOfLaterRelease, hasDamagedHeader } from '../../persist/sqlite/database-header.js';
import { keepAsDamaged, MAX_KEPT_COPIES, moveDatabase } from '../../persist/sqlite/kept-files.js';
import { beginChecksums, dropChecksums, PageScanner } from '../../persist/sqlite/page-checksums.js';
import { dropCheckpointedWal } from '../../persist/sqlite/wal.js';
import { WalSyncer } from '../../persist/sqlite/wal-syncer.js';
import type { CatalogDisk, SnapshotInfo, SnapshotRelation } from './catalog-disk.js';

/** When a larger catalog gets its first checksums, only its structure is checked, so that the start takes seconds. */
const MAX_THOROUGHLY_CHECKED_BYTES = 256 * MIB;

/** The kinds of catalog that are kept beside the present one, as `catalog.db.KIND-N`. */
type KeptKind =
  /** A catalog that a recovery has replaced. N is its epoch. */
  | 'epoch'
  /** A catalog that differs from the other members', and may know files that theirs do not. */
  | 'diverged'
  /** A diverged catalog whose files have been merged into the cluster's. */
  | 'merged';

interface DamageHooks {
  /** Called before `open` sets a damaged catalog aside. */
  onDamageAtStart?(): Promise<void>;
  /** Called for damage in the open catalog. The node must then stop, and set the catalog aside. */
  onDamage?: (() => void) | undefined;
}

export class CatalogFiles implements CatalogDisk {
  readonly #syncer: WalSyncer;
  #scanner: PageScanner | undefined;
  readonly #outgoing: string;
  /** The paths of the kept catalogs, newest first. */
  readonly #kept: Record<KeptKind, string[]>;

  private constructor(
    readonly catalog: Catalog,
    private readonly path: string,
    private readonly onDamage: (() => void) | undefined,
  ) {
    this.#syncer = new WalSyncer(path);
    this.#scanner = PageScanner.open(path);
    this.#outgoing = `${path}.outgoing`;
    this.#kept = {
      // A kept catalog of the present epoch is left from a swap that was cut short, and is ignored.
      epoch: keptPaths(path, 'epoch', catalog.progress().epoch),
      diverged: keptPaths(path, 'diverged'),
      merged: keptPaths(path, 'merged'),
    };
  }

  /** Opens the catalog. A damaged one is set aside, and is later rebuilt from the log or from a snapshot. */
  static async open(path: string, logger: Logger, hooks: DamageHooks = {}): Promise<CatalogFiles> {
    for (const stale of ['outgoing', 'incoming', 'fencing'])
      await removeDatabase(`${path}.${stale}`);
    const isSnapshot = existsSync(`${path}.next`);
    if (isSnapshot || !existsSync(path)) await dropChecksums(path);
    if (isSnapshot) {
      // The old catalog's write-ahead log must not be played into the new one.
      await removeDatabase(path);
      await syncFolder(dirname(path));
      await rename(`${path}.next`, path);
    }
    const sound = await openIfSound(path, isSnapshot, hooks.onDamage);
    if (sound) return new CatalogFiles(sound, path, hooks.onDamage);
    await hooks.onDamageAtStart?.();
    await CatalogFiles.putAside(path, logger);
    await beginChecksums(path);
    return new CatalogFiles(new Catalog(path, hooks.onDamage), path, hooks.onDamage);
  }

  static async putAside(path: string, logger: Logger): Promise<void> {
    const keptAs = keepAsDamaged(path);
    await dropChecksums(path);
    logger.error(
      { file: path, keptAs },
      'The catalog is damaged, and is being built again from the log or from another member. If there is none, see docs/metadata.md',
    );
  }

  /** Sets a diverged catalog aside until its files are merged. The catalog must be closed. */
  static async keepAsDiverged(path: string): Promise<void> {
    await removeDatabase(`${path}.next`);
    moveDatabase(path, nextDivergedPath(path));
    await dropChecksums(path);
  }

  get hasReplaced(): boolean {
    return this.#kept.epoch.length + this.#kept.merged.length > 0;
  }

  withReplaced<T>(use: (replaced: Catalog) => T): T[] {
    return withEach([...this.#kept.epoch, ...this.#kept.merged], use);
  }

  /** Calls `use` on each catalog that a recovery has replaced, newest first. */
  withFenced<T>(use: (fenced: Catalog) => T): T[] {
    return withEach(this.#kept.epoch, use);
  }

  get hasDiverged(): boolean {
    return this.#kept.diverged.length > 0;
  }

  async mergeDiverged(merge: (diverged: Catalog) => Promise<void>): Promise<boolean> {
    const { diverged, merged } = this.#kept;
    const path = present(diverged.at(-1));
    // An admin may have deleted the file.
    const isThere = existsSync(path);
    const catalog = isThere ? openUnlessDamaged(path, (kept) => kept.isSound()) : undefined;
    if (catalog) {
      await merge(catalog).finally(() => catalog.close());
      const mergedPath = path.replace(/diverged(-\d+)$/, 'merged$1');
      moveDatabase(path, mergedPath);
      merged.unshift(mergedPath);
    } else keepAsDamaged(path);
    diverged.pop();
    for (const old of merged.splice(MAX_KEPT_COPIES)) await removeDatabase(old);
    return catalog !== undefined || !isThere;
  }

  /**
   * Undoes a recovery: the next start uses the newest fenced catalog, as `prepare` leaves it. The present catalog is
   * kept as a fenced one.
   */
  async revive(prepare: (fenced: Catalog) => void): Promise<void> {
    await this.#keepAs(`${this.path}.epoch-${this.catalog.progress().epoch}`);
    const newest = present(this.#kept.epoch[0]);
    withCatalog(newest, prepare);
    await this.#makeNext(newest);
  }

  sync(): Promise<void> {
    return this.#syncer.sync();
  }

  checkPages(batch: number): boolean {
    const scanner = this.#scanner;
    if (batch === 0) this.catalog.checkpoint();
    if (!scanner || batch >= scanner.runCount) return false;
    if (isIntact(scanner, batch)) return true;
    this.catalog.checkpoint();
    if (isIntact(scanner, batch)) return true;
    this.onDamage?.();
    throw new LanStoreError('corrupt', `${this.path} is damaged.`);
  }

  async export(): Promise<SnapshotInfo> {
    await this.dropExport();
    await this.#copyPrivately(this.#outgoing);
    withCatalog(this.#outgoing, (copy) => copy.markAsStart());
    const hasher = createHasher();
    for await (const part of createReadStream(this.#outgoing)) hasher.update(part as Buffer);
    return { totalBytes: (await stat(this.#outgoing)).size, hash: hasher.digestBuffer() };
  }

  async readExport(start: number, bytes: number): Promise<Buffer> {
    const file = await open(this.#outgoing, 'r');
    try {
      const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(bytes), 0, bytes, start);
      return buffer.subarray(0, bytesRead);
    } finally {
      await file.close();
    }
  }

  dropExport(): Promise<void> {
    return removeDatabase(this.#outgoing);
  }

  async import(
    pages: AsyncIterable<Buffer>,
    check: (snapshot: Catalog) => SnapshotRelation,
  ): Promise<void> {
    const { path, catalog } = this;
    const incoming = `${path}.incoming`;
    try {
      // The file is synced before SQLite opens it, because SQLite would not report a failed sync.
      await writeSynced(incoming, pages);
      const relation = withCatalog(incoming, (copy) => copy.isSound() && check(copy));
      if (!relation) throw new LanStoreError('corrupt', 'The snapshot is damaged.');
      if (relation === 'fenced') await this.#keepAs(`${path}.epoch-${catalog.progress().epoch}`);
      if (relation === 'diverged') await this.#keepAs(nextDivergedPath(path));
      await this.#makeNext(incoming);
    } finally {
      await removeDatabase(incoming);
    }
  }

  close(): void {
    this.#syncer.close();
    this.catalog.close();
    this.#scanner?.close();
    this.#scanner = undefined;
  }

  async #keepAs(path: string): Promise<void> {
    if (!this.catalog.isInitialized) return;
    const copy = `${this.path}.fencing`;
    await this.#copyPrivately(copy);
    await renameDurably(copy, path);
  }

  async #copyPrivately(path: string): Promise<void> {
    await writeFile(path, '', { mode: 0o600 });
    await this.catalog.copyTo(path).catch((error: unknown) => {
      if (isDamage(error)) this.onDamage?.();
      throw error;
    });
  }

  #makeNext(path: string): Promise<void> {
    return renameDurably(path, `${this.path}.next`);
  }
}

/**
 * Opens the catalog, or returns undefined if it is damaged. A catalog that gets its first checksums is trusted from
 * then on, so SQLite checks it once, unless it `isChecked` already.
 */
async function openIfSound(
  path: string,
  isChecked: boolean,
  onDamage?: () => void,
): Promise<Catalog | undefined> {
  const isEmpty = !statSync(path, { throwIfNoEntry: false })?.size;
  if (!isEmpty && hasDamagedHeader(path)) return undefined;
  const isNew = await beginChecksums(path);
  dropCheckpointedWal(path);
  const isSound = (opened: Catalog): boolean =>
    !isNew || isChecked || opened.isSound(statSync(path).size <= MAX_THOROUGHLY_CHECKED_BYTES);
  const catalog = openUnlessDamaged(path, isSound, onDamage);
  if (!catalog) checkNotOfLaterRelease(path, CATALOG_SCHEMA);
  return catalog;
}

function openUnlessDamaged(
  path: string,
  isSound: (opened: Catalog) => boolean,
  onDamage?: () => void,
): Catalog | undefined {
  let catalog: Catalog | undefined;
  try {
    catalog = new Catalog(path, onDamage);
    if (isSound(catalog)) return catalog;
  } catch (error) {
    if (!hasCode(error, 'corrupt') && !isDamage(error)) throw error;
  }
  catalog?.close();
  return undefined;
}

/** A sector that cannot be read is damage too. */
function isIntact(scanner: PageScanner, batch: number): boolean {
  try {
    return scanner.isIntact(batch);
  } catch (error) {
    if (errnoOf(error) === 'EIO') return false;
    throw error;
  }
}

function keptNumbers(path: string, kind: KeptKind): number[] {
  return readdirSync(dirname(path))
    .flatMap((name) => new RegExp(`\\.${kind}-(\\d+)$`).exec(name)?.[1] ?? [])
    .map(Number)
    .sort((a, b) => b - a);
}

function keptPaths(path: string, kind: KeptKind, below = Infinity): string[] {
  return keptNumbers(path, kind)
    .filter((number) => number < below)
    .map((number) => `${path}.${kind}-${number}`);
}

function nextDivergedPath(path: string): string {
  const last = Math.max(0, ...keptNumbers(path, 'diverged'), ...keptNumbers(path, 'merged'));
  return `${path}.diverged-${last + 1}`;
}

async function removeDatabase(path: string): Promise<void> {
  for (const suffix of ['-wal', '-journal', '']) await rm(path + suffix, { force: true });
}

/** Calls `use` on each of the catalogs that still exist. An admin may have deleted some. */
function withEach<T>(paths: string[], use: (catalog: Catalog) => T): T[] {
  return paths.filter((path) => existsSync(path)).map((path) => withCatalog(path, use));
}

function withCatalog<T>(path: string, use: (catalog: Catalog) => T): T {
  const catalog = new Catalog(path);
  try {
    return use(catalog);
  } finally {
    catalog.close();
  }
}
