/**
 * Sends a journal's changes to exposed and attached paths, one at a time. A `Replay` owns one for its run.
 *
 * Nothing there keeps versions, so a file that someone else has changed meanwhile is neither replaced nor removed.
 * Nothing there remembers batches either, so a change may be repeated after a kill.
 */
import { hasCode, LanStoreError } from '../../../base/errors.js';
import { numberedPath } from '../../../base/paths.js';
import { OUTSIDE_BLOCK_BYTES } from '../../../protocol/calls/portal-calls.js';
import type { Guard, MergeNote } from '../../../protocol/operations.js';
import type { Entry } from '../../../protocol/records.js';
import type { FileSource } from '../../backend/backend.js';
import { findIfThere } from '../../backend/resolve.js';
import type { Remote } from '../../remote.js';
import { Cache } from './cache.js';
import type { JournalOperation } from './journal.js';

export class OutsideReplay {
  /** The numbered names that this run has given to files whose own name was taken. */
  readonly #numberedNames = new Set<string>();

  constructor(
    private readonly remote: Remote,
    private readonly cache: Cache,
    private readonly signal: AbortSignal,
  ) {}

  async write(
    { path, guard }: { path: string; guard: Guard },
    source: FileSource,
  ): Promise<MergeNote | undefined> {
    const free = await this.#freeName(path, guard);
    await source.read(Buffer.allocUnsafe(OUTSIDE_BLOCK_BYTES), async (blocks, facts) => {
      await this.remote.outside.write(free, blocks, facts, this.signal);
    });
    await this.#noteOwn(free);
    return free === path ? undefined : { kind: 'renamed', path: free };
  }

  async change(
    operation: Exclude<JournalOperation, { kind: 'linkFile' }>,
  ): Promise<MergeNote | undefined> {
    const { path, guard } = operation;
    const there = await this.#find(path);
    const isAsKnown = there !== undefined && this.#isAsKnown(there, guard);
    if (operation.kind === 'remove') {
      if (there?.version && !isAsKnown) return { kind: 'kept', path };
      return this.#remove(path, operation.recursive);
    }
    const isMove = operation.kind === 'move';
    const to = isMove ? await this.#freeName(operation.to, operation.replaces) : path;
    await this.remote.outside.change(isMove ? { ...operation, to } : operation, this.signal);
    if (isAsKnown) await this.#noteOwn(to);
    return isMove && to !== operation.to ? { kind: 'renamed', path: to } : undefined;
  }

  async #remove(path: string, recursive: boolean): Promise<MergeNote | undefined> {
    try {
      await this.remote.outside.change({ kind: 'remove', path, recursive: false }, this.signal);
      return undefined;
    } catch (error) {
      if (!hasCode(error, 'is-a-directory')) throw error;
      if (!recursive) return { kind: 'kept', path };
      throw new LanStoreError(
        'outside',
        `${path} lies outside the cluster, and may hold new files. Remove it while you are online.`,
      );
    }
  }

  async #freeName(path: string, guard: Guard | undefined): Promise<string> {
    const there = await this.#find(path);
    if (!there || this.#isAsKnown(there, guard)) return path;
    for (let count = 1; ; count++) {
      const name = numberedPath(path, count);
      const other = await this.#find(name);
      if (other && !(this.#numberedNames.has(name) && this.cache.isOwn(other))) continue;
      this.#numberedNames.add(name);
      return name;
    }
  }

  #isAsKnown(entry: Entry, guard: Guard | undefined): boolean {
    return (
      this.cache.isOwn(entry) ||
      (entry.version !== undefined && guard?.version?.equals(entry.version.id) === true)
    );
  }

  async #noteOwn(path: string): Promise<void> {
    const entry = await this.#find(path);
    if (entry?.version) this.cache.noteOwn(entry);
  }

  async #find(path: string): Promise<Entry | undefined> {
    return (await findIfThere(this.remote, path, this.signal))?.entry;
  }
}
