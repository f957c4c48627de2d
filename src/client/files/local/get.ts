/**
 * Fetches a file or a tree to the local disk. A `TreeFetch` holds the state of one run.
 *
 * A file gets its name only once it is whole and checked. Nothing is written below a folder that the run has not made
 * or found to be a real folder, so no symlink leads out of the target. A file that fails is left out, and the rest go
 * on.
 */
import { mkdirSync, statSync, utimesSync } from 'node:fs';
import { dirname, posix, sep } from 'node:path';
import { throwIfAborted } from '../../../base/abort.js';
import { errnoOf, hasCode, LanStoreError, present } from '../../../base/errors.js';
import type { FileAttributes, ReadBackend } from '../../backend/backend.js';
import {
  cannotRead,
  type ContentPiece,
  rangeIn,
  type WantedContent,
} from '../../backend/content.js';
import { rejectPlaceholder, type Listed } from '../../backend/entries.js';
import type { Session } from '../../cluster/session.js';
import {
  TransferTracker,
  type TransferOptions,
  type TransferReport,
} from '../../backend/transfer.js';
import { createYielder } from './yielder.js';
import { localFailure, tryLocal } from './failures.js';
import { isFetched, resumptionOf } from './resume.js';
import { isStream, secondsOf, TargetFile } from './target-file.js';
import { makeFolder, makeSymlink, NameGuard } from './target-tree.js';
import { clearAbandoned } from './temporary.js';

export interface GetOptions extends TransferOptions {
  /** Which version of a file to fetch. By default the latest. */
  version?: number | undefined;
}

interface WantedFile extends WantedContent, FileAttributes {
  file: Listed;
  local: string;
  /** Where a large file is kept until it is whole, so that a later try can go on with it. */
  partial?: string | undefined;
}

/** Fetches a file or tree, naming its target as cp does. */
export function get(
  backend: ReadBackend,
  remote: string,
  local: string,
  options: GetOptions,
): Promise<TransferReport> {
  const { session } = backend;
  return session.within(options.signal, async (signal) => {
    const top = await backend.lookUp({ path: remote, version: options.version }, signal);
    const isFolder = top.entry.type === 'directory';
    if (isFolder && !options.recursive) {
      throw new LanStoreError(
        'is-a-directory',
        `${top.path} is a folder. Use -r to fetch it with all that it holds.`,
      );
    }
    const target = tryLocal('write', local, () => prepareTarget(top, remote, local));
    return new TreeFetch(session, backend, top, target, options, signal).run();
  });
}

interface LocalTarget {
  path: string;
  /** The user gave this very path, so it may be a symlink to a folder, or a device. */
  isNamed: boolean;
  inPlace: boolean;
}

function prepareTarget({ entry }: Listed, remote: string, local: string): LocalTarget {
  if (local === '') throw new LanStoreError('invalid-argument', 'The local path is empty.');
  const isFolder = statSync(local, { throwIfNoEntry: false })?.isDirectory() ?? false;
  const endsInSlash = local.endsWith(sep) || local.endsWith('/');
  // As with cp, `folder/.` stands for what the folder holds.
  const name = /(^|\/)\.\.?\/*$/.test(remote) ? '' : entry.name;
  const goesInside = name !== '' && (isFolder || (endsInSlash && entry.type !== 'directory'));
  if (goesInside) new NameGuard().check(local, name);
  const path = goesInside ? below(local, name) : local;
  const isTree = entry.type === 'directory';
  const folder = isTree && !goesInside ? path : dirname(path);
  const isNew = mkdirSync(folder, { recursive: true }) !== undefined;
  const inPlace = !goesInside && isStream(path);
  const getsFiles = isTree ? !goesInside : !inPlace;
  if (getsFiles && !isNew) clearAbandoned(folder);
  return { path, isNamed: !goesInside, inPlace };
}

/** Not `join`, which would resolve a `..` of the user's without regard to symlinks. */
function below(folder: string, name: string): string {
  return folder.endsWith(sep) ? folder + name : folder + sep + name;
}

class TreeFetch {
  readonly #tracker: TransferTracker;
  readonly #yieldIfDue: () => Promise<void>;
  /** The folders that have been made, by remote path. Nothing is written below any other. */
  readonly #folders = new Map<string, { local: string; mtimeMs: number }>();
  /** The files to fetch again from the start, because the partial file that they resumed from was wrong. */
  readonly #again: WantedFile[] = [];
  #writing: { wanted: WantedFile; file?: TargetFile } | undefined;

  constructor(
    session: Session,
    private readonly backend: ReadBackend,
    private readonly top: Listed,
    private readonly target: LocalTarget,
    options: TransferOptions,
    private readonly signal: AbortSignal,
  ) {
    this.#tracker = new TransferTracker(target.path, options);
    this.#yieldIfDue = createYielder(session.clock);
  }

  async run(): Promise<TransferReport> {
    this.#tracker.expect(this.top.entry.size);
    await this.#fetch(this.#wantedFiles());
    await this.#fetch(this.#again.splice(0));
    // Folders get their times last, since writing into a folder changes its time.
    for (const { local, mtimeMs } of this.#folders.values()) {
      await this.#yieldIfDue();
      this.#attempt(local, () => utimesSync(local, new Date(), secondsOf(mtimeMs)), 'EPERM');
    }
    return this.#tracker.finish();
  }

  async #fetch(files: AsyncIterable<WantedFile> | WantedFile[]): Promise<void> {
    const options = {
      signal: this.signal,
      borrows: true,
      totalBytes: this.top.entry.size,
      onWaking: this.backend.session.warn,
    };
    try {
      for await (const piece of this.backend.read(files, options)) {
        await this.#yieldIfDue();
        await this.#take(piece);
      }
    } finally {
      this.#writing?.file?.suspend();
    }
  }

  /**
   * Walks the tree. Makes its folders, symlinks and empty files, and yields the files whose content must be fetched.
   */
  async *#wantedFiles(): AsyncGenerator<WantedFile> {
    const { top, target, signal } = this;
    const first = this.#attempt(target.path, () => this.#make(top, target.path));
    if (first && (await this.#isNeeded(first))) yield first;
    if (!this.#folders.has(top.path)) return;
    const guard = new NameGuard();
    for await (const listed of this.backend.entriesBelow(top, {
      signal,
      onGap: (path, error) => this.#tracker.leaveOut(path, error),
      descends: ({ path }) => this.#folders.has(path),
    })) {
      await this.#yieldIfDue();
      throwIfAborted(signal);
      const folder = present(this.#folders.get(posix.dirname(listed.path))).local;
      const local = below(folder, listed.entry.name);
      const wanted = this.#attempt(local, () => {
        guard.check(folder, listed.entry.name);
        return this.#make(listed, local);
      });
      if (wanted && (await this.#isNeeded(wanted))) yield wanted;
    }
  }

  /** False if the local file is up to date. If a partial file exists, narrows `wanted` to the rest. */
  async #isNeeded(wanted: WantedFile): Promise<boolean> {
    const { blake3, local, end: size } = wanted;
    if (!blake3 || this.target.inPlace) return true;
    if (await isFetched(local, { ...wanted, size, blake3 }, this.signal)) {
      this.#tracker.countUnchanged(size);
      return false;
    }
    Object.assign(wanted, await resumptionOf(local, size, blake3, this.signal));
    this.#tracker.advance(wanted.start);
    return true;
  }

  #make(listed: Listed, local: string): WantedFile | undefined {
    const { type, size, mtimeMs, version, target } = listed.entry;
    if (type === 'directory') {
      const isPrepared = listed === this.top && this.target.isNamed;
      if (!isPrepared && makeFolder(local) === 'existed') clearAbandoned(local);
      this.#folders.set(listed.path, { local, mtimeMs });
      this.#tracker.countFolder();
      return undefined;
    }
    if (type === 'file') {
      rejectPlaceholder(listed);
      const { executable } = present(version);
      const wanted = { ...rangeIn(listed), file: listed, local, mtimeMs, executable };
      if (size > 0) return wanted;
      this.#open(wanted).finish();
    } else if (this.target.inPlace) {
      throw new LanStoreError(
        'invalid-argument',
        `${listed.path} is a symlink, and cannot be written to ${local}.`,
      );
    } else makeSymlink(local, present(target), mtimeMs);
    this.#tracker.countFile(0);
    return undefined;
  }

  #open(wanted: WantedFile): TargetFile {
    return new TargetFile(wanted.local, wanted, { ...wanted, inPlace: this.target.inPlace });
  }

  async #take(piece: ContentPiece<WantedFile>): Promise<void> {
    const { wanted } = piece;
    if (this.#writing?.wanted !== wanted) {
      this.#writing = {
        wanted,
        file: 'error' in piece ? undefined : this.#attempt(wanted.local, () => this.#open(wanted)),
      };
    } else if (!this.#writing.file) return;
    const { file } = this.#writing;
    try {
      if ('error' in piece) throw cannotRead(wanted.file.path, piece.error);
      if (!file) return;
      await file.write(piece.data);
      this.#tracker.advance(piece.data.reduce((sum, part) => sum + part.length, 0));
      if (!piece.isLast) return;
      file.finish();
      this.#writing = undefined;
      this.#tracker.countFile(wanted.end);
    } catch (error) {
      this.#writing = { wanted };
      const isSuspect = hasCode(error, 'corrupt');
      if ('error' in piece && !isSuspect) file?.suspend();
      else file?.discard();
      if (isSuspect && wanted.start > 0)
        this.#again.push({ ...wanted, start: 0, hasher: undefined });
      else this.#leaveOut('error' in piece ? wanted.file.path : wanted.local, error);
    }
  }

  #attempt<T>(local: string, work: () => T, harmless?: string): T | undefined {
    try {
      return work();
    } catch (error) {
      if (harmless === undefined || errnoOf(error) !== harmless) this.#leaveOut(local, error);
      return undefined;
    }
  }

  /** Reports a path that is left out. A full disk fails the whole run, since the rest would fail too. */
  #leaveOut(path: string, error: unknown): void {
    const failure = localFailure('write', path, error);
    if (failure.code === 'no-space') throw failure;
    this.#tracker.leaveOut(path, failure);
  }
}
