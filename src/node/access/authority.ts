/**
 * The cluster's certificate authority on a member. It signs the certificates of nodes and devices, and the tickets that
 * let their holders read or write shards. It checks no rights: its callers have (see rights-check.ts).
 *
 * The secret seeds are in the catalog's keyring, and all state here is a cache of what follows from them. `follow` runs
 * whenever the log has been applied, so the node's trust list is never older than its catalog.
 */
import { LanStoreError } from '../../base/errors.js';
import { derive } from '../../base/hash.js';
import type { Catalog } from '../../catalog/catalog.js';
import { MAX_FORMER_CERTIFICATES } from '../../protocol/calls/membership-calls.js';
import { certify, type Enrolment } from '../../security/credentials.js';
import { authorityFrom, type Identity } from '../../security/keys.js';
import { type Ticket, TICKET_LIFE_MS, tickets } from '../../security/tickets.js';
import { isNewer, type Trust } from '../../security/trust.js';
import type { ClusterTime } from '../peers/cluster-time.js';
import type { Runtime } from '../runtime.js';

interface AuthorityParts extends Runtime {
  id: number;
  identity: Identity;
  trust: Trust;
  time: ClusterTime;
  catalog: Catalog;
  leader(): number | undefined;
}

export class Authority {
  /** This member's own certificates, by the public key of the issuing authority in hex. */
  readonly #ownCertificates = new Map<string, Buffer>();
  #groupKey: Buffer | undefined;
  #followedEdition = '';

  constructor(private readonly parts: AuthorityParts) {
    this.follow();
  }

  /** Brings the group key and the trust list up to date with the catalog's keyring. */
  follow(): void {
    const { trust } = this.parts;
    const { keyring } = this.parts.catalog;
    const edition = keyring.edition();
    if (!edition || JSON.stringify(edition) === this.#followedEdition) return;
    this.#followedEdition = JSON.stringify(edition);
    this.#groupKey = keyring.isSeedDue ? undefined : derive('group key', this.#seed());
    if (isNewer(edition, trust.trustList.edition)) trust.adopt(keyring.trustList());
  }

  /** The key that seals broadcasts among members. Undefined while a removed node knows the seed that it comes from. */
  get groupKey(): Buffer | undefined {
    return this.#groupKey;
  }

  certify(enrolment: Enrolment): Buffer {
    return certify(enrolment, authorityFrom(this.#seed()));
  }

  /** Certificates from the earlier authorities, for peers that have not heard of the present one yet. */
  certifyFormerly(enrolment: Enrolment): Buffer[] {
    return this.parts.trust.trustList.authorities
      .slice(1, 1 + MAX_FORMER_CERTIFICATES)
      .flatMap((authority) => {
        const seed = this.parts.catalog.keyring.seedOf(authority);
        return seed ? certify(enrolment, authorityFrom(seed)) : [];
      });
  }

  ownCertificateFrom(authority: Buffer): Buffer | undefined {
    const { id, identity, signal } = this.parts;
    const name = authority.toString('hex');
    const seed =
      this.#ownCertificates.has(name) || signal.aborted
        ? undefined
        : this.parts.catalog.keyring.seedOf(authority);
    if (seed)
      this.#ownCertificates.set(
        name,
        certify({ key: identity.channel.publicKey, role: 'member', id }, authorityFrom(seed)),
      );
    return this.#ownCertificates.get(name);
  }

  /** Issues a ticket to `callerKey`. `scope` is the id of a pack, of a transaction or of an outside path. */
  ticket(callerKey: Buffer, access: Ticket['access'], scope: Buffer, maxBytes?: number): Buffer {
    const { id: issuer, time, identity } = this.parts;
    const expiresAtMs = time.nowMs() + TICKET_LIFE_MS;
    const isLeaderless = this.parts.leader() === undefined;
    return tickets.issue(
      { issuer, callerKey, access, scope, expiresAtMs, isLeaderless, maxBytes },
      identity.signing,
    );
  }

  /** A ticket with which this member itself reads or writes a pack's shards. */
  ownTicket(access: Ticket['access'], pack: Buffer): Buffer {
    return this.ticket(this.parts.identity.channel.publicKey, access, pack);
  }

  #seed(): Buffer {
    const seed = this.parts.catalog.keyring.seed();
    if (seed) return seed;
    throw new LanStoreError('unavailable', 'This node has not caught up with the cluster yet.');
  }
}
