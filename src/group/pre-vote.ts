/**
 * The pre-vote role: asks whether a quorum would promise a new ballot before making one, so that a node that is cut
 * off, or cannot hear, never raises anyone's promise. The replica creates one for each attempt.
 *
 * Contract: it changes nothing in the log, so its messages need no sync. Safety does not depend on it.
 */
import type { Ballot } from './ballot.js';
import type { Log } from './log.js';
import type { MessageOf, AddressedMessage } from './messages.js';
import { quorumHasAnswered } from './quorum.js';

export class PreVote {
  readonly kind = 'preVote';
  readonly #log: Log;
  /** Tells the answers to this pre-vote from those to earlier ones. */
  readonly #number: number;
  /** The members that have granted the pre-vote, and whether each may have forgotten a vote. */
  readonly #granted: Map<number, boolean>;
  highestBallot: Ballot;
  ageTicks = 0;
  #isDue = true;

  constructor(id: number, log: Log, number: number, ballotToBeat: Ballot) {
    this.#log = log;
    this.#number = number;
    this.#granted = new Map([[id, log.hasForgotten]]);
    this.highestBallot = Math.max(log.promised, ballotToBeat);
  }

  get isWon(): boolean {
    return quorumHasAnswered(this.#log.voters, this.#granted);
  }

  tick(): void {
    this.ageTicks++;
    this.#isDue = true;
  }

  receive(
    from: number,
    { poll, promised, hasForgotten = false }: MessageOf<'preVoteGranted'>,
  ): void {
    if (poll !== this.#number) return;
    this.#granted.set(from, hasForgotten);
    this.highestBallot = Math.max(this.highestBallot, promised);
  }

  takeMessages(): AddressedMessage[] {
    if (!this.#isDue) return [];
    this.#isDue = false;
    const message = { kind: 'preVote', poll: this.#number, chosen: this.#log.chosen } as const;
    return this.#log.voters.filter((id) => !this.#granted.has(id)).map((to) => ({ to, message }));
  }
}
