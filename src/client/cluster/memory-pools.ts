import { BufferPool } from '../../base/buffer-pool.js';
import { ByteSemaphore } from '../../base/byte-semaphore.js';

/** What shared streams may keep, and how much of that is taken. */
export interface StreamBudget {
  /** Of stripes that were heard and not yet read. */
  usedBytes: number;
  readonly maxBytes: number;
  sharedStreams: number;
  readonly maxSharedStreams: number;
}

/** Limits that hold for several sessions together, so that a process with many needs no more memory than with few. */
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
