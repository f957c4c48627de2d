/**
 * Which nodes are up, and what they report. A leader keeps track all the time, and another member asks when it must.
 *
 * `Presence` holds this in memory, and drops the reports when the leader changes. A node that has been heard counts as
 * down only once it says goodbye or fails to answer a ping. Silence alone is not enough, since a stall of this process
 * would cause that too.
 */
import { sleep } from '../../base/clock.js';
import { unwatched } from '../../base/deferred.js';
import type { NodeRecord, Nodes } from '../../catalog/cluster/nodes.js';
import type { Space } from '../../persist/shards/shard-store.js';
import type { RequestOf } from '../../protocol/calls.js';
import type { NodeReport } from '../../protocol/calls/membership-calls.js';
import type { DiskFault } from '../../protocol/disk.js';
import type { Telemetry } from '../../protocol/status.js';
import type { DiskHealth } from '../disk/disk-health.js';
import type { LocalState } from '../local-state.js';
import type { Runtime } from '../runtime.js';
import type { ClusterTime } from './cluster-time.js';
import type { Links } from './links.js';

/** A node is pinged once it has been silent for this much longer than the pause between its heartbeats. */
const OVERDUE_MS = 300;
const PING_TIMEOUT_MS = 1700;
/** The timeout of a new leader's first pings. It is short because writes wait for it. A late answer still counts. */
const PING_ROUND_MS = 400;
const POLL_MS = 20;
/** How far a status may lag. A node that was heard within this time is not pinged for one. */
const FRESH_MS = 2300;

/** What is wrong with a member's log and catalog. Each flag is left out unless it is true. */
export type MetadataState = Pick<
  Telemetry,
  'hasForgotten' | 'isRebuilding' | 'isMerging' | 'seesFork' | 'isDisputed'
>;

interface PresenceParts extends Runtime {
  id: number;
  nodes: Nodes;
  links: Links;
  time: ClusterTime;
  localState: LocalState;
  disk: DiskHealth;
  telemetry(): Telemetry;
  metadataState(): MetadataState;
  /** What a leader says with its pings. */
  lead(): RequestOf<'ping'>['lead'];
}

export class Presence {
  /** Rises when a node comes, goes or says goodbye. */
  changeCount = 0;
  readonly #reports = new Map<number, NodeReport>();
  readonly #probes = new Map<number, { askedAtMs: number; dueAtMs: number }>();
  readonly #pinging = new Set<number>();
  readonly #downSinceMs = new Map<number, number>();
  #ledSinceMs: number | undefined;
  /** For each node, when it last came or went. */
  readonly #changedAtMs = new Map<number, number>();
  #lastChangeMs = 0;
  #firstPingRound: Promise<void> | undefined;
  /** Telemetry from the answers to pings, for a member that does not lead and so gets no reports. */
  readonly #telemetry = new Map<number, { telemetry: Telemetry; atMs: number }>();
  #leader: number | undefined;
  /** When the last leader before the present one stopped noting who is absent. */
  #watchedUntilMs: number;

  constructor(private readonly parts: PresenceParts) {
    this.#watchedUntilMs = parts.clock.nowMs() - Math.max(0, parts.localState.leaderlessMs);
  }

  /** How long this member has led. 0 unless it leads. */
  get ledMs(): number {
    return this.#nowMs - (this.#ledSinceMs ?? this.#nowMs);
  }

  /** The time since the previous leader was last known to be tracking absences. */
  get unwatchedMs(): number {
    return Math.round(this.#nowMs - this.#watchedUntilMs);
  }

  noteWatched(agoMs: number): void {
    this.#watchedUntilMs = Math.max(this.#watchedUntilMs, this.#nowMs - agoMs);
  }

  /** The time since a node last came or went, or since this member began to lead if that is shorter. */
  get stableMs(): number {
    return Math.min(this.ledMs, this.#nowMs - this.#lastChangeMs);
  }

  /** How many nodes have come or gone within this time. */
  changedWithin(durationMs: number): number {
    const sinceMs = this.#nowMs - durationMs;
    return [...this.#changedAtMs.values()].filter((atMs) => atMs > sinceMs).length;
  }

  isUp(id: number): boolean {
    if (this.#reports.get(id)?.isLeaving) return false;
    if (id === this.parts.id) return true;
    const probe = this.#unansweredProbe(id);
    return this.parts.links.silenceMs(id) < Infinity && !(probe && this.#nowMs >= probe.dueAtMs);
  }

  /** How long a node has been down, as far as this leader has seen. */
  absentMs(id: number): number {
    const nowMs = this.#nowMs;
    return this.isUp(id) ? 0 : nowMs - (this.#downSinceMs.get(id) ?? nowMs);
  }

  /** How long ago this member or any leader heard from a node. Undefined if none ever has. */
  lastSeenMs({ id, absentSinceMs, seenMs, run }: NodeRecord): number | undefined {
    const { links, time } = this.parts;
    if (this.isUp(id)) return 0;
    const wasUp = absentSinceMs === null && run.number > 0;
    const notedMs = wasUp ? this.unwatchedMs : time.nowMs() - (seenMs ?? -Infinity);
    const agoMs = Math.min(links.silenceMs(id), notedMs);
    return agoMs < Infinity ? Math.max(1, Math.round(agoMs)) : undefined;
  }

  telemetryOf(id: number): Telemetry | undefined {
    if (id === this.parts.id) return this.parts.telemetry();
    return this.#reports.get(id)?.telemetry ?? this.#telemetry.get(id)?.telemetry;
  }

  upNodes(): NodeRecord[] {
    return this.parts.nodes.enrolled().filter(({ id }) => this.isUp(id));
  }

  /** The members that can store a change to the catalog now. */
  upMembers(): NodeRecord[] {
    return this.upNodes().filter(({ id, role }) => role === 'member' && this.keepsLog(id));
  }

  /** The fault of a node's disk. Undefined while the disk is healthy, and while the node is down. */
  diskOf(id: number): DiskFault | undefined {
    return this.isUp(id) ? this.#conditionOf(id)?.disk : undefined;
  }

  /** False for a node that is up and cannot write its log. It serves reads, and has no vote. */
  keepsLog(id: number): boolean {
    return !this.diskOf(id)?.isLogStopped;
  }

  /** What is wrong with a member's log and catalog. Nothing is known of a member that is down. */
  metadataOf(id: number): MetadataState {
    return (this.isUp(id) ? this.#conditionOf(id) : undefined) ?? {};
  }

  /** Whether a node has lost shards that the catalog still takes for good. */
  isMissingShards(id: number): boolean {
    return this.#conditionOf(id)?.isMissingShards ?? false;
  }

  downNodes(): NodeRecord[] {
    return this.parts.nodes.enrolled().filter(({ id }) => !this.isUp(id));
  }

  /** A node's capacity and use: by its own report if there is one, and otherwise by the catalog. */
  spaceOf(node: NodeRecord, storedBytes: Map<number, number>): Space {
    const report = this.#reports.get(node.id);
    return {
      capacityBytes: report?.capacityBytes ?? node.capacityBytes,
      // A report may be older than the latest packs.
      usedBytes: Math.max(report?.usedBytes ?? 0, storedBytes.get(node.id) ?? 0),
    };
  }

  reportOf(id: number): NodeReport | undefined {
    return this.#reports.get(id);
  }

  record(id: number, report: NodeReport): void {
    const earlier = this.#reports.get(id);
    if (
      earlier?.isLeaving !== report.isLeaving ||
      earlier.offered.length !== report.offered.length ||
      earlier.telemetry.disk?.isLogStopped !== report.telemetry.disk?.isLogStopped
    )
      this.changeCount++;
    this.#reports.set(id, report);
  }

  onLeaderChange(leader: number | undefined): void {
    const isLeading = leader === this.parts.id;
    if (this.#leader !== undefined) this.#watchedUntilMs = this.#nowMs;
    this.#leader = leader;
    this.parts.links.isLeading = isLeading;
    this.#telemetry.clear();
    this.#reports.clear();
    this.#downSinceMs.clear();
    this.#ledSinceMs = isLeading ? this.#nowMs : undefined;
    this.#firstPingRound = isLeading
      ? unwatched(this.#pingAll(this.parts.nodes.enrolled(), OVERDUE_MS, PING_ROUND_MS))
      : undefined;
  }

  /** Resolves once `isUp` can be trusted. A new leader waits a little longer while fewer than `needed` nodes are up. */
  async untilKnown(needed = 0, neededMembers = 0): Promise<void> {
    const { clock, nodes, signal } = this.parts;
    await (this.#firstPingRound ?? this.#pingAll(nodes.enrolled(), OVERDUE_MS, PING_ROUND_MS));
    while (
      this.#ledSinceMs !== undefined &&
      this.ledMs < PING_TIMEOUT_MS &&
      (this.upNodes().length < Math.min(needed, nodes.enrolled().length) ||
        this.upMembers().length < neededMembers)
    )
      await sleep(clock, POLL_MS, signal);
  }

  /** Pings the nodes that have been quiet, for a caller that must know now. In a large cluster heartbeats are rare. */
  async refresh(): Promise<void> {
    await this.untilKnown();
    await this.#pingAll(this.upNodes(), FRESH_MS, PING_TIMEOUT_MS);
    if (this.#ledSinceMs === undefined) await this.#gatherTelemetry();
  }

  /** Makes the storage-only nodes learn of a new trust list now. The ping carries its edition. */
  pingStorageNodes(): void {
    for (const { id, role } of this.upNodes())
      if (role === 'storage') this.#probe(id, 0, PING_TIMEOUT_MS);
  }

  /** Pings nodes that a client could not reach. */
  recheck(ids: number[]): void {
    for (const id of ids)
      if (this.parts.nodes.get(id) && this.isUp(id)) this.#probe(id, FRESH_MS, PING_TIMEOUT_MS);
  }

  /** The leader's round, once a second. `quietMs` is the pause between a node's heartbeats. */
  watch(quietMs: (id: number) => number): void {
    const { nodes, logger } = this.parts;
    for (const { id, name } of nodes.enrolled()) {
      const isUp = this.isUp(id);
      if (isUp) this.#probe(id, quietMs(id) + OVERDUE_MS, PING_TIMEOUT_MS);
      if (isUp !== this.#downSinceMs.has(id)) continue;
      this.changeCount++;
      this.#changedAtMs.set(id, (this.#lastChangeMs = this.#nowMs));
      if (isUp) this.#downSinceMs.delete(id);
      else this.#downSinceMs.set(id, this.#nowMs);
      if (isUp) logger.info({ node: name }, 'A node is up');
      else if (this.#reports.get(id)?.isLeaving)
        logger.info({ node: name }, 'A node has said goodbye');
      else logger.warn({ node: name }, 'A node is down');
    }
  }

  get #nowMs(): number {
    return this.parts.clock.nowMs();
  }

  /** A node's faults. This node's own are read directly, since full telemetry would measure the load each time. */
  #conditionOf(
    id: number,
  ): (Pick<Telemetry, 'disk' | 'isMissingShards'> & MetadataState) | undefined {
    if (id !== this.parts.id) return this.telemetryOf(id);
    const { fault, isMissingShards } = this.parts.disk;
    return { disk: fault, isMissingShards, ...this.parts.metadataState() };
  }

  /** Fetches telemetry from the nodes that a round of pings has skipped because they had just been heard. */
  async #gatherTelemetry(): Promise<void> {
    const { clock, signal } = this.parts;
    const startMs = this.#nowMs;
    const isStale = ({ id }: NodeRecord): boolean =>
      id !== this.parts.id && (this.#telemetry.get(id)?.atMs ?? -Infinity) < startMs - FRESH_MS;
    const asked = this.upNodes().filter(isStale);
    for (const { id } of asked) this.#ping(id);
    while (asked.some(isStale) && this.#nowMs - startMs < PING_ROUND_MS)
      await sleep(clock, POLL_MS, signal);
  }

  #unansweredProbe(id: number): { dueAtMs: number } | undefined {
    const probe = this.#probes.get(id);
    return probe && this.parts.links.silenceMs(id) > this.#nowMs - probe.askedAtMs
      ? probe
      : undefined;
  }

  async #pingAll(nodes: NodeRecord[], quietMs: number, timeoutMs: number): Promise<void> {
    const { clock, signal } = this.parts;
    for (const { id } of nodes) this.#probe(id, quietMs, timeoutMs);
    const isAwaited = ({ id }: NodeRecord): boolean =>
      (this.#unansweredProbe(id)?.dueAtMs ?? 0) > this.#nowMs;
    while (nodes.some(isAwaited)) await sleep(clock, POLL_MS, signal);
  }

  /** Pings a node that has been silent for `quietMs`. It counts as down if it is not heard within `timeoutMs`. */
  #probe(id: number, quietMs: number, timeoutMs: number): void {
    const { links } = this.parts;
    if (id === this.parts.id || links.silenceMs(id) < quietMs) return;
    const askedAtMs = this.#nowMs;
    // An unanswered probe keeps its deadline only on a leader that has been probing all along.
    const open =
      this.#ledSinceMs === undefined || this.ledMs < PING_ROUND_MS
        ? undefined
        : this.#unansweredProbe(id);
    if (!open) this.#probes.set(id, { askedAtMs, dueAtMs: askedAtMs + timeoutMs });
    this.#ping(id);
  }

  #ping(id: number): void {
    const { links } = this.parts;
    if (this.#pinging.has(id)) return;
    this.#pinging.add(id);
    // The first try may only find out that the node has restarted.
    const ping = async (): Promise<void> => {
      const { telemetry } = await links.call(id, 'ping', { lead: this.parts.lead() });
      if (!telemetry) return;
      this.#telemetry.set(id, { telemetry, atMs: this.#nowMs });
      const report = this.#reports.get(id);
      // A member that is rebuilding its catalog sends no new reports, so its last one is updated here.
      if (report) report.telemetry = telemetry;
    };
    void ping()
      .catch(ping)
      .catch(() => undefined)
      .finally(() => this.#pinging.delete(id));
  }
}
