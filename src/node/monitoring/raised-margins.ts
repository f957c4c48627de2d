/** What the status and `can-stop` say of the folders whose policy asks for more than the cluster's margin. */
import { plural } from '../../base/values/units.js';
import type { Catalog } from '../../catalog/catalog.js';
import type { HealthScan } from '../repair/health-scan.js';
import { isRefusing, type WriteConditions, writeNeedsOf } from '../writes/admission.js';
import type { Sentence } from './verdict.js';

/** Says which folders take no writes under these conditions, although the others do. */
export function describeRefusingFolders(
  { policies }: Catalog,
  conditions: WriteConditions,
): Sentence {
  const isRefused = (m: number): boolean => writeNeedsOf({ ...conditions, m }).some(isRefusing);
  const margin = Math.min(
    ...[...new Set(policies.live().map((one) => one.margin))].filter(isRefused),
  );
  return (
    margin < Infinity &&
    !isRefused(conditions.m) &&
    `A folder whose policy has a margin of ${margin} takes no writes with fewer than ${margin + 1} machines up.`
  );
}

export function describeLackedMargins({ packsBelowPolicy }: HealthScan): Sentence {
  return (
    packsBelowPolicy > 0 &&
    `Some data survives fewer failures than its folder's policy asks, until ${plural(packsBelowPolicy, 'pack')} ${packsBelowPolicy === 1 ? 'has' : 'have'} been coded again. That takes enough machines with room.`
  );
}
