/**
 * Records changes in the journal while offline. A `Recorder` lives for one save.
 *
 * Each change is checked by the file rules against the user's own view, and gets a guard: what this machine knew of
 * its path. Changes are written in batches, and all are durable once `finish` returns.
 */
import { posix } from 'node:path';
import { throwIfAborted } from '../../../base/abort.js';
import { LanStoreError, toError } from '../../../base/errors.js';
import * as rules from '../../../base/file-rules.js';
import { createHasher } from '../../../base/hash.js';
import { childPath, isWithin, normalizePath, splitPath } from '../../../base/paths.js';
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

export class Recorder implements Sink {
  readonly #batch: WriteBatch;
  readonly #space = Buffer.allocUnsafe(BLOCK_BYTES);
  /** A failed write to the journal, after which nothing that was gathered can be counted on. */
  #failure: Error | undefined;

  constructor(
    private readonly local: LocalState,
    /** The overlay may be rebuilt while a file is being recorded, so it is asked for each time. */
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

  /** Makes all recorded changes durable. */
  finish(): void {
    this.#writing(() => this.#batch.flush());
  }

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
      guard.version = seen ?? guard.version;
      if (!guard.entry && !guard.isNew) guard.name = name;
      const operation = { kind: 'linkFile', path, ...facts, guard } as const;
      const recorded = { operation, content, size };
      this.overlay().apply(recorded);
      this.#writing(() => writer.finish(content, size, () => journal.add(recorded)));
    }
    this.tracker.countFile(size);
  }

  /** Checks a change, and gives it its guard. Undefined if it would change nothing. */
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
        if (!rules.checkMakeFolder(path, there?.entry.type, change.parents)) return undefined;
        if (!change.parents) this.#checkParentOf(path);
        return { ...change, guard };
      case 'remove': {
        const item = this.#existing(path, 'removed');
        if (!change.recursive && item.entry.holds) this.#checkEmpty(path, item);
        // A folder's entry may be newer than the listings that the user has seen of its contents.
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
    const isInside = rules.movesInside(typed.endsWith('/'), named?.entry.type, named === source);
    const to = normalizePath(isInside ? childPath(typed, source.entry.name) : typed);
    const target = this.#at(to);
    this.#checkParentOf(to);
    const replaces = rules.checkMove({
      from: path,
      to,
      source: source.entry.type,
      target: target?.entry.type,
      isSame: target === source,
      isBelowSource: target !== source && isWithin(to, path),
    });
    return {
      kind: 'move',
      path,
      to,
      guard,
      replaces: target && this.#guardOf(to),
      asVersion: asVersion && replaces && target?.entry.type === 'file',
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

  /** The item at a path. Throws if a file or symlink is on the way to it. */
  #at(path: string): OverlayItem | undefined {
    const names = splitPath(path);
    const chain = this.overlay().chain(path);
    if (chain.length <= names.length)
      rules.checkFolder(names.slice(0, chain.length - 1), chain.at(-1)?.entry.type);
    return chain[names.length];
  }

  #leafAt(path: string): OverlayItem | undefined {
    const there = this.#at(path);
    rules.checkWrite(path, there?.entry.type);
    return there;
  }

  /** A folder whose listing is not cached may hold anything, and so does not count as empty. */
  #checkEmpty(path: string, folder: OverlayItem): void {
    rules.checkRemove(path, this.overlay().children(folder).length > 0, false);
    if (this.overlay().isWhole(folder)) return;
    throw new LanStoreError(
      'is-a-directory',
      `${path} is a folder that is not empty, or not cached. Use -r to remove it all.`,
    );
  }

  #existing(path: string, verb: string): OverlayItem {
    if (path === '/') throw rules.rootIsFixed(verb);
    const item = this.#at(path);
    if (item) return item;
    throw missing(this.overlay(), path);
  }

  /** Refuses a parent only if it is known to be missing. One that is not cached may well exist. */
  #checkParentOf(path: string): void {
    const parent = posix.dirname(path);
    if (!this.#at(parent) && this.overlay().wasFree(parent)) throw missing(this.overlay(), parent);
  }
}
