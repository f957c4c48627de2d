/**
 * Takes the samples for the charts. The leader makes one for each step of time from the reports that it has anyway. The
 * other members exchange samples with it, so that each one's `SampleHistory` outlasts a change of leader.
 */
import { hasCode } from '../../base/errors.js';
import { type Point, SPANS } from '../../protocol/monitoring.js';
import type { ClusterView } from '../log/cluster-view.js';
import type { PeerParts } from '../peers/links.js';
import type { RepairScheduler } from '../repair/repair-scheduler.js';
import { Job, reportFailure, type Worker, type WorkerParts } from '../worker.js';
import type { EventRecorder } from './event-recorder.js';
import { rounded, type SampleHistory, stepOf } from './series.js';
import { Throughput } from './throughput.js';

/** How often a member exchanges samples with the leader. Voters do so more often, since one of them leads next. */
const VOTER_EXCHANGE_SECONDS = 10;
const LEARNER_EXCHANGE_SECONDS = 60;

interface SamplerParts extends ClusterView, PeerParts, WorkerParts {
  history: SampleHistory;
  repairScheduler: RepairScheduler;
  eventRecorder: EventRecorder;
}

export class Sampler implements Worker {
  readonly job: Job;
  readonly #reads = new Throughput('readBytes', SPANS.hour.stepMs);
  readonly #writes = new Throughput('writtenBytes', SPANS.hour.stepMs);
  /** The step of the day's chart in which the coarser points were last made. */
  #sealedStepMs: number | undefined;
  #secondsToExchange = 0;

  constructor(private readonly parts: SamplerParts) {
    this.job = new Job(parts, 'sample-exchange', 'Cannot fetch the samples');
  }

  onLeaderChange(): void {
    this.#reads.clear();
    this.#writes.clear();
    this.#sealedStepMs = undefined;
    this.#secondsToExchange = 0;
  }

  tick(): void {
    const { id, consensus } = this.parts;
    const { leader } = consensus;
    if (leader === id) {
      try {
        this.#sample();
      } catch (error) {
        // A failure to save must not stop the node. The sample is still in memory.
        reportFailure(this.parts, error, 'Cannot save a sample');
      }
    } else if (leader !== undefined && --this.#secondsToExchange <= 0 && this.job.isReady) {
      this.#secondsToExchange = consensus.voters.includes(id)
        ? VOTER_EXCHANGE_SECONDS
        : LEARNER_EXCHANGE_SECONDS;
      this.job.start(() =>
        this.#exchange(leader).catch((error: unknown) => {
          if (!hasCode(error, 'unreachable')) throw error;
        }),
      );
    }
  }

  async #exchange(leader: number): Promise<void> {
    const { links, time, history, signal } = this.parts;
    const offer = async (points: Point[]): Promise<Point[]> => {
      const request = { has: history.coverage(), points };
      const answer = await links.call(leader, 'tradeSamples', request, { signal });
      if (signal.aborted) return [];
      history.add(answer.points, time.nowMs());
      return history.beyond(answer.has);
    };
    // A leader that has been off lacks what was sampled meanwhile.
    const lacking = await offer([]);
    if (lacking.length > 0) await offer(lacking);
  }

  #sample(): void {
    const { catalog, presence, time, history, repairScheduler, eventRecorder } = this.parts;
    const nowMs = time.nowMs();
    const { ledMs } = presence;
    const atMs = stepOf('hour', nowMs);
    // Sampling waits for the event recorder, which dates an outage by the last sample before this leader's first.
    const isDue = eventRecorder.isSettled && catalog.isInitialized && !history.has('hour', atMs);
    if (!isDue && ledMs > SPANS.hour.stepMs) return;
    const nodes = catalog.nodes.enrolled().filter(({ replacement }) => !replacement);
    for (const { id } of nodes) {
      const report = presence.reportOf(id);
      if (report) for (const meter of [this.#reads, this.#writes]) meter.note(id, report, ledMs);
    }
    if (!isDue) return;

    const stored = catalog.packs.storedBytesByNode();
    const spaces = nodes.map((node) => presence.spaceOf(node, stored));
    const sample = rounded({
      atMs,
      capacityBytes: spaces.reduce((sum, space) => sum + space.capacityBytes, 0),
      usedBytes: spaces.reduce((sum, space) => sum + space.usedBytes, 0),
      logicalBytes: catalog.tree.stat('/').size,
      readBytesPerSecond: this.#reads.take(),
      writeBytesPerSecond: this.#writes.take(),
      repairBytesPerSecond: repairScheduler.bytesPerSecond,
      repairBytesLeft: repairScheduler.bytesLeft,
      nodesUp: presence.upNodes().length,
    });
    history.add([{ span: 'hour', weight: 1, sample }], nowMs);
    if (this.#sealedStepMs === stepOf('day', nowMs)) return;
    this.#sealedStepMs = stepOf('day', nowMs);
    history.seal(nowMs);
  }
}
