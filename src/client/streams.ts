/** A file's content as Node streams. */
import { PassThrough, Readable, Writable } from 'node:stream';
import { Scope } from '../base/abort.js';
import { LanStoreError, toError } from '../base/errors.js';
import { MIB } from '../base/limits.js';
import { normalizePath } from '../base/paths.js';
import type { Downloader } from './download.js';
import { checkWritable, findIfThere, lookUp } from './listing.js';
import type { Session } from './session.js';
import { Tally, type TransferOptions, type TransferReport } from './transfer.js';
import { type Blocks, Upload } from './upload.js';

const FARTHEST_DATE_MS = 2 ** 52 - 1;

export interface ReadOptions {
  /** The first byte. A negative one counts from the file's end. */
  start?: number | undefined;
  /** The last byte, inclusive as in HTTP and `fs`. It may lie beyond the file's end. */
  end?: number | undefined;
  signal?: AbortSignal | undefined;
}

export interface WriteOptions extends Pick<TransferOptions, 'signal' | 'onProgress'> {
  /** By default, now. */
  mtime?: Date | undefined;
  executable?: boolean | undefined;
}

export function readStream(
  session: Session,
  downloader: Downloader,
  path: string,
  options: ReadOptions,
): Readable {
  const scope = session.scope(options.signal);
  const blocks = contentOf(session, downloader, path, { ...options, signal: scope.signal });
  return new Readable({
    read() {
      blocks.next().then(
        ({ value }) => this.push(value ?? null),
        (error: unknown) => this.destroy(toError(error)),
      );
    },
    // At once, and not after the block that is on its way: a player abandons ranges all the time.
    destroy(error, done) {
      scope.end();
      void blocks.return(undefined).finally(() => done(error));
    },
  });
}

async function* contentOf(
  session: Session,
  downloader: Downloader,
  typed: string,
  options: ReadOptions & { signal: AbortSignal },
): AsyncGenerator<Buffer, undefined> {
  const { start: first = 0, end: last = Infinity, signal } = options;
  if (
    !Number.isSafeInteger(first) ||
    last < Math.max(0, first) ||
    !(Number.isInteger(last) || last === Infinity)
  ) {
    throw new LanStoreError('invalid-argument', `${first}-${last} is not a range of bytes.`);
  }
  const { path, entry } = await lookUp(session, normalizePath(typed), signal);
  const { version, size, target } = entry;
  if (target !== undefined)
    throw new LanStoreError(
      'invalid-argument',
      `${path} is a symlink to ${target}, and is not followed.`,
    );
  if (!version) throw new LanStoreError('is-a-directory', `${path} is a folder, not a file.`);
  const start = first < 0 ? Math.max(0, size + first) : first;
  if (start > 0 && start >= size) {
    throw new LanStoreError(
      'invalid-argument',
      `${path} has ${size} bytes, so a range cannot start at byte ${start}.`,
    );
  }
  const end = Math.min(size, last + 1);
  const wanted = {
    version: version.id,
    start,
    end,
    blake3: end - start === size ? version.blake3 : undefined,
  };
  for await (const piece of downloader.read(end > start ? [wanted] : [], { signal })) {
    if ('error' in piece)
      throw new LanStoreError(piece.error.code, `Cannot read ${path}. ${piece.error.message}`);
    yield* piece.data;
  }
}

/** Stores what `blocks` yields as the next version of a file. If it throws, nothing is published. */
export async function writeFrom(
  session: Session,
  typed: string,
  blocks: Blocks,
  options: WriteOptions,
): Promise<TransferReport> {
  const path = normalizePath(typed);
  const facts = {
    mtimeMs: options.mtime?.getTime() ?? session.clock.wallMs(),
    executable: options.executable ?? false,
  };
  if (!(Math.abs(facts.mtimeMs) <= FARTHEST_DATE_MS))
    throw new LanStoreError('invalid-argument', 'The mtime is not a valid date.');
  // Before a pipe has been drained for nothing.
  const found = await session.within(options.signal, (signal) =>
    findIfThere(session, path, signal),
  );
  if (typed.endsWith('/') || found?.entry.type === 'directory') {
    throw new LanStoreError('is-a-directory', `${typed} names a folder. Give the file's own name.`);
  }
  await session.within(options.signal, (signal) =>
    checkWritable(session, [{ path, bytes: 0 }], signal),
  );
  const tally = new Tally(path, options);
  await Upload.run(session, tally, options.signal, (upload) =>
    upload.addFile(path, bytesOnly(blocks), facts),
  );
  return tally.finish();
}

async function* bytesOnly(
  blocks: AsyncIterable<unknown> | Iterable<unknown>,
): AsyncGenerator<Uint8Array> {
  if (!(Symbol.asyncIterator in Object(blocks) || Symbol.iterator in Object(blocks)))
    blocks = [blocks];
  for await (const block of blocks) {
    if (typeof block === 'string') yield Buffer.from(block);
    else if (block instanceof Uint8Array) yield block;
    else throw new LanStoreError('invalid-argument', 'The content must come as bytes or strings.');
  }
}

/** `finish` comes once the file is durable. A stream that is destroyed before that publishes nothing. */
export function writeStream(session: Session, path: string, options: WriteOptions): Writable {
  const scope = new Scope(options.signal);
  const buffer = new PassThrough({ highWaterMark: MIB });
  const stored = writeFrom(session, path, buffer, { ...options, signal: scope.signal });
  const stream = new Writable({
    // A copy, since a writer may reuse its block once it is called back.
    write: (block: Buffer, _, done) => void buffer.write(Buffer.from(block), done),
    final(done) {
      buffer.end();
      stored.then(() => done(), done);
    },
    destroy(error, done) {
      scope.end();
      buffer.destroy();
      done(error);
    },
  });
  stored.catch((error: unknown) => stream.destroy(toError(error)));
  return stream;
}
