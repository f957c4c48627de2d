/**
 * The interface that all file operations are written against. The cluster implements it, as do the cache and the
 * journal offline. Outside paths and caching are wrappers that implement it too.
 */
import type { ResponseOf } from '../../protocol/calls.js';
import type { Guard, MergeNote, Operation, OperationOf } from '../../protocol/operations.js';
import type { DownloadOptions, ContentPiece, WantedContent } from './content.js';
import type { Listed, LookupTarget, Walk } from './entries.js';
import type { TransferTracker } from './transfer.js';
import type { Session } from '../cluster/session.js';

/** The bytes of a file. Each block is consumed before the next is asked for, so a source may reuse its buffer. */
export type Blocks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

/**
 * A stream yields this marker to have its bytes so far sent now, so that no pack is held while the source is silent.
 */
export const FLUSH = new Uint8Array(0);

export interface FileAttributes {
  mtimeMs: number;
  executable: boolean;
}

/** A file that can be read more than once. */
export interface FileSource {
  path: string;
  guard?: Guard;
  /** The file's name if `path` turns out to be a folder. Only offline can that be unknown in advance. */
  name?: string;
  /** Calls `use` with the file's blocks. They are read into `space`, and all but the last fill it. */
  read(
    space: Buffer,
    use: (blocks: Blocks, attributes: FileAttributes) => Promise<void>,
  ): Promise<void>;
  /** Is called if the file could not be read. The other files go on. */
  leaveOut(error: unknown): void;
}

/** An operation that carries no file content. */
export type Change = OperationOf<'makeFolder' | 'putSymlink' | 'move' | 'remove' | 'describe'>;

/** Takes the files and changes of one `save`. */
export interface Sink {
  /** Aborts when the upload as a whole has failed. */
  readonly signal: AbortSignal;
  addFile(source: FileSource): Promise<void>;
  addStream(path: string, blocks: Blocks, attributes: FileAttributes): Promise<void>;
  add(change: Change): Promise<void>;
}

export type CopyOperation = OperationOf<'linkFile' | 'makeFolder' | 'putSymlink'>;

/** A copy within the store, from and to normalized paths. */
export interface TreeCopy {
  from: string;
  to: string;
  /** Yields each entry of the source, parents first, with the operation that makes its copy. */
  items: AsyncIterable<{ source: Listed; operation: CopyOperation }>;
}

/** A write at an offset, an append if `at` is undefined, or a change of size. */
export type Edit = { at: number | undefined; parts: Buffer[]; bytes: number } | { size: number };

/** Edits of a file in place, which apply in order and as one version. */
export type FileUpdate = Pick<OperationOf<'updateFile'>, 'path' | 'writer' | 'isFinal'> & {
  edits: Edit[];
};

export interface ReadBackend {
  readonly session: Session;
  lookUp(target: LookupTarget, signal: AbortSignal): Promise<Listed>;
  /** Yields what is in a folder, level by level. Each folder's entries come together, sorted by name. */
  entriesBelow(top: Listed, walk: Walk): AsyncGenerator<Listed>;
  /**
   * Yields each file's pieces together and in order. A file that cannot be read ends with an error piece, and the
   * others go on.
   */
  read<W extends WantedContent>(
    all: AsyncIterable<W> | Iterable<W>,
    options: DownloadOptions,
  ): AsyncGenerator<ContentPiece<W>>;
}

export interface Backend extends ReadBackend {
  /** The state that changes apply to, with no cache in front of it. A change is planned on these reads. */
  readonly uncached: ReadBackend;
  /** Refuses early what saving would refuse. It must be called before every `save` and `copy`. */
  checkWritable(
    targets: { path: string; bytes: number }[],
    signal: AbortSignal,
  ): Promise<ResponseOf<'checkWrite'>>;
  /**
   * Resolves once all that `fill` has added is durable, or has been reported to the tracker as left out. `isPlain`
   * turns deduplication off.
   */
  save(
    tracker: TransferTracker,
    signal: AbortSignal | undefined,
    fill: (sink: Sink) => Promise<void>,
    isPlain?: boolean,
  ): Promise<void>;
  change(change: Change, signal: AbortSignal): Promise<void>;
  /** Resolves as `save` does. Like `update` and `publish`, it needs the cluster. */
  copy(copy: TreeCopy, tracker: TransferTracker, signal: AbortSignal): Promise<void>;
  update(update: FileUpdate, signal: AbortSignal | undefined): Promise<void>;
  /** Hands the catalog one operation that needs no packs, such as a restore. */
  publish(operation: Operation, signal: AbortSignal): Promise<MergeNote | undefined>;
}
