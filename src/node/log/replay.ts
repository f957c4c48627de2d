/** Applies log entries to a catalog: one at a time for the consensus, or in bulk while no replica runs. */
import { PROTOCOL, type ProtocolRange } from '../../base/protocol-range.js';
import type { Catalog } from '../../catalog/catalog.js';
import type { Outcome } from '../../catalog/outcome.js';
import { follows, type LogEntry, type LogStorage } from '../../group/index.js';
import type { Proposal } from '../../protocol/commands.js';
import { checkReadable, readEntry, UnreadableEntry } from './release.js';

/** `ballot` is at least as high as the one that chose the entry. */
export function applyEntry(
  catalog: Catalog,
  { slot, value }: LogEntry,
  ballot: number,
  protocol: ProtocolRange,
): { proposal: Proposal | undefined; outcome: Outcome } {
  const proposal =
    value.kind === 'command' ? readEntry(value.command, catalog, protocol) : undefined;
  const voters = value.kind === 'voters' ? value.voters : undefined;
  const outcome = catalog.apply(slot, proposal, { ballot, voters, checksum: value.link?.checksum });
  return { proposal, outcome };
}

/**
 * Applies a log's entries to a catalog while no replica does. It stops after `lastSlot`, and before a gap, a damaged
 * entry or a chosen entry of another history.
 */
export function replay(
  log: LogStorage,
  catalog: Catalog,
  lastSlot = Infinity,
  protocol = PROTOCOL,
): void {
  checkReadable(catalog, protocol);
  const { promised, chosen } = log.state();
  for (const entry of log.proposalsFrom(catalog.appliedSlot + 1)) {
    if (entry.slot !== catalog.appliedSlot + 1 || entry.slot > lastSlot) break;
    if (entry.slot <= chosen && !follows(entry.value, catalog.checksum)) break;
    try {
      applyEntry(catalog, entry, promised, protocol);
    } catch (error) {
      if (error instanceof UnreadableEntry) break;
      throw error;
    }
  }
}
