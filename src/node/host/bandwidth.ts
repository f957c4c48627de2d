/** How fast a node may send and receive shards, by the time of day. */
import { LanStoreError } from '../../base/errors.js';
import { parseByteRate, withoutPerSecond } from '../../base/values/units.js';
import { invalidValue, tidy, type Warn } from '../../base/values/user-input.js';
import { parseHours } from '../../base/values/clock-times.js';
import { parseDays } from '../../base/values/dates.js';
import { holdsAt, type Schedule } from '../../security/schedule.js';

/** Below this, a shard that waits for its turn would outlast its ticket. */
const MIN_BYTES_PER_SECOND = 1_000_000;

export interface BandwidthLimits {
  /** In bytes a second, each way. */
  bandwidth?: number | undefined;
  classBandwidth?: number | undefined;
  classHours?: Schedule[] | undefined;
}

/** Parses a rate such as `10M`, `10 MB/s`, `100 Mbit/s` or `none` into bytes a second. */
export function parseRate(typed: string, warn?: Warn): number {
  const text = withoutPerSecond(typed);
  if (/^(none|unlimited|no limit)$/i.test(text)) return Infinity;
  if (/\d\s*[kmgKMG]b$/.test(text))
    throw invalidValue(typed, 'may mean bits or bytes. Write it like 100 Mbit/s or 10 MB/s.');
  const rate = parseByteRate(typed, warn);
  if (rate >= MIN_BYTES_PER_SECOND) return rate;
  throw invalidValue(
    typed,
    'is less than a node needs, 1 MB/s or 8 Mbit/s. For no limit, write none.',
  );
}

/** Matches the hours: from the first digit or word for a time, up to any day's name that follows. */
const HOURS_PART =
  /(?:from )?(?:\d|noon|midday|midnight).*?(?=[ ,]+(?:on |every|mo|tu|we|th(?!r)|fr|sa|su|daily|work)|$)/i;

/** Parses days and hours such as `mon-fri 08:00-18:00`, in either order, or either half alone. */
export function parseClassHours(typed: string, warn?: Warn): Schedule {
  const text = tidy(typed);
  const hours = HOURS_PART.exec(text)?.[0] ?? '';
  const days = text.replace(hours, hours && ' ').replace(/[ ,:]+$/, '');
  return {
    ...((days !== '' || hours === '') && { days: parseDays(days) }),
    ...(hours !== '' && { hours: parseHours(hours, warn) }),
  };
}

export function checkBandwidthLimits({ classBandwidth, classHours }: BandwidthLimits): void {
  if ((classBandwidth === undefined) === (classHours === undefined)) return;
  throw new LanStoreError(
    'invalid-argument',
    'class-bandwidth and class-hours go together. Give both, such as 5M and "mon-fri 08:00-18:00", or neither.',
  );
}

export function bytesPerSecondAt(
  { bandwidth = Infinity, classBandwidth = bandwidth, classHours = [] }: BandwidthLimits,
  localMs: number,
): number {
  return classHours.some((schedule) => holdsAt(schedule, localMs)) ? classBandwidth : bandwidth;
}
