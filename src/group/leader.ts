/**
 * The leader role: phase 2 of Paxos, for the ballot that a candidate has won. It proposes the recovered values again,
 * appends new ones, sends them to the followers and decides when a slot is chosen. The replica owns it, and it owns
 * what is known of each follower.
 *
 * Contract:
 * - Nothing is sent until the ballot is durable. Entries may be sent before the leader has synced them itself.
 * - A slot is chosen once a quorum of its voters has synced it. The leader counts itself only up to its durable mark.
 * - No read is confirmed, and no change of voters proposed, until every recovered slot is chosen.
 */
import { entryBytes, type LogValue } from './entries.js';
import { LISTENERS_PER_TICK, type Sizes, TICKS } from './limits.js';
import type { Log } from './log.js';
import type { Message, MessageOf, AddressedMessage } from './messages.js';
import { FollowerProgress } from './progress.js';
import { mayFollow, quorumAgrees, reachedBy, reachedByQuorum } from './quorum.js';
import { type Confirmation, ReadRounds } from './reads.js';
import { planRecovery, relinkRecovery, type VotersEntry } from './recovery.js';
import { LogBroadcaster } from './log-broadcaster.js';

/** A member counts as answering if it was heard within this many ticks. Only then may it be promoted or take over. */
const ANSWERING_TICKS = 2;
/** How long a learner gets its entries by unicast, like a voter, after `feedDirectly`. */
const DIRECT_FEED_TICKS = 64;
/** Learners get no entries while this many windows are in transit in all, as when a whole lab starts together. */
const MAX_TRANSIT_WINDOWS = 8;

export interface Members {
  ids: readonly number[];
  /**
   * How many members must hold a write promptly. One more than that is fed by unicast, and other learners are
   * listeners.
   */
  copies: number;
}

export class Leader {
  readonly kind = 'leader';
  readonly #id: number;
  readonly #log: Log;
  readonly #sizes: Sizes;
  readonly #followers = new Map<number, FollowerProgress>();
  readonly #reads = new ReadRounds();
  readonly #broadcasts: LogBroadcaster;
  readonly #fedDirectlyUntilTick = new Map<number, number>();
  /** The changes of voters that are proposed and not yet chosen, in order. Only recovery can leave more than one. */
  readonly #changes: VotersEntry[];
  /** No earlier ballot has chosen, or can choose, a slot above this one. */
  readonly #lastRecovered: number;
  /** The chosen mark that a learner must report to count as caught up. It trails the leader's by up to a tick. */
  #caughtUpSlot: number;
  #ticks = 0;
  #members: Members;
  #successor: number | undefined;
  /** The last voter that was asked to take over. */
  askedSuccessor: number | undefined;
  /** The longest pause between a follower's heartbeats. */
  idleTicks: number = TICKS.idleHeartbeat;

  constructor(id: number, log: Log, sizes: Sizes, members: Members) {
    this.#members = members;
    this.#broadcasts = new LogBroadcaster(log, sizes);
    this.#id = id;
    this.#log = log;
    this.#sizes = sizes;
    const { values, changes } = planRecovery(log);
    log.accept(log.chosen + 1, relinkRecovery(log, values));
    this.#changes = changes;
    this.#lastRecovered = this.#caughtUpSlot = log.lastSlot;
    this.setMembers(members);
  }

  get hasMajority(): boolean {
    return this.#isMostlyPresent(this.#log.voters);
  }

  setMembers(members: Members): void {
    this.#members = members;
    const ids = new Set([...members.ids, ...this.#currentAndNextVoters()]);
    ids.delete(this.#id);
    for (const id of this.#followers.keys()) {
      if (ids.has(id)) continue;
      this.#followers.delete(id);
      this.#fedDirectlyUntilTick.delete(id);
    }
    for (const id of ids)
      if (!this.#followers.has(id)) this.#followers.set(id, new FollowerProgress());
    this.#sortListeners();
  }

  propose(value: LogValue, beginsChain = false): number {
    return this.#log.append(value, beginsChain);
  }

  /** Sends a listener its entries by unicast for the next DIRECT_FEED_TICKS. */
  feedDirectly(id: number): void {
    const follower = this.#followers.get(id);
    if (!follower) return;
    this.#fedDirectlyUntilTick.set(id, this.#ticks + DIRECT_FEED_TICKS);
    follower.isHeartbeatDue ||= follower.isListener;
    follower.isListener = false;
  }

  chosenBy(id: number): number {
    return this.#followers.get(id)?.chosen ?? 0;
  }

  proposeVoter(id: number): boolean {
    const learner = this.#followers.get(id);
    if (!learner || this.#currentAndNextVoters().includes(id)) return false;
    // An idle learner is asked too seldom to tell whether it is answering now.
    this.feedDirectly(id);
    return this.#isCaughtUp(learner) && this.#proposeChange([...this.#log.voters, id]);
  }

  proposeRemoval(id: number): boolean {
    const voters = this.#log.voters.filter((voter) => voter !== id);
    return id !== this.#id && this.#isMostlyPresent(voters) && this.#proposeChange(voters);
  }

  handOver(id: number): boolean {
    const successor = this.#followers.get(id);
    if (!successor || !this.#log.voters.includes(id) || !this.#isCaughtUp(successor)) return false;
    this.#successor = this.askedSuccessor = id;
    return true;
  }

  confirm(token: number): void {
    this.#reads.request(token);
  }

  /** The highest slot that `count` members have synced and durably know to be chosen. */
  heldThrough(count: number): number {
    const marks = Array.from(this.#followers.values(), ({ chosen }) => chosen);
    return reachedBy(Math.max(count, 1), [this.#log.durableChosen, ...marks]);
  }

  tick(): void {
    this.#ticks++;
    this.#caughtUpSlot = Math.max(this.#caughtUpSlot, this.#log.chosen);
    this.#broadcasts.tick(this.#sortListeners() > 0);
    const voters = this.#currentAndNextVoters();
    for (const [id, follower] of this.#followers) {
      follower.tick();
      const isBehind = follower.chosen < this.#lastSlotFor(follower) && !follower.isAbsent;
      const isTurn = voters.includes(id)
        ? this.#ticks % TICKS.voterHeartbeat === 0
        : (this.#ticks + id) % (follower.isListener ? this.idleTicks : TICKS.idleHeartbeat) === 0;
      follower.isHeartbeatDue ||=
        isTurn || isBehind || (this.#isFedDirectly(id) && !voters.includes(id));
    }
  }

  receive(from: number, report: MessageOf<'accepted'>): void {
    const { ballot, round, received, synced, chosen } = report;
    const isPossible = chosen <= synced && synced <= received && received <= this.#log.lastSlot;
    if (ballot !== this.#log.promised || !isPossible || round > this.#reads.round) return;
    const follower = this.#followers.get(from);
    if (!follower) return;
    follower.recordReport(report);
    follower.dueSlot = this.#broadcasts.deliveredSlot;
    this.advanceChosen();
  }

  /** Slots are chosen in order, each by a majority of the voters that the slots before it name. */
  advanceChosen(): void {
    for (;;) {
      const synced = this.#reachedByQuorum((id) =>
        id === this.#id ? this.#log.durableMatched : (this.#followers.get(id)?.synced ?? 0),
      );
      const changeSlot = this.#changes[0]?.slot ?? Infinity;
      this.#log.choose(Math.min(synced, changeSlot));
      if (this.#log.chosen < changeSlot) return;
      this.#changes.shift();
      this.setMembers(this.#members);
      this.#caughtUpSlot = Math.max(this.#caughtUpSlot, changeSlot);
    }
  }

  /**
   * The reads whose heartbeat round a quorum has answered. Another leader would have needed a majority of the present
   * voters to choose the slot after our chosen mark, so none had done so when the read was requested.
   */
  takeConfirmed(): Confirmation[] {
    if (!this.#isRecovered()) return [];
    const answered = this.#reachedByQuorum((id) =>
      id === this.#id ? Infinity : (this.#followers.get(id)?.round ?? 0),
    );
    return this.#reads.takeConfirmed(answered, this.#log.chosen);
  }

  /** The driver may send these before the leader's own sync, which then overlaps with those of the followers. */
  takeMessages(): AddressedMessage[] {
    // A sole voter leads before its ballot is durable, and a crash could make it use it again.
    if (!this.#log.isPromiseDurable) return [];
    const isNewRound = this.#reads.begin();
    const voters = this.#currentAndNextVoters();
    let spareBytes = MAX_TRANSIT_WINDOWS * this.#sizes.windowBytes;
    for (const follower of this.#followers.values()) spareBytes -= follower.transitBytes;
    const outgoing = this.#broadcasts.take();
    if (this.#successor !== undefined)
      outgoing.push({
        to: this.#successor,
        message: { kind: 'handOver', ballot: this.#log.promised },
      });
    this.#successor = undefined;
    for (const [to, follower] of this.#followers) {
      const isVoter = voters.includes(to);
      if (follower.isHeartbeatDue || (isNewRound && isVoter)) {
        outgoing.push({ to, message: this.#heartbeat(follower) });
      }
      if (!isVoter && spareBytes <= 0) continue;
      spareBytes += follower.transitBytes;
      for (const message of this.#feed(follower)) outgoing.push({ to, message });
      spareBytes -= follower.transitBytes;
    }
    return outgoing;
  }

  #heartbeat(follower: FollowerProgress): Message {
    const { promised: ballot, chosen, floor } = this.#log;
    follower.isHeartbeatDue = false;
    return {
      kind: 'heartbeat',
      ballot,
      chosen,
      round: this.#reads.round,
      floor,
      idleTicks: this.idleTicks,
      synced: follower.synced,
    };
  }

  /** The `accept` messages that fit the follower's window, or an empty one that announces a new chosen mark. */
  #feed(follower: FollowerProgress): Message[] {
    const { promised: ballot, chosen, floor } = this.#log;
    if (follower.isProbing || follower.isAbsent || follower.sent < floor) return [];
    const lastSlot = this.#lastSlotFor(follower);
    const accepts: Message[] = [];
    while (follower.sent < lastSlot && follower.fitsWindow(this.#sizes.windowBytes)) {
      const firstSlot = follower.sent + 1;
      const page = this.#log.page(firstSlot, lastSlot, this.#sizes.pageBytes);
      const bytes = page.reduce((sum, entry) => sum + entryBytes(entry), 0);
      follower.recordSent({ lastSlot: follower.sent + page.length, bytes });
      const values = page.map(({ value }) => value);
      accepts.push({ kind: 'accept', ballot, firstSlot, chosen, values });
    }
    const usable = Math.min(chosen, follower.sent, lastSlot);
    if (accepts.length === 0 && usable > Math.max(follower.toldChosen, follower.chosen)) {
      accepts.push({ kind: 'accept', ballot, firstSlot: follower.sent + 1, chosen, values: [] });
    }
    follower.toldChosen = usable;
    return accepts;
  }

  #lastSlotFor({ isListener, dueSlot }: FollowerProgress): number {
    return isListener ? dueSlot : this.#log.lastSlot;
  }

  /**
   * Decides which learners are listeners, so that one more member is fed by unicast than a write needs. Returns their
   * number.
   */
  #sortListeners(): number {
    const voters = this.#currentAndNextVoters();
    let lacking = this.#members.copies + 1 - voters.filter((id) => this.#isPresent(id)).length;
    let listeners = 0;
    const all = [...this.#followers];
    // Learners that are fed by unicast now come first, so that the choice is stable.
    for (const [id, follower] of all.sort(
      ([, a], [, b]) => Number(a.isListener) - Number(b.isListener),
    )) {
      const isWanted = lacking > 0 && !voters.includes(id);
      if (isWanted && !follower.isAbsent && follower.chosen >= this.#log.floor) lacking--;
      follower.isListener = !isWanted && !voters.includes(id) && !this.#isFedDirectly(id);
      listeners += Number(follower.isListener);
    }
    this.idleTicks = Math.max(TICKS.idleHeartbeat, Math.ceil(all.length / LISTENERS_PER_TICK));
    return listeners;
  }

  #proposeChange(voters: number[]): boolean {
    if (this.#changes.length > 0 || !this.#isRecovered() || !mayFollow(this.#log.voters, voters))
      return false;
    this.#changes.push({ slot: this.propose({ kind: 'voters', voters }), voters });
    return true;
  }

  #isCaughtUp({ chosen, silentTicks, hasForgotten }: FollowerProgress): boolean {
    return !hasForgotten && chosen >= this.#caughtUpSlot && silentTicks <= ANSWERING_TICKS;
  }

  #isFedDirectly(id: number): boolean {
    return this.#ticks <= (this.#fedDirectlyUntilTick.get(id) ?? -1);
  }

  #isPresent(id: number): boolean {
    return id === this.#id || this.#followers.get(id)?.isAbsent === false;
  }

  #isMostlyPresent(voters: readonly number[]): boolean {
    return quorumAgrees(
      voters,
      (id) => this.#isPresent(id),
      (id) => this.#hasForgotten(id),
    );
  }

  #reachedByQuorum(markOf: (id: number) => number): number {
    return reachedByQuorum(this.#log.voters, markOf, (id) => this.#hasForgotten(id));
  }

  #hasForgotten(id: number): boolean {
    return (id === this.#id ? this.#log : this.#followers.get(id))?.hasForgotten ?? false;
  }

  #isRecovered(): boolean {
    return this.#log.chosen >= this.#lastRecovered;
  }

  /** The present voters, and those of the pending changes. An id may appear more than once. */
  #currentAndNextVoters(): number[] {
    return [this.#log.voters, ...this.#changes.map(({ voters }) => voters)].flat();
  }
}
