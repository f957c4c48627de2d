import { Scope } from '../base/abort.js';
import { type Cancel, every, sleep } from '../base/clock.js';
import { LanStoreError } from '../base/errors.js';
import { SECOND_MS } from '../base/units.js';
import type { Service } from '../mcast/connection.js';
import { CONSENSUS_METHOD } from '../protocol/calls.js';
import { dispatch, type Handlers } from '../protocol/invoke.js';
import { adminCalls } from './admin-calls.js';
import { assemble, type NodeParts } from './assemble.js';
import { TICK_MS } from './consensus.js';
import { type Context, reportTrouble } from './context.js';
import { Collector } from './healing/collector.js';
import { Foreman } from './healing/foreman.js';
import { Mender } from './healing/mender.js';
import { adoptPack, Salvager } from './healing/salvage.js';
import { Scrubber } from './healing/scrubber.js';
import { LeaderDuties } from './leader-duties.js';
import { lookupCalls } from './lookup-calls.js';
import { acceptReport, membershipCalls } from './membership-calls.js';
import { Neighbours } from './neighbours.js';
import { Reporter } from './reporter.js';
import { shardCalls } from './shard-calls.js';
import { ShardKeeper } from './shard-keeper.js';
import { Snapshots } from './snapshots.js';
import { uploadCalls } from './upload-calls.js';

const TICKS_PER_SECOND = SECOND_MS / TICK_MS;
const SWEEP_SECONDS = 2;
const CHORE_SECONDS = 10;
const UPTIME_SECONDS = 600;
const LEAVING_MS = 3000;
const LEAVING_POLL_MS = 50;
/** A hand-over leaves the cluster without a leader for a moment. Any longer, and there is nobody to tell. */
const LEADERLESS_MS = 1000;

/** A member of the cluster: it stores shards, keeps the catalog and may lead. */
export class Node {
  readonly context: Context;
  readonly #lifetime = new Scope();
  readonly #neighbours: Neighbours;
  readonly #reporter: Reporter;
  readonly #collector: Collector;
  readonly #scrubber: Scrubber;
  readonly #snapshots: Snapshots;
  readonly #salvager: Salvager;
  readonly #duties: LeaderDuties;
  readonly #foreman: Foreman;
  readonly #stopTicking: Cancel;
  #ticks = 0;
  #scrubSlot = -1;
  #chores: Promise<void> | undefined;

  constructor(private readonly parts: NodeParts) {
    const { signal } = this.#lifetime;
    const context = (this.context = assemble(parts, {
      signal,
      onNetworkChange: () => this.#onNetworkChange(),
      onLeaderChange: () => this.#onLeaderChange(),
    }));
    const { id, endpoint, consensus, catalog, notes } = context;
    const onBanished = (why: LanStoreError): void => this.#onBanished(why);
    const collector = (this.#collector = new Collector(context));
    const scrubber = (this.#scrubber = new Scrubber(context));
    const duties = (this.#duties = new LeaderDuties(context));
    const keeper = new ShardKeeper(context, (shard) => {
      scrubber.forget(shard);
      collector.watch(shard);
    });
    const mender = new Mender(context, keeper, scrubber);
    this.#foreman = new Foreman(context, mender);
    this.#snapshots = new Snapshots(context, parts.catalogDisk, () => parts.onSnapshot());
    this.#salvager = new Salvager(context, parts.catalogDisk);
    const neighbours = (this.#neighbours = new Neighbours({
      ...parts,
      endpoint,
      roster: catalog.roster,
      introduction: () => ({
        run: notes.current.run,
        epoch: consensus.epoch,
        signingKey: context.identity.signing.publicKey,
        name: catalog.roster.node(id)?.askedName ?? `node-${id}`,
      }),
      onAdmitted: () => this.#admit(),
      onBanished,
    }));
    this.#reporter = new Reporter(context, {
      ...parts,
      neighbours,
      collector,
      scrubber,
      onBanished,
      accept: (report) =>
        acceptReport(context, id, report).then(() => report.isLeaving && duties.mayLeave(id)),
    });

    parts.shards
      .scan((shard) => {
        if (!signal.aborted) collector.watch(shard);
      })
      .catch((error: unknown) => parts.onFatal(error));
    const handlers: Handlers = {
      ...membershipCalls(context, duties),
      ...adminCalls(context, this.#foreman),
      ...lookupCalls(context),
      ...uploadCalls(context),
      ...shardCalls(context, keeper, scrubber),
      ...this.#snapshots.calls(),
      adoptPack: (find) => adoptPack(context, find).then(() => ({})),
      mendPack: (job, caller) => mender.mend(job, caller.signal),
    };
    endpoint.serve(serviceOf(context, handlers), () => consensus.term);
    // One timer for everything: each wake-up costs an idle PC more than the work it does.
    this.#stopTicking = every(parts.clock, TICK_MS, () => {
      try {
        this.#tick();
      } catch (error) {
        parts.onFatal(error);
      }
    });
    if (catalog.roster.nodes().length <= 1) this.#admit();
    neighbours.everySecond(false);
  }

  get isLeaving(): boolean {
    return this.#reporter.isLeaving;
  }

  /** Says goodbye, and waits a few seconds at most for the lead and the seat to pass to others. */
  async leave(): Promise<void> {
    const { clock, consensus } = this.context;
    const startMs = clock.nowMs();
    this.#reporter.isLeaving = true;
    for (
      let ledAtMs = consensus.leader === undefined ? -Infinity : startMs;
      clock.nowMs() - startMs < LEAVING_MS;
    ) {
      if (consensus.leader !== undefined) ledAtMs = clock.nowMs();
      if (this.#reporter.mayLeave || clock.nowMs() - ledAtMs > LEADERLESS_MS) return;
      this.#reporter.reportNow();
      await sleep(clock, LEAVING_POLL_MS);
    }
  }

  /** The caller then closes the log and the catalog. */
  async stop(): Promise<void> {
    this.#lifetime.end();
    this.#stopTicking();
    await Promise.all([this.context.consensus.stop(), this.context.endpoint.close(), this.#chores]);
  }

  #admit(): void {
    const { consensus, notes } = this.context;
    if (!consensus.isHeldBack || notes.current.banishment !== undefined) return;
    consensus.isHeldBack = false;
    consensus.tick();
  }

  /**
   * A copy notes it, or a service that is restarted again and again would get in once its run counts higher.
   * A removed node does not, since undoing a recovery may bring it back.
   */
  #onBanished(why: LanStoreError): void {
    const { consensus, notes, signal } = this.context;
    if (signal.aborted) return;
    consensus.isHeldBack = true;
    const stop = (): void => this.parts.onFatal(why);
    if (why.code === 'exists') notes.change({ banishment: why.message }).then(stop, stop);
    else stop();
  }

  #tick(): void {
    const { consensus, presence, catalog } = this.context;
    consensus.tick();
    this.#duties.tick();
    if (++this.#ticks % TICKS_PER_SECOND !== 0) return;

    const seconds = this.#ticks / TICKS_PER_SECOND;
    if (consensus.isLeading) presence.watch((id) => consensus.quietMs(id));
    this.#neighbours.everySecond(consensus.leader !== undefined);
    this.#reporter.everySecond();
    this.#snapshots.everySecond();
    this.#foreman.everySecond();
    if (this.#scrubSlot !== catalog.appliedSlot || seconds % CHORE_SECONDS === 0)
      this.#scrubber.work();
    this.#scrubSlot = catalog.appliedSlot;
    if (seconds % (this.#collector.isIdle ? CHORE_SECONDS : SWEEP_SECONDS) !== 0) return;
    this.#chores ??= this.#doChores(seconds)
      .catch((error: unknown) => reportTrouble(this.context, error, 'A chore failed'))
      .finally(() => (this.#chores = undefined));
  }

  async #doChores(seconds: number): Promise<void> {
    const { consensus, notes, signal } = this.context;
    if (seconds % UPTIME_SECONDS === 0) await notes.countUptime();
    if (!this.#collector.isIdle) await this.#collector.sweep();
    if (signal.aborted || seconds % CHORE_SECONDS !== 0) return;
    await consensus.trimLog();
    await this.#duties.expireTransactions();
    if (!this.#lifetime.signal.aborted) await this.#salvager.work();
  }

  #onLeaderChange(): void {
    const { consensus, presence, catalog, time, logger } = this.context;
    const { leader, isLeading } = consensus;
    if (isLeading) time.lead();
    if (isLeading) this.context.endpoint.discovery.announce();
    presence.onLeaderChange(isLeading);
    this.#reporter.reportNow();
    if (leader === undefined) logger.warn({}, 'There is no leader');
    else if (isLeading)
      logger.info({ voters: consensus.voters.length }, 'This node leads the cluster');
    else logger.info({ leader: catalog.roster.node(leader)?.name }, 'Following the leader');
  }

  #onNetworkChange(): void {
    const { links, endpoint, logger } = this.context;
    logger.info(
      { addresses: endpoint.network.addresses().map(({ host }) => host) },
      'The network has changed',
    );
    links.forgetFailures();
    this.#neighbours.onNetworkChange();
    this.#reporter.reportNow();
  }
}

function serviceOf({ links, consensus, logger, signal }: Context, handlers: Handlers): Service {
  return {
    async onRequest(request) {
      links.hear(request.connection.peer);
      try {
        return await dispatch(handlers, request);
      } catch (error) {
        // The caller tries another node, which it would not do for a failure of the call itself.
        if (signal.aborted) throw new LanStoreError('unreachable', 'The node is stopping.');
        if (!(error instanceof LanStoreError) || error.code === 'internal')
          logger.error({ err: error, method: request.method }, 'A call failed');
        throw error;
      }
    },
    onTell(method, head, { peer }) {
      const from = links.hear(peer);
      if (from !== undefined && method === CONSENSUS_METHOD) consensus.receive(head, from);
    },
  };
}
