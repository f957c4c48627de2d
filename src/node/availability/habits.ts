/**
 * What the recorded hours say of a lab, as pure functions: which weeks were ordinary, when the lab is open, and which
 * machines stay on. An hour without a record had no leader, which mostly means that nearly all machines were off.
 */
import { countEach } from '../../base/iteration.js';
import { WEEK_HOURS, type WeekHours } from '../../base/values/availability-values.js';
import type { HourRecord } from '../../catalog/cluster/lab.js';

/** How many ordinary weeks are learnt from. */
const LEARNT_WEEKS = 4;
/** A record that knows fewer than this share of today's machines is of another lab, as during its set-up. */
const MIN_KNOWN_SHARE = 2 / 3;
/** A week or a day with fewer machines on than this share of the usual is a holiday. */
const HOLIDAY_SHARE = 0.6;
/**
 * An hour is open if, compared with the busiest hour, this share of the machines is on at that time of an open day, and
 * `OPEN_WEEKDAY_SHARE` on its own weekday. The hours in which PCs start and stop are thereby left out: to serve every
 * file in those would cost far more disk than in all the others.
 */
const OPEN_HOUR_SHARE = 0.85;
const OPEN_WEEKDAY_SHARE = 0.75;
/** A machine stays on once it has been on for `enters` of at least a week, and while it keeps `stays` of two weeks. */
const ALWAYS_ON = { enters: 0.98, stays: 0.95, minHours: WEEK_HOURS, maxHours: 2 * WEEK_HOURS };
/** Repair has replaced a machine in its groups once it has been off for this many recorded days. */
const GONE_AFTER_DAYS = 7;
/** The first hour of 1970 was on a Thursday. */
const FIRST_HOUR_OF_WEEK = 3 * 24;

export function hourOfWeek(hour: number): number {
  return (hour + FIRST_HOUR_OF_WEEK) % WEEK_HOURS;
}

export function dayOf({ hour }: HourRecord): number {
  return Math.floor(hour / 24);
}

export function shareOn({ on, off }: HourRecord): number {
  return on.length / (on.length + off.length);
}

/** The records of the last ordinary weeks, with only these machines in them. */
export function ordinaryWeeks(records: HourRecord[], machines: Set<number>): HourRecord[] {
  const known = records
    .map(({ hour, on, off }) => ({
      hour,
      on: on.filter((id) => machines.has(id)),
      off: off.filter((id) => machines.has(id)),
    }))
    .filter(
      ({ on, off }) => on.length + off.length >= Math.max(1, MIN_KNOWN_SHARE * machines.size),
    );
  const lastHour = known.at(-1)?.hour ?? 0;
  const weeks = [...groupBy(known, ({ hour }) => Math.floor((lastHour - hour) / WEEK_HOURS))];
  const levels = weeks.map(([, week]) => busyShare(week));
  return weeks
    .filter((_, at) => (levels[at] ?? 0) >= HOLIDAY_SHARE * Math.max(...levels))
    .slice(-LEARNT_WEEKS)
    .flatMap(([, week]) => week);
}

/** The share of machines on at the peak of the second busiest day, so that one night of updates does not count. */
function busyShare(records: HourRecord[]): number {
  const peaks = [...groupBy(records, dayOf).values()].map(peakOf).sort((a, b) => b - a);
  return peaks[1] ?? peaks[0] ?? 0;
}

function peakOf(records: HourRecord[]): number {
  return Math.max(...records.map(shareOn));
}

/** The hours of the week in which the lab is in full use. */
export function learntHours(records: HourRecord[]): WeekHours {
  const busy = busyShare(records);
  const openDays = [...groupBy(records, dayOf).values()].filter(
    (day) => peakOf(day) >= HOLIDAY_SHARE * busy,
  );
  const byTimeOfDay = medianShares(openDays.flat(), ({ hour }) => hour % 24);
  const byHourOfWeek = medianShares(records, ({ hour }) => hourOfWeek(hour));
  const top = Math.max(...byTimeOfDay.values());
  return Array.from(
    { length: WEEK_HOURS },
    (_, hour) =>
      (byTimeOfDay.get(hour % 24) ?? 0) >= OPEN_HOUR_SHARE * top &&
      (byHourOfWeek.get(hour) ?? -1) >= OPEN_WEEKDAY_SHARE * top &&
      byHourOfWeek.has(hour),
  );
}

/** The records of the open hours, without the days on which the lab was closed for a holiday. */
export function openRecords(records: HourRecord[], hours: WeekHours): HourRecord[] {
  const open = records.filter(({ hour }) => hours[hourOfWeek(hour)]);
  const days = [...groupBy(open, dayOf)].map(([day, all]) => ({ day, all, peak: peakOf(all) }));
  const usual = upperMedian(days.map(({ peak }) => peak));
  return days.flatMap(({ day, all, peak }) => {
    // An admin may ask for weekends, which are quiet every week.
    const alike = days.filter((other) => (other.day - day) % 7 === 0).map((other) => other.peak);
    return peak >= HOLIDAY_SHARE * (alike.length > 1 ? Math.max(...alike) : usual) ? all : [];
  });
}

/**
 * The records without the machines that had been gone for long by then. No file depends on those any more, so a dead PC
 * that nobody removes must not call for more parity. The first days are judged by those that follow them.
 */
export function withoutGone(records: HourRecord[]): HourRecord[] {
  const days = [...groupBy(records, dayOf).values()];
  if (days.length <= GONE_AFTER_DAYS) return records;
  const onByDay = days.map((day) => new Set(day.flatMap(({ on }) => on)));
  return days.flatMap((day, at) => {
    const first = Math.max(0, at - GONE_AFTER_DAYS);
    const near = onByDay.slice(first, first + GONE_AFTER_DAYS + 1);
    const wasSeen = (id: number): boolean => near.some((on) => on.has(id));
    return day.map((record) => ({ ...record, off: record.off.filter(wasSeen) }));
  });
}

/** The machines that have stayed on through nights and a weekend. `former` are those that counted so before. */
export function learntAlwaysOn(records: HourRecord[], former: number[]): number[] {
  const lastHour = records.at(-1)?.hour ?? 0;
  const firstHours = new Map<number, number>();
  for (const { hour, on, off } of records)
    for (const id of [...on, ...off]) if (!firstHours.has(id)) firstHours.set(id, hour);
  const recent = records.filter(({ hour }) => hour > lastHour - ALWAYS_ON.maxHours);
  return [...countEach(recent.flatMap(({ on }) => on))]
    .filter(([id, onHours]) => {
      const hours = Math.min(ALWAYS_ON.maxHours, lastHour + 1 - (firstHours.get(id) ?? lastHour));
      const wanted = former.includes(id) ? ALWAYS_ON.stays : ALWAYS_ON.enters;
      return hours >= ALWAYS_ON.minHours && onHours >= wanted * hours;
    })
    .map(([id]) => id)
    .sort((a, b) => a - b);
}

function medianShares(
  records: HourRecord[],
  keyOf: (record: HourRecord) => number,
): Map<number, number> {
  const groups = [...groupBy(records, keyOf)];
  return new Map(groups.map(([key, group]) => [key, upperMedian(group.map(shareOn))]));
}

function upperMedian(values: number[]): number {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)] ?? 0;
}

export function groupBy<T>(items: T[], keyOf: (item: T) => number): Map<number, T[]> {
  const groups = new Map<number, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    const group = groups.get(key);
    if (group) group.push(item);
    else groups.set(key, [item]);
  }
  return groups;
}
