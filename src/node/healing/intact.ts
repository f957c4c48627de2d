import type { Pack } from '../../catalog/types.js';
import { ShardLayout } from '../../fec/layout.js';
import type { ShardStore } from '../../persist/shard-store.js';

/** A shard from this disk, if it is byte for byte what the catalog says. */
export async function loadIntact(
  shards: ShardStore,
  pack: Pack,
  index: number,
): Promise<Buffer | undefined> {
  const layout = new ShardLayout(pack.bytes, pack.code.k);
  const [bytes, root] = [Buffer.allocUnsafe(layout.shardBytes), pack.shards[index]?.root];
  try {
    await shards.read({ pack: pack.id, index }, 0, bytes);
  } catch {
    return undefined;
  }
  return root && layout.isIntact(bytes, root) ? bytes : undefined;
}
