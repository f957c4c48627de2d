import { hasCode, LanStoreError, present } from '../base/errors.js';
import { childPath } from '../base/paths.js';
import { MAX_CHECKED_WRITES } from '../protocol/access-calls.js';
import { PAGE_ITEMS } from '../protocol/calls.js';
import type { Entry } from '../protocol/records.js';
import type { Session } from './session.js';

export interface Listed {
  path: string;
  entry: Entry;
  stale: boolean;
}

export interface Walk {
  /** Whether to list a folder that has just been yielded. */
  descends(folder: Listed): boolean;
  signal: AbortSignal;
}

export async function lookUp(session: Session, path: string, signal: AbortSignal): Promise<Listed> {
  const { entry, stale } = await session.link.lookup('stat', { path }, signal);
  return { path, entry, stale };
}

/** For a target. One that may not be read counts as missing, since the check of the write has the better words. */
export function findIfThere(
  session: Session,
  path: string,
  signal: AbortSignal,
): Promise<Listed | undefined> {
  return lookUp(session, path, signal).catch((error: unknown) => {
    if (hasCode(error, 'not-found', 'denied')) return undefined;
    throw error;
  });
}

/** Before any data is sent. The commit decides, so a long list is checked only at its start. */
export async function checkWritable(
  session: Session,
  targets: { path: string; bytes: number }[],
  signal: AbortSignal,
): Promise<void> {
  await session.link.lookup(
    'checkWrite',
    { targets: targets.slice(0, MAX_CHECKED_WRITES) },
    signal,
  );
}

/** What is in a folder, level by level, each folder's entries together and by name. */
export async function* entriesBelow(
  session: Session,
  top: Listed,
  walk: Walk,
): AsyncGenerator<Listed> {
  const queue = [{ path: top.path, id: top.entry.id }];
  let after = '';
  while (queue.length > 0) {
    const folders = queue.slice(0, PAGE_ITEMS).map(({ id }) => id);
    const { listings, lastIsPartial, stale } = await session.link.lookup(
      'list',
      { folders, after },
      walk.signal,
    );
    for (const [at, entries] of listings.entries()) {
      for (const entry of entries) {
        if (entry.name === '')
          throw new LanStoreError('malformed', 'A listing holds an empty name.');
        const listed = { path: childPath(present(queue[at]).path, entry.name), entry, stale };
        yield listed;
        if (entry.type !== 'directory' || !walk.descends(listed)) continue;
        // A copy, or the id would keep its whole page alive.
        queue.push({ path: listed.path, id: Buffer.from(entry.id) });
      }
    }
    after = lastIsPartial ? present(listings.at(-1)?.at(-1)).name : '';
    queue.splice(0, listings.length - Number(lastIsPartial));
  }
}
