/**
 * Appends to a file and writes to it in place. An open file gathers its edits, and publishes them in batches.
 *
 * `LanStore.open` makes it, and the user or the store closes it. Batches are published one at a time and in order, and
 * none is published after one has failed.
 */
import type { Cancel } from '../../base/clock.js';
import { deferred, unwatched } from '../../base/deferred.js';
import { LanStoreError, toError } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import { normalizePath } from '../../base/paths.js';
import type { Backend, Edit } from '../backend/backend.js';
import { checkOnline, findIfThere, pathFor } from '../backend/resolve.js';

/** Edits are published after this time, or sooner once they reach `PUBLISH_BYTES` or `PUBLISH_UPDATES`. */
const PUBLISH_MS = 2000;
const PUBLISH_BYTES = 4 * MIB;
const PUBLISH_UPDATES = 1000;
/** One write is held in memory and published as one batch, so its size is limited. */
const MAX_WRITE_BYTES = 256 * MIB;
/** A write may start this far beyond the end. The gap is filled with zeros, which are stored like any other bytes. */
const MAX_GAP_BYTES = 16 * 1024 * MIB;

/**
 * A `MutableFile` is open for changes in place. Others see the changes within seconds, as versions of which only the
 * one at `close` is kept. A write resolves once its bytes are buffered, and `flush` and `close` resolve once they are
 * durable. After a failure, every call fails with the same error.
 */
export class MutableFile {
  readonly #failed = deferred<Error>();
  /** This resolves with the error if publishing fails, even while no call is waiting. */
  readonly failure = this.#failed.promise;
  readonly #writer: Buffer;
  #waiting: Edit[] = [];
  #waitingBytes = 0;
  #publishing = Promise.resolve();
  #cancelTimer: Cancel | undefined;
  #isClosed = false;
  #hasAccepted = false;
  #hasRefused = false;
  #failure: { error: unknown } | undefined;

  /** Call `LanStore.open` to get one. `size` is the least that the file has, as far as this writer knows. */
  constructor(
    private readonly backend: Backend,
    readonly path: string,
    private size: number,
    private readonly signal: AbortSignal | undefined,
    private readonly onClosed: () => void,
  ) {
    this.#writer = backend.session.random.bytes(16);
  }

  /**
   * Appends at wherever the end is when the bytes are published. The bytes of one call stay together, whoever else
   * appends.
   */
  append(data: Uint8Array | string): Promise<void> {
    return this.#accept(undefined, data);
  }

  /** Writes at a byte position. A gap after the file's end is filled with zeros. */
  async write(data: Uint8Array | string, position: number): Promise<void> {
    const isBeyondEnd = this.#checkPosition(position) > this.size;
    this.#checkContent(data);
    // As with pwrite, writing nothing lengthens nothing.
    if (isBeyondEnd && data.length > 0) await this.#fillTo(position);
    await this.#accept(position, data);
  }

  /** Shortens the file, or lengthens it with zeros. */
  async truncate(size: number): Promise<void> {
    if (this.#checkPosition(size) > this.size) await this.#fillTo(size);
    this.#hasAccepted = true;
    this.#waiting.push({ size });
    this.size = size;
    await this.#publishIfDue();
  }

  /** Publishes the changes so far, and resolves once they are durable. */
  flush(): Promise<void> {
    this.#hasAccepted = true;
    return this.#publish(false);
  }

  /**
   * Publishes the remaining changes. It creates a missing file even if nothing was written, unless all calls were
   * refused.
   */
  async close(): Promise<void> {
    if (this.#isClosed) return this.#publishing;
    this.#isClosed = true;
    if (this.#hasAccepted || !this.#hasRefused) await this.#publish(true);
    this.onClosed();
  }

  #checkPosition(position: number): number {
    if (this.#failure) throw this.#failure.error;
    if (this.#isClosed)
      throw new LanStoreError('invalid-argument', `${this.path} has been closed.`);
    if (Number.isSafeInteger(position) && position >= 0 && position <= this.size + MAX_GAP_BYTES)
      return position;
    this.#hasRefused = true;
    throw new LanStoreError(
      'invalid-argument',
      `${position} is not a position in the file, or within 16 GiB after its end.`,
    );
  }

  #checkContent(data: unknown): void {
    try {
      checkContent(data);
    } catch (error) {
      this.#hasRefused = true;
      throw error;
    }
  }

  /**
   * Fills the file with zeros up to a position. It asks for the size first, since another writer may have made the file
   * longer, and those bytes must not be zeroed.
   */
  async #fillTo(position: number): Promise<void> {
    await this.flush();
    this.size = (
      await this.backend.session.lookup('stat', { path: this.path, inTrash: false }, this.signal)
    ).entry.size;
    while (this.size < position)
      await this.#accept(this.size, Buffer.alloc(Math.min(PUBLISH_BYTES, position - this.size)));
  }

  /** Buffers a write. Nothing is awaited before the bytes are queued, so that calls keep their order. */
  async #accept(at: number | undefined, data: Uint8Array | string): Promise<void> {
    this.#checkPosition(0);
    this.#checkContent(data);
    const bytes = Buffer.from(data);
    this.#hasAccepted = true;
    if (bytes.length === 0) return;
    let last = this.#waiting.at(-1);
    if (
      !last ||
      'size' in last ||
      at !== (last.at === undefined ? undefined : last.at + last.bytes)
    )
      this.#waiting.push((last = { at, parts: [], bytes: 0 }));
    last.parts.push(bytes);
    last.bytes += bytes.length;
    this.#waitingBytes += bytes.length;
    this.size = Math.max(this.size, (at ?? this.size) + bytes.length);
    await this.#publishIfDue();
  }

  async #publishIfDue(): Promise<void> {
    if (this.#waitingBytes >= PUBLISH_BYTES || this.#waiting.length >= PUBLISH_UPDATES)
      return this.flush();
    this.#cancelTimer ??= this.backend.session.clock.after(
      PUBLISH_MS,
      () => void unwatched(this.flush()),
    );
  }

  #publish(isFinal: boolean): Promise<void> {
    const update = { path: this.path, writer: this.#writer, isFinal, edits: this.#waiting };
    this.#cancelTimer?.();
    this.#waiting = [];
    this.#waitingBytes = 0;
    this.#cancelTimer = undefined;
    this.#publishing = this.#publishing
      .then(() => this.backend.update(update, this.signal))
      .catch((error: unknown) => {
        this.#failure = { error };
        this.#failed.resolve(toError(error));
        throw error;
      });
    return this.#publishing;
  }
}

/** Refuses content that one write cannot take. It must be called before anything is changed for that write. */
export function checkContent(data: unknown): void {
  if (typeof data !== 'string' && !(data instanceof Uint8Array))
    throw new LanStoreError('invalid-argument', 'The content must come as bytes or a string.');
  if (Buffer.byteLength(data) > MAX_WRITE_BYTES)
    throw new LanStoreError('limit-exceeded', `One write has at most ${MAX_WRITE_BYTES} bytes.`);
}

/** Resolves the path and size of a file to open, and refuses early what the first update would be refused for. */
export async function findMutable(
  backend: Backend,
  typed: string,
  signal: AbortSignal,
): Promise<{ path: string; size: number }> {
  checkOnline(backend, { path: typed });
  const path = normalizePath(await pathFor(backend, typed, signal));
  const { entry } = (await findIfThere(backend, path, signal)) ?? {};
  if (typed.endsWith('/') || entry?.holds)
    throw new LanStoreError('is-a-directory', `${typed} names a folder. Give the file's own name.`);
  if (entry?.target !== undefined)
    throw new LanStoreError('invalid-argument', `${path} is a symlink, and is not followed.`);
  await backend.checkWritable([{ path, bytes: 0 }], signal);
  return { path, size: entry?.size ?? 0 };
}
