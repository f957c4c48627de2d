import { LanStoreError } from '../base/errors.js';
import { nameKey, splitPath } from '../base/paths.js';
import { granteesOf, HOMES } from '../security/access.js';
import type { Gate } from './gate.js';
import type { Grants } from './grants.js';
import { ROOT_FOLDER } from './schema.js';
import type { Tree } from './tree.js';
import type { Entry, Extent } from './types.js';

/** Further grants hold all the same, but are not shown the way to. */
const MOST_SIGNPOSTED = 10_000;

/**
 * The tree as one user may see it. A folder that only lies on the way to something readable shows
 * its name and that way, and nothing else.
 */
export class View {
  /** For each folder on such a way, the entries in it that lead on. */
  #ways: Map<number, Set<number>> | undefined;

  constructor(
    private readonly catalog: { tree: Tree; grants: Grants },
    private readonly gate: Gate,
  ) {}

  mayRead(path: string): boolean {
    try {
      return this.gate.verdict(splitPath(path), 'read').isAllowed;
    } catch {
      // Moves can make a path longer than any that could be typed.
      return this.gate.verdict([], 'administer').isAllowed;
    }
  }

  stat(path: string): Entry {
    const names = splitPath(path);
    const verdict = this.gate.verdict(names, 'read');
    if (verdict.isAllowed) return this.catalog.tree.stat(path);
    const number = this.catalog.tree.find(names)?.number;
    if (number !== undefined && this.#waysOn(number)) return this.#entry(number);
    throw this.gate.refusal(names, 'read', verdict);
  }

  /** Up to `most` entries of a folder, by name, from the first after `after`. */
  list(id: Buffer, after: string, most: number): Entry[] {
    const { tree } = this.catalog;
    const folder = tree.numberOf(id);
    if (folder === undefined) throw new LanStoreError('not-found', 'There is no such folder.');
    const verdict = this.gate.verdict(folder, 'read');
    if (verdict.isAllowed) {
      const entries = tree.list(folder, after, most);
      if (folder !== ROOT_FOLDER || this.gate.verdict([HOMES], 'read').isAllowed) return entries;
      return entries.map((entry) => (entry.name === HOMES ? bare(entry) : entry));
    }
    const ways = this.#waysOn(folder);
    if (!ways) throw this.gate.refusal(folder, 'read', verdict);
    const keyOf = (name: string): Buffer => Buffer.from(nameKey(name));
    return [...ways]
      .map((number) => ({ number, key: keyOf(this.gate.placeOf(number).name) }))
      .filter(({ key }) => key.compare(keyOf(after)) > 0)
      .sort((a, b) => a.key.compare(b.key))
      .slice(0, most)
      .map(({ number }) => this.#entry(number));
  }

  /** Any version is as readable as its file is now. */
  extents(version: Buffer, start: number, end: number, most: number): Extent[] {
    const { tree } = this.catalog;
    const found = tree.version(version);
    if (!found) throw new LanStoreError('not-found', 'There is no such version.');
    this.gate.check(found.entry, 'read');
    return tree.extentsOf(found.number, start, end, most);
  }

  #entry(number: number): Entry {
    const entry = this.catalog.tree.entry(number);
    return this.gate.verdict(number, 'read').isAllowed ? entry : bare(entry);
  }

  #waysOn(folder: number): Set<number> | undefined {
    return (this.#ways ??= this.#findWays()).get(folder);
  }

  #findWays(): Map<number, Set<number>> {
    const {
      gate,
      catalog: { tree, grants },
    } = this;
    const homes = tree.find([HOMES])?.number;
    const goals = [
      tree.find([HOMES, gate.subject.name])?.number,
      ...grants.entriesFor(granteesOf(gate.subject), MOST_SIGNPOSTED),
    ];
    const ways = new Map<number, Set<number>>([
      [ROOT_FOLDER, new Set(homes === undefined ? [] : [homes])],
    ]);
    if (homes !== undefined) ways.set(homes, new Set());
    for (const goal of goals) {
      if (goal === undefined || gate.isRemoved(goal) || !gate.verdict(goal, 'read').isAllowed)
        continue;
      for (let number = goal; number !== ROOT_FOLDER;) {
        const { parent } = tree.link(number);
        const known = ways.get(parent);
        ways.set(parent, (known ?? new Set<number>()).add(number));
        number = known ? ROOT_FOLDER : parent;
      }
    }
    return ways;
  }
}

function bare({ id, name }: Entry): Entry {
  return { id, name, type: 'directory', size: 0, mtimeMs: 0, holds: { files: 0, folders: 0 } };
}
