/** The values of the availability settings and of folder policies, as people type them. */
import { DAY_MINUTES, formatHours, parseHours, tidyRanges } from './clock-times.js';
import { DAY_NAMES, parseDays } from './dates.js';
import { invalidValue, readWholeNumber, tidy, type Warn } from './user-input.js';

export const WEEK_HOURS = 7 * 24;
/** The highest margin that a folder's policy may ask for. */
export const MAX_POLICY_MARGIN = 6;
const MIN_TARGET_PERCENT = 50;
const MAX_TARGET_PERCENT = 99.9999;
export const MAX_OVERHEAD = 8;
const ALL_DAYS = 0x7f;

/** When a folder's files are to be readable, from the least to the most. */
export const AVAILABLE = ['best-effort', 'open-hours', 'always'] as const;
export type Available = (typeof AVAILABLE)[number];

export function parseAvailable(input: string): Available {
  const word = tidy(input).toLowerCase().replace(/[ _]/g, '-');
  const found = AVAILABLE.find((one) => one === word || one.replace('-', '') === word);
  if (found) return found;
  throw invalidValue(input, 'is not a policy. Write always, open-hours or best-effort.');
}

export function parseMargin(input: string): number {
  const margin = readWholeNumber(input);
  if (margin >= 1 && margin <= MAX_POLICY_MARGIN) return margin;
  throw invalidValue(
    input,
    `is not a margin. Write how many failures a write must survive, from 1 to ${MAX_POLICY_MARGIN}.`,
  );
}

function readDecimal(text: string): number {
  return /^(\d+|\d*[.,]\d+)$/.test(text) ? Number(text.replace(',', '.')) : NaN;
}

/** `99.9%`, `99,9 %`, `99.9` or `0.999`, as a share from 0 to 1. */
export function parseTarget(input: string): number {
  const text = tidy(input);
  const digits = text.replace(/ ?(%|per ?cent)$/i, '');
  const number = readDecimal(digits);
  const percent = digits === text && number <= 1 ? 100 * number : number;
  if (percent >= MIN_TARGET_PERCENT && percent <= MAX_TARGET_PERCENT + 1e-9) return percent / 100;
  throw invalidValue(
    input,
    `is not a target. Write it like 99.9%, from ${MIN_TARGET_PERCENT}% to ${MAX_TARGET_PERCENT}%. For files that must always be there, see "lanstore policy set --help".`,
  );
}

export function formatTarget(share: number): string {
  return `${Number((100 * share).toFixed(4))}%`;
}

/** A measured share, rounded down: only all of something is 100%, and only none of it is 0%. */
export function formatShare(share: number): string {
  if (share >= 1) return '100%';
  if (share > 0 && share < 0.001) return 'under 0.1%';
  const steps = share >= 0.999 ? 100 : 10;
  return `${Math.min(100 * steps - 1, Math.floor(100 * steps * share + 1e-6)) / steps}%`;
}

/** `2`, `1.5`, `1,5` or `1.5x`: disk space as a multiple of the size of the files. */
export function parseOverhead(input: string): number {
  const overhead = readDecimal(tidy(input).replace(/ ?(x|×|times)$/i, ''));
  if (overhead > 1 && overhead <= MAX_OVERHEAD) return overhead;
  throw invalidValue(
    input,
    `is out of range or no number. Write the disk that data may take as a multiple of its size, such as 1.5 or 2: above 1, and up to ${MAX_OVERHEAD}.`,
  );
}

/** For each hour of the week, from Monday 00:00, whether it belongs to a set of hours. */
export type WeekHours = boolean[];

const SPAN_SEPARATOR = / ?; ?|(?<=\d|[ap]m)(?:, ?| and )(?=[a-z])/;
const HOURS_FIRST = /^(\d.*(?:\d|[ap]m)) ((?:on |mo|tu|we|th|fr|sa|su|daily|every)\D*)$/;
const SPAN = /^(.*?)[ ,:]*((?:\d|noon|midday|midnight).*)?$/;

/**
 * `mon-fri 08:00-18:00; sat 9am-1pm`, days alone, hours alone, or `always`. An hour belongs to them if its half past
 * does, since that is when the cluster notes which machines are on.
 */
export function parseWeekHours(input: string, warn?: Warn): WeekHours | 'auto' {
  const text = tidyRanges(input);
  if (text === 'auto') return text;
  const week: WeekHours = Array<boolean>(WEEK_HOURS).fill(/^(always|all|24[/x]7)$/.test(text));
  for (const span of week[0] ? [] : text.split(SPAN_SEPARATOR)) {
    const daysFirst = span.replace(HOURS_FIRST, '$2 $1');
    const [, dayText = '', hourText] = SPAN.exec(daysFirst) ?? [];
    if (span === '') continue;
    const days = dayText === '' ? ALL_DAYS : parseDays(dayText);
    const { from, to } =
      hourText === undefined ? { from: 0, to: DAY_MINUTES } : parseHours(hourText, warn);
    const end = to > from ? to : to + DAY_MINUTES;
    for (let day = 0; day < 7; day++)
      for (let hour = Math.ceil(from / 60 - 0.5); (days >> day) & 1 && 60 * hour + 30 < end; hour++)
        week[(24 * day + hour) % WEEK_HOURS] = true;
  }
  if (week.includes(true)) return week;
  throw invalidValue(input, 'holds no hour. Write it like "mon-fri 08:00-18:00", or auto.');
}

/** The form that `parseWeekHours` reads, with the days that have the same hours together. */
export function formatWeekHours(week: WeekHours): string {
  if (week.every(Boolean)) return 'always';
  const daysBySpan = new Map<string, number[]>();
  for (let day = 0; day < 7; day++) {
    for (const { first, last } of runsOf(week.slice(24 * day, 24 * (day + 1)))) {
      const span = formatHours({ from: 60 * first, to: 60 * (last + 1) });
      daysBySpan.set(span, [...(daysBySpan.get(span) ?? []), day]);
    }
  }
  const short = (day: number): string => String(DAY_NAMES[day]).slice(0, 3);
  const spans = [...daysBySpan].map(([span, days]) => {
    const ranges = runsOf(DAY_NAMES.map((_, day) => days.includes(day))).map(({ first, last }) =>
      first === last ? short(first) : `${short(first)}-${short(last)}`,
    );
    return `${ranges.join(',')} ${span}`;
  });
  return spans.join('; ');
}

function runsOf(flags: boolean[]): { first: number; last: number }[] {
  const marks = flags.map(Number).join('');
  return [...marks.matchAll(/1+/g)].map(({ index, 0: run }) => ({
    first: index,
    last: index + run.length - 1,
  }));
}
