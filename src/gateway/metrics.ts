import type { ClusterStatus, NodeStatus } from '../protocol/status.js';

/** The cluster's state in Prometheus's text format. */
export function formatMetrics(status: ClusterStatus): string {
  const { nodes, packs, shards, repair } = status;
  const label = (name: string, value: string): string =>
    `{${name}="${value.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n')}"}`;
  const byState = (counts: Record<string, number>): [string, number][] =>
    Object.entries(counts).map(([state, count]) => [label('state', state), count]);
  const byNode = (value: (node: NodeStatus) => number): [string, number][] =>
    nodes.map((node) => [label('node', node.name), value(node)]);
  const gauges: [name: string, help: string, values: number | [string, number][]][] = [
    ['writable', 'Whether writes are taken.', Number(status.writable)],
    ['has_leader', 'Whether there is a leader.', Number(status.leader !== null)],
    ['tolerated_failures', 'Further failures that every pack survives.', status.tolerates],
    ['logical_bytes', 'The size of all files.', status.logicalBytes],
    ['stored_bytes', 'The size of all shards.', status.storedBytes],
    ['available_bytes', 'Room for more files.', status.availableBytes],
    [
      'packs',
      'Packs by state.',
      byState({
        whole: packs.total - packs.degraded - packs.unavailable,
        degraded: packs.degraded,
        unavailable: packs.unavailable,
      }),
    ],
    ['shards', 'Shards by state.', byState(shards)],
    ['repair_left_bytes', 'What repair has yet to read.', repair.bytesLeft],
    ['node_up', 'Whether the node is up.', byNode(({ state }) => Number(state === 'up'))],
    ['node_used_bytes', 'The size of its shards.', byNode(({ usedBytes }) => usedBytes)],
    [
      'node_capacity_bytes',
      'The most that its shards may take.',
      byNode(({ capacityBytes }) => capacityBytes),
    ],
  ];
  return gauges
    .flatMap(([short, help, values]) => {
      const name = `lanstore_${short}`;
      return [
        `# HELP ${name} ${help}`,
        `# TYPE ${name} gauge`,
        ...(typeof values === 'number' ? [['', values]] : values).map(
          ([labels, value]) => `${name}${labels} ${value}`,
        ),
      ];
    })
    .map((line) => `${line}\n`)
    .join('');
}
