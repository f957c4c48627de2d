import { sleep } from '../../base/clock.js';
import type { LanStoreError } from '../../base/errors.js';
import { SECOND_MS } from '../../base/values/units.js';
import type { Handlers } from '../../protocol/invoke.js';
import type { BaseParts } from '../assemble.js';
import { type NodeBase, reportFailure } from '../context.js';
import { ShardGc } from './shard-gc.js';
import type { ShardCatalog } from './shard-catalog.js';
import { Scrubber } from './scrubber.js';
import { type NeighbourParts, Neighbours } from '../peers/neighbours.js';
import { Reporter, type ReporterParts } from './reporter.js';
import { shardCalls } from '../calls/shard-calls.js';
import { ShardWriter } from './shard-writer.js';
import { isRollback } from '../peers/clone-detection.js';

const LEAVING_MS = 3000;
const LEAVING_POLL_MS = 50;
/** A hand-over leaves the cluster without a leader for a moment. Any longer, and there is nobody to tell. */
const LEADERLESS_MS = 1000;
const UPTIME_SECONDS = 600;
/** Between two looks at the folders of the shards, each of which is 256 calls of `stat` while nothing changes. */
const FOLDER_SECONDS = 20;

export interface StorageServiceHooks
  extends
    Pick<NeighbourParts, 'onAdmitted' | 'onLeaderFound' | 'onCatalogFound'>,
    Pick<ReporterParts, 'deliver'> {
  /** How it introduces itself. */
  standing(): { epoch: number; name: string; hasForgotten?: boolean };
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

  constructor(
    private readonly node: NodeBase,
    private readonly parts: BaseParts,
    private readonly shardCatalog: ShardCatalog,
    private readonly hooks: StorageServiceHooks,
  ) {
    const { localState, identity } = node;
    const onExpelled = (why: LanStoreError): void => this.#onExpelled(why);
    const scrubber = (this.scrubber = new Scrubber(node, shardCatalog));
    const shardGc = (this.shardGc = new ShardGc(node, shardCatalog, scrubber));
    this.shardWriter = new ShardWriter(node, shardCatalog, shardGc, scrubber);
    const neighbours = (this.neighbours = new Neighbours(node, {
      ...parts,
      ...hooks,
      introduction: () => ({
        ...hooks.standing(),
        run: localState.current.run,
        signingKey: identity.signing.publicKey,
      }),
      onExpelled,
    }));
    this.reporter = new Reporter(node, {
      ...parts,
      ...hooks,
      neighbours,
      shardGc,
      scrubber,
      onExpelled,
    });
    node.shards.scan().catch((error: unknown) => parts.onFatal(error));
  }

  calls(): Handlers<'writeShard' | 'readShard' | 'checkShard'> {
    return shardCalls(this.node, this.shardCatalog, this.shardWriter, this.scrubber, () =>
      this.reporter.checkTime(),
    );
  }

  everySecond(seconds: number): void {
    const { localState, disk } = this.node;
    const hasLeader = this.node.leader() !== undefined;
    // With a stopped log the catalog grows stale, whoever leads.
    if (hasLeader && !disk.fault?.isLogStopped) localState.seeLeader();
    disk.everySecond((this.hooks.logWaitMs?.() ?? 0) >= SECOND_MS);
    disk.isMissingShards = this.scrubber.isCounting;
    if (seconds % FOLDER_SECONDS === 0) this.#lookAtFolders();
    this.neighbours.everySecond(hasLeader);
    this.reporter.everySecond();
    this.shardGc.everySecond();
    if (seconds % UPTIME_SECONDS === 0)
      localState
        .countUptime()
        .catch((error: unknown) => reportFailure(this.node, error, 'Cannot note the uptime'));
  }

  /** Says goodbye, and waits a few seconds at most for the lead and the seat to pass to others. */
  async leave(): Promise<void> {
    const { node, reporter } = this;
    const { clock } = node;
    const startMs = clock.nowMs();
    reporter.isLeaving = true;
    for (let ledAtMs = -Infinity; clock.nowMs() - startMs < LEAVING_MS;) {
      if (node.leader() !== undefined) ledAtMs = clock.nowMs();
      if (reporter.mayLeave || clock.nowMs() - ledAtMs > LEADERLESS_MS) return;
      reporter.reportNow();
      await sleep(clock, LEAVING_POLL_MS);
    }
  }

  onNetworkChange(): void {
    const { links, endpoint, logger } = this.node;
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
    this.node.shards
      .findChanges()
      .then((change) => {
        if (change === 'none') return;
        this.node.logger.warn(
          {},
          `Shard files have ${change === 'lost' ? 'vanished or cannot be reached' : 'appeared'}, so all shards are being counted`,
        );
        this.shardGc.recheckAll();
        this.scrubber.countAgain(change === 'lost');
      })
      .catch((error: unknown) => reportFailure(this.node, error, 'Cannot look at the shards'))
      .finally(() => (this.#isLookingAtFolders = false));
  }

  /**
   * A copy notes it, or a service that is restarted again and again would get in once its run counts
   * higher. A removed node does not, since undoing a recovery may bring it back.
   */
  #onExpelled(why: LanStoreError): void {
    const { localState, signal } = this.node;
    if (signal.aborted) return;
    if (isRollback(why)) return this.hooks.onRollback?.();
    this.hooks.onExpelled?.();
    const stop = (): void => this.parts.onFatal(why);
    if (why.code === 'exists') localState.change({ expulsion: why.message }).then(stop, stop);
    else stop();
  }
}
