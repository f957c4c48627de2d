/**
 * Lists all that is below a remote folder. A `FolderSync` keeps one from round to round, and only folders whose slot
 * has changed are listed again. A reading that fails, or is not the leader's, changes nothing.
 */
import { LanStoreError, present } from '../../../base/errors.js';
import { nameKey } from '../../../base/paths.js';
import type { Entry } from '../../../protocol/records.js';
import { isStubFolder, type Listed } from '../../backend/entries.js';
import { listingsOf } from '../../read/listing.js';
import { checkFresh } from '../offline/refresh.js';
import type { Remote } from '../../remote.js';
import { MAX_SYNCED_ENTRIES, tooMany } from './scan.js';

export class RemoteTree {
  #listings = new Map<string, { slot: number; entries: Entry[] }>();

  /** Returns the entries by key, parents first, with paths that are relative to the folder. */
  async read(remote: Remote, top: Listed, signal: AbortSignal): Promise<Map<string, Listed>> {
    const all = new Map<string, Listed>();
    const listings = new Map<string, { slot: number; entries: Entry[] }>();
    const nameOf = ({ id }: Pick<Entry, 'id'>): string => id.toString('hex');
    for (let level = [{ ...top, path: '' }]; level.length > 0;) {
      for (const { path, entry } of level) {
        const known = this.#listings.get(nameOf(entry));
        all.set(nameKey(path), { path, entry, stale: false });
        if (known?.slot === entry.slot) listings.set(nameOf(entry), known);
      }
      const folders = level.filter(
        ({ entry }) => entry.holds && !isStubFolder(entry) && !entry.outside,
      );
      const asked = folders.filter(({ entry }) => !listings.has(nameOf(entry)));
      for (const { entry } of asked) listings.set(nameOf(entry), { slot: entry.slot, entries: [] });
      for await (const listing of listingsOf(
        remote.session,
        asked.map(({ path, entry: { id } }) => ({ path, id })),
        0,
        signal,
      )) {
        checkFresh(listing);
        if (listing.kind !== 'whole')
          throw new LanStoreError('denied', `You may no longer read all of ${top.path}.`);
        present(listings.get(nameOf(listing.folder))).entries.push(...listing.entries);
      }
      level = folders.flatMap(({ path, entry }) =>
        present(listings.get(nameOf(entry))).entries.map((child) => ({
          path: `${path}/${child.name}`,
          entry: child,
          stale: false,
        })),
      );
      if (all.size + level.length > MAX_SYNCED_ENTRIES) throw tooMany(top.path);
    }
    this.#listings = listings;
    return all;
  }
}
