/**
 * What the leader knows of one follower, and how much it may send there. The leader owns it, and none of it is
 * persisted.
 *
 * A follower starts out probed: it gets only heartbeats until it reports where its log ends. It is probed again
 * whenever entries seem lost, so nothing large is sent twice to a node that does not answer.
 */
import { TICKS } from './limits.js';
import type { MessageOf } from './messages.js';

/** Entries seem lost after this long without progress, times a backoff that doubles up to MAX_BACKOFF. */
const MIN_RESEND_TICKS = 2;
const MAX_BACKOFF = 8;
/** A pessimistic rate (8 Mbit/s), so that a large batch on a shared link is not taken for lost. */
const SLOW_BYTES_PER_TICK = 256 * 1024;
/** The most `accept` messages that a follower may have been sent and not yet synced. */
const MAX_BATCHES = 64;

interface SentBatch {
  lastSlot: number;
  bytes: number;
}

export class FollowerProgress {
  /**
   * A late report cannot lower these three marks. Only a follower that has lost its log has `synced` and `chosen`
   * reset.
   */
  synced = 0;
  chosen = 0;
  round = 0;

  hasForgotten = false;
  silentTicks = 0;
  isHeartbeatDue = true;
  /** The highest chosen mark that was sent along with or after the entries it covers. */
  toldChosen = 0;
  /** A listener follows the log by multicast, and gets by unicast only what it turns out to lack. */
  isListener = false;
  /** The last slot that a listener should have had when it last reported. */
  dueSlot = 0;

  #isProbing = true;
  #sent = 0;
  /**
   * How far the follower has the log in memory. It falls when the follower restarts and loses what it had not synced.
   */
  #received = 0;
  #unsynced: SentBatch[] = [];
  #stalledTicks = 0;
  #backoff = 1;

  get isProbing(): boolean {
    return this.#isProbing;
  }

  get isAbsent(): boolean {
    return this.silentTicks >= TICKS.absence;
  }

  get sent(): number {
    return this.#sent;
  }

  /** The bytes that have been sent and not yet received, which the transport still holds. */
  get transitBytes(): number {
    if (this.#isProbing || this.#received >= this.#sent) return 0;
    return this.#unsynced.reduce(
      (sum, { lastSlot, bytes }) => (lastSlot > this.#received ? sum + bytes : sum),
      0,
    );
  }

  fitsWindow(windowBytes: number): boolean {
    return this.#unsynced.length < MAX_BATCHES && this.#unsyncedBytes() < windowBytes;
  }

  recordSent(batch: SentBatch): void {
    this.#unsynced.push(batch);
    this.#sent = batch.lastSlot;
  }

  recordReport(report: MessageOf<'accepted'>): void {
    this.silentTicks = 0;
    this.hasForgotten = report.hasForgotten ?? false;
    if (this.hasForgotten) this.synced = this.chosen = 0;
    this.synced = Math.max(this.synced, report.synced);
    this.chosen = Math.max(this.chosen, report.chosen);
    this.round = Math.max(this.round, report.round);

    const received = Math.max(report.received, this.synced);
    if (received > this.#received) {
      this.#stalledTicks = 0;
      this.#backoff = 1;
    }
    this.#received = received;
    this.#sent = this.#isProbing ? received : Math.max(this.#sent, received);
    this.#isProbing = false;
    this.#unsynced = this.#unsynced.filter(
      ({ lastSlot }) => lastSlot > this.synced && lastSlot <= this.#sent,
    );
  }

  tick(): void {
    this.silentTicks++;
    // A follower that has everything in memory is waiting for its disk: resending would not help.
    if (this.#isProbing || this.#received >= this.#sent) {
      this.#stalledTicks = 0;
      return;
    }
    const transferTicks = Math.floor(this.#unsyncedBytes() / SLOW_BYTES_PER_TICK);
    if (++this.#stalledTicks <= MIN_RESEND_TICKS * this.#backoff + transferTicks) return;
    this.#isProbing = true;
    this.#stalledTicks = 0;
    this.#backoff = Math.min(this.#backoff * 2, MAX_BACKOFF);
  }

  #unsyncedBytes(): number {
    return this.#unsynced.reduce((sum, { bytes }) => sum + bytes, 0);
  }
}
