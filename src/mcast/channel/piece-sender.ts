/**
 * Sends the bytes of accepted messages as pieces, a batch in each turn that the scheduler gives it. The outbox owns it.
 *
 * Invariant: pieces stay within the receiver's credit and the congestion window. Every piece has a new sequence number,
 * and bytes are sent again only when the receiver's answers show that they are missing.
 */
import type { Cancel, Clock } from '../../base/clock.js';
import type { Congestion } from './congestion.js';
import {
  HEADER_BYTES,
  Kind,
  PIECE_HEADER_BYTES,
  SMALL_DATAGRAM_BYTES,
  writeHeader,
} from '../datagram.js';
import { InFlightPieces, type SentRun } from './in-flight-pieces.js';
import type { Frame, FrameOf } from './frames.js';
import type { SendResult } from '../network.js';
import type { RangeSet } from './range-set.js';
import type { BatchSource, Scheduler } from './scheduler.js';
import type { StallMonitor } from './stall-monitor.js';

/** One send carries at most 64 KiB, and at most 64 datagrams on older kernels. */
const BATCH_BYTES = 65_000;
/**
 * After this many rounds in which probes arrive and full pieces do not, the path's MTU is taken to be too small for
 * them.
 */
const BLACK_HOLE_ROUNDS = 6;
/** How often in a window the sender asks for an acknowledgement. With two, a long path loses a quarter of its rate. */
const ACKS_PER_WINDOW = 3;

/** Batches are built and sent in one step, so one buffer serves the process. */
const batchSpace = Buffer.allocUnsafeSlow(BATCH_BYTES);

/** A large message as it is sent: its sealed head and its body, and the byte ranges that are still to go. */
export interface AcceptedMessage {
  id: number;
  head: Buffer;
  body: Buffer;
  unsent: RangeSet;
}

export interface PieceSenderParts {
  clock: Clock;
  scheduler: Scheduler;
  stalls: StallMonitor;
  congestion: Congestion;
  remoteChannel: number;
  nextMessage(): AcceptedMessage | undefined;
  sendFrame(frame: Frame): void;
  sendBatch(batch: Buffer, datagramBytes: number): SendResult;
}

export class PieceSender implements BatchSource {
  nextSequence = 0;
  #inFlightPieces = new InFlightPieces();
  #creditLimit = 0;
  #lastProbe = -1;
  #heardAtMs = 0;
  #sentSinceAsking = 0;
  #roundsWithoutFullPiece = 0;
  #cancelPause: Cancel | undefined;

  constructor(
    private readonly parts: PieceSenderParts,
    public datagramBytes: number,
  ) {}

  onAck({ ranges, limit }: FrameOf<'ack'>): void {
    // Numbers that we have not used yet came from altered pieces.
    while ((ranges.at(-2) ?? -1) >= this.nextSequence) ranges.splice(-2);
    const { clock, congestion, scheduler, stalls } = this.parts;
    const nowMs = (this.#heardAtMs = clock.nowMs());
    const inFlight = this.#inFlightPieces.count;
    const probeArrived = (ranges.at(-1) ?? 0) > this.#lastProbe;
    const outcome = this.#inFlightPieces.settle(ranges, probeArrived ? this.#lastProbe : -1);
    this.#creditLimit = limit;
    if (outcome.acknowledged > 0) {
      const sentAtMs = outcome.acknowledgedSentAtMs;
      congestion.onRoundTrip(nowMs - sentAtMs, stalls.since(sentAtMs));
      congestion.onAcknowledged(outcome.acknowledged, inFlight, sentAtMs, nowMs);
    }
    if (outcome.lost > 0) {
      congestion.onLost(outcome.lostSentAtMs, nowMs);
      scheduler.pushbacks++;
    }
    if (outcome.acknowledgedFull > 0) this.#roundsWithoutFullPiece = 0;
    else if (outcome.lost > 0 && ++this.#roundsWithoutFullPiece >= BLACK_HOLE_ROUNDS) {
      this.datagramBytes = SMALL_DATAGRAM_BYTES;
    }
    scheduler.wake(this);
  }

  /**
   * Called when the receiver still lacks a part of the message. If all pieces were acknowledged, the header of one was
   * altered in transit. Nobody knows which, so the whole message is sent again.
   */
  resendIfSettled({ head, body, unsent }: AcceptedMessage): void {
    if (unsent.rangeCount === 0 && !this.#inFlightPieces.carries(unsent))
      unsent.add(0, head.length + body.length);
  }

  /** Asks what arrived, if an acknowledgement is overdue. Nothing is resent on a guess. */
  probeIfOverdue(): void {
    const { clock, congestion } = this.parts;
    if (this.#inFlightPieces.count === 0 && !this.parts.nextMessage()) return;
    if (clock.nowMs() - this.#heardAtMs < congestion.timeoutMs) return;
    this.#lastProbe = this.nextSequence++;
    this.parts.sendFrame({ kind: 'probe', sequence: this.#lastProbe });
  }

  sendBatch(): 'sent' | 'idle' | 'blocked' {
    const { clock, congestion } = this.parts;
    const message = this.parts.nextMessage();
    const sendable = this.#sendable();
    const nowMs = clock.nowMs();
    if (!message || sendable === 0 || this.#waitsForPacing(nowMs)) return 'idle';

    const runs = this.#plan(message, sendable, nowMs);
    const count = runs.reduce((sum, run) => sum + run.count, 0);
    const wantsAck = this.#wantsAck(count);
    const result = this.parts.sendBatch(this.#build(message, runs, wantsAck), this.datagramBytes);
    if (result === 'blocked') return result;
    if (result === 'too-big' && this.datagramBytes > SMALL_DATAGRAM_BYTES) {
      this.datagramBytes = SMALL_DATAGRAM_BYTES;
      return 'sent';
    }
    if (this.#inFlightPieces.count === 0) this.#heardAtMs = nowMs;
    this.#sentSinceAsking = wantsAck ? 0 : this.#sentSinceAsking + count;
    for (const run of runs) {
      message.unsent.remove(run.start, run.end);
      this.#inFlightPieces.add(run);
    }
    this.nextSequence += count;
    congestion.onSent(count, nowMs);
    this.parts.stalls.watch();
    return 'sent';
  }

  /** With no message open, an acknowledgement that never came no longer matters. */
  forgetInFlight(): void {
    if (this.#inFlightPieces.count > 0) this.#inFlightPieces = new InFlightPieces();
  }

  close(): void {
    this.#cancelPause?.();
  }

  /**
   * How many datagrams may be sent now. It is 0 if the batch would be small and enough is in flight to bring an
   * acknowledgement.
   */
  #sendable(): number {
    const inFlight = this.#inFlightPieces.count;
    const max = Math.floor(BATCH_BYTES / this.datagramBytes);
    const byWindow = Math.floor(this.parts.congestion.window) - inFlight;
    const sendable = Math.min(byWindow, this.#creditLimit - this.nextSequence, max);
    return sendable <= 0 || (sendable < max && 2 * sendable < inFlight) ? 0 : sendable;
  }

  /** Whether this batch asks for an acknowledgement. A message's last piece is acknowledged without being asked. */
  #wantsAck(count: number): boolean {
    const credit = this.#creditLimit - this.nextSequence + this.#inFlightPieces.count;
    const window = Math.min(credit, this.parts.congestion.window);
    return ACKS_PER_WINDOW * (this.#sentSinceAsking + count) >= window;
  }

  #waitsForPacing(nowMs: number): boolean {
    const pauseMs = this.parts.congestion.pauseMs(nowMs);
    if (pauseMs <= 0) return false;
    this.#cancelPause ??= this.parts.clock.after(pauseMs, () => {
      this.#cancelPause = undefined;
      this.parts.scheduler.wake(this);
    });
    return true;
  }

  /** Plans a batch from the lowest unsent bytes, so lost ones go first. Only a batch's last datagram may be short. */
  #plan({ unsent }: AcceptedMessage, sendable: number, sentAtMs: number): SentRun[] {
    const pieceBytes = this.datagramBytes - PIECE_HEADER_BYTES;
    const runs: SentRun[] = [];
    for (let at = 0, used = 0; used < sendable && at < unsent.bounds.length; at += 2) {
      const start = unsent.bounds[at] ?? 0;
      const end = Math.min(unsent.bounds[at + 1] ?? 0, start + (sendable - used) * pieceBytes);
      const count = Math.ceil((end - start) / pieceBytes);
      runs.push({
        sequence: this.nextSequence + used,
        count,
        unsent,
        start,
        end,
        pieceBytes,
        sentAtMs,
      });
      used += count;
      if ((end - start) % pieceBytes !== 0) break;
    }
    return runs;
  }

  #build({ id, head, body }: AcceptedMessage, runs: SentRun[], wantsAck: boolean): Buffer {
    let at = 0;
    let lastAt = 0;
    for (const run of runs) {
      for (
        let start = run.start, sequence = run.sequence;
        start < run.end;
        start += run.pieceBytes
      ) {
        const end = Math.min(run.end, start + run.pieceBytes);
        writeHeader(batchSpace, at, Kind.piece, PIECE_HEADER_BYTES + end - start);
        batchSpace.writeUInt32LE(this.parts.remoteChannel, at + HEADER_BYTES);
        batchSpace.writeUInt32LE(sequence++, at + HEADER_BYTES + 4);
        batchSpace.writeUInt32LE(id, at + HEADER_BYTES + 8);
        batchSpace.writeUInt32LE(start, at + HEADER_BYTES + 12);
        lastAt = at;
        at += PIECE_HEADER_BYTES;
        if (start < head.length) at += head.copy(batchSpace, at, start, Math.min(end, head.length));
        if (end > head.length)
          at += body.copy(batchSpace, at, Math.max(0, start - head.length), end - head.length);
      }
    }
    if (wantsAck) writeHeader(batchSpace, lastAt, Kind.askingPiece, at - lastAt);
    return batchSpace.subarray(0, at);
  }
}
