import { LanStoreError } from '../../base/errors.js';
import { derive } from '../../base/hash.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import { needsLocalTime } from '../../catalog/commands/command-table.js';
import type { Outcome } from '../../catalog/outcome.js';
import type { Peer } from '../../mcast/channel/channel.js';
import type { Command } from '../../protocol/commands.js';
import { actorOf, checkTokenMay, localTimeIfNeeded } from '../access/rights-check.js';
import type { ClusterView } from '../log/cluster-view.js';
import { notLeader } from '../log/consensus.js';
import type { SoftwareRelease } from '../log/release.js';
import type { MetadataState } from '../peers/presence.js';
import type { Runtime } from '../runtime.js';
import { copiesFor, refusalOf, type WriteConditions } from './write-rule.js';

/** How a call gets its place among the cluster's reads and writes. */

export interface WriteParts extends ClusterView, Runtime {
  release: SoftwareRelease;
}

/** How safe a change must be before it is answered. */
type Durability =
  /** Chosen. Enough for the steps of an upload, since its commit covers all before it. */
  | 'step'
  /** On m+1 members, or on all that are up: a cluster must be able to grow to m+1. */
  | 'setting'
  /** On m+1 members, so that a file's name is as safe as its bytes. */
  | 'data';

/** Who asks for a change, and the id that makes a retry apply once. */
interface Origin {
  peer: Peer;
  request: Buffer;
}

/** Puts a command through the log. Without an origin it is the cluster's own. */
export async function submit(
  parts: WriteParts,
  command: Command,
  durability: Durability,
  origin?: Origin,
): Promise<Outcome> {
  const { consensus, random, time } = parts;
  const copies = await copiesToAwait(parts, durability);
  await checkProposable(parts, command);

  const request = origin
    ? derive('request id', origin.peer.key, origin.request).subarray(0, 16)
    : random.bytes(16);
  const actor = origin && actorOf(parts, origin.peer);
  if (actor) checkTokenMay(actor, command);
  const device = actor?.device ?? 0;
  const localMs = needsLocalTime(command) ? localTimeIfNeeded(parts)?.localMs : undefined;
  return consensus.submit(
    { request, timeMs: time.nowMs(), seed: random.bytes(16), device, command, localMs },
    copies,
  );
}

/** Resolves once this node leads, with a full catalog and a view of who is up. */
export async function readyToLead(parts: ClusterView): Promise<void> {
  await parts.consensus.confirmCaughtUp();
  await parts.presence.known(parts.catalog.codePolicy().m + 1, catalogCopies(parts));
}

/** The cluster as the rule for writes sees it. Unless `hasSpace` says otherwise, every node has room. */
export function writeConditionsOf(
  { catalog, consensus, presence }: ClusterView,
  nodes = catalog.nodes.enrolled(),
  hasSpace: (node: NodeRecord) => boolean = () => true,
): WriteConditions {
  const { voters } = consensus;
  return {
    machines: nodes.map((node) => ({
      name: node.name,
      isUp: presence.isUp(node.id) && presence.keepsLog(node.id),
      disk: presence.diskOf(node.id),
      isActive: node.standing === 'active',
      isMember: node.role === 'member',
      isVoter: voters.includes(node.id),
      lacksVote: lacksVote(presence.metadataOf(node.id)),
      hasSpace: hasSpace(node),
    })),
    voterCount: voters.length,
    nextVoters: consensus.nextVoters.map((ids) => ({
      names: nodes.flatMap(({ id, name }) => (ids.includes(id) ? name : [])),
      voterCount: ids.length,
    })),
    m: catalog.codePolicy().m,
  };
}

function lacksVote({ hasForgotten, isRebuilding }: MetadataState): boolean {
  return hasForgotten ?? isRebuilding ?? false;
}

/** Throws if too few nodes are up for a write. */
export function checkWritable(parts: ClusterView): void {
  const refusal = refusalOf(writeConditionsOf(parts));
  if (refusal !== undefined) throw new LanStoreError('unavailable', refusal);
}

export function catalogCopies({ catalog }: ClusterView): number {
  const members = catalog.nodes.members().filter(({ standing }) => standing === 'active');
  return copiesFor(catalog.codePolicy().m, members.length);
}

async function copiesToAwait(parts: ClusterView, durability: Durability): Promise<number> {
  const { consensus, presence, catalog } = parts;
  if (!consensus.isLeading) throw notLeader();
  if (durability === 'step') return 1;
  const wanted = catalogCopies(parts);
  await presence.known(catalog.codePolicy().m + 1, wanted);
  if (durability === 'setting') return Math.max(1, Math.min(wanted, presence.upMembers().length));
  checkWritable(parts);
  return wanted;
}

/** On the leader. One that is catching up may not know the present level yet, so it looks twice. */
async function checkProposable(parts: WriteParts, command: Command): Promise<void> {
  const { catalog, consensus, release } = parts;
  const needed = release.levelOf(command);
  if (needed <= catalog.protocolLevel.current) return;
  await consensus.confirmCaughtUp();
  if (needed > catalog.protocolLevel.current) throw catalog.protocolLevel.refusal(needed);
}
