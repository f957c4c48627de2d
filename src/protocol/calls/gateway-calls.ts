/** The calls about WebDAV's locks and properties, and about storage outside the cluster. */
import * as c from '../../base/codec.js';
import {
  MAX_LOCK_OWNER_BYTES,
  MAX_LOCKS_SHOWN,
  MAX_NAME_BYTES,
  MAX_PORTALS,
  MAX_PROPERTIES,
  MIB,
} from '../../base/limits.js';
import { contactCodec } from '../../mcast/address-book.js';
import { longText } from '../access-records.js';
import * as r from '../records.js';
import { call, change, lookup } from './declare.js';

export const PAGE_PROPERTY_ENTRIES = 100;
/** How much of a file outside the cluster one call reads or writes. */
export const OUTSIDE_BLOCK_BYTES = MIB;
export const OUTSIDE_PAGE_ITEMS = 2000;
/** A portal counts as offline once its owner has not announced it for this long. */
export const PORTAL_LIFE_MS = 7000;

const lock = c.struct({
  token: r.uuid,
  path: r.path,
  isDeep: c.bool,
  isShared: c.bool,
  owner: c.text(MAX_LOCK_OWNER_BYTES),
  leftMs: c.uint,
  isOwn: c.bool,
});
export type Lock = c.Infer<typeof lock>;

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

export const gatewayCalls = {
  changeLock: call(70, 'user', { ...change, change: r.lockChange }, {}),
  /** Lists the locks on the path and on the folders above it, and with `below` those within it. */
  listLocks: call(
    71,
    'user',
    { ...lookup, path: r.path, below: c.bool },
    { locks: c.list(lock, 2 * MAX_LOCKS_SHOWN) },
  ),
  listProperties: call(
    72,
    'user',
    { ...lookup, ids: c.list(r.uuid, PAGE_PROPERTY_ENTRIES) },
    { all: c.list(c.list(r.property, MAX_PROPERTIES), PAGE_PROPERTY_ENTRIES) },
  ),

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
  /** Runs an operation within a portal. The call goes to whoever serves the portal. */
  runErrand: call(
    76,
    'enrolled',
    { portal: r.uuid, place, operation },
    { items: c.list(item, OUTSIDE_PAGE_ITEMS) },
  ),
};
