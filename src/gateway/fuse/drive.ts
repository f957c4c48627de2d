/**
 * Translates the calls of a file system into operations on the store. Its paths are paths in the store.
 *
 * A mount has one `Drive`, which owns the open files. All handles of a path, in any Unicode spelling, share one
 * `OpenFile`, which is closed with the last of them.
 */
import { constants } from 'node:fs';
import { posix } from 'node:path';
import type { Cancel } from '../../base/clock.js';
import { unwatched } from '../../base/deferred.js';
import { fallBackTo, messageOf } from '../../base/errors.js';
import { childPath, isWithin, nameKey, numberedPath, rebased } from '../../base/paths.js';
import {
  rejectPlaceholder,
  type FileAttributes,
  type Listed,
  LiveView,
} from '../../client/index.js';
import { systemError } from './errno.js';
import { type Attributes, OpenFile } from './open-file.js';

const MAX_HANDLES = 4096;
/** When an open file is removed or replaced, libfuse hides it instead, by renaming it to such a name. */
const HIDDEN_NAME = /\/\.fuse_hidden[0-9a-f]{16}$/;
/** How long a hidden file stays in the store, in case a rename to its name follows. */
const VACATED_MS = 50;

export class Drive {
  readonly #byPath = new Map<string, OpenFile>();
  readonly #byHandle = new Map<number, OpenFile>();
  /**
   * The former names of hidden files, which are still in the store. A file that is renamed to one of them in time
   * becomes its next version, so the name keeps its history.
   */
  readonly #vacated = new Map<string, { file: OpenFile; cancel: Cancel }>();
  /** Open files that libfuse believes replaced, though only their spelling has changed, by their hidden names. */
  readonly #respelled = new Map<string, OpenFile>();
  #lastHandle = 0;

  constructor(
    private readonly view: LiveView,
    private readonly folder: string,
  ) {}

  async attributes(path: string): Promise<Attributes> {
    const respelled = this.#respelled.get(posix.basename(path));
    if (respelled) return respelled;
    const known = this.#byPath.get(nameKey(path));
    if (known?.isLocalOnly) return known;
    const listed = await this.#findOrFail(path);
    // The file is looked up again: the kernel does not wait for a release, so it may have been closed meanwhile.
    const file = this.#byPath.get(nameKey(path));
    if (file?.isLocalOnly) return file;
    const { type, size, mtimeMs, version, target, outside } = listed.entry;
    if (version && file?.isOutdatedBy(listed)) {
      // The kernel has one size and one cache for a name, so a new version shows only after the last close. A file that
      // was changed in place shows its change at once, for `tail -f`.
      if (version.blake3 && !outside) return file;
      await file.adopt(listed);
    }
    return {
      type,
      size: target === undefined ? (version ? size : 4096) : Buffer.byteLength(target),
      mtimeMs,
      executable: version?.executable ?? false,
    };
  }

  async list(path: string): Promise<string[]> {
    const names = (await this.view.list(path))
      .map(({ name }) => name)
      .filter((name) => !this.#vacated.has(nameKey(childPath(path, name))));
    const unsaved = [...this.#byPath.values()]
      .filter((file) => !file.isDetached && nameKey(posix.dirname(file.path)) === nameKey(path))
      .map((file) => posix.basename(file.path));
    return [...new Map([...unsaved, ...names].map((name) => [nameKey(name), name])).values()];
  }

  async readLink(path: string): Promise<string> {
    const { target } = (await this.#findOrFail(path)).entry;
    if (target === undefined) throw systemError('EINVAL');
    return target;
  }

  async open(path: string, flags: number): Promise<number> {
    if (flags & (constants.O_WRONLY | constants.O_RDWR)) await this.view.checkWritable(path, 0);
    const stored = this.#byPath.has(nameKey(path)) ? undefined : await this.#findOrFail(path);
    if (stored) rejectPlaceholder(stored);
    return this.#handleFor(path, stored);
  }

  async create(path: string, mode: number): Promise<number> {
    await this.#prepareName(path);
    await this.view.checkWritable(posix.dirname(path), 0);
    const handle = this.#handleFor(path, undefined);
    this.file(handle).executable = (mode & constants.S_IXUSR) !== 0;
    return handle;
  }

  file(handle: number): OpenFile {
    const file = this.#byHandle.get(handle);
    if (file) return file;
    throw systemError('EBADF');
  }

  async flush(handle: number): Promise<void> {
    const file = this.file(handle);
    if (file.unsaved === 'written') await file.save();
  }

  async sync(handle: number): Promise<void> {
    const file = this.file(handle);
    await file.save();
    await this.view.flush(file.path);
  }

  async release(handle: number): Promise<void> {
    const file = this.file(handle);
    this.#byHandle.delete(handle);
    try {
      if (file.handles === 1) await file.save();
    } finally {
      if (--file.handles === 0) {
        if (this.#byPath.get(nameKey(file.path)) === file) this.#byPath.delete(nameKey(file.path));
        await file.close();
      }
    }
  }

  async truncate(path: string, size: number): Promise<void> {
    const handle = await this.open(path, constants.O_WRONLY);
    await this.file(handle)
      .truncate(size)
      .finally(() => this.release(handle));
  }

  async describe(path: string, attributes: Partial<FileAttributes>): Promise<void> {
    const file = this.#byPath.get(nameKey(path));
    const now = await this.attributes(path);
    const { mtimeMs = now.mtimeMs, executable = now.executable } = attributes;
    if (mtimeMs === now.mtimeMs && (now.type !== 'file' || executable === now.executable)) return;
    if (!file?.isLocalOnly)
      await this.view.change({ kind: 'describe', path, ...attributes, properties: [] });
    if (file) Object.assign(file, attributes);
  }

  async makeFolder(path: string): Promise<void> {
    await this.#prepareName(path);
    await this.view.change({ kind: 'makeFolder', path, parents: false, mtimeMs: Date.now() });
  }

  async makeSymlink(path: string, target: string): Promise<void> {
    await this.#prepareName(path);
    if ((await this.#findOrFail(posix.dirname(path))).entry.outside) throw systemError('EPERM');
    await this.view.change({ kind: 'putSymlink', path, target, mtimeMs: Date.now() });
  }

  async remove(path: string): Promise<void> {
    if (this.#respelled.delete(posix.basename(path))) return;
    const file = this.#byPath.get(nameKey(path));
    this.#byPath.delete(nameKey(path));
    await file?.detach();
    if (!HIDDEN_NAME.test(path) && (!file || (await this.view.find(path))))
      await this.view.change({ kind: 'remove', path, recursive: false });
  }

  async removeFolder(path: string): Promise<void> {
    for (const key of this.#vacated.keys()) await this.#removeVacated(key);
    if ((await this.list(path)).length > 0) throw systemError('ENOTEMPTY');
    await this.view.change({ kind: 'remove', path, recursive: false });
  }

  async rename(from: string, to: string): Promise<void> {
    const isRespelling = nameKey(from) === nameKey(to);
    if (isRespelling) this.#unhide(from);
    const file = this.#byPath.get(nameKey(from));
    if (file && HIDDEN_NAME.test(to)) return this.#hide(file, to);
    checkName(to);
    for (const key of this.#vacated.keys()) if (key !== nameKey(to)) await this.#removeVacated(key);
    this.#vacated.get(nameKey(to))?.cancel();
    try {
      await file?.save();
      const source = await this.#findOrFail(from);
      const target = await this.view.find(to);
      await this.#checkSameStorage(from, to);
      if (source.entry.holds && target?.entry.holds && !isRespelling) await this.removeFolder(to);
      await this.view.change({ kind: 'move', path: from, to, asVersion: true });
    } finally {
      this.#vacated.delete(nameKey(to));
    }
    if (!isRespelling) void unwatched(this.#byPath.get(nameKey(to))?.detach() ?? Promise.resolve());
    for (const open of [...this.#byPath.values()].filter(({ path }) => isWithin(path, from)))
      this.#rekey(open, rebased(open.path, from, to));
  }

  /** Saves all unsaved files. Call it once the drive is unmounted. */
  async saveAll(): Promise<void> {
    for (const file of this.#byPath.values()) file.stopWaiting();
    for (const key of this.#vacated.keys()) await this.#removeVacated(key);
    const open = new Set(this.#byHandle.values());
    for (const file of [...this.#byPath.values()])
      await (open.has(file) ? this.#saveUnderNewName(file) : file.save()).catch((error: unknown) =>
        this.view.session.warn(`${file.path} is not saved. ${messageOf(error)}`),
      );
  }

  /**
   * Saves a file that is still open under a free name, since it may be half written and must not replace a whole one.
   */
  async #saveUnderNewName(file: OpenFile): Promise<void> {
    await file.settled();
    if (!file.unsaved || file.isDetached || file.size === 0) return;
    const { path } = file;
    for (let count = 1; await this.view.find(file.path); count++)
      file.path = numberedPath(path, count);
    await file.save();
    this.view.session.warn(`${path} was still open. What had been written is in ${file.path}.`);
  }

  async #hide(file: OpenFile, hidden: string): Promise<void> {
    const { path } = file;
    await this.view.checkWritable(posix.dirname(path), 0);
    await file.detach();
    this.#rekey(file, hidden);
    const later = (): void =>
      void this.#removeVacated(nameKey(path)).catch((error: unknown) =>
        this.view.session.warn(messageOf(error)),
      );
    const cancel = this.view.session.clock.after(VACATED_MS, later);
    this.#vacated.set(nameKey(path), { file, cancel });
  }

  /**
   * Undoes `#hide`. Before a rename to another spelling of the same name, libfuse hides the file that is open under
   * that spelling, which is the very file being renamed.
   */
  #unhide(path: string): void {
    const vacated = this.#vacated.get(nameKey(path));
    if (!vacated || vacated.file.handles === 0) return;
    const { file, cancel } = vacated;
    cancel();
    this.#vacated.delete(nameKey(path));
    this.#respelled.set(posix.basename(file.path), file);
    file.isDetached = false;
    this.#rekey(file, path);
  }

  async #removeVacated(key: string): Promise<void> {
    const vacated = this.#vacated.get(key);
    if (!vacated) return;
    vacated.cancel();
    await this.view
      .change({ kind: 'remove', path: key, recursive: false })
      .catch(fallBackTo(undefined, 'not-found', 'not-cached'))
      .finally(() => this.#vacated.delete(key));
  }

  /** Refuses a move into, out of or between portals with EXDEV, so that `mv` copies as it does between two disks. */
  async #checkSameStorage(...paths: string[]): Promise<void> {
    const portals = await Promise.all(
      paths.map(async (path) => {
        let top: string | undefined;
        for (
          let at = posix.dirname(path);
          at !== '/' && (await this.view.find(at))?.entry.outside;
          at = posix.dirname(at)
        )
          top = at;
        return top;
      }),
    );
    if (portals[0] !== portals[1]) throw systemError('EXDEV');
  }

  async #prepareName(path: string): Promise<void> {
    checkName(path);
    await this.#removeVacated(nameKey(path));
  }

  #rekey(file: OpenFile, path: string): void {
    this.#byPath.delete(nameKey(file.path));
    this.#byPath.set(nameKey((file.path = path)), file);
  }

  #handleFor(path: string, stored: Listed | undefined): number {
    if (this.#byHandle.size >= MAX_HANDLES) throw systemError('ENFILE');
    const file =
      this.#byPath.get(nameKey(path)) ?? new OpenFile(this.view, this.folder, path, stored);
    this.#byPath.set(nameKey(path), file);
    file.handles++;
    do this.#lastHandle = (this.#lastHandle % 0x7fff_ffff) + 1;
    while (this.#byHandle.has(this.#lastHandle));
    this.#byHandle.set(this.#lastHandle, file);
    return this.#lastHandle;
  }

  async #findOrFail(path: string): Promise<Listed> {
    const listed = this.#vacated.has(nameKey(path)) ? undefined : await this.view.find(path);
    if (listed) return listed;
    throw systemError('ENOENT');
  }
}

/** Refuses a name that is not UTF-8. Its bad bytes arrive as U+FFFD, so two such names could become one. */
function checkName(path: string): void {
  if (posix.basename(path).includes('\ufffd')) throw systemError('EILSEQ');
}
