import { throwIfAborted } from '../../base/abort.js';
import { sleep } from '../../base/clock.js';
import { LanStoreError, present } from '../../base/errors.js';
import { transactionOf } from '../../base/ids.js';
import { MAX_REPORTED_SHARDS } from '../../base/limits.js';
import type { ShardId } from '../../persist/shards/shard-file.js';
import type { ShardStore } from '../../persist/shards/shard-store.js';
import type { RepairRound } from '../../protocol/calls/shard-calls.js';
import type {
  CatalogPosition,
  MaintenancePlan,
  ShardRecord,
  ShardStatus,
  StorageUpdate,
} from '../../protocol/shard-records.js';
import type { ClusterView } from '../log/cluster-view.js';
import type { Runtime } from '../runtime.js';
import type { WorkerParts } from '../worker.js';
import { loadShardOf, type ShardReadParts } from './intact-shard.js';

/** Nobody should have to wait `gc.grace` for a disk that is being emptied. */
const DRAINING_GRACE_MS = 10_000;
const CATCH_UP_MS = 5000;
const CATCH_UP_POLL_MS = 10;
/** A storage-only node that is further behind than this many releases goes through its whole disk. */
const MAX_KEPT_RELEASES = 20_000;

/** What the catalog says of one node's shards. A member asks its own, and a storage-only node the leader's. */
export interface ShardCatalog {
  /** Undefined while there is no catalog to go by. */
  maintenancePlan(): MaintenancePlan | undefined;
  statusesOf(shards: ShardId[]): Promise<ShardStatus[]>;
  /** Which of these surplus shards may go now: they still are surplus, and their new holders have them intact. */
  confirmSurplus(shards: ShardId[]): Promise<boolean[]>;
  /** Up to `most`, from the first in a pack with a number above `after`. */
  shardRecords(after: number, most: number, onlyInvalid: boolean): Promise<ShardRecord[]>;
  /** Resolves once no judgement can be older than the round, or its new shards would count as surplus. */
  awaitRound?(round: RepairRound, signal: AbortSignal): Promise<void>;
  /** The catalog may not know yet of shards that the node should have, as after its disk was put back. */
  readonly isCatchingUp?: boolean;
  /** The last log entry that the answers reflect. Missing if the catalog is another node's. */
  readonly appliedSlot?: number;
  /** Checks the node's own log and catalog, if it has them. */
  scrubMetadata?(): Promise<void>;
}

/** A node's shards, and what the catalog says of them. */
export interface ShardParts extends WorkerParts {
  shards: ShardStore;
  shardCatalog: ShardCatalog;
}

export interface ShardCatalogParts extends ClusterView, ShardReadParts, Runtime {}

/** What a member adds when the shards are its own. */
interface OwnMetadata {
  /** A diverged catalog may know shards that the present one takes for surplus. */
  hasDiverged(): boolean;
  scrub(): Promise<void>;
}

export class LocalShardCatalog implements ShardCatalog {
  constructor(
    private readonly parts: ShardCatalogParts,
    private readonly node: number,
    private readonly own?: OwnMetadata,
  ) {}

  get isCatchingUp(): boolean {
    return !this.parts.consensus.isRunRecorded;
  }

  get appliedSlot(): number {
    return this.parts.catalog.appliedSlot;
  }

  async scrubMetadata(): Promise<void> {
    await this.own?.scrub();
  }

  maintenancePlan(): MaintenancePlan | undefined {
    const { settings, nodes, repairs } = this.parts.catalog;
    if (!this.parts.consensus.isCurrent) return undefined;
    const isDraining = nodes.get(this.node)?.standing === 'draining';
    return {
      graceMs: Math.min(settings.durationMs('gc.grace'), isDraining ? DRAINING_GRACE_MS : Infinity),
      scrubCount: repairs.scrubCount(),
      scrubEveryMs: settings.durationMs('scrub.every'),
      collections: repairs.collections().done,
    };
  }

  statusesOf(shards: ShardId[]): Promise<ShardStatus[]> {
    throwIfAborted(this.parts.signal);
    return Promise.resolve(
      shards.map((shard) => {
        const state = this.#stateOf(shard);
        return {
          state,
          shardRecord:
            state === 'alive' || state === 'spare'
              ? this.parts.catalog.packs.shardRecord(shard)
              : undefined,
        };
      }),
    );
  }

  async confirmSurplus(shards: ShardId[]): Promise<boolean[]> {
    const unreachable = new Set<number>();
    const answers: boolean[] = [];
    for (const shard of shards) answers.push(await this.#newHolderHasIt(shard, unreachable));
    return shards.map(
      (shard, at) =>
        answers[at] === true &&
        this.parts.consensus.isCurrent &&
        !this.own?.hasDiverged() &&
        this.#stateOf(shard) === 'surplus',
    );
  }

  shardRecords(after: number, most: number, onlyInvalid: boolean): Promise<ShardRecord[]> {
    const { packs } = this.parts.catalog;
    return Promise.resolve(
      packs
        .shardsOn(this.node, after, most, onlyInvalid)
        .map((shard) => present(packs.shardRecord(shard))),
    );
  }

  async awaitRound({ transaction, slot }: RepairRound, signal: AbortSignal): Promise<void> {
    const { catalog, clock } = this.parts;
    for (
      const untilMs = clock.nowMs() + CATCH_UP_MS;
      catalog.appliedSlot < slot && clock.nowMs() < untilMs;
    )
      await sleep(clock, CATCH_UP_POLL_MS, signal);
    if (!catalog.repairs.current()?.equals(transaction))
      throw new LanStoreError('busy', 'This node does not know of that round of repair.');
  }

  /** The catalog may not know yet that the new holder has gone, so that one is asked to check its bytes. */
  async #newHolderHasIt({ pack, index }: ShardId, unreachable: Set<number>): Promise<boolean> {
    const { id, catalog, links, authority, shards, signal } = this.parts;
    const known = catalog.packs.get(pack);
    const node = known?.shards[index]?.node;
    if (!known || node === undefined) return true;
    if (unreachable.has(node) || node === this.node) return false;
    try {
      const ticket = authority.ownTicket('read', pack);
      return node === id
        ? (await loadShardOf(shards, known, index)) !== undefined
        : (await links.call(node, 'checkShard', { ticket, pack, index }, { signal })).isIntact;
    } catch {
      unreachable.add(node);
      return false;
    } finally {
      throwIfAborted(signal);
    }
  }

  #stateOf({ pack, index }: ShardId): ShardStatus['state'] {
    const { catalog } = this.parts;
    const { shards, m = 0 } = catalog.packs.factsOf(pack) ?? {};
    const shard = shards?.[index];
    if (shard?.node === this.node) return 'alive';
    if (!shards)
      return catalog.transactions.endedAtMs(transactionOf(pack)) === undefined &&
        !catalog.packs.successorOf(pack)
        ? 'creating'
        : 'surplus';
    if (catalog.repairs.isPinned(pack)) return 'creating';
    const missed = shards.filter(({ node, isInvalid }) => {
      const holder = catalog.nodes.get(node);
      return isInvalid || holder?.absentSinceMs !== null || holder.standing === 'removed';
    });
    if (missed.length === 0) return 'surplus';
    // A node holds one shard of a pack. A second one is worth offering only if it cannot be rebuilt.
    const isOfUse = missed.length > m || !shards.some(({ node }) => node === this.node);
    return shard && missed.includes(shard) && isOfUse ? 'spare' : 'kept';
  }
}

/** The shards that the log has lately taken from nodes that do not follow it. Every member notes them, since it may lead next. */
export class ReleasedShards {
  readonly #latest: { node: number; slot: number; shard: ShardId }[] = [];
  /** All after this slot are here. */
  #completeAfter: number;

  constructor(private readonly parts: ShardCatalogParts) {
    this.#completeAfter = parts.catalog.appliedSlot;
  }

  /** While the next slot is being applied. */
  add(node: number, { pack, index }: ShardId): void {
    const { catalog, presence } = this.parts;
    if (catalog.nodes.get(node)?.role !== 'storage' && presence.keepsLog(node)) return;
    const shard = { pack: Buffer.from(pack), index };
    this.#latest.push({ node, slot: catalog.appliedSlot + 1, shard });
    if (this.#latest.length < 2 * MAX_KEPT_RELEASES) return;
    this.#completeAfter = present(this.#latest.splice(0, MAX_KEPT_RELEASES).at(-1)).slot;
  }

  /** Undefined while the catalog is not fit for it. */
  updateFor(node: number, since: CatalogPosition | undefined): StorageUpdate | undefined {
    const { catalog, consensus } = this.parts;
    const maintenancePlan = new LocalShardCatalog(this.parts, node).maintenancePlan();
    const isKnown = since?.epoch === consensus.epoch && since.slot >= this.#completeAfter;
    const released = isKnown
      ? this.#latest
          .filter((one) => one.node === node && one.slot > since.slot)
          .map(({ shard }) => shard)
      : undefined;
    return (
      maintenancePlan && {
        maintenancePlan,
        position: { epoch: consensus.epoch, slot: catalog.appliedSlot },
        released: released && released.length <= MAX_REPORTED_SHARDS ? released : undefined,
      }
    );
  }
}
