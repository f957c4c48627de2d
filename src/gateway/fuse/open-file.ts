/**
 * A file that programs have open in a mount. It reads the stored version that it was opened with. The first change
 * makes a local copy, and `save` puts that copy into the journal as a new version.
 *
 * The `Drive` owns it. Its reads, writes and saves run one at a time, in the order of their calls.
 */
import * as fs from 'node:fs';
import { join } from 'node:path';
import type { Clock } from '../../base/clock.js';
import { MIB } from '../../base/limits.js';
import {
  cacheNameOf,
  createYielder,
  type FileAttributes,
  type Listed,
  LiveView,
  temporaryBeside,
} from '../../client/index.js';
import type { Entry } from '../../protocol/records.js';
import { FileReader } from './file-reader.js';

const COPY_BLOCK_BYTES = MIB;

export interface Attributes extends FileAttributes {
  type: Entry['type'];
  size: number;
}

export class OpenFile implements Attributes {
  readonly type = 'file';
  handles = 0;
  size = 0;
  mtimeMs = Date.now();
  executable = false;
  /** Whether the file has been removed, and exists only for the programs that still have it open. */
  isDetached = false;
  /**
   * A `written` file is saved at the next close. A `resized` one, which was only created or truncated, waits for the
   * last close, because a shell closes a duplicate of the descriptor before it writes anything.
   */
  unsaved: 'written' | 'resized' | undefined;
  #reader: FileReader | undefined;
  #copy: number | undefined;
  #queue: Promise<unknown> = Promise.resolve();

  /** `stored` is undefined for a new file. */
  constructor(
    private readonly view: LiveView,
    private readonly folder: string,
    public path: string,
    private stored: Listed | undefined,
  ) {
    if (stored) this.#copyAttributes(stored);
    else this.unsaved = 'resized';
  }

  /** Whether the store does not show this file as it is now, since it is unsaved or has been removed. */
  get isLocalOnly(): boolean {
    return this.unsaved !== undefined || this.isDetached;
  }

  /** Whether another version has taken the file's path, while the file has no unsaved changes. */
  isOutdatedBy({ entry }: Listed): boolean {
    return (
      !this.unsaved &&
      (this.#copy === undefined
        ? !this.stored || !cacheNameOf(entry).equals(cacheNameOf(this.stored.entry))
        : entry.size !== this.size || entry.mtimeMs !== this.mtimeMs)
    );
  }

  /** Switches to a newer version, for all programs that have the file open. */
  adopt(stored: Listed): Promise<void> {
    return this.#enqueue(() => {
      if (!this.isOutdatedBy(stored)) return;
      this.#closeSources();
      this.stored = stored;
      this.#copyAttributes(stored);
    });
  }

  read(target: Buffer, position: number): Promise<number> {
    return this.#enqueue(() =>
      this.#copy === undefined
        ? this.#readStored(target, position)
        : fs.readSync(this.#copy, target, 0, target.length, position),
    );
  }

  /** Without an offset, appends. */
  write(data: Buffer, offset: number | undefined): Promise<number> {
    return this.#enqueue(async () => {
      const position = offset ?? this.size;
      const count = fs.writeSync(await this.#copyUpTo(this.size), data, 0, data.length, position);
      this.size = Math.max(this.size, position + count);
      this.mtimeMs = Date.now();
      this.unsaved = 'written';
      return count;
    });
  }

  truncate(size: number): Promise<void> {
    return this.#enqueue(async () => {
      if (size === this.size) return;
      fs.ftruncateSync(await this.#copyUpTo(Math.min(size, this.size)), size);
      this.size = size;
      this.mtimeMs = Date.now();
      this.unsaved ??= 'resized';
    });
  }

  /** Marks the file as removed. Content that is only in the journal is copied first, since the removal may drop it. */
  detach(): Promise<void> {
    this.isDetached = true;
    return this.#enqueue(async () => {
      if (this.stored?.origin === 'journal') await this.#copyUpTo(this.size);
    });
  }

  /** Saves the local copy to the journal, as a new version. */
  save(): Promise<void> {
    return this.#enqueue(async () => {
      if (!this.unsaved || this.isDetached) return;
      const { path, size, mtimeMs, executable } = this;
      if (size >= COPY_BLOCK_BYTES) await this.view.checkWritable(path, size);
      await this.view.save(
        path,
        blocksOf(await this.#copyUpTo(size), size, this.view.session.clock),
        { mtimeMs, executable },
      );
      this.unsaved = undefined;
    });
  }

  /** Fails the reads that wait for machines to wake, which would hold up all later calls. */
  stopWaiting(): void {
    this.#reader?.stopWaiting();
  }

  /** Resolves once all earlier calls have ended. */
  settled(): Promise<void> {
    return this.#enqueue(() => undefined);
  }

  close(): Promise<void> {
    return this.#enqueue(() => this.#closeSources());
  }

  #copyAttributes({ entry }: Listed): void {
    this.size = entry.size;
    this.mtimeMs = entry.mtimeMs;
    this.executable = entry.version?.executable ?? false;
  }

  #closeSources(): void {
    this.#reader?.close();
    if (this.#copy !== undefined) fs.closeSync(this.#copy);
    this.#reader = this.#copy = undefined;
  }

  async #readStored(target: Buffer, position: number): Promise<number> {
    const { stored, view } = this;
    if (!stored) return 0;
    try {
      return await (this.#reader ??= new FileReader(view, stored)).read(target, position);
    } catch (error) {
      // The journal may have been sent since the file was opened. The file then has its id in the cluster.
      const now = stored.origin === 'journal' ? await view.find(this.path) : undefined;
      if (!now?.entry.version || now.origin === 'journal' || this.isOutdatedBy(now)) throw error;
      this.stored = now;
      this.#reader = undefined;
      return this.#readStored(target, position);
    }
  }

  /**
   * Returns the descriptor of the local copy, creating it from the first `bytes` of the stored version. The copy is
   * unlinked at once, so it disappears with the process.
   */
  async #copyUpTo(bytes: number): Promise<number> {
    if (this.#copy !== undefined) return this.#copy;
    const path = temporaryBeside(join(this.folder, 'open'));
    const copy = fs.openSync(path, 'wx+', 0o600);
    try {
      fs.rmSync(path);
      for (let at = 0; at < bytes; at += COPY_BLOCK_BYTES) {
        const block = Buffer.allocUnsafe(Math.min(COPY_BLOCK_BYTES, bytes - at));
        await this.#readStored(block, at);
        fs.writeFileSync(copy, block);
      }
    } catch (error) {
      fs.closeSync(copy);
      throw error;
    }
    this.#closeSources();
    return (this.#copy = copy);
  }

  #enqueue<T>(work: () => T | Promise<T>): Promise<T> {
    const result = this.#queue.then(work);
    this.#queue = result.catch(() => undefined);
    return result;
  }
}

async function* blocksOf(descriptor: number, size: number, clock: Clock): AsyncGenerator<Buffer> {
  const buffer = Buffer.allocUnsafe(Math.min(size, COPY_BLOCK_BYTES));
  const yieldIfDue = createYielder(clock);
  for (let at = 0; at < size; at += COPY_BLOCK_BYTES) {
    yield buffer.subarray(0, fs.readSync(descriptor, buffer, 0, buffer.length, at));
    await yieldIfDue();
  }
}
