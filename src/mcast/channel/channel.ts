/**
 * An authenticated, flow-controlled exchange of messages with one peer. Its connection owns it. The outbox sends
 * messages and the inbox receives them. The channel seals their frames into control datagrams, and notices when the
 * peer has gone.
 *
 * Invariant: a frame is acted on only if its datagram is authentic and its counter is new. While an answer is due, a
 * peer that stays silent for 4 s has its channel closed.
 */
import { type Cancel, type Clock, every } from '../../base/clock.js';
import * as c from '../../base/codec.js';
import { LanStoreError } from '../../base/errors.js';
import type { ProtocolRange } from '../../base/protocol-range.js';
import { TAG_BYTES } from '../../security/aead.js';
import type { ChannelKeys } from '../../security/channel-keys.js';
import type { Certificate, Enrolment } from '../../security/credentials.js';
import { type Address, formatAddress, isV6 } from '../address.js';
import { Congestion } from './congestion.js';
import {
  CHANNEL_HEADER_BYTES,
  channelDatagram,
  CONTROL_HEADER_BYTES,
  Kind,
  SMALL_DATAGRAM_BYTES,
} from '../datagram.js';
import { type Frame, MAX_FRAMES_BYTES, frameCodec, framesCodec, MAX_FRAMES } from './frames.js';
import { Inbox, type InboxParts, type ReleaseBuffer } from './inbox.js';
import type { ReceiveBudget } from './receive-budget.js';
import type { Network } from '../network.js';
import { Outbox, type OutboundMessage } from './outbox.js';
import { RangeSet } from './range-set.js';
import type { Scheduler } from './scheduler.js';
import type { StallMonitor } from './stall-monitor.js';

/** Silence is counted in ticks of our own timer, so that a stall of this process does not make a peer seem dead. */
const TICK_MS = 200;
const TICKS_UNTIL_DEAD = 20;
/** After a `reset`, which may be forged, the peer gets this long to prove that it is there. */
const TICKS_AFTER_RESET = 2;
/**
 * A peer that answers pings but sends none of what it offered is dropped after this long, or it would hold memory for
 * ever.
 */
const TICKS_UNTIL_STALLED = 50;
/** After this many notes with nothing heard in return, the channel checks that its peer is alive. */
const UNANSWERED_NOTES = 8;
/** Ranges of received counters that are remembered against replays. Older gaps count as received. */
const REPLAY_RANGES = 128;

export const NO_BYTES: Buffer = Buffer.alloc(0);

/** Who is at the other end. */
export interface Peer {
  key: Buffer;
  certificate: Certificate | undefined;
  /** Undefined for a guest, such as the bearer of an invite. The channel closes when it changes. */
  enrolment: Enrolment | undefined;
  protocol: ProtocolRange;
}

/** The name under which limits count a peer. All devices of one user are one party. */
function partyOf({ key, enrolment }: Peer): string {
  return enrolment?.role === 'user' ? `user ${enrolment.user ?? 0}` : key.toString('hex');
}

/** What a handshake settles. */
export interface ChannelParams {
  peer: Peer;
  address: Address;
  keys: ChannelKeys;
  localId: number;
  remoteId: number;
  mtu: number;
  rttMs: number;
  /** Whether this end has dialled. */
  isInitiator: boolean;
}

export interface ChannelParts {
  clock: Clock;
  network: Network;
  scheduler: Scheduler;
  stalls: StallMonitor;
  budget: ReceiveBudget;
  onAltered(): void;
}

export interface ChannelUser {
  onMessage(head: Buffer, body: Buffer, release: ReleaseBuffer): void;
  /** Whether the user expects to hear from the peer. */
  isWaiting(): boolean;
  onClosed(reason: LanStoreError): void;
}

/**
 * How large the peer's messages may be. A node that we have dialled may be too new for our trust list, so it is not
 * held to a guest's limit.
 */
function allowanceOf({ peer, isInitiator }: ChannelParams): InboxParts['allowance'] {
  if (peer.enrolment?.role === 'member') return 'any';
  return peer.enrolment || isInitiator ? 'limited' : 'inline';
}

export class Channel {
  readonly peer: Peer;
  readonly party: string;
  address: Address;
  heardAtMs: number;
  isClosed = false;
  readonly #inbox: Inbox;
  readonly #outbox: Outbox;
  readonly #congestion: Congestion;
  readonly #seenCounters = new RangeSet();
  #nextCounter = 0;
  #frames: Frame[] = [];
  #isFlushDue = false;
  #silentTicks = 0;
  #stalledTicks = 0;
  #notesSinceHeard = 0;
  #stopWatching: Cancel | undefined;

  constructor(
    private readonly parts: ChannelParts,
    readonly params: ChannelParams,
    private readonly user: ChannelUser,
  ) {
    const { clock, scheduler, stalls, network, budget } = parts;
    this.peer = params.peer;
    this.party = partyOf(params.peer);
    this.address = params.address;
    this.heardAtMs = clock.nowMs();
    this.#congestion = new Congestion(params.rttMs);
    const sendFrame = (frame: Frame): void => this.#sendFrame(frame);
    this.#inbox = new Inbox({
      budget,
      keys: params.keys.receive,
      party: this.party,
      allowance: allowanceOf(params),
      sendFrame,
      flushSoon: () => this.#flushSoon(),
      deliver: (head, body, release) => user.onMessage(head, body, release),
      onAltered: () => parts.onAltered(),
      onViolation: (what) => this.close(`broke the protocol: ${what}`),
    });
    this.#outbox = new Outbox(
      {
        clock,
        scheduler,
        stalls,
        congestion: this.#congestion,
        keys: params.keys.send,
        remoteChannel: params.remoteId,
        sendFrame,
        sendBatch: (batch, datagramBytes) => network.sendBatch(batch, datagramBytes, this.address),
      },
      Math.max(SMALL_DATAGRAM_BYTES, params.mtu - (isV6(params.address.host) ? 48 : 28)),
    );
  }

  get isBusy(): boolean {
    return this.#outbox.isBusy || this.#inbox.isBusy || this.user.isWaiting();
  }

  /** Whether the channel has more to send than its path carries. */
  get isSaturated(): boolean {
    return this.#outbox.isBusy && this.#congestion.isSaturated(this.parts.clock.nowMs());
  }

  /** Delivers the message once, unless the channel closes first. */
  send(message: OutboundMessage): void {
    if (this.#outbox.isExhausted) this.close('has used up its channel');
    if (this.isClosed) throw this.#closedError('is not connected');
    this.#outbox.send(message);
    this.#watch();
  }

  withdraw(message: OutboundMessage): void {
    this.#outbox.withdraw(message);
  }

  /** Sends up to MAX_INLINE_BYTES once, with no acknowledgement. */
  sendNote(head: Buffer): void {
    this.#sendFrame({ kind: 'note', head });
    if (++this.#notesSinceHeard > UNANSWERED_NOTES) this.#watch();
  }

  /** False if the datagram is forged or a replay. */
  onControl(datagram: Buffer, from: Address): boolean {
    const counter = datagram.readUIntLE(CHANNEL_HEADER_BYTES, 6);
    if (this.#seenCounters.covers(counter)) return false;
    const plain = this.params.keys.receive.openDatagram(datagram, CONTROL_HEADER_BYTES, counter);
    if (!plain) return false;
    // The peer may have been given a new address. Only its newest datagram can tell us so.
    if (counter >= this.#seenCounters.end) this.address = from;
    this.#seenCounters.add(counter);
    this.#seenCounters.mergeOldest(REPLAY_RANGES);
    this.heardAtMs = this.parts.clock.nowMs();
    this.#silentTicks = this.#notesSinceHeard = 0;

    const frames = c.tryDecode(framesCodec, plain);
    if (!frames) this.close('sent a frame that this release cannot read');
    for (const frame of frames ?? []) if (!this.isClosed) this.#onFrame(frame);
    return true;
  }

  onPiece(datagrams: Buffer, at: number, end: number): void {
    this.#inbox.onPiece(datagrams, at, end);
  }

  /**
   * The peer may have restarted and lost the channel. A reset can be forged, so it only shortens the wait for a pong.
   */
  onReset(): void {
    this.#silentTicks = Math.max(this.#silentTicks, TICKS_UNTIL_DEAD - TICKS_AFTER_RESET);
    this.#notesSinceHeard = Infinity;
    this.#watch();
  }

  close(why = 'was disconnected', tellPeer = true): void {
    if (this.isClosed) return;
    if (tellPeer) this.#frames.push({ kind: 'close' });
    this.#flush();
    this.isClosed = true;
    this.#stopWatching?.();
    this.#outbox.close();
    this.#inbox.close();
    this.user.onClosed(this.#closedError(why));
  }

  #closedError(why: string): LanStoreError {
    return new LanStoreError('unreachable', `${formatAddress(this.address)} ${why}.`);
  }

  #onFrame(frame: Frame): void {
    switch (frame.kind) {
      case 'inline':
        this.#inbox.onInline(frame);
        return this.#watch();
      case 'offer':
        this.#inbox.onOffer(frame);
        return this.#watch();
      case 'withdraw':
        return this.#inbox.onWithdraw(frame);
      case 'probe':
        return this.#inbox.onProbe(frame);
      case 'accept':
        return this.#outbox.onAccept(frame);
      case 'done':
        return this.#outbox.onDone(frame);
      case 'ack':
        return this.#outbox.onAck(frame);
      case 'note':
        return this.user.onMessage(frame.head, NO_BYTES, () => undefined);
      case 'ping':
        return this.#sendFrame({ kind: 'pong' });
      case 'pong':
        return;
      case 'close':
        return this.close('closed the channel', false);
    }
  }

  /**
   * Starts the timer that pings a silent peer. It runs only while an answer is due, so an idle channel costs nothing.
   */
  #watch(): void {
    if (this.isClosed) return;
    this.#stopWatching ??= every(this.parts.clock, TICK_MS, () => {
      this.#stalledTicks = this.#inbox.takeStall() ? this.#stalledTicks + 1 : 0;
      if (!this.isBusy && this.#notesSinceHeard <= UNANSWERED_NOTES) {
        this.#stopWatching?.();
        this.#stopWatching = undefined;
        this.#silentTicks = 0;
      } else if (++this.#silentTicks > TICKS_UNTIL_DEAD) this.close('does not answer');
      else if (this.#stalledTicks > TICKS_UNTIL_STALLED) this.close('gets no data through');
      else if (this.#silentTicks > 1) this.#sendFrame({ kind: 'ping' });
    });
  }

  #sendFrame(frame: Frame): void {
    if (this.isClosed) return;
    this.#frames.push(frame);
    this.#flushSoon();
  }

  #flushSoon(): void {
    if (this.#isFlushDue) return;
    this.#isFlushDue = true;
    this.parts.clock.soon(() => this.#flush());
  }

  #flush(): void {
    this.#isFlushDue = false;
    if (this.isClosed) return;
    const ack = this.#inbox.takeAck();
    const frames = ack ? [ack, ...this.#frames] : this.#frames;
    this.#frames = [];
    let encoded: Buffer[] = [];
    let usedBytes = 0;
    for (const frame of frames) {
      const bytes = c.encode(frameCodec, frame);
      if (usedBytes + bytes.length > MAX_FRAMES_BYTES || encoded.length === MAX_FRAMES) {
        this.#sendControl(encoded, usedBytes);
        encoded = [];
        usedBytes = 0;
      }
      encoded.push(bytes);
      usedBytes += bytes.length;
    }
    if (encoded.length > 0) this.#sendControl(encoded, usedBytes);
  }

  #sendControl(frames: Buffer[], frameBytes: number): void {
    const length = CONTROL_HEADER_BYTES + 1 + frameBytes + TAG_BYTES;
    const datagram = channelDatagram(Kind.control, this.params.remoteId, length);
    const counter = this.#nextCounter++;
    datagram.writeUIntLE(counter, CHANNEL_HEADER_BYTES, 6);
    let at = datagram.writeUInt8(frames.length, CONTROL_HEADER_BYTES);
    for (const frame of frames) at += frame.copy(datagram, at);
    this.params.keys.send.sealDatagram(datagram, CONTROL_HEADER_BYTES, counter);
    this.parts.network.send(datagram, this.address);
  }
}
