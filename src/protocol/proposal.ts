import * as c from '../base/codec.js';
import { MAX_COMMITTED_PACKS } from '../base/limits.js';
import type { Command, Proposal } from '../catalog/types.js';
import {
  extents,
  hash,
  key,
  label,
  newNode,
  operations,
  pack,
  packId,
  requestId,
  settingValue,
  transactionId,
} from './records.js';

const command: c.Codec<Command> = c.union({
  createCluster: [1, { seed: key, code: settingValue, node: newNode, adminKey: key }],
  createInvite: [2, { digest: hash, user: c.optional(label), uses: c.uint, lifeMs: c.uint }],
  enrolNode: [3, { digest: hash, node: newNode }],
  enrolDevice: [4, { digest: hash, key }],
  describeNode: [5, { node: c.uint, name: label, zone: label, capacityBytes: c.uint }],
  setSetting: [6, { key: label, value: settingValue }],
  openTransaction: [7, { transaction: transactionId }],
  commitPacks: [
    8,
    {
      transaction: transactionId,
      packs: c.list(
        c.struct({ pack, shardBytes: c.uint, replaces: c.optional(packId) }),
        MAX_COMMITTED_PACKS,
      ),
    },
  ],
  stageExtents: [9, { transaction: transactionId, draft: c.uint, extents }],
  publish: [10, { transaction: c.optional(transactionId), operations, ends: c.bool }],
  expireTransactions: [11, {}],
});

/** The command of a log entry. */
export const proposalCodec: c.Codec<Proposal> = c.versioned(
  'A log entry',
  1,
  c.struct({ request: requestId, timeMs: c.uint, seed: c.fixed(16), user: c.uint, command }),
);
