import { transactionOf } from '../base/ids.js';
import { shardFileName, type ShardId } from '../persist/shard-file.js';
import type { Context } from './context.js';

/** Shards judged between two turns of the event loop. */
const BATCH_SHARDS = 200;

/**
 * Removes the shards that uploads left behind: those of an abandoned upload, and those that a spare
 * or a narrower code replaced. A shard goes only when the log says that its transaction has ended
 * without it, and `gc.grace` later. A catalog that is merely behind removes nothing.
 */
export class Collector {
  /** The shards whose fate is open, by transaction and file name. */
  readonly #unsettled = new Map<string, Map<string, ShardId>>();

  constructor(private readonly context: Context) {}

  watch({ pack, index }: ShardId): void {
    // A copy, or the id would keep the whole message that it came in alive.
    const shard = { pack: Buffer.from(pack), index };
    if (
      this.#isWanted(shard) &&
      this.context.catalog.transactions.endedAtMs(transactionOf(pack)) !== undefined
    )
      return;
    const transaction = transactionOf(pack).toString('hex');
    const shards = this.#unsettled.get(transaction) ?? new Map<string, ShardId>();
    this.#unsettled.set(transaction, shards.set(shardFileName(shard), shard));
  }

  async sweep(signal: AbortSignal): Promise<void> {
    const { catalog, shards, time, clock, logger } = this.context;
    let [judged, removed] = [0, 0];
    for (const [transaction, unsettled] of this.#unsettled) {
      const endedAtMs = catalog.transactions.endedAtMs(Buffer.from(transaction, 'hex'));
      if (endedAtMs === undefined) continue;
      const isRipe = time.nowMs() >= endedAtMs + catalog.settings.durationMs('gc.grace');
      for (const [name, shard] of unsettled) {
        const isWanted = this.#isWanted(shard);
        if (isWanted || isRipe) unsettled.delete(name);
        if (!isWanted && isRipe) {
          await shards.remove(shard);
          removed++;
        }
        if (++judged % BATCH_SHARDS === 0)
          await new Promise<void>((resolve) => clock.soon(resolve));
        if (signal.aborted) return;
      }
      if (unsettled.size === 0) this.#unsettled.delete(transaction);
    }
    if (removed > 0) logger.info({ shards: removed }, 'Removed what unfinished uploads left');
  }

  #isWanted({ pack, index }: ShardId): boolean {
    return this.context.catalog.packs.get(pack)?.shards[index]?.node === this.context.id;
  }
}
