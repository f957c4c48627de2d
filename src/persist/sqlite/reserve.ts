/**
 * A file that reserves disk space beside a client's databases. SQLite needs space even to open a database or to delete
 * from it, so the reserve is released when the disk is full. The file's size is its only state, which all processes
 * share.
 */
import { randomBytes } from 'node:crypto';
import { appendFileSync, statSync, truncateSync } from 'node:fs';
import { join } from 'node:path';

export class Reserve {
  readonly #path: string;

  constructor(folder: string) {
    this.#path = join(folder, 'reserve');
  }

  get bytes(): number {
    return statSync(this.#path, { throwIfNoEntry: false })?.size ?? 0;
  }

  /**
   * Grows the file to this size, with random bytes since a disk may compress zeros away. On a full disk it throws, and
   * keeps what it has got.
   */
  fill(bytes: number): void {
    const missing = bytes - this.bytes;
    if (missing > 0) appendFileSync(this.#path, randomBytes(missing), { mode: 0o600 });
  }

  /** Shrinks the file, and returns the bytes that this has freed. */
  release(wantedBytes = Infinity): number {
    const { bytes } = this;
    const released = Math.min(bytes, wantedBytes);
    if (released > 0) truncateSync(this.#path, bytes - released);
    return released;
  }
}
