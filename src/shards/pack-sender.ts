/** Erasure-codes a pack and sends its shards to their holders. A client does this, or a relay on its behalf. */
import type { BufferPool } from '../base/buffer-pool.js';
import { present } from '../base/errors.js';
import type { Code, ErasureCodec } from '../fec/codec.js';
import { indexes } from '../base/iteration.js';
import { ShardLayout } from '../fec/layout.js';
import { batchesOf, encodePack } from '../fec/stripes.js';
import type { ShardDescription } from '../persist/shards/shard-file.js';
import { type Delivery, deliverShards, type HolderReceipt } from './shard-delivery.js';

export interface PlacedPack<H> {
  id: Buffer;
  content: Buffer;
  code: Code;
  /** The first k+m get the shards in order, and the rest are spares. */
  holders: H[];
  /** The parity shards beyond the margin, if the sender knows. */
  furtherParity?: number;
}

export interface ShardReceipt<H> extends HolderReceipt<H> {
  root: Buffer;
}

export interface ShardTransport<H> extends Pick<
  Delivery<H>,
  'clock' | 'signal' | 'isSaturated' | 'onHolderFailed'
> {
  codec: ErasureCodec;
  pool: BufferPool;
  /** Resolves with the holder's receipt. */
  write(
    holder: H,
    description: ShardDescription,
    body: Buffer,
    signal: AbortSignal,
  ): Promise<Buffer>;
}

/** The size of all k+m shards of a pack together. */
export function codedBytesOf({ k, m }: Code, packBytes: number): number {
  return (k + m) * new ShardLayout(packBytes, k).shardBytes;
}

/** Resolves once every shard is durable, or with undefined if the pack has to be placed anew. */
export async function sendPack<H>(
  transport: ShardTransport<H>,
  pack: PlacedPack<H>,
): Promise<ShardReceipt<H>[] | undefined> {
  const { content, code, holders } = pack;
  const spares = new Set(holders.slice(code.k + code.m));
  const receipts: ShardReceipt<H>[] = [];
  for (const batch of batchesOf(
    indexes(0, code.k + code.m),
    new ShardLayout(content.length, code.k),
  )) {
    const more = await sendBatch(transport, pack, batch, spares);
    if (!more) return undefined;
    receipts.push(...more);
  }
  return receipts;
}

/** Makes and delivers the shards with these indexes. A spare that is sent one leaves `spares`. */
async function sendBatch<H>(
  transport: ShardTransport<H>,
  { id, content, code, holders, furtherParity = 0 }: PlacedPack<H>,
  batch: number[],
  spares: Set<H>,
): Promise<ShardReceipt<H>[] | undefined> {
  const { codec, pool } = transport;
  const layout = new ShardLayout(content.length, code.k);
  const shards = await encodePack(codec, code, content, batch, (bytes) => pool.take(bytes));
  const roots = shards.map((shard) => layout.rootOf(shard));
  const sending: Promise<unknown>[] = [];
  try {
    const receipts = await deliverShards({
      ...transport,
      k: code.k,
      furtherParity,
      holders: batch.map((index) => present(holders[index])),
      spares: [...spares],
      send: (at, holder, signal) => {
        spares.delete(holder);
        const description = {
          pack: id,
          index: present(batch[at]),
          packBytes: content.length,
          code,
          root: present(roots[at]),
        };
        const sent = transport.write(holder, description, present(shards[at]), signal);
        sending.push(sent);
        return sent;
      },
    });
    return receipts?.map((stored, at) => ({ ...stored, root: present(roots[at]) }));
  } finally {
    // An aborted call may read its shard until it has settled, so the buffers are reused only after that.
    await Promise.allSettled(sending);
    for (const shard of shards) pool.give(shard);
  }
}
