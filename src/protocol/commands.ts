/**
 * The commands of the replicated log, and their encoding. Their types follow from it.
 * catalog/commands/command-table.ts has what each command does, and does not compile without an entry for it.
 */
import * as c from '../base/codec.js';
import {
  MAX_ADOPTED_ENTRIES,
  MAX_ADOPTED_EXTENTS,
  MAX_ASSIGNED_PACKS,
  MAX_COLLECTED,
  MAX_COMMITTED_PACKS,
  MAX_EVENTS_PER_ENTRY,
  MAX_LEASED_VERSIONS,
  MAX_NODES,
  MAX_REPAIRED_PACKS,
  MAX_REPAIRED_SHARDS,
  MAX_UNDONE_CHANGES,
} from '../base/limits.js';
import { protocolLevel, protocolRange } from '../base/protocol-range.js';
import { networkCards } from '../base/system/network-card.js';
import { accessChange, newDevice, refusals, authorization } from './access-records.js';
import { assignment, labPlan, storagePolicy } from './availability.js';
import { forkedEntry, undoneChange } from './fork-records.js';
import { eventCodec } from './monitoring.js';
import { journal, operations } from './operations.js';
import {
  hash,
  key,
  knownNodes,
  label,
  lockChange,
  newNode,
  pack,
  packId,
  path,
  relocations,
  requestId,
  run,
  settingValue,
  shardIds,
  shardIndex,
  standing,
  transactionId,
  uuid,
} from './records.js';

const packCommit = c.struct({
  pack,
  shardBytes: c.uint,
  /** A pack with the same bytes, whose extents this one takes over. */
  replaces: c.optional(packId),
  /** From protocol level 2. Without it, a replacement keeps the assignment of the pack that it replaces. */
  assignment: c.optional(assignment),
});
export type PackCommit = c.Infer<typeof packCommit>;

/** A node has made a shard of a pack, and holds it from now on. */
const shardMove = c.struct({ pack: packId, index: shardIndex, node: c.uint });
export type ShardMove = c.Infer<typeof shardMove>;

const compaction = { pack, shardBytes: c.uint, relocations };

/** A tag is part of the log's format, and is never reused. */
export const commandCodec = c.union({
  createCluster: [
    1,
    { seed: key, code: settingValue, timeZone: settingValue, node: newNode, admin: newDevice },
  ],
  changeAccess: [2, { change: accessChange }],
  enrolNode: [3, { digest: hash, node: newNode }],
  enrolDevice: [4, { device: newDevice, authorizedBy: authorization }],
  describeNode: [
    5,
    {
      node: c.uint,
      name: label,
      zone: label,
      capacityBytes: c.uint,
      run,
      version: c.optional(label),
      protocol: protocolRange,
      cards: networkCards,
    },
  ],
  setSetting: [6, { key: label, value: settingValue }],
  openTransaction: [7, { transaction: transactionId }],
  commitPacks: [8, { transaction: transactionId, packs: c.list(packCommit, MAX_COMMITTED_PACKS) }],
  /** Commits a transaction. Operations that need no packs need no transaction. */
  publish: [
    10,
    {
      transaction: c.optional(transactionId),
      operations,
      ends: c.bool,
      journal: c.optional(journal),
    },
  ],
  endTransactions: [11, { transactions: c.list(transactionId, MAX_COLLECTED) }],
  notePresence: [
    12,
    {
      absent: c.list(
        c.struct({ node: c.uint, saidGoodbye: c.bool, seenMs: c.optional(c.uint) }),
        MAX_NODES,
      ),
      back: c.list(c.uint, MAX_NODES),
    },
  ],
  setStanding: [13, { node: c.uint, standing }],
  markInvalid: [14, { node: c.uint, shards: shardIds }],
  requestScrub: [15, {}],
  /** Pins these packs, and ends any earlier round. */
  beginRepair: [16, { transaction: transactionId, packs: c.list(packId, MAX_REPAIRED_PACKS) }],
  endRepair: [
    17,
    {
      transaction: transactionId,
      moves: c.list(shardMove, MAX_REPAIRED_SHARDS),
      recoded: c.list(packCommit, MAX_REPAIRED_PACKS),
      compacted: c.optional(c.struct({ ...compaction, assignment: c.optional(assignment) })),
    },
  ],
  readmitNodes: [18, { nodes: knownNodes }],
  /** Takes effect only if the pack that it replaces is lost. */
  adoptPack: [19, { pack, shardBytes: c.uint, replaces: packId }],
  renewSeed: [20, { seed: key }],
  noteRefusals: [21, { node: c.uint, refusals }],
  requestCollection: [22, {}],
  /**
   * One bounded step of garbage collection. Trash and drafts from no later than these times go, except the `held`
   * versions.
   */
  collect: [
    23,
    {
      pruned: c.list(uuid, MAX_COLLECTED),
      trashMs: c.optional(c.uint),
      draftsMs: c.optional(c.uint),
      held: c.list(uuid, MAX_LEASED_VERSIONS),
    },
  ],
  noteCollection: [24, { number: c.uint }],
  /** Like `adoptPack`, for lost packs whose bytes had been compacted into this one. */
  adoptCompaction: [25, compaction],
  changeLock: [26, { change: lockChange }],
  noteEvents: [40, { events: c.list(eventCodec, MAX_EVENTS_PER_ENTRY) }],
  raiseLevel: [30, { level: protocolLevel }],
  /** Brings entries from a history that parted from this one after `partedSlot`, with the packs of their extents. */
  adoptEntries: [
    50,
    {
      partedSlot: c.uint,
      entries: c.list(forkedEntry, MAX_ADOPTED_ENTRIES),
      packs: c.list(packCommit, MAX_ADOPTED_EXTENTS),
    },
  ],
  /** Without `policy`, the folder inherits again. */
  setPolicy: [52, { path, policy: c.optional(storagePolicy) }],
  /** With `reviewedSlot`, all packs now follow the tree and the policies as they were in that slot. */
  assignPacks: [
    53,
    {
      packs: c.list(c.struct({ pack: packId, assignment }), MAX_ASSIGNED_PACKS),
      reviewedSlot: c.optional(c.uint),
    },
  ],
  noteHour: [54, { hour: c.uint, on: c.list(c.uint, MAX_NODES), off: c.list(c.uint, MAX_NODES) }],
  setLabPlan: [55, { plan: labPlan }],
  /** Follows the last `adoptEntries`. `edition` is that history's last edition of the trust list. */
  endFork: [51, { edition: c.uint, undone: c.list(undoneChange, MAX_UNDONE_CHANGES) }],
  /** Like `enrolNode`. The new node replaces the first of the `silent` nodes that nothing has replaced meanwhile. */
  replaceNode: [62, { digest: hash, node: newNode, silent: c.list(c.uint, MAX_NODES) }],
  /** Undoes the replacement of a node that has answered after all. */
  reinstateNode: [63, { node: c.uint }],
  /** Removes those of these replaced nodes that are still draining, and hold no shard. */
  removeReplaced: [64, { nodes: c.list(c.uint, MAX_NODES) }],
});
export type Command = c.Infer<typeof commandCodec>;
export type CommandOf<K extends Command['kind']> = Extract<Command, { kind: K }>;

/** The content of a log entry. It carries whatever would differ between nodes: the time and the randomness. */
export const proposalCodec = c.versioned(
  'A log entry',
  1,
  c.struct({
    /** A repeat of a request gets the first one's outcome, and changes nothing. */
    request: requestId,
    timeMs: c.uint,
    seed: c.fixed(16),
    /** The device that asks, or 0 for the cluster itself. */
    device: c.uint,
    command: commandCodec,
    /** The time in the cluster's time zone. Left out while no grant has a schedule. */
    localMs: c.optional(c.uint),
  }),
);
export type Proposal = c.Infer<typeof proposalCodec>;
