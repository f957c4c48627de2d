/** When a grant holds. A `localMs` is the wall-clock time in the cluster's time zone, counted as if that were UTC. */
import { DAY_MINUTES, formatHours, type Hours } from '../base/values/clock-times.js';
import { DAY_NAMES } from '../base/values/dates.js';
import { DAY_MS, MINUTE_MS } from '../base/values/units.js';

const ALL_DAYS = 0x7f;

export interface Schedule {
  /** Monday is the lowest bit. */
  days?: number | undefined;
  /** Hours that run past midnight belong to the day on which they begin. */
  hours?: Hours | undefined;
  /** The first moment at which it no longer holds. */
  untilMs?: number | undefined;
}

export function isTimed({ days, hours, untilMs }: Schedule): boolean {
  return (days ?? hours ?? untilMs) !== undefined;
}

export function holdsAt(
  { days = ALL_DAYS, hours, untilMs = Infinity }: Schedule,
  localMs: number,
): boolean {
  const { from, to } = hours ?? { from: 0, to: DAY_MINUTES };
  const sinceStartMs = localMs - from * MINUTE_MS;
  const lengthMs = (to > from ? to - from : to + DAY_MINUTES - from) * MINUTE_MS;
  const day = Math.floor(sinceStartMs / DAY_MS);
  return (
    localMs < untilMs &&
    sinceStartMs - day * DAY_MS < lengthMs &&
    (days & (1 << weekdayOf(day * DAY_MS))) !== 0
  );
}

function weekdayOf(localMs: number): number {
  return (new Date(localMs).getUTCDay() + 6) % 7;
}

function shortDay(day: number): string {
  return String(DAY_NAMES[day]).slice(0, 3);
}

function formatMoment(localMs: number): string {
  return new Date(localMs).toISOString().slice(0, 16).replace('T', ' ');
}

export function formatLocalTime(localMs: number): string {
  return `${shortDay(weekdayOf(localMs))} ${formatMoment(localMs)}`;
}

/** Formats each part of a schedule in the form that its parser reads. */
export function formatSchedule({ days, hours, untilMs }: Schedule): {
  days?: string;
  hours?: string;
  until?: string;
} {
  const marks = DAY_NAMES.map((_, day) => ((days ?? 0) >> day) & 1).join('');
  const runs = [...marks.matchAll(/1+/g)].map(({ index, 0: { length } }) =>
    length > 1 ? `${shortDay(index)}-${shortDay(index + length - 1)}` : shortDay(index),
  );
  return {
    ...(days !== undefined && { days: runs.join(',') }),
    ...(hours && { hours: formatHours(hours) }),
    ...(untilMs !== undefined && {
      until:
        untilMs % DAY_MS === 0 ? formatMoment(untilMs - 1).slice(0, 10) : formatMoment(untilMs),
    }),
  };
}

export function describeSchedule({
  days,
  hours,
  until,
}: ReturnType<typeof formatSchedule>): string {
  return [days, hours, until && `until ${until}`].filter((part) => part !== undefined).join(' ');
}
