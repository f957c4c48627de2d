/** Words a folder's policy and the report on availability for the terminal. */
import { listed } from '../../base/text.js';
import { formatShare, formatTarget } from '../../base/values/availability-values.js';
import { SHORT_DAY_NAMES } from '../../base/values/dates.js';
import { formatSize, plural } from '../../base/values/units.js';
import {
  describeNeeded,
  describeOpenHours,
  describeOrigin,
  describeReadable,
  NO_RECORD_COUNTS,
  NO_RECORD_MEANS,
  NO_RECORD_YET,
  POLICY_MEANINGS,
} from '../../base/availability-words.js';
import type {
  AvailabilityReport,
  FolderPolicy,
  HourAvailability,
} from '../../protocol/availability.js';
import { table } from './output.js';

export function describePolicy(policy: FolderPolicy): string[] {
  const { path, available, margin, code, files, bytes, lacks } = policy;
  return table([
    ['Path', path],
    ['Available', `${available} (${describeOrigin(policy)}): ${POLICY_MEANINGS[available]}`],
    ['Margin', `a write survives at least ${plural(margin, 'failure')}`],
    ['Code', `${code.k}+${code.m} while all machines are on`],
    ['Files', `${plural(files, 'file')}, ${formatSize(bytes)}`],
    ...(lacks === undefined ? [] : [['Not kept', lacks]]),
  ]);
}

export function describeAvailability(report: AvailabilityReport): string[] {
  const { path, policy, files, needed, alwaysOn, alwaysOnDown = [], advice } = report;
  const staying = alwaysOn.map((name) => (alwaysOnDown.includes(name) ? `${name} (down)` : name));
  const rows = [
    ['Path', path],
    ['Now', describeReadable(files)],
    ['Switch on', needed && describeNeeded(needed)],
    ['Policy', `${policy.available} (${describeOrigin(policy)})`],
    ['Not kept', policy.lacks],
    ['Target', describeTarget(report)],
    ['Open hours', describeOpenHours(report)],
    ['So far', describeRecord(report)],
    ['Always on', listed(staying, 24) || 'no machine'],
  ];
  return [
    ...table(rows.filter((row): row is string[] => row[1] !== undefined)),
    '',
    ...describeWeek(report),
    ...advice.flatMap((sentence) => ['', sentence]),
  ];
}

function describeTarget({ target, meetsTarget }: AvailabilityReport): string {
  const verdict = meetsTarget === undefined ? 'too early to tell' : meetsTarget ? 'met' : 'not met';
  return `${formatTarget(target)} of the files readable in the open hours: ${verdict}`;
}

/** The shares that the recorded hours give. Undefined if there is no record or no file. */
function describeRecord(report: AvailabilityReport): string | undefined {
  const { hours, readableInHours, readableOtherwise, recordedDays, files, week } = report;
  const shares = week.flatMap(({ readable }) => readable ?? []);
  if (shares.length === 0 || files.total === 0) return undefined;
  const mean = shares.reduce((sum, share) => sum + share, 0) / shares.length;
  const parts: [number | undefined, string][] =
    hours === undefined
      ? [[mean, 'in the recorded hours']]
      : [
          [readableInHours, 'in the open hours'],
          [readableOtherwise, 'at other times'],
        ];
  const known = parts.flatMap(([share, when]) =>
    share === undefined ? [] : `${formatShare(share)} readable ${when}`,
  );
  return `${known.join(', ')}, from the records of ${plural(recordedDays, 'day')}`;
}

function describeWeek({ week, hours, timeZone, files }: AvailabilityReport): string[] {
  if (week.every(({ readable }) => readable === undefined)) return [NO_RECORD_YET];
  if (files.total === 0) return ['The week is shown once there are files.'];
  const areHoursKnown = hours !== undefined;
  const heading = Array.from({ length: 24 }, (_, hour) => String(hour).padStart(2)).join(' ');
  const days = SHORT_DAY_NAMES.map((name, day) => {
    const cells = week.slice(24 * day, 24 * (day + 1)).map((hour, at, all) => {
      const isOpen = areHoursKnown && hour.isOpen;
      const before = isOpen && !all[at - 1]?.isOpen ? '[' : ' ';
      const after = isOpen && !all[at + 1]?.isOpen ? ']' : ' ';
      return before + markOf(hour) + after;
    });
    return `${name} ${cells.join('')}`.trimEnd();
  });
  return [
    `Files that can be read, by the hour (${timeZone}):`,
    `    ${heading}`,
    ...days,
    '',
    `# all   + 99% or more   9 to 1: at least 90% to 10%   0 under 10%`,
    `. no record: ${NO_RECORD_MEANS}.`,
    `  ${NO_RECORD_COUNTS}`,
    ...(areHoursKnown ? ['[ ] the open hours'] : []),
  ];
}

function markOf({ readable }: HourAvailability): string {
  if (readable === undefined) return '.';
  if (readable >= 1) return '#';
  return readable >= 0.99 ? '+' : String(Math.floor(10 * readable));
}
