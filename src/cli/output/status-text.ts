/** Words the cluster's status and a scrub's report for the terminal. */
import { formatRange } from '../../base/protocol-range.js';
import { byName, listed } from '../../base/text.js';
import { formatDuration, formatSize, plural } from '../../base/values/units.js';
import type { ScrubReport } from '../../client/admin/maintenance.js';
import { describeAlways, describeCode, describeReadable } from '../../base/availability-words.js';
import {
  type ClusterStatus,
  isDrained,
  type NodeStatus,
  tightestNeed,
} from '../../protocol/status.js';
import { table } from './output.js';

const MAX_FILES_SHOWN = 10;

export function describeStatus(status: ClusterStatus): string[] {
  const { health, code, packs, nodes } = status;
  const upCount = nodes.filter(({ state }) => state === 'up').length;
  const safety =
    packs.unavailable > 0
      ? 'some data cannot be read'
      : status.tolerates === 0
        ? 'one more failure makes data unreadable'
        : `data survives ${plural(status.tolerates, 'more failure')}`;
  // Data with all its shards may still have no parity, or only one copy of its catalog.
  const state = health === 'healthy' && status.tolerates === 0 ? 'no redundancy' : health;
  const summary = [
    ['Health', `${state}: ${status.leader === null ? 'there is no leader, and ' : ''}${safety}`],
    [
      'Nodes',
      `${upCount} of ${nodes.length} up, ${status.leader === null ? 'with no leader' : `led by ${status.leader}`}`,
    ],
    ...(status.files ? [['Files', describeReadable(status.files)]] : []),
    ['Writes', describeWrites(status)],
    ...describeNights(status),
    [
      'Data',
      `${formatSize(status.logicalBytes)} in files, ${formatSize(status.storedBytes)} on disks${describeRoom(status)}`,
    ],
    [
      'Packs',
      `${packs.total} in all, ${packs.degraded} degraded, ${packs.unavailable} unavailable`,
    ],
    [
      'Shards',
      Object.entries(status.shards)
        .map(([state, count]) => `${count} ${state}`)
        .join(', ') + describeSurplus(status),
    ],
    ['Repair', describeRepair(status)],
    ['Protocol', describeLevel(status)],
    ...(status.survivesZoneOutage
      ? [
          [
            'Zones',
            `data survives the outage of any one, since none gets more than ${plural(code.m, 'shard')} of a pack`,
          ],
        ]
      : []),
  ];
  const rows = nodes
    .toSorted(byName)
    .map((node) => [
      node.name,
      describeState(node),
      node.role,
      formatSize(node.usedBytes),
      formatSize(node.capacityBytes),
      node.version ?? '',
      formatRange(node.protocol),
      node.address ?? '',
      node.zone,
    ]);
  const heading = [
    'NODE',
    'STATE',
    'ROLE',
    'USED',
    'CAPACITY',
    'VERSION',
    'PROTOCOL',
    'ADDRESS',
    nodes.some(({ zone }) => zone !== '') ? 'ZONE' : '',
  ];
  return [
    status.verdict.headline,
    status.verdict.advice,
    '',
    ...table(summary),
    '',
    ...table([heading, ...rows], [3, 4]),
    ...describeRisks(status),
    ...status.warnings.flatMap((warning) => ['', warning]),
  ];
}

/**
 * The line of `status --check`. Nagios and compatible monitors read what follows the bar as
 * performance data.
 */
export function describeCheck(status: ClusterStatus): string {
  const { verdict, nodes } = status;
  const state = { safe: 'OK', warning: 'WARNING', danger: 'CRITICAL' }[verdict.level];
  const figures = [
    `tolerates=${status.tolerates}`,
    `nodes_up=${nodes.filter(({ state }) => state === 'up').length};;;0;${nodes.length}`,
    `degraded_packs=${status.packs.degraded}`,
    `unreadable_files=${status.files?.unreadable ?? status.unreadableFiles}`,
    `available=${status.availableBytes}B`,
    ...(status.files ? [`files=${status.files.total}`] : []),
  ];
  return `${checkLine(state, verdict.headline)} | ${figures.join(' ')}`;
}

/**
 * Replaces any bar in the text, such as one in a node's name, which would begin the performance
 * data.
 */
export function checkLine(state: string, text: string): string {
  return `LANSTORE ${state} - ${text.replaceAll('|', '¦')}`;
}

function describeWrites(status: ClusterStatus): string {
  const { writable, code } = status;
  if (!writable)
    return status.always?.writable
      ? 'refused, except in folders with the policy always'
      : 'refused';
  const coded = `coded as ${describeCode(code)} (setting: ${code.setting})`;
  const spare = tightestNeed(status)?.spare;
  if (spare === undefined) return coded;
  return spare < 0
    ? `${coded}, but too few nodes have room`
    : `${coded}; ${plural(spare + 1, 'more failure')} can stop them`;
}

/** Only the machines that are up count for the room, so with too few for a write it is 0 whatever the disks hold. */
function describeRoom({ writable, availableBytes }: ClusterStatus): string {
  return writable || availableBytes > 0
    ? `, room for ${formatSize(availableBytes)} more`
    : '; the room for more is known once writes work again';
}

/** The rows about the machines that stay on, and the folders that rely on them. */
function describeNights({ nodes, always }: ClusterStatus): string[][] {
  const staying = nodes
    .filter(({ alwaysOn }) => alwaysOn !== undefined)
    .sort(byName)
    .map(({ name, alwaysOn, state }) => {
      const notes = [
        ...(alwaysOn === 'learnt' ? ['learnt'] : []),
        ...(state === 'down' ? ['down'] : []),
      ];
      return notes.length > 0 ? `${name} (${notes.join(', ')})` : name;
    });
  return [
    ...(staying.length > 0 ? [['Always on', listed(staying)]] : []),
    ...(always ? [['Policies', `folders with always: ${describeAlways(always)}`]] : []),
  ];
}

function describeLevel({ protocol: { level, waitsFor } }: ClusterStatus): string {
  return `level ${level}${waitsFor.length > 0 ? `, until you upgrade ${listed(waitsFor)}` : ''}`;
}

function describeSurplus({ shards, nodes }: ClusterStatus): string {
  const bytes = nodes.reduce((sum, node) => sum + node.usedBytes - node.storedBytes, 0);
  return shards.surplus > 0 ? ` (about ${formatSize(bytes)}, freed after gc.grace)` : '';
}

function describeState(node: NodeStatus): string {
  const { state, draining, saidGoodbye, lastSeenMs } = node;
  if (node.replacedBy !== undefined) return `replaced by ${node.replacedBy}`;
  const retirement = isDrained(node) ? 'drained' : 'draining';
  return [
    state,
    ...(node.alwaysOn ? ['always on'] : []),
    ...(saidGoodbye ? ['shut down'] : []),
    ...(draining ? [retirement] : []),
    ...(node.full ? ['full'] : []),
    ...(node.disk && node.disk.kind !== 'full' ? [`disk ${node.disk.kind}`] : []),
    ...(lastSeenMs ? [`seen ${formatDuration(lastSeenMs)} ago`] : []),
  ].join(', ');
}

export function describeRepair({
  repair,
  leader,
  lostPacks,
  lostOldPacks = 0,
}: ClusterStatus): string {
  const { packsLeft, bytesLeft, packsWaiting, bytesPerSecond, secondsLeft } = repair;
  const lostCount = lostPacks + lostOldPacks;
  const pace =
    secondsLeft === undefined
      ? ''
      : ` at ${formatSize(bytesPerSecond)}/s, ${formatDuration(1000 * secondsLeft)} left`;
  const parts = [
    ...(packsLeft > 0
      ? [
          `${plural(packsLeft, 'pack')} to do, ${formatSize(bytesLeft)}${leader === null ? ', once there is a leader' : pace}`,
        ]
      : []),
    ...(packsWaiting > 0
      ? [
          `${plural(packsWaiting, 'pack')} waiting for nodes to return, at most repair.after, or for room`,
        ]
      : []),
    ...(lostCount > 0 ? [`${plural(lostCount, 'pack')} beyond repair`] : []),
  ];
  return parts.join('; ') || 'nothing to do';
}

function describeRisks({ filesAtRisk, filesAtRiskCapped }: ClusterStatus): string[] {
  if (filesAtRisk.length === 0) return [];
  const rows = filesAtRisk
    .slice(0, MAX_FILES_SHOWN)
    .map(({ path, tolerates }) => [
      tolerates < 0 ? 'unreadable' : `survives ${tolerates} more`,
      path,
    ]);
  return [
    '',
    'The files most at risk:',
    ...table(rows).map((row) => `  ${row}`),
    ...(filesAtRisk.length > rows.length
      ? ['  and more']
      : filesAtRiskCapped
        ? ['  and perhaps more']
        : []),
  ];
}

/** What a finished scrub found, and what became of it. */
export function describeScrub(report: ScrubReport): string {
  const { badShards = 0, unrepairedShards = 0, lostOldShards = 0, lostOldPacks = 0 } = report;
  const found = `The scrub found ${plural(badShards, 'bad shard')}`;
  if (badShards === 0) return `${found}.`;
  if (lostOldShards === 0)
    return unrepairedShards + lostOldPacks === 0 ? `${found}, now repaired.` : `${found}.`;
  const repaired = badShards - unrepairedShards;
  return [
    `${found}.`,
    repaired > 0 && `${repaired} ${repaired === 1 ? 'is' : 'are'} now repaired.`,
    `${lostOldShards} cannot be repaired, and ${lostOldShards === 1 ? 'belongs' : 'belong'} only to old versions or removed files that are lost for good.`,
  ]
    .filter(Boolean)
    .join(' ');
}
