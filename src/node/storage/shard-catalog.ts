/**
 * What the catalog says of the shards on one node's disk. A member asks its own catalog through `LocalShardCatalog`,
 * and the leader answers for the other nodes with the same class. A shard is in one of these states:
 *
 * - `alive`: the catalog has it on this node.
 * - `creating`: its upload, or the round of repair that works on its pack, has not ended.
 * - `spare`: the catalog has it on another node, where it is missing, so this copy may be taken back.
 * - `kept`: it has moved, but stays because its pack is not whole.
 * - `surplus`: nothing needs it.
 *
 * An unknown shard is surplus only once the log has ended its upload or replaced its pack, so a catalog that is merely
 * behind never has one removed.
 */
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

/** Caps `gc.grace` on a draining node, so that nobody has to wait long for its disk to empty. */
const DRAINING_GRACE_MS = 10_000;
/** How long a shard from repair waits for this member's catalog to reach the start of its round. */
const CATCH_UP_MS = 5000;
const CATCH_UP_POLL_MS = 10;
/** At least this many released shards are remembered. A node that is further behind takes an inventory of its disk. */
const MAX_KEPT_RELEASES = 20_000;

export interface ShardCatalog {
  /** The settings and requests that steer scrubbing and collection. Undefined while no current catalog is at hand. */
  maintenancePlan(): MaintenancePlan | undefined;
  statusesOf(shards: ShardId[]): Promise<ShardStatus[]>;
  /** Which of these surplus shards may go now: they still are surplus, and their new holders have them intact. */
  confirmSurplus(shards: ShardId[]): Promise<boolean[]>;
  /** Up to `most` of this node's shards, in packs whose numbers are above `after`. */
  shardRecords(after: number, most: number, onlyInvalid: boolean): Promise<ShardRecord[]>;
  /**
   * Resolves once this catalog knows of a round of repair, whose new shards would otherwise count as surplus. The
   * leader's answers need no such wait: the round was in its log before the first shard was sent.
   */
  awaitRound?(round: RepairRound, signal: AbortSignal): Promise<void>;
  /** The catalog may not know of all this node's shards yet, as after its disk was restored from a backup. */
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

/** Given when a member asks about its own shards, and not when the leader answers for another node. */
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

  /**
   * Asks a moved shard's new holder to check its copy, since the catalog may not know yet that the copy has gone. True
   * also if the catalog no longer has the pack.
   */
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
    // With further parity, some holder is nearly always off, and a shard that has moved would stay for ever.
    const hasMargin = missed.length <= Math.max(0, m - catalog.margin);
    if (hasMargin && !(shard && missed.includes(shard))) return 'surplus';
    // A node holds one shard of a pack. A second one is worth offering only if it cannot be rebuilt.
    const isOfUse = missed.length > m || !shards.some(({ node }) => node === this.node);
    return shard && missed.includes(shard) && isOfUse ? 'spare' : 'kept';
  }
}

/**
 * The shards that the log has recently taken from nodes that do not follow it, which the leader tells them in its
 * answers to their reports. Every member keeps this list, since it may lead next.
 */
export class ReleasedShards {
  readonly #latest: { node: number; slot: number; shard: ShardId }[] = [];
  /** Every release after this slot is in `#latest`. */
  #completeAfter: number;

  constructor(private readonly parts: ShardCatalogParts) {
    this.#completeAfter = parts.catalog.appliedSlot;
  }

  /** Called while an entry is being applied, so before `appliedSlot` counts it. */
  add(node: number, { pack, index }: ShardId): void {
    const { catalog, presence } = this.parts;
    if (catalog.nodes.get(node)?.role !== 'storage' && presence.keepsLog(node)) return;
    const shard = { pack: Buffer.from(pack), index };
    this.#latest.push({ node, slot: catalog.appliedSlot + 1, shard });
    if (this.#latest.length < 2 * MAX_KEPT_RELEASES) return;
    this.#completeAfter = present(this.#latest.splice(0, MAX_KEPT_RELEASES).at(-1)).slot;
  }

  /** What a node has missed since the position that it gave. Undefined while this catalog is not current. */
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
