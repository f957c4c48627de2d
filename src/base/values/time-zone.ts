/**
 * Time zones: parsing their names, and converting to local time. The formatter of the last zone is cached, since Intl
 * is slow to make one.
 */
import { invalidValue, tidy, type Warn } from './user-input.js';
import { MINUTE_MS, plural } from './units.js';

let last: { zone: string; format: Intl.DateTimeFormat } | undefined;

function formatFor(zone: string): Intl.DateTimeFormat {
  if (last?.zone !== zone)
    last = {
      zone,
      format: new Intl.DateTimeFormat('en', { timeZone: zone, timeZoneName: 'longOffset' }),
    };
  return last.format;
}

/** Checks a zone's name, and returns it in its proper spelling. */
export function checkTimeZone(input: string): string {
  try {
    const { timeZone } = formatFor(input).resolvedOptions();
    // Intl puts old names in place of some present ones, such as Asia/Calcutta.
    return timeZone.toLowerCase() === input.toLowerCase() ? timeZone : input;
  } catch {
    throw invalidValue(input, 'is not a time zone. Write it like Europe/Berlin or UTC.');
  }
}

/** Also takes a zone's city alone, and spaces for its underscores. */
export function parseTimeZone(input: string, warn?: Warn): string {
  const name = tidy(input).replaceAll(' ', '_');
  const [, sign, hours] = /^etc\/gmt([+-])([1-9]\d?)$/i.exec(name) ?? [];
  if (hours !== undefined)
    warn?.(
      `"${input}" is ${sign === '+' ? 'behind' : 'ahead of'} UTC by ${plural(Number(hours), 'hour')}, against its sign, and has no summer time. For your local time, name a city, such as Europe/Berlin.`,
    );
  try {
    const zone = checkTimeZone(name);
    const place = formatFor(zone).resolvedOptions().timeZone;
    // An abbreviation stands for one of the places that use it: BST is Bangladesh.
    if (/^[a-z]{3}$/i.test(zone) && place.includes('/'))
      warn?.(
        `"${input}" is taken as ${place}. For another place, name a city, such as Europe/London.`,
      );
    return zone;
  } catch {
    const [zone, other] = Intl.supportedValuesOf('timeZone').filter((one) =>
      one.toLowerCase().endsWith(`/${name.toLowerCase()}`),
    );
    return zone !== undefined && other === undefined ? zone : checkTimeZone(input);
  }
}

export function machineTimeZone(): string {
  try {
    return checkTimeZone(new Intl.DateTimeFormat().resolvedOptions().timeZone.trim());
  } catch {
    return 'UTC';
  }
}

/** What the zone's clocks show at a moment, counted as if that were UTC. */
export function toLocalMs(zone: string, timeMs: number): number {
  if (zone === 'UTC') return timeMs;
  const [, sign, hours = 0, minutes = 0] =
    /GMT([+-])(\d\d):(\d\d)/.exec(formatFor(zone).format(timeMs)) ?? [];
  return Math.max(
    0,
    timeMs + (sign === '-' ? -1 : 1) * (60 * Number(hours) + Number(minutes)) * MINUTE_MS,
  );
}
