/**
 * A running member: a node that stores shards, keeps the catalog and takes part in the consensus.
 *
 * `Node` wires the parts together, serves the calls, and owns the timer that ticks the consensus and the workers. The
 * consensus stays suspended until the node is admitted, so that a clone does not vote. While the log cannot be written
 * it is never admitted, and only the storage workers run.
 */
import { Scope } from '../base/abort.js';
import { type Cancel, every } from '../base/clock.js';
import { SECOND_MS } from '../base/values/units.js';
import type { Handlers } from '../protocol/invoke.js';
import { kerberosDiscoveryKey } from '../security/keys.js';
import { callerCheckOf } from './access/rights-check.js';
import { assembleMember, type MemberOptions, type MemberParts } from './assemble.js';
import { Assigner } from './availability/assigner.js';
import { LabLearner } from './availability/lab-learner.js';
import { AvailabilityReporter } from './availability/report.js';
import { accessCalls } from './calls/access-calls.js';
import { adminCalls } from './calls/admin-calls.js';
import { availabilityCalls } from './calls/availability-calls.js';
import { serviceOf } from './calls/dispatch.js';
import { enrolmentCalls } from './calls/enrolment-calls.js';
import { kerberosCalls } from './calls/kerberos-calls.js';
import { lockCalls } from './calls/lock-calls.js';
import { lookupCalls } from './calls/lookup-calls.js';
import { deliverReport, membershipCalls } from './calls/membership-calls.js';
import { monitoringCalls } from './calls/monitoring-calls.js';
import { portalCalls, PortalOwners } from './calls/portal-calls.js';
import { relayCalls } from './calls/relay-calls.js';
import { shardCalls } from './calls/shard-calls.js';
import { shardCatalogCalls } from './calls/shard-catalog-calls.js';
import { uploadCalls } from './calls/upload-calls.js';
import { wakeCalls } from './calls/wake-calls.js';
import { Housekeeping } from './housekeeping.js';
import { TICK_MS } from './log/consensus.js';
import { Snapshots } from './log/snapshots.js';
import { LeaderDuties } from './membership/leader-duties.js';
import { ReplacedNodeRemover } from './membership/replacement.js';
import { MetadataChecker } from './metadata/checker.js';
import { MetadataRecovery } from './metadata/recovery.js';
import { EventRecorder } from './monitoring/event-recorder.js';
import { Sampler } from './monitoring/sampler.js';
import { SampleHistory } from './monitoring/series.js';
import { CatalogGc } from './repair/catalog-gc.js';
import { RepairScheduler } from './repair/repair-scheduler.js';
import { adoptPack, Salvager } from './repair/salvage.js';
import { ShardRebuilder } from './repair/shard-rebuilder.js';
import { VersionLeases } from './repair/version-leases.js';
import { RemoteStorageService } from './storage/remote-storage-service.js';
import { LocalShardCatalog, ReleasedShards } from './storage/shard-catalog.js';
import { type StorageParts, StorageService } from './storage/storage-service.js';
import { type Worker, workersStopped } from './worker.js';

const TICKS_PER_SECOND = SECOND_MS / TICK_MS;

export class Node {
  readonly context: MemberParts;
  readonly storage: StorageService;
  /** The workers are ticked in this order. */
  readonly workers: Worker[];
  readonly #lifetime = new Scope();
  readonly #stopTicking: Cancel;

  constructor(options: MemberOptions) {
    const parts = (this.context = assembleMember(options, {
      signal: this.#lifetime.signal,
      onNetworkChange: () => this.storage.onNetworkChange(),
      onLeaderChange: () => this.workers.forEach((worker) => worker.onLeaderChange?.()),
    }));
    const { id, endpoint, consensus, catalog, trust, presence, localState } = parts;
    const isLogStopped = parts.disk.fault?.isLogStopped;
    const admit = (): void => {
      if (isLogStopped || !consensus.isSuspended || localState.current.expulsion !== undefined)
        return;
      consensus.isSuspended = false;
      consensus.tick();
    };
    const introduction: StorageParts['introduction'] = () => ({
      epoch: consensus.epoch,
      name: catalog.nodes.get(id)?.askedName ?? `node-${id}`,
      hasForgotten: consensus.metadataState.hasForgotten,
    });

    const checker = new MetadataChecker(parts);
    const recovery = new MetadataRecovery(parts);
    const shardCatalog = new LocalShardCatalog(parts, id, {
      hasDiverged: () => parts.catalogDisk.hasDiverged,
      async scrub() {
        // The events must be in the log by the time that the scrub is reported as done.
        await recovery.untilRecorded();
        await checker.checkNow();
      },
    });
    const storage: StorageService = (this.storage = isLogStopped
      ? new RemoteStorageService({ ...parts, introduction })
      : new StorageService({
          ...parts,
          introduction,
          shardCatalog,
          deliver: (...report) => deliverReport(all, ...report),
          onAdmitted: admit,
          onExpelled: () => (consensus.isSuspended = true),
          onCatalogFound: (member) => (consensus.snapshotContact = member),
          onRollback: () => consensus.guard.noteRollback(),
        }));
    const releasedShards = new ReleasedShards(parts);
    const rebuilder = new ShardRebuilder(parts, storage);
    const repairScheduler = new RepairScheduler(parts, rebuilder);
    const history = new SampleHistory(parts.sampleStore);
    const eventRecorder = new EventRecorder({ ...parts, history });
    const leases = new VersionLeases(parts.clock);
    const snapshots = new Snapshots(parts);
    const all = {
      ...parts,
      releasedShards,
      repairScheduler,
      history,
      eventRecorder,
      leases,
      duties: new LeaderDuties(parts),
      catalogGc: new CatalogGc({ ...parts, leases, repairScheduler }),
      learner: new LabLearner(parts),
      assigner: new Assigner(parts),
      availability: new AvailabilityReporter(parts),
      portalOwners: new PortalOwners(parts),
    };
    consensus.observer = eventRecorder;
    repairScheduler.onHealthScan = (scan) => eventRecorder.onHealthScan(scan);
    catalog.packs.onReleased = (node, shard) =>
      node === id ? storage.shardGc.watch(shard, 'kept') : releasedShards.add(node, shard);
    trust.watchers.add(() => consensus.isLeading && presence.pingStorageNodes());

    this.workers = isLogStopped
      ? storage.workers
      : [
          all.duties,
          ...storage.workers,
          snapshots,
          checker,
          recovery,
          all.learner,
          all.assigner,
          repairScheduler,
          all.catalogGc,
          eventRecorder,
          new ReplacedNodeRemover(parts),
          new Sampler(all),
          new Housekeeping(parts, storage.shardGc, new Salvager(parts)),
        ];

    const shardHandlers = shardCalls(parts, storage);
    const handlers: Handlers = {
      ...membershipCalls(all),
      ...enrolmentCalls(all),
      ...kerberosCalls(all),
      ...accessCalls(all),
      ...adminCalls(all),
      ...availabilityCalls(all),
      ...lookupCalls(all),
      ...wakeCalls(all),
      ...lockCalls(all),
      ...portalCalls(all, all.portalOwners),
      ...uploadCalls(all),
      ...shardCatalogCalls(all),
      ...monitoringCalls(all),
      ...shardHandlers,
      ...relayCalls(all, shardHandlers),
      ...snapshots.calls(),
      ...checker.calls(),
      ...recovery.calls(),
      ping: (request, caller) => storage.onPing(request, caller),
      adoptPack: (found) => adoptPack(parts, found).then(() => ({})),
      mendPack: (request, caller) => rebuilder.rebuild(request, caller.signal),
    };
    endpoint.serve(serviceOf(parts, handlers, callerCheckOf(parts)), () => consensus.term);
    if (parts.keytab) endpoint.guestDiscoveryKey = kerberosDiscoveryKey();

    // One timer for everything: each wake-up costs an idle PC more than the work it does.
    let ticks = 0;
    this.#stopTicking = every(parts.clock, TICK_MS, () => {
      try {
        consensus.tick();
        all.duties.review();
        if (++ticks % TICKS_PER_SECOND !== 0) return;
        for (const worker of this.workers) worker.tick(ticks / TICKS_PER_SECOND);
      } catch (error) {
        parts.onFatal(error);
      }
    });
    if (catalog.nodes.members().length <= 1) admit();
    storage.neighbours.start();
  }

  /** The caller closes the log and the catalog once this has resolved. */
  async stop(): Promise<void> {
    const { consensus, endpoint } = this.context;
    this.#lifetime.end();
    this.#stopTicking();
    await Promise.all([consensus.stop(), endpoint.close(), workersStopped(this.workers)]);
  }
}
