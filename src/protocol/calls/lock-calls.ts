/** The calls about WebDAV's locks and properties. */
import * as c from '../../base/codec.js';
import { MAX_LOCK_OWNER_BYTES, MAX_LOCKS_SHOWN, MAX_PROPERTIES } from '../../base/limits.js';
import * as r from '../records.js';
import { call, change, lookup } from './declare.js';

export const PAGE_PROPERTY_ENTRIES = 100;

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

export const lockCalls = {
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
};
