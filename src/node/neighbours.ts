import type { Clock } from '../base/clock.js';
import { LanStoreError } from '../base/errors.js';
import type { Random } from '../base/random.js';
import type { Roster } from '../catalog/roster.js';
import type { Address } from '../mcast/address.js';
import type { Endpoint } from '../mcast/endpoint.js';
import type { Introduction } from '../protocol/calls.js';
import { invoke } from '../protocol/invoke.js';
import { isBanishment } from './twins.js';

/**
 * A node says hello at most this often, and holds it back while it hears others.
 * So a cluster of any size sends about one a second, enough to tell that multicast works.
 */
const HELLO_SECONDS = 5;
const LONGEST_SILENCE_SECONDS = 300;
const QUIET_MS = 2000;
const LONGEST_SEARCH_PAUSE_SECONDS = 8;
/** Known nodes asked by unicast in one search. */
const ASKED_NODES = 12;
/** A starting node that has found nobody after a second goes ahead, and so does one that gets no verdict. */
const LONGEST_ADMISSION_SECONDS = 3;
const MULTICAST_LOST_MS = 20_000;
const MULTICAST_NEVER_MS = 8000;

export interface NeighbourParts {
  clock: Clock;
  random: Random;
  endpoint: Endpoint;
  roster: Roster;
  /** The `--peer` addresses, looked up anew each time. */
  peers(): Promise<Address[]>;
  introduction(): Introduction;
  /** No other machine is running as this node, as far as can be told. */
  onAdmitted(): void;
  onBanished(why: LanStoreError): void;
}

/** Keeps this node findable, and finds the others while it has no leader. */
export class Neighbours {
  #seconds = 0;
  #lastHello = -Infinity;
  #nextSearch = 0;
  #searchPause = 1;
  /** Set during a search, until a node has answered. */
  #isAsking = false;
  #introductions = 0;
  #companySinceMs: number | undefined;

  constructor(private readonly parts: NeighbourParts) {
    parts.endpoint.discovery.watch(({ key, term }) => {
      if (this.#nextSearch === 0 || !(this.#isAsking || term !== undefined)) return;
      this.#isAsking = false;
      this.#introductions++;
      this.#introduce(key)
        .then(
          () => parts.onAdmitted(),
          (error: unknown) => {
            // A node that does not answer is as good as one that was not seen.
            if (isBanishment(error)) parts.onBanished(error);
          },
        )
        .finally(() => this.#introductions--);
    });
  }

  /** Undefined while it is too early to tell. */
  get hearsMulticast(): boolean | undefined {
    const nowMs = this.parts.clock.nowMs();
    if (nowMs - this.parts.endpoint.discovery.multicastHeardAtMs < MULTICAST_LOST_MS) return true;
    return nowMs - (this.#companySinceMs ?? Infinity) > MULTICAST_NEVER_MS ? false : undefined;
  }

  everySecond(hasLeader: boolean): void {
    const { endpoint, roster, clock } = this.parts;
    this.#seconds++;
    if (this.#seconds > (this.#introductions > 0 ? LONGEST_ADMISSION_SECONDS : 1))
      this.parts.onAdmitted();
    if (roster.nodes().length > 1) this.#companySinceMs ??= clock.nowMs();
    const silence = this.#seconds - this.#lastHello;
    const isQuiet = clock.nowMs() - endpoint.discovery.multicastHeardAtMs > QUIET_MS;
    if (silence >= (isQuiet ? HELLO_SECONDS : LONGEST_SILENCE_SECONDS)) {
      this.#lastHello = this.#seconds;
      endpoint.discovery.announce();
    }
    if (hasLeader) [this.#nextSearch, this.#searchPause] = [0, 1];
    else if (this.#seconds >= this.#nextSearch) {
      this.#nextSearch = this.#seconds + this.#searchPause;
      this.#searchPause = Math.min(LONGEST_SEARCH_PAUSE_SECONDS, this.#searchPause + 0.5);
      this.#search();
    }
  }

  /** With a new address or link, say hello and look around at once. */
  onNetworkChange(): void {
    [this.#lastHello, this.#nextSearch, this.#searchPause] = [-Infinity, 0, 1];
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
  async #introduce(key: Buffer): Promise<void> {
    const { endpoint } = this.parts;
    const member = this.parts.introduction();
    const { leader, contacts } = await invoke(await endpoint.connect(key), 'locate', { member });
    for (const contact of contacts) endpoint.book.learn(contact);
    if (!leader || leader.key.equals(key) || leader.key.equals(endpoint.key)) return;
    endpoint.book.learn(leader);
    await invoke(await endpoint.connect(leader.key), 'locate', { member });
  }
}
