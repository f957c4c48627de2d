/**
 * One member's part in Multi-Paxos. It does no I/O and has no clock: the driver gives it ticks, messages and proposals,
 * and carries out each `Ready`. It owns the log and the present role. docs/consensus.md has the driver's loop and the
 * argument for safety.
 *
 * Contract, for each Ready:
 * - `sendNow` may be sent at once. Its votes cover only what is durable already.
 * - `apply` may be applied at once. Its entries, and the fact that they are chosen, are durable here.
 * - `writes` must be saved atomically and synced before `sendAfterSync` is sent. Those messages are prepares and
 *   promises, and a crash must not erase a ballot that was used or a promise that was given.
 * - `persisted` must be called after that sync and never before, since the replica then counts the writes as its vote.
 *   No further Ready comes until then, but the driver may tick, receive, propose and send `takeUrgent`.
 *
 * If a save or a sync fails, the driver must drop the replica and create another from storage.
 */
import { invariant, LanStoreError } from '../base/errors.js';
import type { Random } from '../base/random.js';
import { type Ballot, ballotAbove, MAX_NODE_ID, NO_BALLOT, ownerOf } from './ballot.js';
import { Candidate } from './candidate.js';
import { type Head, isIntact } from './chain.js';
import type { LogEntry } from './entries.js';
import { Follower } from './follower.js';
import { Leader, type Members } from './leader.js';
import { MAX_COMMAND_BYTES, SIZES, type Sizes, TICKS } from './limits.js';
import { DamagedLog, Log } from './log.js';
import type { Message, MessageOf, AddressedMessage } from './messages.js';
import { PreVote } from './pre-vote.js';
import type { Confirmation } from './reads.js';
import { planRecovery, promisePage } from './recovery.js';
import type { LogStorage, Writes } from './storage.js';

/** A voter refuses the pre-vote of a node that is further behind than this, since it could take over sooner itself. */
const MAX_CANDIDATE_LAG_SLOTS = 256;

export interface ReplicaOptions {
  id: number;
  storage: LogStorage;
  random: Pick<Random, 'fraction'>;
  /** The last slot that the state machine has already applied. */
  appliedSlot: number;
  sizes?: Sizes;
}

/** Work for the driver, which calls `persisted` when it has done all of it. */
export interface Ready {
  /** To be saved and synced before `sendAfterSync` is sent. */
  writes?: Writes;
  sendNow: AddressedMessage[];
  sendAfterSync: AddressedMessage[];
  /** Entries to apply, in order. They are chosen, and durable here together with the chosen mark. */
  apply: LogEntry[];
  /** Reads that may go ahead once their slot is applied, which may happen only in a later Ready. */
  confirmed: Confirmation[];
}

/** Every role belongs to the promised ballot, and ends when a higher one is promised. */
type Role = { kind: 'waiting' } | Follower | PreVote | Candidate | Leader;

export class Replica {
  readonly #id: number;
  readonly #log: Log;
  readonly #random: Pick<Random, 'fraction'>;
  readonly #sizes: Sizes;
  /**
   * Refusals and granted pre-votes that wait to be sent. Only the latest for each node is kept, which bounds the queue.
   */
  readonly #answers = new Map<number, Message>();
  #role: Role = { kind: 'waiting' };
  #members: Members = { ids: [], copies: Infinity };
  #appliedSlot: number;
  /** The first slot of the promise page that the promised ballot's candidate has asked for. */
  #askedFromSlot: number | undefined;
  /** Ticks since the last message from a leader, or the last new promise. */
  #silentTicks = 0;
  #timeoutTicks: number;
  #preVoteCount = 0;

  constructor({ id, storage, random, appliedSlot, sizes = SIZES }: ReplicaOptions) {
    invariant(Number.isInteger(id) && id >= 1 && id <= MAX_NODE_ID, 'a node id fits in a ballot');
    this.#id = id;
    this.#log = new Log(storage);
    this.#random = random;
    this.#sizes = sizes;
    this.#appliedSlot = appliedSlot;
    this.#timeoutTicks = this.#drawTimeout();
    // Entries are applied only once durable, so this log has lost something, perhaps a vote.
    if (appliedSlot > this.#log.chosen) throw new DamagedLog('is older than the catalog');
    if (this.#isVoter() && this.voters.length === 1) this.#startPreVote();
  }

  /** The member that this replica believes to be the leader. */
  get leader(): number | undefined {
    if (this.#role.kind === 'leader') return this.#id;
    return this.#role.kind === 'follower' ? this.#role.leader : undefined;
  }

  get voters(): readonly number[] {
    return this.#log.voters;
  }

  /** The voter sets that are accepted here and not yet known to be chosen, in order. */
  get nextVoters(): (readonly number[])[] {
    return planRecovery(this.#log).changes.map(({ voters }) => voters);
  }

  /** The ballot of the leader, if there is one. It rises with every election. */
  get promised(): Ballot {
    return this.#log.promised;
  }

  /** The driver sends this with every message, for `conflictsWith`. Undefined while the entries have no checksums. */
  get head(): Head | undefined {
    return this.#log.head;
  }

  /**
   * Whether the storage may have lost a vote. A heartbeat sets it if the leader remembers more synced than the log has.
   */
  get hasForgotten(): boolean {
    return this.#log.hasForgotten;
  }

  /**
   * The driver clears it once it has applied an entry that was proposed after the loss: every lost vote precedes that
   * entry.
   */
  set hasForgotten(value: boolean) {
    this.#log.hasForgotten = value;
  }

  /**
   * Whether a message with this head must come from a history other than this replica's. The driver then drops it.
   * A follower knows nothing to be chosen that its leader's log lacks, so a leader judges by all of its log.
   */
  conflictsWith({ slot, checksum }: Head, message: Message | undefined): boolean {
    const log = this.#log;
    const isFollower = message?.kind === 'accepted' && message.ballot === log.promised;
    if (slot > log.chosen && !(isFollower && this.#leading())) return false;
    return slot > log.lastSlot || log.checksumAt(slot)?.equals(checksum) === false;
  }

  /** Whether this log has the same chosen history up to that head. */
  holds({ slot, checksum }: Head): boolean {
    return slot <= this.#log.chosen && this.#log.checksumAt(slot)?.equals(checksum) === true;
  }

  /** Whether the leader has discarded entries that this replica lacks. */
  get needsSnapshot(): boolean {
    return this.#role.kind === 'follower' && this.#role.needsSnapshot;
  }

  /** The longest that this leader leaves a follower without a heartbeat. */
  get idleTicks(): number {
    return this.#leading()?.idleTicks ?? TICKS.idleHeartbeat;
  }

  /** How many entries this leader has proposed that are not yet chosen. */
  get backlog(): number {
    return this.#leading() ? this.#log.lastSlot - this.#log.chosen : 0;
  }

  /** Sets the enrolled members, and how many of them must hold a write promptly. */
  setMembers(ids: readonly number[], copies = Infinity): void {
    this.#members = { ids: [...ids], copies };
    this.#leading()?.setMembers(this.#members);
  }

  /**
   * Returns the command's slot, or undefined if this replica does not lead. A later leader may give the slot to another
   * value. Once an entry is proposed with `beginsChain`, it and all later ones have checksums.
   */
  propose(command: Buffer, beginsChain = true): number | undefined {
    if (command.length > MAX_COMMAND_BYTES) {
      throw new LanStoreError(
        'limit-exceeded',
        `A command of ${command.length} bytes is over the limit of ${MAX_COMMAND_BYTES}. Split it.`,
      );
    }
    return this.#leading()?.propose({ kind: 'command', command }, beginsChain);
  }

  /** Promotes a learner that is caught up and answering. After a refusal, ask again a tick later. */
  proposeVoter(id: number): boolean {
    return this.#leading()?.proposeVoter(id) ?? false;
  }

  /** Demotes another voter, unless the remaining voters would have no quorum that answers. */
  proposeRemoval(id: number): boolean {
    return this.#leading()?.proposeRemoval(id) ?? false;
  }

  /** Asks a voter that is caught up to take over. This replica leads until that has happened. */
  handOver(id: number): boolean {
    return this.#leading()?.handOver(id) ?? false;
  }

  /** Keeps a learner up to date by unicast for some seconds. */
  feedDirectly(id: number): void {
    this.#leading()?.feedDirectly(id);
  }

  /** The chosen mark that a follower has reported to this leader. */
  chosenBy(id: number): number {
    return this.#leading()?.chosenBy(id) ?? 0;
  }

  /** Drops the entries up to this slot. The state machine must have them durably. */
  discardThrough(slot: number): void {
    this.#log.discardThrough(Math.min(slot, this.#appliedSlot));
  }

  /** Asks for the token to appear in `Ready.confirmed`. It is dropped if leadership is lost. */
  confirmLeadership(token: number): boolean {
    const leader = this.#leading();
    leader?.confirm(token);
    return leader !== undefined;
  }

  /** The highest slot that `count` members durably hold and know to be chosen; 0 unless leading. */
  heldThrough(count: number): number {
    return this.#leading()?.heldThrough(count) ?? 0;
  }

  tick(): void {
    const role = this.#role;
    // An election that waits for this disk has not failed.
    if (role.kind === 'follower' || this.#log.isPromiseDurable) this.#silentTicks++;
    switch (role.kind) {
      case 'leader':
        role.tick();
        if (!role.hasMajority) this.#becomeWaiting();
        return;
      case 'candidate':
        role.tick();
        if (role.isStuck) this.#startPreVote();
        return;
      case 'preVote':
        role.tick();
        if (role.ageTicks < this.#timeoutTicks) return;
        if (this.#isVoter()) this.#startPreVote(role.highestBallot);
        else this.#becomeWaiting();
        return;
      case 'follower':
      case 'waiting':
        if (this.#isVoter()) {
          if (this.#silentTicks >= this.#timeoutTicks) this.#startPreVote();
        } else if (role.kind === 'follower' && this.#silentTicks >= 3.5 * role.idleTicks) {
          // A learner forgets its leader only after more than two heartbeats in a row were lost.
          this.#role = { kind: 'waiting' };
        }
    }
  }

  /** Keeps the message's buffers, so the caller must not reuse them. */
  receive(from: number, message: Message): void {
    if (from === this.#id || !entriesOf(message).every(isIntact)) return;
    const role = this.#role;
    switch (message.kind) {
      case 'preVote':
        this.#answerPreVote(from, message);
        break;
      case 'preVoteGranted':
        if (role.kind === 'preVote') role.receive(from, message);
        this.#advanceElection();
        break;
      case 'prepare':
        if (message.firstSlot <= this.#log.floor) break;
        if (this.#admit(from, message.ballot)) this.#askedFromSlot = message.firstSlot;
        break;
      case 'promise':
        if (role.kind === 'candidate') role.receive(from, message);
        this.#advanceElection();
        break;
      case 'accept':
      case 'broadcast':
      case 'heartbeat':
        if (this.#admit(from, message.ballot)) this.#follow(message);
        break;
      case 'accepted':
        this.#leading()?.receive(from, message);
        break;
      case 'handOver':
        if (role.kind === 'follower' && message.ballot === this.#log.promised && this.#isVoter())
          this.#becomeCandidate(message.ballot);
        this.#advanceElection();
        break;
      case 'refused':
        this.#onRefused(message.promised);
        break;
    }
  }

  /** The next work for the driver. Undefined when there is none, and until the last Ready's writes are `persisted`. */
  takeReady(): Ready | undefined {
    if (this.#log.isSaving) return undefined;
    const ready = {
      sendNow: this.takeUrgent(),
      sendAfterSync: this.#takePhaseOne(),
      apply: this.#takeApplicable(),
      confirmed: this.#leading()?.takeConfirmed() ?? [],
    };
    const writes = this.#log.takeWrites();
    if (writes) return { ...ready, writes };
    return Object.values(ready).some((work) => work.length > 0) ? ready : undefined;
  }

  /** The messages that need no durability, for the driver to send while it waits for a sync. */
  takeUrgent(): AddressedMessage[] {
    const answers = Array.from(this.#answers, ([to, message]) => ({ to, message }));
    this.#answers.clear();
    const role = this.#role;
    if (role.kind === 'waiting' || role.kind === 'candidate') return answers;
    return [...answers, ...role.takeMessages()];
  }

  /** Tells the replica that the last Ready's writes are durable. This usually makes another Ready. */
  persisted(): void {
    this.#log.persisted();
    this.#leading()?.advanceChosen();
  }

  /**
   * The acceptor's rule: refuse a lower ballot, and promise a higher one. Learners follow it too, since they may be
   * voters and not know it yet.
   */
  #admit(from: number, ballot: Ballot): boolean {
    if (ownerOf(ballot) !== from) return false;
    const { promised } = this.#log;
    if (ballot < promised) this.#answers.set(from, { kind: 'refused', promised });
    if (ballot > promised) this.#promise(ballot);
    return ballot >= promised;
  }

  #promise(ballot: Ballot): void {
    this.#log.promise(ballot);
    this.#askedFromSlot = undefined;
    this.#becomeWaiting();
  }

  #follow(message: MessageOf<'accept' | 'broadcast' | 'heartbeat'>): void {
    if (this.#role.kind !== 'follower') this.#role = new Follower(this.#log);
    this.#silentTicks = 0;
    this.#role.receive(message);
  }

  #answerPreVote(from: number, { poll, chosen }: MessageOf<'preVote'>): void {
    const { promised, hasForgotten } = this.#log;
    const hasLiveLeader = this.#silentTicks < TICKS.leaderStickiness && from !== ownerOf(promised);
    const isBetterPlaced = this.#isVoter() && this.#log.chosen > chosen + MAX_CANDIDATE_LAG_SLOTS;
    if (this.#leading() || hasLiveLeader || isBetterPlaced || chosen < this.#log.floor) return;
    this.#answers.set(from, { kind: 'preVoteGranted', poll, promised, hasForgotten });
  }

  /**
   * The higher ballot may be left over from a failed election, so a leader starts a pre-vote at once. Its followers
   * grant that unless they have a new leader, and it leads again within two round trips.
   */
  #onRefused(ballot: Ballot): void {
    if (ballot <= this.#log.promised) return;
    const role = this.#role;
    // The refusal of a successor may overtake its prepare, and must not make the old leader win the lead back.
    if (role.kind === 'leader' && role.askedSuccessor !== ownerOf(ballot))
      this.#startPreVote(ballot);
    else if (role.kind === 'leader' || role.kind === 'candidate') this.#becomeWaiting();
  }

  #becomeWaiting(): void {
    this.#role = { kind: 'waiting' };
    this.#silentTicks = 0;
    this.#timeoutTicks = this.#drawTimeout();
  }

  #startPreVote(ballotToBeat = NO_BALLOT): void {
    this.#role = new PreVote(this.#id, this.#log, ++this.#preVoteCount, ballotToBeat);
    this.#timeoutTicks = this.#drawTimeout();
    this.#advanceElection();
  }

  #becomeCandidate(ballotToBeat: Ballot): void {
    this.#promise(ballotAbove(ballotToBeat, this.#id));
    this.#role = new Candidate(this.#id, this.#log);
  }

  #advanceElection(): void {
    if (this.#role.kind === 'preVote' && this.#role.isWon)
      this.#becomeCandidate(this.#role.highestBallot);
    if (this.#role.kind === 'candidate' && this.#role.isElected) {
      this.#role = new Leader(this.#id, this.#log, this.#sizes, this.#members);
    }
  }

  /** A promise page is read from the log in the same Ready as the writes that make it true. */
  #takePhaseOne(): AddressedMessage[] {
    if (this.#role.kind === 'candidate') return this.#role.takePrepares();
    if (this.#askedFromSlot === undefined || this.#askedFromSlot <= this.#log.floor) return [];
    const message = promisePage(this.#log, this.#askedFromSlot, this.#sizes.pageBytes);
    this.#askedFromSlot = undefined;
    return [{ to: ownerOf(message.ballot), message }];
  }

  #takeApplicable(): LogEntry[] {
    const { durableChosen } = this.#log;
    const page = this.#log.page(this.#appliedSlot + 1, durableChosen, this.#sizes.applyBytes);
    this.#appliedSlot += page.length;
    return page.map(({ slot, value }) => ({ slot, value }));
  }

  #leading(): Leader | undefined {
    return this.#role.kind === 'leader' ? this.#role : undefined;
  }

  #isVoter(): boolean {
    return this.#log.voters.includes(this.#id);
  }

  #drawTimeout(): number {
    const choices = TICKS.maxElection - TICKS.minElection + 1;
    return TICKS.minElection + Math.floor(this.#random.fraction() * choices);
  }
}

function entriesOf(message: Message): LogEntry[] {
  if (message.kind === 'promise') return message.proposals;
  if (message.kind !== 'accept' && message.kind !== 'broadcast') return [];
  return message.values.map((value, index) => ({ slot: message.firstSlot + index, value }));
}
