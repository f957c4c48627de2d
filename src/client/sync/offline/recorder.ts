import { posix } from 'node:path';
import { throwIfAborted } from '../../../base/abort.js';
import { LanStoreError, present, toError } from '../../../base/errors.js';
import { createHasher } from '../../../base/hash.js';
import { childPath, isWithin, normalizePath, pathOf, splitPath } from '../../../base/paths.js';
import type { Random } from '../../../base/random.js';
import type { Guard, OperationOf } from '../../../protocol/operations.js';
import type { Blocks, Change, FileAttributes, FileSource, Sink } from '../../backend/backend.js';
import { BLOCK_BYTES } from '../../write/saver.js';
import { TransferTracker } from '../../backend/transfer.js';
import { WriteBatch } from './write-batch.js';
import { BlobWriter } from './blobs.js';
import { MAX_JOURNAL_CHANGES, type JournalOperation } from './journal.js';
import { LocalState } from './local-state.js';
import { type OverlayItem, missing, Overlay } from './overlay.js';

/** Checks changes against the user's own view, as the cluster would, and writes them to the journal. */
export class Recorder implements Sink {
  readonly #batch: WriteBatch;
  readonly #space = Buffer.allocUnsafe(BLOCK_BYTES);

  constructor(
    private readonly local: LocalState,
    /** It may be rebuilt while a file is being recorded. */
    private readonly overlay: () => Overlay,
    private readonly random: Random,
    private readonly tracker: TransferTracker,
    readonly signal: AbortSignal,
  ) {
    this.#batch = new WriteBatch(local.journal.database);
  }

  async addFile(source: FileSource): Promise<void> {
    try {
      await source.read(this.#space, (blocks, facts) => this.#addContent(source, blocks, facts));
    } catch (error) {
      throwIfAborted(this.signal);
      if (this.#failure) throw this.#failure;
      source.leaveOut(error);
    }
  }

  addStream(path: string, blocks: Blocks, facts: FileAttributes): Promise<void> {
    return this.#addContent({ path }, blocks, facts);
  }

  add(change: Change): Promise<void> {
    throwIfAborted(this.signal);
    const operation = this.#checked(change);
    if (operation) {
      const recorded = { operation, content: null, size: 0 };
      this.overlay().apply(recorded);
      this.#writing(() => this.#batch.add(() => this.local.journal.add(recorded)));
    }
    if (change.kind === 'makeFolder') this.tracker.countFolder();
    else this.tracker.countFile(0);
    return Promise.resolve();
  }

  /** Makes all of it durable. */
  finish(): void {
    this.#writing(() => this.#batch.flush());
  }

  /** The journal's own, after which nothing that was gathered can be counted on. */
  #failure: Error | undefined;

  #writing(work: () => void): void {
    if (this.#failure) throw this.#failure;
    try {
      work();
    } catch (error) {
      throw (this.#failure = toError(error));
    }
  }

  async #addContent(
    { path, name }: Pick<FileSource, 'path' | 'name'>,
    blocks: Blocks,
    facts: FileAttributes,
  ): Promise<void> {
    const { journal } = this.local;
    const there = this.#leafAt(path);
    const writer = new BlobWriter(journal.blobs, this.#batch);
    const hasher = createHasher();
    let size = 0;
    try {
      for await (const block of blocks) {
        throwIfAborted(this.signal);
        hasher.update(Buffer.from(block.buffer, block.byteOffset, block.length));
        size += block.length;
        this.#writing(() => writer.append(block));
        this.tracker.advance(block.length);
      }
    } catch (error) {
      this.#writing(() => writer.abandon());
      throw error;
    }
    const content = hasher.digestBuffer();
    const guard = this.#guardOf(path);
    const { version, mtimeMs } = there?.entry ?? {};
    if (
      there?.isWaiting &&
      version?.blake3?.equals(content) &&
      mtimeMs === facts.mtimeMs &&
      version.executable === facts.executable
    ) {
      this.#writing(() => writer.abandon());
      this.tracker.report.unchanged++;
    } else {
      const seen = guard.entry && guard.version && this.local.cache.seenVersion(guard.entry);
      const operation = {
        kind: 'linkFile',
        path,
        ...facts,
        guard: {
          ...guard,
          version: seen ?? guard.version,
          name: guard.entry || guard.isNew ? undefined : name,
        },
      } as const;
      const recorded = { operation, content, size };
      this.overlay().apply(recorded);
      this.#writing(() => writer.finish(content, size, () => journal.add(recorded)));
    }
    this.tracker.countFile(size);
  }

  /** Undefined if it would change nothing. */
  #checked(change: Change): JournalOperation | undefined {
    const { path } = change;
    const there = this.#at(path);
    const guard = this.#guardOf(path);
    switch (change.kind) {
      case 'putSymlink':
        return this.#leafAt(path)?.entry.target === change.target
          ? undefined
          : { ...change, guard };
      case 'makeFolder':
        if (there && (!change.parents || there.entry.type !== 'directory'))
          throw new LanStoreError('exists', `${path} exists already.`);
        if (!change.parents) this.#checkParentOf(path);
        return there ? undefined : { ...change, guard };
      case 'remove': {
        const item = this.#existing(path, 'removed');
        if (
          !change.recursive &&
          item.entry.holds &&
          (!this.overlay().isWhole(item) || this.overlay().children(item).length > 0)
        )
          throw new LanStoreError(
            'is-a-directory',
            `${path} is a folder that is not empty, or not cached. Use -r to remove it all.`,
          );
        // Its entry may be newer than what the user has been shown of its contents.
        const slot = Math.min(
          guard.slot,
          item.cachedAt === undefined ? Infinity : this.local.cache.oldestSlot(item.cachedAt),
        );
        return { ...change, guard: { ...guard, slot } };
      }
      case 'describe':
        this.#existing(path, 'changed');
        return { ...change, guard };
      case 'move':
        return this.#checkedMove(change, guard);
    }
  }

  #checkedMove(
    { path, to: typed, asVersion }: OperationOf<'move'>,
    guard: Guard,
  ): JournalOperation {
    const source = this.#existing(path, 'moved');
    const named = this.#at(typed);
    const goesInside =
      typed.endsWith('/') || (named?.entry.type === 'directory' && named !== source);
    const to = normalizePath(goesInside ? childPath(typed, source.entry.name) : typed);
    const target = this.#at(to);
    this.#checkParentOf(to);
    if (target !== source && isWithin(to, path))
      throw new LanStoreError('invalid-argument', `${path} cannot be moved into itself.`);
    if (target && target !== source && (target.entry.holds ?? source.entry.holds))
      throw new LanStoreError(
        'exists',
        `${to} exists already. Remove it first, or choose another name.`,
      );
    return {
      kind: 'move',
      path,
      to,
      guard,
      replaces: target && this.#guardOf(to),
      asVersion: asVersion && target !== source && target?.entry.type === 'file',
    };
  }

  #guardOf(path: string): Guard {
    if (this.overlay().changeCount >= MAX_JOURNAL_CHANGES)
      throw new LanStoreError(
        'limit-exceeded',
        `The journal holds at most ${MAX_JOURNAL_CHANGES} changes. Run "lanstore sync".`,
      );
    const known = this.overlay().find(path)?.known ?? {
      slot: 0,
      isNew: this.overlay().wasFree(path),
    };
    return { ...known, name: undefined, tag: this.random.bytes(6).readUIntLE(0, 6) };
  }

  /** Throws if a file is in the way to it. */
  #at(path: string): OverlayItem | undefined {
    const names = splitPath(path);
    const chain = this.overlay().chain(path);
    const { type } = present(chain.at(-1)).entry;
    if (chain.length > names.length || type === 'directory') return chain[names.length];
    throw new LanStoreError(
      'not-a-directory',
      `${pathOf(names.slice(0, chain.length - 1))} is a ${type}, not a folder.`,
    );
  }

  #leafAt(path: string): OverlayItem | undefined {
    const there = this.#at(path);
    if (there?.entry.type !== 'directory') return there;
    throw new LanStoreError('is-a-directory', `${path} is a folder, and a file cannot replace it.`);
  }

  #existing(path: string, verb: string): OverlayItem {
    if (path === '/') throw new LanStoreError('invalid-argument', `/ cannot be ${verb}.`);
    const item = this.#at(path);
    if (item) return item;
    throw missing(this.overlay(), path);
  }

  /** One that is not cached may well be there. */
  #checkParentOf(path: string): void {
    const parent = posix.dirname(path);
    if (!this.#at(parent) && this.overlay().wasFree(parent)) throw missing(this.overlay(), parent);
  }
}
