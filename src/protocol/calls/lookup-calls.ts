/** The calls that read the tree, and find where a file's bytes are. */
import * as c from '../../base/codec.js';
import { MAX_NAME_BYTES, MAX_SHARDS, MAX_VERSIONS_PER_LEASE } from '../../base/limits.js';
import { longText } from '../access-records.js';
import * as r from '../records.js';
import { position } from '../shard-records.js';
import { call, holders, lookup, nodeIds, PAGE_ITEMS, readablePacks } from './declare.js';

/** How long a reader's versions are kept from garbage collection after it has last named them. */
export const VERSION_LEASE_MS = 30_000;

/** The most sets of holders in one survey. */
export const PAGE_HOLDER_SETS = 2048;
/** The most gaps in one call of `wakeForRead`. */
export const MAX_WAKE_GAPS = 256;

/** The nodes that hold the shards of some packs, each of which can be read from any `k` of them. */
const holderSet = c.struct({ k: c.uint, nodes: c.list(c.uint, MAX_SHARDS) });
export type HolderSet = c.Infer<typeof holderSet>;
/** A need for `count` more of these nodes. */
const gap = c.struct({ nodes: c.list(c.uint, MAX_SHARDS), count: c.uint });

/** Names an entry. With `id`, which is that of an entry or a version, the path is ignored. */
const target = {
  path: r.path,
  id: c.optional(r.uuid),
  version: c.optional(c.uint),
  inTrash: c.bool,
};
const trashPlace = c.struct({ removedMs: c.uint, number: c.uint });

const listing = c.struct({
  /**
   * `partial`: the folder is not readable, and these entries lead to something that is. `gone` is only for a folder
   * that was asked for with `since`.
   */
  kind: c.oneOf('whole', 'changes', 'partial', 'gone'),
  entries: c.list(r.entry, PAGE_ITEMS),
  count: c.optional(c.uint),
});

const version = c.struct({
  id: r.uuid,
  number: c.uint,
  parent: c.optional(r.uuid),
  size: c.uint,
  blake3: c.optional(r.hash),
  mtimeMs: c.int,
  createdMs: c.uint,
  user: r.label,
});

export const lookupCalls = {
  stat: call(
    20,
    'user',
    { ...lookup, ...target },
    { entry: r.entry, path: longText, isRemoved: c.bool, indexBytes: c.uint },
  ),
  /**
   * Lists the folders in turn until a page is full. The first is listed from the name after `after`. For a folder with
   * a `since` of this epoch, only the entries that have changed after that slot are listed, with the `count` of all its
   * entries, by which the caller can tell whether any have gone.
   */
  list: call(
    21,
    'user',
    {
      ...lookup,
      folders: c.list(c.struct({ id: r.uuid, since: c.optional(c.uint) }), PAGE_ITEMS),
      after: c.text(MAX_NAME_BYTES),
      epoch: c.uint,
    },
    { listings: c.list(listing, PAGE_ITEMS), lastIsPartial: c.bool, position },
  ),
  /**
   * Returns the extents of the ranges in turn, until a page is full, and read tickets for their packs. A version that
   * has gone has no extents.
   *
   * If the last range's extents stop short of its `neededEnd`, the survey tells of the rest, up to its own `end`. It
   * has the sets of holders of which too few may be up.
   */
  findContent: call(
    22,
    'user',
    {
      ...lookup,
      reader: c.uint,
      ranges: c.list(
        c.struct({
          version: r.uuid,
          start: c.uint,
          end: c.uint,
          proof: c.optional(r.hash),
          neededEnd: c.optional(c.uint),
        }),
        PAGE_ITEMS,
      ),
    },
    {
      found: c.list(r.extents, PAGE_ITEMS),
      ...readablePacks,
      survey: c.optional(c.struct({ end: c.uint, sets: c.list(holderSet, PAGE_HOLDER_SETS) })),
      wakesOnRead: c.optional(c.bool),
    },
  ),
  /**
   * Has the member wake machines that close the gaps of these files, if `wake.on-read` is on. A reader repeats the call
   * while it waits. Machines that have `failed` were woken and have not come, and `unwakeable` ones have no known card.
   */
  wakeForRead: call(
    120,
    'user',
    {
      ...lookup,
      files: c.checked(
        c.list(c.list(gap, MAX_WAKE_GAPS), MAX_WAKE_GAPS),
        'number of gaps',
        (files) => files.flat().length <= MAX_WAKE_GAPS,
      ),
    },
    { isOn: c.bool, waking: nodeIds, failed: nodeIds, unwakeable: nodeIds, holders },
  ),
  /**
   * Renews a reader's lease, which keeps these versions from garbage collection. They replace the ones that it named
   * before.
   */
  holdVersions: call(
    23,
    'user',
    { reader: c.uint, versions: c.list(r.uuid, MAX_VERSIONS_PER_LEASE) },
    {},
  ),
  listVersions: call(
    24,
    'user',
    { ...lookup, ...target, after: c.uint },
    { versions: c.list(version, PAGE_ITEMS) },
  ),
  /** Tells whether each version is still kept, if only in the trash. */
  checkVersions: call(
    27,
    'user',
    { versions: c.list(r.uuid, PAGE_ITEMS) },
    { areKept: c.list(c.bool, PAGE_ITEMS) },
  ),
  /** Lists what has been removed at, below or above a path, in the order of removal. */
  listTrash: call(
    25,
    'user',
    { ...lookup, path: r.path, after: trashPlace },
    {
      items: c.list(c.struct({ path: longText, entry: r.entry, removedMs: c.uint }), PAGE_ITEMS),
      next: c.optional(trashPlace),
    },
  ),
};
