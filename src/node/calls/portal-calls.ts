/**
 * The handlers for portals: entries that stand for an exposed folder or an attached WebDAV server. The client's side is
 * src/client/outside.
 *
 * The leader checks the rights on a path, and issues a ticket that the portal's owner verifies. It serves attached
 * servers itself, so that their passwords stay with the members. The owners' addresses are only in the leader's memory,
 * and expire unless the owners announce them again.
 */
import { LanStoreError } from '../../base/errors.js';
import { pathOf, shortenedPath, splitPath } from '../../base/paths.js';
import { ExportServer } from '../../client/outside/export-server.js';
import { distinct } from '../../mcast/address.js';
import { type Contact, MAX_ADDRESSES } from '../../mcast/address-book.js';
import { PORTAL_LIFE_MS, portalScope } from '../../protocol/calls/portal-calls.js';
import type { Handlers } from '../../protocol/invoke.js';
import type { Entry } from '../../protocol/records.js';
import { formatAclPath } from '../../security/access.js';
import type { Authority } from '../access/authority.js';
import { readerFor, type ReaderParts } from '../access/rights-check.js';
import { contactOf, type PeerParts } from '../peers/links.js';
import type { Runtime } from '../runtime.js';

interface PortalParts extends ReaderParts, PeerParts, Runtime {
  authority: Authority;
}

/** The addresses of the clients that serve exposed paths. */
export class PortalOwners {
  readonly #owners = new Map<string, { contact: Contact; heardAtMs: number }>();

  constructor(private readonly parts: PortalParts) {}

  /** Records an owner's address, or forgets it if `contact` is undefined. */
  note(id: Buffer, contact: Contact | undefined): void {
    const nowMs = this.parts.clock.nowMs();
    for (const [name, { heardAtMs }] of this.#owners)
      if (nowMs - heardAtMs > PORTAL_LIFE_MS) this.#owners.delete(name);
    if (contact) this.#owners.set(id.toString('hex'), { contact, heardAtMs: nowMs });
    else this.#owners.delete(id.toString('hex'));
  }

  /** Who serves a portal: this node for an attached server. Undefined while the owner of an exposed path is away. */
  ownerOf(id: Buffer): Contact | undefined {
    const { catalog, clock, endpoint } = this.parts;
    if (catalog.portals.withId(id)?.url) return contactOf(endpoint, endpoint.key);
    const owner = this.#owners.get(id.toString('hex'));
    return owner && clock.nowMs() - owner.heardAtMs <= PORTAL_LIFE_MS ? owner.contact : undefined;
  }

  /** Marks a portal's entry as online if its owner is. */
  withOnlineState(entry: Entry): Entry {
    return entry.outside && this.ownerOf(entry.id) ? { ...entry, outside: 'online' } : entry;
  }
}

export function portalCalls(
  parts: PortalParts,
  portalOwners: PortalOwners,
): Handlers<'announcePortal' | 'listPortals' | 'findPortal' | 'runErrand'> {
  const { catalog, authority, clock, time, trust } = parts;
  const { portals } = catalog;
  const exportServer = new ExportServer({
    clock,
    trust,
    nowMs: () => time.nowMs(),
    signal: parts.signal,
  });

  return {
    async announcePortal({ id, contact }, peer) {
      const { actor, accessCheck } = await readerFor(parts, peer, false);
      const portal = portals.withId(id);
      if (portal?.user !== actor.id || portal.url !== null || accessCheck.isRemoved(portal.entry))
        throw new LanStoreError(
          'not-found',
          'It has been removed, or another has taken its place.',
        );
      accessCheck.check(portal.entry, 'write');
      // The address that the call came from goes first, as it is more reliable than those that the owner reports.
      const seen = contact?.addresses[0] && {
        host: peer.connection.channel.address.host,
        port: contact.addresses[0].port,
      };
      portalOwners.note(
        id,
        contact &&
          seen && {
            key: contact.key,
            addresses: distinct([seen, ...contact.addresses]).slice(0, MAX_ADDRESSES),
          },
      );
      return { timeMs: Math.round(time.nowMs()) };
    },

    async listPortals({ stale }, peer) {
      const { accessCheck } = await readerFor(parts, peer, stale);
      const all = portals
        .all()
        .filter(
          ({ entry }) =>
            !accessCheck.isRemoved(entry) && accessCheck.decide(entry, 'read').isAllowed,
        );
      return {
        paths: all.map(({ entry }) => shortenedPath(formatAclPath(accessCheck.aclPathOf(entry)))),
      };
    },

    async findPortal({ stale, path, access }, peer) {
      const { accessCheck } = await readerFor(parts, peer, stale);
      const names = splitPath(path);
      accessCheck.check(names, access);
      const portal = portals.along(names);
      const known = catalog.tree.find(names);
      if (!portal) return {};
      const { id, depth } = portal;
      const within = pathOf(names.slice(depth));
      const place = {
        path: within,
        ticket: authority.ticket(peer.key, access, portalScope(id, within)),
      };
      return {
        portal: {
          id,
          place,
          owner: portalOwners.ownerOf(id),
          known: known && portalOwners.withOnlineState(catalog.tree.entry(known.number)),
        },
      };
    },

    async runErrand(request, caller) {
      const url = portals.withId(request.portal)?.url;
      if (!url) throw new LanStoreError('denied', 'Nothing is attached there.');
      // The WebDAV client is loaded on demand, because it takes memory and few clusters need it.
      const { DavExport } = await import('../../client/outside/dav-export.js');
      return exportServer.run(new DavExport(url), request, caller);
    },
  };
}
