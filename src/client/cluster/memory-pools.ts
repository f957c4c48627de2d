/** Memory limits that several sessions share, so that a gateway with many sessions needs no more than with few. */
import { BufferPool } from '../../base/buffer-pool.js';
import { ByteSemaphore } from '../../base/byte-semaphore.js';

/** The limits on shared streams, and how much of each is in use. */
export interface StreamBudget {
  /** The size of the stripes that have been received and not yet read. */
  usedBytes: number;
  readonly maxBytes: number;
  sharedStreams: number;
  readonly maxSharedStreams: number;
}

export interface MemoryPools {
  pool: BufferPool;
  /** Counts the packs that are being filled. An upload must send its pack before it waits for its source. */
  fillingPacks: ByteSemaphore;
  /** Counts the bytes of the packs that are being sent, and of their shards. */
  sendingPacks: ByteSemaphore;
  streams: StreamBudget;
}

export interface PoolLimits {
  pooledBytes: number;
  fillingPacks: number;
  sendingBytes: number;
  receivedStripeBytes: number;
  sharedStreams: number;
}

export function newMemoryPools(limits: PoolLimits): MemoryPools {
  return {
    pool: new BufferPool(limits.pooledBytes),
    fillingPacks: new ByteSemaphore(limits.fillingPacks),
    sendingPacks: new ByteSemaphore(limits.sendingBytes),
    streams: {
      usedBytes: 0,
      maxBytes: limits.receivedStripeBytes,
      sharedStreams: 0,
      maxSharedStreams: limits.sharedStreams,
    },
  };
}
