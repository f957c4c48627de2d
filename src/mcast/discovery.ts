import { keyedHash } from '../base/hash.js';
import { RateLimit } from '../base/rate-limit.js';
import type { Address } from './address.js';
import { encodeNotice, type NoticeOf } from './datagram.js';
import type { EndpointParts } from './endpoint-parts.js';

/** A node has said where it is. Until a handshake, that is a claim by a holder of the discovery key. */
export interface DiscoveredNode {
  key: Buffer;
  address: Address;
  /** Set if it leads. */
  term: number | undefined;
  /** The address is not the one that we knew. */
  isNewAddress: boolean;
  /** It leads, and knows the present hello key, which nobody does who has been shut out. */
  isSealed: boolean;
  /** Members of release 0.1.0 do not tell it. */
  appliedSlot: number | undefined;
}

/** For this long after a leader's sealed hello, no other's claim to lead is believed. */
const SEALED_MS = 3000;
/** All who ask hear one multicast hello, and so does every node. A leader is asked for far more often. */
const MAX_GROUP_HELLOS_PER_SECOND = 2;
const MAX_LEADER_GROUP_HELLOS_PER_SECOND = 20;

/** Hellos and queries, by multicast and, for where that is filtered, by unicast. */
export class Discovery {
  /** When another node's multicast last reached us. */
  multicastHeardAtMs = -Infinity;
  /** Set on a node, which answers queries. */
  termAsLeader: (() => number | undefined) | undefined;
  /** Set on a member. */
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

  /** A client asks a node that it has only overheard. Its firewall then lets that node's answers in. */
  onEcho(from: Address): void {
    if (!this.termAsLeader) this.queryOnly([from]);
  }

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
    // Anyone can make the other mark, which is for those who have no invite.
    const isOwnMark = mark.equals(this.parts.credentials.trust.discovery);
    const appliedSlot = isOwnMark ? this.appliedSlot?.() : undefined;
    return encodeNotice(
      { kind: 'hello', key, term, multicast, seal: this.#sealOf(key, term), appliedSlot },
      mark,
    );
  }
}
