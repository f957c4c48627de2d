/** The types of lookups and listings, and the tests for entries that tell less than they seem to. */
import { LanStoreError } from '../../base/errors.js';
import { parseUuidPath } from '../../base/ids.js';
import { normalizePath } from '../../base/paths.js';
import type { RequestOf, ResponseOf } from '../../protocol/calls.js';
import type { CatalogPosition } from '../../protocol/shard-records.js';
import type { Entry } from '../../protocol/records.js';

export interface LookupTarget {
  /** A path, or `uuid:ID` with the id of an entry or a version. */
  path: string;
  version?: number;
  /** If nothing is at the path, look for what was last removed from it. Giving `version` implies this. */
  inTrash?: boolean;
}

/** An entry and its path. It is `stale` if it did not come from the leader. */
export interface Listed {
  path: string;
  entry: Entry;
  stale: boolean;
  isRemoved?: boolean;
  /** The size of the file's chunk index. Only a lookup sets it, and a listing does not. */
  indexBytes?: number;
  /** Set if the entry comes from the cache, or from a change that is waiting in the journal. */
  origin?: 'cache' | 'journal';
}

/** The part of a page of listings that belongs to one folder. */
export type FolderPage = ResponseOf<'list'>['listings'][number] & {
  folder: FolderRef;
  position: CatalogPosition;
  isLast: boolean;
  stale: boolean;
};

export interface FolderRef {
  path: string;
  id: Buffer;
  /** Asks only for what has changed since this slot. */
  since?: number;
}

export interface Walk {
  /** Whether to list a folder that has just been yielded. */
  descends(folder: Listed): boolean;
  onListing?: (listing: FolderPage) => void;
  /** Is called for a folder that cannot be listed in full, such as one that is not cached or whose owner is away. */
  onGap?: (folder: string, error: LanStoreError) => void;
  signal: AbortSignal;
}

export function targetFields({
  path,
  version,
  inTrash = false,
}: LookupTarget): Omit<RequestOf<'stat'>, 'stale'> {
  if (version !== undefined && !(Number.isSafeInteger(version) && version > 0))
    throw new LanStoreError(
      'invalid-argument',
      `${version} is not the number of a version. They count from 1.`,
    );
  const id = parseUuidPath(path);
  return { path: id ? '/' : normalizePath(path), id, version, inTrash };
}

/**
 * Whether a folder's entry lacks its size and time. Either the user may read only something below it, or the cache
 * knows no more than that it exists.
 */
export function isStubFolder({ type, slot, mtimeMs }: Entry): boolean {
  return type === 'directory' && slot === 0 && mtimeMs === 0;
}

/** Whether this is the catalog's entry for an exposed file, which says nothing of the file's content. */
export function isPlaceholder({ outside, id, version }: Entry): boolean {
  return outside !== undefined && version?.id.equals(id) === true;
}

/** Throws `owner-away` for a placeholder, which would otherwise pass for an empty file. */
export function rejectPlaceholder({ path, entry }: Listed): void {
  if (isPlaceholder(entry)) throw ownerAway(path);
}

export function ownerAway(path: string): LanStoreError {
  return new LanStoreError(
    'owner-away',
    `${path} is offline: the machine that exposes it does not answer.`,
  );
}
