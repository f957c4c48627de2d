import { open, readdir, rm, stat, statfs } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { errnoOf, LanStoreError, messageOf } from '../base/errors.js';
import { MIB } from '../base/limits.js';
import { makeFolderDurably, PARTIAL_SUFFIX, syncFolder, writeDurably } from './durable-file.js';
import {
  decodeShardHeader,
  encodeShardHeader,
  parseShardFileName,
  SHARD_HEADER_BYTES,
  type ShardDescription,
  shardFileName,
  shardFolderName,
  type ShardId,
} from './shard-file.js';

const BLOCK_BYTES = 4096;
const RESERVE_SHARE = 0.05;
const MOST_STANDARD_RESERVE_BYTES = 20 * 1024 * MIB;

export function standardReserveBytes(diskBytes: number): number {
  return Math.min(MOST_STANDARD_RESERVE_BYTES, diskBytes * RESERVE_SHARE);
}

export interface SpaceLimits {
  /** The most that shards may take. */
  capacityBytes?: number | undefined;
  /** Free disk to leave for the PC's owner. By default 5% of the disk, up to 20 GiB. */
  reserveBytes?: number | undefined;
}

export interface Space {
  usedBytes: number;
  /** What is used and what may still be. */
  capacityBytes: number;
}

/** Where a node keeps its shards. */
export interface ShardStore {
  /** Measures what is stored. It must be called once, and writes wait until it has finished. */
  scan(): Promise<void>;
  /** The shards on the disk, some at a time. */
  list(): AsyncIterable<ShardId[]>;
  space(): Promise<Space>;
  /** Resolves once the shard survives a power cut. Only a repair `replaces` one that has another header. */
  write(description: ShardDescription, shard: Buffer, replaces?: boolean): Promise<void>;
  /** Fills `target` from byte `start` of the shard. */
  read(shard: ShardId, start: number, target: Buffer): Promise<void>;
  remove(shard: ShardId): Promise<void>;
}

export class FileShardStore implements ShardStore {
  #usedBytes = 0;
  /** Counted in `#usedBytes` already, and perhaps not yet by the file system. */
  #arrivingBytes = 0;
  #scanned: Promise<void> | undefined;
  /** The latest change to each file that is being changed. */
  readonly #changes = new Map<string, Promise<void>>();
  readonly #folders = new Map<string, Promise<void>>();

  constructor(
    private readonly root: string,
    private readonly limits: SpaceLimits,
  ) {}

  scan(): Promise<void> {
    return (this.#scanned = this.#scan());
  }

  async *list(): AsyncGenerator<ShardId[]> {
    await this.#scanned;
    for await (const { names } of this.#foldersOnDisk())
      yield names.flatMap((name) => parseShardFileName(name) ?? []);
  }

  async space(): Promise<Space> {
    await this.#scanned;
    // A folder that has vanished or cannot be read has no room, which the leader must get to hear.
    return this.#spaceOn(await statfs(this.root).catch(() => ({ bsize: 0, blocks: 0, bavail: 0 })));
  }

  async write(description: ShardDescription, shard: Buffer, replaces = false): Promise<void> {
    await this.#scanned;
    const path = this.#pathOf(description);
    const header = encodeShardHeader(description);
    try {
      await this.#inTurn(path, async () => {
        await this.#makeFolder(dirname(path));
        const oldBytes = await diskBytesOf(path);
        if (oldBytes > 0 && !replaces && !(await this.#readHeader(path)).equals(header)) {
          throw new LanStoreError('exists', 'Another shard with this name is stored already.');
        }
        // A repeat is written again: the first try may have ended before its last sync.
        await this.#writeWithinLimits(path, [header, shard], oldBytes);
      });
    } catch (error) {
      throw explain(error);
    }
  }

  async read(shard: ShardId, start: number, target: Buffer): Promise<void> {
    try {
      const file = await open(this.#pathOf(shard), 'r');
      try {
        const header = Buffer.alloc(SHARD_HEADER_BYTES);
        const [, { bytesRead }] = await Promise.all([
          file.read(header, 0, header.length, 0),
          file.read(target, 0, target.length, SHARD_HEADER_BYTES + start),
        ]);
        decodeShardHeader(header);
        if (bytesRead < target.length)
          throw new LanStoreError('corrupt', 'The shard file is too short.');
      } finally {
        await file.close();
      }
    } catch (error) {
      throw explain(error);
    }
  }

  async remove(shard: ShardId): Promise<void> {
    // No await before this takes its turn: a write that is asked for later must come after it.
    const path = this.#pathOf(shard);
    await this.#inTurn(path, async () => {
      const bytes = await diskBytesOf(path);
      await rm(path, { force: true });
      this.#usedBytes -= bytes;
    });
  }

  async #scan(): Promise<void> {
    await makeFolderDurably(this.root);
    for await (const { folder, names } of this.#foldersOnDisk()) {
      for (const name of names) {
        if (name.endsWith(PARTIAL_SUFFIX)) await rm(join(folder, name), { force: true });
        const bytes = parseShardFileName(name) ? await diskBytesOf(join(folder, name)) : 0;
        this.#usedBytes += bytes;
      }
    }
  }

  async *#foldersOnDisk(): AsyncGenerator<{ folder: string; names: string[] }> {
    for (const entry of await readdir(this.root, { withFileTypes: true })) {
      const folder = join(this.root, entry.name);
      if (entry.isDirectory() && /^[0-9a-f]{2}$/.test(entry.name))
        yield { folder, names: await readdir(folder) };
    }
  }

  #spaceOn(disk: { bsize: number; blocks: number; bavail: number }): Space {
    const standardReserve = standardReserveBytes(disk.bsize * disk.blocks);
    const { capacityBytes = Infinity, reserveBytes = standardReserve } = this.limits;
    const spareBytes = Math.max(0, disk.bsize * disk.bavail - reserveBytes - this.#arrivingBytes);
    return {
      usedBytes: this.#usedBytes,
      capacityBytes: Math.floor(Math.min(capacityBytes, this.#usedBytes + spareBytes)),
    };
  }

  async #writeWithinLimits(path: string, parts: Buffer[], oldBytes: number): Promise<void> {
    const bytes = inBlocks(parts.reduce((sum, part) => sum + part.length, 0)) - oldBytes;
    const disk = await statfs(this.root);
    // No await between the check and the count, or two writes could both take the last room.
    const { usedBytes, capacityBytes } = this.#spaceOn(disk);
    if (bytes > 0 && usedBytes + bytes > capacityBytes)
      throw new LanStoreError('no-space', 'The node is full.');
    this.#usedBytes += bytes;
    this.#arrivingBytes += bytes;
    try {
      await writeDurably(path, parts);
    } catch (error) {
      this.#usedBytes -= bytes;
      // The folder may have been removed under us.
      this.#folders.delete(dirname(path));
      throw error;
    } finally {
      this.#arrivingBytes -= bytes;
    }
  }

  async #readHeader(path: string): Promise<Buffer> {
    const file = await open(path, 'r');
    try {
      return (await file.read(Buffer.alloc(SHARD_HEADER_BYTES), 0, SHARD_HEADER_BYTES, 0)).buffer;
    } finally {
      await file.close();
    }
  }

  /** Synced once a run even if it exists: the run that made it may have ended before its sync. */
  async #makeFolder(folder: string): Promise<void> {
    const made =
      this.#folders.get(folder) ?? makeFolderDurably(folder).then(() => syncFolder(this.root));
    this.#folders.set(folder, made);
    await made.catch((error: unknown) => {
      this.#folders.delete(folder);
      throw error;
    });
  }

  async #inTurn(path: string, change: () => Promise<void>): Promise<void> {
    const turn = (this.#changes.get(path) ?? Promise.resolve()).then(change, change);
    this.#changes.set(path, turn);
    try {
      await turn;
    } finally {
      if (this.#changes.get(path) === turn) this.#changes.delete(path);
    }
  }

  #pathOf(shard: ShardId): string {
    return join(this.root, shardFolderName(shard), shardFileName(shard));
  }
}

function inBlocks(bytes: number): number {
  return Math.ceil(bytes / BLOCK_BYTES) * BLOCK_BYTES;
}

/** 0 for a file that is not there. */
async function diskBytesOf(path: string): Promise<number> {
  try {
    return inBlocks((await stat(path)).size);
  } catch (error) {
    if (errnoOf(error) === 'ENOENT') return 0;
    throw error;
  }
}

function explain(error: unknown): LanStoreError {
  if (error instanceof LanStoreError) return error;
  const errno = errnoOf(error);
  if (errno === 'ENOENT') return new LanStoreError('not-found', 'The shard file is missing.');
  if (errno === 'ENOSPC' || errno === 'EDQUOT')
    return new LanStoreError('no-space', "The node's disk is full.");
  return new LanStoreError('local-io', `The node's disk failed: ${messageOf(error)}`);
}
