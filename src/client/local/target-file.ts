import {
  closeSync,
  constants,
  fchmodSync,
  fdatasyncSync,
  fstatSync,
  futimesSync,
  lstatSync,
  openSync,
  renameSync,
  rmSync,
  type Stats,
  statSync,
  writev,
  writevSync,
} from 'node:fs';
import { dirname, resolve, sep } from 'node:path';
import { promisify } from 'node:util';
import { KIB } from '../../base/limits.js';
import { systemRandom } from '../../base/random.js';
import type { FileFacts } from '../backend.js';

const SMALL_WRITE_BYTES = 256 * KIB;

const writevAsync = promisify(writev);
const processTag = systemRandom.bytes(6).toString('hex');
let temporaryCount = 0;

/** A free name in the same folder, short whatever the final one is. */
export function temporaryBeside(path: string): string {
  return `${dirname(path)}${sep}.lanstore-${processTag}-${temporaryCount++}.partial`;
}

export function isTemporary(name: string): boolean {
  return /^\.lanstore-[0-9a-f]+-[0-9a-f]+\.partial$/.test(name);
}

/** In a shared folder, someone else may have put a file under a name that can be guessed. */
export function isOwnFile(stats: Stats): boolean {
  return stats.isFile() && stats.nlink === 1 && stats.uid === (process.getuid?.() ?? stats.uid);
}

export interface Manner {
  /** Write to the path itself. */
  inPlace?: boolean;
  /** The temporary name, if what is there is to be kept up to byte `start`. */
  partial?: string | undefined;
  start?: number;
  /** Sync the content before it gets its name. */
  isDurable?: boolean;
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
  #position: number;

  constructor(
    private readonly path: string,
    private readonly facts: FileFacts,
    private readonly manner: Manner,
  ) {
    const { inPlace, partial, start = 0 } = manner;
    const { O_WRONLY, O_CREAT, O_NOFOLLOW, O_NONBLOCK } = constants;
    this.#temporary = inPlace ? undefined : (partial ?? temporaryBeside(path));
    this.#position = start;
    this.#descriptor = openSync(
      this.#temporary ?? path,
      inPlace ? 'w' : partial === undefined ? 'wx' : O_WRONLY | O_CREAT | O_NOFOLLOW | O_NONBLOCK,
      facts.executable ? 0o777 : 0o666,
    );
    const stats = partial === undefined ? undefined : fstatSync(this.#descriptor);
    if (!stats || (isOwnFile(stats) && stats.size >= start)) return;
    this.#close();
    throw new Error('another program has changed its partial file');
  }

  async write(parts: Buffer[]): Promise<void> {
    const descriptor = Number(this.#descriptor);
    for (let left = parts; left.length > 0;) {
      const bytes = left.reduce((sum, part) => sum + part.length, 0);
      const isQuick = bytes <= SMALL_WRITE_BYTES && this.#temporary !== undefined;
      // By position, since two runs may share a partial file. They write the same bytes.
      const at = this.#temporary === undefined ? undefined : this.#position;
      const written = isQuick
        ? writevSync(descriptor, left, at)
        : (await writevAsync(descriptor, left, at)).bytesWritten;
      this.#position += written;
      // A disk that fills takes a part first, and names the cause on the next try.
      left = written === bytes ? [] : [Buffer.concat(left).subarray(written)];
    }
  }

  /** `lastCheck` may throw to keep what has the name. */
  finish(lastCheck?: () => void): void {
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
      }
      if (old?.isFile() || this.manner.isDurable) fdatasyncSync(descriptor);
      futimesSync(descriptor, new Date(), secondsOf(this.facts.mtimeMs));
      const isInPlace = this.manner.partial !== undefined && old?.ino === fstatSync(descriptor).ino;
      this.#close();
      lastCheck?.();
      if (!isInPlace) renameSync(this.#temporary, this.path);
    } catch (error) {
      this.discard();
      throw error;
    }
  }

  /** Keeps what a later try can use. */
  suspend(): void {
    if (this.manner.partial === undefined) this.discard();
    else this.#close();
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
