import type { VNode } from 'preact';
import { formatDuration, formatSize } from '../../base/values/units.js';
import { describeCode } from '../../base/availability-words.js';
import type { Status } from '../api.js';
import type { Query } from '../state/query.js';
import { type Figure, Figures, Notice, WithCommands } from '../ui/display.js';
import { Charts } from './charts.js';
import { Events } from './events.js';
import { Machines } from './machines.js';
import { FilesAtRisk, Margins } from './risks.js';
import { Verdict } from './verdict.js';

export function Overview({
  query,
  mayManage,
}: {
  query: Query<Status>;
  mayManage: boolean;
}): VNode {
  const { data: status, problem } = query;
  return (
    <>
      <Verdict query={query} mayManage={mayManage} />
      {status && (
        <div class={problem === undefined ? 'stack' : 'stack stale'}>
          <Warnings status={status} />
          <ClusterFigures status={status} />
          <Panels status={status} mayManage={mayManage} />
        </div>
      )}
    </>
  );
}

/** With more machines, their tiles shrink and get the whole width. */
const MAX_LARGE_TILES = 36;

function Panels({ status, mayManage }: { status: Status; mayManage: boolean }): VNode {
  const isLarge = status.nodes.length > MAX_LARGE_TILES;
  const machines = <Machines status={status} mayManage={mayManage} isDense={isLarge} />;
  const risks = <FilesAtRisk status={status} />;
  return (
    <>
      <div class={isLarge ? 'columns brief' : 'columns'}>
        <div class="stack">
          <Charts />
          {isLarge ? risks : machines}
        </div>
        <div class="stack">
          {!isLarge && risks}
          <Margins status={status} mayManage={mayManage} />
          <Events />
        </div>
      </div>
      {isLarge && machines}
    </>
  );
}

function Warnings({ status: { warnings, verdict } }: { status: Status }): VNode | null {
  const wordsOf = (text: string): string => text.toLowerCase().replace(/[.:]/g, '');
  const others = warnings.filter(
    (warning) =>
      !verdict.advice.includes(warning) && wordsOf(warning) !== wordsOf(verdict.headline),
  );
  if (others.length === 0) return null;
  return (
    <Notice level="warning">
      {others.map((warning) => (
        <p key={warning}>
          <WithCommands text={warning} />
        </p>
      ))}
    </Notice>
  );
}

function ClusterFigures({ status }: { status: Status }): VNode {
  const { nodes, leader } = status;
  const figures: Figure[] = [
    [
      'Machines up',
      `${nodes.filter(({ state }) => state === 'up').length} of ${nodes.length}`,
      leader === null ? 'No leader' : `Led by ${leader}`,
    ],
    describeFiles(status),
    ['Room for more', formatSize(status.availableBytes), describeWrites(status)],
    ['Repair', ...describeRepair(status)],
  ];
  return <Figures figures={figures} />;
}

/** Nodes of release 0.1 do not count files. */
function describeFiles({ files, logicalBytes, storedBytes }: Status): Figure {
  const onDisks = `${formatSize(storedBytes)} on disks`;
  if (!files) return ['Files', formatSize(logicalBytes), onDisks];
  const { total, unreadable, isEstimate } = files;
  return [
    'Files readable',
    `${isEstimate ? 'About ' : ''}${(total - unreadable).toLocaleString()} of ${total.toLocaleString()}`,
    `${formatSize(logicalBytes)} in all, ${onDisks}`,
  ];
}

function describeWrites({ writable, always, code }: Status): string {
  if (writable) return `Coded as ${describeCode(code)}`;
  return always?.writable
    ? 'Only folders with the policy always take writes'
    : 'Writes are refused';
}

function describeRepair(status: Status): [value: string, note: string] {
  const { packsLeft, bytesLeft, packsWaiting, secondsLeft } = status.repair;
  if (packsLeft > 0 && status.leader === null) return ['Waiting', 'For a leader'];
  if (packsLeft > 0)
    return [
      `${formatSize(bytesLeft)} to do`,
      secondsLeft === undefined
        ? 'The time is not known yet'
        : `About ${formatDuration(1000 * secondsLeft)} left`,
    ];
  if (packsWaiting > 0) return ['Waiting', 'For machines or room'];
  if (status.recounting) return ['Counting', 'Shards have gone'];
  if (status.lostPacks > 0) return ['Idle', 'Some files are beyond repair'];
  return [
    'Idle',
    status.lostOldPacks ? 'Some old versions or removed files are beyond repair' : 'Nothing to do',
  ];
}
