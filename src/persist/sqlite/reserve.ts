import { randomBytes } from 'node:crypto';
import { appendFileSync, statSync, truncateSync } from 'node:fs';
import { join } from 'node:path';

/**
 * A file beside a client's databases that only holds room. SQLite needs room even to open a database or to delete from it, so this
 * is given up when the disk is full. Its size is its only state, which all processes share.
 */
export class Reserve {
  readonly #path: string;

  constructor(folder: string) {
    this.#path = join(folder, 'reserve');
  }

  get bytes(): number {
    return statSync(this.#path, { throwIfNoEntry: false })?.size ?? 0;
  }

  /** Throws if the disk has too little room, and keeps what it has got. Noise, since a disk may compress zeros away. */
  fill(bytes: number): void {
    const missing = bytes - this.bytes;
    if (missing > 0) appendFileSync(this.#path, randomBytes(missing), { mode: 0o600 });
  }

  /** Returns how much it has given up. */
  release(wantedBytes = Infinity): number {
    const { bytes } = this;
    const released = Math.min(bytes, wantedBytes);
    if (released > 0) truncateSync(this.#path, bytes - released);
    return released;
  }
}
