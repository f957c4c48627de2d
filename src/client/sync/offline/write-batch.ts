/**
 * Gathers writes to the cache or the journal into transactions of a few megabytes, so that none keeps another process
 * waiting. Writes run in the order in which they were added. Whoever makes a batch must flush it at the end.
 */
import { KIB, MIB } from '../../../base/limits.js';
import { SharedDatabase } from '../../../persist/sqlite/shared-database.js';

const BATCH_BYTES = 4 * MIB;
/** The size that a row counts as, so that a batch of tiny writes is flushed too. */
export const ROW_BYTES = KIB;

export class WriteBatch {
  readonly #writes: (() => void)[] = [];
  #bytes = 0;

  constructor(private readonly database: SharedDatabase) {}

  add(write: () => void, bytes = ROW_BYTES): void {
    this.#writes.push(write);
    if ((this.#bytes += bytes) >= BATCH_BYTES) this.flush();
  }

  flush(): void {
    const writes = this.#writes.splice(0);
    const bytes = this.#bytes;
    this.#bytes = 0;
    if (writes.length === 0) return;
    this.database.checkSpace(bytes);
    this.database.atomically(() => writes.forEach((write) => write()));
  }
}
