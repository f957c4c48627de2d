/** Sizes, rates and durations: parsed as people type them, and formatted for people to read. */
import { AMOUNT, parseAmount, invalidValue, tidy, type Warn } from './user-input.js';

export const SECOND_MS = 1000;
export const MINUTE_MS = 60 * SECOND_MS;
export const HOUR_MS = 60 * MINUTE_MS;
export const DAY_MS = 24 * HOUR_MS;
const MONTH_MS = 30 * DAY_MS;

const SIZE_PREFIXES = 'kmgtp';
const SIZE = new RegExp(`^(${AMOUNT}) *([a-z]*)$`);
const BINARY_UNIT = /^(?:[kmgtp](?:i|ib|ibytes?)?|(?:ki|me|gi|te|pe)bibytes?)$/;
const DECIMAL_UNIT = /^(?:[kmgtp](?:b|bytes?)|(?:kilo|mega|giga|tera|peta)bytes?)$/;
/** A smaller number with no unit is more likely to lack its unit than to count bytes. */
const MIN_PLAUSIBLE_BYTES = 1_000_000;

function bytesPerUnit(unit: string): number {
  if (/^(b|bytes?)?$/.test(unit)) return 1;
  const power = SIZE_PREFIXES.indexOf(unit.charAt(0)) + 1;
  if (BINARY_UNIT.test(unit)) return 1024 ** power;
  return DECIMAL_UNIT.test(unit) ? 1000 ** power : NaN;
}

/** NaN if the text is no size. `input` is the whole value, for messages. */
function readSize(text: string, input: string, warn?: Warn): number {
  const [, amount = '', unit = ''] = SIZE.exec(text.toLowerCase()) ?? [];
  const size = Math.round(parseAmount(amount, input, warn) * bytesPerUnit(unit));
  if (unit === '' && /[1-9]/.test(amount) && size < MIN_PLAUSIBLE_BYTES)
    warn?.(
      `"${input}" has no unit, and is taken as ${plural(size, 'byte')}. For megabytes or gigabytes, write ${amount}M or ${amount}G.`,
    );
  return size;
}

/** `50G` and `50 GiB` count in powers of 1024, as df does; `50GB` in powers of 1000. */
export function parseSize(input: string, warn?: Warn): number {
  const size = readSize(tidy(input), input, warn);
  if (Number.isSafeInteger(size)) return size;
  throw invalidValue(input, 'is not a size. Write it like 500M, 50 GiB or 1.5tb.');
}

/** The most disk that a node's shards may take. */
export function parseCapacity(input: string, warn?: Warn): number {
  if (tidy(input) === '0')
    warn?.(
      `"${input}" is taken as 0 bytes, so the node stores nothing. For no limit, write a size beyond its disk, such as 1P.`,
    );
  return parseSize(input, warn);
}

/** A size, or undefined for no limit. */
export function parseQuota(input: string, warn?: Warn): number | undefined {
  if (/^(none|unlimited|no limit)$/i.test(tidy(input))) return undefined;
  const bytes = parseSize(input, warn);
  if (tidy(input) === '0')
    warn?.(`"${input}" is taken as 0 bytes, so nothing can be stored. For no limit, write none.`);
  return bytes;
}

/** A user's own quota, or `default` for the cluster's setting. */
export function parseUserQuota(input: string, warn?: Warn): number | 'none' | 'default' {
  return /^default$/i.test(tidy(input)) ? 'default' : (parseQuota(input, warn) ?? 'none');
}

const PER_SECOND = / ?(?:\/ ?|per )s(?:ec|econd)?$/i;
const BITS = new RegExp(`^(${AMOUNT}) *(?:([kmg])|(kilo|mega|giga))(?:bits?|bps)$`, 'i');

export function withoutPerSecond(input: string): string {
  return tidy(input).replace(PER_SECOND, '');
}

/** Bytes a second, from `10M`, `10 MB/s` or `100 Mbit/s`. */
export function parseByteRate(input: string, warn?: Warn): number {
  const text = withoutPerSecond(input);
  const [, bits, letter, word] = (text.endsWith('Bps') ? null : BITS.exec(text)) ?? [];
  const rate =
    bits === undefined
      ? readSize(text.replace(/ ?ps$/, ''), input, warn)
      : readSize(`${bits}${letter ?? word ?? ''}byte`, input, warn) / 8;
  if (rate <= Number.MAX_SAFE_INTEGER) return rate;
  throw invalidValue(input, 'is not a rate. Write it like 10M, 10 MB/s or 100 Mbit/s.');
}

export function formatSize(bytes: number): string {
  let power = 0;
  while (power < SIZE_PREFIXES.length && bytes >= 1023.5 * 1024 ** power) power++;
  if (power === 0) return `${Math.round(bytes)} B`;
  const amount = bytes / 1024 ** power;
  return `${amount.toFixed(amount < 99.95 ? 1 : 0)} ${SIZE_PREFIXES.charAt(power - 1).toUpperCase()}iB`;
}

const DURATION_UNITS: [spelling: RegExp, lengthMs: number][] = [
  [/^(ms|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, SECOND_MS],
  [/^(m|mins?|minutes?)$/, MINUTE_MS],
  [/^(h|hrs?|hours?)$/, HOUR_MS],
  [/^(d|days?)$/, DAY_MS],
  [/^(w|wks?|weeks?)$/, 7 * DAY_MS],
  [/^(mos?|mths?|months?)$/, MONTH_MS],
  [/^(y|yrs?|years?)$/, 365 * DAY_MS],
];
const PERIODS = new Map([
  ['hourly', HOUR_MS],
  ['daily', DAY_MS],
  ['weekly', 7 * DAY_MS],
  ['monthly', MONTH_MS],
  ['yearly', 365 * DAY_MS],
]);
const MAX_DURATION_MS = 36_500 * DAY_MS;
const DURATION_PART = new RegExp(`(${AMOUNT}|an? |one ) *([a-z]+)(?:,? and |, | *)`, 'giy');

interface DurationPart {
  amount: number;
  unit: string;
  unitMs: number;
}

/** Empty unless the whole text is made of amounts with units. */
function durationParts(input: string, warn?: Warn): DurationPart[] {
  const text = tidy(input);
  const matches = [...text.matchAll(DURATION_PART)];
  if (matches.map(([whole]) => whole).join('') !== text) return [];
  return matches.map(([, amount = '', unit = '']) => ({
    amount: /\d/.test(amount) ? parseAmount(amount, input, warn) : 1,
    unit,
    unitMs: DURATION_UNITS.find(([name]) => name.test(unit.toLowerCase()))?.[1] ?? NaN,
  }));
}

/** The part with the unit `m`, unless its neighbours show that it counts minutes, as in `1h30m` or `5m30s`. */
function minutesOrMonths(parts: DurationPart[]): DurationPart | undefined {
  return parts.find(
    ({ unit }, at) =>
      unit.toLowerCase() === 'm' &&
      (parts[at - 1]?.unitMs ?? Infinity) > MONTH_MS &&
      (parts[at + 1]?.unitMs ?? Infinity) > MINUTE_MS,
  );
}

function readDuration(
  input: string,
  warn: Warn | undefined,
  mayMeanMonths: (part: DurationPart) => boolean,
): number {
  if (tidy(input) === '0') return 0;
  const periodMs = PERIODS.get(tidy(input).toLowerCase());
  if (periodMs !== undefined) return periodMs;
  const parts = durationParts(input, warn);
  const totalMs = parts.reduce((sum, { amount, unitMs }) => sum + amount * unitMs, 0);
  if (parts.length === 0 || !(totalMs <= MAX_DURATION_MS))
    throw invalidValue(
      input,
      'is not a duration of up to 100 years. Write it like 90s, 2h or 30d.',
    );
  const unclear = minutesOrMonths(parts);
  if (unclear && unclear.amount > 0) {
    const { amount, unit } = unclear;
    if (parts.some(({ unitMs }) => unitMs >= MONTH_MS))
      throw invalidValue(
        input,
        `is ambiguous: ${amount}${unit} could be minutes or months. Write ${amount}min or ${amount}mo.`,
      );
    if (parts.length > 1 || unit === 'M' || mayMeanMonths(unclear))
      warn?.(
        `"${amount}${unit}" is taken as ${plural(amount, 'minute')}. For ${plural(amount, 'month')}, write ${amount}mo.`,
      );
  }
  return Math.round(totalMs);
}

/** `90s`, `2 hours`, `1h30m`, `1 month`, `weekly`. A month has 30 days and a year 365. Only 0 may go without a unit. */
export function parseDuration(input: string, warn?: Warn): number {
  // People count minutes in fives, and months up to a year or in half years.
  return readDuration(
    input,
    warn,
    ({ amount }) => (amount <= 12 || (amount <= 48 && amount % 6 === 0)) && amount % 5 !== 0,
  );
}

/** For a duration that is usually days or more, where any `m` may be meant as months. */
export function parseLongDuration(input: string, warn?: Warn): number {
  return readDuration(input, warn, () => true);
}

/** The two largest units, such as `1h 5m`. */
export function formatDuration(durationMs: number): string {
  const seconds = Math.round(durationMs / SECOND_MS);
  const parts = [
    [Math.floor(seconds / 86_400), 'd'],
    [Math.floor(seconds / 3600) % 24, 'h'],
    [Math.floor(seconds / 60) % 60, 'm'],
    [seconds % 60, 's'],
  ] as const;
  const first = parts.findIndex(([amount]) => amount > 0);
  if (first < 0) return '0s';
  const shown = parts.slice(first, first + 2).filter(([amount]) => amount > 0);
  return shown.map((part) => part.join('')).join(' ');
}

/** A count with its noun, such as `1,500 files`. It groups the digits without Intl, which takes 20 ms to load. */
export function formatCount(count: number): string {
  return String(count).replace(/\B(?=(\d{3})+$)/g, ',');
}

export function plural(count: number, noun: string): string {
  return `${formatCount(count)} ${noun}${count === 1 ? '' : 's'}`;
}
