import { LanStoreError } from './errors.js';

export const SECOND_MS = 1000;
export const MINUTE_MS = 60 * SECOND_MS;
export const HOUR_MS = 60 * MINUTE_MS;
export const DAY_MS = 24 * HOUR_MS;

const SIZE_PREFIXES = 'kmgtp';
const SIZE = /^(\d+(?:\.\d+)?|\.\d+)\s*(?:([kmgtp])(i?b?)|b|bytes?)?$/;

/** `50G` and `50 GiB` count in powers of 1024, as df does; `50GB` in powers of 1000. */
export function parseSize(typed: string): number {
  const [, amount, prefix, suffix] = SIZE.exec(typed.trim().toLowerCase()) ?? [];
  const unit = prefix ? (suffix === 'b' ? 1000 : 1024) ** (SIZE_PREFIXES.indexOf(prefix) + 1) : 1;
  const size = Math.round(Number(amount) * unit);
  if (Number.isSafeInteger(size)) return size;
  throw new LanStoreError(
    'invalid-argument',
    `"${typed}" is not a size. Write it like 500M, 50 GiB or 1.5tb.`,
  );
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
  [/^(w|weeks?)$/, 7 * DAY_MS],
];
const MAX_DURATION_MS = 36_500 * DAY_MS;

/** `90s`, `2 hours`, `1h30m`. Only 0 may go without a unit. */
export function parseDuration(typed: string): number {
  const text = typed.trim().toLowerCase();
  if (text === '0') return 0;
  let totalMs = 0;
  const rest = text.replace(/(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)\s*/gy, (_, amount, unit: string) => {
    totalMs += Number(amount) * (DURATION_UNITS.find(([name]) => name.test(unit))?.[1] ?? NaN);
    return '';
  });
  if (text !== '' && rest === '' && totalMs <= MAX_DURATION_MS) return Math.round(totalMs);
  throw new LanStoreError(
    'invalid-argument',
    `"${typed}" is not a duration of up to 100 years. Write it like 90s, 2h or 30d.`,
  );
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

/** Groups digits by itself: loading Intl takes 20 ms. */
export function plural(count: number, noun: string): string {
  return `${String(count).replace(/\B(?=(\d{3})+$)/g, ',')} ${noun}${count === 1 ? '' : 's'}`;
}
