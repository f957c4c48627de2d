import { decode } from '../base/codec.js';
import { Catalog } from '../catalog/catalog.js';
import type { LogStorage } from '../group/index.js';
import { proposalCodec } from '../protocol/proposal.js';

/** Applies a log's entries to a catalog while no replica does, up to a slot or the first gap. */
export function replay(log: LogStorage, catalog: Catalog, lastSlot = Infinity): void {
  const { promised } = log.state();
  for (const { slot, value } of log.proposalsFrom(catalog.appliedSlot + 1)) {
    if (slot !== catalog.appliedSlot + 1 || slot > lastSlot) break;
    catalog.apply(
      slot,
      value.kind === 'command' ? decode(proposalCodec, value.command) : undefined,
      promised,
      value.kind === 'voters' ? value.voters : undefined,
    );
  }
}
