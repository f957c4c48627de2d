/** What a member knows of the cluster, as the parts that most modules above the log share. */
import { LanStoreError } from '../../base/errors.js';
import type { Catalog } from '../../catalog/catalog.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { Holder } from '../../protocol/calls/declare.js';
import type { ClusterTime } from '../peers/cluster-time.js';
import { contactOf, type PeerParts } from '../peers/links.js';
import type { Presence } from '../peers/presence.js';
import type { Consensus } from './consensus.js';

/** The replicated state, the log that changes it, and the cluster's time. */
export interface LogParts {
  catalog: Catalog;
  consensus: Consensus;
  time: ClusterTime;
}

/** The replicated state together with what this member sees of the other nodes now. */
export interface ClusterView extends LogParts {
  presence: Presence;
}

/**
 * Resolves once the catalog may answer a lookup: at once if a `stale` answer will do, and otherwise when a majority has
 * confirmed that this node still leads.
 */
export async function readyToRead({ consensus, catalog }: LogParts, stale: boolean): Promise<void> {
  if (!stale) await consensus.confirmFresh();
  else if (!catalog.isInitialized || consensus.isOutdated)
    throw new LanStoreError('unavailable', 'This node has not caught up with the cluster yet.');
}

/**
 * Describes a shard's node to a reader. Only a leader knows which nodes are down, so any other member calls them all
 * up, and the reader finds out by trying.
 */
export function holderOf(parts: ClusterView & PeerParts, node: NodeRecord): Holder {
  const { id, name, key } = node;
  const isRemoved = node.standing === 'removed' || undefined;
  const isUp = !isRemoved && (!parts.consensus.isLeading || parts.presence.isUp(id));
  const isReplaced = node.replacement && true;
  return { id, name, isUp, contact: contactOf(parts.endpoint, key), isRemoved, isReplaced };
}

/** Whether a node has been replaced and drained, so that no pack and no quorum counts on it. */
export function isSpent(
  { catalog, consensus, presence }: ClusterView,
  { id, standing, replacement }: NodeRecord,
): boolean {
  if (!replacement || standing !== 'draining' || presence.isUp(id)) return false;
  const mayVote = [consensus.voters, ...consensus.nextVoters].some((ids) => ids.includes(id));
  return !mayVote && catalog.packs.shardsOn(id, 0, 1).length === 0;
}
