import { chmodSync, chownSync, constants, lstatSync, type Stats } from 'node:fs';
import { errnoOf } from '../../../base/errors.js';
import type { Listed } from '../../files/listing.js';
import { type Agreed, isAmong, isBelow } from './base.js';
import type { Round } from './round.js';
import { lookAt } from './scan.js';

export type Permissions = Pick<Stats, 'mode' | 'gid'>;

/**
 * The local files and folders that have got another path in the cluster, for one pull. The store keeps no
 * permissions, so a pull renames them here too. Where it cannot, what takes their place gets their permissions.
 */
export class Moves {
  /** By the key that each is to have: the key that it has. */
  readonly #sources = new Map<string, string>();
  /** By the key that each is to have. */
  readonly #permissions = new Map<string, Permissions>();

  constructor(
    private readonly round: Round,
    private readonly wanted: Map<string, Listed>,
  ) {
    const { base, things } = round;
    const displaced = new Map<string, string>();
    for (const [key, known] of base.items) {
      const mark = markOf(known);
      if (key === '' || mark === undefined || things.get(key)?.type !== known.type) continue;
      if (!marksIn(wanted.get(key)).includes(mark)) displaced.set(mark, key);
    }
    for (const [key, listed] of displaced.size > 0 ? wanted : []) {
      const mark = marksIn(listed).find((one) => displaced.has(one)) ?? '';
      const from = displaced.get(mark);
      const thing = from === undefined ? undefined : things.get(from);
      const stats = thing?.type === listed.entry.type ? statIfPossible(thing.local) : undefined;
      const known = base.items.get(key);
      if (from === undefined || !stats || (known && marksIn(listed).includes(markOf(known) ?? '')))
        continue;
      displaced.delete(mark);
      this.#sources.set(key, from);
      if (!stats.isSymbolicLink()) this.#permissions.set(key, { mode: stats.mode, gid: stats.gid });
    }
  }

  /** The key of what can be renamed to this one. */
  sourceOf(to: string): string | undefined {
    const { things, held } = this.round;
    const from = this.#sources.get(to);
    if (from === undefined || !things.has(from) || isBelow(to, from) || isAmong(from, held))
      return undefined;
    return [...held].some((key) => isBelow(key, from) || isBelow(key, to)) ? undefined : from;
  }

  /** Records a rename on the disk, which has taken along all that was below. */
  noteRenamed(from: string, to: string, { local, path }: { local: string; path: string }): void {
    const { base, things } = this.round;
    const top = things.get(from);
    if (!top) return;
    const isFolder = top.type === 'directory';
    for (const key of [
      from,
      ...(isFolder ? [...things.keys()].filter((one) => isBelow(one, from)) : []),
    ]) {
      const thing = things.get(key) ?? top;
      const movedTo = local + thing.local.slice(top.local.length);
      if (thing.type === 'directory') this.#keepPermissionsAt(key, movedTo);
      things.delete(key);
      things.set(to + key.slice(from.length), {
        ...thing,
        local: movedTo,
        path: path + thing.path.slice(top.path.length),
      });
    }
    // A rename changes a file's stamp.
    this.#lookAgain(to);
    base.move(from, to);
    this.#sources.set(to, to);
    for (const [key, source] of isFolder ? this.#sources : [])
      if (isBelow(source, from)) this.#sources.set(key, to + source.slice(from.length));
  }

  /** A folder is made again at its old key if a file was saved into it here while it was renamed elsewhere. That file must stay as private as it was. */
  #keepPermissionsAt(key: string, movedTo: string): void {
    const isMadeAgain = this.wanted.get(key)?.entry.holds && !this.#sources.has(key);
    const stats = isMadeAgain ? statIfPossible(movedTo) : undefined;
    if (stats) this.#permissions.set(key, { mode: stats.mode, gid: stats.gid });
  }

  /** Those of what was to be renamed to this key and has not been, or of the folder that was there before. */
  permissionsFor(key: string): Permissions | undefined {
    return this.#sources.get(key) === key ? undefined : this.#permissions.get(key);
  }

  /** The keys that have `permissionsFor`. */
  unrenamed(): string[] {
    return [...this.#permissions.keys()].filter((key) => this.permissionsFor(key));
  }

  /** Until its content has changed places too, what is at a key gets only the rights that both have. */
  applyPermissions(key: string, isFinal: boolean): void {
    const thing = this.round.things.get(key);
    const wanted = this.permissionsFor(key);
    if (!thing || !wanted) return;
    const now = lstatSync(thing.local);
    if ((now.mode ^ wanted.mode) & constants.S_IFMT) return;
    let mode = wanted.mode & 0o7777;
    if (now.isFile())
      mode = now.mode & 0o100 ? (mode & 0o666) | ((mode & 0o444) >> 2) : mode & 0o666;
    if (!isFinal) mode = (mode | 0o700) & now.mode;
    try {
      if (isFinal && now.gid !== wanted.gid) chownSync(thing.local, -1, wanted.gid);
    } catch (error) {
      if (errnoOf(error) !== 'EPERM') throw error;
      mode &= ~0o070;
    }
    if (mode === (now.mode & 0o7777)) return;
    chmodSync(thing.local, mode);
    this.#lookAgain(key);
  }

  #lookAgain(key: string): void {
    const { things } = this.round;
    const thing = things.get(key);
    const now = thing && lookAt(thing.local, thing.path);
    if (now?.type === 'file' && thing?.type === 'file') things.set(key, now);
  }
}

/** What it is recognised by: its entry, or its content if it has just been sent and may have got a numbered name. */
function markOf({ entry, hash }: Agreed): string | undefined {
  return (entry ?? hash)?.toString('hex');
}

function marksIn(listed: Listed | undefined): string[] {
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
