import { ShardLayout } from '../../fec/layout.js';
import type { ShardStore } from '../../persist/shards/shard-store.js';
import type { Pack } from '../../protocol/records.js';
import type { ShardRecord } from '../../protocol/shard-records.js';

/** A shard from this disk, if it is byte for byte what the catalog says. */
export async function loadIntact(
  shards: ShardStore,
  shard: Omit<ShardRecord, 'number' | 'isInvalid'>,
): Promise<Buffer | undefined> {
  const layout = new ShardLayout(shard.packBytes, shard.k);
  const bytes = Buffer.allocUnsafe(layout.shardBytes);
  try {
    await shards.read(shard, 0, bytes);
  } catch {
    return undefined;
  }
  return layout.isIntact(bytes, shard.root) ? bytes : undefined;
}

export async function loadShardOf(
  shards: ShardStore,
  { id, bytes, code, shards: placed }: Pack,
  index: number,
): Promise<Buffer | undefined> {
  const root = placed[index]?.root;
  return root && loadIntact(shards, { pack: id, index, packBytes: bytes, k: code.k, root });
}
