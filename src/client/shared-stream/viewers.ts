/**
 * What one viewer knows of the other viewers of a stream, and the rules for following or replacing a sender.
 *
 * Each `SharedStream` has one table, fed by beacons and parts. The table is bounded, and a viewer that falls silent is
 * dropped from it, so nobody waits long for a sender that has gone.
 */
import type { Clock } from '../../base/clock.js';
import { MIB } from '../../base/limits.js';
import { STRIPE_BYTES } from '../../fec/layout.js';
import type { Beacon, StripePart } from '../../mcast/stream-datagram.js';
import { LinkMeter } from './link-meter.js';
import { MAX_RECEIVED_BYTES } from './received-stripes.js';

/** A viewer that has not been heard for this long has gone. */
const SILENT_MS = 900;
/** A sender with nothing to send is waited for this long. */
const IDLE_MS = 120;
/** A sender that says that it is busy, and sends nothing, is waited for this long. */
const STALLED_MS = 1500;
/** A viewer that is up to this far ahead of a sender still waits for it. */
const WAITING_BYTES = 12 * MIB;
/** A viewer that is up to this far behind a sender catches up, and does not become a second sender. */
const NEAR_BYTES = 8 * MIB;
/** A viewer does not follow a sender that is more than this many times slower than itself. */
const SLOW_FACTOR = 2;
/** Further viewers are ignored, which bounds the table. */
const MAX_VIEWERS = 1000;

export interface Viewer extends Beacon {
  heardAtMs: number;
  /** When the viewer last sent a part, or started to have something to send. */
  sentAtMs: number;
  /** When the viewer last had something to send. */
  busyAtMs: number;
  /** The sequence number of the last part that came from the viewer. */
  lastCount?: number;
}

type SendingViewer = Viewer & { sender: NonNullable<Beacon['sender']> };

export class Viewers {
  readonly #viewers = new Map<number, Viewer>();

  constructor(
    private readonly clock: Clock,
    private readonly meter: LinkMeter,
  ) {}

  get isEmpty(): boolean {
    return this.#live().length === 0;
  }

  forget(): void {
    this.#viewers.clear();
  }

  /** Records a beacon, and returns what was known of its viewer before. */
  hear(beacon: Beacon): Viewer | undefined {
    const earlier = this.#viewers.get(beacon.member);
    const nowMs = this.clock.nowMs();
    const since = earlier?.sender ? earlier : { sentAtMs: nowMs, busyAtMs: nowMs };
    const isBusy = beacon.sender?.isBusy === true || earlier?.sender?.isBusy === true;
    if (earlier ?? this.#viewers.size < MAX_VIEWERS)
      this.#viewers.set(beacon.member, {
        ...beacon,
        heardAtMs: nowMs,
        sentAtMs: earlier?.sender?.isBusy ? since.sentAtMs : nowMs,
        busyAtMs: isBusy ? nowMs : since.busyAtMs,
        lastCount: earlier?.lastCount,
      });
    return earlier;
  }

  /** Records a part. Returns how many parts were lost before it, or undefined if it is not from a known sender. */
  hearPart({ member, position, count }: StripePart): number | undefined {
    const viewer = this.#viewers.get(member);
    if (!viewer?.sender) return undefined;
    const lost = (count - 1 - (viewer.lastCount ?? count - 1)) & 0xffff;
    viewer.heardAtMs = viewer.sentAtMs = viewer.busyAtMs = this.clock.nowMs();
    viewer.sender.next = position;
    // A part that arrives out of order has already been counted as lost.
    if (lost > 0x8000) return 0;
    viewer.lastCount = count;
    return lost;
  }

  /** Whether a sender is about to send some of this range. */
  willSend(start: number, end: number): boolean {
    const nowMs = this.clock.nowMs();
    return this.#senders().some(
      ({ sender, sentAtMs, busyAtMs }) =>
        sender.next < end &&
        start - sender.next < WAITING_BYTES &&
        (sender.isBusy ? nowMs - sentAtMs < STALLED_MS : nowMs - busyAtMs < IDLE_MS),
    );
  }

  /** Whether a sender is just past this position, so that catching up is better than becoming another sender. */
  hasJustPassed(position: number): boolean {
    return this.#senders().some(
      ({ sender: { next } }) => next > position && next - position < NEAR_BYTES,
    );
  }

  /** Whether a sender near this one's position has a higher term. The higher id breaks a tie. */
  outranks(own: { member: number; term: number; next: number }): boolean {
    return this.#senders().some(
      ({ member, sender: { term, next } }) =>
        (term - own.term || member - own.member) > 0 &&
        next - own.next < NEAR_BYTES &&
        own.next - next < WAITING_BYTES,
    );
  }

  /** Whether any viewer would buffer the stripe at this position. */
  wants(position: number): boolean {
    return this.#live().some(
      ({ need }) =>
        need !== undefined &&
        need <= position + STRIPE_BYTES &&
        position - need < MAX_RECEIVED_BYTES,
    );
  }

  get highestTerm(): number {
    return Math.max(0, ...this.#live().map(({ sender }) => sender?.term ?? 0));
  }

  #senders(): SendingViewer[] {
    const { bytesPerSecond } = this.meter;
    return this.#live().filter(
      (viewer): viewer is SendingViewer =>
        viewer.sender !== undefined &&
        (viewer.rate === 0 || SLOW_FACTOR * viewer.rate >= bytesPerSecond),
    );
  }

  #live(): Viewer[] {
    const nowMs = this.clock.nowMs();
    for (const [member, { heardAtMs }] of this.#viewers)
      if (nowMs - heardAtMs > SILENT_MS) this.#viewers.delete(member);
    return [...this.#viewers.values()];
  }
}
