/** How fast a node may send and receive shards, by the time of day. */
import { LanStoreError } from '../base/errors.js';
import { parseSize } from '../base/units.js';
import { holdsAt, parseDays, parseHours, type Schedule } from '../security/schedule.js';

/** Below this, a shard that waits for its turn would outlast its ticket. */
const LEAST_BYTES_PER_SECOND = 1_000_000;
const BITS = /^(\d+(?:\.\d+)?)\s*([kmg])(?:bits?|bps)$/i;

export interface BandwidthLimits {
  /** In bytes a second, each way. */
  bandwidth?: number | undefined;
  classBandwidth?: number | undefined;
  classHours?: Schedule[] | undefined;
}

/** `10M`, `10 MB/s`, `100 Mbit/s`, `none`. */
export function parseRate(typed: string): number {
  const text = typed.trim().replace(/\s*\/\s*s(ec)?$/i, '');
  if (/^(none|unlimited)$/i.test(text)) return Infinity;
  const refuse = (why: string): never => {
    throw new LanStoreError('invalid-argument', `"${typed}" ${why}`);
  };
  if (/\d\s*[kmg]b$/i.test(text) && text.endsWith('b'))
    refuse('may mean bits or bytes. Write it like 100 Mbit/s or 10 MB/s.');
  const [, amount, prefix] = BITS.exec(text) ?? [];
  let rate: number;
  try {
    rate = prefix && !text.endsWith('Bps') ? parseSize(`${amount}${prefix}b`) / 8 : bytesOf(text);
  } catch {
    return refuse('is not a rate. Write it like 10M, 10 MB/s, 100 Mbit/s or none.');
  }
  return rate >= LEAST_BYTES_PER_SECOND
    ? rate
    : refuse('is less than a node needs, 1 MB/s or 8 Mbit/s. For no limit, write none.');
}

function bytesOf(text: string): number {
  return parseSize(text.replace(/ps$/, ''));
}

/** `mon-fri 08:00-18:00`, or either half alone. */
export function parseClassHours(typed: string): Schedule {
  const at = typed.search(/\d|$/);
  const [days, hours] = [typed.slice(0, at).replace(/[\s,]+$/, ''), typed.slice(at)];
  return {
    ...((days !== '' || hours === '') && { days: parseDays(days) }),
    ...(hours !== '' && { hours: parseHours(hours) }),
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
