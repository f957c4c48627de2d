/**
 * Reads one version of a file at any offset, from a sequential stream that is restarted only after a seek.
 *
 * An `OpenFile` owns the reader, and makes one call at a time. The reader keeps a contiguous window of the stream's
 * latest blocks.
 */
import { Scope } from '../../base/abort.js';
import { unwatched } from '../../base/deferred.js';
import { hasCode, LanStoreError, present } from '../../base/errors.js';
import { KIB, MIB } from '../../base/limits.js';
import { type Listed, LiveView } from '../../client/index.js';

/** The kernel's reads arrive a little out of order, so the same stream serves reads this far behind and ahead. */
const NEAR_BYTES = 2 * MIB;
/** The kernel repeats a read that has failed. Within this time it gets the same error, and does not wait again. */
const REPEAT_MS = 1000;

export class FileReader {
  #stream: { blocks: AsyncGenerator<Buffer>; scope: Scope } | undefined;
  /** The latest blocks, from byte `#start` to `#end`. */
  #blocks: Buffer[] = [];
  #start = 0;
  #end = 0;
  /** The file is known to have been readable from this byte to its end, so a seek there is not judged again. */
  #judgedStart = Infinity;
  #failure: { error: LanStoreError; position: number; untilMs: number } | undefined;
  #isWaking = false;
  #mayWait = true;

  constructor(
    private readonly view: LiveView,
    private readonly file: Listed,
  ) {}

  async read(target: Buffer, position: number): Promise<number> {
    const end = Math.min(this.file.entry.size, position + target.length);
    if (end <= position) return 0;
    const { clock } = this.view.session;
    const failure = this.#failure;
    if (
      failure &&
      clock.nowMs() < failure.untilMs &&
      end > failure.position &&
      position < failure.position + NEAR_BYTES
    )
      throw failure.error;
    if (
      position < this.#start ||
      position > this.#end + NEAR_BYTES ||
      (!this.#stream && end > this.#end)
    )
      this.#seek(position);
    try {
      while (this.#end < end) await this.#readNextBlock(position);
    } catch (error) {
      this.close();
      if (hasCode(error, 'unavailable', 'aborted'))
        this.#failure = { error, position: this.#end, untilMs: clock.nowMs() + REPEAT_MS };
      throw error;
    }
    let at = this.#start;
    for (const block of this.#blocks) {
      if (at + block.length > position && at < end)
        block.copy(target, Math.max(0, at - position), Math.max(0, position - at));
      at += block.length;
    }
    return end - position;
  }

  /** Fails a read that waits for machines to wake, now or later. */
  stopWaiting(): void {
    this.#mayWait = false;
    if (this.#isWaking) this.#stream?.scope.end(unmounted());
  }

  close(): void {
    this.#isWaking = false;
    this.#stream?.scope.end();
    if (this.#stream) void unwatched(this.#stream.blocks.return(undefined));
    this.#stream = undefined;
  }

  #seek(position: number): void {
    this.close();
    // A read near the start begins at byte 0, so that the whole file gets into the cache.
    const scope = this.view.session.scope(undefined);
    const start = position < 256 * KIB ? 0 : position;
    const blocks = this.view.read(this.file, start, scope.signal, {
      neededEnd: start >= this.#judgedStart ? start + 1 : undefined,
      onWaking: (notice) => {
        if (!this.#mayWait) throw unmounted();
        this.#isWaking = true;
        this.view.session.warn(notice);
      },
    });
    this.#stream = { blocks, scope };
    this.#blocks = [];
    this.#start = start;
    this.#end = start;
  }

  async #readNextBlock(position: number): Promise<void> {
    const { blocks } = present(this.#stream);
    const block = present(
      (await blocks.next()).value as Buffer | undefined,
      'a stream has all bytes of its file',
    );
    this.#isWaking = false;
    this.#judgedStart = Math.min(this.#judgedStart, this.#end);
    this.#blocks.push(block);
    this.#end += block.length;
    while (this.#start + (this.#blocks[0]?.length ?? Infinity) < position - NEAR_BYTES)
      this.#start += present(this.#blocks.shift()).length;
    if (this.#end < this.file.entry.size) return;
    await blocks.next();
    this.close();
  }
}

function unmounted(): LanStoreError {
  return new LanStoreError('aborted', 'The mount has ended while a read was waiting for machines.');
}
