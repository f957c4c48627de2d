/** When a grant holds. Times are those on the wall in the cluster's time zone, counted as if that were UTC. */
import { LanStoreError } from '../base/errors.js';
import { DAY_MS, MINUTE_MS } from '../base/units.js';

const DAY_NAMES = ['monday', 'tuesday', 'wednesday', 'thursday', 'friday', 'saturday', 'sunday'];
const DAY_SETS: Record<string, string> = {
  weekdays: 'mon-fri',
  weekend: 'sat-sun',
  weekends: 'sat-sun',
};
const DAY_MINUTES = 24 * 60;
const ALL_DAYS = 0x7f;

export interface Schedule {
  /** Monday is the lowest bit. */
  days?: number | undefined;
  /** Minutes of the day, `to` excluded. Hours that run past midnight belong to the day on which they begin. */
  hours?: { from: number; to: number } | undefined;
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

function tidied(typed: string): string {
  return typed
    .trim()
    .toLowerCase()
    .replace(/\s*(?:[-–—]|\.\.)\s*/g, '-');
}

/** `mon-fri`, `sat,sun`, `fri-mon`, `Tuesday`, `weekdays`. */
export function parseDays(typed: string): number {
  const dayOf = (name: string): number =>
    name.length < 2 ? -1 : DAY_NAMES.findIndex((day) => day.startsWith(name));
  let days = 0;
  for (const part of tidied(typed).split(/[\s,]+/)) {
    const range = Object.hasOwn(DAY_SETS, part) ? String(DAY_SETS[part]) : part;
    const [first = -1, last = first, more] = range.split('-').map(dayOf);
    if (first < 0 || last < 0 || more !== undefined)
      throw new LanStoreError(
        'invalid-argument',
        `"${typed}" does not name days. Write them like mon-fri or sat,sun.`,
      );
    for (let step = 0; step <= (last + 7 - first) % 7; step++) days |= 1 << ((first + step) % 7);
  }
  return days;
}

/** `08:00-18:00`, `8-18`, `22:00-06:00`. */
export function parseHours(typed: string): NonNullable<Schedule['hours']> {
  const [from = NaN, to = NaN, more] = tidied(typed)
    .split('-')
    .map((time) => {
      const [, hour, minute = 0] = /^(\d\d?)(?:[:.]([0-5]\d))?$/.exec(time) ?? [];
      return 60 * Number(hour) + Number(minute);
    });
  if (from < DAY_MINUTES && to <= DAY_MINUTES && from !== to && more === undefined)
    return { from, to };
  throw new LanStoreError(
    'invalid-argument',
    `"${typed}" is not a span of hours. Write it like 08:00-18:00, on a 24-hour clock.`,
  );
}

/** A date lasts to its end. With `Z` or an offset, the result `isUtc` and has yet to be put into the cluster's zone. */
export function parseUntil(typed: string): { untilMs: number; isUtc: boolean } {
  const [, date = '', time, zone] =
    /^(\d{4}-\d\d-\d\d)(?:(?:T|\s+)(\d\d:\d\d(?::\d\d(?:\.\d+)?)?)\s*(Z|[+-]\d\d:?\d\d)?)?$/i.exec(
      typed.trim(),
    ) ?? [];
  const untilMs = Date.parse(`${date}T${time ?? '24:00'}${zone?.toUpperCase() ?? 'Z'}`);
  // Date takes February 30 for a day in March.
  if (untilMs >= DAY_MS && new Date(date).toISOString().startsWith(date))
    return { untilMs, isUtc: zone !== undefined };
  throw new LanStoreError(
    'invalid-argument',
    `"${typed}" is not a date. Write it like 2027-01-31 or "2027-01-31 18:00".`,
  );
}

function shortDay(day: number): string {
  return String(DAY_NAMES[day]).slice(0, 3);
}

function formatMinute(minute: number): string {
  return [Math.floor(minute / 60), minute % 60]
    .map((part) => String(part).padStart(2, '0'))
    .join(':');
}

function formatMoment(localMs: number): string {
  return new Date(localMs).toISOString().slice(0, 16).replace('T', ' ');
}

export function formatLocalTime(localMs: number): string {
  return `${shortDay(weekdayOf(localMs))} ${formatMoment(localMs)}`;
}

/** As the parsers take them. */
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
    ...(hours && { hours: `${formatMinute(hours.from)}-${formatMinute(hours.to)}` }),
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
