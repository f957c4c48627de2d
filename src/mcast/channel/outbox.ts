/**
 * The sending half of a channel, which owns it: announces each message, and repeats that until the receiver answers.
 * The piece sender sends the bytes of large messages.
 *
 * Invariant: a message arrives once and whole, in no particular order, unless it is withdrawn or the channel closes.
 * Its buffers may be read until its `onFinished` is called, which happens exactly once.
 */
import type { Cancel } from '../../base/clock.js';
import { LanStoreError } from '../../base/errors.js';
import type { DirectionKeys } from '../../security/channel-keys.js';
import { type FrameOf, MAX_INLINE_BYTES, MAX_MESSAGE_BYTES, MAX_OPEN_MESSAGES } from './frames.js';
import { type AcceptedMessage, type PieceSenderParts, PieceSender } from './piece-sender.js';
import { RangeSet } from './range-set.js';

/** Messages that may wait for one of the open ones to finish. Further ones fail with `busy`. */
const MAX_WAITING_MESSAGES = 4096;
/** The cap on the growing pause between repeats. */
const MAX_TIMEOUT_MS = 200;
/** Message ids and sequence numbers have 32 bits. A channel is replaced well before they run out. */
const MAX_COUNT = 2 ** 31;

export interface OutboundMessage {
  readonly head: Buffer;
  readonly body: Buffer;
  /** Called once, when the outbox no longer reads the message: delivered, withdrawn or closed. */
  readonly onFinished?: (() => void) | undefined;
}

/** A message that has an id and that the receiver has not yet answered with `done`. */
interface OpenMessage {
  /** Undefined once the message has been withdrawn. */
  message: OutboundMessage | undefined;
  /** The frame that is repeated until the receiver answers. */
  announcement: FrameOf<'inline' | 'offer' | 'withdraw'>;
  announcedAtMs: number;
  isRepeated: boolean;
  /** The bytes of a large message. They are sent only once it `isAccepted`. */
  accepted?: AcceptedMessage | undefined;
  isAccepted: boolean;
}

interface OutboxParts extends Omit<PieceSenderParts, 'nextMessage'> {
  keys: DirectionKeys;
}

export class Outbox {
  readonly pieces: PieceSender;
  readonly #open = new Map<number, OpenMessage>();
  readonly #waiting = new Set<OutboundMessage>();
  #nextId = 0;
  #timeouts = 0;
  #cancelTimer: Cancel | undefined;

  constructor(
    private readonly parts: OutboxParts,
    datagramBytes: number,
  ) {
    this.pieces = new PieceSender(
      { ...parts, nextMessage: () => this.#nextMessage() },
      datagramBytes,
    );
  }

  get isBusy(): boolean {
    return this.#open.size > 0;
  }

  get isExhausted(): boolean {
    return Math.max(this.#nextId, this.pieces.nextSequence) >= MAX_COUNT;
  }

  send(message: OutboundMessage): void {
    if (message.head.length + message.body.length > MAX_MESSAGE_BYTES) {
      throw new LanStoreError(
        'limit-exceeded',
        `A message is larger than ${MAX_MESSAGE_BYTES} bytes.`,
      );
    }
    if (this.#waiting.size >= MAX_WAITING_MESSAGES) {
      throw new LanStoreError('busy', 'Too many messages are waiting for one machine.');
    }
    this.#waiting.add(message);
    this.#openWaiting();
  }

  /** Stops sending a message, which may have arrived all the same. */
  withdraw(message: OutboundMessage): void {
    if (this.#waiting.delete(message)) message.onFinished?.();
    for (const [id, open] of this.#open) {
      if (open.message !== message) continue;
      this.#announce({ kind: 'withdraw', id });
      message.onFinished?.();
    }
  }

  onAccept({ id }: FrameOf<'accept'>): void {
    const open = this.#open.get(id);
    if (!open?.accepted) return;
    this.parts.scheduler.wake(this.pieces);
    if (open.isAccepted) return this.pieces.resendIfSettled(open.accepted);
    open.isAccepted = true;
    this.#onProgress();
  }

  onAck(ack: FrameOf<'ack'>): void {
    this.pieces.onAck(ack);
    this.#onProgress();
  }

  onDone({ id, again }: FrameOf<'done'>): void {
    const open = this.#open.get(id);
    if (!open) return;
    this.#open.delete(id);
    if (!this.isBusy) this.pieces.forgetInFlight();
    if (open.announcement.kind === 'inline' && !open.isRepeated) {
      const { clock, congestion, stalls } = this.parts;
      congestion.onRoundTrip(clock.nowMs() - open.announcedAtMs, stalls.since(open.announcedAtMs));
    }
    if (again && open.message) this.#waiting.add(open.message);
    else open.message?.onFinished?.();
    this.#openWaiting();
    this.#onProgress();
  }

  close(): void {
    const messages = [...this.#waiting, ...[...this.#open.values()].map((open) => open.message)];
    this.#waiting.clear();
    this.#open.clear();
    this.#cancelTimer?.();
    this.pieces.close();
    for (const message of messages) message?.onFinished?.();
  }

  #openWaiting(): void {
    for (const message of this.#waiting) {
      if (this.#open.size >= MAX_OPEN_MESSAGES) return;
      this.#waiting.delete(message);
      const id = this.#nextId++;
      const { body } = message;
      const totalBytes = message.head.length + body.length;
      if (totalBytes <= MAX_INLINE_BYTES) {
        // Copied, since the frame may be sent after the message is withdrawn.
        this.#announce(
          { kind: 'inline', id, head: message.head, body: Buffer.from(body) },
          message,
        );
        continue;
      }
      const { head, tag } = this.parts.keys.sealMessage(id, message.head, body);
      const accepted = { id, head, body, unsent: new RangeSet() };
      accepted.unsent.add(0, totalBytes);
      this.#announce(
        { kind: 'offer', id, headBytes: head.length, bodyBytes: body.length, tag },
        message,
        accepted,
      );
    }
  }

  #announce(
    announcement: OpenMessage['announcement'],
    message?: OutboundMessage,
    accepted?: AcceptedMessage,
  ): void {
    const announcedAtMs = this.parts.clock.nowMs();
    this.#open.set(announcement.id, {
      message,
      announcement,
      announcedAtMs,
      isRepeated: false,
      accepted,
      isAccepted: false,
    });
    this.parts.sendFrame(announcement);
    this.#startTimer();
  }

  /**
   * The next message to send pieces of: the oldest, except that one without bulk data never waits behind one with it.
   */
  #nextMessage(): AcceptedMessage | undefined {
    let oldest: AcceptedMessage | undefined;
    for (const { accepted, isAccepted } of this.#open.values()) {
      if (!accepted || !isAccepted || accepted.unsent.rangeCount === 0) continue;
      if (accepted.body.length === 0) return accepted;
      oldest ??= accepted;
    }
    return oldest;
  }

  #onProgress(): void {
    if (this.#timeouts === 0 && this.isBusy) return;
    this.#timeouts = 0;
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
    this.#startTimer();
  }

  #startTimer(): void {
    if (this.#cancelTimer || !this.isBusy) return;
    const delayMs = Math.min(
      MAX_TIMEOUT_MS,
      this.parts.congestion.timeoutMs * 1.5 ** this.#timeouts,
    );
    this.#cancelTimer = this.parts.clock.after(delayMs, () => {
      this.#cancelTimer = undefined;
      this.#timeouts++;
      this.#repeatOverdue();
      this.#startTimer();
    });
  }

  #repeatOverdue(): void {
    const nowMs = this.parts.clock.nowMs();
    for (const open of this.#open.values()) {
      // Once all is sent, repeating the offer asks again for a `done` that may have been lost.
      const isSending = open.isAccepted && open.accepted?.unsent.rangeCount !== 0;
      if (isSending || nowMs - open.announcedAtMs < this.parts.congestion.timeoutMs) continue;
      open.announcedAtMs = nowMs;
      open.isRepeated = true;
      this.parts.sendFrame(open.announcement);
    }
    this.pieces.probeIfOverdue();
  }
}
