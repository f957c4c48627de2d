/**
 * Finds the nodes that are up, the leader among them, and without a leader the member that has applied the most.
 *
 * Each `ClusterLink` owns one finder, which runs at most one round of queries at a time. A hello is only a hint, since
 * it can be replayed: `connect` hands out a connection only after the node has proved to be a member.
 */
import { abortable, Scope } from '../../base/abort.js';
import { type Clock, sleep } from '../../base/clock.js';
import { decode } from '../../base/codec.js';
import { type Deferred, deferred } from '../../base/deferred.js';
import { hasCode } from '../../base/errors.js';
import type { Address } from '../../mcast/address.js';
import { Connection } from '../../mcast/connection.js';
import type { Endpoint } from '../../mcast/endpoint.js';
import type { Random } from '../../base/random.js';
import { invoke } from '../../protocol/invoke.js';
import { trustListCodec, Trust } from '../../security/trust.js';
import { GroupListener } from './group-listener.js';

/** A round of queries lasts this long, and doubles up to `MAX_ROUND_MS` while no leader is found. */
const FIRST_ROUND_MS = 25;
const MAX_ROUND_MS = 250;
/** One round asks this many known nodes by unicast. The next round goes on with the following ones. */
const ASKED_NODES = 24;
/** A node counts as up for this long after its last hello. */
const SIGHTING_LIFE_MS = 3000;
/** While some node answers, all nodes are queried at most this often. Other rounds ask only for the leader. */
const FULL_QUERY_MS = 1000;
/** Once one member has said how much of the log it has applied, the poll of the others ends after this long. */
const POLL_MS = 1000;
/**
 * While no member has answered, the poll lasts longer than it takes to give up a channel from before a member's
 * restart.
 */
const MAX_POLL_MS = 5000;
/** After this long without an answer from the freshest member, the next ones are asked too. */
const NEXT_MEMBER_MS = 150;
/** A leader that keeps a call waiting answers a ping more often than this. */
const LEADER_SILENT_MS = 500;
/** After this many rounds in a row without a leader, nodes are asked to answer by multicast too. */
const UNICAST_ROUNDS = 2;
/** Nodes of release 0.1.0 multicast only the echo of a probe, so a probe is sent once in this many rounds. */
const PROBE_ROUNDS = 6;
/** A client that keeps running asks this often whether nodes have been removed. */
const TRUST_LIST_MS = 60_000;

export interface FinderParts {
  clock: Clock;
  random: Random;
  endpoint: Endpoint;
  /** It is undefined for a guest, who is not given the trust list. */
  trust: Trust | undefined;
  peers: () => Promise<Address[]>;
}

interface Sighting {
  key: Buffer;
  atMs: number;
  /** The slot that the node's hellos claim. Only an answer on a channel can confirm it. */
  appliedSlot: number | undefined;
}

export class LeaderFinder {
  /** The key of the node that claims to lead. It is cleared when a call to that node fails. */
  leader: Buffer | undefined;
  readonly #sightings = new Map<string, Sighting>();
  readonly #groups: GroupListener;
  #round: Deferred<undefined> | undefined;
  #claim = { term: 0, isSealed: false };
  /** The last key that claimed to lead and turned out not to be a member's. Its claims are ignored for a while. */
  #impostor: { key: Buffer; untilMs: number } | undefined;
  #trustListAtMs = new WeakMap<Connection, number>();
  #fullQueryAtMs = 0;
  #referrerCount = 0;
  #roundMs = FIRST_ROUND_MS;
  #askedSoFar = 0;
  #leaderlessRounds = 0;
  #peerAddresses: Address[] = [];
  #isLookingUp = false;

  constructor(private readonly parts: FinderParts) {
    const { clock, endpoint } = parts;
    this.#groups = new GroupListener(clock, endpoint.network);
    endpoint.discovery.watch(({ key, term, isSealed, appliedSlot }) => {
      this.#noteSighting(key, appliedSlot);
      if (
        term === undefined ||
        (this.#impostor?.key.equals(key) && clock.nowMs() < this.#impostor.untilMs)
      )
        return;
      // A leader that has been deposed may not know it yet.
      const isWeaker = term < this.#claim.term && (this.#claim.isSealed || !isSealed);
      if (this.leader && isWeaker) return;
      this.leader = key;
      this.#claim = { term, isSealed };
      this.#round?.resolve(undefined);
    });
  }

  /**
   * Connects to a member, and refreshes the trust list if that is due. Fails with `unreachable` unless the key is a
   * member's.
   */
  async connect(key: Buffer, signal?: AbortSignal): Promise<Connection> {
    const { endpoint, clock, trust } = this.parts;
    await abortable(endpoint.connect(key), signal);
    const connection = await endpoint.connectMember(key).catch((error: unknown) => {
      this.#impostor = { key, untilMs: clock.nowMs() + SIGHTING_LIFE_MS };
      throw error;
    });
    if (
      !trust ||
      clock.nowMs() - (this.#trustListAtMs.get(connection) ?? -Infinity) < TRUST_LIST_MS
    )
      return connection;
    this.#trustListAtMs.set(connection, clock.nowMs());
    try {
      const { trustList } = await invoke(
        connection,
        'getTrustList',
        { known: trust.trustList.edition },
        { signal },
      );
      if (trustList) trust.adopt(decode(trustListCodec, trustList));
    } catch (error) {
      // The caller's own call will fail in the same way, and report it.
      if (!hasCode(error, 'denied', 'revoked', 'rate-limited')) throw error;
    }
    return connection;
  }

  expireTrustList(): void {
    this.#trustListAtMs = new WeakMap();
  }

  /** Returns the keys of the nodes that have answered lately. */
  sighted(): Buffer[] {
    for (const [name, { atMs }] of this.#sightings) {
      if (this.parts.clock.nowMs() - atMs > SIGHTING_LIFE_MS) this.#sightings.delete(name);
    }
    return [...this.#sightings.values()].map(({ key }) => key);
  }

  /** Runs one round of queries, or joins the one that is running. Resolves when a leader answers or the round ends. */
  search(signal?: AbortSignal, wantsAll = false): Promise<undefined> {
    this.#round ??= this.#startRound(wantsAll);
    return abortable(this.#round.promise, signal);
  }

  /**
   * Returns the answering member that has applied the most of the log, and so has every acknowledged write. Asking a
   * member costs a handshake, so only those are asked whose hellos claim more than the best answer so far.
   */
  async freshestMember(signal?: AbortSignal): Promise<Buffer | undefined> {
    const { clock } = this.parts;
    const scope = new Scope(signal);
    const claimOf = (key: Buffer): number =>
      this.#sightings.get(key.toString('hex'))?.appliedSlot ?? Number.MAX_SAFE_INTEGER;
    const unasked = this.#sightedMembers()
      .map((key) => ({ key, claim: claimOf(key) }))
      .sort((a, b) => b.claim - a.claim);
    const polls = new Set<{ claim: number; ended: Promise<unknown> }>();
    let best: { key: Buffer | undefined; slot: number } = { key: undefined, slot: 0 };
    const mayBeAhead = ({ claim }: { claim: number }): boolean => claim > best.slot;
    const ask = ({ key, claim }: { key: Buffer; claim: number }): void => {
      const hadChannel = this.parts.endpoint.connectionTo(key) !== undefined;
      const ended = this.#locate(key, scope.signal)
        .catch((error: unknown) => {
          // The channel may be from before the member lost power.
          if (hadChannel && hasCode(error, 'unreachable')) return this.#locate(key, scope.signal);
          throw error;
        })
        .then((slot) => (best = slot > best.slot ? { key, slot } : best))
        .catch(() => undefined)
        .finally(() => polls.delete(poll));
      const poll = { claim, ended };
      polls.add(poll);
    };
    try {
      // Members whose hellos name no slot are sorted first, and all of them have to be asked.
      let count = Math.max(
        1,
        unasked.filter(({ claim }) => claim === Number.MAX_SAFE_INTEGER).length,
      );
      for (let waitedMs = 0; waitedMs < (best.key ? POLL_MS : MAX_POLL_MS); count *= 2) {
        unasked.splice(0, count).filter(mayBeAhead).forEach(ask);
        const open = [...polls].filter(mayBeAhead).map(({ ended }) => ended);
        if (open.length === 0 && !unasked.some(mayBeAhead)) break;
        const startMs = clock.nowMs();
        await Promise.race([Promise.all(open), sleep(clock, NEXT_MEMBER_MS, scope.signal)]);
        waitedMs += clock.nowMs() - startMs;
      }
    } finally {
      scope.end();
    }
    return best.key;
  }

  /** Whether members answer, and none of them has a catalog. */
  get seesOnlyEmptyMembers(): boolean {
    const members = this.#sightedMembers();
    return (
      members.length > 0 &&
      members.every((key) => this.#sightings.get(key.toString('hex'))?.appliedSlot === 0)
    );
  }

  close(): void {
    this.#round?.resolve(undefined);
    this.#groups.close();
  }

  /** An old hello may be replayed, so no hello lowers a node's claimed slot while that node keeps answering. */
  #noteSighting(key: Buffer, appliedSlot: number | undefined): void {
    const name = key.toString('hex');
    const atMs = this.parts.clock.nowMs();
    const earlier = this.#sightings.get(name);
    const minSlot = earlier && atMs - earlier.atMs <= SIGHTING_LIFE_MS ? earlier.appliedSlot : 0;
    this.#sightings.set(name, {
      key,
      atMs,
      appliedSlot: appliedSlot === undefined ? undefined : Math.max(appliedSlot, minSlot ?? 0),
    });
  }

  /**
   * Whether the leader's channel is alive. Such a leader says so itself when it has been deposed, so nobody else need
   * be asked.
   */
  #hearsLeader(): boolean {
    const channel = this.leader && this.parts.endpoint.connectionTo(this.leader)?.channel;
    return this.parts.clock.nowMs() - (channel?.heardAtMs ?? -Infinity) < LEADER_SILENT_MS;
  }

  #sightedMembers(): Buffer[] {
    return this.sighted().filter((key) => this.parts.trust?.nodeWith(key)?.role !== 'storage');
  }

  #startRound(wantsAll: boolean): Deferred<undefined> {
    const round = deferred<undefined>();
    // Asking a PC that is off costs the whole LAN an ARP broadcast each second.
    const known = wantsAll || !this.#hearsLeader() ? this.parts.endpoint.book.contacts() : [];
    const first = this.#askedSoFar % Math.max(1, known.length);
    const asked = [...known.slice(first), ...known.slice(0, first)].slice(0, ASKED_NODES);
    this.#askedSoFar += ASKED_NODES;
    // Every node answers a full query, which is costly in a large cluster, so most rounds ask only for the leader.
    const isFirst = this.#askedSoFar === ASKED_NODES;
    const isFull =
      !isFirst && (this.parts.clock.nowMs() >= this.#fullQueryAtMs || this.sighted().length === 0);
    if (isFull) this.#fullQueryAtMs = this.parts.clock.nowMs() + FULL_QUERY_MS;
    this.#query(
      [...this.#peerAddresses, ...asked.flatMap(({ addresses }) => addresses)],
      isFull,
      wantsAll,
    );
    this.#lookUpPeers();

    const cancel = this.parts.clock.after(this.#roundMs, () => {
      // The leader may be out of reach of our multicast, and known to a node that is not.
      const sighted = this.#sightedMembers();
      const needsReferral = isFull && !this.#hearsLeader();
      const referrer = needsReferral
        ? sighted[this.#referrerCount++ % Math.max(1, sighted.length)]
        : undefined;
      this.#leaderlessRounds++;
      if (referrer) this.#locate(referrer).catch(() => undefined);
      round.resolve(undefined);
    });
    void round.promise.then(() => {
      cancel();
      this.#round = undefined;
      if (this.leader) this.#leaderlessRounds = 0;
      this.#roundMs = this.leader ? FIRST_ROUND_MS : Math.min(MAX_ROUND_MS, 2 * this.#roundMs);
    });
    return round;
  }

  /**
   * Sends a round's queries. If unicast answers bring no leader, it asks for multicast ones: a stateful firewall drops
   * unicast answers to a multicast query, since they come from hosts that were not asked.
   */
  #query(addresses: Address[], isFull: boolean, wantsAll: boolean): void {
    const { discovery } = this.parts.endpoint;
    const rounds = this.#leaderlessRounds;
    const hearsGroups = (wantsAll || rounds >= UNICAST_ROUNDS) && this.#groups.listen();
    // Multicast answers reach every node, so all are asked for them only until one member can tell where the others
    // are.
    const isAlone = this.#sightedMembers().length === 0;
    discovery.query(addresses, !isFull, hearsGroups && (!isFull || isAlone || wantsAll));
    if (hearsGroups && isAlone && rounds > 0 && rounds % PROBE_ROUNDS === 0)
      discovery.probeGroup(this.parts.random.bytes(8));
  }

  /** Resolves the peers' names in the background, so that a slow name server does not hold up the search. */
  #lookUpPeers(): void {
    if (this.#isLookingUp) return;
    this.#isLookingUp = true;
    void this.parts.peers().then((addresses) => {
      if (this.#peerAddresses.length === 0) this.parts.endpoint.discovery.queryOnly(addresses);
      this.#peerAddresses = addresses;
      this.#isLookingUp = false;
    });
  }

  /** Asks one member where the others and the leader are, and returns its applied slot. */
  async #locate(key: Buffer, signal?: AbortSignal): Promise<number> {
    const { endpoint } = this.parts;
    const { leader, contacts, appliedSlot } = await invoke(
      await this.connect(key, signal),
      'locate',
      {},
      { signal },
    );
    // Unlike a hello, this answer cannot be a replay, so it is believed when it says that the catalog is lost.
    const sighting = this.#sightings.get(key.toString('hex'));
    if (sighting && appliedSlot === 0) sighting.appliedSlot = 0;
    for (const contact of leader ? [...contacts, leader] : contacts) endpoint.book.learn(contact);
    if (leader && !this.leader?.equals(leader.key)) endpoint.discovery.queryOnly(leader.addresses);
    return appliedSlot;
  }
}
