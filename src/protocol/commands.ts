import * as c from '../base/codec.js';
import {
  MAX_ADOPTED_ENTRIES,
  MAX_ADOPTED_EXTENTS,
  MAX_COLLECTED,
  MAX_COMMITTED_PACKS,
  MAX_LEASED_VERSIONS,
  MAX_NODES,
  MAX_EVENTS_PER_ENTRY,
  MAX_PATH_BYTES,
  MAX_UNDONE_CHANGES,
  MAX_REPAIRED_PACKS,
  MAX_REPAIRED_SHARDS,
} from '../base/limits.js';
import { networkCards } from '../base/system/network-card.js';
import { protocolLevel, protocolRange } from '../base/protocol-range.js';
import type { Command, Proposal } from '../catalog/types.js';
import { accessChange, newDevice, refusals, authorization } from './access-records.js';
import { eventCodec } from './monitoring.js';
import { journal, operations } from './operations.js';
import {
  hash,
  key,
  knownNodes,
  label,
  linkTarget,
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

const packCommit = c.struct({ pack, shardBytes: c.uint, replaces: c.optional(packId) });

const compaction = { pack, shardBytes: c.uint, relocations };

const forkedExtent = c.struct({
  position: c.uint,
  bytes: c.uint,
  pack: packId,
  offset: c.uint,
  key: c.bytes,
  firstChunk: c.uint,
  lead: c.uint,
  trail: c.uint,
  isPart: c.uint,
});

const forkedEntry = c.union({
  version: [
    1,
    {
      id: uuid,
      file: uuid,
      path,
      user: c.text(256),
      size: c.uint,
      blake3: c.optional(hash),
      mtimeMs: c.int,
      executable: c.bool,
      skipped: c.uint,
      extents: c.list(forkedExtent, MAX_ADOPTED_EXTENTS),
      isLastPart: c.bool,
      isRemoved: c.bool,
    },
  ],
  folder: [2, { id: uuid, path }],
  symlink: [3, { id: uuid, path, target: linkTarget, mtimeMs: c.int }],
});

const undoneChange = c.struct({
  timeMs: c.uint,
  action: c.text(256),
  path: c.optional(c.text(4 * MAX_PATH_BYTES)),
  detail: c.optional(c.text(4 * MAX_PATH_BYTES)),
});

export const commandCodec: c.Codec<Command> = c.union({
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
  commitPacks: [
    8,
    {
      transaction: transactionId,
      packs: c.list(packCommit, MAX_COMMITTED_PACKS),
    },
  ],

  publish: [10, { transaction: c.optional(transactionId), operations, ends: c.bool, journal }],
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
  beginRepair: [16, { transaction: transactionId, packs: c.list(packId, MAX_REPAIRED_PACKS) }],
  endRepair: [
    17,
    {
      transaction: transactionId,
      moves: c.list(
        c.struct({ pack: packId, index: shardIndex, node: c.uint }),
        MAX_REPAIRED_SHARDS,
      ),
      recoded: c.list(packCommit, MAX_REPAIRED_PACKS),
      compacted: c.optional(c.struct(compaction)),
    },
  ],
  readmitNodes: [18, { nodes: knownNodes }],
  adoptPack: [19, { pack, shardBytes: c.uint, replaces: packId }],
  renewSeed: [20, { seed: key }],
  noteRefusals: [21, { node: c.uint, refusals }],
  requestCollection: [22, {}],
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
  adoptCompaction: [25, compaction],
  changeLock: [26, { change: lockChange }],
  noteEvents: [40, { events: c.list(eventCodec, MAX_EVENTS_PER_ENTRY) }],
  raiseLevel: [30, { level: protocolLevel }],
  adoptEntries: [
    50,
    {
      partedSlot: c.uint,
      entries: c.list(forkedEntry, MAX_ADOPTED_ENTRIES),
      packs: c.list(packCommit, MAX_ADOPTED_EXTENTS),
    },
  ],
  endFork: [51, { edition: c.uint, undone: c.list(undoneChange, MAX_UNDONE_CHANGES) }],
});

/** The command of a log entry. */
export const proposalCodec: c.Codec<Proposal> = c.versioned(
  'A log entry',
  1,
  c.struct({
    request: requestId,
    timeMs: c.uint,
    seed: c.fixed(16),
    device: c.uint,
    command: commandCodec,
    localMs: c.optional(c.uint),
  }),
);
