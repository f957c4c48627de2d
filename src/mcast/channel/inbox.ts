/**
 * The receiving half of a channel, which owns it: accepts offers, puts pieces together and acknowledges them.
 *
 * Invariant: a message is delivered at most once, whole, and only after it has been authenticated. A large message is
 * accepted only once the endpoint's budget has granted its memory.
 */
import type { Cancel } from '../../base/clock.js';
import { MAX_PACK_BYTES, MIB } from '../../base/limits.js';
import type { DirectionKeys } from '../../security/channel-keys.js';
import { HEADER_BYTES, Kind, PIECE_HEADER_BYTES } from '../datagram.js';
import {
  type Frame,
  type FrameOf,
  MAX_ACK_RANGES,
  MAX_MESSAGE_BYTES,
  MAX_OPEN_MESSAGES,
} from './frames.js';
import type { Claim, ByteSemaphore } from '../../base/byte-semaphore.js';
import { evictOldest } from '../../base/iteration.js';
import type { ReceiveBudget } from './receive-budget.js';
import { RangeSet } from './range-set.js';

/**
 * The most gaps in one arriving message. Real losses leave far fewer, so this only bounds what forged pieces can cost.
 */
const MAX_HOLES = 8192;
/** The largest messages from peers other than members: a shard, and a commit. Both leave memory for other parties. */
const LIMITED_BULK_BYTES = MAX_PACK_BYTES + MIB;
const LIMITED_CONTROL_BYTES = 6 * MIB;

/** To be called once, when a message has been handled. Its memory is reused unless the body `isKept`. */
export type ReleaseBuffer = (isKept: boolean) => void;

export interface InboxParts {
  budget: ReceiveBudget;
  keys: DirectionKeys;
  party: string;
  /** How large the peer's messages may be. A guest must not make us set memory aside. */
  allowance: 'inline' | 'limited' | 'any';
  sendFrame(frame: Frame): void;
  /** Schedules a flush of the channel, which calls `takeAck`. */
  flushSoon(): void;
  deliver(head: Buffer, body: Buffer, release: ReleaseBuffer): void;
  /** Called for a message whose tag did not match. */
  onAltered(): void;
  onViolation(what: string): void;
}

interface Arrival extends Claim {
  offer: FrameOf<'offer'>;
  memory: ByteSemaphore;
  cancelWait?: Cancel;
  /** Set once the memory has been granted. */
  buffer?: Buffer;
  received: RangeSet;
}

const NOTHING_HELD: ReleaseBuffer = () => undefined;

export class Inbox {
  readonly #arriving = new Map<number, Arrival>();
  readonly #finished = new RangeSet();
  /** The latest ids whose tags did not match, in case the `done` that says so is lost. */
  readonly #altered = new Set<number>();
  readonly #sequences = new RangeSet();
  #owesAck = false;
  /** The highest credit ever granted. A piece with a sequence number beyond it is forged. */
  #creditLimit = 0;
  #hasProgressed = false;

  constructor(private readonly parts: InboxParts) {}

  get isBusy(): boolean {
    return this.#arriving.size > 0;
  }

  /** Whether memory is reserved for a message, and no piece has arrived since the last call. */
  takeStall(): boolean {
    const isStalled = !this.#hasProgressed && this.parts.budget.receiving.has(this);
    this.#hasProgressed = false;
    return isStalled;
  }

  onInline({ id, head, body }: FrameOf<'inline'>): void {
    if (this.#arriving.has(id)) return this.parts.onViolation('a message id was used twice');
    const isNew = !this.#finished.covers(id);
    this.#finish(id);
    if (isNew) this.parts.deliver(head, body, NOTHING_HELD);
  }

  onWithdraw({ id }: FrameOf<'withdraw'>): void {
    const arrival = this.#arriving.get(id);
    this.#finish(id);
    if (arrival) abandon(arrival);
  }

  onOffer(offer: FrameOf<'offer'>): void {
    const known = this.#arriving.get(offer.id);
    const bytes = offer.headBytes + offer.bodyBytes;
    if (this.#finished.covers(offer.id)) this.#finish(offer.id);
    else if (known?.buffer) this.parts.sendFrame({ kind: 'accept', id: offer.id });
    else if (known) return;
    else if (this.parts.allowance === 'inline')
      this.parts.onViolation('a guest offered a large message');
    else if (bytes === 0 || bytes > this.#maxBytes(offer))
      this.parts.onViolation('an offer has a bad size');
    else if (this.#arriving.size >= MAX_OPEN_MESSAGES) this.parts.onViolation('too many offers');
    else this.#reserveMemory(offer, bytes);
  }

  onProbe({ sequence }: FrameOf<'probe'>): void {
    this.#sequences.add(sequence);
    this.#sequences.dropOldest(MAX_ACK_RANGES);
    this.#oweAck();
  }

  /** A piece is not authenticated: it can only fill a gap in a message that is checked as a whole. */
  onPiece(datagrams: Buffer, at: number, end: number): void {
    const sequence = datagrams.readUInt32LE(at + HEADER_BYTES + 4);
    const id = datagrams.readUInt32LE(at + HEADER_BYTES + 8);
    const expected = this.#sequences.end;
    if (sequence >= this.#creditLimit) return;
    const arrival = this.#arriving.get(id);
    // A piece of a withdrawn message is acknowledged too, or its sender would take it for lost.
    if (!(arrival ? fill(arrival, datagrams, at, end) : this.#finished.covers(id))) return;

    this.#hasProgressed = true;
    this.#sequences.add(sequence);
    if (sequence !== expected) this.#sequences.dropOldest(MAX_ACK_RANGES);
    if (sequence !== expected || datagrams[at + 2] === Kind.askingPiece) this.#oweAck();
    if (arrival?.buffer && arrival.received.covers(0, arrival.bytes))
      this.#complete(arrival, arrival.buffer);
  }

  takeAck(): FrameOf<'ack'> | undefined {
    if (!this.#owesAck) return undefined;
    this.#owesAck = false;
    const limit = this.#sequences.end + this.parts.budget.creditEach;
    this.#creditLimit = Math.max(this.#creditLimit, limit);
    return { kind: 'ack', ranges: this.#sequences.bounds, limit };
  }

  close(): void {
    const arrivals = [...this.#arriving.values()];
    this.#arriving.clear();
    this.parts.budget.receiving.delete(this);
    // The latest goes first. Otherwise releasing one would grant its memory to the next.
    for (const arrival of arrivals.reverse()) abandon(arrival);
  }

  #maxBytes({ bodyBytes }: FrameOf<'offer'>): number {
    if (this.parts.allowance === 'any') return MAX_MESSAGE_BYTES;
    return bodyBytes > 0 ? LIMITED_BULK_BYTES : LIMITED_CONTROL_BYTES;
  }

  #reserveMemory(offer: FrameOf<'offer'>, bytes: number): void {
    const { budget } = this.parts;
    const arrival: Arrival = {
      offer,
      bytes,
      party: this.parts.party,
      memory: offer.bodyBytes > 0 ? budget.bulk : budget.control,
      received: new RangeSet(),
      onGranted: () => {
        arrival.buffer = budget.pool.take(bytes);
        budget.receiving.add(this);
        this.parts.sendFrame({ kind: 'accept', id: offer.id });
        this.#oweAck();
      },
    };
    this.#arriving.set(offer.id, arrival);
    const claim = (): void => arrival.memory.claim(arrival);
    if (offer.bodyBytes === 0 || !budget.limiter) claim();
    else arrival.cancelWait = budget.limiter.ask(this.parts.party, bytes, claim);
  }

  #complete(arrival: Arrival, buffer: Buffer): void {
    const { id, headBytes, tag } = arrival.offer;
    const body = buffer.subarray(headBytes);
    const head = this.parts.keys.openMessage(id, buffer.subarray(0, headBytes), body, tag);
    if (!head) this.#rememberAltered(id);
    this.#finish(id);
    this.#oweAck();
    const release: ReleaseBuffer = (isKept) => {
      if (!isKept) this.parts.budget.pool.give(buffer);
      arrival.memory.release(arrival);
    };
    if (head && body.length > 0) return this.parts.deliver(head, body, release);
    release(false);
    if (head) this.parts.deliver(head, body, NOTHING_HELD);
  }

  #rememberAltered(id: number): void {
    evictOldest(this.#altered.add(id), 4 * MAX_OPEN_MESSAGES);
    this.parts.onAltered();
  }

  #finish(id: number): void {
    this.#finished.add(id);
    this.parts.sendFrame({ kind: 'done', id, again: this.#altered.has(id) });
    if (this.#arriving.delete(id) && ![...this.#arriving.values()].some(({ buffer }) => buffer)) {
      this.parts.budget.receiving.delete(this);
    }
    // Every gap in the finished ids is a message that is still open at the sender, so their number is bounded.
    if (this.#finished.rangeCount > MAX_OPEN_MESSAGES + 1)
      this.parts.onViolation('message ids were skipped');
  }

  #oweAck(): void {
    this.#owesAck = true;
    this.parts.flushSoon();
  }
}

function abandon(arrival: Arrival): void {
  arrival.cancelWait?.();
  arrival.memory.release(arrival);
}

/**
 * Copies a piece into its message's buffer. Returns false if the piece does not fit there, or would make too many gaps.
 */
function fill({ buffer, received }: Arrival, datagrams: Buffer, at: number, end: number): boolean {
  const start = datagrams.readUInt32LE(at + HEADER_BYTES + 12);
  const stop = start + end - at - PIECE_HEADER_BYTES;
  if (!buffer || stop > buffer.length) return false;
  if (received.rangeCount > MAX_HOLES && !received.overlaps(start - 1, stop + 1)) return false;
  if (received.covers(start, stop)) return true;
  datagrams.copy(buffer, start, at + PIECE_HEADER_BYTES, end);
  received.add(start, stop);
  return true;
}
