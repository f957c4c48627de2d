import { BufferPool } from '../../base/buffer-pool.js';
import { blake3 } from '../../base/hash.js';
import { MIB } from '../../base/limits.js';
import { STRIPE_BYTES } from '../../fec/layout.js';
import { type StripePart, PART_BYTES } from '../../mcast/stream-datagram.js';
import type { StreamBudget } from '../cluster/memory-pools.js';

/** What one client keeps of all its screenings, for when it gets there. */
export const MAX_RECEIVED_BYTES = 64 * MIB;
const PARTS = Math.ceil(STRIPE_BYTES / PART_BYTES);

export interface ReceivedStripe {
  position: number;
  bytes: Buffer;
  /** 1 for each part that has come. */
  parts: Uint8Array;
  count: number;
}

/** A pack's name in the parts. Two may share one, and the check of the stripe then fails. */
export function packTagOf(id: Buffer): number {
  return blake3(id).readUInt32LE(0);
}

export function stripeKey(packTag: number, stripe: number): number {
  return packTag * 256 + stripe;
}

/** The byte ranges of a stripe of this size that have not come. */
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

/** The stripes that another viewer has sent, whole or in part. Nothing in it has been checked. */
export class ReceivedStripes {
  readonly #stripes = new Map<number, ReceivedStripe>();

  constructor(
    private readonly pool: BufferPool,
    private readonly budget: StreamBudget,
  ) {}

  get(key: number): ReceivedStripe | undefined {
    return this.#stripes.get(key);
  }

  /** False if there is no room. */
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

  keepOnly(start: number, end: number): void {
    for (const [key, { position, bytes }] of this.#stripes) {
      if (position >= start && position < end) continue;
      this.#stripes.delete(key);
      this.budget.usedBytes -= STRIPE_BYTES;
      this.pool.give(bytes);
    }
  }
}
