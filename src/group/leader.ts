import { entryBytes, type Value } from './entries.js';
import { type Sizes, TICKS } from './limits.js';
import type { Log } from './log.js';
import type { Message, MessageOf, Outgoing } from './messages.js';
import { Progress } from './progress.js';
import { majorityAgrees, mayFollow, reachedBy, reachedByMajority } from './quorum.js';
import { type Confirmation, ReadRounds } from './reads.js';
import { planRecovery, type VoterChange } from './recovery.js';

/** A learner that answered this recently may be promoted. */
const ANSWERING_TICKS = 2;
/** How long a learner that was named for promotion gets a voter's heartbeats. */
const NOMINATION_TICKS = 64;
/** Learners wait while this many windows are in transit, as when a whole lab starts together. */
const MOST_TRANSIT_WINDOWS = 8;

/** Phase 2, for the ballot that the log has promised to its own node and that a candidate won. */
export class Leader {
  readonly kind = 'leader';
  readonly #id: number;
  readonly #log: Log;
  readonly #sizes: Sizes;
  readonly #followers = new Map<number, Progress>();
  readonly #reads = new ReadRounds();
  readonly #nominatedUntilTick = new Map<number, number>();
  /** Proposed and not yet chosen, in order. Only recovery can leave more than one. */
  readonly #changes: VoterChange[];
  /** No earlier ballot has chosen, or can choose, a slot above this one. */
  readonly #lastRecovered: number;
  /** What a learner must know to count as caught up. It trails the chosen mark by up to a tick. */
  #caughtUpSlot: number;
  #ticks = 0;

  constructor(id: number, log: Log, sizes: Sizes, members: readonly number[]) {
    this.#id = id;
    this.#log = log;
    this.#sizes = sizes;
    const { values, changes } = planRecovery(log);
    log.accept(log.chosen + 1, values);
    this.#changes = changes;
    this.#lastRecovered = this.#caughtUpSlot = log.lastSlot;
    this.setMembers(members);
  }

  get hasMajority(): boolean {
    return majorityAgrees(
      this.#log.voters,
      (id) => id === this.#id || this.#followers.get(id)?.isAbsent === false,
    );
  }

  setMembers(members: readonly number[]): void {
    const ids = new Set([...members, ...this.#seated()]);
    ids.delete(this.#id);
    for (const id of this.#followers.keys()) {
      if (ids.has(id)) continue;
      this.#followers.delete(id);
      this.#nominatedUntilTick.delete(id);
    }
    for (const id of ids) if (!this.#followers.has(id)) this.#followers.set(id, new Progress());
  }

  propose(value: Value): number {
    this.#log.accept(this.#log.lastSlot + 1, [value]);
    return this.#log.lastSlot;
  }

  proposeVoter(id: number): boolean {
    const learner = this.#followers.get(id);
    if (!learner || this.#seated().includes(id)) return false;
    // An idle learner is asked too seldom to tell whether it is answering now.
    this.#nominatedUntilTick.set(id, this.#ticks + NOMINATION_TICKS);
    const voters = [...this.#log.voters, id];
    const isSettled = this.#changes.length === 0 && this.#isRecovered();
    const isFit = learner.chosen >= this.#caughtUpSlot && learner.silentTicks <= ANSWERING_TICKS;
    if (!isSettled || !isFit || !mayFollow(this.#log.voters, voters)) return false;
    this.#changes.push({ slot: this.propose({ kind: 'voters', voters }), voters });
    return true;
  }

  confirm(token: number): void {
    this.#reads.request(token);
  }

  heldThrough(count: number): number {
    const marks = Array.from(this.#followers.values(), ({ chosen }) => chosen);
    return reachedBy(Math.max(count, 1), [this.#log.durableChosen, ...marks]);
  }

  tick(): void {
    this.#ticks++;
    this.#caughtUpSlot = Math.max(this.#caughtUpSlot, this.#log.chosen);
    const seated = this.#seated();
    for (const [id, follower] of this.#followers) {
      follower.tick();
      const isNominated = this.#ticks <= (this.#nominatedUntilTick.get(id) ?? 0);
      const isBehind = follower.chosen < this.#log.lastSlot && !follower.isAbsent;
      const isVotersTurn = seated.includes(id) && this.#ticks % TICKS.voterHeartbeat === 0;
      const isIdleTurn = (this.#ticks + id) % TICKS.idleHeartbeat === 0;
      follower.isHeartbeatDue ||= isVotersTurn || isNominated || isBehind || isIdleTurn;
    }
  }

  receive(from: number, report: MessageOf<'accepted'>): void {
    const { ballot, round, received, synced, chosen } = report;
    const isPossible = chosen <= synced && synced <= received && received <= this.#log.lastSlot;
    if (ballot !== this.#log.promised || !isPossible || round > this.#reads.round) return;
    this.#followers.get(from)?.recordReport(report);
    this.advanceChosen();
  }

  /** Slots are chosen in order, each by a majority of the voters that the slots before it name. */
  advanceChosen(): void {
    for (;;) {
      const synced = reachedByMajority(this.#log.voters, (id) =>
        id === this.#id ? this.#log.durableMatched : (this.#followers.get(id)?.synced ?? 0),
      );
      const changeSlot = this.#changes[0]?.slot ?? Infinity;
      this.#log.choose(Math.min(synced, changeSlot));
      if (this.#log.chosen < changeSlot) return;
      this.#changes.shift();
      this.#caughtUpSlot = Math.max(this.#caughtUpSlot, changeSlot);
    }
  }

  /**
   * Whoever chose the slot after our chosen mark would have needed a majority of our present
   * voters. If they answer our round, nobody had done so when the round was asked for.
   */
  takeConfirmed(): Confirmation[] {
    if (!this.#isRecovered()) return [];
    const answered = reachedByMajority(this.#log.voters, (id) =>
      id === this.#id ? Infinity : (this.#followers.get(id)?.round ?? 0),
    );
    return this.#reads.takeConfirmed(answered, this.#log.chosen);
  }

  /** Entries go out before the leader's own sync, which then overlaps with the followers'. */
  takeMessages(): Outgoing[] {
    // A sole voter leads before its ballot is durable, and a crash could make it use it again.
    if (!this.#log.isPromiseDurable) return [];
    const isNewRound = this.#reads.begin();
    const seated = this.#seated();
    let spareBytes = MOST_TRANSIT_WINDOWS * this.#sizes.windowBytes;
    for (const follower of this.#followers.values()) spareBytes -= follower.transitBytes;
    const outgoing: Outgoing[] = [];
    for (const [to, follower] of this.#followers) {
      const isSeated = seated.includes(to);
      if (follower.isHeartbeatDue || (isNewRound && isSeated)) {
        outgoing.push({ to, message: this.#heartbeat(follower) });
      }
      if (!isSeated && spareBytes <= 0) continue;
      spareBytes += follower.transitBytes;
      for (const message of this.#feed(follower)) outgoing.push({ to, message });
      spareBytes -= follower.transitBytes;
    }
    return outgoing;
  }

  #heartbeat(follower: Progress): Message {
    const { promised: ballot, chosen } = this.#log;
    follower.isHeartbeatDue = false;
    return { kind: 'heartbeat', ballot, chosen, round: this.#reads.round };
  }

  #feed(follower: Progress): Message[] {
    if (follower.isProbed || follower.isAbsent) return [];
    const { promised: ballot, chosen, lastSlot } = this.#log;
    const accepts: Message[] = [];
    while (follower.sent < lastSlot && follower.hasRoom(this.#sizes.windowBytes)) {
      const firstSlot = follower.sent + 1;
      const page = this.#log.page(firstSlot, lastSlot, this.#sizes.pageBytes);
      const bytes = page.reduce((sum, entry) => sum + entryBytes(entry), 0);
      follower.recordSent({ lastSlot: follower.sent + page.length, bytes });
      const values = page.map(({ value }) => value);
      accepts.push({ kind: 'accept', ballot, firstSlot, chosen, values });
    }
    const usable = Math.min(chosen, follower.sent);
    if (accepts.length === 0 && usable > Math.max(follower.toldChosen, follower.chosen)) {
      accepts.push({ kind: 'accept', ballot, firstSlot: follower.sent + 1, chosen, values: [] });
    }
    follower.toldChosen = usable;
    return accepts;
  }

  #isRecovered(): boolean {
    return this.#log.chosen >= this.#lastRecovered;
  }

  /** The voters, and those who are about to be. */
  #seated(): number[] {
    return [this.#log.voters, ...this.#changes.map(({ voters }) => voters)].flat();
  }
}
