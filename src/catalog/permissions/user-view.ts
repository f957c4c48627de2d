/**
 * The tree as one user may see it. A `UserView` lives for one call, and only reads.
 *
 * A folder is traverse-only if the user may not read it, but may read something below it. It shows its name and the
 * entries that lead there, and nothing else. A refusal does not reveal whether a path exists.
 */
import { CHUNK_BYTES, INDEX_POSITION } from '../../base/chunks.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import { nameKey, shortenedPath, splitPath } from '../../base/paths.js';
import type { Entry, Extent, Property } from '../../protocol/records.js';
import { granteesOf, HOMES, isAdmin, formatAclPath } from '../../security/access.js';
import { chunkKey } from '../../security/aead.js';
import { ROOT_FOLDER } from '../schema.js';
import type { CatalogTables } from '../tables.js';
import type { VersionRow } from '../tree/history.js';
import { liesOutside } from '../tree/portals.js';
import { AccessCheck } from './access-check.js';

/** Names an entry. With `id`, which is that of an entry or a version, the path is ignored. */
interface EntrySelector {
  path: string;
  id?: Buffer | undefined;
  version?: number | undefined;
  inTrash: boolean;
}

interface FoundEntry {
  number: number;
  entry: Entry;
  path: string;
  isRemoved: boolean;
}

/** Listings show the folders above this many granted entries. Further grants hold all the same. */
const MAX_GRANTED_ENTRIES = 10_000;
/** How many folders and grants the search for those folders may look at. */
const MAX_SEARCH_STEPS = 50_000;

export class UserView {
  /** For each traverse-only folder, the entries in it that lead to something readable. */
  #traverseOnly: Map<number, Set<number>> | undefined;
  #searchSteps = 0;

  constructor(
    private readonly catalog: CatalogTables,
    private readonly accessCheck: AccessCheck,
  ) {}

  get steps(): number {
    return this.accessCheck.steps + this.#searchSteps;
  }

  mayReadVersion(id: Buffer): boolean {
    const version = this.catalog.history.withId(id);
    return version !== undefined && this.#mayRead(version.entry);
  }

  /** Whether the user could get this version back, if only from the trash. */
  isKept(id: Buffer): boolean {
    const entry = this.catalog.history.withId(id)?.entry;
    return entry !== undefined && this.#mayRead(entry) && !this.accessCheck.isPurging(entry);
  }

  versions(target: EntrySelector, after: number, limit: number): VersionRow[] {
    const { number, path, entry } = this.find(target);
    if (entry.type !== 'file') throw hasNoVersions(path, entry);
    return this.catalog.history.of(number, after, limit);
  }

  mayRead(path: string): boolean {
    try {
      return this.#mayRead(splitPath(path));
    } catch {
      // Moves can make a path longer than any that could be typed.
      return this.accessCheck.decide([], 'administer').isAllowed;
    }
  }

  pathIfReadable(number: number): string | undefined {
    if (!this.#mayRead(number)) return undefined;
    return shortenedPath(formatAclPath(this.accessCheck.aclPathOf(number)));
  }

  /** The entries below which the user may read: the home first. */
  *readableRoots(accessCheck = this.accessCheck): Generator<number> {
    const { tree, grants } = this.catalog;
    const home = tree.find([HOMES, accessCheck.subject.name])?.number;
    const granted = isAdmin(accessCheck.subject)
      ? [ROOT_FOLDER]
      : grants.entriesFor(granteesOf(accessCheck.subject), MAX_GRANTED_ENTRIES);
    for (const top of [home, ...granted]) {
      if (accessCheck.steps > MAX_SEARCH_STEPS) return;
      if (
        top !== undefined &&
        !accessCheck.isRemoved(top) &&
        accessCheck.decide(top, 'read').isAllowed
      )
        yield top;
    }
  }

  /** Without a version or `inTrash`, a path finds only what is there now. */
  find({ path, id, version: ordinal, inTrash }: EntrySelector): FoundEntry {
    const { tree, history } = this.catalog;
    const byId = id && history.withId(id);
    if (!id) this.#checkInside(splitPath(path));
    const number = id
      ? this.#withId(byId?.entry ?? tree.numberOf(id))
      : this.#at(splitPath(path), inTrash || ordinal !== undefined);
    const entry = this.#entry(number);
    const found = {
      number,
      entry,
      path: id ? formatAclPath(this.accessCheck.aclPathOf(number)) : path,
      isRemoved: this.accessCheck.isRemoved(number),
    };
    if (ordinal === undefined && !byId) return found;
    if (entry.type !== 'file') throw hasNoVersions(found.path, entry);
    if (this.accessCheck.subject.token?.entry)
      throw new LanStoreError('denied', 'A link opens only the present version.');
    const version =
      ordinal === undefined
        ? byId
        : history.of(number, ordinal - 1, 1).find((row) => row.ordinal === ordinal);
    if (!version)
      throw new LanStoreError(
        'not-found',
        `${found.path} has no version ${ordinal ?? ''}. See "lanstore versions".`,
      );
    const { size, mtimeMs, blake3, executable } = version;
    return {
      ...found,
      entry: {
        ...entry,
        size,
        mtimeMs,
        version: {
          id: version.id,
          number: version.ordinal,
          blake3: blake3 ?? undefined,
          executable: executable === 1,
        },
      },
    };
  }

  /** Up to `limit` entries of a folder that have changed since a slot, by name, from the first after `after`. */
  list(
    id: Buffer,
    after: string,
    limit: number,
    since: number | undefined,
  ): { entries: Entry[]; isPartial: boolean; count?: number } {
    const { tree } = this.catalog;
    const folder = this.#withId(tree.numberOf(id));
    const sinceSlot = since ?? 0;
    if (since !== undefined && this.accessCheck.isRemoved(folder))
      throw new LanStoreError('not-found', 'The folder has been removed.');
    if (this.#mayRead(folder)) {
      if (sinceSlot > 0 && tree.row(folder).belowSlot <= sinceSlot)
        return { entries: [], isPartial: false };
      const hidesHomes = folder === ROOT_FOLDER && !this.#mayRead([HOMES]);
      const entries = tree
        .list(folder, after, limit, sinceSlot)
        .map((entry) => (hidesHomes && entry.name === HOMES ? nameOnly(entry) : entry));
      return {
        entries,
        isPartial: false,
        ...(sinceSlot > 0 && { count: tree.childCount(folder) }),
      };
    }
    const keyOf = (name: string): Buffer => Buffer.from(nameKey(name));
    const entries = [...(this.#visibleChildren(folder) ?? [])]
      .map((number) => ({ number, key: keyOf(this.accessCheck.aclPathOf(number).name) }))
      .filter(({ key }) => key.compare(keyOf(after)) > 0)
      .sort((a, b) => a.key.compare(b.key))
      .slice(0, limit)
      .map(({ number }) => this.#entry(number));
    return { entries, isPartial: true };
  }

  properties(id: Buffer): Property[] {
    const number = this.catalog.tree.numberOf(id);
    return number !== undefined && this.#mayRead(number) ? this.catalog.properties.of(number) : [];
  }

  /**
   * Up to `limit` extents of a version, or none if it is gone. The user must be able to read its file now, or give the
   * proof of its content.
   */
  extents(
    {
      version: id,
      start,
      end,
      proof,
    }: { version: Buffer; start: number; end: number; proof?: Buffer | undefined },
    limit: number,
  ): Extent[] {
    const { history, contents, packs } = this.catalog;
    const version = history.withId(id);
    if (!version) return [];
    if (!(proof && history.proofOf(version)?.equals(proof)))
      this.accessCheck.check(version.entry, 'read');
    // A download by a link survives a save, but a version that was replaced before the link was made stays closed.
    const { token } = this.accessCheck.subject;
    if (token?.entry && history.wasSupersededBy(version.number, token.createdMs))
      throw new LanStoreError('denied', 'A link opens only the present version.');
    return contents
      .extents(
        version.content,
        start,
        start < INDEX_POSITION ? Math.min(end, version.size) : end,
        limit,
      )
      .map((row) => {
        const { position, bytes, lead, trail, offset, key, firstChunk } = row;
        const listed = row.isPart
          ? Array.from({ length: Math.ceil((lead + bytes) / CHUNK_BYTES) }, (_, at) =>
              chunkKey(key, firstChunk + at),
            )
          : undefined;
        return {
          position,
          bytes,
          lead,
          trail,
          offset,
          pack: packs.idOf(row.pack),
          keys: listed ? Buffer.concat(listed) : key,
          isListed: listed !== undefined,
        };
      });
  }

  #mayRead(target: string[] | number): boolean {
    return this.accessCheck.decide(target, 'read').isAllowed;
  }

  #checkInside(names: string[]): void {
    if (this.catalog.portals.isBeyond(names) && this.#mayRead(names)) throw liesOutside(names);
  }

  #withId(number: number | undefined): number {
    if (number === undefined || this.accessCheck.isPurging(number))
      throw new LanStoreError('not-found', 'Nothing has that UUID, or it has been collected.');
    const decision = this.accessCheck.decide(number, 'read');
    if (decision.isAllowed || this.#visibleChildren(number)) return number;
    throw this.accessCheck.refusal(number, 'read', decision);
  }

  #at(names: string[], orInTrash: boolean): number {
    const { tree, trash } = this.catalog;
    const decision = this.accessCheck.decide(names, 'read');
    const live = tree.find(names)?.number;
    // The search runs whether or not the path exists, so that the time taken does not reveal that.
    if ((decision.isAllowed || this.#visibleChildren(live ?? 0)) && live !== undefined) return live;
    if (!decision.isAllowed) throw this.accessCheck.refusal(names, 'read', decision);
    const removed = orInTrash
      ? trash.find(names).find((number) => this.#mayRead(number))
      : undefined;
    return removed ?? tree.numberAt(names);
  }

  #entry(number: number): Entry {
    const entry = this.catalog.tree.entry(number);
    if (!this.#mayRead(number)) return nameOnly(entry);
    const homes =
      number === ROOT_FOLDER && !this.#mayRead([HOMES])
        ? this.catalog.tree.find([HOMES])
        : undefined;
    if (!homes || !entry.holds) return entry;
    return {
      ...entry,
      size: entry.size - homes.size,
      holds: {
        files: entry.holds.files - homes.files,
        folders: entry.holds.folders - homes.folders,
      },
    };
  }

  #visibleChildren(folder: number): Set<number> | undefined {
    return (this.#traverseOnly ??= this.#findTraverseOnly()).get(folder);
  }

  /**
   * Anyone who may grant could make this search costly for others. So it is bounded, and takes the home and the admins'
   * grants first.
   */
  #findTraverseOnly(): Map<number, Set<number>> {
    const { tree } = this.catalog;
    const accessCheck = new AccessCheck(
      this.catalog,
      this.accessCheck.subject,
      this.accessCheck.localTime,
    );
    const homes = tree.find([HOMES])?.number;
    const folders = new Map<number, Set<number>>([
      [ROOT_FOLDER, new Set(homes === undefined ? [] : [homes])],
    ]);
    if (homes !== undefined) folders.set(homes, new Set());
    try {
      for (const goal of this.readableRoots(accessCheck)) {
        for (let number = goal; number !== ROOT_FOLDER;) {
          const { parent } = tree.link(number);
          const known = folders.get(parent);
          folders.set(parent, (known ?? new Set<number>()).add(number));
          number = known ? ROOT_FOLDER : parent;
        }
      }
    } catch (error) {
      if (!hasCode(error, 'limit-exceeded')) throw error;
    }
    this.#searchSteps = accessCheck.steps;
    return folders;
  }
}

function hasNoVersions(path: string, { type }: Entry): LanStoreError {
  return new LanStoreError(
    'invalid-argument',
    `${path} is a ${type === 'directory' ? 'folder' : type}, and has no versions.`,
  );
}

/** An entry as the user sees a folder that they may not read: only its id and name. */
function nameOnly({ id, name }: Entry): Entry {
  return {
    id,
    name,
    type: 'directory',
    size: 0,
    mtimeMs: 0,
    slot: 0,
    holds: { files: 0, folders: 0 },
  };
}
