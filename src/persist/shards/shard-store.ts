/**
 * A node's shards, one file each in 256 subfolders. It accounts for their space, and knows which names each subfolder
 * should have, so it notices what other programs do to them.
 *
 * Invariant: `write` resolves only once the shard survives a power cut, and a shard's file is whole or absent. Changes
 * to one file run in the order of their calls. A write that would exceed the space limits is refused.
 */
import { mkdir, readdir, rm, rmdir, stat, statfs } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { errnoOf, LanStoreError, messageOf, present, toError } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import { checkWritable, probeWrite } from '../disk-errors.js';
import { PARTIAL_SUFFIX, syncFolder, writeDurably } from '../durable-file.js';
import { type FolderChange, FolderTally } from './folder-tally.js';
import {
  decodeShardHeader,
  encodeShardHeader,
  isShardFileName,
  parseShardFileName,
  SHARD_FOLDER_NAMES,
  SHARD_HEADER_BYTES,
  type ShardDescription,
  shardFileName,
  shardFolderName,
  type ShardId,
} from './shard-file.js';
import { withFile } from '../with-file.js';

/** A file's size is counted in whole blocks of this size, as the disk allocates them. */
const BLOCK_BYTES = 4096;
const RESERVE_SHARE = 0.05;
const MAX_DEFAULT_RESERVE_BYTES = 20 * 1024 * MIB;

export function defaultReserveBytes(diskBytes: number): number {
  return Math.min(MAX_DEFAULT_RESERVE_BYTES, diskBytes * RESERVE_SHARE);
}

export interface SpaceLimits {
  /** The most that shards may take. */
  capacityBytes?: number | undefined;
  /** Free disk to leave for the PC's owner. By default 5% of the disk, up to 20 GiB. */
  reserveBytes?: number | undefined;
}

export interface Space {
  usedBytes: number;
  /** The used bytes and those that may still be used, together. */
  capacityBytes: number;
}

/** Where a node keeps its shards. */
export interface ShardStore {
  /** Measures what is stored. It must be called once, and writes wait until it has finished. */
  scan(): Promise<void>;
  /** The shards on the disk, some at a time. */
  list(): AsyncIterable<ShardId[]>;
  space(): Promise<Space>;
  /**
   * Resolves once the shard survives a power cut. A stored shard with another header is overwritten only with
   * `replaces`, which repair sets.
   */
  write(description: ShardDescription, shard: Buffer, replaces?: boolean): Promise<void>;
  /** Fills `target` from byte `start` of the shard. */
  read(shard: ShardId, start: number, target: Buffer): Promise<void>;
  remove(shard: ShardId): Promise<void>;
  /** Whether something else has removed or added shards since the last call. Cheap while nothing changes. */
  findChanges(): Promise<FolderChange>;
  /** Throws the error that a write would. Only with `writes` does it really write, which wakes the disk. */
  probe(writes: boolean): Promise<void>;
}

interface Subfolder {
  tally: FolderTally;
  usedBytes: number;
}

export class FileShardStore implements ShardStore {
  readonly #subfolders: Map<string, Subfolder>;
  /** The sum over all subfolders. */
  #usedBytes = 0;
  /** The bytes of writes under way, which the file system may not count yet. */
  #arrivingBytes = 0;
  #scanned: Promise<void> | undefined;
  /** The latest change to each file that is being changed. */
  readonly #changes = new Map<string, Promise<void>>();
  /** The folders that this process has made or synced, or is making. */
  readonly #folders = new Map<string, Promise<void>>();

  constructor(
    private readonly root: string,
    private readonly limits: SpaceLimits,
  ) {
    this.#subfolders = new Map(
      SHARD_FOLDER_NAMES.map((name) => [
        name,
        { tally: new FolderTally(join(root, name), isShardFileName), usedBytes: 0 },
      ]),
    );
  }

  scan(): Promise<void> {
    return (this.#scanned = this.#scan());
  }

  async *list(): AsyncGenerator<ShardId[]> {
    await this.#scanned;
    for (const { tally } of this.#subfolders.values()) {
      const names = await readdir(tally.path).catch(() => []);
      if (names.length > 0) yield names.flatMap((name) => parseShardFileName(name) ?? []);
    }
  }

  async space(): Promise<Space> {
    await this.#scanned;
    // A folder that has vanished or cannot be read is reported as having no room, so that the leader learns of it.
    return this.#spaceOn(await statfs(this.root).catch(() => ({ bsize: 0, blocks: 0, bavail: 0 })));
  }

  async write(description: ShardDescription, shard: Buffer, replaces = false): Promise<void> {
    await this.#scanned;
    const path = this.#pathOf(description);
    const header = encodeShardHeader(description);
    try {
      await this.#serialized(path, async () => {
        const oldBytes = await diskBytesOf(path);
        if (oldBytes && !replaces && !(await readHeader(path)).equals(header)) {
          throw new LanStoreError('exists', 'Another shard with this name is stored already.');
        }
        // A repeat is written again: the first try may have ended before its last sync.
        await this.#writeWithinLimits(path, [header, shard], oldBytes);
      });
    } catch (error) {
      throw explain(error, path);
    }
  }

  async read(shard: ShardId, start: number, target: Buffer): Promise<void> {
    try {
      await withFile(this.#pathOf(shard), 'r', async (file) => {
        const header = Buffer.alloc(SHARD_HEADER_BYTES);
        const [, { bytesRead }] = await Promise.all([
          file.read(header, 0, header.length, 0),
          file.read(target, 0, target.length, SHARD_HEADER_BYTES + start),
        ]);
        decodeShardHeader(header);
        if (bytesRead < target.length)
          throw new LanStoreError('corrupt', 'The shard file is too short.');
      });
    } catch (error) {
      throw explain(error, this.#pathOf(shard));
    }
  }

  async remove(shard: ShardId): Promise<void> {
    // Nothing is awaited before the removal is queued, so that a later write of this shard runs after it.
    const path = this.#pathOf(shard);
    await this.#serialized(path, async () => {
      const bytes = await diskBytesOf(path);
      await rm(path, { force: true });
      this.#count(path, bytes, undefined);
    }).catch((error: unknown) => {
      throw explain(error, path);
    });
  }

  async findChanges(): Promise<FolderChange> {
    await this.#scanned;
    let worst: FolderChange = 'none';
    for (const subfolder of this.#subfolders.values()) {
      const { change, names } = await subfolder.tally.compare();
      if (change === 'none') continue;
      if (worst !== 'lost') worst = change;
      // A folder that was replaced from outside may not be durable, so all are synced again before their next write.
      this.#folders.clear();
      await this.#measure(subfolder, names);
    }
    return worst;
  }

  async probe(writes: boolean): Promise<void> {
    await this.#scanned;
    await this.#inFolder(this.root, () => checkWritable(this.root));
    if (writes) await probeWrite(this.root);
  }

  /** Ignores failures: a disk that takes no writes must still be read, and the scrub finds what is unreadable. */
  async #scan(): Promise<void> {
    await this.#makeFolder(this.root).catch(() => undefined);
    for (const subfolder of this.#subfolders.values()) {
      const { names } = await subfolder.tally.compare();
      for (const name of names.filter((one) => one.endsWith(PARTIAL_SUFFIX)))
        await rm(join(subfolder.tally.path, name)).catch(() => undefined);
      await this.#measure(subfolder, names);
    }
  }

  async #measure(subfolder: Subfolder, names: string[]): Promise<void> {
    let addedBytes = -subfolder.usedBytes;
    for (const name of names.filter(isShardFileName))
      addedBytes += (await diskBytesOf(join(subfolder.tally.path, name)).catch(() => 0)) ?? 0;
    this.#addBytes(subfolder, addedBytes);
  }

  /** Records one of this store's own changes. A size is undefined for a file that is not there. */
  #count(path: string, oldBytes: number | undefined, newBytes: number | undefined): void {
    const subfolder = this.#subfolderOf(path);
    if (oldBytes !== undefined) subfolder.tally.drop(basename(path));
    if (newBytes !== undefined) subfolder.tally.add(basename(path));
    this.#addBytes(subfolder, (newBytes ?? 0) - (oldBytes ?? 0));
  }

  #addBytes(subfolder: Subfolder, bytes: number): void {
    const addedBytes = Math.max(bytes, -subfolder.usedBytes);
    subfolder.usedBytes += addedBytes;
    this.#usedBytes += addedBytes;
  }

  #subfolderOf(path: string): Subfolder {
    return present(this.#subfolders.get(basename(dirname(path))));
  }

  #spaceOn(disk: { bsize: number; blocks: number; bavail: number }): Space {
    const defaultReserve = defaultReserveBytes(disk.bsize * disk.blocks);
    const { capacityBytes = Infinity, reserveBytes = defaultReserve } = this.limits;
    const spareBytes = Math.max(0, disk.bsize * disk.bavail - reserveBytes - this.#arrivingBytes);
    const usedBytes = this.#usedBytes + this.#arrivingBytes;
    return {
      usedBytes,
      capacityBytes: Math.floor(Math.min(capacityBytes, usedBytes + spareBytes)),
    };
  }

  async #writeWithinLimits(
    path: string,
    parts: Buffer[],
    oldBytes: number | undefined,
  ): Promise<void> {
    const newBytes = inBlocks(parts.reduce((sum, part) => sum + part.length, 0));
    const bytes = newBytes - (oldBytes ?? 0);
    const disk = await this.#inFolder(this.root, () => statfs(this.root));
    // No await between the check and the count, or two writes could both take the last room.
    const { usedBytes, capacityBytes } = this.#spaceOn(disk);
    if (bytes > 0 && usedBytes + bytes > capacityBytes)
      throw new LanStoreError('no-space', 'The node is full.');
    this.#arrivingBytes += bytes;
    try {
      await this.#inFolder(dirname(path), () => writeDurably(path, parts));
      this.#count(path, oldBytes, newBytes);
    } catch (error) {
      // The file has its name already if only the folder's sync has failed.
      this.#count(path, oldBytes, await diskBytesOf(path).catch(() => oldBytes));
      throw error;
    } finally {
      this.#arrivingBytes -= bytes;
    }
  }

  /**
   * Runs `work` after making the folder if need be, even if it was removed from outside. `findChanges` reports the
   * shards that went with it.
   */
  async #inFolder<T>(folder: string, work: () => Promise<T>): Promise<T> {
    try {
      await this.#makeFolder(folder);
      return await work();
    } catch (error) {
      if (errnoOf(error) !== 'ENOENT') throw error;
      this.#folders.clear();
      await this.#makeFolder(this.root);
      await this.#makeFolder(folder);
      return work();
    }
  }

  /**
   * A folder is synced once in each process even if it exists: the process that made it may have ended before its sync.
   */
  async #makeFolder(folder: string): Promise<void> {
    const made = this.#folders.get(folder) ?? makeOneFolder(folder);
    this.#folders.set(folder, made);
    await made.catch((error: unknown) => {
      this.#folders.delete(folder);
      throw error;
    });
  }

  async #serialized(path: string, change: () => Promise<void>): Promise<void> {
    const counted = async (): Promise<void> => {
      await this.#scanned;
      await this.#subfolderOf(path).tally.during(change);
    };
    const turn = (this.#changes.get(path) ?? Promise.resolve()).then(counted, counted);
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

async function readHeader(path: string): Promise<Buffer> {
  const header = Buffer.alloc(SHARD_HEADER_BYTES);
  await withFile(path, 'r', (file) => file.read(header, 0, header.length, 0));
  return header;
}

function inBlocks(bytes: number): number {
  return Math.ceil(bytes / BLOCK_BYTES) * BLOCK_BYTES;
}

/** Makes a folder durably, but never its parents: a data folder that has gone must not come back empty. */
async function makeOneFolder(folder: string): Promise<void> {
  let isNew = true;
  await mkdir(folder, { mode: 0o700 }).catch((error: unknown) => {
    if (errnoOf(error) !== 'EEXIST') throw error;
    isNew = false;
  });
  await syncFolder(dirname(folder)).catch(async (error: unknown) => {
    // A second sync would succeed without writing, so the next try must make it again.
    if (isNew) await rmdir(folder).catch(() => undefined);
    throw error;
  });
}

/** Undefined for a file that is not there. */
async function diskBytesOf(path: string): Promise<number | undefined> {
  try {
    return inBlocks((await stat(path)).size);
  } catch (error) {
    if (errnoOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}

function explain(error: unknown, path: string): LanStoreError {
  if (error instanceof LanStoreError) return error;
  const errno = errnoOf(error);
  if (errno === 'ENOENT') return new LanStoreError('not-found', 'The shard file is missing.');
  // A call on a descriptor names no file.
  const cause = Object.assign(toError(error), { path });
  if (errno === 'ENOSPC' || errno === 'EDQUOT')
    return new LanStoreError('no-space', "The node's disk is full.", { cause });
  return new LanStoreError('local-io', `The node's disk failed: ${messageOf(error)}`, { cause });
}
