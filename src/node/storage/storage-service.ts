/**
 * What every node does, member or not: it stores shards, checks them, removes the surplus, stays findable, and reports
 * to the leader. This class creates and owns those workers, and watches the shard folders for changes from outside.
 *
 * They reach the catalog only through a `ShardCatalog`, so the same code runs on a node that has none.
 */
import type { LanStoreError } from '../../base/errors.js';
import type { RequestOf, ResponseOf } from '../../protocol/calls.js';
import type { Caller } from '../../protocol/invoke.js';
import { isRollback } from '../peers/clone-detection.js';
import { type NeighbourParts, Neighbours } from '../peers/neighbours.js';
import { Job, reportFailure, type Worker } from '../worker.js';
import { Reporter, type ReporterParts } from './reporter.js';
import { Scrubber } from './scrubber.js';
import { ShardGc } from './shard-gc.js';
import { ShardWriter, type ShardWriterParts } from './shard-writer.js';

/** How often the node saves its uptime, from which its availability is worked out. */
const UPTIME_SECONDS = 600;
/** How often the shard folders are checked. A check costs 256 calls of `stat` while nothing changes. */
const FOLDER_CHECK_SECONDS = 20;

export interface StorageParts extends ShardWriterParts, NeighbourParts, ReporterParts {
  onFatal(error: unknown): void;
  onExpelled?(): void;
  onRollback?(): void;
}

export class StorageService implements Worker {
  readonly job: Job;
  readonly shardGc: ShardGc;
  readonly scrubber: Scrubber;
  readonly shardWriter: ShardWriter;
  readonly neighbours: Neighbours;
  readonly reporter: Reporter;
  readonly workers: Worker[];

  constructor(readonly parts: StorageParts) {
    const onExpelled = (why: LanStoreError): void => this.#onExpelled(why);
    const scrubber = (this.scrubber = new Scrubber(parts));
    const shardGc = (this.shardGc = new ShardGc(parts, scrubber));
    const neighbours = (this.neighbours = new Neighbours(parts, onExpelled));
    this.shardWriter = new ShardWriter(parts, shardGc, scrubber);
    this.reporter = new Reporter(parts, { neighbours, shardGc, scrubber, onExpelled });
    this.job = new Job(parts, 'shard-folders', 'Cannot look at the shards');
    this.workers = [parts.disk, this, neighbours, this.reporter, shardGc, scrubber];
    parts.shards.scan().catch((error: unknown) => parts.onFatal(error));
  }

  /** Only members get telemetry. The leader has it from the reports, and gets it here only if there is a fault. */
  onPing({ lead }: RequestOf<'ping'>, { enrolment }: Caller): ResponseOf<'ping'> {
    const { localState, telemetry, disk, metadataState } = this.parts;
    const hasFault = disk.fault !== undefined || Object.values(metadataState()).includes(true);
    const isWanted = (!lead || hasFault) && enrolment?.role === 'member';
    return { run: localState.current.run, telemetry: isWanted ? telemetry() : undefined };
  }

  tick(second: number): void {
    const { localState, disk, leader } = this.parts;
    // With a stopped log the catalog grows stale even if there is a leader.
    if (leader() !== undefined && !disk.fault?.isLogStopped) localState.seeLeader();
    disk.isMissingShards = this.scrubber.isCounting;
    if (second % FOLDER_CHECK_SECONDS === 0) this.job.start(() => this.#checkFolders());
    if (second % UPTIME_SECONDS === 0)
      localState
        .countUptime()
        .catch((error: unknown) => reportFailure(this.parts, error, 'Cannot note the uptime'));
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

  async #checkFolders(): Promise<void> {
    const change = await this.parts.shards.findChanges();
    if (change === 'none') return;
    const what = change === 'lost' ? 'vanished or cannot be reached' : 'appeared';
    this.parts.logger.warn({}, `Shard files have ${what}, so all shards are being counted`);
    this.shardGc.recheckAll();
    this.scrubber.countAgain(change === 'lost');
  }

  /**
   * Stops a node that the cluster has turned away. A clone records that on disk, since repeated restarts would
   * otherwise raise its run number until it got in. A removed node does not, since undoing a recovery may bring it
   * back.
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
