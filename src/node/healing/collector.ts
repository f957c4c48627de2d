import { throwIfAborted } from '../../base/abort.js';
import { transactionOf } from '../../base/ids.js';
import { MAX_REPORTED_SHARDS } from '../../base/limits.js';
import { shardFileName, type ShardId } from '../../persist/shard-file.js';
import type { Report } from '../../protocol/calls.js';
import type { Context } from '../context.js';
import { loadIntact } from './intact.js';

/** In one sweep. */
const MOST_JUDGED = 1000;
/** Nobody should have to wait `gc.grace` for a disk that is being emptied. */
const DRAINING_GRACE_MS = 10_000;

/** Of a shard on this disk. A `spare` is a copy of one that the catalog misses. */
type State = 'alive' | 'creating' | 'surplus' | 'kept' | 'spare';

interface Unsettled {
  shard: ShardId;
  state: State;
  sinceMs: number;
  /** The log releases damaged and missing shards too, which must not be offered. */
  isIntact?: boolean;
}

/**
 * Removes the shards that the log says this node does not need, `gc.grace` after it has said so: those of
 * a transaction that ended without them, and those that have moved. A copy stays while its pack is not
 * whole, and is offered to the leader if it would help. A catalog that is merely behind removes nothing.
 */
export class Collector {
  /** By file name, the one judged longest ago first. */
  readonly #unsettled = new Map<string, Unsettled>();

  constructor(private readonly context: Context) {
    context.catalog.packs.onReleased = (node, shard) => {
      if (node === context.id) this.#note(shard, 'kept');
    };
  }

  get isIdle(): boolean {
    return this.#unsettled.size === 0;
  }

  /** For a shard that is on the disk. */
  watch(shard: ShardId): void {
    const state = this.#judge(shard);
    if (state !== 'alive') this.#note(shard, state);
  }

  report(): Pick<Report, 'offered' | 'creatingShards' | 'surplusShards'> {
    const report = { offered: [] as ShardId[], creatingShards: 0, surplusShards: 0 };
    for (const { shard, state, isIntact } of this.#unsettled.values()) {
      report[state === 'creating' ? 'creatingShards' : 'surplusShards']++;
      if (state === 'spare' && isIntact && report.offered.length < MAX_REPORTED_SHARDS)
        report.offered.push(shard);
    }
    return report;
  }

  async sweep(): Promise<void> {
    const { id, catalog, consensus, shards, clock, logger, signal } = this.context;
    const isDraining = catalog.roster.node(id)?.standing === 'draining';
    const graceMs = Math.min(
      catalog.settings.durationMs('gc.grace'),
      isDraining ? DRAINING_GRACE_MS : Infinity,
    );
    const silent = new Set<number>();
    let [left, removed] = [Math.min(MOST_JUDGED, this.#unsettled.size), 0];
    for (const [name, earlier] of this.#unsettled) {
      if (left-- === 0 || signal.aborted || !consensus.isCurrent) break;
      const { shard } = earlier;
      const isRipe =
        earlier.state === 'surplus' &&
        clock.nowMs() - earlier.sinceMs >= graceMs &&
        (await this.#hasSuccessor(shard, silent));
      if (this.#unsettled.get(name) !== earlier) continue;
      const state = this.#judge(shard);
      const sinceMs = state === earlier.state ? earlier.sinceMs : clock.nowMs();
      this.#unsettled.delete(name);
      // No await between the judgement and the removal: the next entry may want the shard again.
      if (state === 'surplus' && isRipe) {
        await shards.remove(shard);
        removed++;
      } else if (state !== 'alive') {
        const now = { ...earlier, state, sinceMs };
        this.#unsettled.set(name, now);
        if (state === 'spare') now.isIntact ??= await this.#isIntact(shard);
      }
    }
    if (removed > 0) logger.debug({ shards: removed }, 'Removed surplus shards');
  }

  /** The catalog may not know yet that the new holder has gone, so that one is asked to check its bytes. */
  async #hasSuccessor({ pack, index }: ShardId, silent: Set<number>): Promise<boolean> {
    const { catalog, links, authority, endpoint, signal } = this.context;
    const node = catalog.packs.get(pack)?.shards[index]?.node;
    if (node === undefined) return true;
    if (silent.has(node) || node === this.context.id) return false;
    try {
      const ticket = authority.ticket(endpoint.key, 'read', pack);
      return (await links.call(node, 'checkShard', { ticket, pack, index }, { signal })).isIntact;
    } catch {
      throwIfAborted(signal);
      silent.add(node);
      return false;
    }
  }

  async #isIntact({ pack: id, index }: ShardId): Promise<boolean> {
    const pack = this.context.catalog.packs.get(id);
    return pack !== undefined && (await loadIntact(this.context.shards, pack, index)) !== undefined;
  }

  #note({ pack, index }: ShardId, state: State): void {
    // A copy, or the id would keep the whole message that it came in alive.
    const shard = { pack: Buffer.from(pack), index };
    this.#unsettled.set(shardFileName(shard), {
      shard,
      state,
      sinceMs: this.context.clock.nowMs(),
    });
  }

  #judge({ pack, index }: ShardId): State {
    const { id, catalog } = this.context;
    const shards = catalog.packs.factsOf(pack)?.shards;
    const shard = shards?.[index];
    if (shard?.node === id) return 'alive';
    if (!shards)
      return catalog.transactions.endedAtMs(transactionOf(pack)) === undefined &&
        !catalog.packs.successorOf(pack)
        ? 'creating'
        : 'surplus';
    if (catalog.repairs.isPinned(pack)) return 'creating';
    const missed = shards.filter(({ node, isInvalid }) => {
      const holder = catalog.roster.node(node);
      return isInvalid || holder?.absentSinceMs !== null || holder.standing === 'removed';
    });
    if (missed.length === 0) return 'surplus';
    return shard && missed.includes(shard) && !shards.some(({ node }) => node === id)
      ? 'spare'
      : 'kept';
  }
}
