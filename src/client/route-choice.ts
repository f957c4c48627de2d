import { deferred } from '../base/deferred.js';
import { abortable } from '../base/abort.js';
import { MIB } from '../base/limits.js';
import { Room } from '../mcast/intake.js';
import { Penalties } from './penalties.js';
import type { Session } from './session.js';

/** Packs on the link at once. With more they would all arrive together, and the link would idle while they are stored. */
const ON_THE_LINK = 2;
const LEAST_RELAYED_BYTES = 4 * MIB;
/** A relayed pack that holds the link this many times as long as a direct one shows that the nodes' ports are the limit. */
const [POOR_FACTOR, HOPELESS_FACTOR] = [1.25, 3];
const LEAST_PATIENCE_MS = 500;
const POOR_IN_A_ROW = 3;
const ALL_RELAYS = 0;

/** A pack's time on the client's link. */
export interface Turn {
  /** Whether a relay would make the upload quicker. */
  wantsRelay: boolean;
  /** How long a relay may take to receive the pack. */
  patienceMs: number;
  /** Lets the next pack on. With a route, the time counts as a measure of it. Only the first call does anything. */
  end(route?: 'direct' | 'relay'): void;
}

/**
 * Lets an upload's packs onto the link in order, and tells which should go by a relay: those that have others waiting
 * behind them at a link that is full. So the last go directly, and hide the time that the relays before them need.
 */
export class RouteChoice {
  readonly #link = new Room(ON_THE_LINK);
  readonly #rests: Penalties;
  readonly #earlierPushbacks: number;
  #waitingBytes = 0;
  #directMsPerByte: number | undefined;
  #poorCount = 0;

  constructor(private readonly session: Session) {
    this.#rests = new Penalties(session.clock);
    this.#earlierPushbacks = session.endpoint.pushbacks;
  }

  async turnFor(bytes: number, signal: AbortSignal): Promise<Turn> {
    const [{ clock, endpoint }, granted] = [this.session, deferred()];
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
    const [startMs, directMs] = [clock.nowMs(), bytes * (this.#directMsPerByte ?? Infinity)];
    let isOver = false;
    return {
      wantsRelay:
        Math.min(bytes, this.#waitingBytes) >= LEAST_RELAYED_BYTES &&
        endpoint.pushbacks > this.#earlierPushbacks &&
        !this.#rests.has(ALL_RELAYS),
      patienceMs: Math.max(LEAST_PATIENCE_MS, HOPELESS_FACTOR * directMs),
      end: (route) => {
        if (isOver) return;
        isOver = true;
        const takenMs = clock.nowMs() - startMs;
        if (route === 'relay') this.#noteRelayed(takenMs > POOR_FACTOR * directMs);
        else if (route === 'direct' && bytes >= LEAST_RELAYED_BYTES)
          this.#noteDirect(takenMs / bytes);
        this.#link.release(claim);
      },
    };
  }

  #noteDirect(msPerByte: number): void {
    this.#directMsPerByte = (msPerByte + 3 * (this.#directMsPerByte ?? msPerByte)) / 4;
  }

  #noteRelayed(isPoor: boolean): void {
    this.#poorCount = isPoor ? this.#poorCount + 1 : 0;
    if (this.#poorCount >= POOR_IN_A_ROW) this.#rests.add(ALL_RELAYS);
  }
}
