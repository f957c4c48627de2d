import { abortable, Scope } from '../base/abort.js';
import { type Clock, sleep } from '../base/clock.js';
import { decode } from '../base/codec.js';
import { type Deferred, deferred } from '../base/deferred.js';
import { hasCode } from '../base/errors.js';
import type { Contact } from '../mcast/address-book.js';
import type { Address } from '../mcast/address.js';
import { Connection } from '../mcast/connection.js';
import type { Endpoint } from '../mcast/endpoint.js';
import { invoke } from '../protocol/invoke.js';
import { bulletinCodec, Trust } from '../security/trust.js';

const FIRST_ROUND_MS = 25;
const LONGEST_ROUND_MS = 250;
/** Known nodes asked by unicast in one round, in turn. */
const ASKED_NODES = 24;
const SIGHTING_LIFE_MS = 3000;
const FULL_QUERY_MS = 1000;
const POLL_MS = 1000;
/** A client that keeps running asks this often whether nodes have been removed. */
const BULLETIN_MS = 60_000;

/** Finds the nodes that are up, and the leader among them. */
export class Scout {
  /** A node that said it leads, until a call to it fails. */
  leader: Buffer | undefined;
  readonly #sightings = new Map<string, { key: Buffer; atMs: number }>();
  #round: Deferred<undefined> | undefined;
  #claim = { term: 0, isSealed: false };
  /** The last key that claimed to lead, and was no member. */
  #impostor: { key: Buffer; untilMs: number } | undefined;
  #bulletinAtMs = new WeakMap<Connection, number>();
  #fullQueryAtMs = 0;
  #guideCount = 0;
  #roundMs = FIRST_ROUND_MS;
  #askedSoFar = 0;
  #peerAddresses: Address[] = [];
  #isLookingUp = false;

  constructor(
    private readonly clock: Clock,
    private readonly endpoint: Endpoint,
    private readonly trust: Trust | undefined,
    private readonly peers: () => Promise<Address[]>,
  ) {
    endpoint.discovery.watch(({ key, term, isSealed }) => {
      this.#sightings.set(key.toString('hex'), { key, atMs: clock.nowMs() });
      if (
        term === undefined ||
        (this.#impostor?.key.equals(key) && clock.nowMs() < this.#impostor.untilMs)
      )
        return;
      // A leader that has been deposed may not know it yet.
      const isWeaker = term < this.#claim.term && (this.#claim.isSealed || !isSealed);
      if (this.leader && isWeaker) return;
      [this.leader, this.#claim] = [key, { term, isSealed }];
      this.#round?.resolve(undefined);
    });
  }

  /** Fails with `unreachable` unless the key is a member's. */
  async connect(key: Buffer, signal?: AbortSignal): Promise<Connection> {
    const { endpoint, clock, trust } = this;
    await abortable(endpoint.connect(key), signal);
    const connection = await endpoint.connectMember(key).catch((error: unknown) => {
      this.#impostor = { key, untilMs: clock.nowMs() + SIGHTING_LIFE_MS };
      throw error;
    });
    if (!trust || clock.nowMs() - (this.#bulletinAtMs.get(connection) ?? -Infinity) < BULLETIN_MS)
      return connection;
    this.#bulletinAtMs.set(connection, clock.nowMs());
    try {
      const { bulletin } = await invoke(
        connection,
        'getBulletin',
        { known: trust.bulletin.edition },
        { signal },
      );
      if (bulletin) trust.adopt(decode(bulletinCodec, bulletin));
    } catch (error) {
      // The call that follows says why.
      if (!hasCode(error, 'denied', 'revoked', 'rate-limited')) throw error;
    }
    return connection;
  }

  expireBulletin(): void {
    this.#bulletinAtMs = new WeakMap();
  }

  /** The nodes that have answered lately. */
  sighted(): Buffer[] {
    for (const [name, { atMs }] of this.#sightings) {
      if (this.clock.nowMs() - atMs > SIGHTING_LIFE_MS) this.#sightings.delete(name);
    }
    return [...this.#sightings.values()].map(({ key }) => key);
  }

  /** Asks around once. Resolves when a leader has answered, or after a short while. */
  search(signal?: AbortSignal): Promise<undefined> {
    this.#round ??= this.#startRound();
    return abortable(this.#round.promise, signal);
  }

  /** The sighted member that has applied the most of the log, and so every acknowledged write. */
  async freshestMember(signal?: AbortSignal): Promise<Buffer | undefined> {
    const scope = new Scope(signal);
    let best: { key: Buffer; slot: number } | undefined;
    const polls = this.#sightedMembers().map(async (key) => {
      const slot = await this.#askWay(key, scope.signal);
      if (slot > (best?.slot ?? 0)) best = { key, slot };
    });
    try {
      await Promise.race([Promise.allSettled(polls), sleep(this.clock, POLL_MS, scope.signal)]);
    } finally {
      scope.end();
    }
    return best?.key;
  }

  close(): void {
    this.#round?.resolve(undefined);
  }

  #sightedMembers(): Buffer[] {
    return this.sighted().filter((key) => this.trust?.nodeWith(key)?.role !== 'storage');
  }

  #startRound(): Deferred<undefined> {
    const round = deferred<undefined>();
    const known = this.endpoint.book.contacts();
    const first = this.#askedSoFar % Math.max(1, known.length);
    const asked = [...known.slice(first), ...known.slice(0, first)].slice(0, ASKED_NODES);
    this.#askedSoFar += ASKED_NODES;
    // Every node answers a full query, which in a large cluster is worth sparing them.
    const isFirst = this.#askedSoFar === ASKED_NODES;
    const isFull =
      !isFirst && (this.clock.nowMs() >= this.#fullQueryAtMs || this.sighted().length === 0);
    if (isFull) this.#fullQueryAtMs = this.clock.nowMs() + FULL_QUERY_MS;
    this.endpoint.discovery.query(
      [...this.#peerAddresses, ...asked.flatMap(({ addresses }) => addresses)],
      !isFull,
    );
    this.#lookUpPeers();

    const cancel = this.clock.after(this.#roundMs, () => {
      // The leader may be out of reach of our multicast, and known to a node that is not.
      const sighted = this.#sightedMembers();
      const guide = isFull ? sighted[this.#guideCount++ % Math.max(1, sighted.length)] : undefined;
      if (guide) this.#askWay(guide).catch(() => undefined);
      round.resolve(undefined);
    });
    void round.promise.then(() => {
      cancel();
      this.#round = undefined;
      this.#roundMs = this.leader ? FIRST_ROUND_MS : Math.min(LONGEST_ROUND_MS, 2 * this.#roundMs);
    });
    return round;
  }

  /** In the background: a name server that is slow must not hold up the rest. */
  #lookUpPeers(): void {
    if (this.#isLookingUp) return;
    this.#isLookingUp = true;
    void this.peers().then((addresses) => {
      if (this.#peerAddresses.length === 0) this.endpoint.discovery.queryOnly(addresses);
      this.#peerAddresses = addresses;
      this.#isLookingUp = false;
    });
  }

  /** Learns what one node knows of the others. Returns its applied slot. */
  async #askWay(key: Buffer, signal?: AbortSignal): Promise<number> {
    const { endpoint } = this;
    const { leader, contacts, appliedSlot } = await invoke(
      await this.connect(key, signal),
      'locate',
      {},
      { signal },
    );
    const all: Contact[] = leader ? [...contacts, leader] : contacts;
    for (const contact of all) endpoint.book.learn(contact);
    if (leader && !this.leader?.equals(leader.key)) endpoint.discovery.queryOnly(leader.addresses);
    return appliedSlot;
  }
}
