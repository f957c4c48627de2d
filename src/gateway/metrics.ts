/** Formats the cluster's status in Prometheus's text format. */
import { tightestNeed } from '../client/index.js';
import type { ClusterStatus, NodeStatus } from '../protocol/status.js';

type Labels = Record<string, string>;
/** A series whose value is unknown is left out, not reported as 0. */
type Series = [labels: Labels, value: number | boolean | undefined];
/** A metric whose name ends in `_total` is a counter. All others are gauges. */
type Metric = [name: string, help: string, values: Series[1] | Series[]];

export function formatMetrics(status: ClusterStatus): string {
  return [...clusterMetrics(status), ...nodeMetrics(status.nodes)]
    .flatMap(([short, help, values]) => {
      const name = `lanstore_${short}`;
      const series: Series[] = Array.isArray(values) ? values : [[{}, values]];
      return [
        `# HELP ${name} ${help}`,
        `# TYPE ${name} ${name.endsWith('_total') ? 'counter' : 'gauge'}`,
        ...series.flatMap(([labels, value]) =>
          value === undefined ? [] : `${name}${formatLabels(labels)} ${Number(value)}`,
        ),
      ];
    })
    .map((line) => `${line}\n`)
    .join('');
}

function clusterMetrics(status: ClusterStatus): Metric[] {
  const { packs, repair, needed, verdict, files, always, code } = status;
  const spare = tightestNeed(status)?.spare;
  const by = (label: string, values: Record<string, Series[1]>): Series[] =>
    Object.entries(values).map(([key, value]) => [{ [label]: key }, value]);
  return [
    [
      'verdict',
      'Whether the status has this level.',
      ['safe', 'warning', 'danger'].map((level) => [{ level }, level === verdict.level]),
    ],
    ['writable', 'Whether enough nodes are up for a write.', status.writable],
    ['has_leader', 'Whether there is a leader.', status.leader !== null],
    [
      'lab_open',
      'Whether it is within the open hours; 1 while they are not known.',
      status.inOpenHours ?? true,
    ],
    ['tolerated_failures', 'Further failures that every pack survives.', status.tolerates],
    [
      'tolerated_write_failures',
      'Further failures that writes survive; -1 if they have stopped.',
      spare && Math.max(-1, spare),
    ],
    ['survives_zone_outage', 'Whether any one zone may fail.', status.survivesZoneOutage],
    ['write_margin', 'Failures that a write must survive.', code.margin ?? code.m],
    [
      'files',
      'Present files, by whether they can be read whole.',
      by('state', {
        readable: files && files.total - files.unreadable,
        unreadable: files?.unreadable,
      }),
    ],
    [
      'files_estimated',
      'Whether that is worked out from a sample.',
      files && (files.isEstimate ?? false),
    ],
    ['unreadable_files', 'Files that cannot be read, up to 1000.', status.unreadableFiles],
    ['unreadable_files_capped', 'Whether there may be more.', status.unreadableFilesCapped],
    [
      'needed_nodes',
      'How many machines to switch on, by what for.',
      by('purpose', {
        quorum: needed.quorum?.count ?? 0,
        files: needed.files?.count ?? 0,
        writes: needed.writes?.count ?? 0,
      }),
    ],
    [
      'always_tolerated_failures',
      'Further failures that the folders with the policy always survive; -1 is unreadable.',
      always?.tolerates,
    ],
    ['always_writable', 'Whether all those folders take writes.', always?.writable],
    ['always_write_margin', 'Failures that a write there survives now.', always?.writeMargin],
    [
      'always_left_bytes',
      'Their data that has yet to reach the always-on nodes.',
      always?.bytesLeft,
    ],
    ['logical_bytes', 'The size of all files.', status.logicalBytes],
    ['stored_bytes', 'The size of all shards.', status.storedBytes],
    ['available_bytes', 'Room for more files.', status.availableBytes],
    [
      'packs',
      'Packs by state.',
      by('state', {
        whole: packs.total - packs.degraded - packs.unavailable,
        degraded: packs.degraded,
        unavailable: packs.unavailable,
      }),
    ],
    [
      'packs_by_margin',
      'Packs by the further failures that they survive; -1 is unreadable.',
      status.margins.map((margin) => [{ tolerates: String(margin.tolerates) }, margin.packs]),
    ],
    ['lost_packs', 'Packs that no machine that is off would bring back.', status.lostPacks],
    ['lost_old_packs', 'Lost packs of old versions and removed files.', status.lostOldPacks],
    ['stranded_packs', 'Packs that a draining node cannot give away.', status.strandedPacks],
    ['shards', 'Shards by state.', by('state', status.shards)],
    ['repair_left_bytes', 'What repair has yet to read.', repair.bytesLeft],
    ['repair_left_packs', 'Packs that repair has yet to do.', repair.packsLeft],
    ['repair_waiting_packs', 'Packs that wait for their nodes or for room.', repair.packsWaiting],
    ['repair_bytes_per_second', 'How fast repair reads.', repair.bytesPerSecond],
  ];
}

function nodeMetrics(nodes: NodeStatus[]): Metric[] {
  const each = (value: (node: NodeStatus) => Series[1]): Series[] =>
    nodes.map((node) => [{ node: node.name }, value(node)]);
  return [
    [
      'node_info',
      'Always 1, for its labels.',
      nodes.map(({ name, role, zone, version = '' }) => [{ node: name, role, zone, version }, 1]),
    ],
    ['node_up', 'Whether the node is up.', each(({ state }) => state === 'up')],
    [
      'node_always_on',
      'Whether it is marked or seen to stay on.',
      each((node) => node.alwaysOn !== undefined),
    ],
    ['node_shut_down', 'Whether it is down after a shutdown.', each((node) => node.saidGoodbye)],
    ['node_draining', 'Whether it is giving its shards away.', each((node) => node.draining)],
    [
      'node_absent_seconds',
      'How long ago it was last seen; 0 while it is up.',
      each(({ lastSeenMs }) => lastSeenMs && lastSeenMs / 1000),
    ],
    ['node_used_bytes', 'The size of its shards.', each((node) => node.usedBytes)],
    ['node_capacity_bytes', 'The most that they may take.', each((node) => node.capacityBytes)],
    ['node_cpu_ratio', 'How busy the whole PC is.', each(({ load }) => load?.cpu)],
    ['node_memory_ratio', "The share of the PC's memory in use.", each(({ load }) => load?.memory)],
    ['node_sent_bytes_total', 'Sent since it started.', each((node) => node.sentBytes)],
    ['node_received_bytes_total', 'Received since it started.', each((node) => node.receivedBytes)],
  ];
}

function formatLabels(labels: Labels): string {
  const pairs = Object.entries(labels).map(
    ([name, value]) => `${name}="${value.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n')}"`,
  );
  return pairs.length > 0 ? `{${pairs.join()}}` : '';
}
