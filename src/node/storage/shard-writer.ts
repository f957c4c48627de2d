import { throwIfAborted } from '../../base/abort.js';
import { LanStoreError, messageOf } from '../../base/errors.js';
import { ShardLayout } from '../../fec/layout.js';
import { type ShardDescription, shardFileName } from '../../persist/shards/shard-file.js';
import type { RepairRound } from '../../protocol/calls/shard-calls.js';
import { signReceipt } from '../../security/credentials.js';
import type { NodeBase } from '../context.js';
import { diskHeadline } from '../disk/disk-messages.js';
import { ShardGc } from './shard-gc.js';
import type { ShardCatalog } from './shard-catalog.js';
import { Scrubber } from './scrubber.js';

/** Takes shards in, from clients and from repair. */
export class ShardWriter {
  constructor(
    private readonly context: NodeBase,
    private readonly shardCatalog: ShardCatalog,
    private readonly shardGc: ShardGc,
    private readonly scrubber: Scrubber,
  ) {}

  /** Resolves with this node's vote once the shard is checked and durable. */
  async store(
    description: ShardDescription,
    body: Buffer,
    round: RepairRound | undefined,
    signal: AbortSignal,
  ): Promise<{ receipt: Buffer }> {
    const { shards, identity, logger } = this.context;
    const { pack, index, packBytes, code, root } = description;
    if (index >= code.k + code.m || !new ShardLayout(packBytes, code.k).isIntact(body, root)) {
      throw new LanStoreError('corrupt', 'The shard does not match its checksums.');
    }
    const { fault } = this.context.disk;
    if (fault?.isLogStopped)
      throw new LanStoreError(
        fault.kind === 'full' ? 'no-space' : 'local-io',
        `${diskHeadline('this node', fault)}.`,
      );
    if (round) await this.shardCatalog.awaitRound(round, signal);
    this.shardGc.spare(description);
    await shards.write(description, body, round !== undefined).catch((error: unknown) => {
      logger.warn(
        { shard: shardFileName(description), cause: messageOf(error) },
        'Cannot store a shard',
      );
      throw error;
    });
    throwIfAborted(this.context.signal);
    this.scrubber.forget(description);
    this.shardGc.watch(description);
    return { receipt: signReceipt({ pack, packBytes, k: code.k, index, root }, identity.signing) };
  }
}
