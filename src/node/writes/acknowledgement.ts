/**
 * Where the leader acknowledges a write: when `submit` resolves. Every command that enters the log goes through it.
 *
 * Every commit that changes files is submitted with the durability `allCopies`. It is refused at once if too few nodes
 * are up (admission.ts). Otherwise it is answered when it has been applied here, and m+1 members have synced the entry
 * and know that it was chosen. Here m is the margin (margins.ts), without any further parity. A cluster with fewer
 * active members waits for as many as it has. The waiting itself is in ../log/waiters.ts.
 *
 * The bytes were durable before that. Each holder syncs its shard before it signs a receipt
 * (../storage/shard-writer.ts), and a pack is committed only with k+m receipts (../calls/upload-calls.ts). The client's
 * side is src/client/write/acknowledge.ts, and src/catalog/commands applies the entry.
 */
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
import { copiesFor, refusalOf, type WriteConditions } from './admission.js';
import { marginsFor } from './margins.js';

export interface WriteParts extends ClusterView, Runtime {
  release: SoftwareRelease;
}

/** How durable a change must be before it is acknowledged. */
type Durability =
  /**
   * Chosen by a majority. That is enough for the steps of an upload, since its `publish` covers all earlier entries.
   */
  | 'quorum'
  /** Synced on m+1 members, or on all that are up if those are fewer, so that nodes can join before m+1 are up. */
  | 'availableCopies'
  /** Synced on m+1 members, so that a file's name is as safe as its bytes. */
  | 'allCopies';

/** Who asks for a change, and the id that makes a retry apply once. */
interface Origin {
  peer: Peer;
  request: Buffer;
}

/**
 * Proposes a command, and resolves with its outcome once it is applied and as durable as asked. Throws if the catalog
 * refuses it. Without an `origin`, the cluster itself is the actor.
 */
export async function submit(
  parts: WriteParts,
  command: Command,
  durability: Durability,
  origin?: Origin,
): Promise<Outcome> {
  const { consensus, random, time } = parts;
  const copies = await copiesToAwait(parts, command, durability);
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

/** Resolves once this leader has applied all earlier entries and knows who is up. Throws if this node does not lead. */
export async function readyToLead(parts: ClusterView): Promise<void> {
  await parts.consensus.confirmCaughtUp();
  await parts.presence.untilKnown(parts.catalog.margin + 1, catalogCopies(parts));
}

/** The present state of the cluster, as input for admission.ts. By default every node counts as having room. */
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
      isReplaced: node.replacement !== undefined,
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
    m: catalog.margin,
  };
}

function lacksVote({ hasForgotten, isRebuilding }: MetadataState): boolean {
  return hasForgotten ?? isRebuilding ?? false;
}

/** Throws if too few nodes are up for a write with this margin. */
export function checkWritable(parts: ClusterView, margin: number): void {
  const refusal = refusalOf({ ...writeConditionsOf(parts), m: margin });
  if (refusal !== undefined) throw new LanStoreError('unavailable', refusal);
}

/** How many members must sync a change to files. */
export function catalogCopies({ catalog }: ClusterView, margin = catalog.margin): number {
  const members = catalog.nodes.members().filter(({ standing }) => standing === 'active');
  return copiesFor(margin, members.length);
}

/**
 * How many members must sync an entry of this durability before it is acknowledged. For a folder with the policy
 * `always` the answer falls, down to that policy's margin, as members are found to be off.
 */
async function copiesToAwait(
  parts: ClusterView,
  command: Command,
  durability: Durability,
): Promise<() => number> {
  const { consensus, presence, catalog } = parts;
  if (!consensus.isLeading) throw notLeader();
  if (durability === 'quorum') return () => 1;
  await presence.untilKnown(catalog.margin + 1, catalogCopies(parts));
  const { full, least } = marginsFor(catalog, command);
  const most = catalogCopies(parts, full);
  const present = (): number => Math.min(most, presence.upMembers().length);
  const lowest = catalogCopies(parts, least);
  if (durability === 'allCopies') checkWritable(parts, least);
  const copies = durability === 'allCopies' ? lowest : Math.max(1, Math.min(lowest, present()));
  return lowest < most ? () => Math.max(copies, present()) : () => copies;
}

/**
 * Throws if the command needs a higher protocol level than the cluster has. A new leader may not have applied the
 * latest rise yet, so it catches up before it refuses.
 */
async function checkProposable(parts: WriteParts, command: Command): Promise<void> {
  const { catalog, consensus, release } = parts;
  const needed = release.levelOf(command);
  if (needed <= catalog.protocolLevel.current) return;
  await consensus.confirmCaughtUp();
  if (needed > catalog.protocolLevel.current) throw catalog.protocolLevel.refusal(needed);
}
