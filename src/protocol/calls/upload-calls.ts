/** The calls of a write, in the order in which a client makes them. */
import * as c from '../../base/codec.js';
import { MAX_COMMITTED_PACKS, MAX_NODES, MAX_OPERATIONS, MAX_SHARDS } from '../../base/limits.js';
import { assignment, groupNumber, storagePolicy } from '../availability.js';
import { journal, notes, operations } from '../operations.js';
import * as r from '../records.js';
import { call, change, errorCode, holders, nodeIds, PAGE_ITEMS, readablePacks } from './declare.js';

/** A pack with its nodes' receipts, in shard order. */
const storedPack = c.struct({
  pack: r.pack,
  receipts: c.list(c.bytes, MAX_SHARDS),
  replaces: c.optional(r.packId),
  /** As `placePack` gave it. A client of release 0.1 leaves it out. */
  assignment: c.optional(assignment),
});
export type StoredPack = c.Infer<typeof storedPack>;

const packNumber = c.uintUpTo(0xffff_ffff);
const refusal = c.struct({ index: c.uint, code: errorCode, message: c.text(16_384) });

/** What the cluster has of one file already. Only data that survives m failures now is offered for sharing. */
const storedMatch = c.struct({
  /**
   * `same`: the file is at that path already. `exposed`: it is there too, but some of its nodes are missing. `own`:
   * this user has the same bytes elsewhere.
   */
  has: c.oneOf('nothing', 'same', 'exposed', 'own'),
  /** Another user's version with this proof. Its bytes are that user's word, and have to be checked. */
  foreign: c.optional(c.struct({ version: r.uuid, blake3: r.hash })),
  /** The present version at that path. Without `indexBytes`, its chunks cannot be shared. */
  base: c.optional(c.struct({ version: r.uuid, indexBytes: c.uint })),
  /** How much of the file an earlier attempt has stored. */
  draftBytes: c.optional(c.uint),
  /** For a user with a quota: what replacing the file at that path gives back. */
  replacedBytes: c.optional(c.uint),
  /** The policy at that path, unless it is the default. */
  policy: c.optional(storagePolicy),
  /** The placement group of the draft or the base, if the file may build on either. */
  group: c.optional(groupNumber),
});
export type StoredMatch = c.Infer<typeof storedMatch>;

export const uploadCalls = {
  /** Tells what the cluster has of these files already. A stream has no proof yet. */
  survey: call(
    26,
    'user',
    {
      files: c.list(
        c.struct({
          path: r.path,
          size: c.uint,
          proof: c.optional(r.hash),
          mtimeMs: c.int,
          executable: c.bool,
        }),
        PAGE_ITEMS,
      ),
    },
    {
      findings: c.list(storedMatch, PAGE_ITEMS),
      quota: c.optional(c.struct({ quotaBytes: c.uint, usedBytes: c.uint })),
    },
  ),

  /** Opens an upload's transaction. A repeat renews the ticket, and keeps the transaction from expiring. */
  openTransaction: call(30, 'user', { ...change, upload: c.fixed(16) }, { ticket: c.bytes }),
  /**
   * Chooses the nodes for a pack. The first k+m holders get the shards in order, and the rest are spares. Only with
   * `relaying` may one be named to relay the pack. `path` is that of a file in the pack, and gives the policy. `group`
   * is the placement group to stay in, and `follows` asks for that of the file at `path`.
   */
  placePack: call(
    31,
    'user',
    {
      bytes: r.packBytes,
      avoid: nodeIds,
      relaying: c.optional(c.struct({ isWanted: c.bool, shunned: nodeIds })),
      path: c.optional(r.path),
      group: c.optional(groupNumber),
      follows: c.optional(c.bool),
    },
    {
      code: r.code,
      holders,
      relay: c.optional(c.struct({ index: c.uint, signingKeys: c.list(r.key, MAX_NODES) })),
      assignment: c.optional(assignment),
      /** How many of the m parity shards are beyond the margin, so that the write may lose their nodes. */
      furtherParity: c.optional(c.uint),
    },
  ),
  commitPacks: call(
    32,
    'user',
    { ...change, transaction: r.transactionId, packs: c.list(storedPack, MAX_COMMITTED_PACKS) },
    {},
  ),
  publish: call(
    34,
    'user',
    {
      ...change,
      transaction: c.optional(r.transactionId),
      operations,
      ends: c.bool,
      journal: c.optional(journal),
    },
    { refusals: c.list(refusal, MAX_OPERATIONS), notes, done: c.list(c.uint, MAX_OPERATIONS) },
  ),

  /** Finds the packs of the caller's upload that have numbers in a range, and a shard on one of these nodes. */
  findOwnPacks: call(
    35,
    'user',
    { upload: c.fixed(16), nodes: nodeIds, first: packNumber, end: packNumber },
    { ...readablePacks, next: packNumber },
  ),
};
