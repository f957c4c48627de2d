import * as c from '../base/codec.js';
import { toErrorCode } from '../base/errors.js';
import {
  MAX_COMMITTED_PACKS,
  MAX_VERSIONS_PER_LEASE,
  MAX_NAME_BYTES,
  MAX_NODES,
  MAX_OPERATIONS,
  MAX_PACK_BYTES,
  MAX_PATH_BYTES,
  MAX_REPAIRED_PACKS,
  MAX_REPORTED_SHARDS,
  MAX_SHARDS,
} from '../base/limits.js';
import { networkCards } from '../base/system/network-card.js';
import { contactCodec, MAX_ADDRESSES } from '../mcast/address-book.js';
import { addressCodec } from '../mcast/address.js';
import { refusals } from './access-records.js';
import { accessCalls } from './calls/access-calls.js';
import { call, change, contacts, lookup } from './calls/declare.js';
import { gatewayCalls } from './calls/gateway-calls.js';
import { metadataCalls } from './calls/metadata-calls.js';
import { monitoringCalls } from './monitoring.js';
import { journal, notes, operations } from './operations.js';
import * as r from './records.js';
import { storageUpdate, shardRecord, shardStatus, position } from './shard-records.js';
import { previewCodec, sentences, statusCodec, telemetryCodec } from './status.js';

/** Every call that a client or a node makes, declared once. */

/** Entries in one answer to `list`, and folders or versions in one question. */
export const PAGE_ITEMS = 2000;
/** Packs in one answer to `findContent`. */
export const PAGE_PACKS = 256;
/** For how long a reader's versions are kept from collection after it has last named them. */
export const VERSION_LEASE_MS = 30_000;

/** A storage-only node gets a certificate from so many earlier authorities too, which a recovery may go back to. */
export const MAX_FORMER_CERTIFICATES = 64;
/** The only method that is told and not called: a message of the consensus. */
export const CONSENSUS_METHOD = 0;

/** A node that stores shards, as the answering member sees it. */
const holder = c.struct({
  id: c.uint,
  name: c.text(256),
  isUp: c.bool,
  contact: contactCodec,
  isRemoved: c.optional(c.bool),
});
export type Holder = c.Infer<typeof holder>;
const holders = c.list(holder, MAX_NODES);
const nodeIds = c.list(c.uint, MAX_NODES);
const edition = c.struct({ epoch: c.uint, number: c.uint });

const report = c.struct({
  /** Left out to keep what the catalog has. */
  name: c.optional(r.label),
  zone: c.optional(r.label),
  capacityBytes: c.uint,
  usedBytes: c.uint,
  addresses: c.list(addressCodec, MAX_ADDRESSES),
  cards: networkCards,
  offload: c.text(256),
  /** The address of its gateway. */
  http: c.optional(c.text(256)),
  hearsMulticast: c.optional(c.bool),
  ignoredDatagrams: c.uint,
  newerDatagrams: c.uint,
  run: r.run,
  /** In thousandths: the share of the last weeks that it was on, and the larger of its CPU and memory load. */
  availability: c.uintUpTo(1000),
  load: c.uintUpTo(1000),
  uptimeMs: c.uint,
  /** It is shutting down. */
  isLeaving: c.bool,
  /** Shards that the catalog takes for good, and are not. */
  invalid: r.shardIds,
  /** Shards that it has, and that the catalog misses. */
  offered: r.shardIds,
  creatingShards: c.uint,
  surplusShards: c.uint,
  /** The last scrub that it has finished, and how many bad shards it found in that. */
  scrub: c.struct({ number: c.uint, found: c.uint }),
  /** By its own clock. */
  wallMs: c.uint,
  /** The last collection whose surplus shards it has dealt with. */
  collected: c.uint,
  refusals,
  telemetry: telemetryCodec,
  /** Its owner is working it hard. */
  isBusy: c.optional(c.bool),
  /** Its limit on shards now, if it has one. */
  bytesPerSecond: c.optional(c.uint),
});
export type Report = c.Infer<typeof report>;

const member = c.struct({
  run: r.run,
  epoch: c.uint,
  signingKey: r.key,
  name: c.text(256),
  hasForgotten: c.optional(c.bool),
});
export type MemberIdentity = c.Infer<typeof member>;

const parityChange = { formerM: c.uint, m: c.uint };

const shard = { ticket: c.bytes, pack: r.packId, index: r.shardIndex };
const shardOffset = c.uintUpTo(2 * MAX_PACK_BYTES);

/** A pack with its nodes' votes, in shard order. */
const votedPack = c.struct({
  pack: r.pack,
  receipts: c.list(c.bytes, MAX_SHARDS),
  replaces: c.optional(r.packId),
});
export type VotedPack = c.Infer<typeof votedPack>;

const readablePacks = {
  packs: c.list(c.struct({ pack: r.pack, ticket: c.bytes }), PAGE_PACKS),
  holders,
};
/** A round of repair, and the slot in which it began. */
const round = c.struct({ transaction: r.transactionId, slot: c.uint });
export type RepairRound = c.Infer<typeof round>;
const packNumber = c.uintUpTo(0xffff_ffff);
const errorCode = c.mapped(c.text(64), String, toErrorCode);
const refusal = c.struct({ index: c.uint, code: errorCode, message: c.text(16_384) });

/** With `id`, of an entry or a version, the path does not count. */
const target = {
  path: r.path,
  id: c.optional(r.uuid),
  version: c.optional(c.uint),
  inTrash: c.bool,
};
const longPath = c.text(4 * MAX_PATH_BYTES);
const trashPlace = c.struct({ removedMs: c.uint, number: c.uint });

const listing = c.struct({
  /** `way`: it is not readable, and these lead to what is. `gone` is only for a folder that was asked with `since`. */
  kind: c.oneOf('whole', 'changes', 'way', 'gone'),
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

/** Only what survives m failures now is offered for sharing. */
const finding = c.struct({
  /** `same` is at that path already, and `exposed` too, but with nodes missing. `own` is this user's, elsewhere. */
  has: c.oneOf('nothing', 'same', 'exposed', 'own'),
  /** Another user's version with this proof. Its bytes are that user's word, and have to be checked. */
  foreign: c.optional(c.struct({ version: r.uuid, blake3: r.hash })),
  /** The present version at that path. Without `indexBytes`, its chunks cannot be shared. */
  base: c.optional(c.struct({ version: r.uuid, indexBytes: c.uint })),
  /** What an earlier try has stored. */
  draftBytes: c.optional(c.uint),
  /** For a user with a quota: what replacing the file at that path gives back. */
  replacedBytes: c.optional(c.uint),
});
export type StoredMatch = c.Infer<typeof finding>;

export const calls = {
  /** A guest is told only of the leader. A member that is starting says who it is, and may be refused. One that has lost its catalog says how far that had got. */
  locate: call(
    1,
    'anyone',
    { member: c.optional(member) },
    {
      leader: c.optional(contactCodec),
      appliedSlot: c.uint,
      contacts,
      awaitedSlot: c.optional(c.uint),
    },
  ),
  /** The leader says that it leads, since a storage-only node gets no heartbeats. Another member gets no reports, and is told the vitals. */
  ping: call(
    2,
    'enrolled',
    { lead: c.optional(c.struct({ slot: c.uint, edition })) },
    { run: r.run, telemetry: c.optional(telemetryCodec) },
  ),
  /** `contacts` is left out if the node has those with this digest. Only a storage-only node gets a briefing. */
  report: call(
    3,
    'node',
    { report, digest: c.bytes, since: c.optional(position) },
    {
      timeMs: c.uint,
      digest: c.bytes,
      contacts: c.optional(contacts),
      mayLeave: c.bool,
      storageUpdate: c.optional(storageUpdate),
    },
  ),
  /** The leader names a member to take a snapshot from, or with `fromLeader` itself. */
  findSnapshot: call(4, 'member', { fromLeader: c.optional(c.bool) }, { source: contactCodec }),
  /** Without an id it begins a copy, which should reach `minSlot`. The bytes are in the head, since they hold keys. `hash` is of the whole copy. */
  readSnapshot: call(
    5,
    'member',
    { id: c.optional(c.uint), start: c.uint, minSlot: c.uint },
    { id: c.uint, totalBytes: c.uint, bytes: c.bytes, hash: c.optional(r.hash) },
  ),

  /** A member knows the successor of a pack that a recovery has lost, or with `relocations` where its bytes went. */
  adoptPack: call(
    6,
    'member',
    {
      pack: r.pack,
      replaces: r.packId,
      nodes: r.knownNodes,
      relocations: c.optional(r.relocations),
    },
    {},
  ),
  /** A member's bulletin, if it is newer than the one that the caller knows. */
  getTrustList: call(7, 'enrolled', { known: edition }, { trustList: c.optional(c.bytes) }),
  joinNode: call(
    11,
    'anyone',
    { ...change, secret: r.inviteSecret, signingKey: r.key, name: r.label },
    {
      certificate: c.bytes,
      contacts,
      formerCertificates: c.list(c.bytes, MAX_FORMER_CERTIFICATES),
    },
  ),
  status: call(13, 'user', lookup, { status: statusCodec }),
  getSettings: call(14, 'user', lookup, {
    settings: c.list(c.struct({ key: r.label, value: r.settingValue }), 1024),
  }),
  setSetting: call(
    15,
    'admin',
    { ...change, key: r.label, value: r.settingValue },
    { ...parityChange, warnings: c.optional(sentences) },
  ),

  setStanding: call(
    16,
    'admin',
    { ...change, name: c.text(256), standing: r.standing, force: c.bool },
    { ...parityChange, warning: c.optional(c.text(1024)), warnings: c.optional(sentences) },
  ),
  requestScrub: call(17, 'admin', change, { number: c.uint }),

  /** Answered once it is in the log. `status` shows when it has been carried out. */
  requestCollection: call(18, 'admin', change, { number: c.uint }),

  /** What setting a code, or a node's standing, would bring. It changes nothing. */
  preview: call(
    19,
    'admin',
    {
      change: c.union({
        code: [1, { code: r.settingValue }],
        standing: [2, { name: c.text(256), standing: r.standing }],
      }),
    },
    { preview: previewCodec },
  ),

  stat: call(
    20,
    'user',
    { ...lookup, ...target },
    { entry: r.entry, path: longPath, isRemoved: c.bool, indexBytes: c.uint },
  ),
  /**
   * Lists the folders in turn, the first from after a name, until a page is full. For one with a `since` of this epoch,
   * only what has changed after that slot, and then how many entries it has, by which the caller finds out whether any have gone.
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
  /** The extents of the ranges in turn, until a page is full, and read tickets for their packs. None for a version that has gone. */
  findContent: call(
    22,
    'user',
    {
      ...lookup,
      reader: c.uint,
      ranges: c.list(
        c.struct({ version: r.uuid, start: c.uint, end: c.uint, proof: c.optional(r.hash) }),
        PAGE_ITEMS,
      ),
    },
    { found: c.list(r.extents, PAGE_ITEMS), ...readablePacks },
  ),
  /** Keeps these from collection a while longer, in place of those that this reader has asked for so far. */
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
  /** Whether each is still kept, if only in the trash. */
  checkVersions: call(
    27,
    'user',
    { versions: c.list(r.uuid, PAGE_ITEMS) },
    { areKept: c.list(c.bool, PAGE_ITEMS) },
  ),
  /** What has been removed at, below or above a path, in the order of that. */
  listTrash: call(
    25,
    'user',
    { ...lookup, path: r.path, after: trashPlace },
    {
      items: c.list(c.struct({ path: longPath, entry: r.entry, removedMs: c.uint }), PAGE_ITEMS),
      next: c.optional(trashPlace),
    },
  ),
  /** What the cluster has of these files already. A stream has no proof yet. */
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
      findings: c.list(finding, PAGE_ITEMS),
      quota: c.optional(c.struct({ quotaBytes: c.uint, usedBytes: c.uint })),
    },
  ),

  /** Also renews the ticket, and keeps the transaction from expiring. */
  openTransaction: call(30, 'user', { ...change, upload: c.fixed(16) }, { ticket: c.bytes }),
  /** The first k+m holders get the shards in order, and the rest are spares. Only with `relaying` may one be named to relay the pack. */
  placePack: call(
    31,
    'user',
    {
      bytes: r.packBytes,
      avoid: nodeIds,
      relaying: c.optional(c.struct({ isWanted: c.bool, shunned: nodeIds })),
    },
    {
      code: r.code,
      holders,
      relay: c.optional(c.struct({ index: c.uint, signingKeys: c.list(r.key, MAX_NODES) })),
    },
  ),
  commitPacks: call(
    32,
    'user',
    { ...change, transaction: r.transactionId, packs: c.list(votedPack, MAX_COMMITTED_PACKS) },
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

  /** Of the caller's upload, the packs with numbers in a range that have a shard on these nodes. */
  findOwnPacks: call(
    35,
    'user',
    { upload: c.fixed(16), nodes: c.list(c.uint, MAX_NODES), first: packNumber, end: packNumber },
    { ...readablePacks, next: packNumber },
  ),

  /** The request's body is the shard. */
  writeShard: call(
    40,
    'enrolled',
    { ...shard, packBytes: r.packBytes, code: r.code, root: r.hash, round: c.optional(round) },
    { receipt: c.bytes },
  ),
  /** The request's body is the pack, which a member codes and sends on. There are votes, in shard order, only if all is stored. */
  relayPack: call(
    47,
    'enrolled',
    { ticket: c.bytes, pack: r.packId, code: r.code, holders: nodeIds },
    {
      votes: c.list(c.struct({ node: c.uint, receipt: c.bytes }), MAX_SHARDS),
      failures: c.list(
        c.struct({ node: c.uint, code: errorCode, message: c.text(4096), isChoked: c.bool }),
        MAX_NODES,
      ),
    },
  ),
  /** The response's body is that part of the shard. */
  readShard: call(41, 'enrolled', { ...shard, start: shardOffset, end: shardOffset }, {}),
  /** A reader doubts a shard. Its holder looks for itself, and tells the leader. */
  checkShard: call(42, 'enrolled', shard, { isIntact: c.bool }),
  /** The leader has a member make the shards at `targets`: of this pack, or with `recode` of a new one. */
  mendPack: call(
    43,
    'member',
    {
      round,
      pack: r.pack,
      holders,
      targets: c.list(c.struct({ index: r.shardIndex, node: c.uint }), MAX_SHARDS),
      recode: c.optional(c.struct({ id: r.packId, code: r.code })),
      /** The new pack has only these bytes, of this pack and the `others`. */
      compaction: c.optional(
        c.struct({ others: c.list(r.pack, MAX_REPAIRED_PACKS), relocations: r.relocations }),
      ),
    },
    {
      votes: c.list(c.struct({ index: r.shardIndex, root: r.hash, receipt: c.bytes }), MAX_SHARDS),
    },
  ),

  /** A storage-only node asks the leader about the shards on its disk. */
  judgeShards: call(
    44,
    'node',
    { shards: r.shardIds },
    { shardStatuses: c.list(shardStatus, MAX_REPORTED_SHARDS) },
  ),
  confirmSurplus: call(
    45,
    'node',
    { shards: r.shardIds },
    { confirmed: c.list(c.bool, MAX_REPORTED_SHARDS) },
  ),
  listHoldings: call(
    46,
    'node',
    { after: c.uint, most: c.uintUpTo(MAX_REPORTED_SHARDS), onlyInvalid: c.bool },
    { shardRecords: c.list(shardRecord, MAX_REPORTED_SHARDS) },
  ),

  ...accessCalls,
  ...gatewayCalls,
  ...metadataCalls,
  ...monitoringCalls,
};

export type CallName = keyof typeof calls;
export type RequestOf<N extends CallName> = c.Infer<(typeof calls)[N]['request']>;
export type ResponseOf<N extends CallName> = c.Infer<(typeof calls)[N]['response']>;

type NamesWith<Field extends string> = {
  [N in CallName]: Field extends keyof RequestOf<N> ? N : never;
}[CallName];
export type ChangeName = NamesWith<'request'>;
export type LookupName = NamesWith<'stale'>;
