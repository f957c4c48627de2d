import { existsSync } from 'node:fs';
import { open, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { hasCode } from '../base/errors.js';
import type { Logger } from '../base/logger.js';
import { Catalog, type Progress } from '../catalog/catalog.js';
import { isDamage, WalSyncer } from '../persist/database.js';
import { syncFolder } from '../persist/durable-file.js';
import type { CatalogDisk } from './snapshots.js';

/** `catalog.db`, and beside it the snapshots on their way in and out. */
export class CatalogFiles implements CatalogDisk {
  readonly #syncer: WalSyncer;
  readonly #outgoing: string;

  private constructor(
    readonly catalog: Catalog,
    private readonly path: string,
  ) {
    this.#syncer = new WalSyncer(path);
    this.#outgoing = `${path}.outgoing`;
  }

  /** The caller holds the log's lock. A damaged catalog is put aside: the log or a snapshot brings it back. */
  static async open(path: string, logger: Logger): Promise<CatalogFiles> {
    for (const stale of ['outgoing', 'incoming']) await removeDatabase(`${path}.${stale}`);
    if (existsSync(`${path}.next`)) {
      // The old catalog's write-ahead log must not be played into the new one.
      await removeDatabase(path);
      await syncFolder(dirname(path));
      await rename(`${path}.next`, path);
    }
    try {
      return new CatalogFiles(new Catalog(path), path);
    } catch (error) {
      if (!hasCode(error, 'corrupt') && !isDamage(error)) throw error;
      await CatalogFiles.putAside(path, logger);
      return new CatalogFiles(new Catalog(path), path);
    }
  }

  static async putAside(path: string, logger: Logger): Promise<void> {
    logger.error({ keptAs: `${path}.damaged` }, 'The catalog is damaged, and is being built again');
    await rename(path, `${path}.damaged`);
    await removeDatabase(path);
  }

  sync(): Promise<void> {
    return this.#syncer.sync();
  }

  async export(): Promise<number> {
    await this.dropExport();
    await writeFile(this.#outgoing, '', { mode: 0o600 });
    await this.catalog.copyTo(this.#outgoing);
    const copy = new Catalog(this.#outgoing);
    copy.markAsStart();
    copy.close();
    return (await stat(this.#outgoing)).size;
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

  async import(pages: AsyncIterable<Buffer>, check: (progress: Progress) => void): Promise<void> {
    const incoming = `${this.path}.incoming`;
    try {
      const file = await open(incoming, 'w', 0o600);
      try {
        await writeFile(file, pages);
        await file.datasync();
      } finally {
        await file.close();
      }
      const copy = new Catalog(incoming);
      const progress = copy.progress();
      copy.close();
      check(progress);
      await rename(incoming, `${this.path}.next`);
      await syncFolder(dirname(this.path));
    } finally {
      await removeDatabase(incoming);
    }
  }

  close(): void {
    this.#syncer.close();
    this.catalog.close();
  }
}

async function removeDatabase(path: string): Promise<void> {
  for (const suffix of ['-wal', '-journal', '']) await rm(path + suffix, { force: true });
}
