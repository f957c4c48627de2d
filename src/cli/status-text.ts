import { formatDuration, formatSize, plural } from '../base/units.js';
import type { ClusterStatus, NodeStatus, RepairStatus } from '../protocol/status.js';
import { table } from './output.js';

const MOST_FILES_SHOWN = 10;

export function describeStatus(status: ClusterStatus): string[] {
  const { health, code, packs, nodes } = status;
  const upCount = nodes.filter(({ state }) => state === 'up').length;
  const safety =
    packs.unavailable > 0
      ? 'some data cannot be read'
      : status.tolerates === 0
        ? 'one more failure makes data unreadable'
        : `data survives ${plural(status.tolerates, 'more failure')}`;
  const summary = [
    ['Health', `${health}: ${safety}`],
    [
      'Nodes',
      `${upCount} of ${nodes.length} up, ${status.leader === null ? 'with no leader' : `led by ${status.leader}`}`,
    ],
    [
      'Writes',
      status.writable ? `coded as ${code.k}+${code.m} (setting: ${code.setting})` : 'refused',
    ],
    [
      'Data',
      `${formatSize(status.logicalBytes)} in files, ${formatSize(status.storedBytes)} on disks, room for ${formatSize(status.availableBytes)} more`,
    ],
    [
      'Packs',
      `${packs.total} in all, ${packs.degraded} degraded, ${packs.unavailable} unavailable`,
    ],
    [
      'Shards',
      Object.entries(status.shards)
        .map(([state, count]) => `${count} ${state}`)
        .join(', '),
    ],
    ['Repair', describeRepair(status.repair)],
  ];
  const rows = nodes
    .toSorted((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true }))
    .map((node) => [
      node.name,
      describeState(node),
      node.role,
      formatSize(node.usedBytes),
      formatSize(node.capacityBytes),
      node.address ?? '',
      node.zone,
    ]);
  const heading = [
    'NODE',
    'STATE',
    'ROLE',
    'USED',
    'CAPACITY',
    'ADDRESS',
    nodes.some(({ zone }) => zone !== '') ? 'ZONE' : '',
  ];
  return [
    ...table(summary),
    '',
    ...table([heading, ...rows], [3, 4]),
    ...describeRisks(status),
    ...status.warnings.flatMap((warning) => ['', warning]),
  ];
}

function describeState({ state, draining, saidGoodbye }: NodeStatus): string {
  return [state, ...(saidGoodbye ? ['shut down'] : []), ...(draining ? ['draining'] : [])].join(
    ', ',
  );
}

export function describeRepair({
  packsLeft,
  bytesLeft,
  packsWaiting,
  bytesPerSecond,
  secondsLeft,
}: RepairStatus): string {
  const pace =
    secondsLeft === undefined
      ? ''
      : ` at ${formatSize(bytesPerSecond)}/s, ${formatDuration(1000 * secondsLeft)} left`;
  const parts = [
    ...(packsLeft > 0
      ? [`${plural(packsLeft, 'pack')} to do, ${formatSize(bytesLeft)}${pace}`]
      : []),
    ...(packsWaiting > 0 ? [`${plural(packsWaiting, 'pack')} waiting for nodes to return`] : []),
  ];
  return parts.join('; ') || 'nothing to do';
}

function describeRisks({ filesAtRisk }: ClusterStatus): string[] {
  if (filesAtRisk.length === 0) return [];
  const rows = filesAtRisk
    .slice(0, MOST_FILES_SHOWN)
    .map(({ path, tolerates }) => [
      tolerates < 0 ? 'unreadable' : `survives ${tolerates} more`,
      path,
    ]);
  return ['', 'The files most at risk:', ...table(rows).map((row) => `  ${row}`)];
}
