import { abortable } from '../../base/abort.js';
import { deferred } from '../../base/deferred.js';
import { present } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import type { Code } from '../../fec/codec.js';
import { ByteSemaphore } from '../../base/byte-semaphore.js';
import { Penalties } from '../../shards/penalties.js';
import type { Session } from '../cluster/session.js';

/** Packs on the link at once. With more they would all arrive together, and the link would idle while they are stored. */
const ON_THE_LINK = 2;
const MIN_RELAYED_BYTES = 4 * MIB;
/** Of a pack's size. So much must wait behind it, to keep the link busy while its relay spreads it. */
const WAITING_SHARE = 0.9;
/** Rates are those of the last few packs. */
const MEASURED_PACKS = 2 * ON_THE_LINK;
/** Of its best rate, from which the link counts as full. A few packs give only a rough rate. */
const FULL_SHARE = 0.8;
/** Of the time that a pack would hold a full link if it went directly. */
const RELAY_TIMEOUT_FACTOR = 2;
const MIN_RELAY_TIMEOUT_MS = 200;
const ALL_RELAYS = 0;

type Route = 'direct' | 'relay';

/** A pack's time on the client's link. */
export interface LinkPermit {
  /** Whether a relay would make the upload quicker. */
  wantsRelay: boolean;
  /** How long a relay may take to receive the pack. */
  relayTimeoutMs(code: Code): number;
  /** Lets the next pack on. Only the first call of this or `end` does anything. */
  sent(route: Route, code: Code): void;
  end(): void;
}

/** Totals since the upload began. */
interface LinkReading {
  atMs: number;
  linkBytes: number;
}

/**
 * Lets an upload's packs onto the link in order, and tells which should go by a relay: those that have others waiting
 * behind them at a link that is full. So the last go directly, and hide the time that the relays before them need.
 * Relays rest when they carry less than direct sending could, since the nodes' ports or processors are then the limit.
 */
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
