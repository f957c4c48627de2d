import { ownerOf } from './ballot.js';
import type { Log } from './log.js';
import type { MessageOf, Outgoing } from './messages.js';

/**
 * Follows the leader of the promised ballot, as a voter or a learner alike. It reports only what is
 * already durable, so its answers never wait for the disk.
 */
export class Follower {
  readonly kind = 'follower';
  readonly leader: number;
  readonly #log: Log;
  /** Remembered because the mark may overtake the entries it covers. */
  #leaderChosen = 0;
  #round = 0;
  #isAsked = false;
  #reported = { synced: 0, chosen: 0 };

  constructor(log: Log) {
    this.#log = log;
    this.leader = ownerOf(log.promised);
  }

  receive(message: MessageOf<'accept' | 'heartbeat'>): void {
    if (message.kind === 'accept') {
      this.#log.accept(message.firstSlot, message.values);
    } else {
      this.#round = Math.max(this.#round, message.round);
      this.#isAsked = true;
    }
    this.#leaderChosen = Math.max(this.#leaderChosen, message.chosen);
    this.#log.choose(this.#leaderChosen);
  }

  takeMessages(): Outgoing[] {
    const { promised: ballot, matched, durableMatched: synced, durableChosen: chosen } = this.#log;
    const hasNews = synced > this.#reported.synced || chosen > this.#reported.chosen;
    if (!hasNews && !this.#isAsked) return [];
    this.#isAsked = false;
    this.#reported = { synced, chosen };
    const report = { ballot, round: this.#round, received: matched, synced, chosen };
    return [{ to: this.leader, message: { kind: 'accepted', ...report } }];
  }
}
