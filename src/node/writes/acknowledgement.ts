import { LanStoreError } from '../../base/errors.js';
import { derive } from '../../base/hash.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { Outcome } from '../../catalog/outcome.js';
import type { Command } from '../../protocol/commands.js';
import type { Peer } from '../../mcast/channel/channel.js';
import { actorOf, checkTokenMay, momentIfNeeded } from '../access/rights-check.js';
import { notLeader } from '../log/consensus.js';
import type { Context, MetadataState } from '../context.js';
import { checkProposable } from '../log/release.js';
import { copiesFor, type WriteConditions, refusalOf } from './write-rule.js';

/** How a call gets its place among the cluster's reads and writes. */

/** How safe a change must be before it is answered. */
export type Durability =
  /** Chosen. Enough for the steps of an upload, since its commit covers all before it. */
  | 'step'
  /** On m+1 members, or on all that are up: a cluster must be able to grow to m+1. */
  | 'setting'
  /** On m+1 members, so that a file's name is as safe as its bytes. */
  | 'data';

/** Who asks for a change, and the id that makes a retry apply once. */
export interface Origin {
  peer: Peer;
  request: Buffer;
}

/** Puts a command through the log. Without an origin it is the cluster's own. */
export async function submit(
  context: Context,
  command: Command,
  durability: Durability,
  origin?: Origin,
): Promise<Outcome> {
  const { consensus, random, time } = context;
  const holders = await holdersFor(context, durability);
  await checkProposable(context, command);

  const request = origin
    ? derive('request id', origin.peer.key, origin.request).subarray(0, 16)
    : random.bytes(16);
  const actor = origin && actorOf(context, origin.peer);
  if (actor) checkTokenMay(actor, command);
  const device = actor?.device ?? 0;
  const localMs = ['publish', 'commitPacks', 'changeLock', 'changeAccess'].includes(command.kind)
    ? momentIfNeeded(context)?.localMs
    : undefined;
  return consensus.submit(
    { request, timeMs: time.nowMs(), seed: random.bytes(16), device, command, localMs },
    holders,
  );
}

/** Resolves once this node leads, with a full catalog and a view of who is up. */
export async function readyToLead(context: Context): Promise<void> {
  await context.consensus.confirmCaughtUp();
  await context.presence.known(context.catalog.codePolicy().m + 1, catalogCopies(context));
}

/** Resolves once the catalog is fit to answer a lookup. */
export async function readyToRead({ consensus, catalog }: Context, stale: boolean): Promise<void> {
  if (!stale) await consensus.confirmFresh();
  else if (!catalog.isInitialized || consensus.isOutdated) {
    throw new LanStoreError('unavailable', 'This node has not caught up with the cluster yet.');
  }
}

/** The cluster as the rule for writes sees it. Unless `hasSpace` says otherwise, every node has room. */
export function writeConditionsOf(
  { catalog, consensus, presence }: Context,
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

/** Why writes are refused for want of nodes, if they are. */
export function tooFewNodes(context: Context): string | undefined {
  return refusalOf(writeConditionsOf(context));
}

export function catalogCopies({ catalog }: Context): number {
  const members = catalog.nodes.members().filter(({ standing }) => standing === 'active');
  return copiesFor(catalog.codePolicy().m, members.length);
}

async function holdersFor(context: Context, durability: Durability): Promise<number> {
  const { consensus, presence, catalog } = context;
  if (!consensus.isLeading) throw notLeader();
  if (durability === 'step') return 1;
  const wanted = catalogCopies(context);
  await presence.known(catalog.codePolicy().m + 1, wanted);
  if (durability === 'setting') return Math.max(1, Math.min(wanted, presence.upMembers().length));
  const refusal = tooFewNodes(context);
  if (refusal !== undefined) throw new LanStoreError('unavailable', refusal);
  return wanted;
}
