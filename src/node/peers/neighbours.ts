/**
 * Keeps this node findable by multicast hellos, and searches for the others while it has no leader.
 *
 * `Neighbours` owns the timers for both. It also admits a starting node: as soon as a member has checked its run, or
 * after a few seconds without a verdict, since otherwise a cluster could never start.
 */
import { hasCode, LanStoreError } from '../../base/errors.js';
import type { Address } from '../../mcast/address.js';
import type { ResponseOf } from '../../protocol/calls.js';
import { invoke } from '../../protocol/invoke.js';
import type { Identity } from '../../security/keys.js';
import type { Worker } from '../worker.js';
import { isExpulsion, isRollback } from './clone-detection.js';
import { fetchTrustList, type TrustListParts } from './trust-list.js';

/**
 * A node says hello at most this often, and holds back while it hears others. So a cluster of any size sends about one
 * hello a second, which is enough to tell that multicast works.
 */
const HELLO_SECONDS = 5;
/** A node says hello at least this often, even while it hears others. */
const MAX_SILENCE_SECONDS = 300;
/** The LAN counts as quiet when no multicast has been heard for this long. */
const QUIET_MS = 2000;
const MAX_SEARCH_PAUSE_SECONDS = 8;
/** About this many known nodes are asked by unicast in one search. */
const ASKED_NODES = 12;
/** How long a starting node waits for a member's verdict. One that has found no member waits only a second. */
const MAX_ADMISSION_SECONDS = 3;
/** Multicast counts as working for this long after it was last heard. */
const MULTICAST_LOST_MS = 20_000;
/** A node says that it hears no multicast only after it has known of other nodes for this long. */
const MULTICAST_NEVER_MS = 8000;

export interface NeighbourParts extends TrustListParts {
  /** The `--peer` addresses, looked up anew each time. */
  peers(): Promise<Address[]>;
  identity: Identity;
  leader: () => number | undefined;
  /** What the node says of itself when it greets a member, besides its run and its key. */
  introduction(): { epoch: number; name: string; hasForgotten?: boolean };
  /** Called, perhaps repeatedly, once no other machine is running as this node, as far as can be told. */
  onAdmitted?(): void;
  onLeaderFound?(id: number): void;
  /** Called when a member that has a catalog has answered. */
  onCatalogFound?(id: number): void;
}

export class Neighbours implements Worker {
  #seconds = 0;
  #lastHello = -Infinity;
  #nextSearch = 0;
  #searchPause = 1;
  /** Set during a search, until a node has answered. */
  #isAsking = false;
  /** The keys of the nodes that are being greeted. */
  readonly #introductions = new Set<string>();
  /** When this node first knew that the cluster has other nodes. */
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

  /** Whether multicast reaches this node. Undefined while it is too early to tell. */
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

  /** With a new address or link, the next tick says hello and searches without a pause. */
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

  /** Learns from one member where the others are. It then greets the leader, which so learns this node's address. */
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

  /** Has a member check this node's run, and fetches its trust list. Only a member's answer is trusted. */
  async #greet(key: Buffer, leads: boolean): Promise<ResponseOf<'locate'>> {
    const { endpoint, logger, localState, identity, links } = this.parts;
    const connection = await endpoint.connectMember(key).catch((error: unknown) => {
      // Only a mismatch with the leader expels this node. Any other member may run the wrong release itself.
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
