/**
 * Admits an upload's packs to the client's link in order, measures the link, and chooses which packs go by a relay.
 * Each `PackWriter` has its own. The choice affects only speed.
 *
 * A pack is relayed if the link is full and others wait behind it. So the last packs go directly, and hide the time
 * that the relays before them need. Relaying pauses when it carries less than direct sending could, since the nodes'
 * ports or processors are then the limit.
 */
import { abortable } from '../../base/abort.js';
import { deferred } from '../../base/deferred.js';
import { present } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import type { Code } from '../../fec/codec.js';
import { ByteSemaphore } from '../../base/byte-semaphore.js';
import { Penalties } from '../../shards/penalties.js';
import type { Session } from '../cluster/session.js';

/**
 * Packs on the link at once. With more they would all arrive together, and the link would idle while they are stored.
 */
const ON_THE_LINK = 2;
const MIN_RELAYED_BYTES = 4 * MIB;
/**
 * A pack is relayed only if this share of its size waits behind it, to keep the link busy while the relay spreads it.
 */
const WAITING_SHARE = 0.9;
/** The link's rate is measured over this many packs. */
const MEASURED_PACKS = 2 * ON_THE_LINK;
/** The link counts as full from this share of its best rate on, since a few packs give only a rough rate. */
const FULL_SHARE = 0.8;
/** A relay must receive a pack within this multiple of the time that sending it directly would take on a full link. */
const RELAY_TIMEOUT_FACTOR = 2;
const MIN_RELAY_TIMEOUT_MS = 200;
const ALL_RELAYS = 0;

type Route = 'direct' | 'relay';

/** One pack's permission to use the client's link. */
export interface LinkPermit {
  /** Whether a relay would make the upload quicker. */
  wantsRelay: boolean;
  /** How long a relay may take to receive the pack. */
  relayTimeoutMs(code: Code): number;
  /** Admits the next pack. Only the first call of `sent` or `end` has an effect. */
  sent(route: Route, code: Code): void;
  end(): void;
}

/** How many bytes the upload had put on the link by a certain time. */
interface LinkReading {
  atMs: number;
  linkBytes: number;
}

export class RouteChoice {
  readonly #link = new ByteSemaphore(ON_THE_LINK);
  readonly #relayPauses: Penalties;
  readonly #earlierPushbacks: number;
  readonly #readings: LinkReading[] = [];
  #waitingBytes = 0;
  #bestBytesPerMs = 0;
  #isWorthRelaying = false;

  constructor(private readonly session: Session) {
    this.#relayPauses = new Penalties(session.clock);
    this.#earlierPushbacks = session.endpoint.pushbacks;
  }

  async acquire(bytes: number, signal: AbortSignal): Promise<LinkPermit> {
    const granted = deferred();
    const claim = { bytes: 1, onGranted: granted.resolve };
    this.#waitingBytes += bytes;
    this.#link.claim(claim);
    try {
      await abortable(granted.promise, signal);
    } catch (error) {
      this.#link.release(claim);
      throw error;
    } finally {
      this.#waitingBytes -= bytes;
    }
    if (this.#readings.length === 0)
      this.#readings.push({ atMs: this.session.clock.nowMs(), linkBytes: 0 });
    const wantsRelay = this.#wantsRelay(bytes);
    let isOver = false;
    const finish = (note: () => void): void => {
      if (isOver) return;
      isOver = true;
      note();
      this.#link.release(claim);
    };
    return {
      wantsRelay,
      relayTimeoutMs: (code) =>
        wantsRelay
          ? Math.max(
              MIN_RELAY_TIMEOUT_MS,
              (RELAY_TIMEOUT_FACTOR * ON_THE_LINK * bytes * growthOf(code)) / this.#bestBytesPerMs,
            )
          : Infinity,
      sent: (route, code) => finish(() => this.#measure(route, code, bytes)),
      end: () => finish(() => wantsRelay && this.#relayPauses.add(ALL_RELAYS)),
    };
  }

  #wantsRelay(bytes: number): boolean {
    return (
      this.#isWorthRelaying &&
      bytes >= MIN_RELAYED_BYTES &&
      this.#waitingBytes >= WAITING_SHARE * bytes &&
      this.session.endpoint.pushbacks > this.#earlierPushbacks &&
      !this.#relayPauses.has(ALL_RELAYS)
    );
  }

  #measure(route: Route, code: Code, bytes: number): void {
    const readings = this.#readings;
    const first = present(readings[0]);
    const last = present(readings.at(-1));
    const now = {
      atMs: this.session.clock.nowMs(),
      linkBytes: last.linkBytes + bytes * (route === 'direct' ? growthOf(code) : 1),
    };
    if (readings.push(now) > MEASURED_PACKS) readings.shift();
    const rate = (now.linkBytes - first.linkBytes) / Math.max(1, now.atMs - first.atMs);
    this.#bestBytesPerMs = Math.max(this.#bestBytesPerMs, rate);
    this.#isWorthRelaying =
      rate >= this.#bestBytesPerMs * (route === 'direct' ? FULL_SHARE : 1 / growthOf(code));
    if (route === 'relay' && !this.#isWorthRelaying) this.#relayPauses.add(ALL_RELAYS);
  }
}

function growthOf({ k, m }: Code): number {
  return (k + m) / k;
}
