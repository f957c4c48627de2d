/** Which machines to switch on for a quorum, for the files, and for writes. */
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { ClusterStatus } from '../../protocol/status.js';
import type { ClusterView } from '../log/cluster-view.js';
import type { HealthScan } from '../repair/health-scan.js';
import {
  remedyFor,
  remedyForWrites,
  unmetRequirements,
  type WriteConditions,
} from '../writes/admission.js';

/**
 * The enrolled nodes, in the order in which to suggest them: those that unreadable files need, then those seen last.
 */
export function byUsefulness({ catalog }: ClusterView, { neededNodes }: HealthScan): NodeRecord[] {
  const helpers = neededNodes?.of ?? [];
  const rank = ({ id }: NodeRecord): number =>
    helpers.includes(id) ? helpers.indexOf(id) : helpers.length;
  // A node seen lately is the likeliest to start. The catalog's times keep the order stable from status to status.
  const seenMs = ({ absentSinceMs, seenMs }: NodeRecord): number =>
    absentSinceMs === null ? Number.MAX_SAFE_INTEGER : (seenMs ?? 0);
  return catalog.nodes.enrolled().toSorted((a, b) => rank(a) - rank(b) || seenMs(b) - seenMs(a));
}

/** A quorum is only useful for writing, so for it the machines are named that also bring writes back, if any do. */
export function neededNodes(
  { catalog }: ClusterView,
  conditions: WriteConditions,
  hasQuorum: boolean,
  { neededNodes: forFiles }: HealthScan,
): ClusterStatus['needed'] {
  const unmet = unmetRequirements(conditions);
  const votes = unmet.filter(({ kind }) => kind === 'votes');
  const forWrites = remedyForWrites(conditions);
  const holders = forFiles?.of.flatMap((id) => catalog.nodes.get(id)?.name ?? []) ?? [];
  return {
    quorum:
      hasQuorum || votes.length === 0 ? undefined : (forWrites ?? remedyFor(conditions, votes)),
    files: forFiles && { count: forFiles.count, of: holders },
    writes: unmet.some(({ kind, count, among }) => kind !== 'votes' && among.length >= count)
      ? forWrites
      : undefined,
  };
}
