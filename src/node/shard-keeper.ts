import { throwIfAborted } from '../base/abort.js';
import { sleep } from '../base/clock.js';
import { LanStoreError, messageOf } from '../base/errors.js';
import { ShardLayout } from '../fec/layout.js';
import { type ShardDescription, shardFileName, type ShardId } from '../persist/shard-file.js';
import type { Round } from '../protocol/calls.js';
import { signReceipt } from '../security/credentials.js';
import type { Context } from './context.js';

const CATCH_UP_MS = 5000;
const CATCH_UP_POLL_MS = 10;

/** Takes shards in, from clients and from repair. */
export class ShardKeeper {
  constructor(
    private readonly context: Context,
    private readonly onStored: (shard: ShardId) => void,
  ) {}

  /** Resolves with this node's vote once the shard is checked and durable. */
  async store(
    description: ShardDescription,
    body: Buffer,
    round: Round | undefined,
    signal: AbortSignal,
  ): Promise<{ receipt: Buffer }> {
    const { shards, identity, logger } = this.context;
    const { pack, index, packBytes, code, root } = description;
    if (index >= code.k + code.m || !new ShardLayout(packBytes, code.k).isIntact(body, root)) {
      throw new LanStoreError('corrupt', 'The shard does not match its checksums.');
    }
    if (round) await this.#awaitRound(round, signal);
    await shards.write(description, body, round !== undefined).catch((error: unknown) => {
      logger.warn(
        { shard: shardFileName(description), cause: messageOf(error) },
        'Cannot store a shard',
      );
      throw error;
    });
    throwIfAborted(this.context.signal);
    this.onStored(description);
    return { receipt: signReceipt({ pack, packBytes, k: code.k, index, root }, identity.signing) };
  }

  /** With an older catalog, the collector would take the new shard for one that has moved away. */
  async #awaitRound({ transaction, slot }: Round, signal: AbortSignal): Promise<void> {
    const { catalog, clock } = this.context;
    for (
      const untilMs = clock.nowMs() + CATCH_UP_MS;
      catalog.appliedSlot < slot && clock.nowMs() < untilMs;
    )
      await sleep(clock, CATCH_UP_POLL_MS, signal);
    if (!catalog.repairs.current()?.equals(transaction))
      throw new LanStoreError('busy', 'This node does not know of that round of repair.');
  }
}
