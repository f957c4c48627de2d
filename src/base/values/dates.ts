/** Days of the week and dates as people type them. */
import { readClockTime, tidyRanges } from './clock-times.js';
import { invalidValue, tidy, type Warn } from './user-input.js';
import { DAY_MS, MINUTE_MS, SECOND_MS } from './units.js';

export const DAY_NAMES = 'monday tuesday wednesday thursday friday saturday sunday'.split(' ');
export const SHORT_DAY_NAMES = 'Mon Tue Wed Thu Fri Sat Sun'.split(' ');
const MONTH_NAMES =
  'january february march april may june july august september october november december'.split(
    ' ',
  );
const DAY_SETS: [spelling: RegExp, range: string][] = [
  [/^(week|work)days?$/, 'mon-fri'],
  [/^weekends?$/, 'sat-sun'],
  [/^(daily|everyday|days?|all)$/, 'mon-sun'],
];

/** The index of the one name that starts so, or -1. */
function indexOfAbbreviation(names: string[], start: string): number {
  const [name, other] = names.filter((one) => one.startsWith(start));
  return name === undefined || other !== undefined ? -1 : names.indexOf(name);
}

function dayOf(name: string): number {
  return indexOfAbbreviation(DAY_NAMES, name.replace(/\.$/, '').replace(/(?<=day|wed)s$/, ''));
}

/**
 * Reads `mon-fri`, `sat,sun`, `fri-mon`, `Monday to Friday`, `Tuesdays and Thursdays` or `weekdays` as a set of bits.
 * Monday is the lowest.
 */
export function parseDays(input: string): number {
  const parts = tidyRanges(input)
    .split(/[ ,;/&+]+/)
    .filter((part) => !/^(and|on|every|)$/.test(part));
  const refused = (): Error =>
    invalidValue(input, 'does not name days. Write them like mon-fri or sat,sun.');
  if (parts.length === 0) throw refused();
  let days = 0;
  for (const part of parts) {
    const range = DAY_SETS.find(([spelling]) => spelling.test(part))?.[1] ?? part;
    const [first = -1, last = first, more] = range.split('-').map(dayOf);
    if (first < 0 || last < 0 || more !== undefined) throw refused();
    for (let step = 0; step <= (last + 7 - first) % 7; step++) days |= 1 << ((first + step) % 7);
  }
  return days;
}

const DAY = String.raw`(?<day>\d\d?)(?:st|nd|rd|th|\.)?`;
const MONTH_NAME = String.raw`(?<month>[a-z]{3,9})\.?`;
const YEAR = String.raw`(?<year>\d{4})`;
/** Where dots separate the numbers, the day comes first in every country. With `/` or `-` it depends. */
const DATE_FORMS = [
  String.raw`${YEAR}([-/.])(?<month>\d\d?)\2(?<day>\d\d?)`,
  String.raw`(?<day>\d\d?)\. ?(?<month>\d\d?)\. ?${YEAR}`,
  String.raw`(?<first>\d\d?)([-/])(?<second>\d\d?)\2${YEAR}`,
  `${DAY}[ -]?${MONTH_NAME},?[ -]?${YEAR}`,
  `${MONTH_NAME} ${DAY},? ${YEAR}`,
].map((form) => new RegExp(`^${form}(?:(?:t|,? (?:at )?)(?<time>.+))?$`));
const NEAR_DAY = /^(today|tomorrow)\b/;
const ZONE = /(?<=[\dm]) ?(?:z|utc|gmt|([+-])([01]\d|2[0-3]):?([0-5]\d))$/;
const LIKE_A_SPAN = / (\d\d?:\d\d) ?-(\d\d:\d\d)$/;
const SECONDS = /(?<=^\d\d?:\d\d):([0-5]\d(?:\.\d{1,3})?)(?:(?<=\.\d{3})\d+)?/;

function isoDate(year: string, month: number, day: number): string {
  return [year, ...[month, day].map((part) => String(part).padStart(2, '0'))].join('-');
}

/** As YYYY-MM-DD, which may name a day that does not exist. */
function dateOf(fields: Record<string, string | undefined>, input: string): string {
  const { year = '', month = '', day } = fields;
  if (day !== undefined)
    return isoDate(year, Number(month) || indexOfAbbreviation(MONTH_NAMES, month) + 1, Number(day));
  const first = Number(fields.first);
  const second = Number(fields.second);
  const dayFirst = isoDate(year, second, first);
  const monthFirst = isoDate(year, first, second);
  if (first !== second && [first, second].every((part) => part >= 1 && part <= 12))
    throw invalidValue(
      input,
      `is ambiguous: the day or the month could come first. Write ${dayFirst} or ${monthFirst}, as year-month-day.`,
    );
  return first > 12 ? dayFirst : monthFirst;
}

/** Spells out a leading `today` or `tomorrow`, by this machine's calendar. */
function withNearDay(text: string, now: Date): string {
  return text.replace(NEAR_DAY, (word) => {
    const day = new Date(
      now.getFullYear(),
      now.getMonth(),
      now.getDate() + Number(word === 'tomorrow'),
    );
    return isoDate(String(day.getFullYear()), day.getMonth() + 1, day.getDate());
  });
}

/** Reads a time of day. `sinceMidnightMs` is NaN if the text is no time. */
function timeOf(text: string): { sinceMidnightMs: number; isUtc: boolean } {
  const [zone, sign, zoneHours = 0, zoneMinutes = 0] = ZONE.exec(text) ?? [];
  const aheadMinutes = (sign === '-' ? -1 : 1) * (60 * Number(zoneHours) + Number(zoneMinutes));
  const local = text.replace(ZONE, '');
  const seconds = Number(SECONDS.exec(local)?.[1] ?? 0);
  // A bare number could be on either clock, and "midnight" at either end of the day.
  const isClear = !/^(\d\d?|midnight)$/.test(local);
  const minute = (isClear ? readClockTime(local.replace(SECONDS, ''))?.minute : undefined) ?? NaN;
  return {
    sinceMidnightMs: (minute - aheadMinutes) * MINUTE_MS + Math.round(seconds * SECOND_MS),
    isUtc: zone !== undefined,
  };
}

/**
 * Reads the end of a grant. A date without a time lasts to its end. With `Z` or an offset, the result `isUtc` and has
 * yet to be converted to the cluster's zone.
 */
export function parseUntil(
  input: string,
  warn?: Warn,
  now = new Date(),
): { untilMs: number; isUtc: boolean } {
  const text = withNearDay(tidy(input).toLowerCase(), now);
  const fields = DATE_FORMS.map((form) => form.exec(text)?.groups).find(Boolean);
  if (fields) {
    const date = dateOf(fields, input);
    const startMs = Date.parse(`${date}T00:00Z`);
    const { sinceMidnightMs, isUtc } = timeOf(fields.time ?? '24:00');
    const untilMs = startMs + sinceMidnightMs;
    // Date takes February 30 for a day in March.
    if (untilMs >= DAY_MS && new Date(startMs).toISOString().startsWith(date)) {
      const [, start, end] = LIKE_A_SPAN.exec(text) ?? [];
      if (start !== undefined && end !== undefined && start.padStart(5, '0') < end)
        warn?.(
          `In "${input}", -${end} is taken as an offset from UTC. To end at ${end}, write "${date} ${end}".`,
        );
      return { untilMs, isUtc };
    }
  }
  throw invalidValue(input, 'is not a date. Write it like 2027-01-31 or "2027-01-31 18:00".');
}
