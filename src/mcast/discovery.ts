/**
 * Finds nodes by queries and hellos: by multicast, and by unicast for networks that filter it. The endpoint owns it. It
 * records addresses in the address book and tells its watchers.
 *
 * A hello proves only that its sender has the discovery key, so a watcher must confirm it by a handshake. While a
 * leader's sealed hellos arrive, no unsealed claim to lead is passed on.
 */
import { keyedHash } from '../base/hash.js';
import { RateLimit } from '../base/rate-limit.js';
import type { Address } from './address.js';
import { encodeNotice, type NoticeOf } from './datagram.js';
import type { EndpointParts } from './endpoint-parts.js';

/** What a hello says of its sender. */
export interface DiscoveredNode {
  key: Buffer;
  address: Address;
  /** Set if the node claims to lead. */
  term: number | undefined;
  /** The node had not been seen at this address lately. */
  isNewAddress: boolean;
  /** The node leads and knows the present hello key, which no removed node or revoked device does. */
  isSealed: boolean;
  /** How much of the log a member has applied. Members of release 0.1.0 do not say. */
  appliedSlot: number | undefined;
}

/** For this long after a leader's sealed hello, an unsealed claim to lead is ignored. */
const SEALED_MS = 3000;
/**
 * Limits on the hellos that a node multicasts on request. One serves all who ask, and every node has to receive it. The
 * leader is asked for far more often than the others.
 */
const MAX_GROUP_HELLOS_PER_SECOND = 2;
const MAX_LEADER_GROUP_HELLOS_PER_SECOND = 20;

export class Discovery {
  /** When another node's multicast last reached us. */
  multicastHeardAtMs = -Infinity;
  /** Returns the term while this node leads. It is set only on nodes, and only they answer queries. */
  termAsLeader: (() => number | undefined) | undefined;
  /** Returns how much of the log is applied. It is set only on members. */
  appliedSlot: (() => number) | undefined;
  readonly #watchers = new Set<(node: DiscoveredNode) => void>();

  readonly #queries: Record<'all' | 'leader', Buffer>;
  readonly #groupHellos: Record<'all' | 'leader', RateLimit>;
  #leaderSealedAtMs = -Infinity;

  constructor(private readonly parts: EndpointParts) {
    const query = (leaderOnly: boolean): Buffer =>
      encodeNotice({ kind: 'query', leaderOnly }, parts.credentials.trust.discovery);
    this.#queries = { all: query(false), leader: query(true) };
    this.#groupHellos = {
      all: new RateLimit(parts.clock, MAX_GROUP_HELLOS_PER_SECOND, 1),
      leader: new RateLimit(parts.clock, MAX_LEADER_GROUP_HELLOS_PER_SECOND, 1),
    };
  }

  watch(watcher: (node: DiscoveredNode) => void): () => void {
    this.#watchers.add(watcher);
    return () => this.#watchers.delete(watcher);
  }

  /** Asks the group and these addresses for hellos. `toGroup` is for a client that listens to the groups. */
  query(addresses: Address[], leaderOnly = false, toGroup = false): void {
    const { network, credentials } = this.parts;
    network.multicast(
      toGroup
        ? encodeNotice({ kind: 'query', leaderOnly, toGroup }, credentials.trust.discovery)
        : this.#queries[leaderOnly ? 'leader' : 'all'],
    );
    this.queryOnly(addresses, leaderOnly);
  }

  /** Nodes of release 0.1.0 ignore a query's `toGroup`, but multicast the echo of a probe. */
  probeGroup(nonce: Buffer): void {
    const { network, credentials } = this.parts;
    network.multicast(
      encodeNotice({ kind: 'probe', nonce, toGroup: true }, credentials.trust.discovery),
    );
  }

  /** A client queries a node whose echo it has overheard. That opens the client's firewall for the node's answers. */
  onEcho(from: Address): void {
    if (!this.termAsLeader) this.queryOnly([from]);
  }

  /** Asks these addresses for hellos, by unicast alone. */
  queryOnly(addresses: Address[], leaderOnly = false): void {
    for (const address of addresses)
      this.parts.network.send(this.#queries[leaderOnly ? 'leader' : 'all'], address);
  }

  announce(): void {
    this.parts.network.multicast(this.#hello(true, this.parts.credentials.trust.discovery));
  }

  onQuery({ leaderOnly, toGroup }: NoticeOf<'query'>, from: Address, mark: Buffer): void {
    const { network } = this.parts;
    const leads = this.termAsLeader?.() !== undefined;
    if (!this.termAsLeader || (leaderOnly && !leads)) return;
    network.send(this.#hello(false, mark), from);
    if (toGroup && this.#groupHellos[leads ? 'leader' : 'all'].take(mark.toString('hex')))
      network.multicast(this.#hello(true, mark));
  }

  onHello({ key, term, multicast, seal, appliedSlot }: NoticeOf<'hello'>, address: Address): void {
    if (key.equals(this.parts.credentials.keyPair.publicKey)) return;
    const nowMs = this.parts.clock.nowMs();
    if (multicast) this.multicastHeardAtMs = nowMs;
    const isSealed = seal !== undefined && (this.#sealOf(key, term)?.equals(seal) ?? false);
    if (isSealed) this.#leaderSealedAtMs = nowMs;
    else if (nowMs - this.#leaderSealedAtMs < SEALED_MS) term = undefined;

    const isNewAddress = this.parts.book.see(key, address);
    for (const watcher of this.#watchers)
      watcher({ key, address, term, isNewAddress, isSealed, appliedSlot });
  }

  #sealOf(key: Buffer, term: number | undefined): Buffer | undefined {
    const { helloKey } = this.parts.credentials.trust.trustList;
    if (!helloKey || term === undefined) return undefined;
    return keyedHash(helloKey, Buffer.concat([key, Buffer.from(String(term))])).subarray(0, 16);
  }

  #hello(multicast: boolean, mark: Buffer): Buffer {
    const key = this.parts.credentials.keyPair.publicKey;
    const term = this.termAsLeader?.();
    // The guests' discovery key is public, so a hello that is marked with it leaves out the applied slot.
    const isOwnMark = mark.equals(this.parts.credentials.trust.discovery);
    const appliedSlot = isOwnMark ? this.appliedSlot?.() : undefined;
    return encodeNotice(
      { kind: 'hello', key, term, multicast, seal: this.#sealOf(key, term), appliedSlot },
      mark,
    );
  }
}
