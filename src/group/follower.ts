/**
 * The follower role, for voters and learners alike: accepts the entries of the promised ballot's leader, and reports
 * how far it has got. The replica creates one when it first hears that leader.
 *
 * Contract: a report's `synced` and `chosen` are read from the log's durable marks, and only `synced` counts as a vote.
 * A report therefore never waits for the disk, and may be sent while a sync is running.
 */
import { ownerOf } from './ballot.js';
import type { Log } from './log.js';
import type { MessageOf, AddressedMessage } from './messages.js';
import { TICKS } from './limits.js';

export class Follower {
  readonly kind = 'follower';
  readonly leader: number;
  /** The longest pause between the leader's heartbeats. */
  idleTicks: number = TICKS.idleHeartbeat;
  readonly #log: Log;
  /** The leader's chosen mark. It is remembered because it may arrive before the entries that it covers. */
  #leaderChosen = 0;
  #leaderFloor = 0;
  /** The last slot that the leader sent by unicast. Progress is reported unasked until this slot is reported chosen. */
  #owedSlot = 0;
  #round = 0;
  /** Whether a report is due at once: a heartbeat has come, or a broadcast has shown a gap. */
  #isAsked = false;
  #reported = { synced: 0, chosen: 0 };

  constructor(log: Log) {
    this.#log = log;
    this.leader = ownerOf(log.promised);
  }

  get needsSnapshot(): boolean {
    return this.#log.matched < this.#leaderFloor;
  }

  receive(message: MessageOf<'accept' | 'broadcast' | 'heartbeat'>): void {
    if (message.kind === 'heartbeat') {
      this.#round = Math.max(this.#round, message.round);
      this.#leaderFloor = Math.max(this.#leaderFloor, message.floor);
      this.idleTicks = message.idleTicks;
      this.#isAsked = true;
      this.#log.hasForgotten ||= (message.synced ?? 0) > this.#log.durableMatched;
      this.#learn(message.chosen);
      return;
    }
    const lastSlot = message.firstSlot + message.values.length - 1;
    this.#log.accept(message.firstSlot, message.values);
    if (message.kind === 'accept') this.#owedSlot = Math.max(this.#owedSlot, lastSlot);
    else this.#isAsked ||= this.#log.matched < lastSlot;
    this.#learn(message.kind === 'accept' ? message.chosen : lastSlot);
  }

  takeMessages(): AddressedMessage[] {
    const { promised: ballot, matched, durableMatched: synced, durableChosen: chosen } = this.#log;
    const hasNews = synced > this.#reported.synced || chosen > this.#reported.chosen;
    if (!(hasNews && this.#reported.chosen < this.#owedSlot) && !this.#isAsked) return [];
    this.#isAsked = false;
    this.#reported = { synced, chosen };
    const { hasForgotten } = this.#log;
    const report = { ballot, round: this.#round, received: matched, synced, chosen, hasForgotten };
    return [{ to: this.leader, message: { kind: 'accepted', ...report } }];
  }

  #learn(chosen: number): void {
    this.#leaderChosen = Math.max(this.#leaderChosen, chosen);
    this.#log.choose(this.#leaderChosen);
  }
}
