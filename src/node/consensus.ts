import type { Clock } from '../base/clock.js';
import { decode, encode, tryDecode } from '../base/codec.js';
import { type Deferred, deferred } from '../base/deferred.js';
import { LanStoreError } from '../base/errors.js';
import type { Random } from '../base/random.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Outcome, Proposal } from '../catalog/types.js';
import {
  type Entry,
  type LogStorage,
  messageCodec,
  type Outgoing,
  Replica,
} from '../group/index.js';
import { proposalCodec } from '../protocol/proposal.js';
import type { Links } from './links.js';

export const TICK_MS = 250;
const PATIENCE_TICKS = 32;
/** For this long after an entry, acknowledgements are sent reliably: a write is waiting for them. */
const BUSY_TICKS = 4;
const MAX_WAITERS = 4096;
const MAX_BACKLOG = 1024;

export interface DurableLog extends LogStorage {
  sync(): Promise<void>;
}

export interface ConsensusParts {
  id: number;
  clock: Clock;
  random: Random;
  log: DurableLog;
  catalog: Catalog;
  links: Links;
  onLeaderChange(): void;
  /** The log or the catalog cannot be written. Going on could break a promise, so the node stops. */
  onFatal(error: unknown): void;
}

/** A call that waits for the log. */
interface Waiter extends Deferred<Outcome> {
  /** A request's id in hex, or a confirmation's token. */
  key: string | number;
  sinceTick: number;
  /** How many members must hold the slot. 0 for a read, which waits only for our catalog. */
  holders: number;
  slot?: number;
  outcome: Outcome;
}

export function notLeader(): LanStoreError {
  return new LanStoreError('not-leader', 'This node does not lead the cluster.');
}

/** Does the I/O of the Paxos replica, and applies what it chooses to the catalog. */
export class Consensus {
  readonly #replica: Replica;
  readonly #waiters = new Set<Waiter>();
  #ticks = 0;
  #busyUntilTick = 0;
  #nextToken = 0;
  #lastLeader: number | undefined;
  #members: unknown;
  #isStepDue = false;
  #syncing: Promise<void> | undefined;
  #isCaughtUp = false;
  #isStopped = false;

  constructor(private readonly parts: ConsensusParts) {
    const { id, log, random, catalog } = parts;
    this.#replica = new Replica({ id, storage: log, random, appliedSlot: catalog.appliedSlot });
    this.#stepSoon();
  }

  get leader(): number | undefined {
    return this.#replica.leader;
  }

  get isLeading(): boolean {
    return this.leader === this.parts.id;
  }

  get voters(): readonly number[] {
    return this.#replica.voters;
  }

  tick(): void {
    this.#ticks++;
    this.#guarded(() => this.#replica.tick());
    for (const waiter of this.#waiters) {
      if (this.#ticks - waiter.sinceTick <= PATIENCE_TICKS) break;
      this.#waiters.delete(waiter);
      const doubt = waiter.holders > 0 ? ' The change may still take effect.' : '';
      waiter.reject(
        new LanStoreError(
          'unavailable',
          `Too few nodes answered in time.${doubt} See "lanstore status".`,
        ),
      );
    }
    this.#stepSoon();
  }

  receive(from: number, bytes: Buffer): void {
    const message = tryDecode(messageCodec, bytes);
    if (!message) return;
    if (message.kind === 'accept') this.#busyUntilTick = this.#ticks + BUSY_TICKS;
    this.#guarded(() => this.#replica.receive(from, message));
    this.#stepSoon();
  }

  /** Resolves once the proposal is chosen and applied, and `holders` members have it on disk. */
  async submit(proposal: Proposal, holders: number): Promise<Outcome> {
    const command = encode(proposalCodec, proposal);
    // An entry that cannot be read back would stop every member.
    decode(proposalCodec, command);
    this.#checkRoom();
    if (this.#replica.propose(command) === undefined) throw notLeader();
    const outcome = await this.#wait(proposal.request.toString('hex'), holders);
    if (outcome.failure) throw new LanStoreError(outcome.failure.code, outcome.failure.message);
    return outcome;
  }

  /** Resolves once the catalog has every write that was acknowledged before this call. */
  async confirmFresh(): Promise<void> {
    const token = this.#nextToken++;
    this.#checkRoom();
    if (!this.#replica.confirmLeadership(token)) throw notLeader();
    await this.#wait(token, 0);
    this.#isCaughtUp = this.isLeading;
  }

  /** Resolves once the catalog has all that earlier leaders chose. This one may be deposed unawares. */
  async confirmCaughtUp(): Promise<void> {
    if (!this.#isCaughtUp || !this.isLeading) await this.confirmFresh();
  }

  /** False if the learner is not ready for a seat yet. */
  promote(id: number): boolean {
    this.#stepSoon();
    return this.#replica.proposeVoter(id);
  }

  async stop(): Promise<void> {
    this.#isStopped = true;
    this.#rejectAll();
    await this.#syncing;
  }

  #checkRoom(): void {
    if (this.#isStopped) throw notLeader();
    if (this.#waiters.size >= MAX_WAITERS || this.#replica.backlog >= MAX_BACKLOG) {
      throw new LanStoreError('busy', 'The leader has too many changes waiting. Try again.');
    }
  }

  #wait(key: Waiter['key'], holders: number): Promise<Outcome> {
    const waiter = { ...deferred<Outcome>(), key, holders, sinceTick: this.#ticks, outcome: {} };
    this.#waiters.add(waiter);
    this.#stepSoon();
    return waiter.promise;
  }

  /** One step a turn of the event loop, so that catching up never starves the sockets. */
  #stepSoon(): void {
    if (this.#isStepDue) return;
    this.#isStepDue = true;
    this.parts.clock.soon(() => {
      this.#isStepDue = false;
      this.#guarded(() => this.#step());
    });
  }

  #step(): void {
    const { log, catalog } = this.parts;
    if (this.#members !== catalog.roster.nodes()) {
      this.#members = catalog.roster.nodes();
      this.#replica.setMembers(catalog.roster.nodes().map(({ id }) => id));
    }
    const ready = this.#replica.takeReady();
    this.#send(ready ? ready.sendNow : this.#replica.takeUrgent());
    for (const entry of ready?.apply ?? []) this.#apply(entry);
    for (const { token, slot } of ready?.confirmed ?? []) this.#reach(token, slot, {});
    this.#settle();
    if (!ready) return;

    const finish = (): void => {
      this.#send(ready.sendAfterSync);
      this.#replica.persisted();
      this.#stepSoon();
    };
    if (!ready.writes) {
      finish();
      return;
    }
    log.save(ready.writes);
    this.#syncing = log.sync().then(
      () => this.#guarded(finish),
      (error: unknown) => this.#fail(error),
    );
  }

  #apply({ slot, value }: Entry): void {
    const proposal = value.kind === 'command' ? decode(proposalCodec, value.command) : undefined;
    const outcome = this.parts.catalog.apply(slot, proposal);
    if (proposal) this.#reach(proposal.request.toString('hex'), slot, outcome);
  }

  #reach(key: Waiter['key'], slot: number, outcome: Outcome): void {
    for (const waiter of this.#waiters) {
      if (waiter.key === key && waiter.slot === undefined) Object.assign(waiter, { slot, outcome });
    }
  }

  #settle(): void {
    for (const waiter of this.#waiters) {
      const { slot = Infinity, holders } = waiter;
      if (slot > this.parts.catalog.appliedSlot) continue;
      if (holders > 1 && this.#replica.heldThrough(holders) < slot) continue;
      this.#waiters.delete(waiter);
      waiter.resolve(waiter.outcome);
    }
    if (!this.isLeading) this.#rejectAll();
    if (this.leader === this.#lastLeader) return;
    this.#lastLeader = this.leader;
    this.#isCaughtUp = false;
    this.parts.onLeaderChange();
  }

  #rejectAll(): void {
    for (const waiter of this.#waiters) waiter.reject(notLeader());
    this.#waiters.clear();
  }

  #send(outgoing: Outgoing[]): void {
    for (const { to, message } of outgoing) {
      const isRoutine =
        message.kind === 'heartbeat' ||
        (message.kind === 'accepted' && this.#ticks >= this.#busyUntilTick);
      this.parts.links.tell(to, encode(messageCodec, message), isRoutine);
    }
  }

  #guarded(work: () => void): void {
    try {
      if (!this.#isStopped) work();
    } catch (error) {
      this.#fail(error);
    }
  }

  #fail(error: unknown): void {
    this.#isStopped = true;
    this.#rejectAll();
    this.parts.onFatal(error);
  }
}
