/**
 * Reads local files for storing and hashing. A `SourceFile` owns one open descriptor, and a reading of it ends in an
 * error if the file's size or times have changed meanwhile, so that a mix of two states is not stored.
 */
import { isUtf8 } from 'node:buffer';
import {
  closeSync,
  constants,
  fstatSync,
  openSync,
  read,
  readlinkSync,
  readSync,
  type Stats,
} from 'node:fs';
import { promisify } from 'node:util';
import { throwIfAborted } from '../../../base/abort.js';
import { LanStoreError } from '../../../base/errors.js';
import { createHasher, type Hasher } from '../../../base/hash.js';
import { KIB, MIB } from '../../../base/limits.js';
import type { FileAttributes, FileSource } from '../../backend/backend.js';
import { TransferTracker } from '../../backend/transfer.js';
import { localFailure } from './failures.js';
import { escapeBytes, type PathPair } from './walk.js';

const SMALL_FILE_BYTES = 256 * KIB;

const readAsync = promisify(read);

export function factsOf({ mtimeMs, mode }: Stats): FileAttributes {
  return { mtimeMs: Math.floor(mtimeMs), executable: (mode & constants.S_IXUSR) !== 0 };
}

export function fileSource(
  { local, remote }: PathPair,
  followsSymlink: boolean,
  tracker: Pick<TransferTracker, 'leaveOut'>,
): FileSource {
  return {
    path: remote,
    async read(space, use) {
      const file = new SourceFile(local, followsSymlink);
      try {
        await use(file.blocks(space), factsOf(file.stats));
      } finally {
        file.close();
      }
    },
    leaveOut: (error) => tracker.leaveOut(local, localFailure('read', local, error)),
  };
}

export function linkTargetOf(local: string): string {
  const target = readlinkSync(local, 'buffer');
  if (isUtf8(target)) return target.toString();
  throw new LanStoreError(
    'invalid-argument',
    `Cannot store ${local}: its target ${escapeBytes(target)} is not UTF-8.`,
  );
}

class SourceFile {
  readonly #descriptor: number;
  readonly stats: Stats;

  /** What was a file a moment ago may be a FIFO or a symlink now, so opening must not wait or follow. */
  constructor(
    private readonly path: string,
    followsSymlink: boolean,
  ) {
    const flags =
      constants.O_RDONLY | constants.O_NONBLOCK | (followsSymlink ? 0 : constants.O_NOFOLLOW);
    this.#descriptor = openSync(path, flags);
    this.stats = fstatSync(this.#descriptor);
  }

  /** Yields the content, a block at a time in `space`. Throws at the end if the file has changed. */
  async *blocks(space: Buffer): AsyncGenerator<Buffer> {
    const before = this.stats;
    if (!before.isFile()) throw this.#changed();
    // Files such as those in /proc claim a size of 0, and are read to their end. Others are cut off at their size.
    for (let total = 0; before.size === 0 || total < before.size;) {
      const count =
        before.size <= SMALL_FILE_BYTES
          ? readSync(this.#descriptor, space, 0, space.length, null)
          : (await readAsync(this.#descriptor, space, 0, space.length, null)).bytesRead;
      if (count === 0) break;
      total += count;
      yield space.subarray(0, count);
    }
    const after = fstatSync(this.#descriptor);
    if (
      after.size !== before.size ||
      after.mtimeMs !== before.mtimeMs ||
      after.ctimeMs !== before.ctimeMs
    )
      throw this.#changed();
  }

  close(): void {
    closeSync(this.#descriptor);
  }

  #changed(): LanStoreError {
    return new LanStoreError(
      'local-io',
      `Cannot store ${this.path}: it changed while it was being read.`,
    );
  }
}

/** Hashes the first `maxBytes` of a regular file. */
export async function hashFile(
  path: string,
  signal: AbortSignal,
  maxBytes = Infinity,
): Promise<{ hasher: Hasher; bytes: number }> {
  const file = new SourceFile(path, false);
  const hasher = createHasher();
  let bytes = 0;
  try {
    for await (const block of file.blocks(Buffer.allocUnsafe(Math.min(MIB, file.stats.size + 1)))) {
      throwIfAborted(signal);
      const part = block.subarray(0, Math.min(block.length, maxBytes - bytes));
      hasher.update(part);
      bytes += part.length;
    }
    return { hasher, bytes };
  } finally {
    file.close();
  }
}

/**
 * Hashes a file without yielding, so that nothing in this process comes between the reading and the caller's next step.
 */
export function hashFileNow(path: string): Buffer {
  const descriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  const hasher = createHasher();
  const space = Buffer.allocUnsafe(SMALL_FILE_BYTES);
  try {
    for (let count; (count = readSync(descriptor, space)) > 0;)
      hasher.update(space.subarray(0, count));
    return hasher.digestBuffer();
  } finally {
    closeSync(descriptor);
  }
}
