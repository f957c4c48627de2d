/**
 * The byte layout of a pack's shards, which follows from the pack's size and k alone:
 *
 *     | checksum of fragment 0 | checksum 1 | ... | fragment 0 | fragment 1 | ... |
 *
 * Fragment s belongs to stripe s. A stripe is padded with zeros to k equal fragments. The hash of the checksums is the
 * shard's root, which its node signs and the catalog keeps.
 */
import { blake3, HASH_BYTES } from '../base/hash.js';
import { KIB } from '../base/limits.js';

export const STRIPE_BYTES = 64 * KIB;
/** A fragment's size is a multiple of this many bytes, as the ronomon codec requires. */
const FRAGMENT_ALIGNMENT = 8;

export class ShardLayout {
  readonly stripeCount: number;
  readonly tableBytes: number;
  readonly shardBytes: number;

  constructor(
    readonly packBytes: number,
    readonly k: number,
  ) {
    this.stripeCount = Math.ceil(packBytes / STRIPE_BYTES);
    this.tableBytes = this.stripeCount * HASH_BYTES;
    this.shardBytes = this.fragmentEnd(this.stripeCount - 1);
  }

  stripeBytes(stripe: number): number {
    return Math.min(STRIPE_BYTES, this.packBytes - stripe * STRIPE_BYTES);
  }

  fragmentBytes(stripe: number): number {
    return Math.ceil(this.stripeBytes(stripe) / this.k / FRAGMENT_ALIGNMENT) * FRAGMENT_ALIGNMENT;
  }

  fragmentStart(stripe: number): number {
    return this.tableBytes + stripe * this.fragmentBytes(0);
  }

  fragmentEnd(stripe: number): number {
    return this.fragmentStart(stripe) + this.fragmentBytes(stripe);
  }

  fragmentOf(shard: Buffer, stripe: number): Buffer {
    return shard.subarray(this.fragmentStart(stripe), this.fragmentEnd(stripe));
  }

  rootOf(shard: Buffer): Buffer {
    return blake3(shard.subarray(0, this.tableBytes));
  }

  /** Whether a whole shard is, byte for byte, the one with this root. */
  isIntact(shard: Buffer, root: Buffer): boolean {
    if (shard.length !== this.shardBytes || !this.rootOf(shard).equals(root)) return false;
    for (let stripe = 0; stripe < this.stripeCount; stripe++) {
      if (!matchesChecksum(shard, stripe, this.fragmentOf(shard, stripe))) return false;
    }
    return true;
  }
}

export function matchesChecksum(table: Buffer, stripe: number, fragment: Buffer): boolean {
  return blake3(fragment).equals(table.subarray(stripe * HASH_BYTES, (stripe + 1) * HASH_BYTES));
}
