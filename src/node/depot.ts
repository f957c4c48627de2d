import { sleep } from '../base/clock.js';
import type { LanStoreError } from '../base/errors.js';
import type { Handlers } from '../protocol/invoke.js';
import type { BaseParts } from './assemble.js';
import { type NodeBase, reportTrouble } from './context.js';
import { Collector } from './healing/collector.js';
import type { Ledger } from './healing/ledger.js';
import { Scrubber } from './healing/scrubber.js';
import { type NeighbourParts, Neighbours } from './neighbours.js';
import { Reporter, type ReporterParts } from './reporter.js';
import { shardCalls } from './shard-calls.js';
import { ShardKeeper } from './shard-keeper.js';

const LEAVING_MS = 3000;
const LEAVING_POLL_MS = 50;
/** A hand-over leaves the cluster without a leader for a moment. Any longer, and there is nobody to tell. */
const LEADERLESS_MS = 1000;
const UPTIME_SECONDS = 600;

export interface DepotHooks
  extends Pick<NeighbourParts, 'onAdmitted' | 'onLeaderFound'>, Pick<ReporterParts, 'deliver'> {
  /** How it introduces itself. */
  standing(): { epoch: number; name: string };
  onBanished?(): void;
}

/** What every node does, member or not: it keeps shards, stays findable, and reports to the leader. */
export class Depot {
  readonly collector: Collector;
  readonly scrubber: Scrubber;
  readonly keeper: ShardKeeper;
  readonly neighbours: Neighbours;
  readonly reporter: Reporter;

  constructor(
    private readonly node: NodeBase,
    private readonly parts: BaseParts,
    private readonly ledger: Ledger,
    private readonly hooks: DepotHooks,
  ) {
    const { notes, identity } = node;
    const onBanished = (why: LanStoreError): void => this.#onBanished(why);
    const collector = (this.collector = new Collector(node, ledger));
    const scrubber = (this.scrubber = new Scrubber(node, ledger));
    this.keeper = new ShardKeeper(node, ledger, collector, scrubber);
    const neighbours = (this.neighbours = new Neighbours(node, {
      ...parts,
      ...hooks,
      introduction: () => ({
        ...hooks.standing(),
        run: notes.current.run,
        signingKey: identity.signing.publicKey,
      }),
      onBanished,
    }));
    this.reporter = new Reporter(node, {
      ...parts,
      ...hooks,
      neighbours,
      collector,
      scrubber,
      onBanished,
    });
    parts.shards.scan().catch((error: unknown) => parts.onFatal(error));
  }

  calls(): Handlers<'writeShard' | 'readShard' | 'checkShard'> {
    return shardCalls(this.node, this.ledger, this.keeper, this.scrubber);
  }

  everySecond(seconds: number): void {
    const { notes } = this.node;
    const hasLeader = this.node.leader() !== undefined;
    if (hasLeader) notes.seeLeader();
    this.neighbours.everySecond(hasLeader);
    this.reporter.everySecond();
    this.collector.everySecond();
    if (seconds % UPTIME_SECONDS === 0)
      notes
        .countUptime()
        .catch((error: unknown) => reportTrouble(this.node, error, 'Cannot note the uptime'));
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

  /**
   * A copy notes it, or a service that is restarted again and again would get in once its run counts
   * higher. A removed node does not, since undoing a recovery may bring it back.
   */
  #onBanished(why: LanStoreError): void {
    const { notes, signal } = this.node;
    if (signal.aborted) return;
    this.hooks.onBanished?.();
    const stop = (): void => this.parts.onFatal(why);
    if (why.code === 'exists') notes.change({ banishment: why.message }).then(stop, stop);
    else stop();
  }
}
