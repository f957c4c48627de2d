/**
 * The read path: it turns ranges of versions into spans of packs, fetches those ahead, decrypts them and checks them.
 *
 * A client has one `Downloader`, and each `read` has its own lease and read-ahead queue. No byte is handed over before
 * its chunk has been authenticated, and the last bytes of a whole file only once the file matches its checksum. A
 * range that lacks machines fails before its first byte (read-check.ts), or waits while they are woken (waking.ts).
 */
import { abortable, throwIfAborted } from '../../base/abort.js';
import { CHUNK_BYTES, CHUNK_TAG_BYTES, sealedBytes } from '../../base/chunks.js';
import { unwatched } from '../../base/deferred.js';
import { hasCode, LanStoreError, present } from '../../base/errors.js';
import { createHasher, type Hasher } from '../../base/hash.js';
import { MIB } from '../../base/limits.js';
import { STRIPE_BYTES } from '../../fec/layout.js';
import type { StripeRange } from '../../fec/stripes.js';
import { chunkKey, openInto } from '../../security/aead.js';
import { KEY_BYTES } from '../../security/keys.js';
import { VersionLease } from './version-lease.js';
import type { PackReader } from './pack-reader.js';
import { ReadCheck } from './read-check.js';
import { type Pass, type PassPiece, readWaking } from './resume-after-waking.js';
import { RollCall } from './roll-call.js';
import { Waking } from './waking.js';
import type { Session } from '../cluster/session.js';
import { type SkippedRange, type FileSlice, type PackSpan, spansOf } from './spans.js';
import type {
  DownloadOptions,
  ContentPiece,
  VersionRange,
  WantedContent,
} from '../backend/content.js';

/**
 * Read-ahead starts at this size and grows with what has been consumed, so a reader that leaves early wastes little.
 */
const FIRST_AHEAD_BYTES = 2 * MIB;
/** This and `MAX_AHEAD_SPANS` bound the memory and the calls of one download. */
const MAX_AHEAD_BYTES = 24 * MIB;
const MAX_AHEAD_SPANS = 128;
/** Spans are kept small enough for this many to be in flight at once. */
const MIN_AHEAD_SPANS = 3;
/**
 * After a retry has failed too, failures within this time are not retried, so that a download of many lost files ends
 * soon.
 */
const NO_RETRY_MS = 10_000;

/** Where one download gets its stripes. They need not be checked: the download opens every chunk. */
export interface StripeSource {
  read(
    span: PackSpan<WantedContent>,
    stripes: StripeRange,
    output: Buffer,
    signal: AbortSignal,
  ): Promise<void>;
  close?(): void;
}

interface OpenedSpan {
  /** The plaintext or the error for each slice of the span. */
  results: (Buffer[] | LanStoreError)[];
  buffer?: Buffer;
}

/** What the spans of one download share. */
interface DownloadContext {
  maxAheadBytes: () => number;
  lease: VersionLease;
  stripeSource: StripeSource;
  signal: AbortSignal;
}

export class Downloader {
  #noRetryUntilMs = -Infinity;

  constructor(
    private readonly session: Session,
    private readonly reader: PackReader,
    private readonly wrap: (source: StripeSource) => StripeSource = (source) => source,
  ) {}

  /** A file that cannot be read ends with an error piece, and the others go on. */
  async *read<W extends WantedContent>(
    all: AsyncIterable<W> | Iterable<W>,
    options: DownloadOptions,
  ): AsyncGenerator<ContentPiece<W>> {
    const { session } = this;
    const { onWaking } = options;
    const scope = session.scope(options.signal);
    const rollCall = new RollCall(session, scope.signal);
    const pass: Pass = (some, isAfterWait) => {
      if (isAfterWait) {
        this.reader.forgetSilence();
        this.#noRetryUntilMs = -Infinity;
      }
      return this.#pass(some, rollCall, { ...options, signal: scope.signal });
    };
    try {
      yield* onWaking
        ? readWaking(all, pass, new Waking(session, rollCall, onWaking, scope.signal))
        : pass(all, false);
    } finally {
      scope.end();
    }
  }

  /** Tries each file once. */
  async *#pass<W extends WantedContent>(
    all: AsyncIterable<W> | Iterable<W>,
    rollCall: RollCall,
    options: DownloadOptions,
  ): AsyncGenerator<PassPiece<W>> {
    const scope = this.session.scope(options.signal);
    const lease = new VersionLease(this.session, scope.signal);
    const check = new ReadCheck(lease, rollCall);
    const assembler = new FileAssembler<W>();
    const context = {
      maxAheadBytes: options.aheadBytes ?? (() => MAX_AHEAD_BYTES),
      lease,
      stripeSource: this.wrap({
        read: ({ located }, ...rest) => this.reader.read(located, ...rest),
      }),
      signal: scope.signal,
    };
    const failure = (wanted: W, error: LanStoreError): PassPiece<W> => ({
      ...assembler.fail(wanted, error),
      rest: check.wakesOnRead ? assembler.restOf(wanted) : undefined,
    });
    const spans = spansOf(check, all, () => context.maxAheadBytes() / MIN_AHEAD_SPANS);
    try {
      for await (const next of this.#readAhead(spans, assembler, context)) {
        if ('skipped' in next) {
          if (!assembler.hasFailed(next.skipped)) yield failure(next.skipped, next.error);
          continue;
        }
        for (const [at, slice] of next.span.slices.entries()) {
          throwIfAborted(scope.signal);
          const { wanted } = slice;
          if (assembler.hasFailed(wanted)) continue;
          const result = present(next.opened.results[at]);
          if (Array.isArray(result)) yield assembler.next(slice, result);
          else yield failure(wanted, await check.widen(result, wanted, slice.end));
        }
        if (options.borrows && next.opened.buffer) this.session.pool.give(next.opened.buffer);
      }
    } finally {
      scope.end();
      lease.release();
      context.stripeSource.close?.();
    }
  }

  async *#readAhead<W extends WantedContent>(
    spans: AsyncIterable<PackSpan<W> | SkippedRange<W>>,
    assembler: FileAssembler<W>,
    context: DownloadContext,
  ): AsyncGenerator<{ span: PackSpan<W>; opened: OpenedSpan } | SkippedRange<W>> {
    const ahead: { span: PackSpan<W>; opening: Promise<OpenedSpan> }[] = [];
    let aheadBytes = 0;
    let allowedBytes = 0;
    const takeFirst = async (): Promise<{ span: PackSpan<W>; opened: OpenedSpan }> => {
      const { span, opening } = present(ahead.shift());
      aheadBytes -= span.end - span.start;
      allowedBytes = Math.min(context.maxAheadBytes(), allowedBytes + 2 * (span.end - span.start));
      return { span, opened: await abortable(opening, context.signal) };
    };
    for await (const span of spans) {
      if ('skipped' in span) {
        while (ahead.length > 0) yield await takeFirst();
        yield span;
        continue;
      }
      if (span.slices.every(({ wanted }) => assembler.hasFailed(wanted))) continue;
      // After a seek, the first span is fetched alone, so that its bytes arrive as soon as possible.
      allowedBytes ||=
        present(span.slices[0]).wanted.start > 0
          ? 1
          : Math.min(FIRST_AHEAD_BYTES, context.maxAheadBytes());
      ahead.push({ span, opening: unwatched(this.#openOrIsolate(span, context)) });
      aheadBytes += span.end - span.start;
      while (aheadBytes >= allowedBytes || ahead.length >= MAX_AHEAD_SPANS) yield await takeFirst();
    }
    while (ahead.length > 0) yield await takeFirst();
  }

  /** Opens a span, and turns a failure to read it into errors for its slices. */
  async #openOrIsolate(
    span: PackSpan<WantedContent>,
    context: DownloadContext,
  ): Promise<OpenedSpan> {
    try {
      return await this.#openWithRetry(span, context);
    } catch (error) {
      if (
        context.signal.aborted ||
        !hasCode(error, 'corrupt', 'unavailable', 'newer-format', 'ticket-expired')
      )
        throw error;
      if (error.code !== 'corrupt' || span.slices.length === 1)
        return { results: span.slices.map(() => error) };
    }
    // Each slice is now read alone, so that a stripe beyond repair fails only the files that lie in it.
    const results: OpenedSpan['results'] = [];
    for (const slice of span.slices) {
      const alone = {
        ...span,
        start: slice.offset,
        end: slice.offset + sealedBytes(slice.bytes),
        slices: [slice],
      };
      const [result] = (await this.#openOrIsolate(alone, context)).results;
      results.push(Array.isArray(result) ? [Buffer.concat(result)] : present(result));
    }
    return { results };
  }

  /**
   * Opens a span, and retries once with a new ticket and new addresses: nodes may have restarted, shards may have
   * moved, and packs may have been compacted.
   */
  async #openWithRetry(
    span: PackSpan<WantedContent>,
    context: DownloadContext,
  ): Promise<OpenedSpan> {
    const { clock } = this.session;
    try {
      return await this.#open(span, context);
    } catch (error) {
      const mayRetry = hasCode(error, 'unavailable') && clock.nowMs() >= this.#noRetryUntilMs;
      if (!mayRetry && !hasCode(error, 'ticket-expired')) throw error;
    }
    this.reader.forgetSilence();
    const ranges = span.slices.map(({ wanted: { version, proof }, start, end }, at) => ({
      version,
      proof,
      start,
      end,
      at,
    }));
    const results = ranges.map((): Buffer[] | LanStoreError => []);
    try {
      for await (const again of spansOf(context.lease, ranges)) {
        if ('skipped' in again) {
          results[again.skipped.at] = again.error;
          continue;
        }
        // The other spans of this pack share the object, and so get the new ticket and addresses too.
        if (again.located.pack.id.equals(span.located.pack.id))
          Object.assign(span.located, again.located);
        const opened = await this.#open(again, context);
        again.slices.forEach(
          ({ wanted: { at } }, index) =>
            (results[at] = [results[at], opened.results[index]].flat() as Buffer[]),
        );
      }
    } catch (error) {
      if (hasCode(error, 'unavailable')) this.#noRetryUntilMs = clock.nowMs() + NO_RETRY_MS;
      throw error;
    }
    return { results };
  }

  /** Fetches and decrypts a span. If a chunk does not decrypt, it reads again with every fragment checked. */
  async #open(
    span: PackSpan<WantedContent>,
    { stripeSource, signal }: DownloadContext,
  ): Promise<OpenedSpan> {
    const { located, start, end, slices } = span;
    const stripes: StripeRange = [Math.floor(start / STRIPE_BYTES), Math.ceil(end / STRIPE_BYTES)];
    const buffer = this.session.pool.take((stripes[1] - stripes[0]) * STRIPE_BYTES);
    for (const isCareful of [false, true]) {
      await (isCareful
        ? this.reader.readCarefully(located, stripes, buffer, signal)
        : stripeSource.read(span, stripes, buffer, signal));
      const results = slices.map((slice) => openSlice(slice, buffer, stripes[0] * STRIPE_BYTES));
      if (results.every((result) => result !== undefined)) return { results, buffer };
    }
    throw new LanStoreError('corrupt', 'Its stored data does not match its key.');
  }
}

/**
 * Decrypts a slice in place, and cuts off what is not wanted. `buffer` holds the pack from byte `base` on. Returns
 * undefined if a chunk is not authentic.
 */
function openSlice(
  { start, end, extent, firstChunk, offset, bytes }: FileSlice<VersionRange>,
  buffer: Buffer,
  base: number,
): Buffer[] | undefined {
  const chunks: Buffer[] = [];
  for (let done = 0; done < bytes; done += CHUNK_BYTES) {
    const at = offset + sealedBytes(done) - base;
    const number = firstChunk + done / CHUNK_BYTES;
    const plain = buffer.subarray(at, at + Math.min(CHUNK_BYTES, bytes - done));
    const box = buffer.subarray(at, at + plain.length + CHUNK_TAG_BYTES);
    const key = extent.isListed
      ? extent.keys.subarray(number * KEY_BYTES, (number + 1) * KEY_BYTES)
      : chunkKey(extent.keys, number);
    if (!openInto(plain, box, key, 0)) return undefined;
    const position = extent.position - extent.lead + number * CHUNK_BYTES;
    chunks.push(plain.subarray(Math.max(0, start - position), end - position));
  }
  return chunks;
}

/** Tracks the file whose slices are arriving, and checks that they leave no gap and match its checksum. */
class FileAssembler<W extends WantedContent> {
  #current: { wanted: W; position: number; hasher: Hasher | undefined } | undefined;
  #failed: W | undefined;

  hasFailed(wanted: W): boolean {
    return wanted === this.#failed;
  }

  /** Where a file would go on, and the hasher that has been fed the bytes before that. */
  restOf(wanted: W): Pick<WantedContent, 'start' | 'hasher'> {
    const file = this.#current;
    return file?.wanted === wanted
      ? { start: file.position, hasher: file.hasher }
      : { start: wanted.start, hasher: wanted.hasher };
  }

  /** Turns a slice into the next piece of its file. */
  next({ wanted, start }: FileSlice<W>, data: Buffer[]): ContentPiece<W> {
    if (this.#current?.wanted !== wanted)
      this.#current = {
        wanted,
        position: wanted.start,
        hasher: wanted.blake3 && (wanted.hasher ?? createHasher()),
      };
    const file = this.#current;
    const isInPlace = start === file.position;
    for (const part of data) {
      file.hasher?.update(part);
      file.position += part.length;
    }
    const isLast = file.position === wanted.end;
    if (isInPlace && !(isLast && file.hasher && !wanted.blake3?.equals(file.hasher.digestBuffer())))
      return { wanted, data, isLast };
    return this.fail(
      wanted,
      new LanStoreError('corrupt', 'Its content does not match its checksum.'),
    );
  }

  fail(wanted: W, error: LanStoreError): { wanted: W; error: LanStoreError } {
    this.#failed = wanted;
    return { wanted, error };
  }
}
