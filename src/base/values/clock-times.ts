/** Times of day and spans of hours as people type them, on a 24-hour or a 12-hour clock. */
import { invalidValue, tidy, type Warn } from './user-input.js';

export const DAY_MINUTES = 24 * 60;
const NOON = 12 * 60;
/** A span such as `2-4` that starts before this time is more likely to mean the afternoon. */
const EARLIEST_USUAL_START = 7 * 60;
/** A span such as `13-5` that starts before this time is unlikely to mean a night. */
const EARLIEST_NIGHT_START = 16 * 60;

const TIME = /^(\d\d?)(?:[:.h]([0-5]\d)(?::00)?)? ?(?:([ap])\.?(?: ?m\.?)?|h|hrs|uhr|o['’]clock)?$/;
const TIME_WORDS = new Map([
  ['noon', '12pm'],
  ['midday', '12pm'],
  ['midnight', '12am'],
]);

/** Minutes of the day, `to` excluded. */
export interface Hours {
  from: number;
  to: number;
}

interface ClockTime {
  minute: number;
  /** `either` is an hour from 1 to 12 with no am, pm or leading zero. Its `minute` is that of the 24-hour reading. */
  clock: '12-hour' | '24-hour' | 'either';
}

/** Lower case, with a bare `-` for every way to say "to". */
export function tidyRanges(input: string): string {
  return tidy(input)
    .toLowerCase()
    .replace(/ ?(?:-{1,2}|\.\.|…|~|\b(?:to|through|thru|until|till)\b) ?/g, '-')
    .replace(/^from /, '');
}

/** `8`, `08:30`, `8.30`, `8h30`, `0830`, `8:30 pm` or `noon`, in lower case. */
export function readClockTime(text: string): ClockTime | undefined {
  const spelled = TIME_WORDS.get(text) ?? text.replace(/^(\d\d)(\d\d)$/, '$1:$2');
  const [, hourText, minuteText = '0', half] = TIME.exec(spelled) ?? [];
  if (hourText === undefined) return undefined;
  const hour = Number(hourText);
  const minute = 60 * hour + Number(minuteText);
  const fitsTwelveHours = hour >= 1 && hour <= 12;
  if (half !== undefined)
    return fitsTwelveHours
      ? { minute: (minute % NOON) + (half === 'p' ? NOON : 0), clock: '12-hour' }
      : undefined;
  if (minute > DAY_MINUTES) return undefined;
  return { minute, clock: fitsTwelveHours && !hourText.startsWith('0') ? 'either' : '24-hour' };
}

/** In `9-5pm` or `9am-5`, the end with no am or pm is the one that makes the span shortest. */
function spanOf(start: ClockTime, end: ClockTime): Hours {
  const shortest = (end.minute - start.minute + DAY_MINUTES) % NOON || NOON;
  let from = start.minute;
  let to = end.minute;
  if (start.clock === 'either' && end.clock === '12-hour')
    from = (to - shortest + DAY_MINUTES) % DAY_MINUTES;
  if (start.clock === '12-hour' && end.clock === 'either') to = (from + shortest) % DAY_MINUTES;
  return { from, to };
}

/** What a span with no am or pm would be on a 12-hour clock, if that is the likelier reading. */
function daytimeReading(start: ClockTime, end: ClockTime): Hours | undefined {
  if (start.clock === '12-hour' || end.clock !== 'either') return undefined;
  const from = start.minute;
  const to = end.minute;
  if (to >= NOON) return undefined;
  if (to < from)
    return from < EARLIEST_NIGHT_START && from < to + NOON ? { from, to: to + NOON } : undefined;
  return start.clock === 'either' && from < EARLIEST_USUAL_START
    ? { from: from + NOON, to: to + NOON }
    : undefined;
}

/** `08:00-18:00`, `8-18`, `22:00-06:00`, `8am to 6pm`. With no am or pm, the clock has 24 hours. */
export function parseHours(input: string, warn?: Warn): Hours {
  const times = tidyRanges(input).split('-').map(readClockTime);
  const [start, end] = times;
  const hours = start && end && times.length === 2 ? spanOf(start, end) : undefined;
  if (!start || !end || !hours || hours.from === DAY_MINUTES || hours.from === hours.to)
    throw invalidValue(input, 'is not a span of hours. Write it like 08:00-18:00 or 8am-6pm.');
  const daytime = daytimeReading(start, end);
  if (daytime)
    warn?.(
      `"${input}" is taken as ${formatMinute(hours.from)} to ${formatMinute(hours.to)} ${hours.to < hours.from ? 'the next morning' : 'in the morning'}. For the ${hours.to < hours.from ? 'daytime' : 'afternoon'}, write ${formatHours(daytime)}.`,
    );
  return hours;
}

function formatMinute(minute: number): string {
  return [Math.floor(minute / 60), minute % 60]
    .map((part) => String(part).padStart(2, '0'))
    .join(':');
}

export function formatHours({ from, to }: Hours): string {
  return `${formatMinute(from)}-${formatMinute(to)}`;
}
