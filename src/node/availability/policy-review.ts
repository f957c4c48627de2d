/**
 * Finds the packs that may have come under another policy: those of files that were saved, moved, copied or restored
 * since some slot, and those below a folder whose policy has changed. The tree's own marks of change lead to them, so
 * the cost goes with what has changed and not with the size of the catalog.
 */
import { AVAILABLE } from '../../base/values/availability-values.js';
import type { Catalog } from '../../catalog/catalog.js';
import { ROOT_FOLDER } from '../../catalog/schema.js';
import { DEFAULT_POLICY, type StoragePolicy } from '../../protocol/availability.js';

/** The most folders and packs that a `PolicyLookup` remembers. */
const MAX_REMEMBERED = 50_000;
const PAGE_VERSIONS = 200;

/** Works out the policies of entries and packs, and remembers them. It is for one pass over the catalog. */
export class PolicyLookup {
  readonly #ofFolders = new Map<number, StoragePolicy>();
  readonly #ofPacks = new Map<number, StoragePolicy | undefined>();

  constructor(private readonly catalog: Catalog) {}

  ofEntry(entry: number): StoragePolicy {
    const { tree, policies } = this.catalog;
    return remembered(this.#ofFolders, tree.link(entry).parent, (folder) => {
      const { available, margin } = policies.above(folder) ?? DEFAULT_POLICY;
      return { available, margin };
    });
  }

  /** The strongest policy of the files that have a version in a pack. Undefined if there are none. */
  ofPack(pack: number): StoragePolicy | undefined {
    const { policies, contents } = this.catalog;
    if (policies.isEmpty) return DEFAULT_POLICY;
    return remembered(this.#ofPacks, pack, () => {
      const all = contents.entriesUsing(pack).map((entry) => this.ofEntry(entry));
      return all.length === 0 ? undefined : all.reduce(stronger);
    });
  }
}

function stronger(one: StoragePolicy, other: StoragePolicy): StoragePolicy {
  const isOne = AVAILABLE.indexOf(one.available) >= AVAILABLE.indexOf(other.available);
  return { available: (isOne ? one : other).available, margin: Math.max(one.margin, other.margin) };
}

function remembered<T>(known: Map<number, T>, key: number, find: (key: number) => T): T {
  if (known.size >= MAX_REMEMBERED) known.clear();
  if (!known.has(key)) known.set(key, find(key));
  return known.get(key) as T;
}

/**
 * Yields each pack of each such file, with the file's policy, and undefined for any other step. The caller may pause
 * after each. What changes meanwhile has a later slot, and is found by the next review.
 */
export function* packsToReview(
  catalog: Catalog,
  lookup: PolicyLookup,
  sinceSlot: number,
): Generator<{ pack: number; policy: StoragePolicy } | undefined> {
  const { tree, policies, contents } = catalog;
  const folders = [
    { number: ROOT_FOLDER, sinceSlot },
    ...policies.changedFolders().map((number) => ({ number, sinceSlot: -1 })),
  ];
  for (let folder = folders.pop(); folder; folder = folders.pop()) {
    for (const child of tree.walkChildren(folder.number, folder.sinceSlot)) {
      yield undefined;
      // All that is below a folder has changed its place if the folder itself has.
      const since =
        Math.max(child.slot, child.movedSlot) > folder.sinceSlot ? -1 : folder.sinceSlot;
      if (child.type === 'directory') folders.push({ number: child.number, sinceSlot: since });
      const hasMoved = folder.sinceSlot < 0 || child.movedSlot > folder.sinceSlot;
      if (child.content === null) continue;
      // A file that has only been saved has its older versions where they were.
      for (const content of hasMoved ? allContents(catalog, child.number) : [child.content]) {
        // The file may have been purged during a pause.
        if (tree.numberOf(child.id) !== child.number) break;
        const policy = lookup.ofEntry(child.number);
        for (const pack of contents.packsOf(content)) yield { pack, policy };
      }
    }
  }
}

function* allContents({ history }: Catalog, entry: number): Generator<number> {
  const seen = new Set<number>();
  for (let page = history.of(entry, 0, PAGE_VERSIONS); page.length > 0;) {
    for (const { content } of page) if (seen.size < seen.add(content).size) yield content;
    page = history.of(entry, page.at(-1)?.ordinal ?? Infinity, PAGE_VERSIONS);
  }
}
