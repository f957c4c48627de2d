/**
 * Drives a member's Paxos replica: stores and sends what the replica asks for, and applies the chosen entries to the
 * catalog in order. docs/consensus.md describes the protocol.
 *
 * `Consensus` owns the replica and the calls that wait for it. It reports a promise or an accepted entry only after the
 * log has synced it. It takes no part while it is suspended or outdated, and any failure to write stops it for good.
 */
import { decode, encode, tryDecode } from '../../base/codec.js';
import { LanStoreError } from '../../base/errors.js';
import type { ProtocolRange } from '../../base/protocol-range.js';
import type { Random } from '../../base/random.js';
import type { AppliedPosition } from '../../catalog/catalog.js';
import type { Outcome } from '../../catalog/outcome.js';
import {
  type AddressedMessage,
  ALL_LISTENERS,
  follows,
  type LogEntry,
  type LogStorage,
  type Message,
  Replica,
  TICKS,
} from '../../group/index.js';
import { type Proposal, proposalCodec } from '../../protocol/commands.js';
import type { LocalStateStore } from '../local-state.js';
import type { Links } from '../peers/links.js';
import type { MetadataState } from '../peers/presence.js';
import { type ConsensusEnvelope, envelopeCodec } from './envelope.js';
import { type GuardParts, HistoryGuard } from './history-guard.js';
import { LogTrimmer, type Retention, RETENTION } from './log-trimmer.js';
import { UnreadableEntry } from './release.js';
import { applyEntry, replay } from './replay.js';
import type { CatalogDisk } from './catalog-disk.js';
import { Waiters } from './waiters.js';

/** The period of `tick`. All timeouts of the replica are counted in ticks. */
export const TICK_MS = 250;
/** For this many ticks after an entry arrives, acknowledgements are sent reliably, since a write waits for them. */
const BUSY_TICKS = 4;
/** The leader answers `busy` once this many changes and reads are waiting. */
const MAX_WAITERS = 4096;
/** The leader answers `busy` once this many entries are not yet chosen, since the replica holds them in memory. */
const MAX_BACKLOG = 1024;

/** The `cause` of an error whose refusal was written to the audit when its entry was applied. */
export const IN_AUDIT = Symbol('in the audit');

export interface DurableLog extends LogStorage, LocalStateStore {
  /** Empties the page cache, so that the next reads come from the disk. */
  dropCache?(): void;
}

interface ConsensusParts extends GuardParts {
  random: Random;
  log: DurableLog;
  catalogDisk: CatalogDisk;
  retention?: Retention | undefined;
  links: Links;
  protocol: ProtocolRange;
  broadcast(bytes: Buffer): void;
  onApplied(): void;
  onLeaderChange(): void;
}

/** Is told of each command that this member proposes, and of each that it applies. */
export interface LogObserver {
  onProposed(slot: number): void;
  onApplied(slot: number, proposal: Proposal): void;
}

export function notLeader(): LanStoreError {
  return new LanStoreError('not-leader', 'This node does not lead the cluster.');
}

export class Consensus {
  /** While this is set, the member neither sends nor receives. It is cleared once the check for clones is over. */
  isSuspended = true;
  /** The member last heard that may have a snapshot for this one, for use while this one has no leader. */
  snapshotContact: number | undefined;
  observer: LogObserver | undefined;
  readonly guard: HistoryGuard;
  readonly epoch: number;
  readonly #replica: Replica;
  readonly #waiters = new Waiters();
  readonly #broadcasts: Extract<Message, { kind: 'broadcast' }>[] = [];
  readonly #trimmer: LogTrimmer;
  readonly #chosenAtStart: number;
  #floor: number;
  #ticks = 0;
  #busyUntilTick = 0;
  #nextToken = 0;
  #lastLeader: number | undefined;
  #members: { nodes: unknown; atSlot: number; m: number } | undefined;
  #isStepDue = false;
  #syncing: Promise<void> | undefined;
  #syncingSinceMs: number | undefined;
  #isCaughtUp = false;
  #isStopped = false;

  constructor(private readonly parts: ConsensusParts) {
    const { id, log, random, catalog, retention = RETENTION } = parts;
    ({ epoch: this.epoch, chosen: this.#chosenAtStart, floor: this.#floor } = log.state());
    this.#trimmer = new LogTrimmer(retention);
    this.#replica = new Replica({
      id,
      storage: log,
      random,
      appliedSlot: Math.max(this.#floor, catalog.appliedSlot),
    });
    this.guard = new HistoryGuard({ ...parts, onFatal: this.#fail }, this.#replica, (to, fork) =>
      parts.links.tell(to, this.#wrap(undefined, fork), true),
    );
  }

  get leader(): number | undefined {
    return this.#takesPart ? this.#replica.leader : undefined;
  }

  get isLeading(): boolean {
    return this.leader === this.parts.id;
  }

  /** The ballot with which this node leads. Undefined unless it leads. */
  get term(): number | undefined {
    return this.isLeading ? this.#replica.promised : undefined;
  }

  get voters(): readonly number[] {
    return this.#replica.voters;
  }

  /**
   * The last few voter sets that this member has accepted and does not know to be chosen. An election needs a majority
   * of each. Empty while there is a leader.
   */
  get nextVoters(): (readonly number[])[] {
    return this.leader === undefined ? this.#replica.nextVoters.slice(-4) : [];
  }

  /** The slot through which the log has been trimmed. */
  get floor(): number {
    return this.#floor;
  }

  /** Whether this member has heard of a later epoch, which means that a recovery has replaced its history. */
  get isFenced(): boolean {
    return this.parts.localState.current.epoch > this.epoch;
  }

  /** Whether this member is fenced, or its catalog is lost or has diverged. It then needs a snapshot to take part. */
  get isOutdated(): boolean {
    const { localState, catalog } = this.parts;
    return (
      this.isFenced ||
      localState.current.diverged !== undefined ||
      catalog.appliedSlot < this.#floor
    );
  }

  /** Whether the catalog records this run of the node. If so, it has every entry chosen before the run began. */
  get isRunRecorded(): boolean {
    const { id, catalog, localState } = this.parts;
    return !this.isOutdated && catalog.nodes.get(id)?.run.token === localState.current.run.token;
  }

  get metadataState(): MetadataState {
    const { localState, catalog } = this.parts;
    const isRebuilding =
      this.isOutdated ||
      (localState.incidents.length > 0 && catalog.appliedSlot < Math.max(1, this.#chosenAtStart));
    return {
      hasForgotten: this.#replica.hasForgotten || undefined,
      isRebuilding: isRebuilding || undefined,
      isMerging: this.parts.catalogDisk.hasDiverged || undefined,
      seesFork: this.guard.seesFork || undefined,
      isDisputed: this.guard.isDisputed || undefined,
    };
  }

  /** Whether this member takes part, and its catalog has all that it had before the node last stopped. */
  get isCurrent(): boolean {
    return (
      !this.isOutdated && !this.isSuspended && this.parts.catalog.appliedSlot >= this.#chosenAtStart
    );
  }

  /** The member to ask for a snapshot, if this member needs one. */
  get snapshotContactIfNeeded(): number | undefined {
    if (this.parts.localState.current.diverged) return undefined;
    // A member that has lost everything cannot wait for a leader, since an election may need its vote.
    const isEmpty =
      this.#replica.hasForgotten && this.voters.length === 0 && this.leader === undefined;
    if (this.isOutdated || isEmpty) return this.snapshotContact;
    return this.#replica.needsSnapshot ? this.leader : undefined;
  }

  /** How long the present sync of the log has taken so far. 0 if none is under way. */
  get syncWaitMs(): number {
    return this.parts.clock.nowMs() - (this.#syncingSinceMs ?? this.parts.clock.nowMs());
  }

  /** The newest epoch that this member is in or has heard of. */
  get #latestEpoch(): number {
    return Math.max(this.epoch, this.parts.localState.current.epoch);
  }

  get #takesPart(): boolean {
    return !this.isSuspended && !this.isOutdated && !this.#isStopped;
  }

  /** The lowest slot of a snapshot that would help. It is 0 if fenced, since slots of two epochs do not compare. */
  get minHelpfulSlot(): number {
    return this.isFenced ? 0 : Math.max(this.#floor, this.parts.catalog.appliedSlot + 1);
  }

  /** Whether a snapshot with this progress would bring this member forward. */
  isHelpedBy({ epoch, slot }: AppliedPosition): boolean {
    if (epoch < this.#latestEpoch) return false;
    return epoch > this.epoch || slot >= this.minHelpfulSlot;
  }

  /** On the leader: whether a member follows the log, and needs no snapshot. */
  followsLog(id: number): boolean {
    return this.#replica.chosenBy(id) >= Math.max(1, this.#floor);
  }

  /** On the leader: the longest pause between two heartbeats to a member. */
  quietMs(id: number): number {
    return TICK_MS * (this.voters.includes(id) ? TICKS.idleHeartbeat : this.#replica.idleTicks);
  }

  tick(): void {
    this.#ticks++;
    if (this.#takesPart) this.#runOrFail(() => this.#replica.tick());
    this.#waiters.tick();
    this.#stepSoon();
  }

  /**
   * Takes a message from another member. A channel authenticates its `sender`. A broadcast names its own sender, which
   * is believed because only members have the key.
   */
  receive(bytes: Buffer, sender?: number): void {
    const { localState, links } = this.parts;
    const envelope = tryDecode(envelopeCodec, bytes);
    if (!envelope || this.isSuspended || this.#isStopped) return;
    const { epoch, message } = envelope;
    const from = sender ?? envelope.from;
    if (epoch > this.#latestEpoch) {
      this.guard.onLaterEpoch();
      localState.change({ epoch }).catch(this.#fail);
    }
    if (this.isOutdated) {
      const mayHaveSnapshot = message?.kind === 'heartbeat' || message?.kind === 'preVote';
      if (mayHaveSnapshot && epoch >= this.#latestEpoch) this.snapshotContact = from;
    } else if (epoch < this.epoch) links.tell(from, this.#wrap(undefined), true);
    else {
      if (message?.kind === 'accept') this.#busyUntilTick = this.#ticks + BUSY_TICKS;
      this.#runOrFail(() => this.guard.deliver(from, envelope));
    }
    this.#stepSoon();
  }

  /** Resolves once the proposal is chosen and applied, and `copies` members have it on disk. */
  async submit(proposal: Proposal, copies: () => number): Promise<Outcome> {
    const command = encode(proposalCodec, proposal);
    // An entry that cannot be read back would stop every member.
    decode(proposalCodec, command);
    this.#checkAccepting();
    const beginsChain = this.parts.catalog.protocolLevel.current >= 2;
    const slot = this.#replica.propose(command, beginsChain);
    if (slot === undefined) throw notLeader();
    this.observer?.onProposed(slot);
    const outcome = await this.#wait(proposal.request.toString('hex'), copies);
    if (outcome.failure)
      throw new LanStoreError(outcome.failure.code, outcome.failure.message, { cause: IN_AUDIT });
    return outcome;
  }

  /** Resolves once the catalog has every write that was acknowledged before this call. */
  async confirmFresh(): Promise<void> {
    const token = this.#nextToken++;
    this.#checkAccepting();
    if (!this.#replica.confirmLeadership(token)) throw notLeader();
    await this.#wait(token, () => 0);
    this.#isCaughtUp = this.isLeading;
  }

  /**
   * Resolves once the catalog has all that earlier leaders chose. Unlike `confirmFresh` it asks a majority only once in
   * a term, so this leader may have been deposed without knowing it.
   */
  async confirmCaughtUp(): Promise<void> {
    if (!this.#isCaughtUp || !this.isLeading) await this.confirmFresh();
  }

  /** Proposes a learner as a voter. Like `demote` and `handOver`, it returns false if that cannot be done now. */
  promote(id: number): boolean {
    this.#stepSoon();
    return this.#replica.proposeVoter(id);
  }

  demote(id: number): boolean {
    this.#stepSoon();
    return this.#replica.proposeRemoval(id);
  }

  handOver(id: number): boolean {
    this.#stepSoon();
    return this.#replica.handOver(id);
  }

  /** Keeps a learner promptly up to date for some seconds. */
  feedDirectly(id: number): void {
    this.#stepSoon();
    this.#replica.feedDirectly(id);
  }

  /** Drops old entries, once the catalog durably has what they did. */
  async trimLog(): Promise<void> {
    const floor = this.#trimmer.nextFloor(this.#floor, this.parts.catalog.appliedSlot);
    if (floor === undefined || !this.#takesPart) return;
    await this.parts.catalogDisk.sync().catch(this.#fail);
    if (this.#isStopped) return;
    this.#floor = Math.max(this.#floor, floor);
    this.#replica.discardThrough(floor);
    this.#stepSoon();
  }

  /** Applies the rest of the chosen log to a fenced catalog before it is kept, since the replica no longer does. */
  async completeIfFenced(): Promise<void> {
    const { log, catalog, protocol } = this.parts;
    if (!this.isFenced) return;
    await log.sync();
    if (!this.#isStopped) replay(log, catalog, log.state().chosen, protocol);
  }

  async stop(): Promise<void> {
    this.#isStopped = true;
    this.#waiters.rejectAll(notLeader);
    await this.#syncing;
  }

  #checkAccepting(): void {
    if (!this.#takesPart) throw notLeader();
    if (this.#waiters.size >= MAX_WAITERS || this.#replica.backlog >= MAX_BACKLOG) {
      throw new LanStoreError('busy', 'The leader has too many changes waiting. Try again.');
    }
  }

  #wait(key: string | number, copies: () => number): Promise<Outcome> {
    this.#stepSoon();
    return this.#waiters.add(key, copies);
  }

  /** Schedules one step for each turn of the event loop, so that catching up never starves the sockets. */
  #stepSoon(): void {
    if (this.#isStepDue) return;
    this.#isStepDue = true;
    this.parts.clock.soon(() => {
      this.#isStepDue = false;
      this.#runOrFail(() => this.#step());
    });
  }

  #step(): void {
    const { log, clock } = this.parts;
    if (!this.#takesPart) return this.#settle();
    this.#updateMembers();
    const ready = this.#replica.takeReady();
    this.#send(ready ? ready.sendNow : this.#replica.takeUrgent());
    if (ready && !ready.apply.every((entry) => this.#apply(entry))) return this.#settle();
    if (ready?.apply.length) this.parts.onApplied();
    if (this.#replica.hasForgotten && this.isRunRecorded) this.guard.resumeVoting();
    this.#broadcastApplied();
    for (const { token, slot } of ready?.confirmed ?? []) this.#waiters.reach(token, slot, {});
    this.#settle();
    if (!ready) return;

    const finish = (): void => {
      this.#syncingSinceMs = undefined;
      this.#send(ready.sendAfterSync);
      this.#replica.persisted();
      this.#stepSoon();
    };
    if (!ready.writes) return finish();
    log.save(ready.writes);
    this.#syncingSinceMs = clock.nowMs();
    this.#syncing = log.sync().then(() => this.#runOrFail(finish), this.#fail);
  }

  /** Tells the replica of a change in the members, or in how many of them must hold a write. */
  #updateMembers(): void {
    const { catalog } = this.parts;
    const known = this.#members;
    const nodes = catalog.nodes.enrolled();
    if (known?.atSlot === catalog.appliedSlot) return;
    const m = catalog.margin;
    this.#members = { nodes, atSlot: catalog.appliedSlot, m };
    if (known?.nodes !== nodes || known.m !== m)
      this.#replica.setMembers(
        catalog.nodes.members().map(({ id }) => id),
        m + 1,
      );
  }

  /** Returns false if the entry is damaged or of another history. The member is then outdated. */
  #apply(entry: LogEntry): boolean {
    const { catalog, protocol } = this.parts;
    const { slot, value } = entry;
    if (!follows(value, catalog.checksum)) {
      void this.guard.abandonCatalog(
        'history',
        'has found that its log and its catalog are of different histories',
      );
      return false;
    }
    try {
      const { proposal, outcome } = applyEntry(catalog, entry, this.#replica.promised, protocol);
      this.#trimmer.onApplied(slot, value.kind === 'command' ? value.command.length : 0);
      if (proposal) this.observer?.onApplied(slot, proposal);
      if (proposal) this.#waiters.reach(proposal.request.toString('hex'), slot, outcome);
      return true;
    } catch (error) {
      if (!(error instanceof UnreadableEntry)) throw error;
      this.#dropThrough(slot);
      return false;
    }
  }

  /**
   * Drops the log through a damaged entry, which an earlier release may send because it has no checksums. Only a
   * snapshot gets this member past that slot.
   */
  #dropThrough(slot: number): void {
    const { log, localState, logger } = this.parts;
    logger.warn(
      { slot },
      'An entry of the log is damaged. This node takes the catalog of another member',
    );
    log.save({ state: { ...log.state(), floor: slot }, proposals: [] });
    this.#floor = slot;
    localState.recordIncident('was sent a damaged log entry').catch(this.#fail);
  }

  /** Answers the waiting calls that can be answered now, and reports a change of leader. */
  #settle(): void {
    this.#waiters.settle(this.parts.catalog.appliedSlot, (copies) =>
      this.#replica.heldThrough(copies),
    );
    if (!this.isLeading) this.#waiters.rejectAll(notLeader);
    if (this.leader === this.#lastLeader) return;
    this.#lastLeader = this.leader;
    this.#broadcasts.length = 0;
    this.#isCaughtUp = false;
    this.parts.onLeaderChange();
  }

  #send(outgoing: AddressedMessage[]): void {
    for (const { to, message } of outgoing) {
      const isRoutine =
        message.kind === 'heartbeat' ||
        (message.kind === 'accepted' && this.#ticks >= this.#busyUntilTick);
      if (to !== ALL_LISTENERS) this.parts.links.tell(to, this.#wrap(message), isRoutine);
      else if (message.kind === 'broadcast') this.#broadcasts.push(message);
    }
  }

  /**
   * Multicasts only entries that are applied. An entry may remove a node, and those after it must not go out under the
   * group key that this node knows.
   */
  #broadcastApplied(): void {
    const { appliedSlot } = this.parts.catalog;
    const count =
      this.#broadcasts.findLastIndex(
        ({ firstSlot, values }) => firstSlot + values.length - 1 <= appliedSlot,
      ) + 1;
    for (const message of this.#broadcasts.splice(0, count))
      this.parts.broadcast(this.#wrap(message));
  }

  #wrap(message: Message | undefined, fork?: ConsensusEnvelope['fork']): Buffer {
    const { head } = this.#replica;
    const { term, voters, epoch } = this;
    const lead = term === undefined ? undefined : { term, voterCount: voters.length };
    return encode(envelopeCodec, { epoch, from: this.parts.id, message, head, fork, lead });
  }

  #runOrFail(work: () => void): void {
    try {
      if (!this.#isStopped) work();
    } catch (error) {
      this.#fail(error);
    }
  }

  readonly #fail = (error: unknown): void => {
    this.#isStopped = true;
    this.#waiters.rejectAll(notLeader);
    this.parts.onFatal(error);
  };
}
