/** What the status says of the folders with the policy `always`, whose rules differ from those of all other data. */
import { listedNames } from '../../base/text.js';
import { formatSize, plural } from '../../base/values/units.js';
import type { AlwaysStatus, NodeStatus } from '../../protocol/status.js';
import { lackedMachines } from '../availability/policy-cost.js';
import type { ClusterView } from '../log/cluster-view.js';
import { nightVoters } from '../placement/cluster-layout.js';
import type { HealthScan } from '../repair/health-scan.js';
import { refusalOf, type WriteConditions } from '../writes/admission.js';

const FOLDERS = 'Folders with the policy always';

/** Undefined if there are no such folders. `uncounted` are the failures since the scan. */
export function alwaysStatus(
  { catalog, presence }: ClusterView,
  conditions: WriteConditions,
  hasQuorum: boolean,
  { always }: HealthScan,
  uncounted: number,
): AlwaysStatus | undefined {
  const margins = catalog.policies.always().map(({ margin }) => margin);
  if (margins.length === 0) return undefined;
  const least = Math.max(...margins);
  const full = Math.max(catalog.margin, Math.min(...margins));
  const takers = conditions.machines.filter(
    ({ isUp, isActive, hasSpace }) => isUp && isActive && hasSpace,
  ).length;
  const spareMembers = presence.upMembers().length - 1;
  const writeMargin = Math.max(0, Math.min(full, takers - 1, spareMembers));
  const dataMargin = always.margin === Infinity ? writeMargin : always.margin;
  return {
    writable: hasQuorum && takers > least && refusalOf({ ...conditions, m: least }) === undefined,
    writeMargin,
    tolerates: dataMargin < 0 ? -1 : Math.max(0, Math.min(dataMargin - uncounted, spareMembers)),
    bytesLeft: always.bytesLeft,
  };
}

/** For a verdict on a cluster in which other files are unreadable, or other writes refused. */
export function describeAlways({ writable, writeMargin, tolerates }: AlwaysStatus): string {
  const reads =
    tolerates < 0
      ? 'have unreadable files too'
      : `can be read, and survive ${plural(tolerates, 'more failure')}`;
  const writes = writable
    ? `A write there survives ${plural(writeMargin, 'failure')}.`
    : 'They take no writes now.';
  return `${FOLDERS} ${reads}. ${writes}`;
}

/** What keeps those folders from being there at night, for now or for good. */
export function alwaysWarnings(
  parts: ClusterView,
  status: AlwaysStatus | undefined,
  nodes: NodeStatus[],
): string[] {
  if (!status) return [];
  const { catalog, consensus, presence } = parts;
  const margin = Math.max(...catalog.policies.always().map((policy) => policy.margin));
  const lack = lackedMachines(parts, { available: 'always', margin });
  if (lack !== undefined) return [`${FOLDERS} may not work at night. ${lack}`];
  const night = nightVoters(catalog);
  const seats = night.filter(({ id }) => consensus.voters.includes(id)).length;
  const off = night.filter(({ id }) => !presence.isUp(id));
  const warnings: string[] = [];
  const staying = nodes.filter(({ alwaysOn, draining }) => alwaysOn !== undefined && !draining);
  const full = staying.filter((node) => node.full).map(({ name }) => name);
  if (full.length > 0 && staying.length - full.length <= margin)
    warnings.push(
      `${FOLDERS} take no new data at night, because too few of the always-on machines have room. Free some disk on ${listedNames(full)}, or raise --capacity.`,
    );
  if (status.bytesLeft > 0)
    warnings.push(
      `${formatSize(status.bytesLeft)} in folders with the policy always has yet to reach all the always-on machines that it needs. It moves there in the background, if they have room.`,
    );
  if (
    night.length - off.length < Math.max(margin + 1, Math.floor(consensus.voters.length / 2) + 1) &&
    off.length > 0
  )
    warnings.push(
      `${FOLDERS} take no writes at night until you switch on ${listedNames(off.map(({ name }) => name))}.`,
    );
  else if (night.length > 0 && 2 * seats <= consensus.voters.length)
    warnings.push('The always-on machines do not hold a majority of the seats yet.');
  return warnings;
}
