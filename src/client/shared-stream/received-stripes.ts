/**
 * Buffers the stripes that other viewers have multicast, whole or in part, until the download reaches them.
 *
 * Each `SharedStream` has its own buffer, and every stripe in it is charged to the budget that all streams share.
 * Nothing in it has been checked.
 */
import { BufferPool } from '../../base/buffer-pool.js';
import { blake3 } from '../../base/hash.js';
import { MIB } from '../../base/limits.js';
import { STRIPE_BYTES } from '../../fec/layout.js';
import { type StripePart, PART_BYTES } from '../../mcast/stream-datagram.js';
import type { StreamBudget } from '../cluster/memory-pools.js';

/**
 * One client buffers at most this much of all its shared streams. It is also how far ahead of its position it keeps
 * stripes.
 */
export const MAX_RECEIVED_BYTES = 64 * MIB;
const PARTS = Math.ceil(STRIPE_BYTES / PART_BYTES);

export interface ReceivedStripe {
  position: number;
  bytes: Buffer;
  /** Holds a 1 for each part that has arrived. */
  parts: Uint8Array;
  count: number;
}

/** The short tag that names a pack in datagrams. If two packs have the same tag, the check of the stripe fails. */
export function packTagOf(id: Buffer): number {
  return blake3(id).readUInt32LE(0);
}

export function stripeKey(packTag: number, stripe: number): number {
  return packTag * 256 + stripe;
}

/** Returns the byte ranges that are still missing from a stripe of this size. */
export function gapsOf({ parts }: ReceivedStripe, size: number): [start: number, end: number][] {
  const gaps: [number, number][] = [];
  for (let start = 0; start < size; start += PART_BYTES) {
    const last = gaps.at(-1);
    const end = Math.min(size, start + PART_BYTES);
    if (parts[start / PART_BYTES]) continue;
    if (last?.[1] === start) last[1] = end;
    else gaps.push([start, end]);
  }
  return gaps;
}

export class ReceivedStripes {
  readonly #stripes = new Map<number, ReceivedStripe>();

  constructor(
    private readonly pool: BufferPool,
    private readonly budget: StreamBudget,
  ) {}

  get(key: number): ReceivedStripe | undefined {
    return this.#stripes.get(key);
  }

  /** Stores a part, and returns false if the budget has no room for its stripe. A malformed part is ignored. */
  add({ pack, stripe, part, position, bytes }: StripePart): boolean {
    const key = stripeKey(pack, stripe);
    let heard = this.#stripes.get(key);
    if (bytes.length > PART_BYTES || part * PART_BYTES + bytes.length > STRIPE_BYTES) return true;
    if (!heard) {
      if (this.budget.usedBytes >= this.budget.maxBytes) return false;
      this.budget.usedBytes += STRIPE_BYTES;
      const buffer = this.pool.take(STRIPE_BYTES);
      heard = { position, bytes: buffer, parts: new Uint8Array(PARTS), count: 0 };
      this.#stripes.set(key, heard);
    }
    if (heard.parts[part]) return true;
    heard.bytes.set(bytes, part * PART_BYTES);
    heard.parts[part] = 1;
    heard.count++;
    return true;
  }

  /** Frees all stripes whose positions in the file lie outside this range. */
  keepOnly(start: number, end: number): void {
    for (const [key, { position, bytes }] of this.#stripes) {
      if (position >= start && position < end) continue;
      this.#stripes.delete(key);
      this.budget.usedBytes -= STRIPE_BYTES;
      this.pool.give(bytes);
    }
  }
}
