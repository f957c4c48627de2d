/** Keeps nodes of different releases from proposing or applying what not all of them understand. */
import { decode } from '../../base/codec.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import { PROTOCOL, type ProtocolRange } from '../../base/protocol-range.js';
import type { Catalog } from '../../catalog/catalog.js';
import { unspokenLevel } from '../../catalog/cluster/protocol-level.js';
import { levelOf } from '../../catalog/commands/command-table.js';
import { type Command, type Proposal, proposalCodec } from '../../protocol/commands.js';

/** Passed in, so that a test can run several side by side. */
export interface SoftwareRelease {
  protocol: ProtocolRange;
  levelOf(command: Command): number;
}

export const THIS_RELEASE: SoftwareRelease = { protocol: PROTOCOL, levelOf };

/** Before a catalog is used: a snapshot or a later release may have left it. */
export function checkReadable(
  { protocolLevel: { current: level } }: Catalog,
  protocol: ProtocolRange,
): void {
  if (level > protocol.newest) throw unspokenLevel(level, protocol);
}

/** A kind of command enters the log only after the level has risen to it, so an entry that makes no sense is damaged. */
export class UnreadableEntry extends LanStoreError {
  constructor(slot: number) {
    super('corrupt', `Entry ${slot} of the consensus log is damaged.`);
  }
}

/** Throws for an entry that this release cannot apply as the others do. It stays in the log for one that can. */
export function readEntry(bytes: Buffer, catalog: Catalog, protocol: ProtocolRange): Proposal {
  const proposal = decodeEntry(bytes, catalog.appliedSlot + 1);
  const level = levelAfter(proposal.command, catalog);
  if (level !== undefined && level > protocol.newest) throw unspokenLevel(level, protocol);
  return proposal;
}

function decodeEntry(bytes: Buffer, slot: number): Proposal {
  try {
    return decode(proposalCodec, bytes);
  } catch (error) {
    if (!hasCode(error, 'malformed')) throw error;
    throw new UnreadableEntry(slot);
  }
}

function levelAfter(command: Command, { protocolLevel }: Catalog): number | undefined {
  if (command.kind === 'createCluster') return command.node.protocol?.newest;
  const rises = command.kind === 'raiseLevel' && protocolLevel.lacking(command.level).length === 0;
  return rises ? command.level : undefined;
}
