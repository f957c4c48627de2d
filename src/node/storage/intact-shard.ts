/** Reads a whole shard, and returns it only if it matches the root that the catalog has for it. */
import { present } from '../../base/errors.js';
import { ShardLayout } from '../../fec/layout.js';
import type { ShardStore } from '../../persist/shards/shard-store.js';
import type { Pack } from '../../protocol/records.js';
import type { ShardRecord } from '../../protocol/shard-records.js';
import type { Authority } from '../access/authority.js';
import type { PeerParts } from '../peers/links.js';

export interface ShardReadParts extends PeerParts {
  authority: Authority;
  shards: ShardStore;
}

/** Reads a shard from this node's disk. Undefined if it is missing, unreadable or damaged. */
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

/** Reads a shard from any node, this one included. Undefined if it is damaged. Throws if the call to the node fails. */
export async function fetchIntact(
  { id, shards, links, authority }: ShardReadParts,
  pack: Pack,
  index: number,
  node: number,
  signal: AbortSignal,
): Promise<Buffer | undefined> {
  if (node === id) return loadShardOf(shards, pack, index);
  const layout = new ShardLayout(pack.bytes, pack.code.k);
  const ticket = authority.ownTicket('read', pack.id);
  const request = { ticket, pack: pack.id, index, start: 0, end: layout.shardBytes };
  const { body } = await links.call(node, 'readShard', request, { signal });
  return layout.isIntact(body, present(pack.shards[index]).root) ? body : undefined;
}
