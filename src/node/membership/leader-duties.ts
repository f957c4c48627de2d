/**
 * What the leader does unasked: it changes the voters, hands the lead over, records absences, raises the protocol
 * level, rotates the keys and keeps the cluster's time.
 *
 * `LeaderDuties` keeps only timers. Each review works from the catalog and from `Presence`, so a new leader goes on
 * where the last one stopped. The choice of voters and successors is in voter-policy.ts.
 */
import { MINUTE_MS } from '../../base/values/units.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { CommandOf } from '../../protocol/commands.js';
import { KEY_BYTES } from '../../security/keys.js';
import type { PeerParts } from '../peers/links.js';
import { nightVoters } from '../placement/cluster-layout.js';
import { Job, reportFailure, type Worker, type WorkerParts } from '../worker.js';
import { submit, type WriteParts } from '../writes/acknowledgement.js';
import {
  isFit,
  keepsSeat,
  nextVoterChange,
  successorsOf,
  type VoterCandidate,
  wantedVoters,
} from './voter-policy.js';

/** Another voter must have been clearly better for this long before it gets the lead, so the lead does not flap. */
const HANDOVER_DELAY_MS = 2 * MINUTE_MS;
/** A leader whose log has waited this long for a sync hands over. */
const STALLED_DISK_MS = 5000;
/** A node is recorded as absent only after this long. By then reports and slow answers have come in. */
const SETTLING_MS = 2000;
/** The longest pause between two reviews while nothing changes. */
const REVIEW_MS = 10_000;
/** Nominating a learner costs heartbeats, so only the best few are asked at a time. */
const MAX_NOMINEES = 3;

export class LeaderDuties implements Worker {
  #betterVoterSinceMs: number | undefined;
  readonly #absenceJob: Job;
  readonly #levelJob: Job;
  #renewal: Promise<void> | undefined;
  #reviewedAtMs = -Infinity;
  /** The state that the last review saw, if it found nothing to do. Reviews are skipped while that state lasts. */
  #settled: unknown[] = [];

  constructor(private readonly parts: PeerParts & WriteParts & WorkerParts) {
    this.#absenceJob = new Job(parts, 'absences', 'Cannot note who is absent');
    this.#levelJob = new Job(parts, 'protocol-level', 'Cannot raise the protocol level');
  }

  tick(): void {
    const { id, consensus, presence, time, clock } = this.parts;
    if (!consensus.isLeading) return;
    presence.watch((node) => consensus.quietMs(node));
    time.note(id, clock.wallMs());
    time.agree(presence.upMembers().map((node) => node.id));
  }

  onLeaderChange(): void {
    const { consensus, presence, catalog, time, logger, endpoint } = this.parts;
    const { leader, isLeading } = consensus;
    if (isLeading) {
      time.lead();
      endpoint.discovery.announce();
    }
    presence.onLeaderChange(leader);
    if (leader === undefined) logger.warn({}, 'There is no leader');
    else if (isLeading)
      logger.info({ voters: consensus.voters.length }, 'This node leads the cluster');
    else logger.info({ leader: catalog.nodes.get(leader)?.name }, 'Following the leader');
  }

  /** Runs with every tick of the consensus, so that a voter that has gone is replaced promptly. */
  review(): void {
    const { consensus, presence, catalog, clock } = this.parts;
    if (!consensus.isLeading) {
      this.#betterVoterSinceMs = undefined;
      this.#settled = [];
      return;
    }
    const state = [
      catalog.appliedSlot,
      presence.changeCount,
      consensus.syncWaitMs > STALLED_DISK_MS,
    ];
    if (
      state.every((part, at) => part === this.#settled[at]) &&
      clock.nowMs() - this.#reviewedAtMs < REVIEW_MS
    )
      return;
    this.#reviewedAtMs = clock.nowMs();
    const all = this.#candidates();
    const isBusy = [
      this.#renewSeedIfDue(),
      this.#noteAbsences(),
      this.#raiseLevelIfDue(),
      this.#considerHandingOver(all) || this.#changeVoters(all),
      presence.stableMs < REVIEW_MS + SETTLING_MS,
    ];
    this.#settled = isBusy.includes(true) ? [] : state;
  }

  /** Whether a node that is shutting down has nothing more to wait for. */
  mayLeave(id: number): boolean {
    const { catalog, consensus, presence } = this.parts;
    if (!catalog.nodes.get(id)?.saidGoodbye) return false;
    const others = presence
      .upMembers()
      .filter((node) => node.id !== id && node.standing === 'active');
    if (id === this.parts.id) return others.length === 0;
    const hasSuccessor = others.some((node) => !consensus.voters.includes(node.id));
    if (!consensus.voters.includes(id)) return true;
    const all = this.#candidates();
    return (
      all.some((one) => one.id === id && keepsSeat(one, all, consensus.voters)) ||
      !(hasSuccessor || consensus.voters.length > this.#wantedVoters(all))
    );
  }

  /** Replaces the secrets that a removed node knows. */
  async renewSeed(): Promise<void> {
    const { catalog, random, logger } = this.parts;
    if (!catalog.keyring.isSeedDue) return;
    await (this.#renewal ??= submit(
      this.parts,
      { kind: 'renewSeed', seed: random.bytes(KEY_BYTES) },
      'availableCopies',
    )
      .then(() => logger.info({}, "The cluster's keys have been rotated"))
      .finally(() => (this.#renewal = undefined)));
  }

  #renewSeedIfDue(): boolean {
    this.renewSeed().catch((error: unknown) =>
      reportFailure(this.parts, error, 'Cannot rotate the keys'),
    );
    return this.#renewal !== undefined;
  }

  #raiseLevelIfDue(): boolean {
    const { catalog, logger } = this.parts;
    const level = catalog.protocolLevel.commonLevel;
    if (!catalog.isInitialized || level <= catalog.protocolLevel.current) return false;
    this.#levelJob.start(async () => {
      await submit(this.parts, { kind: 'raiseLevel', level }, 'quorum');
      logger.info({ protocol: level }, 'All nodes are upgraded, and the protocol level has risen');
    });
    return true;
  }

  #candidates(): VoterCandidate[] {
    const { catalog } = this.parts;
    const night = nightVoters(catalog);
    return catalog.nodes
      .all()
      .filter(({ role }) => role === 'member')
      .map((node) => ({ ...this.#candidate(node), keepsNightQuorum: night.includes(node) }));
  }

  #wantedVoters(all: VoterCandidate[]): number {
    const nightCount = all.filter(({ keepsNightQuorum }) => keepsNightQuorum).length;
    return wantedVoters(this.parts.catalog.margin, nightCount);
  }

  #candidate({ id, zone, standing }: NodeRecord): Omit<VoterCandidate, 'keepsNightQuorum'> {
    const { presence } = this.parts;
    const {
      availability = 500,
      load = 500,
      uptimeMs = 0,
      isLeaving = false,
      isAlwaysOn = false,
    } = presence.reportOf(id) ?? {};
    const isUp = standing !== 'removed' && presence.isUp(id) && presence.keepsLog(id);
    return {
      id,
      zone,
      standing,
      isUp,
      absentMs: presence.keepsLog(id) ? presence.absentMs(id) : Infinity,
      isLeaving,
      availability: isAlwaysOn ? 1 : availability / 1000,
      load: load / 1000,
      uptimeMs,
    };
  }

  /** Returns true if a hand-over is under way, in which case the voters are left as they are. */
  #considerHandingOver(all: VoterCandidate[]): boolean {
    const { id, consensus, clock, logger, catalog } = this.parts;
    const self = all.find((one) => one.id === id);
    if (!self) return false;
    const mayStay =
      !self.isLeaving &&
      self.standing === 'active' &&
      consensus.voters.includes(id) &&
      consensus.syncWaitMs <= STALLED_DISK_MS;
    const voters = all.filter((one) => consensus.voters.includes(one.id));
    const successors = successorsOf(self, voters, mayStay);
    this.#betterVoterSinceMs =
      successors.length > 0 ? (this.#betterVoterSinceMs ?? clock.nowMs()) : undefined;
    if (mayStay && clock.nowMs() - (this.#betterVoterSinceMs ?? Infinity) < HANDOVER_DELAY_MS)
      return false;
    // If no voter can take over, a learner must become a voter first.
    if (successors.length === 0)
      return all.some((one) => isFit(one) && one.id !== id && consensus.promote(one.id));
    const successor = successors.find((voter) => consensus.handOver(voter));
    if (successor !== undefined)
      logger.info({ node: catalog.nodes.get(successor)?.name }, 'Handing the lead over');
    return true;
  }

  #changeVoters(all: VoterCandidate[]): boolean {
    const { id, consensus, catalog, logger } = this.parts;
    const change = nextVoterChange(all, consensus.voters, id, this.#wantedVoters(all));
    if (!change) return false;
    const moved =
      'add' in change
        ? change.add.slice(0, MAX_NOMINEES).find((one) => consensus.promote(one))
        : [change.remove].find((one) => consensus.demote(one));
    if (moved !== undefined)
      logger.info(
        { node: catalog.nodes.get(moved)?.name },
        'add' in change ? 'A node becomes a voter' : 'A voter gives up its seat',
      );
    return true;
  }

  /** Records in the log which nodes have left or come back, so that the wait for a node outlasts this leader. */
  #noteAbsences(): boolean {
    const { catalog, presence, time } = this.parts;
    const command: CommandOf<'notePresence'> = { kind: 'notePresence', absent: [], back: [] };
    for (const record of catalog.nodes.enrolled()) {
      const { id: node, absentSinceMs, saidGoodbye } = record;
      const isLeaving = presence.reportOf(node)?.isLeaving ?? false;
      const isNews = isLeaving
        ? !saidGoodbye
        : absentSinceMs === null && presence.absentMs(node) >= SETTLING_MS;
      if (isNews) {
        const agoMs = presence.lastSeenMs(record);
        const seenMs = agoMs === undefined ? undefined : Math.max(0, time.nowMs() - agoMs);
        command.absent.push({ node, saidGoodbye: isLeaving, seenMs });
      } else if (absentSinceMs !== null && presence.isUp(node) && presence.reportOf(node))
        command.back.push(node);
    }
    if (command.absent.length + command.back.length === 0) return false;
    this.#absenceJob.start(() => submit(this.parts, command, 'quorum'));
    return true;
  }
}
