/**
 * Stores the shards of uploads and repairs on this node. It signs a receipt only after the shard has matched its
 * checksums and has been synced. The acknowledgement of a write rests on these receipts (../writes/acknowledgement.ts).
 */
import { throwIfAborted } from '../../base/abort.js';
import { LanStoreError, messageOf } from '../../base/errors.js';
import { ShardLayout } from '../../fec/layout.js';
import { type ShardDescription, shardFileName } from '../../persist/shards/shard-file.js';
import type { RepairRound } from '../../protocol/calls/shard-calls.js';
import { signReceipt } from '../../security/credentials.js';
import type { Identity } from '../../security/keys.js';
import type { DiskHealth } from '../disk/disk-health.js';
import { diskHeadline } from '../disk/disk-messages.js';
import type { Scrubber } from './scrubber.js';
import type { ShardParts } from './shard-catalog.js';
import type { ShardGc } from './shard-gc.js';

export interface ShardWriterParts extends ShardParts {
  identity: Identity;
  disk: DiskHealth;
}

export class ShardWriter {
  constructor(
    private readonly parts: ShardWriterParts,
    private readonly shardGc: ShardGc,
    private readonly scrubber: Scrubber,
  ) {}

  /**
   * Resolves with this node's receipt. `round` is given for a shard from repair, which may replace an existing file.
   */
  async store(
    description: ShardDescription,
    body: Buffer,
    round: RepairRound | undefined,
    signal: AbortSignal,
  ): Promise<{ receipt: Buffer }> {
    const { shards, shardCatalog, disk, identity, logger } = this.parts;
    const { pack, index, packBytes, code, root } = description;
    if (index >= code.k + code.m || !new ShardLayout(packBytes, code.k).isIntact(body, root)) {
      throw new LanStoreError('corrupt', 'The shard does not match its checksums.');
    }
    const { fault } = disk;
    if (fault?.isLogStopped)
      throw new LanStoreError(
        fault.kind === 'full' ? 'no-space' : 'local-io',
        `${diskHeadline('this node', fault)}.`,
      );
    if (round) await shardCatalog.awaitRound?.(round, signal);
    this.shardGc.cancelRemoval(description);
    await shards.write(description, body, round !== undefined).catch((error: unknown) => {
      logger.warn(
        { shard: shardFileName(description), cause: messageOf(error) },
        'Cannot store a shard',
      );
      throw error;
    });
    throwIfAborted(this.parts.signal);
    this.scrubber.forget(description);
    this.shardGc.watch(description);
    return { receipt: signReceipt({ pack, packBytes, k: code.k, index, root }, identity.signing) };
  }
}
