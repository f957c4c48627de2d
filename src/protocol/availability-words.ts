/** Words policies and the report on availability, alike for the terminal and the dashboard. It needs nothing of Node. */
import { listed } from '../base/text.js';
import { type Available, formatShare, formatTarget } from '../base/values/availability-values.js';
import { formatCount, formatSize, plural } from '../base/values/units.js';
import type { AvailabilityReport, FolderPolicy } from './availability.js';
import type { AlwaysStatus, FileCounts, Needed } from './status.js';

export const POLICY_MEANINGS: Record<Available, string> = {
  always: 'readable and writable day and night, from the machines that stay on',
  'open-hours': "readable in the lab's open hours, as often as availability.target asks",
  'best-effort': 'as safe as other files on the least disk, but unreadable more often',
};

export function describeOrigin({ path, setOn }: FolderPolicy): string {
  if (setOn === undefined) return 'the default';
  return setOn === path ? 'set on this folder' : `inherited from ${setOn}`;
}

export function describeReadable({ total, unreadable, isEstimate }: FileCounts): string {
  if (total === 0) return 'there are no files yet';
  if (unreadable === 0)
    return `${total === 1 ? 'the one file' : `all ${plural(total, 'file')}`} can be read`;
  const readable = total - unreadable;
  const about = isEstimate ? 'about ' : '';
  return `${about}${formatCount(readable)} of ${plural(total, 'file')} can be read (${formatShare(readable / total)}), and ${about}${formatCount(unreadable)} cannot`;
}

/** The machines to switch on, such as `any 2 of a, b and c`. */
export function describeNeeded({ count, of }: Needed): string {
  return count >= of.length ? listed(of, 24) : `any ${count} of ${listed(of, Math.max(8, count))}`;
}

export function describeTarget({ target, meetsTarget }: AvailabilityReport): string {
  const verdict = meetsTarget === undefined ? 'too early to tell' : meetsTarget ? 'met' : 'not met';
  return `${formatTarget(target)} of the files readable in the open hours: ${verdict}`;
}

export function describeOpenHours({ hours, areHoursLearnt, timeZone }: AvailabilityReport): string {
  if (hours === undefined) return 'not learnt yet; availability.hours can set them';
  return `${hours} (${areHoursLearnt ? 'learnt' : 'set'}, time zone ${timeZone})`;
}

/** The shares that the recorded hours give. Undefined if there is no record or no file. */
export function describeRecord(report: AvailabilityReport): string | undefined {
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

export const NO_RECORD_YET =
  'No hour is recorded yet. At half past each hour the cluster notes which machines are on, and the week fills in from that.';
export const NO_RECORD_MEANS = 'the cluster is too new, or too few machines were on for a leader';

/** The state of all folders with the policy `always`. */
export function describeAlways({
  writable,
  writeMargin,
  tolerates,
  bytesLeft,
}: AlwaysStatus): string {
  return [
    tolerates < 0
      ? 'some of their data cannot be read'
      : `their data survives ${plural(tolerates, 'more failure')}`,
    writable ? `a write survives ${plural(writeMargin, 'failure')}` : 'writes are refused',
    ...(bytesLeft > 0 ? [`${formatSize(bytesLeft)} has yet to reach the always-on machines`] : []),
  ].join('; ');
}
