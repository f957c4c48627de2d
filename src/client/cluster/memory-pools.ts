import { BufferPool } from '../../base/buffer-pool.js';
import { Room } from '../../mcast/channel/intake.js';

/** What shared streams may keep, and how much of that is taken. */
export interface StreamRoom {
  /** Of stripes that were heard and not yet read. */
  usedBytes: number;
  readonly maxBytes: number;
  screenings: number;
  readonly maxScreenings: number;
}

/** Limits that hold for several sessions together, so that a process with many needs no more memory than with few. */
export interface SharedMemory {
  pool: BufferPool;
  /** Counts the packs that are being filled. An upload must send its pack before it waits for its source. */
  fillingPacks: Room;
  /** Counts the bytes of the packs that are being sent, and of their shards. */
  sendingPacks: Room;
  streams: StreamRoom;
}

export interface SharedLimits {
  pooledBytes: number;
  fillingPacks: number;
  sendingBytes: number;
  overheardBytes: number;
  screenings: number;
}

export function newSharedMemory(limits: SharedLimits): SharedMemory {
  return {
    pool: new BufferPool(limits.pooledBytes),
    fillingPacks: new Room(limits.fillingPacks),
    sendingPacks: new Room(limits.sendingBytes),
    streams: {
      usedBytes: 0,
      maxBytes: limits.overheardBytes,
      screenings: 0,
      maxScreenings: limits.screenings,
    },
  };
}
