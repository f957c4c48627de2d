import { LanStoreError } from '../../base/errors.js';
import { parseUuidPath } from '../../base/ids.js';
import { normalizePath } from '../../base/paths.js';
import type { RequestOf, ResponseOf } from '../../protocol/calls.js';
import type { CatalogPosition } from '../../protocol/shard-records.js';
import type { Entry } from '../../protocol/records.js';

export interface LookupTarget {
  /** Or `uuid:ID`, of an entry or a version. */
  path: string;
  version?: number;
  /** If nothing is there, what was removed there last. A version implies it. */
  inTrash?: boolean;
}

export interface Listed {
  path: string;
  entry: Entry;
  stale: boolean;
  isRemoved?: boolean;
  /** Of the list of a file's chunks. Only a lookup tells it. */
  indexBytes?: number;
  /** It comes from the cache, or from a change that is waiting in the journal. */
  origin?: 'cache' | 'journal';
}

/** One folder's part of a page. */
export type FolderPage = ResponseOf<'list'>['listings'][number] & {
  folder: FolderRef;
  position: CatalogPosition;
  isLast: boolean;
  stale: boolean;
};

export interface FolderRef {
  path: string;
  id: Buffer;
  since?: number;
}

export interface Walk {
  /** Whether to list a folder that has just been yielded. */
  descends(folder: Listed): boolean;
  onListing?: (listing: FolderPage) => void;
  /** Told of a folder that the cache has only in part, or not at all. */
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

/** It only leads to what the user may read, or all that the cache knows of it is that it is there. */
export function isStubFolder({ type, slot, mtimeMs }: Entry): boolean {
  return type === 'directory' && slot === 0 && mtimeMs === 0;
}

/** The catalog's entry for an exposed file, which says nothing of its content. */
export function isPlaceholder({ outside, id, version }: Entry): boolean {
  return outside !== undefined && version?.id.equals(id) === true;
}

/** It would pass for an empty file. */
export function rejectPlaceholder({ path, entry }: Listed): void {
  if (isPlaceholder(entry)) throw ownerAway(path);
}

export function ownerAway(path: string): LanStoreError {
  return new LanStoreError(
    'owner-away',
    `${path} is offline: the machine that exposes it does not answer.`,
  );
}
