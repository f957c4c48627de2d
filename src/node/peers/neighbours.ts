import { hasCode, LanStoreError } from '../../base/errors.js';
import type { Address } from '../../mcast/address.js';
import type { ResponseOf } from '../../protocol/calls.js';
import { invoke } from '../../protocol/invoke.js';
import type { Identity } from '../../security/keys.js';
import type { Worker } from '../worker.js';
import { isExpulsion, isRollback } from './clone-detection.js';
import { fetchTrustList, type TrustListParts } from './trust-list.js';

/**
 * A node says hello at most this often, and holds it back while it hears others.
 * So a cluster of any size sends about one a second, enough to tell that multicast works.
 */
const HELLO_SECONDS = 5;
const MAX_SILENCE_SECONDS = 300;
const QUIET_MS = 2000;
const MAX_SEARCH_PAUSE_SECONDS = 8;
/** Known nodes asked by unicast in one search. */
const ASKED_NODES = 12;
/** A starting node that has found nobody after a second goes ahead, and so does one that gets no verdict. */
const MAX_ADMISSION_SECONDS = 3;
const MULTICAST_LOST_MS = 20_000;
const MULTICAST_NEVER_MS = 8000;

export interface NeighbourParts extends TrustListParts {
  /** The `--peer` addresses, looked up anew each time. */
  peers(): Promise<Address[]>;
  identity: Identity;
  leader: () => number | undefined;
  /** What the node says of itself when it greets a member, besides its run and its key. */
  introduction(): { epoch: number; name: string; hasForgotten?: boolean };
  /** No other machine is running as this node, as far as can be told. */
  onAdmitted?(): void;
  onLeaderFound?(id: number): void;
  /** A member has answered that has a catalog. */
  onCatalogFound?(id: number): void;
}

/** Keeps this node findable, and finds the others while it has no leader. */
export class Neighbours implements Worker {
  #seconds = 0;
  #lastHello = -Infinity;
  #nextSearch = 0;
  #searchPause = 1;
  /** Set during a search, until a node has answered. */
  #isAsking = false;
  /** The keys of the nodes that are being greeted. */
  readonly #introductions = new Set<string>();
  #sharedSinceMs: number | undefined;

  constructor(
    private readonly parts: NeighbourParts,
    onExpelled: (why: LanStoreError) => void,
  ) {
    parts.endpoint.discovery.watch(({ key, term }) => {
      if (parts.trust.nodeWith(key)?.role === 'storage') return;
      if (this.#nextSearch === 0 || !(this.#isAsking || term !== undefined)) return;
      const name = key.toString('hex');
      if (this.#introductions.has(name)) return;
      this.#isAsking = false;
      this.#introductions.add(name);
      this.#introduce(key, term !== undefined)
        .then(
          () => parts.onAdmitted?.(),
          (error: unknown) => {
            // A node that does not answer is as good as one that was not seen.
            if (isExpulsion(error) || isRollback(error)) onExpelled(error);
          },
        )
        .finally(() => this.#introductions.delete(name));
    });
  }

  /** Undefined while it is too early to tell. */
  get hearsMulticast(): boolean | undefined {
    const nowMs = this.parts.clock.nowMs();
    if (nowMs - this.parts.endpoint.discovery.multicastHeardAtMs < MULTICAST_LOST_MS) return true;
    return nowMs - (this.#sharedSinceMs ?? Infinity) > MULTICAST_NEVER_MS ? false : undefined;
  }

  /** Says hello and looks for the others at once, without waiting for the first tick. */
  start(): void {
    this.#step(false);
  }

  tick(): void {
    this.#step(this.parts.leader() !== undefined);
  }

  /** With a new address or link, say hello and look around at once. */
  onNetworkChange(): void {
    this.#lastHello = -Infinity;
    this.#nextSearch = 0;
    this.#searchPause = 1;
  }

  #step(hasLeader: boolean): void {
    const { endpoint, trust, clock } = this.parts;
    this.#seconds++;
    if (this.#seconds > (this.#introductions.size > 0 ? MAX_ADMISSION_SECONDS : 1))
      this.parts.onAdmitted?.();
    if (trust.trustList.nodes.length > 1) this.#sharedSinceMs ??= clock.nowMs();
    const silence = this.#seconds - this.#lastHello;
    const isQuiet = clock.nowMs() - endpoint.discovery.multicastHeardAtMs > QUIET_MS;
    if (silence >= (isQuiet ? HELLO_SECONDS : MAX_SILENCE_SECONDS)) {
      this.#lastHello = this.#seconds;
      endpoint.discovery.announce();
    }
    if (hasLeader) {
      this.#nextSearch = 0;
      this.#searchPause = 1;
    } else if (this.#seconds >= this.#nextSearch) {
      this.#nextSearch = this.#seconds + this.#searchPause;
      this.#searchPause = Math.min(MAX_SEARCH_PAUSE_SECONDS, this.#searchPause + 0.5);
      this.#search();
    }
  }

  #search(): void {
    const { endpoint, random } = this.parts;
    const known = endpoint.book.contacts();
    const asked = known.filter(() => random.fraction() * known.length < ASKED_NODES);
    this.#isAsking = true;
    endpoint.discovery.query(asked.flatMap(({ addresses }) => addresses));
    void this.parts.peers().then((peers) => endpoint.discovery.queryOnly(peers));
  }

  /** Learns where the others are from one node. Calling the leader tells it where we are. */
  async #introduce(key: Buffer, leads: boolean): Promise<void> {
    const { endpoint, trust } = this.parts;
    const { leader, contacts } = await this.#greet(key, leads);
    for (const contact of contacts) endpoint.book.learn(contact);
    if (!leader || leader.key.equals(endpoint.key)) return;
    endpoint.book.learn(leader);
    if (!leader.key.equals(key)) await this.#greet(leader.key, true);
    const id = trust.nodeWith(leader.key)?.id;
    if (id !== undefined) this.parts.onLeaderFound?.(id);
  }

  /** Only a member's word counts. */
  async #greet(key: Buffer, leads: boolean): Promise<ResponseOf<'locate'>> {
    const { endpoint, logger, localState, identity, links } = this.parts;
    const connection = await endpoint.connectMember(key).catch((error: unknown) => {
      // The leader speaks the agreed level. Any other member may be the odd one out itself.
      if (leads || !hasCode(error, 'incompatible')) throw error;
      logger.warn({ cause: error.message }, 'A member runs a release that does not fit');
      throw new LanStoreError('unreachable', error.message);
    });
    const { run } = localState.current;
    const signingKey = identity.signing.publicKey;
    const member = { ...this.parts.introduction(), run, signingKey };
    const answer = await invoke(connection, 'locate', { member });
    const id = links.hear(connection.peer);
    if (id !== undefined && answer.appliedSlot > 0) this.parts.onCatalogFound?.(id);
    await fetchTrustList(this.parts, connection).catch((error: unknown) => {
      // A member that is behind may not know this node yet, or may know it from a history that has been replaced.
      if (!hasCode(error, 'denied', 'revoked')) throw error;
    });
    return answer;
  }
}
