import { sleep } from '../../base/clock.js';
import type { LanStoreError } from '../../base/errors.js';
import { SECOND_MS } from '../../base/values/units.js';
import type { RequestOf, ResponseOf } from '../../protocol/calls.js';
import type { Caller } from '../../protocol/invoke.js';
import { isRollback } from '../peers/clone-detection.js';
import { type NeighbourParts, Neighbours } from '../peers/neighbours.js';
import { reportFailure } from '../worker.js';
import { Reporter, type ReporterParts } from './reporter.js';
import { Scrubber } from './scrubber.js';
import { ShardGc } from './shard-gc.js';
import { ShardWriter, type ShardWriterParts } from './shard-writer.js';

const LEAVING_MS = 3000;
const LEAVING_POLL_MS = 50;
/** A hand-over leaves the cluster without a leader for a moment. Any longer, and there is nobody to tell. */
const LEADERLESS_MS = 1000;
const UPTIME_SECONDS = 600;
/** Between two looks at the folders of the shards, each of which is 256 calls of `stat` while nothing changes. */
const FOLDER_SECONDS = 20;

export interface StorageParts extends ShardWriterParts, NeighbourParts, ReporterParts {
  onFatal(error: unknown): void;
  onExpelled?(): void;
  onRollback?(): void;
  /** For how long a sync of the log has been under way. */
  logWaitMs?(): number;
}

/** What every node does, member or not: it keeps shards, stays findable, and reports to the leader. */
export class StorageService {
  readonly shardGc: ShardGc;
  readonly scrubber: Scrubber;
  readonly shardWriter: ShardWriter;
  readonly neighbours: Neighbours;
  readonly reporter: Reporter;
  #isLookingAtFolders = false;

  constructor(readonly parts: StorageParts) {
    const onExpelled = (why: LanStoreError): void => this.#onExpelled(why);
    const scrubber = (this.scrubber = new Scrubber(parts));
    const shardGc = (this.shardGc = new ShardGc(parts, scrubber));
    const neighbours = (this.neighbours = new Neighbours(parts, onExpelled));
    this.shardWriter = new ShardWriter(parts, shardGc, scrubber);
    this.reporter = new Reporter(parts, { neighbours, shardGc, scrubber, onExpelled });
    parts.shards.scan().catch((error: unknown) => parts.onFatal(error));
  }

  /** Telemetry is left out for a leader, which has it from the reports, unless a fault must be known at once. */
  onPing({ lead }: RequestOf<'ping'>, { enrolment }: Caller): ResponseOf<'ping'> {
    const { localState, telemetry, disk, metadataState } = this.parts;
    const hasFault = disk.fault !== undefined || Object.values(metadataState()).includes(true);
    const isWanted = (!lead || hasFault) && enrolment?.role === 'member';
    return { run: localState.current.run, telemetry: isWanted ? telemetry() : undefined };
  }

  everySecond(seconds: number): void {
    const { localState, disk } = this.parts;
    const hasLeader = this.parts.leader() !== undefined;
    // With a stopped log the catalog grows stale, whoever leads.
    if (hasLeader && !disk.fault?.isLogStopped) localState.seeLeader();
    disk.everySecond((this.parts.logWaitMs?.() ?? 0) >= SECOND_MS);
    disk.isMissingShards = this.scrubber.isCounting;
    if (seconds % FOLDER_SECONDS === 0) this.#lookAtFolders();
    this.neighbours.everySecond(hasLeader);
    this.reporter.everySecond();
    this.shardGc.everySecond();
    if (seconds % UPTIME_SECONDS === 0)
      localState
        .countUptime()
        .catch((error: unknown) => reportFailure(this.parts, error, 'Cannot note the uptime'));
  }

  /** Says goodbye, and waits a few seconds at most for the lead and the seat to pass to others. */
  async leave(): Promise<void> {
    const { reporter } = this;
    const { clock, leader } = this.parts;
    const startMs = clock.nowMs();
    reporter.isLeaving = true;
    for (let ledAtMs = -Infinity; clock.nowMs() - startMs < LEAVING_MS;) {
      if (leader() !== undefined) ledAtMs = clock.nowMs();
      if (reporter.mayLeave || clock.nowMs() - ledAtMs > LEADERLESS_MS) return;
      reporter.reportNow();
      await sleep(clock, LEAVING_POLL_MS);
    }
  }

  onNetworkChange(): void {
    const { links, endpoint, logger } = this.parts;
    logger.info(
      { addresses: endpoint.network.addresses().map(({ host }) => host) },
      'The network has changed',
    );
    links.forgetFailures();
    this.neighbours.onNetworkChange();
    this.reporter.reportNow();
  }

  #lookAtFolders(): void {
    if (this.#isLookingAtFolders) return;
    this.#isLookingAtFolders = true;
    this.parts.shards
      .findChanges()
      .then((change) => {
        if (change === 'none') return;
        this.parts.logger.warn(
          {},
          `Shard files have ${change === 'lost' ? 'vanished or cannot be reached' : 'appeared'}, so all shards are being counted`,
        );
        this.shardGc.recheckAll();
        this.scrubber.countAgain(change === 'lost');
      })
      .catch((error: unknown) => reportFailure(this.parts, error, 'Cannot look at the shards'))
      .finally(() => (this.#isLookingAtFolders = false));
  }

  /**
   * A copy notes it, or a service that is restarted again and again would get in once its run counts
   * higher. A removed node does not, since undoing a recovery may bring it back.
   */
  #onExpelled(why: LanStoreError): void {
    const { localState, signal } = this.parts;
    if (signal.aborted) return;
    if (isRollback(why)) return this.parts.onRollback?.();
    this.parts.onExpelled?.();
    const stop = (): void => this.parts.onFatal(why);
    if (why.code === 'exists') localState.change({ expulsion: why.message }).then(stop, stop);
    else stop();
  }
}
