/** Which machines to switch on for a quorum, for the files, and for writes. */
import type { NodeRecord } from '../catalog/types.js';
import type { ClusterStatus, Needed } from '../protocol/status.js';
import type { Context } from './context.js';
import type { Census } from './healing/census.js';
import { catalogCopies } from './ordering.js';

export function neededNodes(
  context: Context,
  hasQuorum: boolean,
  { neededNodes: forFiles }: Census,
): ClusterStatus['needed'] {
  const { catalog, consensus, presence } = context;
  const helpers = forFiles?.of ?? [];
  const rank = ({ id }: NodeRecord): number =>
    helpers.includes(id) ? helpers.indexOf(id) : helpers.length;
  // One that was on lately is the likeliest to start. By the catalog, the order stays from one status to the next.
  const seenMs = ({ absentSinceMs, seenMs }: NodeRecord): number =>
    absentSinceMs === null ? Number.MAX_SAFE_INTEGER : (seenMs ?? 0);
  const down = presence.downNodes().sort((a, b) => rank(a) - rank(b) || seenMs(b) - seenMs(a));
  const { voters } = consensus;
  const upVoters = presence.upNodes().filter(({ id }) => voters.includes(id));
  return {
    quorum: hasQuorum
      ? undefined
      : someOf(
          Math.floor(voters.length / 2) + 1 - upVoters.length,
          down.filter(({ id }) => voters.includes(id)),
        ),
    files:
      forFiles &&
      someOf(
        forFiles.count,
        forFiles.of.flatMap((id) => catalog.roster.node(id) ?? []),
      ),
    writes: forWrites(context, down),
  };
}

function forWrites(context: Context, down: NodeRecord[]): Needed | undefined {
  const { catalog, presence } = context;
  const isActive = ({ standing }: NodeRecord): boolean => standing === 'active';
  const takers = down.filter(isActive);
  const members = takers.filter(({ role }) => role === 'member');
  const nodeCount = catalog.codePolicy().m + 1 - presence.upNodes().filter(isActive).length;
  const memberCount = catalogCopies(context) - presence.upMembers().length;
  if (memberCount <= 0) return someOf(nodeCount, takers);
  return (
    someOf(Math.max(nodeCount, memberCount), members) ??
    someOf(Math.max(nodeCount, takers.length - members.length + memberCount), takers)
  );
}

/** Undefined if none is needed, or if all of them would not be enough. */
function someOf(count: number, nodes: NodeRecord[]): Needed | undefined {
  return count > 0 && count <= nodes.length
    ? { count, of: nodes.map(({ name }) => name) }
    : undefined;
}
