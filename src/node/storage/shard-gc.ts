import { present } from '../../base/errors.js';
import { MAX_REPORTED_SHARDS } from '../../base/limits.js';
import { shardFileName, type ShardId } from '../../persist/shards/shard-file.js';
import type { NodeReport } from '../../protocol/calls/membership-calls.js';
import type { MaintenancePlan, ShardStatus } from '../../protocol/shard-records.js';
import { Job, type Worker } from '../worker.js';
import { loadIntact } from './intact-shard.js';
import type { Scrubber } from './scrubber.js';
import type { ShardParts } from './shard-catalog.js';

/** In one sweep, and in one step of an inventory. */
const MAX_LOOKED_UP = 1000;
/** Few enough that the first new holder's word is still fresh after the last's. */
export const MAX_CONFIRMED = 16;
/** Rest for each millisecond of an inventory, whose work may be the leader's. */
const INVENTORY_PACING = { factor: 4 };
/** With a longer `gc.grace`, a collection counts as done while its surplus shards are still there. */
const AWAITED_GRACE_MS = 30_000;

interface WatchedShard {
  shard: ShardId;
  state: ShardStatus['state'];
  sinceMs: number;
  /** The log releases damaged and missing shards too, which must not be offered. */
  isIntact?: boolean;
  /** How many collections there had been when it was last judged. */
  collections?: number;
  /** Files have vanished since it was written, and the scrub sees only what the catalog has. */
  needsRecheck?: boolean;
}

/**
 * Removes the shards that the log says this node does not need, `gc.grace` after it has said so:
 * those of a transaction that ended without them, and those that have moved. A copy stays while its
 * pack is not whole, and is offered to the leader if it would help. A catalog that is merely behind
 * removes nothing.
 */
export class ShardGc implements Worker {
  readonly job: Job;
  /** Set while there may be shards on the disk that it has not been told of. */
  isInventoryDue = true;
  /** By file name, the one judged longest ago first. A new object in its place voids a judgement that is under way. */
  readonly #watched = new Map<string, WatchedShard>();
  #collected = 0;
  #removing = 0;

  constructor(
    private readonly parts: ShardParts,
    private readonly scrubber: Pick<Scrubber, 'check'>,
  ) {
    this.job = new Job(parts, 'shard-inventory', 'Cannot go through the shards');
  }

  get isIdle(): boolean {
    return this.#watched.size === 0;
  }

  /** For a shard that has been written, and with `kept` for one that the log has released. */
  watch({ pack, index }: ShardId, state: WatchedShard['state'] = 'creating'): void {
    // A copy, or the id would keep the whole message that it came in alive.
    const shard = { pack: Buffer.from(pack), index };
    this.#watched.set(shardFileName(shard), { shard, state, sinceMs: this.parts.clock.nowMs() });
  }

  /** Before a shard is written, so that no removal that was decided earlier comes after the write. */
  cancelRemoval(shard: ShardId): void {
    if (this.#watched.has(shardFileName(shard))) this.watch(shard);
  }

  /** Something else has changed the shards on the disk. */
  recheckAll(): void {
    this.isInventoryDue = true;
    for (const one of this.#watched.values()) {
      one.needsRecheck = true;
      delete one.isIntact;
    }
  }

  report(): Pick<NodeReport, 'offered' | 'creatingShards' | 'surplusShards' | 'collected'> {
    const report = {
      offered: [] as ShardId[],
      creatingShards: 0,
      surplusShards: 0,
      collected: this.#collected,
    };
    for (const { shard, state, isIntact } of this.#watched.values()) {
      report[state === 'creating' ? 'creatingShards' : 'surplusShards']++;
      if (state === 'spare' && isIntact && report.offered.length < MAX_REPORTED_SHARDS)
        report.offered.push(shard);
    }
    return report;
  }

  tick(): void {
    const plan = this.job.isReady && this.parts.shardCatalog.maintenancePlan();
    if (!plan) return;
    if (!this.isInventoryDue) return this.#noteCollected(plan);
    this.isInventoryDue = false;
    this.job.start(
      () => this.#takeInventory(),
      () => (this.isInventoryDue = true),
    );
  }

  async sweep(): Promise<void> {
    const { shards, shardCatalog, clock, logger } = this.parts;
    const { graceMs, collections = 0 } = shardCatalog.maintenancePlan() ?? {};
    if (graceMs === undefined) return;
    const batch: WatchedShard[] = [];
    for (const one of this.#watched.values()) if (batch.push(one) === MAX_LOOKED_UP) break;
    const shardStatuses = await shardCatalog.statusesOf(batch.map(({ shard }) => shard));

    const expired: WatchedShard[] = [];
    const spares = new Map<WatchedShard, ShardStatus>();
    const toRecheck: ShardId[] = [];
    for (const [at, one] of batch.entries()) {
      const name = shardFileName(one.shard);
      const shardStatus = present(shardStatuses[at]);
      if (!this.#isCurrent(one)) continue;
      this.#watched.delete(name);
      if (shardStatus.state === 'alive' && one.needsRecheck) toRecheck.push(one.shard);
      if (shardStatus.state === 'alive') continue;
      this.#watched.set(name, one);
      one.collections = collections;
      if (shardStatus.state !== one.state) {
        one.state = shardStatus.state;
        one.sinceMs = clock.nowMs();
      } else if (one.state === 'surplus' && clock.nowMs() - one.sinceMs >= graceMs)
        expired.push(one);
      if (one.state === 'spare') spares.set(one, shardStatus);
    }
    for (const shard of toRecheck) await this.scrubber.check(shard);
    for (const [one, { shardRecord }] of spares)
      one.isIntact ??=
        shardRecord !== undefined && (await loadIntact(shards, shardRecord)) !== undefined;

    let removed = 0;
    while (expired.length > 0 && shardCatalog.maintenancePlan())
      removed += await this.#remove(expired.splice(0, MAX_CONFIRMED));
    if (removed > 0) logger.debug({ shards: removed }, 'Removed surplus shards');
  }

  async #remove(expired: WatchedShard[]): Promise<number> {
    const confirmed = await this.parts.shardCatalog.confirmSurplus(
      expired.map(({ shard }) => shard),
    );
    // No await between this check and the removal: a repair may want the shard again.
    const removable = expired.filter((one, at) => confirmed[at] && this.#isCurrent(one));
    for (const { shard } of removable) this.#watched.delete(shardFileName(shard));
    this.#removing++;
    await Promise.all(removable.map(({ shard }) => this.parts.shards.remove(shard))).finally(
      () => this.#removing--,
    );
    return removable.length;
  }

  #noteCollected({ collections, graceMs }: MaintenancePlan): void {
    if (collections === this.#collected || this.#removing > 0) return;
    for (const one of this.#watched.values())
      if (
        one.collections !== collections ||
        (one.state === 'surplus' && graceMs <= AWAITED_GRACE_MS)
      )
        return;
    this.#collected = collections;
  }

  #isCurrent(one: WatchedShard): boolean {
    return this.#watched.get(shardFileName(one.shard)) === one;
  }

  async #takeInventory(): Promise<void> {
    const { shards, shardCatalog, clock } = this.parts;
    for await (const found of shards.list()) {
      while (found.length > 0) {
        const page = found.splice(0, MAX_LOOKED_UP);
        const startMs = clock.nowMs();
        const shardStatuses = await shardCatalog.statusesOf(page);
        for (const [at, { state }] of shardStatuses.entries()) {
          const shard = present(page[at]);
          if (state !== 'alive' && !this.#watched.has(shardFileName(shard)))
            this.watch(shard, state);
        }
        await this.job.rest(clock.nowMs() - startMs, INVENTORY_PACING);
      }
    }
  }
}
