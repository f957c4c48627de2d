import type { Clock } from '../base/clock.js';
import { keyedHash } from '../base/hash.js';
import type { AddressBook } from './address-book.js';
import type { Address } from './address.js';
import { encodeNotice, type Notice } from './datagram.js';
import type { Credentials } from './handshakes.js';
import type { Network } from './network.js';

/** A node has said where it is. Until a handshake, that is a claim by a holder of the discovery key. */
export interface Sighting {
  key: Buffer;
  address: Address;
  /** Set if it leads. */
  term: number | undefined;
  /** The address is not the one that we knew. */
  isNews: boolean;
  /** It leads, and knows the present hello key, which nobody does who has been shut out. */
  isSealed: boolean;
}

interface DiscoveryHost {
  clock: Clock;
  network: Network;
  book: AddressBook;
  credentials: Credentials;
}

/** For this long after a leader's sealed hello, no other's claim to lead is believed. */
const SEALED_MS = 3000;

/** Hellos and queries, by multicast and, for where that is filtered, by unicast. */
export class Discovery {
  /** When another node's multicast last reached us. */
  multicastHeardAtMs = -Infinity;
  /** Set on a node, which answers queries. */
  termAsLeader: (() => number | undefined) | undefined;
  readonly #watchers = new Set<(sighting: Sighting) => void>();

  readonly #queries: Record<'all' | 'leader', Buffer>;
  #leaderSealedAtMs = -Infinity;

  constructor(private readonly host: DiscoveryHost) {
    const query = (leaderOnly: boolean): Buffer =>
      encodeNotice({ kind: 'query', leaderOnly }, host.credentials.trust.discovery);
    this.#queries = { all: query(false), leader: query(true) };
  }

  watch(watcher: (sighting: Sighting) => void): () => void {
    this.#watchers.add(watcher);
    return () => this.#watchers.delete(watcher);
  }

  /** Asks the group and these addresses for hellos. */
  query(addresses: Address[], leaderOnly = false): void {
    this.host.network.multicast(this.#queries[leaderOnly ? 'leader' : 'all']);
    this.queryOnly(addresses, leaderOnly);
  }

  queryOnly(addresses: Address[], leaderOnly = false): void {
    for (const address of addresses)
      this.host.network.send(this.#queries[leaderOnly ? 'leader' : 'all'], address);
  }

  announce(): void {
    this.host.network.multicast(this.#hello(true, this.host.credentials.trust.discovery));
  }

  onQuery({ leaderOnly }: Extract<Notice, { kind: 'query' }>, from: Address, mark: Buffer): void {
    if (leaderOnly ? this.termAsLeader?.() !== undefined : this.termAsLeader)
      this.host.network.send(this.#hello(false, mark), from);
  }

  onHello(
    { key, term, multicast, seal }: Extract<Notice, { kind: 'hello' }>,
    address: Address,
  ): void {
    if (key.equals(this.host.credentials.keyPair.publicKey)) return;
    const nowMs = this.host.clock.nowMs();
    if (multicast) this.multicastHeardAtMs = nowMs;
    const isSealed = seal !== undefined && (this.#sealOf(key, term)?.equals(seal) ?? false);
    if (isSealed) this.#leaderSealedAtMs = nowMs;
    else if (nowMs - this.#leaderSealedAtMs < SEALED_MS) term = undefined;

    const isNews = this.host.book.see(key, address);
    for (const watcher of this.#watchers) watcher({ key, address, term, isNews, isSealed });
  }

  #sealOf(key: Buffer, term: number | undefined): Buffer | undefined {
    const { helloKey } = this.host.credentials.trust.bulletin;
    if (term === undefined) return undefined;
    return (
      helloKey &&
      keyedHash(helloKey, Buffer.concat([key, Buffer.from(String(term))])).subarray(0, 16)
    );
  }

  #hello(multicast: boolean, mark: Buffer): Buffer {
    const key = this.host.credentials.keyPair.publicKey;
    const term = this.termAsLeader?.();
    return encodeNotice(
      { kind: 'hello', key, term, multicast, seal: this.#sealOf(key, term) },
      mark,
    );
  }
}
