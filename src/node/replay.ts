import { PROTOCOL } from '../base/protocol-range.js';
import { Catalog } from '../catalog/catalog.js';
import type { LogStorage } from '../group/index.js';
import { checkReadable, readEntry } from './release.js';

/** Applies a log's entries to a catalog while no replica does, up to a slot or the first gap. */
export function replay(
  log: LogStorage,
  catalog: Catalog,
  lastSlot = Infinity,
  protocol = PROTOCOL,
): void {
  checkReadable(catalog, protocol);
  const { promised } = log.state();
  for (const { slot, value } of log.proposalsFrom(catalog.appliedSlot + 1)) {
    if (slot !== catalog.appliedSlot + 1 || slot > lastSlot) break;
    catalog.apply(
      slot,
      value.kind === 'command' ? readEntry(value.command, catalog, protocol) : undefined,
      promised,
      value.kind === 'voters' ? value.voters : undefined,
    );
  }
}
