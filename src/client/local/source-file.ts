import { closeSync, constants, fstatSync, openSync, read, readSync, type Stats } from 'node:fs';
import { promisify } from 'node:util';
import { LanStoreError } from '../../base/errors.js';
import { KIB, MIB } from '../../base/limits.js';
import type { FileFacts } from '../upload.js';

export const BLOCK_BYTES = 2 * MIB;
const SMALL_FILE_BYTES = 256 * KIB;

const readAsync = promisify(read);

export function factsOf({ mtimeMs, mode }: Stats): FileFacts {
  return { mtimeMs: Math.floor(mtimeMs), executable: (mode & constants.S_IXUSR) !== 0 };
}

/** A regular file that is open for storing. */
export class SourceFile {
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

  /** Its content, a block at a time in `space`. Throws at the end if that may be a mix of two states. */
  async *blocks(space: Buffer): AsyncGenerator<Buffer> {
    const before = this.stats;
    if (!before.isFile()) throw this.#changed();
    // Files such as those in /proc say that they are empty. Only a real one is cut off at its size.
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
