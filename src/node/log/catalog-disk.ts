/** What a member does with its catalog's files. `CatalogFiles` is the real disk, and the simulator has its own. */
import type { Catalog } from '../../catalog/catalog.js';

export interface SnapshotInfo {
  totalBytes: number;
  hash: Buffer;
}

/** How a member's catalog stands to the snapshot that replaces it. Unless that `follows` from it, it is kept. */
export type SnapshotRelation = 'follows' | 'fenced' | 'diverged';

/** The catalog's files. */
export interface CatalogDisk {
  sync(): Promise<void>;
  /** Reads one run of pages from the disk, and throws if one is damaged. False if there is no such run. */
  checkPages(batch: number): boolean;
  /** Copies the catalog as a snapshot, in place of an earlier one. */
  export(): Promise<SnapshotInfo>;
  readExport(start: number, bytes: number): Promise<Buffer>;
  dropExport(): Promise<void>;
  /** Whether a catalog is kept that a recovery or a fork has replaced. */
  readonly hasReplaced: boolean;
  /** Each of those in turn. */
  withReplaced<T>(use: (replaced: Catalog) => T): T[];
  /** Whether a catalog is kept whose files have yet to be brought over. */
  readonly hasDiverged: boolean;
  /** Hands over the oldest of those. Once `merge` has resolved, it counts as replaced. False if it is too damaged for that. */
  mergeDiverged(merge: (diverged: Catalog) => Promise<void>): Promise<boolean>;
  /** Once this has resolved, the next start uses the snapshot as its catalog. `check` throws if it does not help. */
  import(
    pages: AsyncIterable<Buffer>,
    check: (snapshot: Catalog) => SnapshotRelation,
  ): Promise<void>;
}
