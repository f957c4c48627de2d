/** Keeps a node from applying entries, or using a catalog, of a protocol level that its release does not speak. */
import { decode } from '../../base/codec.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import { PROTOCOL, type ProtocolRange } from '../../base/protocol-range.js';
import type { Catalog } from '../../catalog/catalog.js';
import { unspokenLevel } from '../../catalog/cluster/protocol-level.js';
import { levelOf } from '../../catalog/commands/command-table.js';
import { type Command, type Proposal, proposalCodec } from '../../protocol/commands.js';

/** What a release understands. It is passed in, so that a test can run several releases side by side. */
export interface SoftwareRelease {
  protocol: ProtocolRange;
  levelOf(command: Command): number;
}

export const THIS_RELEASE: SoftwareRelease = { protocol: PROTOCOL, levelOf };

/** Throws if the catalog's protocol level is too new, as it may be after a snapshot or a downgrade. */
export function checkReadable(
  { protocolLevel: { current: level } }: Catalog,
  protocol: ProtocolRange,
): void {
  if (level > protocol.newest) throw unspokenLevel(level, protocol);
}

/** An entry that does not decode is damaged, since a command enters the log only once all nodes understand it. */
export class UnreadableEntry extends LanStoreError {
  constructor(slot: number) {
    super('corrupt', `Entry ${slot} of the consensus log is damaged.`);
  }
}

/** Decodes an entry. Throws if this release cannot apply it as the others do. It stays in the log for one that can. */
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

/** The protocol level that a command sets. Undefined if it leaves the level as it is. */
function levelAfter(command: Command, { protocolLevel }: Catalog): number | undefined {
  if (command.kind === 'createCluster') return command.node.protocol?.newest;
  const rises = command.kind === 'raiseLevel' && protocolLevel.lacking(command.level).length === 0;
  return rises ? command.level : undefined;
}
