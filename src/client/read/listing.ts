/** Looks up entries and lists folders in the cluster's catalog, a page at a time. */
import { hasCode, LanStoreError, present } from '../../base/errors.js';
import { formatUuid } from '../../base/ids.js';
import { MAX_PATH_BYTES } from '../../base/limits.js';
import { childPath, isTooLong, nameKey, pathOf, splitStoredPath } from '../../base/paths.js';
import { PAGE_ITEMS } from '../../protocol/calls/declare.js';
import type { Entry } from '../../protocol/records.js';
import {
  type FolderRef,
  type Listed,
  type FolderPage,
  type LookupTarget,
  targetFields,
  type Walk,
} from '../backend/entries.js';
import type { Session } from '../cluster/session.js';

export async function lookUp(
  session: Session,
  target: LookupTarget,
  signal: AbortSignal,
): Promise<Listed> {
  if (isTooLong(target.path)) return lookUpLong(session, target, signal);
  const answer = await session.link.lookup('stat', targetFields(target), signal);
  const { path, entry, stale, isRemoved, indexBytes } = answer;
  return { path, entry, stale, isRemoved, indexBytes };
}

/**
 * Looks up a path that is too long to send, which moves in a catalog of format 1 could produce. Its last names are
 * found by listing their folders.
 */
async function lookUpLong(
  session: Session,
  target: LookupTarget,
  signal: AbortSignal,
): Promise<Listed> {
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

/** Lists the folders of a queue, which may grow meanwhile. A folder's `since` is a slot of the given epoch. */
export async function* listingsOf(
  session: Session,
  queue: FolderRef[],
  epoch: number,
  signal: AbortSignal,
): AsyncGenerator<FolderPage> {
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

/** Yields what is in a folder, level by level. Each folder's entries come together, sorted by name. */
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
      // The id is copied, since a slice would keep its whole page in memory.
      if (entry.type === 'directory' && walk.descends(listed))
        queue.push({ path: listed.path, id: Buffer.from(entry.id) });
    }
  }
}
