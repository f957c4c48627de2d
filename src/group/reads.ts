/**
 * Linearizable reads: the requests to confirm leadership that wait for a round of heartbeats. The leader owns them.
 *
 * Invariant: a request is confirmed only by a round that began after it was made. Concurrent requests share a round.
 */

export interface Confirmation {
  token: number;
  /** A state machine that has applied this slot reflects all that was chosen before the request. */
  slot: number;
}

export class ReadRounds {
  #round = 0;
  #waiting: { token: number; round: number }[] = [];

  get round(): number {
    return this.#round;
  }

  request(token: number): void {
    this.#waiting.push({ token, round: this.#round + 1 });
  }

  /** Begins a round if any request waits for one. */
  begin(): boolean {
    if (this.#waiting.at(-1)?.round !== this.#round + 1) return false;
    this.#round++;
    return true;
  }

  takeConfirmed(answeredRound: number, slot: number): Confirmation[] {
    const confirmed = this.#waiting.filter(({ round }) => round <= answeredRound);
    this.#waiting = this.#waiting.slice(confirmed.length);
    return confirmed.map(({ token }) => ({ token, slot }));
  }
}
