import { present } from '../base/errors.js';
import { packIdFor, packNumberOf, transactionIdFor } from '../base/ids.js';
import { MAX_EXTENTS } from '../base/limits.js';
import type { Entry, Extent, Pack } from '../catalog/types.js';
import { PAGE_ITEMS, PAGE_PACKS, type ResponseOf } from '../protocol/calls.js';
import type { Handlers } from '../protocol/invoke.js';
import { readerFor } from './callers.js';
import { type Context, holderOf } from './context.js';
import { readyToRead } from './ordering.js';

/** Few enough to be read and stored again within the life of their tickets. */
const OWN_PAGE_PACKS = 8;

/** Reading the names, and finding a version's bytes. */
export function lookupCalls(
  context: Context,
): Handlers<'stat' | 'list' | 'findContent' | 'findOwnPacks'> {
  const { catalog, authority } = context;

  function readable(packs: Pack[], reader: Buffer): Omit<ResponseOf<'findContent'>, 'found'> {
    const nodes = new Set(packs.flatMap(({ shards }) => shards.map(({ node }) => node)));
    return {
      packs: packs.map((pack) => ({ pack, ticket: authority.ticket(reader, 'read', pack.id) })),
      holders: catalog.roster
        .everyNode()
        .filter(({ id }) => nodes.has(id))
        .map((node) => holderOf(context, node)),
    };
  }

  return {
    async stat({ stale, path }, peer) {
      const { view } = await readerFor(context, peer, stale);
      return { entry: view.stat(path) };
    },

    async list({ stale, folders, after }, peer) {
      const { view } = await readerFor(context, peer, stale);
      const listings: Entry[][] = [];
      let room = PAGE_ITEMS;
      for (const folder of folders) {
        const entries = view.list(folder, listings.length === 0 ? after : '', room);
        listings.push(entries);
        room -= entries.length;
        if (room === 0) break;
      }
      return { listings, lastIsPartial: room === 0 };
    },

    async findContent({ stale, ranges }, peer) {
      const { view } = await readerFor(context, peer, stale);
      const found: Extent[][] = [];
      const packs = new Map<string, Pack>();
      let extentRoom = MAX_EXTENTS;
      for (const { version, start, end } of ranges) {
        // Each extent may bring a new pack.
        const room = Math.min(extentRoom, PAGE_PACKS - packs.size);
        if (room === 0) break;
        const extents = view.extents(version, start, end, room);
        found.push(extents);
        extentRoom -= extents.length;
        for (const { pack } of extents) {
          const name = pack.toString('hex');
          if (!packs.has(name)) packs.set(name, present(catalog.packs.get(pack)));
        }
        if (extents.length === room) break;
      }
      return { found, ...readable([...packs.values()], peer.key) };
    },

    async findOwnPacks({ upload, nodes, first, end }, { key }) {
      await readyToRead(context, false);
      const transaction = transactionIdFor(key, upload);
      const packs = catalog.packs.onNodes(
        nodes,
        packIdFor(transaction, first),
        packIdFor(transaction, end),
        OWN_PAGE_PACKS,
      );
      const last = packs[OWN_PAGE_PACKS - 1];
      return { ...readable(packs, key), next: last ? packNumberOf(last.id) + 1 : end };
    },
  };
}
