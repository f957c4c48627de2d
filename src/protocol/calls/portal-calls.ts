/** The calls about portals, which stand for storage outside the cluster. */
import * as c from '../../base/codec.js';
import { MAX_NAME_BYTES, MAX_PORTALS, MIB } from '../../base/limits.js';
import { contactCodec } from '../../mcast/address-book.js';
import { longText } from '../access-records.js';
import * as r from '../records.js';
import { call, lookup } from './declare.js';

/** How much of a file outside the cluster one call reads or writes. */
export const OUTSIDE_BLOCK_BYTES = MIB;
export const OUTSIDE_PAGE_ITEMS = 2000;
/** A portal counts as offline once its owner has not announced it for this long. */
export const PORTAL_LIFE_MS = 7000;

const item = c.struct({
  name: r.name,
  type: c.oneOf('file', 'directory', 'symlink'),
  size: c.uint,
  mtimeMs: c.int,
  executable: c.bool,
  target: c.optional(r.linkTarget),
  /** The stamp changes whenever the file's content does. */
  stamp: c.fixed(16),
});
export type OutsideItem = c.Infer<typeof item>;

/** A path within a portal, and the ticket by which a member allows its use. */
const place = c.struct({ path: r.path, ticket: c.bytes });

/** An operation on a path within a portal. A block of data travels as the call's body, sealed with `key`. */
const operation = c.union({
  stat: [1, {}],
  list: [2, { after: c.text(MAX_NAME_BYTES) }],
  read: [
    3,
    { stamp: c.fixed(16), start: c.uint, bytes: c.uintUpTo(OUTSIDE_BLOCK_BYTES), key: r.key },
  ],
  /** Writes one block. The file appears with the last block, which is the one that has `facts`. */
  write: [
    4,
    {
      upload: r.uuid,
      start: c.uint,
      key: r.key,
      facts: c.optional(c.struct({ mtimeMs: c.int, executable: c.bool })),
    },
  ],
  makeFolder: [5, { parents: c.bool }],
  move: [6, { to: place }],
  remove: [7, { recursive: c.bool }],
  describe: [8, { mtimeMs: c.optional(c.int), executable: c.optional(c.bool) }],
});
export type ExportOperation = c.Infer<typeof operation>;

/** What the ticket for a path within a portal covers. */
export function portalScope(portal: Buffer, path: string): Buffer {
  return Buffer.concat([portal, Buffer.from(`${path}\0`)]);
}

export const portalCalls = {
  /** A portal's owner says every few seconds where it serves the portal. Without `contact`, the owner is leaving. */
  announcePortal: call(
    73,
    'user',
    { id: r.uuid, contact: c.optional(contactCodec) },
    { timeMs: c.uint },
  ),
  listPortals: call(74, 'user', lookup, { paths: c.list(longText, MAX_PORTALS) }),
  /** Finds the deepest portal at or above a path. `known` is the catalog's entry at the path, if it has one. */
  findPortal: call(
    75,
    'user',
    { ...lookup, path: r.path, access: c.oneOf('read', 'write') },
    {
      portal: c.optional(
        c.struct({
          id: r.uuid,
          place,
          owner: c.optional(contactCodec),
          known: c.optional(r.entry),
        }),
      ),
    },
  ),
  /** Runs an operation within a portal. The call goes to whoever serves the portal. The audit stores its name. */
  runErrand: call(
    76,
    'enrolled',
    { portal: r.uuid, place, operation },
    { items: c.list(item, OUTSIDE_PAGE_ITEMS) },
  ),
};
