/**
 * The storage service of a node that follows no log: a storage-only node, or a member that cannot write its log.
 *
 * It learns who leads from the leader's pings, and asks the leader what the catalog says of its shards. It never
 * follows a leader whose history a recovery has replaced, and it removes no shard while it knows no leader.
 */
import { hasCode, LanStoreError } from '../../base/errors.js';
import type { ShardId } from '../../persist/shards/shard-file.js';
import type { CallName, RequestOf, ResponseOf } from '../../protocol/calls.js';
import type { NodeReport } from '../../protocol/calls/membership-calls.js';
import type { Caller } from '../../protocol/invoke.js';
import type {
  MaintenancePlan,
  ShardRecord,
  ShardStatus,
  StorageUpdate,
} from '../../protocol/shard-records.js';
import { isNewer } from '../../security/trust.js';
import type { PeerParts } from '../peers/links.js';
import { fetchTrustList } from '../peers/trust-list.js';
import type { Runtime } from '../runtime.js';
import { Job, reportFailure } from '../worker.js';
import type { ShardCatalog } from './shard-catalog.js';
import { type StorageParts, StorageService } from './storage-service.js';

/** Each sweep is work for the leader, so all nodes together make about this many a second. */
const SWEEPS_PER_SECOND = 5;
const MIN_SWEEP_SECONDS = 2;

export class RemoteStorageService extends StorageService {
  readonly #shardCatalog: RemoteShardCatalog;
  /** The outdated epoch that was last warned of, so that the warning is logged once. */
  #replacedEpoch: number | undefined;

  constructor(parts: Omit<StorageParts, 'shardCatalog' | 'leader' | 'deliver'>) {
    const shardCatalog = new RemoteShardCatalog(parts);
    super({
      ...parts,
      shardCatalog,
      leader: () => shardCatalog.leader,
      onLeaderFound: (leader) => this.#follow(leader),
      deliver: (leader, report, digest) => this.#report(leader, report, digest),
    });
    this.#shardCatalog = shardCatalog;
    const job = new Job(parts, 'shard-gc', 'Cannot collect surplus shards');
    this.workers.push({ job, delaysStop: true, tick: (second) => this.#sweepIfDue(job, second) });
  }

  #sweepIfDue(job: Job, second: number): void {
    const nodeCount = this.parts.trust.trustList.nodes.length;
    const period = Math.max(MIN_SWEEP_SECONDS, Math.ceil(nodeCount / SWEEPS_PER_SECOND));
    if (!this.shardGc.isIdle && second % period === 0) job.start(() => this.shardGc.sweep());
  }

  #follow(leader: number): void {
    if (this.#shardCatalog.leader === leader || leader === this.parts.id) return;
    this.#shardCatalog.leader = leader;
    // Only the previous leader noted which shards the log took from this member, so it needs a new inventory.
    if (this.parts.trust.node(this.parts.id)?.role === 'member') this.shardGc.isInventoryDue = true;
    this.reporter.reportNow();
  }

  /** The leader's pings are this node's heartbeats. */
  override onPing(request: RequestOf<'ping'>, caller: Caller): ResponseOf<'ping'> {
    const { parts } = this;
    const { lead } = request;
    const { enrolment, connection } = caller;
    if (lead && enrolment?.role === 'member') {
      this.#checkEpoch(lead.edition.epoch);
      this.#follow(enrolment.id);
      if (lead.slot !== this.#shardCatalog.storageUpdate?.position.slot) this.reporter.reportSoon();
      if (isNewer(lead.edition, parts.trust.trustList.edition))
        fetchTrustList(parts, connection).catch((error: unknown) =>
          reportFailure(parts, error, 'Cannot fetch the bulletin'),
        );
    }
    return super.onPing(request, caller);
  }

  /** Throws for a leader whose history a recovery has replaced, so that this node looks down to it. */
  #checkEpoch(epoch: number): void {
    if (epoch >= this.parts.trust.trustList.edition.epoch) return;
    if (this.#replacedEpoch !== epoch)
      this.parts.logger.warn(
        {},
        'The leader has missed a recovery. To make its history the cluster\'s again, run "lanstore recover --force" there',
      );
    this.#replacedEpoch = epoch;
    this.#shardCatalog.leader = undefined;
    this.#shardCatalog.storageUpdate = undefined;
    throw new LanStoreError('unavailable', 'This node has heard of a later recovery.');
  }

  async #report(leader: number, report: NodeReport, digest: Buffer): Promise<ResponseOf<'report'>> {
    const since = this.#shardCatalog.storageUpdate?.position;
    const answer = await this.#shardCatalog.ask('report', { report, digest, since }, leader);
    const update = answer.storageUpdate;
    if (!update) return answer;
    this.#checkEpoch(update.position.epoch);
    this.#shardCatalog.storageUpdate = update;
    if (!update.released) this.shardGc.isInventoryDue = true;
    for (const shard of update.released ?? []) this.shardGc.watch(shard, 'kept');
    return answer;
  }
}

/** Asks the leader, which answers only after a majority has confirmed that it still leads. */
class RemoteShardCatalog implements ShardCatalog {
  /** Forgotten when a call shows that it no longer leads or cannot be reached. */
  leader: number | undefined;
  storageUpdate: StorageUpdate | undefined;

  constructor(private readonly parts: PeerParts & Runtime) {}

  maintenancePlan(): MaintenancePlan | undefined {
    return this.leader === undefined ? undefined : this.storageUpdate?.maintenancePlan;
  }

  async statusesOf(shards: ShardId[]): Promise<ShardStatus[]> {
    return (await this.ask('judgeShards', { shards })).shardStatuses;
  }

  async confirmSurplus(shards: ShardId[]): Promise<boolean[]> {
    return (await this.ask('confirmSurplus', { shards })).confirmed;
  }

  async shardRecords(after: number, most: number, onlyInvalid: boolean): Promise<ShardRecord[]> {
    return (await this.ask('listHoldings', { after, most, onlyInvalid })).shardRecords;
  }

  async ask<N extends CallName>(
    name: N,
    request: RequestOf<N>,
    leader = this.leader,
  ): Promise<ResponseOf<N>> {
    const { links, signal } = this.parts;
    if (leader === undefined) throw new LanStoreError('not-leader', 'This node knows no leader.');
    try {
      return await links.call(leader, name, request, { signal });
    } catch (error) {
      if (hasCode(error, 'not-leader', 'unreachable', 'denied') && this.leader === leader)
        this.leader = undefined;
      throw error;
    }
  }
}
