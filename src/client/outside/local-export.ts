/**
 * An exposed local file or folder as an export. No symlink in it is followed, so nothing outside it can be reached.
 *
 * A change is answered only once it has been synced, and so have all earlier changes that it may build on. For that,
 * the export keeps the paths whose sync is still due.
 */
import { isUtf8 } from 'node:buffer';
import * as fs from 'node:fs';
import { basename, dirname, join, posix, sep } from 'node:path';
import { LanStoreError, present } from '../../base/errors.js';
import * as rules from '../../base/file-rules.js';
import { fileTypeOf } from '../../base/system/file-type.js';
import { nameKey } from '../../base/paths.js';
import type { OutsideItem } from '../../protocol/calls/portal-calls.js';
import type { FileAttributes } from '../backend/backend.js';
import { syncPathNow } from '../files/local/durability.js';
import { localFailure } from '../files/local/failures.js';
import { factsOf } from '../files/local/source-file.js';
import { modeFor, secondsOf, TargetFile } from '../files/local/target-file.js';
import { checkLocalName } from '../files/local/target-tree.js';
import { clearAbandoned, isTemporary, removeIfAbandoned } from '../files/local/temporary.js';
import {
  changedMeanwhile,
  type ExportBackend,
  type ExportRange,
  type ExportWrite,
  stampOf,
} from './export-backend.js';

export class LocalExport implements ExportBackend {
  /** The local paths that have been changed. Each stays here until a sync of it has succeeded. */
  readonly #unsynced = new Set<string>();

  /** `top` and `home` are real paths. `home` holds this device's keys, and is never exposed. */
  constructor(
    private readonly top: string,
    private readonly home: string | undefined,
    private readonly isReadOnly: boolean,
  ) {}

  stat(path: string): Promise<OutsideItem> {
    return this.#attempt('read', path, () => present(itemAt(this.#existing(path))));
  }

  list(path: string): Promise<OutsideItem[]> {
    return this.#attempt('read', path, () => {
      const folder = this.#folder(path, false);
      const names = namesIn(folder);
      for (const name of this.isReadOnly ? [] : names.filter(isTemporary))
        removeIfAbandoned(join(folder, name));
      return names
        .filter((name) => !isTemporary(name) && join(folder, name) !== this.home)
        .flatMap((name) => itemAt(join(folder, name)) ?? []);
    });
  }

  read(path: string, { stamp, start, bytes }: ExportRange): Promise<Buffer> {
    return this.#attempt('read', path, () => {
      const { O_RDONLY, O_NOFOLLOW, O_NONBLOCK } = fs.constants;
      const descriptor = fs.openSync(this.#existing(path), O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
      try {
        const block = Buffer.allocUnsafe(bytes);
        const isSame = (): boolean => {
          const stats = fs.fstatSync(descriptor);
          return stats.isFile() && stampFor(stats).equals(stamp);
        };
        if (isSame() && fs.readSync(descriptor, block, 0, bytes, start) === bytes && isSame())
          return block;
        throw changedMeanwhile();
      } finally {
        fs.closeSync(descriptor);
      }
    });
  }

  beginWrite(path: string): Promise<ExportWrite> {
    return this.#attempt('write', path, () => {
      const local = this.#place(path, true);
      const facts = { mtimeMs: 0, executable: false };
      rules.checkWrite(path, itemAt(local)?.type);
      const file = new TargetFile(local, facts, { isDurable: true });
      const finish = (given: FileAttributes): void => {
        Object.assign(facts, given);
        file.finish(() => this.#place(path, false));
        this.#unsynced.add(dirname(local));
      };
      return {
        add: (block) => this.#attempt('write', path, () => file.write([block])),
        finish: (given) => this.#attempt('write', path, () => finish(given)),
        discard: () => file.discard(),
      };
    });
  }

  makeFolder(path: string, parents: boolean): Promise<void> {
    return this.#attempt('write', path, () => {
      const local = this.#place(path, parents);
      if (rules.checkMakeFolder(path, itemAt(local)?.type, parents)) this.#makeFolder(local);
    });
  }

  move(from: string, to: string): Promise<void> {
    return this.#attempt('write', from, () => {
      const source = this.#movable(from);
      const target = this.#place(to, false);
      rules.checkMove({
        from,
        to,
        source: itemAt(source)?.type,
        target: itemAt(target)?.type,
        isSame: source === target,
        isBelowSource: target.startsWith(source + sep),
      });
      // If the target is the source in another Unicode form, the file takes that spelling.
      fs.renameSync(source, source === target ? join(dirname(target), posix.basename(to)) : target);
      this.#unsynced.add(dirname(target)).add(dirname(source));
    });
  }

  remove(path: string, recursive: boolean): Promise<void> {
    return this.#attempt('write', path, async () => {
      const local = this.#movable(path);
      const isFolder = itemAt(local)?.type === 'directory';
      if (isFolder) clearAbandoned(local);
      const isFull = isFolder && fs.readdirSync(local).length > 0;
      rules.checkRemove(path, isFull, recursive);
      // A large tree is removed asynchronously, so that the owner goes on announcing itself.
      if (isFull) await fs.promises.rm(local, { recursive });
      else fs.rmSync(local, { recursive: true });
      this.#unsynced.add(dirname(local));
    });
  }

  describe(path: string, facts: Partial<FileAttributes>): Promise<void> {
    return this.#attempt('write', path, () => this.#setFacts(this.#existing(path), facts));
  }

  #setFacts(local: string, { mtimeMs, executable }: Partial<FileAttributes>): void {
    const stats = fs.lstatSync(local);
    if (executable !== undefined && stats.isFile())
      fs.chmodSync(local, modeFor(stats.mode, executable));
    if (mtimeMs !== undefined) fs.lutimesSync(local, new Date(), secondsOf(mtimeMs));
    // A symlink cannot be opened for a sync, so its folder is synced.
    if (executable !== undefined || mtimeMs !== undefined)
      this.#unsynced.add(stats.isSymbolicLink() ? dirname(local) : local);
  }

  #makeFolder(local: string): void {
    fs.mkdirSync(local);
    this.#unsynced.add(local).add(dirname(local));
  }

  #sync(): void {
    for (const local of this.#unsynced) {
      syncPathNow(local);
      this.#unsynced.delete(local);
    }
  }

  #movable(path: string): string {
    const local = this.#existing(path);
    if (this.home?.startsWith(local + sep))
      throw new LanStoreError('denied', `${path} cannot be moved or removed.`);
    return local;
  }

  #existing(path: string): string {
    const local = this.#place(path, false);
    if (itemAt(local)) return local;
    throw rules.notFound(path);
  }

  /** The local path for a path in the export, whether or not it exists. Every step on the way must be a real folder. */
  #place(path: string, makesParents: boolean): string {
    if (path === '/') return this.top;
    const folder = this.#folder(posix.dirname(path), makesParents);
    const name = posix.basename(path);
    checkLocalName(posix.dirname(path), name);
    const local = join(folder, spellingIn(folder, name));
    if (
      dirname(local) !== folder ||
      isTemporary(name) ||
      (this.home !== undefined && local.toLowerCase() === this.home.toLowerCase())
    )
      throw new LanStoreError('denied', `${path} is not exposed.`);
    return local;
  }

  #folder(path: string, makes: boolean): string {
    const local = this.#place(path, makes);
    const type = itemAt(local)?.type;
    if (!type && makes) this.#makeFolder(local);
    else rules.checkFolder(path, type);
    return local;
  }

  /** Runs an operation, and syncs after a write. Errors name the path that the user knows, and not this machine's. */
  async #attempt<T>(verb: 'read' | 'write', path: string, work: () => T | Promise<T>): Promise<T> {
    if (verb === 'write' && this.isReadOnly)
      throw new LanStoreError('denied', 'Permission denied: it is exposed only for reading.');
    try {
      if (verb === 'read') return await work();
      // The sync also follows a failure, since "it does not exist" tells a journal that its removal is done.
      try {
        return await work();
      } finally {
        this.#sync();
      }
    } catch (error) {
      throw localFailure(verb, path, error);
    }
  }
}

function namesIn(folder: string): string[] {
  return fs.readdirSync(folder, 'buffer').flatMap((name) => (isUtf8(name) ? String(name) : []));
}

/** The Unicode form in which a folder has a name, or the name as it is given. */
function spellingIn(folder: string, name: string): string {
  const usual = [name, name.normalize('NFC'), name.normalize('NFD')];
  const found = usual.find((one) => fs.lstatSync(join(folder, one), { throwIfNoEntry: false }));
  if (found !== undefined || new Set(usual).size === 1) return found ?? name;
  return namesIn(folder).find((one) => nameKey(one) === nameKey(name)) ?? name;
}

function stampFor({ size, mtimeMs, ctimeMs, ino }: fs.Stats): Buffer {
  return stampOf(size, mtimeMs, ctimeMs, ino);
}

/** Undefined if the path is free, or holds a device, a FIFO or a socket. */
function itemAt(local: string): OutsideItem | undefined {
  const stats = fs.lstatSync(local, { throwIfNoEntry: false });
  const type = stats && fileTypeOf(stats);
  if (!type) return undefined;
  return {
    name: basename(local),
    type,
    size: type === 'file' ? stats.size : 0,
    ...factsOf(stats),
    stamp: stampFor(stats),
    target: type === 'symlink' ? fs.readlinkSync(local) : undefined,
  };
}
