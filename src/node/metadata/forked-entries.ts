/** After a fork: finds what a diverged catalog has saved and the cluster's lacks, as the commands that merge it in. */
import { CHUNK_BYTES, SEALED_CHUNK_BYTES } from '../../base/chunks.js';
import { present } from '../../base/errors.js';
import { transactionOf } from '../../base/ids.js';
import {
  MAX_ADOPTED_ENTRIES,
  MAX_ADOPTED_EXTENTS,
  MAX_PATH_BYTES,
  MAX_REPAIRED_SHARDS,
} from '../../base/limits.js';
import { pathOf } from '../../base/paths.js';
import type { Catalog } from '../../catalog/catalog.js';
import { type ExtentRow, sliceOf } from '../../catalog/data/contents.js';
import { PURGING, ROOT_FOLDER } from '../../catalog/schema.js';
import type { VersionRow } from '../../catalog/tree/history.js';
import type { EntryRow } from '../../catalog/tree/tree.js';
import type { CommandOf, PackCommit } from '../../protocol/commands.js';
import {
  FALLBACK_FOLDER,
  type ForkedEntry,
  type ForkedExtent,
} from '../../protocol/fork-records.js';

const PAGE_ROWS = 500;

interface ForkedPath {
  path: string;
  isRemoved: boolean;
}

type Adoption = CommandOf<'adoptEntries'>;

/** Yields commands that each fit one log entry. A command may be empty, to give the caller a chance to pause. */
export function* adoptionsOf(
  diverged: Catalog,
  current: Catalog,
  partedSlot: number,
): Generator<Adoption> {
  const empty = (): Adoption => ({ kind: 'adoptEntries', partedSlot, entries: [], packs: [] });
  let batch = empty();
  let extentCount = 0;
  for (const entry of entriesOf(diverged, current, partedSlot)) {
    const extents = entry?.kind === 'version' ? entry.extents : [];
    const packs = packsOf(diverged, current, extents);
    const isFull =
      batch.entries.length === MAX_ADOPTED_ENTRIES ||
      extentCount + extents.length > MAX_ADOPTED_EXTENTS ||
      shardCount([...batch.packs, ...packs]) > MAX_REPAIRED_SHARDS;
    if (!entry || isFull) {
      yield batch;
      batch = empty();
      extentCount = 0;
    }
    if (!entry) continue;
    batch.entries.push(entry);
    batch.packs.push(
      ...packs.filter(({ pack }) => !batch.packs.some((one) => one.pack.id.equals(pack.id))),
    );
    extentCount += extents.length;
  }
  yield batch;
}

/** Yields the entries to adopt, and undefined after each page of rows. */
function* entriesOf(
  diverged: Catalog,
  current: Catalog,
  partedSlot: number,
): Generator<ForkedEntry | undefined> {
  for (let after = ROOT_FOLDER; ; yield) {
    const rows = diverged.tree.savedSince(partedSlot, after, PAGE_ROWS);
    if (rows.length === 0) return;
    after = present(rows.at(-1)).number;
    for (const row of rows) {
      const location = pathIn(diverged, row);
      if (!location || row.portal !== null) continue;
      const { id, target, mtimeMs } = row;
      const { path, isRemoved } = location;
      if (row.type === 'file')
        for (const version of newVersionsOf(diverged, current, row, isRemoved))
          yield* partsOf(diverged, current, version, row, location);
      else if (isRemoved || current.tree.numberOf(id) !== undefined) continue;
      else
        yield target === null
          ? { kind: 'folder', id, path }
          : { kind: 'symlink', id, path, target, mtimeMs };
    }
  }
}

/** An entry's path in the diverged catalog. Undefined if the entry is being purged from the trash there. */
function pathIn({ tree }: Catalog, row: EntryRow): ForkedPath | undefined {
  const names: string[] = [];
  let isRemoved = false;
  for (let number = row.number; number !== ROOT_FOLDER;) {
    const { parent, name, removedMs } = tree.link(number);
    if (removedMs === PURGING) return undefined;
    isRemoved ||= removedMs !== null;
    names.unshift(name);
    number = parent;
  }
  const fits = Buffer.byteLength(pathOf(names)) <= MAX_PATH_BYTES;
  return { path: pathOf(fits ? names : [FALLBACK_FOLDER, row.name]), isRemoved };
}

/**
 * A file's versions after the last one that both histories know. An old or removed version is left out if the cluster
 * has collected its data.
 */
function newVersionsOf(
  diverged: Catalog,
  current: Catalog,
  row: EntryRow,
  isRemoved: boolean,
): VersionRow[] {
  const versions = diverged.history.of(row.number, 0, -1);
  const isCollected = ({ content, size }: VersionRow): boolean =>
    diverged.contents
      .extents(content, 0, size, -1)
      .some((extent) => !locate(diverged, current, extent));
  return versions
    .slice(versions.findLastIndex(({ id }) => current.history.withId(id) !== undefined) + 1)
    .filter((version) => (version.number === row.version && !isRemoved) || !isCollected(version));
}

/** Splits a version into parts that each fit one log entry. */
function* partsOf(
  diverged: Catalog,
  current: Catalog,
  version: VersionRow,
  file: EntryRow,
  { path, isRemoved }: ForkedPath,
): Generator<ForkedEntry> {
  const { id, size, content } = version;
  const facts = {
    kind: 'version',
    id,
    file: file.id,
    path,
    user: diverged.accounts.user(version.user).name,
    size,
    blake3: version.blake3 ?? undefined,
    mtimeMs: version.mtimeMs,
    executable: version.executable === 1,
    isRemoved: isRemoved && version.number === file.version,
  } as const;
  // A part has so few extents that their packs fit one entry, even with the widest code.
  const maxExtents = Math.floor(MAX_REPAIRED_SHARDS / 256);
  let skipped = 0;
  let position = 0;
  do {
    const extents = diverged.contents
      .extents(content, position, size, maxExtents)
      .map((extent) => sliceOf(extent, 0, size))
      .map((extent) => locate(diverged, current, extent) ?? asForked(diverged, extent));
    const last = extents.at(-1);
    position = last ? last.position + last.bytes : size;
    yield { ...facts, skipped, extents, isLastPart: position >= size };
    skipped += extents.length;
  } while (position < size);
}

function asForked({ packs }: Catalog, extent: ExtentRow): ForkedExtent {
  return { ...extent, pack: packs.idOf(extent.pack) };
}

/**
 * Where the cluster has the bytes of an extent of the diverged catalog, or undefined if it has collected them. Chunks
 * with the same key are the same bytes in both catalogs, so a file that both know shows where a compaction has moved
 * them.
 */
function locate(diverged: Catalog, current: Catalog, extent: ExtentRow): ForkedExtent | undefined {
  const forked = asForked(diverged, extent);
  const isKnown = current.packs.row(forked.pack) ?? current.packs.successorOf(forked.pack);
  if (isKnown || current.transactions.endedAtMs(transactionOf(forked.pack)) === undefined)
    return forked;
  const plainBytesOf = ({ lead, bytes, trail }: ExtentRow): number => lead + bytes + trail;
  for (const { content, position, key } of diverged.contents.extentsIn(extent.pack)) {
    if (!key.equals(extent.key)) continue;
    const [moved] = current.contents.extents(content, position, position + 1, 1);
    if (!moved?.key.equals(key)) continue;
    const skipped = extent.firstChunk - moved.firstChunk;
    if (skipped < 0 || skipped * CHUNK_BYTES + plainBytesOf(extent) > plainBytesOf(moved)) continue;
    const offset = moved.offset + skipped * SEALED_CHUNK_BYTES;
    return asForked(current, { ...extent, pack: moved.pack, offset });
  }
  return undefined;
}

function packsOf(diverged: Catalog, current: Catalog, extents: ForkedExtent[]): PackCommit[] {
  return extents.map(({ pack: id }) => {
    const { packs } = diverged.packs.row(id) ? diverged : current;
    return { pack: present(packs.get(id)), shardBytes: present(packs.row(id)).shardBytes };
  });
}

function shardCount(commits: PackCommit[]): number {
  return commits.reduce((sum, { pack }) => sum + pack.shards.length, 0);
}
