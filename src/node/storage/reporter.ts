/**
 * Sends this node's report to the leader: its space, load, faults, refused calls and findings about shards. The answer
 * brings the cluster's time and the other nodes' addresses. ../calls/membership-calls.ts is the leader's side.
 *
 * A report goes out when something has changed, and otherwise at an interval that grows with the cluster. One that
 * fails is tried again at the next tick, and findings are repeated until the catalog has them.
 */
import { throwIfAborted } from '../../base/abort.js';
import { sleep } from '../../base/clock.js';
import { deferred } from '../../base/deferred.js';
import type { LanStoreError } from '../../base/errors.js';
import { MAX_REPORTED_SHARDS } from '../../base/limits.js';
import { MINUTE_MS, SECOND_MS } from '../../base/values/units.js';
import { MAX_ADDRESSES } from '../../mcast/address-book.js';
import type { BandwidthLimiter } from '../../mcast/channel/bandwidth-limiter.js';
import type { Space } from '../../persist/shards/shard-store.js';
import type { ResponseOf } from '../../protocol/calls.js';
import type { NodeReport } from '../../protocol/calls/membership-calls.js';
import { takesShards } from '../../protocol/disk.js';
import type { Telemetry } from '../../protocol/status.js';
import type { Refusals } from '../access/refusals.js';
import type { DiskHealth } from '../disk/disk-health.js';
import { isExpulsion, isRollback } from '../peers/clone-detection.js';
import type { PeerParts } from '../peers/links.js';
import type { Neighbours } from '../peers/neighbours.js';
import type { MetadataState } from '../peers/presence.js';
import type { Worker } from '../worker.js';
import type { Scrubber, ScrubberParts } from './scrubber.js';
import type { ShardGc } from './shard-gc.js';

/** The shortest interval between routine reports. */
const IDLE_SECONDS = 10;
/**
 * How long a node waits for the leader to let it sleep. logind delays a suspend by 5 s at most, unless told otherwise.
 */
export const LEAVING_MS = 3000;
/**
 * The same before a shutdown. The leader changes one voter at a time, so when a room with all the seats shuts down,
 * passing on a majority takes nearly 3 s on idle machines.
 */
const STOPPING_MS = 10_000;
const POLL_MS = 50;
/** A hand-over leaves the cluster without a leader for less than this. After longer, a stopping node gives up. */
const LEADERLESS_MS = 1000;
/** If measuring the disk takes longer, the report carries the previous measurement. */
const MAX_MEASURING_MS = 1000;
/** In a large cluster, the leader gets about this many routine reports a second from all nodes together. */
const REPORTS_PER_SECOND = 2;

export interface Description {
  name?: string | undefined;
  /** The address of the node's gateway. */
  http?: string | undefined;
  zone?: string | undefined;
  /** The admin has said that this machine is not switched off. */
  isAlwaysOn?: boolean | undefined;
}

export interface ReporterParts extends Description, PeerParts, ScrubberParts {
  disk: DiskHealth;
  refusals: Refusals;
  /** Every shard waits here before it leaves the node. */
  sending: BandwidthLimiter;
  telemetry: () => Telemetry;
  metadataState: () => MetadataState;
  leader: () => number | undefined;
  /** The larger of this machine's CPU and memory load, from 0 to 1. */
  load(): number;
  /** Gets a report to the leader, which may be this node. */
  deliver(leader: number, report: NodeReport, digest: Buffer): Promise<ResponseOf<'report'>>;
}

/** The workers whose findings go into a report. */
interface ReportSources {
  neighbours: Neighbours;
  shardGc: ShardGc;
  scrubber: Scrubber;
  onExpelled(why: LanStoreError): void;
}

export class Reporter implements Worker {
  #isStopping = false;
  /** From the announcement of a suspend until the PC is awake again. */
  #isSleeping = false;
  /** The leader has said that nothing waits for this node any more. */
  #mayLeave = false;
  readonly #startedAtMs: number;
  #space: Space | undefined;
  #measuring: Promise<Space> | undefined;
  #reporting: Promise<void> | undefined;
  #timeCheck: { atMs: number; done: Promise<void> } | undefined;
  /** Until the next routine report. */
  #secondsLeft = 0;
  /** The values whose change causes a report, as last reported. */
  #lastNews = '';
  #contactsDigest: Buffer = Buffer.alloc(0);
  /** The leader that a report is on its way to. */
  #reportingTo: number | undefined;

  constructor(
    private readonly parts: ReporterParts,
    private readonly sources: ReportSources,
  ) {
    this.#startedAtMs = parts.clock.nowMs();
  }

  get isLeaving(): boolean {
    return this.#isStopping || this.#isSleeping;
  }

  tick(): void {
    const { endpoint, localState, trust, clock, refusals, disk, sending, isBusy, metadataState } =
      this.parts;
    const { neighbours, shardGc, scrubber } = this.sources;
    const { offered, creatingShards, surplusShards, collected } = shardGc.report();
    // In a large cluster, news waits a few seconds, or an upload would make every node report every second.
    const turnSeconds = Math.ceil(trust.trustList.nodes.length / (4 * REPORTS_PER_SECOND) || 1);
    const hasTurn = this.#secondsLeft % turnSeconds === 0;
    const news = [
      endpoint.network.offload,
      neighbours.hearsMulticast,
      localState.current.scrub.number,
      collected,
      offered.length,
      creatingShards,
      surplusShards,
      isBusy(),
      JSON.stringify(disk.fault),
      disk.isMissingShards,
      JSON.stringify(metadataState()),
      sending.bytesPerSecond(),
      // After a suspend or a step of the clock, the cluster's time must be learned anew.
      Math.round((clock.wallMs() - clock.nowMs()) / MINUTE_MS),
    ].join();
    const hasNews = news !== this.#lastNews || !refusals.isEmpty;
    if (--this.#secondsLeft > 0 && !scrubber.hasFindings && !(hasNews && hasTurn)) return;
    if (this.reportNow()) this.#lastNews = news;
  }

  onLeaderChange(): void {
    this.reportNow();
  }

  /** Hands over before the node stops. */
  leave(): Promise<void> {
    this.#isStopping = true;
    return this.#handOver(STOPPING_MS);
  }

  /** Hands over before the PC suspends. The node counts as off until `resume`. */
  prepareForSleep(): Promise<void> {
    this.#isSleeping = true;
    return this.#handOver(LEAVING_MS);
  }

  /** Takes the goodbye of `prepareForSleep` back, even if that has not finished. A node that is stopping stays away. */
  resume(): void {
    this.#isSleeping = false;
    this.#mayLeave = false;
    this.reportNow();
  }

  /** Reports that this node is leaving, and waits briefly for its roles as leader and voter to pass to other nodes. */
  async #handOver(limitMs: number): Promise<void> {
    const { clock, leader, signal } = this.parts;
    const startMs = clock.nowMs();
    for (let ledAtMs = -Infinity; clock.nowMs() - startMs < limitMs;) {
      if (!this.isLeaving || signal.aborted) return;
      if (leader() !== undefined) ledAtMs = clock.nowMs();
      if (this.#mayLeave || clock.nowMs() - ledAtMs > LEADERLESS_MS) return;
      this.reportNow();
      await sleep(clock, POLL_MS);
    }
  }

  reportSoon(): void {
    this.#lastNews = '';
  }

  /** Sends a report to learn the cluster's time, and waits a second at most. Calls within a second share one report. */
  checkTime(): Promise<void> {
    const { clock, signal } = this.parts;
    const report = async (): Promise<void> => {
      // A node that has just started knows its leader within a heartbeat.
      const untilMs = clock.nowMs() + SECOND_MS;
      while (this.parts.leader() === undefined && clock.nowMs() < untilMs)
        await sleep(clock, POLL_MS, signal);
      await this.#reporting;
      this.reportNow();
      await this.#reporting;
    };
    if (!this.#timeCheck || clock.nowMs() - this.#timeCheck.atMs >= SECOND_MS)
      this.#timeCheck = {
        atMs: clock.nowMs(),
        done: Promise.race([report(), sleep(clock, SECOND_MS, signal)]),
      };
    return this.#timeCheck.done;
  }

  /** False if there is no leader, or a report is on its way already. */
  reportNow(): boolean {
    const leader = this.parts.leader();
    this.#secondsLeft = 0;
    if (leader === undefined || leader === this.#reportingTo) return false;
    this.#reportingTo = leader;
    this.#secondsLeft = Math.max(
      IDLE_SECONDS,
      Math.ceil(this.parts.trust.trustList.nodes.length / REPORTS_PER_SECOND),
    );
    this.#reporting = this.#report(leader)
      .catch((error: unknown) => {
        this.#secondsLeft = 0;
        if (isExpulsion(error) || isRollback(error)) this.sources.onExpelled(error);
      })
      .finally(() => (this.#reportingTo = undefined));
    return true;
  }

  async #report(leader: number): Promise<void> {
    const { id, endpoint, time } = this.parts;
    const report = await this.#compose();
    const answer = await this.parts.refusals.flush((refusals) =>
      this.parts.deliver(leader, { ...report, refusals }, this.#contactsDigest),
    );
    if (leader !== id && this.parts.leader() !== id) time.follow(answer.timeMs);
    this.#contactsDigest = answer.digest;
    this.#mayLeave = answer.mayLeave;
    for (const contact of answer.contacts ?? []) endpoint.book.learn(contact);
  }

  /**
   * Does not wait long, so that a disk that hangs is still reported. A disk that takes no shards is reported as full.
   */
  async #measureSpace(): Promise<Space> {
    const { shards, disk, clock } = this.parts;
    this.#measuring ??= shards
      .space()
      .then((space) => (this.#space = space))
      .finally(() => (this.#measuring = undefined));
    const answer = deferred<Space>();
    this.#measuring.then(answer.resolve, answer.reject);
    const cancel = clock.after(MAX_MEASURING_MS, () => this.#space && answer.resolve(this.#space));
    const { usedBytes, capacityBytes } = await answer.promise.finally(cancel);
    return { usedBytes, capacityBytes: takesShards(disk.fault) ? capacityBytes : usedBytes };
  }

  async #compose(): Promise<Omit<NodeReport, 'refusals'>> {
    const { name, zone, http, endpoint, localState, sending, telemetry, isBusy, clock, signal } =
      this.parts;
    const { neighbours, shardGc, scrubber } = this.sources;
    const space = await this.#measureSpace();
    throwIfAborted(signal);
    const found = await scrubber.report();
    const watched = shardGc.report();
    const bytesPerSecond = sending.bytesPerSecond();
    return {
      name,
      zone,
      http,
      ...space,
      ...watched,
      ...found,
      offered: [...found.offered, ...watched.offered].slice(0, MAX_REPORTED_SHARDS),
      addresses: endpoint.network.addresses().slice(0, MAX_ADDRESSES),
      cards: endpoint.network.cards(),
      offload: endpoint.network.offload,
      hearsMulticast: neighbours.hearsMulticast,
      ignoredDatagrams: endpoint.ignored.foreign + endpoint.ignored.newerFormat,
      newerDatagrams: endpoint.ignored.newerFormat,
      run: localState.current.run,
      availability: Math.round(localState.current.availability / 1000),
      load: Math.round(1000 * Math.min(1, this.parts.load())),
      telemetry: telemetry(),
      uptimeMs: Math.round(clock.nowMs() - this.#startedAtMs),
      isLeaving: this.isLeaving,
      isBusy: isBusy(),
      bytesPerSecond: bytesPerSecond < Infinity ? Math.ceil(bytesPerSecond) : undefined,
      isAlwaysOn: this.parts.isAlwaysOn ? true : undefined,
      wallMs: Math.max(0, Math.round(clock.wallMs())),
    };
  }
}
