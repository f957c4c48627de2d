import { CHUNK_BYTES } from '../base/chunks.js';
import * as c from '../base/codec.js';
import { isPossibleCode } from '../base/codes.js';
import { HASH_BYTES } from '../base/hash.js';
import { PACK_ID_BYTES, TRANSACTION_ID_BYTES, UUID_BYTES } from '../base/ids.js';
import {
  MAX_EXTENTS,
  MAX_LABEL_BYTES,
  MAX_LOCK_OWNER_BYTES,
  MAX_NAME_BYTES,
  MAX_PACK_BYTES,
  MAX_PATH_BYTES,
  MAX_RELOCATIONS,
  MAX_REPORTED_SHARDS,
  MAX_SHARDS,
} from '../base/limits.js';
import { protocolRange } from '../base/protocol-range.js';
import { DAY_MS } from '../base/values/units.js';
import type { Entry, Extent, LockChange, NewNode, Pack, Property } from '../catalog/types.js';

/** How the catalog's records are encoded, in calls and in the log alike. */

export type { Entry, Extent, LockChange, Pack, Property };

export const key = c.fixed(32);
export const hash = c.fixed(HASH_BYTES);
export const uuid = c.fixed(UUID_BYTES);
export const inviteSecret = c.fixed(16);
export const requestId = c.fixed(16);
export const transactionId = c.fixed(TRANSACTION_ID_BYTES);
export const packId = c.fixed(PACK_ID_BYTES);
export const path = c.text(MAX_PATH_BYTES);
export const label = c.text(MAX_LABEL_BYTES);
export const settingValue = c.text(256);
export const packBytes = c.checked(c.uintUpTo(MAX_PACK_BYTES), 'pack size', (bytes) => bytes > 0);
export const packOffset = c.uintUpTo(MAX_PACK_BYTES);
export const shardIndex = c.uintUpTo(MAX_SHARDS - 1);

export const name = c.checked(
  c.text(MAX_NAME_BYTES),
  'name',
  (text) => !/^\.\.?$|[/\0]/.test(text),
);
export const linkTarget = c.checked(path, 'link target', (target) => /^[^\0]+$/.test(target));

export const code = c.checked(
  c.struct({ codec: label, k: c.uint, m: c.uint }),
  'code',
  isPossibleCode,
);

export const pack: c.Codec<Pack> = c.checked(
  c.struct({
    id: packId,
    bytes: packBytes,
    code,
    shards: c.list(c.struct({ node: c.uint, root: hash }), MAX_SHARDS),
  }),
  'number of shards',
  (one) => one.shards.length === one.code.k + one.code.m,
);

export const extents: c.Codec<Extent[]> = c.list(
  c.struct({
    position: c.uint,
    bytes: packBytes,
    lead: c.uintUpTo(CHUNK_BYTES),
    trail: c.uintUpTo(CHUNK_BYTES),
    pack: packId,
    offset: packOffset,
    keys: c.bytes,
    isListed: c.bool,
  }),
  MAX_EXTENTS,
);

export const relocations = c.list(
  c.struct({ pack: packId, start: packOffset, end: packOffset, to: packOffset }),
  MAX_RELOCATIONS,
);

export const entry: c.Codec<Entry> = c.struct({
  id: uuid,
  name,
  type: c.oneOf('file', 'directory', 'symlink'),
  size: c.uint,
  mtimeMs: c.int,
  slot: c.uint,
  version: c.optional(
    c.struct({ id: uuid, number: c.uint, blake3: c.optional(hash), executable: c.bool }),
  ),
  target: c.optional(linkTarget),
  holds: c.optional(c.struct({ files: c.uint, folders: c.uint })),
  outside: c.optional(c.oneOf('online', 'offline')),
  hasProperties: c.optional(c.bool),
});

const lockLife = c.uintUpTo(DAY_MS);
export const lockChange: c.Codec<LockChange> = c.union({
  take: [
    1,
    {
      token: uuid,
      path,
      isDeep: c.bool,
      isShared: c.bool,
      owner: c.text(MAX_LOCK_OWNER_BYTES),
      lifeMs: lockLife,
    },
  ],
  renew: [2, { token: uuid, lifeMs: lockLife }],
  release: [3, { token: uuid }],
});

export const newNode: c.Codec<NewNode> = c.struct({
  key,
  signingKey: key,
  name: label,
  protocol: c.optional(protocolRange),
});

export const shardIds = c.list(c.struct({ pack: packId, index: shardIndex }), MAX_REPORTED_SHARDS);
export const run = c.struct({ number: c.uint, token: c.uint });
export const standing = c.oneOf('active', 'draining', 'removed');

export const knownNodes = c.list(
  c.struct({
    id: c.uint,
    key,
    signingKey: key,
    name: c.text(256),
    role: c.oneOf('member', 'storage'),
  }),
  MAX_SHARDS,
);
