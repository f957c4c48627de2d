/**
 * A file that reserves disk space in a node's data folder. The node deletes it when the PC's owner fills the disk, so
 * that the log and the catalog can still be written, and makes it again once there is room. Its content means nothing.
 */
import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { rm, statfs, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { MIB } from '../base/limits.js';

const BALLAST_BYTES = 8 * MIB;

export class Ballast {
  readonly #path: string;
  #isInPlace: boolean;

  constructor(private readonly folder: string) {
    this.#path = join(folder, 'ballast');
    this.#isInPlace = existsSync(this.#path);
  }

  /** Deletes the file. Returns false if it was gone already, or cannot be deleted. */
  async drop(): Promise<boolean> {
    const wasThere = existsSync(this.#path);
    await rm(this.#path, { force: true }).catch(() => undefined);
    this.#isInPlace = existsSync(this.#path);
    return wasThere && !this.#isInPlace;
  }

  /**
   * Makes the file if it is missing and there is plenty of room. It holds random bytes, since a disk may compress zeros
   * away.
   */
  async restore(): Promise<void> {
    if (this.#isInPlace) return;
    try {
      const { bsize, bavail } = await statfs(this.folder);
      if (bsize * bavail < 3 * BALLAST_BYTES) return;
      this.#isInPlace = true;
      await writeFile(this.#path, randomBytes(BALLAST_BYTES), { mode: 0o600 });
    } catch {
      await this.drop();
    }
  }
}
