import type { Clock } from '../base/clock.js';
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
}

interface DiscoveryHost {
  clock: Clock;
  network: Network;
  book: AddressBook;
  credentials: Credentials;
}

/** Hellos and queries, by multicast and, for where that is filtered, by unicast. */
export class Discovery {
  /** When another node's multicast last reached us. */
  multicastHeardAtMs = -Infinity;
  /** Set on a node, which answers queries. */
  termAsLeader: (() => number | undefined) | undefined;
  readonly #watchers = new Set<(sighting: Sighting) => void>();

  readonly #queries: Record<'all' | 'leader', Buffer>;

  constructor(private readonly host: DiscoveryHost) {
    const query = (leaderOnly: boolean): Buffer =>
      encodeNotice({ kind: 'query', leaderOnly }, host.credentials.cluster.discovery);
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
    this.host.network.multicast(this.#hello(true));
  }

  onQuery({ leaderOnly }: Extract<Notice, { kind: 'query' }>, from: Address): void {
    if (leaderOnly ? this.termAsLeader?.() !== undefined : this.termAsLeader)
      this.host.network.send(this.#hello(false), from);
  }

  onHello({ key, term, multicast }: Extract<Notice, { kind: 'hello' }>, address: Address): void {
    if (key.equals(this.host.credentials.keyPair.publicKey)) return;
    if (multicast) this.multicastHeardAtMs = this.host.clock.nowMs();
    const isNews = this.host.book.see(key, address);
    for (const watcher of this.#watchers) watcher({ key, address, term, isNews });
  }

  #hello(multicast: boolean): Buffer {
    const { keyPair, cluster } = this.host.credentials;
    const term = this.termAsLeader?.();
    return encodeNotice(
      { kind: 'hello', key: keyPair.publicKey, term, multicast },
      cluster.discovery,
    );
  }
}
