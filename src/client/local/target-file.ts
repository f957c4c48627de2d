import {
  closeSync,
  fchmodSync,
  fdatasyncSync,
  futimesSync,
  lstatSync,
  openSync,
  renameSync,
  rmSync,
  statSync,
  writev,
  writevSync,
} from 'node:fs';
import { dirname, resolve, sep } from 'node:path';
import { promisify } from 'node:util';
import { KIB } from '../../base/limits.js';
import { systemRandom } from '../../base/random.js';
import type { FileFacts } from '../upload.js';

const SMALL_WRITE_BYTES = 256 * KIB;

const writevAsync = promisify(writev);
const processTag = systemRandom.bytes(6).toString('hex');
let temporaryCount = 0;

/** A free name in the same folder, short whatever the final one is. */
export function temporaryBeside(path: string): string {
  return `${dirname(path)}${sep}.lanstore-${processTag}-${temporaryCount++}.partial`;
}

/** As text, since Node takes a negative number for "now". Half a microsecond undoes its rounding down. */
export function secondsOf(timeMs: number): string {
  return String((timeMs + 0.0005) / 1000);
}

/** A device or a pipe is written to. Putting a file in its place would be a disaster for /dev/null. */
export function isStream(path: string): boolean {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats || stats.isDirectory()) return false;
  return !stats.isFile() || /^\/(dev\/(std|fd\/)|proc\/)/.test(resolve(path));
}

/** A file being fetched. It gets its name only once it is whole, and that replaces a symlink. */
export class TargetFile {
  readonly #temporary: string | undefined;
  #descriptor: number | undefined;

  constructor(
    private readonly path: string,
    private readonly facts: FileFacts,
    inPlace: boolean,
  ) {
    this.#temporary = inPlace ? undefined : temporaryBeside(path);
    this.#descriptor = openSync(
      this.#temporary ?? path,
      inPlace ? 'w' : 'wx',
      facts.executable ? 0o777 : 0o666,
    );
  }

  async write(parts: Buffer[]): Promise<void> {
    const descriptor = Number(this.#descriptor);
    for (let left = parts; left.length > 0;) {
      const bytes = left.reduce((sum, part) => sum + part.length, 0);
      const isQuick = bytes <= SMALL_WRITE_BYTES && this.#temporary !== undefined;
      const written = isQuick
        ? writevSync(descriptor, left)
        : (await writevAsync(descriptor, left)).bytesWritten;
      // A disk that fills takes a part first, and names the cause on the next try.
      left = written === bytes ? [] : [Buffer.concat(left).subarray(written)];
    }
  }

  finish(): void {
    if (this.#temporary === undefined) {
      this.#close();
      return;
    }
    try {
      const descriptor = Number(this.#descriptor);
      const old = lstatSync(this.path, { throwIfNoEntry: false });
      if (old?.isFile()) {
        // As with cp, a private file stays private. The sync keeps a power cut from losing both copies.
        const mode = old.mode & 0o666;
        fchmodSync(descriptor, this.facts.executable ? mode | ((mode & 0o444) >> 2) : mode);
        fdatasyncSync(descriptor);
      }
      futimesSync(descriptor, new Date(), secondsOf(this.facts.mtimeMs));
      this.#close();
      renameSync(this.#temporary, this.path);
    } catch (error) {
      this.discard();
      throw error;
    }
  }

  discard(): void {
    if (this.#temporary !== undefined) rmSync(this.#temporary, { force: true });
    this.#close();
  }

  #close(): void {
    const descriptor = this.#descriptor;
    this.#descriptor = undefined;
    if (descriptor !== undefined) closeSync(descriptor);
  }
}
