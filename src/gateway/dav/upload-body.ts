/**
 * Collects an upload's body in borrowed memory, and hands it on a batch at a time. Each batch becomes a pack at once,
 * so a pack never waits for a slow client.
 *
 * One PUT owns an `UploadBody`. A batch ends when it would fill a pack, when its loan cannot grow, or when the loan is
 * recalled. The loan is repaid once the batch has been handed on.
 */
import type { BufferPool } from '../../base/buffer-pool.js';
import { CHUNK_BYTES, SEALED_CHUNK_BYTES } from '../../base/chunks.js';
import { FLUSH, PACK_BYTES } from '../../client/index.js';
import type { Exchange } from '../http/exchange.js';

/** A batch of this many chunks needs no loan. */
const MIN_BATCH_CHUNKS = 4;
const MAX_BATCH_CHUNKS = Math.floor(PACK_BYTES / SEALED_CHUNK_BYTES);

interface BodyChecks {
  onBlock(block: Buffer): void;
  /** Called before each batch is handed on. It throws to refuse the upload. */
  onBatch(totalBytes: number, isLast: boolean): Promise<void>;
}

export class UploadBody {
  totalBytes = 0;
  isComplete = false;
  /** Whole chunks, except for the last one of the body. */
  #batch: Buffer[] = [];
  #chunk: Buffer | undefined;
  #chunkBytes = 0;
  /** Bytes that have arrived and have not been copied into a chunk yet. */
  #rest: Buffer | undefined;
  #arriving: Promise<Buffer | undefined> | undefined;

  constructor(
    private readonly exchange: Exchange,
    private readonly pool: BufferPool,
    private readonly checks: BodyChecks,
  ) {}

  /** Collects the next batch. */
  async collect(): Promise<void> {
    const { account } = this.exchange;
    while (!this.isComplete && this.#mayGrow()) {
      if (this.#rest) {
        this.#fillChunk(this.#rest);
        continue;
      }
      this.#arriving ??= this.exchange.read();
      if (!(await account.isRecalledBefore(this.#arriving))) this.#take(await this.#arriving);
      else if (this.#batch.length > 0) break;
    }
    await this.checks.onBatch(this.totalBytes, this.isComplete);
  }

  /** Returns the body as one buffer. Call it only if the first batch has completed the body. */
  whole(): Buffer {
    const all = Buffer.concat(this.#batch);
    for (const chunk of this.#batch.splice(0)) this.pool.give(chunk);
    this.exchange.account.repay();
    return all;
  }

  /** Yields the chunks of the batch that has been collected and of all later ones, with a `FLUSH` between batches. */
  async *blocks(): AsyncGenerator<Uint8Array> {
    for (;;) {
      for (let chunk; (chunk = this.#batch.shift());) {
        yield chunk;
        this.pool.give(chunk);
      }
      this.exchange.account.repay();
      if (this.isComplete) return;
      yield FLUSH;
      await this.collect();
    }
  }

  #mayGrow(): boolean {
    const count = this.#batch.length + 1;
    const loanBytes = (count - MIN_BATCH_CHUNKS) * CHUNK_BYTES;
    if (count > MAX_BATCH_CHUNKS) return false;
    return loanBytes <= 0 || this.exchange.account.borrow(loanBytes) >= loanBytes;
  }

  #take(block: Buffer | undefined): void {
    this.#arriving = undefined;
    this.#rest = block;
    this.totalBytes += block?.length ?? 0;
    this.isComplete = !block;
    if (block) this.checks.onBlock(block);
    else if (this.#chunk) this.#batch.push(this.#chunk.subarray(0, this.#chunkBytes));
  }

  /**
   * Copies the block, because a client may send its bytes one at a time, and each would keep a buffer of its own alive.
   */
  #fillChunk(block: Buffer): void {
    const chunk = (this.#chunk ??= this.pool.take(CHUNK_BYTES));
    const copied = block.copy(chunk, this.#chunkBytes);
    this.#rest = copied < block.length ? block.subarray(copied) : undefined;
    this.#chunkBytes += copied;
    if (this.#chunkBytes < CHUNK_BYTES) return;
    this.#batch.push(chunk);
    this.#chunk = undefined;
    this.#chunkBytes = 0;
  }
}
