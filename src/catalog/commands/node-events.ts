/** The events that follow from a command's changes to nodes, and so cost no log entry of their own. */
import type { ClusterEvent, EventKind } from '../../protocol/monitoring.js';
import type { NodeRecord, Nodes } from '../cluster/nodes.js';
import type { CatalogTables } from '../tables.js';

/** A node that returns is heard before it reports its new run. Within this time the two make one event. */
const FIRST_REPORT_MS = 10_000;

const FIRST_NODE = 1;

/** An event's kind, what its message says after the node's name, and its level. */
type Change = readonly [EventKind, string, ClusterEvent['level']?];

const STANDINGS = {
  active: ['node-undrained', 'takes shards again'],
  draining: ['node-draining', 'is being drained'],
  removed: ['node-removed', 'has been removed'],
} as const;

/** Records what a command has changed. `before` is what `nodes.enrolled()` returned before it. */
export function recordNodeEvents(
  { nodes, events }: CatalogTables,
  before: NodeRecord[],
  atMs: number,
): void {
  if (nodes.enrolled() === before) return;
  const earlier = new Map(before.map((node) => [node.id, node]));
  for (const node of nodes.all()) {
    const change =
      replacementChangeOf(earlier.get(node.id), node, nodes) ??
      changeOf(earlier.get(node.id), node);
    if (!change) continue;
    const [kind, what, level = 'info'] = change;
    const isRepeat =
      kind === 'node-restarted' &&
      node.version === earlier.get(node.id)?.version &&
      events.latest(['node-up'], node.name, atMs - FIRST_REPORT_MS);
    if (isRepeat) continue;
    events.record({ atMs, level, kind, message: `${node.name} ${what}.`, node: node.name });
  }
}

function replacementChangeOf(
  was: NodeRecord | undefined,
  { replacement, standing }: NodeRecord,
  nodes: Nodes,
): Change | undefined {
  if (!was || standing === 'removed' || !was.replacement === !replacement) return undefined;
  const successor = nodes.get((replacement ?? was.replacement)?.successor ?? 0)?.name ?? 'another';
  return replacement
    ? [
        'node-replaced',
        `is the former ${was.name}, whose PC has joined again as the new node ${successor}. Its shards are being rebuilt`,
      ]
    : [
        'node-reinstated',
        `is no longer replaced, and has its name back. The node that took its place is now ${successor}`,
        'warning',
      ];
}

function changeOf(was: NodeRecord | undefined, node: NodeRecord): Change | undefined {
  // The first node gets its name only once it runs, so its event waits until then.
  if (!was)
    return node.standing === 'removed' || node.id === FIRST_NODE
      ? undefined
      : ['node-joined', 'has joined'];
  if (node.id === FIRST_NODE && was.run.number === 0 && node.run.number > 0)
    return ['node-joined', 'has founded the cluster'];
  if (node.standing !== was.standing) return STANDINGS[node.standing];
  // Neither a node that has joined and has not started yet, nor one that has been replaced, counts as down.
  if (was.run.number === 0 || node.replacement) return undefined;
  if (node.saidGoodbye && !was.saidGoodbye) return ['node-shut-down', 'has shut down'];
  const wasUp = was.absentSinceMs === null;
  const isUp = node.absentSinceMs === null;
  if (wasUp !== isUp) return isUp ? ['node-up', 'is up'] : ['node-down', 'is down', 'warning'];
  if (node.version !== was.version && node.version !== null)
    return ['node-restarted', `has restarted, with version ${node.version}`];
  return isUp && node.run.token !== was.run.token ? ['node-restarted', 'has restarted'] : undefined;
}
