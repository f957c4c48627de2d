/**
 * Words policies and availability, alike for the terminal and the dashboard. The dashboard may not import the protocol,
 * so each function names the fields that it needs of the protocol's records.
 */
import { listedBest } from './text.js';
import { type Available, formatShare } from './values/availability-values.js';
import { formatCount, formatSize, plural } from './values/units.js';

export const POLICY_MEANINGS: Record<Available, string> = {
  always: 'readable and writable day and night, from the machines that stay on',
  'open-hours': "readable in the lab's open hours, as often as availability.target asks",
  'best-effort': 'as safe as other files on the least disk, but unreadable more often',
};

export function describeOrigin({
  path,
  setOn,
}: {
  path: string;
  setOn?: string | undefined;
}): string {
  if (setOn === undefined) return 'the default';
  return setOn === path ? 'set on this folder' : `inherited from ${setOn}`;
}

export function describeReadable({
  total,
  unreadable,
  isEstimate,
}: {
  total: number;
  unreadable: number;
  isEstimate?: boolean | undefined;
}): string {
  if (total === 0) return 'there are no files yet';
  if (unreadable === 0)
    return `${total === 1 ? 'the one file' : `all ${plural(total, 'file')}`} can be read`;
  const readable = total - unreadable;
  const about = isEstimate ? 'about ' : '';
  return `${about}${formatCount(readable)} of ${plural(total, 'file')} can be read (${formatShare(readable / total)}), and ${about}${formatCount(unreadable)} cannot`;
}

/** The machines to switch on, such as `any 2 of a, b and c`. */
export function describeNeeded({ count, of }: { count: number; of: string[] }): string {
  return count >= of.length
    ? listedBest(of, 24)
    : `any ${count} of ${listedBest(of, Math.max(8, count))}`;
}

export function describeOpenHours({
  hours,
  areHoursLearnt,
  timeZone,
}: {
  hours?: string | undefined;
  areHoursLearnt: boolean;
  timeZone: string;
}): string {
  if (hours === undefined) return 'not learnt yet; availability.hours can set them';
  return `${hours} (${areHoursLearnt ? 'learnt' : 'set'}, time zone ${timeZone})`;
}

export const MAY_NOT_WAKE =
  'A read-only token cannot wake machines. Ask an admin, or try again later.';

export const NO_RECORD_YET =
  'No hour is recorded yet. At half past each hour the cluster notes which machines are on, and the week fills in from that.';
export const NO_RECORD_COUNTS = 'Once a whole week is recorded, such an hour counts as 0% above.';
export const NO_RECORD_MEANS = 'the cluster is too new, or too few machines were on for a leader';

/** The state of all folders with the policy `always`. */
export function describeAlways({
  writable,
  writeMargin,
  tolerates,
  bytesLeft,
}: {
  writable: boolean;
  writeMargin: number;
  tolerates: number;
  bytesLeft: number;
}): string {
  return [
    tolerates < 0
      ? 'some of their data cannot be read'
      : `their data survives ${plural(tolerates, 'more failure')}`,
    writable ? `a write survives ${plural(writeMargin, 'failure')}` : 'writes are refused',
    ...(bytesLeft > 0 ? [`${formatSize(bytesLeft)} has yet to reach the always-on machines`] : []),
  ].join('; ');
}

/** The code of a write, with its margin apart from any further parity. */
export function describeCode({
  k,
  m,
  margin = m,
}: {
  k: number;
  m: number;
  margin?: number | undefined;
}): string {
  return m > margin
    ? `${k}+${m}, a margin of ${margin} and further parity of ${m - margin}`
    : `${k}+${m}`;
}
