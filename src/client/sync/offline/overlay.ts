/**
 * The user's view while offline: the cache, with the journal's changes laid over it in memory.
 *
 * An `Overlay` writes to neither database. Its owner rebuilds it when another process has changed one. It only
 * carries changes out: the `Recorder` has checked them against the file rules before.
 */
import { posix } from 'node:path';
import { LanStoreError, present } from '../../../base/errors.js';
import { derive } from '../../../base/hash.js';
import { UUID_BYTES } from '../../../base/ids.js';
import { childPath, nameKey, splitPath } from '../../../base/paths.js';
import type { Guard } from '../../../protocol/operations.js';
import type { Entry } from '../../../protocol/records.js';
import { isStubFolder } from '../../backend/entries.js';
import { Cache, isUnknown, unknownFolder } from './cache.js';
import type { NewRecord } from './journal.js';

/** An entry as the user sees it offline. */
export interface OverlayItem {
  entry: Entry;
  /** The item's path in the cache. Undefined for an item that the journal has made. */
  cachedAt: string | undefined;
  /** The children that have been looked up, by name key. Undefined stands for one that has been moved or removed. */
  children: Map<string, OverlayItem | undefined>;
  /** What the cluster had at this item, as far as is known. It becomes the guard of a change to it. */
  known: Omit<Guard, 'tag'>;
  isWaiting: boolean;
}

export class Overlay {
  readonly root: OverlayItem;
  changeCount = 0;

  constructor(
    private readonly cache: Cache,
    changes: NewRecord[],
  ) {
    this.root = this.#cached('/', cache.entry('/') ?? unknownFolder(''));
    for (const change of changes) this.apply(change);
  }

  /** The items along a path from the root on, as far as there are any. */
  chain(path: string): OverlayItem[] {
    const chain = [this.root];
    for (const name of splitPath(path)) {
      const next = this.#child(present(chain.at(-1)), name);
      if (!next) break;
      chain.push(next);
    }
    return chain;
  }

  find(path: string): OverlayItem | undefined {
    return this.chain(path)[splitPath(path).length];
  }

  /** Whether all of a folder's entries are known. */
  isWhole({ cachedAt }: OverlayItem): boolean {
    if (cachedAt === undefined) return true;
    const folder = this.cache.folder(cachedAt);
    if (folder) return folder.id !== null;
    const entry = this.cache.entry(cachedAt);
    return (
      entry?.holds?.files === 0 &&
      entry.holds.folders === 0 &&
      !isStubFolder(entry) &&
      !entry.outside
    );
  }

  /** For a path that the view lacks: whether the cluster is known to have had nothing there. */
  wasFree(path: string): boolean {
    const last = present(this.chain(path).at(-1));
    return last.cachedAt === undefined ? last.known.isNew === true : this.isWhole(last);
  }

  /** A folder's known entries, sorted by name. */
  children(folder: OverlayItem): OverlayItem[] {
    const { cachedAt, children } = folder;
    const cached = (cachedAt === undefined ? [] : this.cache.entriesIn(cachedAt)).filter(
      ({ name }) => !children.has(nameKey(name)),
    );
    const all = [
      ...cached.map((entry) => this.#cached(childPath(present(cachedAt), entry.name), entry)),
      ...children.values(),
    ];
    return all
      .flatMap((item) => (item ? { item, key: Buffer.from(nameKey(item.entry.name)) } : []))
      .sort((a, b) => a.key.compare(b.key))
      .map(({ item }) => item);
  }

  /** Lays a change over the view. It never fails, since the cache may have moved on since the change was made. */
  apply({ operation, content, size }: NewRecord): void {
    const { path, guard } = operation;
    const there = this.find(path);
    const id = derive('provisional id', Buffer.from(String(guard.tag))).subarray(0, UUID_BYTES);
    const name = posix.basename(path);
    const make = (facts: Pick<Entry, 'type' | 'mtimeMs'> & Partial<Entry>): void =>
      this.#attach(path, waitingItem({ id, name, size, slot: 1, ...facts }, guard));
    this.changeCount++;
    if (path === '/') return;
    switch (operation.kind) {
      case 'makeFolder':
        if (there?.entry.type !== 'directory')
          make({
            type: 'directory',
            mtimeMs: operation.mtimeMs ?? 0,
            holds: { files: 0, folders: 0 },
          });
        return;
      case 'putSymlink':
        return make({ type: 'symlink', mtimeMs: operation.mtimeMs, target: operation.target });
      case 'linkFile': {
        const version = {
          id,
          number: 1 + (there?.entry.version?.number ?? 0),
          blake3: present(content),
          executable: operation.executable,
        };
        return make({
          type: 'file',
          mtimeMs: operation.mtimeMs,
          version,
          ...(there?.entry.version && { id: there.entry.id }),
        });
      }
      case 'describe':
        if (there)
          there.entry = {
            ...there.entry,
            mtimeMs: operation.mtimeMs ?? there.entry.mtimeMs,
            version: there.entry.version && {
              ...there.entry.version,
              executable: operation.executable ?? there.entry.version.executable,
            },
          };
        return;
      case 'remove':
      case 'move':
        if (!there || (guard.entry && !there.known.entry?.equals(guard.entry))) return;
        this.#attach(path, undefined);
        if (operation.kind === 'move')
          this.#attach(operation.to, {
            ...there,
            known:
              (operation.asVersion && there.entry.version && operation.replaces) || there.known,
            entry: { ...there.entry, name: posix.basename(operation.to) },
            isWaiting: true,
          });
    }
  }

  #attach(path: string, item: OverlayItem | undefined): void {
    const parent = posix.dirname(path);
    if (this.find(parent)?.entry.type !== 'directory') {
      const known = { slot: 0, isNew: this.wasFree(parent) };
      const folder = unknownFolder(posix.basename(parent));
      const mtimeMs = item?.entry.mtimeMs ?? 0;
      this.#attach(parent, waitingItem({ ...folder, slot: 1, mtimeMs }, known));
    }
    const above = this.chain(parent);
    const old = this.find(path);
    present(above.at(-1)).children.set(nameKey(posix.basename(path)), item);
    for (const folder of above)
      folder.entry = withWeight(withWeight(folder.entry, old?.entry, -1), item?.entry, 1);
  }

  #child(
    { children, cachedAt, entry: { type } }: OverlayItem,
    name: string,
  ): OverlayItem | undefined {
    if (type !== 'directory' || cachedAt === undefined || children.has(nameKey(name)))
      return children.get(nameKey(name));
    const entry = this.cache.entry(childPath(cachedAt, name));
    const item = entry && this.#cached(childPath(cachedAt, name), entry);
    if (item) children.set(nameKey(name), item);
    return item;
  }

  #cached(path: string, entry: Entry): OverlayItem {
    const known = {
      entry: isUnknown(entry) ? undefined : entry.id,
      version: entry.version?.id,
      slot: entry.slot,
    };
    return { entry, cachedAt: path, children: new Map(), known, isWaiting: false };
  }
}

/** An item that only the journal has. */
function waitingItem(entry: Entry, known: OverlayItem['known']): OverlayItem {
  return { entry, cachedAt: undefined, children: new Map(), known, isWaiting: true };
}

function withWeight(folder: Entry, entry: Entry | undefined, sign: 1 | -1): Entry {
  if (!entry || !folder.holds || isStubFolder(folder)) return folder;
  const [files, folders] = entry.holds ? [entry.holds.files, entry.holds.folders + 1] : [1, 0];
  const add = (total: number, more: number): number => Math.max(0, total + sign * more);
  return {
    ...folder,
    size: add(folder.size, entry.size),
    holds: { files: add(folder.holds.files, files), folders: add(folder.holds.folders, folders) },
  };
}

/** The error for a path that the view lacks: it is known not to exist, or is just not cached. */
export function missing(overlay: Overlay, path: string): LanStoreError {
  const last = present(overlay.chain(path).at(-1));
  const isKnown =
    last.entry.type !== 'directory' ||
    overlay.isWhole(last) ||
    last.children.has(nameKey(splitPath(path)[overlay.chain(path).length - 1] ?? ''));
  return isKnown
    ? new LanStoreError('not-found', `${path} does not exist, as far as this machine knows.`)
    : notCached(path);
}

export function notCached(what: string): LanStoreError {
  return new LanStoreError(
    'not-cached',
    `${what} is not cached. While it is in reach, "lanstore pin" keeps it on this machine.`,
  );
}
