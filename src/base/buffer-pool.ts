/**
 * Reuses large buffers. Fresh ones cost a page fault for every 4 KiB, and the garbage collector lets dead ones pile up
 * by the hundred megabytes. The pool keeps at most `maxFreeBytes` of free buffers, and does not limit those in use.
 */

/** Sizes are rounded up to a multiple of this. Smaller buffers are not pooled. */
const STEP_BYTES = 64 * 1024;

export class BufferPool {
  /** Oldest first. */
  #free: ArrayBufferLike[] = [];
  #freeBytes = 0;

  constructor(private readonly maxFreeBytes: number) {}

  /** Returns a buffer that is not zeroed: it may hold the data of its last use. */
  take(bytes: number): Buffer {
    if (bytes < STEP_BYTES) return Buffer.allocUnsafe(bytes);
    const size = Math.ceil(bytes / STEP_BYTES) * STEP_BYTES;
    const at = this.#free.findLastIndex(
      ({ byteLength }) => byteLength >= size && byteLength <= 2 * size,
    );
    const [reused] = at < 0 ? [] : this.#free.splice(at, 1);
    this.#freeBytes -= reused?.byteLength ?? 0;
    return Buffer.from(reused ?? Buffer.allocUnsafeSlow(size).buffer, 0, bytes);
  }

  /** Takes back what `take` returned, once nothing reads any part of it. */
  give({ buffer, length }: Buffer): void {
    if (length < STEP_BYTES) return;
    this.#free.push(buffer);
    this.#freeBytes += buffer.byteLength;
    while (this.#freeBytes > this.maxFreeBytes)
      this.#freeBytes -= this.#free.shift()?.byteLength ?? 0;
  }
}
