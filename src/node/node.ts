import { Scope } from '../base/abort.js';
import { type Cancel, every } from '../base/clock.js';
import { SECOND_MS } from '../base/values/units.js';
import type { Handlers } from '../protocol/invoke.js';
import { kerberosDiscoveryKey } from '../security/keys.js';
import { callerCheckOf } from './access/rights-check.js';
import { assembleMember, type MemberOptions, type MemberParts } from './assemble.js';
import { accessCalls } from './calls/access-calls.js';
import { adminCalls } from './calls/admin-calls.js';
import { serviceOf } from './calls/dispatch.js';
import { enrolmentCalls } from './calls/enrolment-calls.js';
import { kerberosCalls } from './calls/kerberos-calls.js';
import { lockCalls } from './calls/lock-calls.js';
import { lookupCalls } from './calls/lookup-calls.js';
import { acceptReport, membershipCalls } from './calls/membership-calls.js';
import { Monitor } from './calls/monitoring-calls.js';
import { portalCalls, PortalOwners } from './calls/portal-calls.js';
import { relayCalls } from './calls/relay-calls.js';
import { shardCalls } from './calls/shard-calls.js';
import { shardCatalogCalls } from './calls/shard-catalog-calls.js';
import { uploadCalls } from './calls/upload-calls.js';
import { TICK_MS } from './log/consensus.js';
import { Snapshots } from './log/snapshots.js';
import { LeaderDuties } from './membership/leader-duties.js';
import { MetadataChecker } from './metadata/checker.js';
import { MetadataRecovery } from './metadata/recovery.js';
import { CatalogGc } from './repair/catalog-gc.js';
import { Compactor } from './repair/compactor.js';
import { RepairScheduler } from './repair/repair-scheduler.js';
import { adoptPack, Salvager } from './repair/salvage.js';
import { ShardRebuilder } from './repair/shard-rebuilder.js';
import { VersionLeases } from './repair/version-leases.js';
import { RemoteStorageService } from './storage/remote-storage-service.js';
import { LocalShardCatalog, ReleasedShards } from './storage/shard-catalog.js';
import { type StorageParts, StorageService } from './storage/storage-service.js';
import { reportFailure } from './worker.js';

const TICKS_PER_SECOND = SECOND_MS / TICK_MS;
const SWEEP_SECONDS = 2;
const CHORE_SECONDS = 10;

/** A member of the cluster: it stores shards, keeps the catalog and may lead. */
export class Node {
  readonly context: MemberParts;
  readonly #lifetime = new Scope();
  readonly #storageService: StorageService;
  /** Only while its log is stopped. It then stays held back, and serves what it has. */
  readonly #remote: RemoteStorageService | undefined;
  readonly #snapshots: Snapshots;
  readonly #checker: MetadataChecker;
  readonly #recovery: MetadataRecovery;
  readonly #salvager: Salvager;
  readonly #duties: LeaderDuties;
  readonly #repairScheduler: RepairScheduler;
  readonly #catalogGc: CatalogGc;
  readonly #monitor: Monitor;
  readonly #stopTicking: Cancel;
  #ticks = 0;
  #scrubSlot = -1;
  #chores: Promise<void> | undefined;

  constructor(options: MemberOptions) {
    const context = (this.context = assembleMember(options, {
      signal: this.#lifetime.signal,
      onNetworkChange: () => this.#storageService.onNetworkChange(),
      onLeaderChange: () => this.#onLeaderChange(),
    }));
    const { id, endpoint, consensus, catalog, links, trust, presence } = context;
    const duties = (this.#duties = new LeaderDuties(context));
    const introduction: StorageParts['introduction'] = () => ({
      epoch: consensus.epoch,
      name: catalog.nodes.get(id)?.askedName ?? `node-${id}`,
      hasForgotten: consensus.metadataState.hasForgotten,
    });
    const remote = context.disk.fault?.isLogStopped
      ? new RemoteStorageService({ ...context, introduction })
      : undefined;
    this.#remote = remote;
    const hooks: Omit<StorageParts, keyof MemberParts | 'shardCatalog'> = {
      introduction,
      logWaitMs: () => consensus.syncWaitMs,
      onAdmitted: () => this.#admit(),
      onExpelled: () => (consensus.isSuspended = true),
      onCatalogFound: (member) => (consensus.snapshotContact = member),
      onRollback: () => consensus.guard.noteRollback(),
      async deliver(leader, report, digest) {
        if (leader !== id) return links.call(leader, 'report', { report, digest });
        await acceptReport(context, id, report, context.release.protocol);
        return {
          timeMs: context.time.nowMs(),
          digest,
          mayLeave: report.isLeaving && duties.mayLeave(id),
        };
      },
    };
    this.#checker = new MetadataChecker(context);
    this.#recovery = new MetadataRecovery(context);
    const shardCatalog = new LocalShardCatalog(context, id, {
      hasDiverged: () => options.catalogDisk.hasDiverged,
      scrub: async () => {
        // So that the events are there when the scrub is reported as done.
        await this.#recovery.untilRecorded();
        await this.#checker.checkNow();
      },
    });
    const storageService = remote ?? new StorageService({ ...context, ...hooks, shardCatalog });
    this.#storageService = storageService;
    const releasedShards = new ReleasedShards(context);
    catalog.packs.onReleased = (node, shard) =>
      node === id ? storageService.shardGc.watch(shard, 'kept') : releasedShards.add(node, shard);
    trust.watchers.add(() => consensus.isLeading && presence.alert());

    const rebuilder = new ShardRebuilder(context, storageService);
    this.#repairScheduler = new RepairScheduler(context, rebuilder);
    this.#monitor = new Monitor(context, options.sampleStore, this.#repairScheduler);
    const leases = new VersionLeases(options.clock);
    const catalogGc = (this.#catalogGc = new CatalogGc(
      context,
      leases,
      new Compactor(context, this.#repairScheduler),
    ));
    this.#snapshots = new Snapshots(context);
    this.#salvager = new Salvager(context);
    const portalOwners = new PortalOwners(context);
    const shardHandlers = shardCalls(context, storageService);
    const handlers: Handlers = {
      ...membershipCalls(context, duties, releasedShards),
      ...enrolmentCalls(context),
      ...kerberosCalls(context),
      ...accessCalls(context),
      ...adminCalls(context, this.#repairScheduler, duties, catalogGc),
      ...lookupCalls(context, leases, portalOwners),
      ...lockCalls(context),
      ...portalCalls(context, portalOwners),
      ...uploadCalls(context, catalogGc),
      ...shardCatalogCalls(context),
      ...shardHandlers,
      ...relayCalls(context, shardHandlers),
      ...this.#monitor.calls(),
      ...this.#snapshots.calls(),
      ...this.#checker.calls(),
      ...this.#recovery.calls(),
      ping: (request, caller) => storageService.onPing(request, caller),
      adoptPack: (find) => adoptPack(context, find).then(() => ({})),
      mendPack: (job, caller) => rebuilder.rebuild(job, caller.signal),
    };
    endpoint.serve(serviceOf(context, handlers, callerCheckOf(context)), () => consensus.term);
    if (options.keytab) endpoint.guestDiscoveryKey = kerberosDiscoveryKey();

    // One timer for everything: each wake-up costs an idle PC more than the work it does.
    this.#stopTicking = every(options.clock, TICK_MS, () => {
      try {
        this.#tick();
      } catch (error) {
        options.onFatal(error);
      }
    });
    if (catalog.nodes.members().length <= 1) this.#admit();
    storageService.neighbours.everySecond(false);
  }

  get isLeaving(): boolean {
    return this.#storageService.reporter.isLeaving;
  }

  leave(): Promise<void> {
    return this.#storageService.leave();
  }

  /** The caller then closes the log and the catalog. */
  async stop(): Promise<void> {
    this.#lifetime.end();
    this.#stopTicking();
    await Promise.all([
      this.context.consensus.stop(),
      this.context.endpoint.close(),
      this.#chores,
      this.#recovery.settled(),
      this.#remote?.settled(),
    ]);
  }

  #admit(): void {
    const { consensus, localState } = this.context;
    if (this.#remote) return;
    if (!consensus.isSuspended || localState.current.expulsion !== undefined) return;
    consensus.isSuspended = false;
    consensus.tick();
  }

  #tick(): void {
    const { consensus, catalog } = this.context;
    consensus.tick();
    this.#duties.tick();
    if (++this.#ticks % TICKS_PER_SECOND !== 0) return;
    if (this.#remote) return this.#remote.everySecond(this.#ticks / TICKS_PER_SECOND);

    const seconds = this.#ticks / TICKS_PER_SECOND;
    if (consensus.isLeading) this.#watchOthers();
    this.#storageService.everySecond(seconds);
    this.#snapshots.everySecond();
    this.#checker.everySecond();
    this.#recovery.everySecond();
    this.#repairScheduler.everySecond();
    this.#catalogGc.everySecond();
    this.#monitor.everySecond();
    if (this.#scrubSlot !== catalog.appliedSlot || seconds % CHORE_SECONDS === 0)
      this.#storageService.scrubber.work();
    this.#scrubSlot = catalog.appliedSlot;
    if (seconds % (this.#storageService.shardGc.isIdle ? CHORE_SECONDS : SWEEP_SECONDS) !== 0)
      return;
    this.#chores ??= this.#doChores(seconds)
      .catch((error: unknown) => reportFailure(this.context, error, 'A chore failed'))
      .finally(() => (this.#chores = undefined));
  }

  #watchOthers(): void {
    const { id, consensus, presence, time, clock } = this.context;
    presence.watch((node) => consensus.quietMs(node));
    time.note(id, clock.wallMs());
    time.agree(presence.upMembers().map((node) => node.id));
  }

  async #doChores(seconds: number): Promise<void> {
    const { consensus, signal } = this.context;
    if (!this.#storageService.shardGc.isIdle) await this.#storageService.shardGc.sweep();
    if (signal.aborted || seconds % CHORE_SECONDS !== 0) return;
    await consensus.trimLog();

    if (!this.#lifetime.signal.aborted) await this.#salvager.work();
  }

  #onLeaderChange(): void {
    const { consensus, presence, catalog, time, logger } = this.context;
    const { leader, isLeading } = consensus;
    if (isLeading) time.lead();
    if (isLeading) this.context.endpoint.discovery.announce();
    presence.onLeaderChange(leader);
    this.#catalogGc.onLeaderChange();
    this.#monitor.onLeaderChange();
    this.#storageService.reporter.reportNow();
    if (leader === undefined) logger.warn({}, 'There is no leader');
    else if (isLeading)
      logger.info({ voters: consensus.voters.length }, 'This node leads the cluster');
    else logger.info({ leader: catalog.nodes.get(leader)?.name }, 'Following the leader');
  }
}
