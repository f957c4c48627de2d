/** What a member does with its catalog's files. `CatalogFiles` is the real disk, and the simulator has its own. */
import type { Catalog } from '../../catalog/catalog.js';

export interface SnapshotInfo {
  totalBytes: number;
  hash: Buffer;
}

/**
 * How a snapshot relates to the catalog that it replaces: it `follows` from that catalog, is of a later epoch
 * (`fenced`), or is of another history (`diverged`). In the last two cases the old catalog is kept.
 */
export type SnapshotRelation = 'follows' | 'fenced' | 'diverged';

export interface CatalogDisk {
  sync(): Promise<void>;
  /** Reads one batch of pages from the disk, and throws if a page is damaged. Returns false past the last batch. */
  checkPages(batch: number): boolean;
  /** Copies the catalog into a snapshot, which replaces any earlier export. */
  export(): Promise<SnapshotInfo>;
  readExport(start: number, bytes: number): Promise<Buffer>;
  dropExport(): Promise<void>;
  /** Whether a catalog is kept that a recovery or a fork has replaced. */
  readonly hasReplaced: boolean;
  /** Calls `use` on each replaced catalog in turn. */
  withReplaced<T>(use: (replaced: Catalog) => T): T[];
  /** Whether a diverged catalog is kept whose files have yet to be merged into the cluster's. */
  readonly hasDiverged: boolean;
  /**
   * Calls `merge` on the oldest diverged catalog, which afterwards counts as replaced. Returns false if that catalog is
   * too damaged to be read.
   */
  mergeDiverged(merge: (diverged: Catalog) => Promise<void>): Promise<boolean>;
  /** Stores a snapshot, which the next start uses as its catalog. `check` throws if the snapshot is of no use. */
  import(
    pages: AsyncIterable<Buffer>,
    check: (snapshot: Catalog) => SnapshotRelation,
  ): Promise<void>;
}
