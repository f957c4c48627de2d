/**
 * Records, on the leader, the events that no log command produces by itself: changes of leader, outages, repairs,
 * unreadable data, finished drains and scrubs, and disk faults.
 *
 * Events wait in memory until they are in the log, and are dropped at a change of leader. Whether a repair or a loss
 * has begun is read from the events themselves, so the next leader goes on where this one stopped.
 */
import { MAX_EVENTS_PER_ENTRY } from '../../base/limits.js';
import { listed } from '../../base/text.js';
import { formatDuration, formatSize, plural } from '../../base/values/units.js';
import type { Proposal } from '../../protocol/commands.js';
import type { ClusterEvent, EventKind } from '../../protocol/monitoring.js';
import type { LogObserver } from '../log/consensus.js';
import type { HealthScan } from '../repair/health-scan.js';
import { Job, type Worker, type WorkerParts } from '../worker.js';
import { submit, type WriteParts } from '../writes/acknowledgement.js';
import { DiskEvents, type EventDraft } from './disk-events.js';
import type { SampleHistory } from './series.js';
import { countUnreadable } from './status.js';
import { applicable, describeUnreadable } from './verdict.js';

/** A shorter time without a leader counts as an election, and not as an outage. */
const OUTAGE_MS = 5000;
/** A new leader waits this long before it records anything, to get the nodes' reports and the other voters' samples. */
const SETTLING_MS = 2000;

/** What is still wrong when repair has nothing more that it can do. */
function leftUndone(healthScan: HealthScan, m: number): string[] {
  const { packs, strandedPacks, lostOldPacks, exposedPacks, keepsZones, margin = m } = healthScan;
  const impaired = packs.degraded + packs.unavailable;
  return applicable(
    impaired > 0 && `${plural(impaired, 'pack')} short of shards`,
    strandedPacks > 0 && `${plural(strandedPacks, 'pack')} on draining machines`,
    lostOldPacks > 0 && `${plural(lostOldPacks, 'pack')} of old versions or removed files lost`,
    keepsZones && exposedPacks > 0 && `${plural(exposedPacks, 'pack')} crowded in one zone`,
    impaired === 0 && margin < m && 'some data with less parity than new data gets',
  );
}

interface RecorderParts extends WriteParts, WorkerParts {
  id: number;
  history: SampleHistory;
}

export class EventRecorder implements Worker, LogObserver {
  readonly job: Job;
  /** As of the latest tick, this node has led for long enough to record events and take samples. */
  isSettled = false;
  #pending: ClusterEvent[] = [];
  #hasRecordedTakeover = false;
  #reviewedSlot = -1;
  #isScrubbing = false;
  /** From the last health scan. */
  #lostOldShards = 0;
  #disks: DiskEvents;
  /** The slot of this member's first proposal since the leader last changed. */
  #firstOwnSlot: number | undefined;
  /** When the last change before that slot was proposed, by the cluster's time. */
  #inheritedAtMs = 0;

  constructor(private readonly parts: RecorderParts) {
    this.job = new Job(parts, 'events', 'Cannot note events');
    this.#disks = new DiskEvents(parts);
    // After a power cut the local state is minutes old, and the samples only seconds.
    const nowMs = parts.time.nowMs();
    parts.presence.noteWatched(nowMs - parts.history.latestBefore(nowMs));
  }

  onProposed(slot: number): void {
    this.#firstOwnSlot ??= slot;
  }

  onApplied(slot: number, { timeMs }: Proposal): void {
    if (slot < (this.#firstOwnSlot ?? Infinity)) this.#inheritedAtMs = timeMs;
  }

  onLeaderChange(): void {
    this.#firstOwnSlot = undefined;
    this.#inheritedAtMs = this.parts.catalog.progress().timeMs;
    this.#pending = [];
    this.#hasRecordedTakeover = false;
    this.#reviewedSlot = -1;
    this.#disks = new DiskEvents(this.parts);
  }

  tick(): void {
    const { consensus, catalog, presence } = this.parts;
    this.isSettled = presence.ledMs >= SETTLING_MS;
    if (!this.isSettled || !consensus.isLeading || !catalog.isInitialized) return;
    if (!this.#hasRecordedTakeover) this.#recordTakeover();
    if (this.#reviewedSlot !== catalog.appliedSlot) {
      this.#reviewedSlot = catalog.appliedSlot;
      this.#reviewDrains();
      this.#isScrubbing = this.#latest(['scrub-begun', 'scrub-done']) === 'scrub-begun';
    }
    if (this.#isScrubbing) this.#reviewScrub();
    this.#disks.review((note) => this.#note(note));
    if (this.#pending.length > 0) this.job.start(() => this.#submit());
  }

  /** Called with each scan of the repair scheduler. Records when repair or unreadability begins and ends. */
  onHealthScan(healthScan: HealthScan): void {
    const { packs, packsLeft, bytesLeft } = healthScan;
    this.#lostOldShards = healthScan.lostOldShards;
    const wasUnreadable = this.#latest(['data-unreadable', 'data-readable']) === 'data-unreadable';
    if (packs.unavailable > 0 && !wasUnreadable) {
      const message = `${describeUnreadable(countUnreadable(this.parts, healthScan))}.`;
      this.#note({ level: 'danger', kind: 'data-unreadable', message });
    } else if (packs.unavailable === 0 && wasUnreadable) {
      const isLoss = healthScan.lostOldPacks > 0;
      const message = isLoss
        ? 'All present files can be read. Some old versions or removed files are lost for good.'
        : 'All files can be read again.';
      this.#note({ level: isLoss ? 'warning' : 'info', kind: 'data-readable', message });
    }

    const wasRepairing = this.#latest(['repair-begun', 'repair-done']) === 'repair-begun';
    const impaired = packs.degraded + packs.unavailable;
    if (packsLeft > 0 && !wasRepairing) {
      const what = impaired > 0 ? 'Repair' : 'Rebalancing';
      const message = `${what} has begun: ${plural(packsLeft, 'pack')}, with ${formatSize(bytesLeft)} to read.`;
      this.#note({ level: 'info', kind: 'repair-begun', message });
    } else if (packsLeft === 0 && wasRepairing) {
      const left = leftUndone(healthScan, this.parts.catalog.margin);
      const message =
        left.length > 0
          ? `Repair has done what it can for now, and leaves ${listed(left)}.`
          : 'Repair and rebalancing are done: every pack is whole.';
      this.#note({ level: left.length > 0 ? 'warning' : 'info', kind: 'repair-done', message });
    }
  }

  /** On a member with no leader: the events of the present outage, which cannot be logged yet. Newest first. */
  unlogged(): ClusterEvent[] {
    const { catalog, consensus, presence, time } = this.parts;
    if (consensus.leader !== undefined) return [];
    const nowMs = time.nowMs();
    const lost = this.#quorumLost(nowMs, catalog.progress().timeMs);
    const gone = presence.downNodes().flatMap((node): ClusterEvent[] => {
      const agoMs = presence.lastSeenMs(node);
      if (node.absentSinceMs !== null || agoMs === undefined) return [];
      const atMs = Math.max(0, nowMs - agoMs);
      const message = `${node.name} is down.`;
      return [{ atMs, level: 'warning', kind: 'node-down', message, node: node.name }];
    });
    // An event in the future comes from a clock that was wrong.
    const loggedMs = Math.min(nowMs, catalog.events.read(1)[0]?.atMs ?? 0);
    const disks = this.#disks.unlogged().map((note) => ({ ...note, atMs: lost.atMs }));
    return [lost, ...gone, ...disks]
      .map((event) => ({ ...event, atMs: Math.max(event.atMs, loggedMs) }))
      .sort((a, b) => b.atMs - a.atMs);
  }

  /**
   * The event for an outage, dated by the last sign of a leader before `beforeMs`. `changedAtMs` is the time of the
   * last log entry before the outage.
   */
  #quorumLost(beforeMs: number, changedAtMs: number): ClusterEvent {
    const { presence, time } = this.parts;
    const ledAtMs = Math.max(
      time.nowMs() - presence.unwatchedMs,
      this.parts.history.latestBefore(beforeMs),
      // A later time comes from a clock that was wrong.
      changedAtMs <= beforeMs ? changedAtMs : 0,
    );
    const sole = this.#soleMember();
    const cause =
      sole === undefined
        ? 'The quorum is lost: too few voters answer'
        : `${sole}, the only member, is out of service`;
    return {
      atMs: Math.min(beforeMs, ledAtMs),
      level: 'danger',
      kind: 'quorum-lost',
      message: `${cause}, so nothing can be written.`,
    };
  }

  /** The name of the only member, if the cluster has just one and so no quorum to speak of. */
  #soleMember(): string | undefined {
    const members = this.parts.catalog.nodes.members();
    return members.length === 1 ? members[0]?.name : undefined;
  }

  /** Records that this node leads, and the outage before that if there was one. */
  #recordTakeover(): void {
    const { id, catalog, presence, time } = this.parts;
    this.#hasRecordedTakeover = true;
    const atMs = Math.max(0, Math.round(time.nowMs() - presence.ledMs));
    const lost = this.#quorumLost(atMs, this.#inheritedAtMs);
    if (atMs - lost.atMs >= OUTAGE_MS && catalog.events.latest(['leader'])) {
      const sole = this.#soleMember();
      const what = sole === undefined ? 'The quorum is back' : `${sole} is back in service`;
      const message = `${what} after ${formatDuration(atMs - lost.atMs)}.`;
      this.#pending.push(lost, { atMs, level: 'info', kind: 'quorum-back', message });
    }
    const node = catalog.nodes.get(id)?.name;
    const message = `${node ?? 'A node'} leads the cluster.`;
    this.#pending.push({ atMs, level: 'info', kind: 'leader', message, node });
  }

  #reviewDrains(): void {
    const { catalog, consensus } = this.parts;
    for (const { id, name, standing } of catalog.nodes.enrolled()) {
      if (standing !== 'draining' || consensus.voters.includes(id)) continue;
      if (catalog.packs.shardsOn(id, 0, 1).length > 0) continue;
      if (this.#latest(['node-draining', 'node-drained'], name) !== 'node-draining') continue;
      const message = `${name} is drained, and can be removed.`;
      this.#note({ level: 'info', kind: 'node-drained', message, node: name });
    }
  }

  #reviewScrub(): void {
    const { catalog, presence } = this.parts;
    const scrubs = presence.upNodes().map(({ id }) => presence.reportOf(id)?.scrub);
    const number = catalog.repairs.scrubCount();
    if (scrubs.some((scrub) => (scrub?.number ?? 0) < number)) return;
    this.#isScrubbing = false;
    const found = scrubs.reduce((sum, scrub) => sum + (scrub?.found ?? 0), 0);
    const hasOtherFindings =
      this.#latest(['scrub-begun', 'metadata', 'fork']) !== 'scrub-begun' ||
      presence.upNodes().some(({ id }) => presence.metadataOf(id).isDisputed);
    const none = hasOtherFindings ? 'no bad shards' : 'nothing wrong';
    const hasNewDamage = this.#latest(['scrub-begun', 'damage']) === 'damage';
    const isKnownLoss = found > 0 && found === this.#lostOldShards && !hasNewDamage;
    const what = isKnownLoss
      ? `no new damage, only ${plural(found, 'bad shard')} of lost old versions or removed files`
      : found > 0
        ? plural(found, 'bad shard')
        : none;
    const message = `The scrub has finished on ${plural(scrubs.length, 'node')}, and found ${what}.`;
    const level = found > 0 && !isKnownLoss ? 'warning' : 'info';
    this.#note({ level, kind: 'scrub-done', message });
  }

  /** Which of these kinds the latest event has, counting those that are still pending. */
  #latest(kinds: EventKind[], node?: string): EventKind | undefined {
    const pending = this.#pending.findLast(
      (event) => kinds.includes(event.kind) && (node === undefined || event.node === node),
    );
    return pending?.kind ?? this.parts.catalog.events.latest(kinds, node);
  }

  /** Queues an event. False if the queue is full or this node does not lead. The cause is then noticed again later. */
  #note(note: EventDraft): boolean {
    if (this.#pending.length >= MAX_EVENTS_PER_ENTRY || !this.parts.consensus.isLeading)
      return false;
    this.#pending.push({ ...note, atMs: this.parts.time.nowMs() });
    return true;
  }

  async #submit(): Promise<void> {
    const events = this.#pending.slice(0, MAX_EVENTS_PER_ENTRY);
    await submit(this.parts, { kind: 'noteEvents', events }, 'quorum');
    this.#pending = this.#pending.filter((event) => !events.includes(event));
  }
}
