/**
 * Writes one local file. A `TargetFile` owns its descriptor and its temporary name until `finish`, `suspend` or
 * `discard`.
 *
 * The file gets its name only once it is whole, by a rename, which replaces a symlink rather than following it. If it
 * replaces a file, it is synced first. Syncing the folder is left to the caller.
 */
import {
  closeSync,
  constants,
  fchmodSync,
  fstatSync,
  futimesSync,
  lstatSync,
  openSync,
  renameSync,
  type Stats,
  statSync,
  writev,
  writevSync,
} from 'node:fs';
import { resolve } from 'node:path';
import { promisify } from 'node:util';
import { KIB } from '../../../base/limits.js';
import type { FileAttributes } from '../../backend/backend.js';
import { syncDescriptorNow } from './durability.js';
import { removeTemporary, temporaryBeside } from './temporary.js';

const SMALL_WRITE_BYTES = 256 * KIB;

const writevAsync = promisify(writev);

/** In a shared folder, someone else may have put a file under a name that can be guessed. */
export function isOwnFile(stats: Stats): boolean {
  return stats.isFile() && stats.nlink === 1 && stats.uid === (process.getuid?.() ?? stats.uid);
}

export interface TargetFileOptions {
  /** Write to the path itself, with no temporary file. */
  inPlace?: boolean;
  /** A temporary name that outlives a failure. What that file has up to byte `start` is kept. */
  partial?: string;
  start?: number;
  /** Sync the file before it gets its name, even if it replaces no file. */
  isDurable?: boolean;
  /** The most that the file's permissions may allow. By default those of the file that it replaces. */
  mode?: number;
}

/**
 * A time for `utimes`. It is text, since Node takes a negative number for "now", and half a microsecond undoes Node's
 * rounding down.
 */
export function secondsOf(timeMs: number): string {
  return String((timeMs + 0.0005) / 1000);
}

/** The permission bits of `mode`, with the right to execute given to all who may read, or to nobody. */
export function modeFor(mode: number, executable: boolean): number {
  return (mode & 0o666) | (executable ? (mode & 0o444) >> 2 : 0);
}

/**
 * Whether a path is a device or a pipe, which is written to in place. Replacing it would be a disaster for /dev/null.
 */
export function isStream(path: string): boolean {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats || stats.isDirectory()) return false;
  return !stats.isFile() || /^\/(dev\/(std|fd\/)|proc\/)/.test(resolve(path));
}

export class TargetFile {
  readonly #temporary: string | undefined;
  #descriptor: number | undefined;
  #position: number;

  constructor(
    private readonly path: string,
    private readonly facts: FileAttributes,
    private readonly options: TargetFileOptions,
  ) {
    const { inPlace, partial, start = 0 } = options;
    const old = lstatSync(path, { throwIfNoEntry: false });
    const mode = options.mode ?? (old?.isFile() ? old.mode : 0o777);
    const { O_WRONLY, O_CREAT, O_NOFOLLOW, O_NONBLOCK } = constants;
    this.#temporary = inPlace ? undefined : (partial ?? temporaryBeside(path));
    this.#position = start;
    this.#descriptor = openSync(
      this.#temporary ?? path,
      inPlace ? 'w' : partial === undefined ? 'wx' : O_WRONLY | O_CREAT | O_NOFOLLOW | O_NONBLOCK,
      (facts.executable ? 0o777 : 0o666) & (mode | 0o700),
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
      // Writes go by position, since two runs may share a partial file. They write the same bytes.
      const at = this.#temporary === undefined ? undefined : this.#position;
      const written = isQuick
        ? writevSync(descriptor, left, at)
        : (await writevAsync(descriptor, left, at)).bytesWritten;
      this.#position += written;
      // A disk that fills up takes a part of the write, and names the cause only on the next try.
      left = written === bytes ? [] : [Buffer.concat(left).subarray(written)];
    }
  }

  /** Gives the file its name. `lastCheck` runs just before the rename, and may throw to prevent it. */
  finish(lastCheck?: () => void): void {
    if (this.#temporary === undefined) return this.#close();
    try {
      const descriptor = Number(this.#descriptor);
      const old = lstatSync(this.path, { throwIfNoEntry: false });
      this.#setFacts(descriptor, old);
      // Without the sync, a power cut could lose both the old file and the new one.
      if (old?.isFile() || this.options.isDurable) syncDescriptorNow(descriptor);
      // Another run that shares the partial file may have named it already.
      const isNamed =
        this.options.partial !== undefined &&
        lstatSync(this.path, { throwIfNoEntry: false })?.ino === fstatSync(descriptor).ino;
      this.#close();
      lastCheck?.();
      if (!isNamed) renameSync(this.#temporary, this.path);
    } catch (error) {
      this.discard();
      throw error;
    }
  }

  /** Sets the mode and the time. `old` is the file that is about to be replaced. */
  #setFacts(descriptor: number, old: Stats | undefined): void {
    // As with cp, a private file stays private.
    const stats = old?.isFile() ? old : this.facts.executable ? fstatSync(descriptor) : undefined;
    if (stats && (stats === old || !(stats.mode & constants.S_IXUSR)))
      fchmodSync(descriptor, modeFor(stats.mode, this.facts.executable));
    futimesSync(descriptor, new Date(), secondsOf(this.facts.mtimeMs));
  }

  /** Closes an unfinished file, and keeps it if a later try can resume from it. */
  suspend(): void {
    if (this.options.partial === undefined) this.discard();
    else this.#close();
  }

  discard(): void {
    if (this.#temporary !== undefined) removeTemporary(this.#temporary);
    this.#close();
  }

  #close(): void {
    const descriptor = this.#descriptor;
    this.#descriptor = undefined;
    if (descriptor !== undefined) closeSync(descriptor);
  }
}
