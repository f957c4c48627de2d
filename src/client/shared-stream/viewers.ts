import type { Clock } from '../../base/clock.js';
import { MIB } from '../../base/limits.js';
import { STRIPE_BYTES } from '../../fec/layout.js';
import type { Beacon, StripePart } from '../../mcast/stream-datagram.js';
import { LinkMeter } from './link-meter.js';
import { MAX_RECEIVED_BYTES } from './received-stripes.js';

/** A viewer that has not been heard for this long has gone. */
const SILENT_MS = 900;
/** A relay that has nothing to send, or sends nothing, is waited for no longer than this. */
const IDLE_MS = 120;
const STALLED_MS = 1500;
/** How far ahead of a relay a viewer still waits for it, and how far behind it one does not start a second. */
const WAITING_BYTES = 12 * MIB;
const NEAR_BYTES = 8 * MIB;
/** A relay this many times slower than a viewer is not followed by it. */
const SLOW_FACTOR = 2;
const MAX_VIEWERS = 1000;

export interface Viewer extends Beacon {
  heardAtMs: number;
  /** When it last sent a part, or became a relay; and when it was last busy. */
  sentAtMs: number;
  busyAtMs: number;
  lastCount?: number;
}

type SendingViewer = Viewer & { sender: NonNullable<Beacon['sender']> };

/** What one viewer knows of the others, and what follows from that. */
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

  /** Returns what was known of it before. */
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

  /** Returns how many parts have been lost before it, or undefined if it is not from a viewer. */
  hearPart({ member, position, count }: StripePart): number | undefined {
    const viewer = this.#viewers.get(member);
    if (!viewer?.sender) return undefined;
    const lost = (count - 1 - (viewer.lastCount ?? count - 1)) & 0xffff;
    viewer.heardAtMs = viewer.sentAtMs = viewer.busyAtMs = this.clock.nowMs();
    viewer.sender.next = position;
    // One that comes late has been counted as lost.
    if (lost > 0x8000) return 0;
    viewer.lastCount = count;
    return lost;
  }

  /** Whether someone is about to send some of this range. */
  willSend(start: number, end: number): boolean {
    const nowMs = this.clock.nowMs();
    return this.#senders().some(
      ({ sender, sentAtMs, busyAtMs }) =>
        sender.next < end &&
        start - sender.next < WAITING_BYTES &&
        (sender.isBusy ? nowMs - sentAtMs < STALLED_MS : nowMs - busyAtMs < IDLE_MS),
    );
  }

  /** Whether a relay is just past this position, so that catching up is better than starting another. */
  hasJustPassed(position: number): boolean {
    return this.#senders().some(
      ({ sender: { next } }) => next > position && next - position < NEAR_BYTES,
    );
  }

  /** Whether a relay that is about as far as this one outranks it. */
  outranks(own: { member: number; term: number; next: number }): boolean {
    return this.#senders().some(
      ({ member, sender: { term, next } }) =>
        (term - own.term || member - own.member) > 0 &&
        next - own.next < NEAR_BYTES &&
        own.next - next < WAITING_BYTES,
    );
  }

  /** Whether anyone would keep what is at this position. */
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
