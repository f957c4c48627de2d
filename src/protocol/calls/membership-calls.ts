/** The calls by which nodes join, find the leader, report to it and catch up with it. */
import * as c from '../../base/codec.js';
import { networkCards } from '../../base/system/network-card.js';
import { contactCodec, MAX_ADDRESSES } from '../../mcast/address-book.js';
import { addressCodec } from '../../mcast/address.js';
import { refusals } from '../access-records.js';
import * as r from '../records.js';
import { position, storageUpdate } from '../shard-records.js';
import { telemetryCodec } from '../status.js';
import { call, change, contacts } from './declare.js';

/**
 * A storage-only node also gets certificates from this many earlier authorities, since a recovery may go back to one of
 * them.
 */
export const MAX_FORMER_CERTIFICATES = 64;

const edition = c.struct({ epoch: c.uint, number: c.uint });

/** What a node regularly tells the leader about itself. */
const report = c.struct({
  /** The name and the zone are left out to keep those that the catalog has. */
  name: c.optional(r.label),
  zone: c.optional(r.label),
  capacityBytes: c.uint,
  usedBytes: c.uint,
  addresses: c.list(addressCodec, MAX_ADDRESSES),
  cards: networkCards,
  offload: c.text(256),
  /** The address of the node's gateway. */
  http: c.optional(c.text(256)),
  hearsMulticast: c.optional(c.bool),
  ignoredDatagrams: c.uint,
  newerDatagrams: c.uint,
  run: r.run,
  /**
   * Both in thousandths: the share of the last weeks that the node was on, and the larger of its CPU and memory load.
   */
  availability: c.uintUpTo(1000),
  load: c.uintUpTo(1000),
  uptimeMs: c.uint,
  /** The node is shutting down. */
  isLeaving: c.bool,
  /** Shards that the catalog counts as intact, and that are damaged or missing. */
  invalid: r.shardIds,
  /** Copies that the node has of shards that their packs miss. */
  offered: r.shardIds,
  creatingShards: c.uint,
  surplusShards: c.uint,
  /** The last scrub that the node has finished, and how many bad shards that found. */
  scrub: c.struct({ number: c.uint, found: c.uint }),
  /** The time by the node's own clock. */
  wallMs: c.uint,
  /** The last collection whose surplus shards the node has dealt with. */
  collected: c.uint,
  refusals,
  telemetry: telemetryCodec,
  /** The PC's owner is keeping it busy. */
  isBusy: c.optional(c.bool),
  /** The node's present bandwidth limit for shards, if it has one. */
  bytesPerSecond: c.optional(c.uint),
  /** The admin has said that this machine is not switched off. Left out otherwise, and by release 0.1.0. */
  isAlwaysOn: c.optional(c.bool),
});
export type NodeReport = c.Infer<typeof report>;

const member = c.struct({
  run: r.run,
  epoch: c.uint,
  signingKey: r.key,
  name: c.text(256),
  hasForgotten: c.optional(c.bool),
});
export type MemberIdentity = c.Infer<typeof member>;

export const membershipCalls = {
  /**
   * Finds the leader. A guest is told no other contacts. A member that is starting says who it is, and may be refused.
   * A node that has lost its catalog answers with `awaitedSlot`, which is how far that had got.
   */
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
  /**
   * With `lead` the leader says that it leads, since a storage-only node gets no heartbeats. Members other than the
   * leader get no reports, and learn a node's telemetry from the answer.
   */
  ping: call(
    2,
    'enrolled',
    { lead: c.optional(c.struct({ slot: c.uint, edition })) },
    { run: r.run, telemetry: c.optional(telemetryCodec) },
  ),
  /**
   * A node reports to the leader. `contacts` is left out if the node has those with this digest. `storageUpdate` is
   * only for a storage-only node, or a member that cannot write its log.
   */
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
  /**
   * Reads a part of a snapshot. Without an id it begins a new copy, which should reach `minSlot`. The bytes travel in
   * the encrypted head, since they hold keys. `hash` is that of the whole copy.
   */
  readSnapshot: call(
    5,
    'member',
    { id: c.optional(c.uint), start: c.uint, minSlot: c.uint },
    { id: c.uint, totalBytes: c.uint, bytes: c.bytes, hash: c.optional(r.hash) },
  ),

  /**
   * A member tells the leader of the successor of a pack that a recovery has lost, or with `relocations` where its
   * bytes went.
   */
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
  /** Returns a member's trust list, if it is newer than the one that the caller knows. */
  getTrustList: call(7, 'enrolled', { known: edition }, { trustList: c.optional(c.bytes) }),
  joinNode: call(
    11,
    'anyone',
    {
      ...change,
      secret: r.inviteSecret,
      signingKey: r.key,
      name: r.label,
      /** The cluster recognises a PC that was a node before by these, and by its name. */
      cards: c.optional(networkCards),
    },
    {
      certificate: c.bytes,
      contacts,
      formerCertificates: c.list(c.bytes, MAX_FORMER_CERTIFICATES),
    },
  ),
};
