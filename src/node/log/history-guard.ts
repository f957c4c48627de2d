/**
 * Stands between the network and the replica, and notices when this member has lost state or is on one side of a fork.
 *
 * `HistoryGuard` owns the list of members that have another history. No message of theirs reaches the replica until one
 * side has given way, and the side that has a leader wins. docs/metadata.md describes forks.
 */
import type { Clock } from '../../base/clock.js';
import type { Logger } from '../../base/logger.js';
import type { Catalog } from '../../catalog/catalog.js';
import type { Replica } from '../../group/index.js';
import type { LocalState, StoredLocalState } from '../local-state.js';
import type { ConsensusEnvelope } from './envelope.js';

/** How long a member counts as forked. While a fork lasts, heartbeats and polls renew this far more often. */
const FORK_REMEMBERED_MS = 30_000;
const OTHER_HISTORY = "has found that its history is not the leader's";

export interface GuardParts {
  id: number;
  clock: Clock;
  logger: Logger;
  catalog: Catalog;
  localState: LocalState;
  onRestartDue(): void;
  /** Stops the node when the log or the catalog cannot be written, since going on could break a Paxos promise. */
  onFatal: (error: unknown) => void;
}

export class HistoryGuard {
  /** Whether this member's catalog differs from another's, while too few members are up to tell which is right. */
  isDisputed = false;
  /** When each member of another history was last heard. */
  readonly #forkedAtMs = new Map<number, number>();

  constructor(
    private readonly parts: GuardParts,
    private readonly replica: Replica,
    private readonly tellOfFork: (to: number, fork: ConsensusEnvelope['fork']) => void,
  ) {}

  get seesFork(): boolean {
    return [...this.#forkedAtMs.keys()].some((id) => this.#isForked(id));
  }

  /** Passes a message of this epoch on to the replica, unless it is of another history. */
  deliver(from: number, { message, head, fork, lead }: ConsensusEnvelope): void {
    const { replica } = this;
    // The notice may be about a history that this member has given up since.
    if (fork && replica.holds(fork)) return this.#onFork(from, lead);
    if (!message) return;
    if (head && replica.conflictsWith(head, message)) {
      this.tellOfFork(from, head);
      return this.#onFork(from, lead);
    }
    // An `accepted` shows that the sender has given up its history and follows again. Its other messages stay barred,
    // since their heads may be too far from this log to show the conflict.
    if (message.kind === 'accepted') this.#forkedAtMs.delete(from);
    else if (this.#isForked(from)) return;
    const hadForgotten = replica.hasForgotten;
    replica.receive(from, message);
    if (replica.hasForgotten && !hadForgotten) this.#noteForgetting();
  }

  /** If a recovery ends a fork, this side's catalog is kept as diverged, so that its files are merged and not lost. */
  onLaterEpoch(): void {
    if (this.seesFork) void this.abandonCatalog('history', OTHER_HISTORY);
  }

  /** Called when another member knows of a later run of this node. This one then abstains from voting. */
  noteRollback(): void {
    if (this.replica.hasForgotten) return;
    this.replica.hasForgotten = true;
    this.#noteForgetting();
  }

  /** Called once a member that had lost state has caught up. */
  resumeVoting(): void {
    const { id, localState, onFatal } = this.parts;
    if (this.replica.leader === id) localState.change({ hasLedForgetful: true }).catch(onFatal);
    this.replica.hasForgotten = false;
    localState.skipForgottenRuns().catch(onFatal);
  }

  /** Makes this member fall silent at once, and restart without what has diverged. Its catalog is kept for a merge. */
  async abandonCatalog(
    diverged: NonNullable<StoredLocalState['diverged']>,
    incident: string,
  ): Promise<void> {
    const { localState, logger, onFatal } = this.parts;
    if (localState.current.diverged) return;
    logger.warn({}, `This node ${incident}. It keeps its catalog aside, and takes the cluster's`);
    await localState
      .recordIncident(incident, { diverged })
      .then(() => this.parts.onRestartDue(), onFatal);
  }

  #onFork(id: number, lead: ConsensusEnvelope['lead']): void {
    const { catalog, logger, clock } = this.parts;
    if (!this.#isForked(id))
      logger.warn(
        { node: catalog.nodes.get(id)?.name },
        'A member has another history than this one',
      );
    this.#forkedAtMs.set(id, clock.nowMs());
    if (lead && this.#givesWayTo(id, lead)) void this.abandonCatalog('history', OTHER_HISTORY);
  }

  /**
   * A history with at most half as many voters never wins: it may be an old backup from when the cluster was one
   * machine, which can elect itself. Otherwise a side with a leader wins, and of two leaders the later.
   */
  #givesWayTo(id: number, { term, voterCount }: NonNullable<ConsensusEnvelope['lead']>): boolean {
    const { leader, promised, voters } = this.replica;
    if (2 * voterCount <= voters.length) return false;
    return (
      leader === undefined || leader === id || 2 * voters.length <= voterCount || term > promised
    );
  }

  #isForked(id: number): boolean {
    return this.parts.clock.nowMs() - (this.#forkedAtMs.get(id) ?? -Infinity) < FORK_REMEMBERED_MS;
  }

  #noteForgetting(): void {
    const { localState, logger, onFatal } = this.parts;
    logger.warn(
      {},
      'The data folder is an earlier state of itself. This node has no vote until it has caught up',
    );
    localState.recordIncident('was started on an earlier state of its data folder').catch(onFatal);
  }
}
