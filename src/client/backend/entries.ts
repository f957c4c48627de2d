import { hasCode, LanStoreError, present } from '../../base/errors.js';
import { formatUuid, parseUuidPath } from '../../base/ids.js';
import { MAX_PATH_BYTES } from '../../base/limits.js';
import {
  childPath,
  isShortened,
  isTooLong,
  nameKey,
  normalizePath,
  pathOf,
  shortenedPath,
  splitStoredPath,
} from '../../base/paths.js';
import { PAGE_ITEMS, type RequestOf, type ResponseOf } from '../../protocol/calls.js';
import type { Position } from '../../protocol/holdings.js';
import type { Entry } from '../../protocol/records.js';
import type { Reading } from './backend.js';
import type { Session } from '../cluster/session.js';

export interface Target {
  /** Or `uuid:ID`, of an entry or a version. */
  path: string;
  version?: number | undefined;
  /** If nothing is there, what was removed there last. A version implies it. */
  inTrash?: boolean | undefined;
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
export type Listing = ResponseOf<'list'>['listings'][number] & {
  folder: Folder;
  position: Position;
  isLast: boolean;
  stale: boolean;
};

export interface Folder {
  path: string;
  id: Buffer;
  since?: number | undefined;
}

export interface Walk {
  /** Whether to list a folder that has just been yielded. */
  descends(folder: Listed): boolean;
  onListing?: ((listing: Listing) => void) | undefined;
  /** Told of a folder that the cache has only in part, or not at all. */
  onGap?: ((folder: string, error: LanStoreError) => void) | undefined;
  signal: AbortSignal;
}

export function targetFields({
  path,
  version,
  inTrash = false,
}: Target): Omit<RequestOf<'stat'>, 'stale'> {
  if (version !== undefined && !(Number.isSafeInteger(version) && version > 0))
    throw new LanStoreError(
      'invalid-argument',
      `${version} is not the number of a version. They count from 1.`,
    );
  const id = parseUuidPath(path);
  return { path: id ? '/' : normalizePath(path), id, version, inTrash };
}

export async function lookUp(
  session: Session,
  target: Target,
  signal: AbortSignal,
): Promise<Listed> {
  if (isTooLong(target.path)) return lookUpLong(session, target, signal);
  const { path, entry, stale, isRemoved, indexBytes } = await session.link.lookup(
    'stat',
    targetFields(target),
    signal,
  );
  return { path, entry, stale, isRemoved, indexBytes };
}

/** Moves in a catalog of format 1 may have made a path too long to send. Its last names are found by listing their folders. */
async function lookUpLong(session: Session, target: Target, signal: AbortSignal): Promise<Listed> {
  const names = splitStoredPath(target.path);
  let bytes = 0;
  const head = names.filter((name) => (bytes += 1 + Buffer.byteLength(name)) <= MAX_PATH_BYTES);
  if (head.length === names.length)
    return lookUp(session, { ...target, path: pathOf(names) }, signal);
  const missing = new LanStoreError(
    'limit-exceeded',
    `The path ${target.path.slice(0, 80)}… is longer than ${MAX_PATH_BYTES} bytes, and nothing is stored there.`,
  );
  let { entry } = await lookUp(session, { path: pathOf(head) }, signal).catch((error: unknown) => {
    throw hasCode(error, 'not-found') ? missing : error;
  });
  for (const name of names.slice(head.length)) {
    const child = await childOf(session, entry, name, signal);
    if (!child) throw missing;
    entry = child;
  }
  const listed = await lookUp(session, { ...target, path: `uuid:${formatUuid(entry.id)}` }, signal);
  return { ...listed, path: pathOf(names) };
}

async function childOf(
  session: Session,
  { id }: Entry,
  name: string,
  signal: AbortSignal,
): Promise<Entry | undefined> {
  for await (const { entries } of listingsOf(session, [{ path: '/', id }], 0, signal)) {
    const child = entries.find((entry) => nameKey(entry.name) === nameKey(name));
    if (child) return child;
  }
  return undefined;
}

/** For a change: the present path of what `uuid:ID` stands for, or any other path as it was typed. */
export async function pathFor(
  backend: Reading,
  typed: string,
  signal: AbortSignal,
): Promise<string> {
  if (!parseUuidPath(typed)) return typed;
  const { path, entry } = await sourceFor(backend, typed, signal);
  if (entry) throw tooLongToChange(path);
  return path;
}

/** What to move or remove. If its path is too long to send, that is shortened and `entry` has its id. */
export async function sourceFor(
  backend: Reading,
  typed: string,
  signal: AbortSignal,
): Promise<{ path: string; entry?: Buffer }> {
  if (!parseUuidPath(typed) && !isTooLong(typed)) return { path: normalizePath(typed) };
  const { path, entry, isRemoved } = await backend.lookUp({ path: typed }, signal);
  if (isRemoved)
    throw new LanStoreError(
      'not-found',
      `${typed} has been removed from ${path}. Bring it back with "lanstore restore".`,
    );
  return isShortened(path) || isTooLong(path)
    ? { path: shortenedPath(path), entry: entry.id }
    : { path };
}

export function tooLongToChange(path: string): LanStoreError {
  return new LanStoreError(
    'limit-exceeded',
    `The path ${shortenedPath(path, 400)} is longer than ${MAX_PATH_BYTES} bytes. Move it, or a folder above it, to a shorter one first.`,
  );
}

/** For a target. One that may not be read counts as missing, since the check of the write has the better words. */
export function findIfThere(
  backend: Reading,
  path: string,
  signal: AbortSignal,
): Promise<Listed | undefined> {
  return backend.lookUp({ path }, signal).catch((error: unknown) => {
    if (hasCode(error, 'not-found', 'denied', 'not-cached')) return undefined;
    throw error;
  });
}

/** Lists the folders of a queue, which may grow meanwhile. `since` is a slot of that epoch. */
export async function* listingsOf(
  session: Session,
  queue: Folder[],
  epoch: number,
  signal: AbortSignal,
): AsyncGenerator<Listing> {
  let after = '';
  while (queue.length > 0) {
    const folders = queue.slice(0, PAGE_ITEMS);
    const { listings, lastIsPartial, position, stale } = await session.link.lookup(
      'list',
      { folders, after, epoch },
      signal,
    );
    for (const [at, listing] of listings.entries()) {
      if (listing.entries.some(({ name }) => name === ''))
        throw new LanStoreError('malformed', 'A listing holds an empty name.');
      yield {
        ...listing,
        folder: present(queue[at]),
        position,
        stale,
        isLast: at < listings.length - 1 || !lastIsPartial,
      };
    }
    after = lastIsPartial ? present(listings.at(-1)?.entries.at(-1)).name : '';
    queue.splice(0, listings.length - Number(lastIsPartial));
  }
}

/** What is in a folder, level by level, each folder's entries together and by name. */
export async function* entriesBelow(
  session: Session,
  top: Listed,
  walk: Walk,
): AsyncGenerator<Listed> {
  const queue = [{ path: top.path, id: top.entry.id }];
  for await (const listing of listingsOf(session, queue, 0, walk.signal)) {
    walk.onListing?.(listing);
    for (const entry of listing.entries) {
      const listed = {
        path: childPath(listing.folder.path, entry.name),
        entry,
        stale: listing.stale,
      };
      yield listed;
      // A copy, or the id would keep its whole page alive.
      if (entry.type === 'directory' && walk.descends(listed))
        queue.push({ path: listed.path, id: Buffer.from(entry.id) });
    }
  }
}

/** It only leads to what the user may read, or all that the cache knows of it is that it is there. */
export function isBare({ type, slot, mtimeMs }: Entry): boolean {
  return type === 'directory' && slot === 0 && mtimeMs === 0;
}

/** The catalog's entry for an exposed file, which says nothing of its content. */
export function isPlaceholder({ outside, id, version }: Entry): boolean {
  return outside !== undefined && version?.id.equals(id) === true;
}

/** It would pass for an empty file. */
export function checkKnown({ path, entry }: Listed): void {
  if (isPlaceholder(entry)) throw ownerAway(path);
}

export function ownerAway(path: string): LanStoreError {
  return new LanStoreError(
    'owner-away',
    `${path} is offline: the machine that exposes it does not answer.`,
  );
}
