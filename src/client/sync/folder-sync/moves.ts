/**
 * Finds the local files and folders that have been moved in the cluster. A `Moves` lives for one pull.
 *
 * The store keeps no permissions, so a pull renames such an item locally rather than fetching it anew. Where it
 * cannot, whatever takes the new path gets the old item's permissions, so that a move opens up nothing that was
 * private.
 */
import { chmodSync, chownSync, constants, lstatSync, type Stats } from 'node:fs';
import { errnoOf } from '../../../base/errors.js';
import type { Listed } from '../../backend/entries.js';
import { factsOf } from '../../files/local/source-file.js';
import { modeFor } from '../../files/local/target-file.js';
import { type SyncedItem, isAmong, isBelow } from './sync-base.js';
import type { PullRound } from './round.js';
import { scanItem } from './scan.js';

type Permissions = Pick<Stats, 'mode' | 'gid'>;

export class Moves {
  /** Maps the key that an item is to have to the key that it has now. */
  readonly #sources = new Map<string, string>();
  /** The permissions of each moved item, by the key that it is to have. */
  readonly #permissions = new Map<string, Permissions>();

  constructor(private readonly round: PullRound) {
    const { base, onDisk, wanted } = round;
    const displaced = new Map<string, string>();
    for (const [key, known] of base.items) {
      const matchKey = matchKeyOf(known);
      if (key === '' || matchKey === undefined || onDisk.get(key)?.type !== known.type) continue;
      if (!matchKeysIn(wanted.get(key)).includes(matchKey)) displaced.set(matchKey, key);
    }
    for (const [key, listed] of displaced.size > 0 ? wanted : []) {
      const matchKey = matchKeysIn(listed).find((one) => displaced.has(one)) ?? '';
      const from = displaced.get(matchKey);
      const item = from === undefined ? undefined : onDisk.get(from);
      const stats = item?.type === listed.entry.type ? statIfPossible(item.local) : undefined;
      const known = base.items.get(key);
      const isInPlace = known && matchKeysIn(listed).includes(matchKeyOf(known) ?? '');
      if (from === undefined || !stats || isInPlace) continue;
      displaced.delete(matchKey);
      this.#sources.set(key, from);
      if (!stats.isSymbolicLink()) this.#permissions.set(key, { mode: stats.mode, gid: stats.gid });
    }
  }

  /** The key of the local item that can be renamed to `to`. */
  sourceOf(to: string): string | undefined {
    const { onDisk, skipped } = this.round;
    const from = this.#sources.get(to);
    if (from === undefined || !onDisk.has(from) || isBelow(to, from) || isAmong(from, skipped))
      return undefined;
    return [...skipped].some((key) => isBelow(key, from) || isBelow(key, to)) ? undefined : from;
  }

  /** Records a rename on the disk, which has taken along all that was below. */
  recordRename(from: string, to: string, { local, path }: { local: string; path: string }): void {
    const { base, onDisk } = this.round;
    const top = onDisk.get(from);
    if (!top) return;
    const isFolder = top.type === 'directory';
    const below = isFolder ? [...onDisk.keys()].filter((key) => isBelow(key, from)) : [];
    for (const key of [from, ...below]) {
      const item = onDisk.get(key) ?? top;
      const movedTo = local + item.local.slice(top.local.length);
      if (item.type === 'directory') this.#keepPermissionsAt(key, movedTo);
      onDisk.delete(key);
      onDisk.set(to + key.slice(from.length), {
        ...item,
        local: movedTo,
        path: path + item.path.slice(top.path.length),
      });
    }
    // A rename changes a file's stamp.
    this.#rescan(to);
    base.move(from, to);
    this.#sources.set(to, to);
    for (const [key, source] of isFolder ? this.#sources : [])
      if (isBelow(source, from)) this.#sources.set(key, to + source.slice(from.length));
  }

  /**
   * A folder is made again at its old key if a file was saved into it here while it was renamed elsewhere. That file
   * must stay as private as it was.
   */
  #keepPermissionsAt(key: string, movedTo: string): void {
    const isMadeAgain = this.round.wanted.get(key)?.entry.holds && !this.#sources.has(key);
    const stats = isMadeAgain ? statIfPossible(movedTo) : undefined;
    if (stats) this.#permissions.set(key, { mode: stats.mode, gid: stats.gid });
  }

  /**
   * The permissions that a key must get: those of an item that could not be renamed to it, or of the folder that was
   * there before.
   */
  permissionsFor(key: string): Permissions | undefined {
    return this.#sources.get(key) === key ? undefined : this.#permissions.get(key);
  }

  /** The keys that have `permissionsFor`. */
  unrenamed(): string[] {
    return [...this.#permissions.keys()].filter((key) => this.permissionsFor(key));
  }

  /**
   * Sets an item's permissions. Until `isFinal`, when its content is in place too, it gets only the rights that old
   * and new share.
   */
  applyPermissions(key: string, isFinal: boolean): void {
    const item = this.round.onDisk.get(key);
    const wanted = this.permissionsFor(key);
    if (!item || !wanted) return;
    const now = lstatSync(item.local);
    if ((now.mode ^ wanted.mode) & constants.S_IFMT) return;
    let mode = wanted.mode & 0o7777;
    if (now.isFile()) mode = modeFor(mode, factsOf(now).executable);
    if (!isFinal) mode = (mode | 0o700) & now.mode;
    try {
      if (isFinal && now.gid !== wanted.gid) chownSync(item.local, -1, wanted.gid);
    } catch (error) {
      if (errnoOf(error) !== 'EPERM') throw error;
      mode &= ~0o070;
    }
    if (mode === (now.mode & 0o7777)) return;
    chmodSync(item.local, mode);
    this.#rescan(key);
  }

  #rescan(key: string): void {
    const { onDisk } = this.round;
    const item = onDisk.get(key);
    const now = item && scanItem(item.local, item.path);
    if (now?.type === 'file' && item?.type === 'file') onDisk.set(key, now);
  }
}

/**
 * What a synced item is recognised by: its entry, or its content if it has just been sent and may have got a numbered
 * name.
 */
function matchKeyOf({ entry, hash }: SyncedItem): string | undefined {
  return (entry ?? hash)?.toString('hex');
}

function matchKeysIn(listed: Listed | undefined): string[] {
  return [listed?.entry.id, listed?.entry.version?.blake3].flatMap(
    (id) => id?.toString('hex') ?? [],
  );
}

function statIfPossible(path: string): Stats | undefined {
  try {
    return lstatSync(path);
  } catch {
    return undefined;
  }
}
