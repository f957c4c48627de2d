/** The fields and records that calls and log commands share. Each type follows from its codec. */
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
  MAX_PROPERTY_BYTES,
  MAX_RELOCATIONS,
  MAX_REPORTED_SHARDS,
  MAX_SETTING_BYTES,
  MAX_SHARDS,
} from '../base/limits.js';
import { protocolRange } from '../base/protocol-range.js';
import { DAY_MS } from '../base/values/units.js';

export const key = c.fixed(32);
export const hash = c.fixed(HASH_BYTES);
export const uuid = c.fixed(UUID_BYTES);
export const inviteSecret = c.fixed(16);
export const requestId = c.fixed(16);
export const transactionId = c.fixed(TRANSACTION_ID_BYTES);
export const packId = c.fixed(PACK_ID_BYTES);
export const path = c.text(MAX_PATH_BYTES);
export const label = c.text(MAX_LABEL_BYTES);
export const settingValue = c.text(MAX_SETTING_BYTES);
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

export const pack = c.checked(
  c.struct({
    id: packId,
    bytes: packBytes,
    code,
    /** By index: k data shards, then m parity shards. */
    shards: c.list(c.struct({ node: c.uint, root: hash }), MAX_SHARDS),
  }),
  'number of shards',
  (one) => one.shards.length === one.code.k + one.code.m,
);
export type Pack = c.Infer<typeof pack>;

/** A run of a file's bytes whose chunks lie end to end in one pack. */
const extent = c.struct({
  /** Where the run begins in the file. */
  position: c.uint,
  /** The length before sealing. */
  bytes: packBytes,
  /** The bytes of the first chunk before the run, and those of the last chunk after it. */
  lead: c.uintUpTo(CHUNK_BYTES),
  trail: c.uintUpTo(CHUNK_BYTES),
  pack: packId,
  /** Where the first chunk begins in the pack. */
  offset: packOffset,
  /** The key that the chunks' keys derive from, or with `isListed` the chunks' keys end to end. */
  keys: c.bytes,
  isListed: c.bool,
});
export type Extent = c.Infer<typeof extent>;
export const extents = c.list(extent, MAX_EXTENTS);

/** Bytes `start` to `end` of a pack have been copied to byte `to` of another. */
const relocation = c.struct({ pack: packId, start: packOffset, end: packOffset, to: packOffset });
export type Relocation = c.Infer<typeof relocation>;
export const relocations = c.list(relocation, MAX_RELOCATIONS);

/** A file, folder or symlink, as clients see it. */
export const entry = c.struct({
  id: uuid,
  name,
  type: c.oneOf('file', 'directory', 'symlink'),
  /** For a folder, the size of all files below it. */
  size: c.uint,
  mtimeMs: c.int,
  /** The slot of the last change to the entry or to anything below it. */
  slot: c.uint,
  /** A file's version. One that was changed in place has no checksum of the whole. */
  version: c.optional(
    c.struct({ id: uuid, number: c.uint, blake3: c.optional(hash), executable: c.bool }),
  ),
  /** A symlink's target. */
  target: c.optional(linkTarget),
  /** What is below a folder, at any depth. */
  holds: c.optional(c.struct({ files: c.uint, folders: c.uint })),
  /** Set for an exposed or attached path: whether its owner answers. */
  outside: c.optional(c.oneOf('online', 'offline')),
  hasProperties: c.optional(c.bool),
});
export type Entry = c.Infer<typeof entry>;
export type EntryType = Entry['type'];

/** A WebDAV property. `name` is `{namespace}name`, and `value` is the whole XML element. */
export const property = c.struct({ name: c.text(2048), value: c.text(MAX_PROPERTY_BYTES) });
export type Property = c.Infer<typeof property>;

const lockLife = c.uintUpTo(DAY_MS);
export const lockChange = c.union({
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
export type LockChange = c.Infer<typeof lockChange>;

export const newNode = c.struct({
  key,
  signingKey: key,
  name: label,
  /** Without a range, the node is taken to speak only the agreed level until it reports. */
  protocol: c.optional(protocolRange),
});
export type NewNode = c.Infer<typeof newNode>;

export const shardIds = c.list(c.struct({ pack: packId, index: shardIndex }), MAX_REPORTED_SHARDS);

/** One start of a node. Two runs with the same number come from copies of one data folder. */
export const run = c.struct({ number: c.uint, token: c.uint });
export type NodeRun = c.Infer<typeof run>;

/** A draining node gives away its shards and its vote. A removed one has left for good. */
export const standing = c.oneOf('active', 'draining', 'removed');
export type Standing = c.Infer<typeof standing>;

/** An enrolled node, with enough to enrol it again if a recovery has forgotten it. */
const knownNode = c.struct({
  id: c.uint,
  key,
  signingKey: key,
  name: c.text(256),
  /** A member keeps the catalog, and a storage-only node does not. */
  role: c.oneOf('member', 'storage'),
});
export type KnownNode = c.Infer<typeof knownNode>;
export const knownNodes = c.list(knownNode, MAX_SHARDS);
