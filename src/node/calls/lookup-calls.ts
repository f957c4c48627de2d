/**
 * The handlers that look up names and versions, and tell src/client/read where a version's bytes are.
 *
 * Names are seen only through the caller's rights (`readerFor` in ../access/rights-check.ts). Read tickets are issued
 * only for the packs of versions that the caller may read or has the proof of, and of the caller's own upload.
 */
import type { Clock } from '../../base/clock.js';
import { hasCode, present } from '../../base/errors.js';
import { packIdFor, packNumberOf, transactionIdFor } from '../../base/ids.js';
import { MAX_EXTENTS, MIB } from '../../base/limits.js';
import { isWithin, normalizePath, shortenedPath } from '../../base/paths.js';
import type { Catalog } from '../../catalog/catalog.js';
import type { UserView } from '../../catalog/permissions/user-view.js';
import type { RequestOf, ResponseOf } from '../../protocol/calls.js';
import { PAGE_ITEMS, PAGE_PACKS } from '../../protocol/calls/declare.js';
import type { lookupCalls as declared } from '../../protocol/calls/lookup-calls.js';
import type { Caller, Handlers } from '../../protocol/invoke.js';
import type { Extent, Pack } from '../../protocol/records.js';
import { formatAclPath } from '../../security/access.js';
import type { Authority } from '../access/authority.js';
import { readerFor, type ReaderParts } from '../access/rights-check.js';
import { type ClusterView, holderOf, readyToRead } from '../log/cluster-view.js';
import type { PeerParts } from '../peers/links.js';
import type { VersionLeases } from '../repair/version-leases.js';
import { surveyPacks } from './pack-survey.js';
import type { PortalOwners } from './portal-calls.js';

/** Packs in an answer to `findOwnPacks`: few enough to be read and stored again before their tickets expire. */
const OWN_PAGE_PACKS = 8;
const TRASH_PAGE_ITEMS = 500;
/** A page of the trash ends after this many steps, so that one user's deep folders do not make it fail for everyone. */
const TRASH_PAGE_STEPS = 100_000;
/** An answer to `findContent` takes no further range once it has this many bytes of chunk keys. */
const PAGE_KEY_BYTES = MIB;
/** Steps of a lookup that cost one point of the rate limit. */
const STEPS_PER_POINT = 100;

type FolderListing = ResponseOf<'list'>['listings'][number];

interface LookupParts extends ReaderParts, ClusterView, PeerParts {
  authority: Authority;
  clock: Clock;
  leases: VersionLeases;
  portalOwners: PortalOwners;
}

export function lookupCalls(
  parts: LookupParts,
): Handlers<Exclude<keyof typeof declared, 'wakeForRead'> | 'findOwnPacks'> {
  const { catalog, authority, consensus, leases, portalOwners } = parts;

  /** Adds what is needed to read these packs: a ticket for each, and the addresses of their holders and of `others`. */
  function readablePacks(
    packs: Pack[],
    reader: Buffer,
    others: number[] = [],
  ): Pick<ResponseOf<'findContent'>, 'packs' | 'holders'> {
    const nodes = new Set(packs.flatMap(({ shards }) => shards.map(({ node }) => node)));
    for (const node of others) nodes.add(node);
    return {
      packs: packs.map((pack) => ({ pack, ticket: authority.ticket(reader, 'read', pack.id) })),
      holders: catalog.nodes
        .all()
        .filter(({ id }) => nodes.has(id))
        .map((node) => holderOf(parts, node)),
    };
  }

  /** Runs a lookup in the caller's view of the catalog, and charges its steps to the caller's rate limit. */
  async function withView<T>(
    caller: Caller,
    stale: boolean,
    look: (view: UserView) => T,
  ): Promise<T> {
    const { view } = await readerFor(parts, caller, stale);
    try {
      return look(view);
    } finally {
      caller.charge(view.steps / STEPS_PER_POINT);
    }
  }

  return {
    async stat({ stale, ...target }, peer) {
      const { entry, path, isRemoved } = await withView(peer, stale, (view) => view.find(target));
      const version = entry.version && catalog.history.withId(entry.version.id);
      const indexBytes = (version && catalog.contents.get(version.content)?.indexBytes) ?? 0;
      return {
        entry: portalOwners.withOnlineState(entry),
        path: shortenedPath(path),
        isRemoved,
        indexBytes,
      };
    },

    list: ({ stale, folders, after, epoch }, peer) =>
      withView(peer, stale, (view) => {
        const listings: FolderListing[] = [];
        // The merge of a fork counts as a new epoch, since the slots that a client has seen may be of the other
        // history.
        const ownEpoch = consensus.epoch + catalog.lineage.forkNumber;
        let room = PAGE_ITEMS;
        for (const { id, since } of folders) {
          const listing = listingOf(
            view,
            id,
            listings.length === 0 ? after : '',
            room,
            since && (epoch === ownEpoch && since <= catalog.appliedSlot ? since : 0),
          );
          listings.push({
            ...listing,
            entries: listing.entries.map((entry) => portalOwners.withOnlineState(entry)),
          });
          room -= listing.entries.length;
          if (room === 0) break;
        }
        return {
          listings,
          lastIsPartial: room === 0,
          position: { epoch: ownEpoch, slot: catalog.appliedSlot },
        };
      }),

    async findContent({ stale, reader, ranges }, peer) {
      const { found, packs } = await withView(peer, stale, (view) => {
        const page = contentPage(catalog, view, ranges);
        const versions = ranges.slice(0, page.found.length).map(({ version }) => version);
        leases.lease(peer.connection, reader, versions, 'add');
        return page;
      });
      // Only the last range of a page can be cut short, and a reader that needs more than it asks for sends one range.
      const last = found.at(-1)?.at(-1);
      const range = ranges[found.length - 1];
      const start = last ? last.position + last.bytes : Infinity;
      const end = range?.neededEnd ?? 0;
      const survey =
        range && start < end
          ? await surveyPacks(parts, { version: range.version, start, end }, peer)
          : undefined;
      const others = survey?.sets.flatMap(({ nodes }) => nodes);
      return {
        found,
        ...readablePacks(packs, peer.key, others),
        survey,
        wakesOnRead: catalog.settings.wakesOnRead,
      };
    },

    holdVersions: ({ reader, versions }, peer) =>
      withView(peer, false, (view) => {
        leases.lease(
          peer.connection,
          reader,
          versions.filter((id) => view.mayReadVersion(id)),
          'replace',
        );
        return {};
      }),

    listVersions: ({ stale, after, ...target }, peer) =>
      withView(peer, stale, (view) => ({
        versions: view
          .versions(target, after, PAGE_ITEMS)
          .map(({ ordinal, parent, blake3, user, ...row }) => ({
            ...row,
            number: ordinal,
            parent: parent ?? undefined,
            blake3: blake3 ?? undefined,
            user: catalog.accounts.user(user).name,
          })),
      })),

    checkVersions: ({ versions }, peer) =>
      withView(peer, false, (view) => ({ areKept: versions.map((id) => view.isKept(id)) })),

    async listTrash({ stale, path: typed, after }, peer) {
      const top = normalizePath(typed);
      const { accessCheck } = await readerFor(parts, peer, stale);
      const page = catalog.trash.list(after, TRASH_PAGE_ITEMS);
      peer.charge(page.length / 10);
      const items: ResponseOf<'listTrash'>['items'] = [];
      for (const { number, removedMs } of page) {
        const path = formatAclPath(accessCheck.aclPathOf(number));
        const isShown =
          (isWithin(path, top) || isWithin(top, path)) &&
          !accessCheck.isPurging(number) &&
          accessCheck.decide(number, 'read').isAllowed;
        if (isShown)
          items.push({ path: shortenedPath(path), removedMs, entry: catalog.tree.entry(number) });
        if (accessCheck.steps > TRASH_PAGE_STEPS) return { items, next: { removedMs, number } };
      }
      return { items, next: page[TRASH_PAGE_ITEMS - 1] };
    },

    async findOwnPacks({ upload, nodes, first, end }, { key }) {
      await readyToRead(parts, false);
      const transaction = transactionIdFor(key, upload);
      const packs = catalog.packs.onNodes(
        nodes,
        packIdFor(transaction, first),
        packIdFor(transaction, end),
        OWN_PAGE_PACKS,
      );
      const last = packs[OWN_PAGE_PACKS - 1];
      return { ...readablePacks(packs, key), next: last ? packNumberOf(last.id) + 1 : end };
    },
  };
}

/** The extents of the ranges in turn, until a page is full, and their packs. */
function contentPage(
  catalog: Catalog,
  view: UserView,
  ranges: RequestOf<'findContent'>['ranges'],
): { found: Extent[][]; packs: Pack[] } {
  const found: Extent[][] = [];
  const packs = new Map<string, Pack>();
  let extentsLeft = MAX_EXTENTS;
  let keyBytesLeft = PAGE_KEY_BYTES;
  for (const range of ranges) {
    // Each extent may bring a new pack.
    const room = Math.min(extentsLeft, PAGE_PACKS - packs.size);
    if (room === 0 || keyBytesLeft <= 0) break;
    const extents = view.extents(range, room);
    found.push(extents);
    extentsLeft -= extents.length;
    for (const { pack, keys } of extents) {
      const name = pack.toString('hex');
      keyBytesLeft -= keys.length;
      if (!packs.has(name)) packs.set(name, present(catalog.packs.get(pack)));
    }
    if (extents.length === room) break;
  }
  return { found, packs: [...packs.values()] };
}

function listingOf(
  view: UserView,
  id: Buffer,
  after: string,
  most: number,
  since: number | undefined,
): FolderListing {
  try {
    const { isPartial, ...listing } = view.list(id, after, most, since);
    return { ...listing, kind: isPartial ? 'partial' : since ? 'changes' : 'whole' };
  } catch (error) {
    if (since !== undefined && hasCode(error, 'not-found', 'denied'))
      return { kind: 'gone', entries: [] };
    throw error;
  }
}
