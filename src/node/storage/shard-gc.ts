/**
 * Garbage collection of this node's shard files. The leader's ../repair/catalog-gc.ts frees the records, and this frees
 * the disk.
 *
 * It watches, in memory, every shard that the catalog does not have on this node, and rebuilds that list by an
 * inventory of the disk. A shard is removed only when it has been `surplus` for `gc.grace` (see shard-catalog.ts) and
 * its new holder, if it has one, has just checked its own copy. Intact `spare` shards are offered to the leader.
 */
import { present } from '../../base/errors.js';
import { MAX_REPORTED_SHARDS } from '../../base/limits.js';
import { shardFileName, type ShardId } from '../../persist/shards/shard-file.js';
import type { NodeReport } from '../../protocol/calls/membership-calls.js';
import type { MaintenancePlan, ShardStatus } from '../../protocol/shard-records.js';
import { Job, type Worker } from '../worker.js';
import { loadIntact } from './intact-shard.js';
import type { Scrubber } from './scrubber.js';
import type { ShardParts } from './shard-catalog.js';

/** Shards that are looked up in one sweep, and in one step of an inventory. */
const MAX_LOOKED_UP = 1000;
/** Shards confirmed as surplus at once: so few that the first holder's answer is still fresh after the last one's. */
export const MAX_CONFIRMED = 16;
/** An inventory rests, because its lookups may be work for the leader. */
const INVENTORY_PACING = { factor: 4 };
/** A requested collection waits for the removal of its surplus shards only if `gc.grace` is at most this long. */
const AWAITED_GRACE_MS = 30_000;

interface WatchedShard {
  shard: ShardId;
  state: ShardStatus['state'];
  sinceMs: number;
  /** Undefined until a spare has been read. The log also releases damaged and missing shards, which are not offered. */
  isIntact?: boolean;
  /** How many requested collections had finished when the shard was last looked up. */
  collections?: number;
  /** The folders changed while it was watched. The scrub may have missed it, so it is checked once it is alive. */
  needsRecheck?: boolean;
}

export class ShardGc implements Worker {
  readonly job: Job;
  /** Set while the disk may hold shards that are neither alive nor watched. */
  isInventoryDue = true;
  /** By file name, the one looked up longest ago first. Replacing an entry voids any lookup of it that is under way. */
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

  /** Watches a shard that has just been written or, with the state `kept`, one that the log has released. */
  watch({ pack, index }: ShardId, state: WatchedShard['state'] = 'creating'): void {
    // The id is copied, or it would keep the whole message that it came in from being freed.
    const shard = { pack: Buffer.from(pack), index };
    this.#watched.set(shardFileName(shard), { shard, state, sinceMs: this.parts.clock.nowMs() });
  }

  /** Called before a shard is written, so that a removal that was decided earlier cannot delete the new file. */
  cancelRemoval(shard: ShardId): void {
    if (this.#watched.has(shardFileName(shard))) this.watch(shard);
  }

  /** Called when another program has changed the shard folders. */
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

  /** Looks up a batch of watched shards, and removes those whose grace period is over. */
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

  /** Counts a requested collection as done here once every watched shard has been looked up since. */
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
