/** What the file operations need of the cluster, or offline of the cache and the journal. */
import type { Guard, OperationOf } from '../../protocol/operations.js';
import type { DownloadOptions, ContentPiece, WantedContent } from './content.js';
import type { Listed, LookupTarget, Walk } from './entries.js';
import type { TransferTracker } from './transfer.js';

/** A block is read before the next is asked for, so a source may reuse its buffer. */
export type Blocks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

/** Among a stream's blocks: what has come so far is sent now, so that no pack is held while the source is silent. */
export const FLUSH = new Uint8Array(0);

export interface FileAttributes {
  mtimeMs: number;
  executable: boolean;
}

/** A file that can be read more than once. */
export interface FileSource {
  path: string;
  guard?: Guard | undefined;
  /** What to call it if `path` is a folder's. Only offline can that be unknown. */
  name?: string | undefined;
  /** Its blocks come in `space`, each full but the last. */
  read(space: Buffer, use: (blocks: Blocks, facts: FileAttributes) => Promise<void>): Promise<void>;
  /** Told if it could not be read. The other files go on. */
  leaveOut(error: unknown): void;
}

/** An operation that brings no bytes. */
export type Change = OperationOf<'makeFolder' | 'putSymlink' | 'move' | 'remove' | 'describe'>;

export interface Sink {
  /** Aborts when the upload as a whole has failed. */
  readonly signal: AbortSignal;
  addFile(source: FileSource): Promise<void>;
  addStream(path: string, blocks: Blocks, facts: FileAttributes): Promise<void>;
  add(change: Change): Promise<void>;
}

export interface ReadBackend {
  lookUp(target: LookupTarget, signal: AbortSignal): Promise<Listed>;
  entriesBelow(top: Listed, walk: Walk): AsyncGenerator<Listed>;
  read<W extends WantedContent>(
    all: AsyncIterable<W> | Iterable<W>,
    options: DownloadOptions,
  ): AsyncGenerator<ContentPiece<W>>;
}

export interface Backend extends ReadBackend {
  /** Refuses early what saving would refuse. */
  checkWritable(targets: { path: string; bytes: number }[], signal: AbortSignal): Promise<void>;
  /** Resolves once all that `fill` has added is durable, or has been reported to the tally. `isPlain` sends it whole. */
  save(
    tracker: TransferTracker,
    signal: AbortSignal | undefined,
    fill: (sink: Sink) => Promise<void>,
    isPlain?: boolean,
  ): Promise<void>;
  change(change: Change, signal: AbortSignal): Promise<void>;
}
