/** Reads and writes the content of a single file, as Node streams or as blocks. */
import { PassThrough, Readable, Writable } from 'node:stream';
import { Scope } from '../../base/abort.js';
import { sleep } from '../../base/clock.js';
import { hasCode, LanStoreError, toError } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import { normalizePath } from '../../base/paths.js';
import type {
  Backend,
  Blocks,
  FileAttributes,
  FileSource,
  ReadBackend,
} from '../backend/backend.js';
import {
  cannotRead,
  type DownloadOptions,
  rangeIn,
  type VersionRange,
} from '../backend/content.js';
import { rejectPlaceholder, type Listed, type LookupTarget } from '../backend/entries.js';
import { findIfThere, pathFor } from '../backend/resolve.js';
import { TransferTracker, type TransferOptions, type TransferReport } from '../backend/transfer.js';

/** A followed file is checked for new bytes this often. */
const FOLLOW_MS = 500;
/** An mtime may lie at most this far from 1970, in either direction. */
const MAX_DATE_MS = 2 ** 52 - 1;

export interface ReadOptions {
  /** Reading starts at this byte. A negative number counts from the file's end. */
  start?: number | undefined;
  /** Reading ends with this byte, which is included, as in HTTP and `fs`. It may lie beyond the file's end. */
  end?: number | undefined;
  /** This version is read. The default is the present one. */
  version?: number | undefined;
  /** If true, the stream never ends, and goes on with whatever is appended to the file. */
  follow?: boolean | undefined;
  signal?: AbortSignal | undefined;
}

export interface WriteOptions extends Pick<TransferOptions, 'signal' | 'onProgress'> {
  /** The file gets this modification time. The default is now. */
  mtime?: Date | undefined;
  executable?: boolean | undefined;
}

export function readStream(backend: Backend, path: string, options: ReadOptions): Readable {
  const scope = backend.session.scope(options.signal);
  // A follower waits for what is new, which a cache cannot have.
  const source = options.follow ? backend.uncached : backend;
  const blocks = contentOf(source, path, { ...options, signal: scope.signal });
  return new Readable({
    read() {
      blocks.next().then(
        ({ value }) => this.push(value ?? null),
        (error: unknown) => this.destroy(toError(error)),
      );
    },
    // The read is aborted at once, without waiting for the block in flight: a player abandons ranges all the time.
    destroy(error, done) {
      scope.end();
      void blocks.return(undefined).finally(() => done(error));
    },
  });
}

async function* contentOf(
  backend: ReadBackend,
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
  if (options.follow && (options.version !== undefined || last !== Infinity))
    throw new LanStoreError(
      'invalid-argument',
      'Only the end of the present version can be followed.',
    );
  const file = await findFile(backend, { path: typed, version: options.version }, signal);
  const { size } = file.entry;
  const start = first < 0 ? Math.max(0, size + first) : first;
  if (start > 0 && start >= size + Number(options.follow === true))
    throw new LanStoreError(
      'invalid-argument',
      `${file.path} has ${size} bytes, so a range cannot start at byte ${start}.`,
    );
  yield* rangeOf(backend, file, start, Math.min(size, last + 1), signal);
  if (options.follow) yield* followFile(backend, typed, file, signal);
}

export async function findFile(
  backend: ReadBackend,
  target: LookupTarget,
  signal: AbortSignal,
): Promise<Listed> {
  const file = await backend.lookUp(target, signal);
  const { path, entry } = file;
  if (entry.target !== undefined)
    throw new LanStoreError(
      'invalid-argument',
      `${path} is a symlink to ${entry.target}, and is not followed.`,
    );
  rejectPlaceholder(file);
  if (!entry.version) throw new LanStoreError('is-a-directory', `${path} is a folder, not a file.`);
  return file;
}

/** Unless `onWaking` says otherwise, the read may wake machines, and says so in a warning. */
export type RangeOptions = Pick<DownloadOptions, 'aheadBytes' | 'onWaking'> &
  Pick<VersionRange, 'neededEnd'>;

export async function* rangeOf(
  backend: ReadBackend,
  file: Listed,
  start: number,
  end: number,
  signal: AbortSignal,
  { neededEnd, ...options }: RangeOptions = {},
): AsyncGenerator<Buffer> {
  const wanted = { ...rangeIn(file, start, end), neededEnd };
  for await (const piece of backend.read(end > start ? [wanted] : [], {
    signal,
    totalBytes: end - start,
    onWaking: backend.session.warn,
    ...options,
  })) {
    if ('error' in piece) throw cannotRead(file.path, piece.error);
    yield* piece.data;
  }
}

/** Resolves once a range can be read, and fails as its read would. It reads one byte. */
export async function untilReadable(
  backend: ReadBackend,
  file: Listed,
  [start, end]: [start: number, end: number],
  signal: AbortSignal,
  onWaking: DownloadOptions['onWaking'],
): Promise<void> {
  const blocks = rangeOf(backend, file, start, Math.min(end, start + 1), signal, {
    neededEnd: end,
    onWaking,
  });
  await blocks.next();
  await blocks.return(undefined);
}

/** The same for a whole file. One that lies outside the cluster is not checked. */
export async function untilFileReadable(
  backend: ReadBackend,
  file: Listed,
  signal: AbortSignal,
  onWaking: DownloadOptions['onWaking'],
): Promise<void> {
  const { version, outside, size } = file.entry;
  if (version && !outside) await untilReadable(backend, file, [0, size], signal, onWaking);
}

/** Follows a file as `tail -F` does: it waits out an outage, and starts over when the file is replaced or shortened. */
async function* followFile(
  backend: ReadBackend,
  path: string,
  first: Listed,
  signal: AbortSignal,
): AsyncGenerator<Buffer> {
  const { session } = backend;
  let { entry: last } = first;
  let position = first.entry.size;
  let hasWarned = false;
  for (;;) {
    await sleep(session.clock, FOLLOW_MS, signal);
    try {
      const file = await findFile(backend, { path }, signal);
      const { id, size, version } = file.entry;
      const isSame = id.equals(last.id);
      if (file.stale || (isSame && version?.number === last.version?.number && position === size))
        continue;
      if (
        !isSame ||
        size < position ||
        (version?.blake3 && version.number !== last.version?.number)
      ) {
        session.warn(`${file.path} has been replaced or shortened, and is shown from its start.`);
        position = 0;
      }
      last = file.entry;
      hasWarned = false;
      for await (const block of rangeOf(backend, file, position, size, signal)) {
        position += block.length;
        yield block;
      }
    } catch (error) {
      if (!hasCode(error, 'not-found', 'unreachable', 'unavailable', 'not-cached')) throw error;
      if (!hasWarned) session.warn(`${error.message} Still following.`);
      hasWarned = true;
    }
  }
}

/** Stores the next version of a file. If a stream throws, nothing is published. */
export async function writeFrom(
  backend: Backend,
  target: string,
  content: Uint8Array | Blocks,
  options: WriteOptions,
  isPlain = false,
): Promise<TransferReport> {
  const { session } = backend;
  const typed = await session.within(options.signal, (signal) => pathFor(backend, target, signal));
  const path = normalizePath(typed);
  const attributes = {
    mtimeMs: options.mtime?.getTime() ?? Math.round(session.clock.wallMs()),
    executable: options.executable ?? false,
  };
  if (!(Math.abs(attributes.mtimeMs) <= MAX_DATE_MS))
    throw new LanStoreError('invalid-argument', 'The mtime is not a valid date.');
  // These checks come first, so that a pipe is not drained for a write that will be refused.
  await session.within(options.signal, async (signal) => {
    const found = await findIfThere(backend, path, signal);
    if (typed.endsWith('/') || found?.entry.type === 'directory')
      throw new LanStoreError(
        'is-a-directory',
        `${typed} names a folder. Give the file's own name.`,
      );
    const bytes = content instanceof Uint8Array ? content.length : 0;
    await backend.checkWritable([{ path, bytes }], signal);
  });
  const tracker = new TransferTracker(path, options);
  await backend.save(
    tracker,
    options.signal,
    (sink) =>
      content instanceof Uint8Array
        ? sink.addFile(sourceOf(path, content, attributes))
        : sink.addStream(path, bytesOnly(content), attributes),
    isPlain,
  );
  return tracker.finish();
}

function sourceOf(path: string, content: Uint8Array, attributes: FileAttributes): FileSource {
  return {
    path,
    read: ({ length }, use) =>
      use(
        Array.from({ length: Math.ceil(content.length / length) }, (_, at) =>
          content.subarray(at * length, (at + 1) * length),
        ),
        attributes,
      ),
    leaveOut(error) {
      throw error;
    },
  };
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

/**
 * Returns a stream that emits `finish` once the file is durable. If it is destroyed before its end, nothing is
 * published.
 */
export function writeStream(
  store: (blocks: Blocks, signal: AbortSignal) => Promise<unknown>,
  signal: AbortSignal | undefined,
): Writable {
  const scope = new Scope(signal);
  const buffer = new PassThrough({ highWaterMark: MIB });
  const stored = store(buffer, scope.signal);
  const stream = new Writable({
    // The block is copied, since a writer may reuse it once it is called back.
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
