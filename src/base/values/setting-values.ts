/**
 * The cluster's settings and the values that they take. Nodes of every release parse a stored value whenever they use it,
 * so `checkSetting` rewrites any spelling that release 0.1.0 cannot read into one that it can.
 */
import { canCompute, CODECS, isCodecName } from '../codes.js';
import { LanStoreError, messageOf } from '../errors.js';
import { MAX_SHARDS } from '../limits.js';
import { parseTimeZone } from './time-zone.js';
import { readWholeNumber, refusal, tidy, type Warn } from './typed.js';
import {
  DAY_MS,
  formatSize,
  HOUR_MS,
  MINUTE_MS,
  parseByteRate,
  parseDuration,
  parseLongDuration,
  parseQuota,
  SECOND_MS,
  withoutPerSecond,
} from './units.js';

const MIN_REPAIR_RATE = 100_000;
/** Several times the pause between a client's signs of life. */
const MIN_UPLOAD_TIMEOUT_MS = 10 * MINUTE_MS;
const MAX_VERSIONS = 999_999_999;

/** The spellings that every release reads. */
const STORABLE_SIZE = /^(\d+(\.\d+)?|\.\d+) ?([kmgtp]i?b?|b|bytes?)?$/;
const STORABLE_DURATION =
  /^(0|((\d+(\.\d+)?|\.\d+) ?(ms|(milli)?seconds?|s|secs?|m|mins?|minutes?|h|hrs?|hours?|d|days?|w|weeks?) ?)+)$/;

type Units = [name: string, size: number][];
const STORED_SIZE_UNITS: Units = ['t', 'g', 'm', 'k'].flatMap((prefix, at): Units => [
  [` ${prefix}ib`, 1024 ** (4 - at)],
  [` ${prefix}b`, 1000 ** (4 - at)],
]);
const STORED_DURATION_UNITS: Units = [
  ['d', DAY_MS],
  ['h', HOUR_MS],
  ['min', MINUTE_MS],
  ['s', SECOND_MS],
];

/** Checks a tidied value, and answers it as it is stored. */
type Check = (text: string, warn?: Warn) => string;

/** In the largest unit that gives the amount exactly with up to two decimals. */
function inUnits(amount: number, units: Units): string | undefined {
  const unit = units.find(([, size]) => amount >= size && (100 * amount) % size === 0);
  return unit && `${amount / unit[1]}${unit[0]}`;
}

function storedSize(text: string, bytes: number): string {
  const lower = text.toLowerCase();
  return STORABLE_SIZE.test(lower) ? lower : (inUnits(bytes, STORED_SIZE_UNITS) ?? `${bytes} b`);
}

function storedDuration(text: string, durationMs: number): string {
  const lower = text.toLowerCase();
  if (STORABLE_DURATION.test(lower)) return lower;
  return inUnits(durationMs, STORED_DURATION_UNITS) ?? `${durationMs}ms`;
}

/** What `code` means for a cluster of some size: m is fixed, and k shrinks with the live nodes. */
export interface CodePolicy {
  maxK: number;
  m: number;
}

export function parseCode(typed: string): CodePolicy | 'auto' {
  if (typed === 'auto') return typed;
  const [, k = NaN, m = NaN] = (/^(\d+)\+(\d+)$/.exec(typed) ?? []).map(Number);
  if (canCompute('cauchy', k, m)) return { maxK: k, m };
  throw new LanStoreError(
    'invalid-argument',
    `"${typed}" is not a code. Write auto, or K+M such as 7+3, with K from 1 and K+M up to ${MAX_SHARDS}.`,
  );
}

function checkCode(text: string): string {
  const code = text.toLowerCase().replace(/ ?\+ ?/, '+');
  parseCode(code);
  return code;
}

function checkCodec(text: string): string {
  const name = text.toLowerCase();
  if (name === 'auto' || isCodecName(name)) return name;
  throw refusal(text, `is not a codec. Write auto, ${Object.keys(CODECS).join(' or ')}.`);
}

function oneOf(words: string[], problem: string): Check {
  return (text) => {
    if (words.includes(text.toLowerCase())) return text.toLowerCase();
    throw new LanStoreError('invalid-argument', problem);
  };
}

function checkDuration(text: string, warn?: Warn): string {
  return storedDuration(text, parseDuration(text, warn));
}

function checkLongDuration(text: string, warn?: Warn): string {
  return storedDuration(text, parseLongDuration(text, warn));
}

/** For a long duration whose bare 0 may be meant as "never" or "no limit". */
function longDurationWhereZeroIs(meaning: string): Check {
  return (text, warn) => {
    if (text === '0') warn?.(`"0" is taken as ${meaning}. For never, write 100y.`);
    return checkLongDuration(text, warn);
  };
}

function checkRepairAfter(text: string, warn?: Warn): string {
  if (text === '0')
    warn?.(
      '"0" is taken as rebuilding the shards of a node as soon as it is off. The longest wait is 7d.',
    );
  return checkDuration(text, warn);
}

function checkUploadTimeout(text: string, warn?: Warn): string {
  if (parseDuration(text) >= MIN_UPLOAD_TIMEOUT_MS) return checkDuration(text, warn);
  throw new LanStoreError('invalid-argument', 'upload.timeout must be at least 10m.');
}

function checkRate(text: string, warn?: Warn): string {
  const rate = Math.round(parseByteRate(text, warn));
  if (rate < MIN_REPAIR_RATE)
    throw new LanStoreError(
      'invalid-argument',
      'repair.rate is a size per second, of at least 100k.',
    );
  const size = withoutPerSecond(text);
  if (/[KMG]b$/.test(size))
    warn?.(
      `"${text}" is taken as bytes, ${formatSize(rate)} a second. For bits, write ${size}it/s.`,
    );
  return storedSize(size, rate);
}

function checkQuota(text: string, warn?: Warn): string {
  const bytes = parseQuota(text, warn);
  if (bytes !== undefined) return storedSize(text, bytes);
  return /^unlimited$/i.test(text) ? 'unlimited' : 'none';
}

export function parseKeep(typed: string, warn?: Warn): number {
  try {
    return /^(forever|all)$/i.test(typed) ? Infinity : parseLongDuration(typed, warn);
  } catch (error) {
    throw new LanStoreError('invalid-argument', `${messageOf(error)} Or write forever.`);
  }
}

/** Taking minutes for months would delete for good. */
function checkKeep(text: string, warn?: Warn): string {
  if (/^(unlimited|no limit|for ever|always)$/i.test(text)) return 'forever';
  if (/^[\d.,]+ ?m$/i.test(text))
    throw refusal(text, 'could be minutes or months. Write it like 10min, 6mo or 180d.');
  const keepMs = parseKeep(text, warn);
  if (text === '0') warn?.('"0" is taken as keeping nothing. For no limit, write forever.');
  return keepMs === Infinity ? text.toLowerCase() : storedDuration(text, keepMs);
}

export function parseMost(typed: string): number {
  if (/^(all|none|unlimited|no limit)$/i.test(typed)) return Infinity;
  const most = readWholeNumber(typed);
  if (most >= 1 && most <= MAX_VERSIONS) return most;
  throw new LanStoreError('invalid-argument', 'versions.max is a whole number from 1, or all.');
}

function checkMost(text: string, warn?: Warn): string {
  const most = parseMost(text);
  if (most !== Infinity) return String(most);
  if (/^none$/i.test(text))
    warn?.(`"${text}" is taken as no limit, so all versions stay. For no old versions, write 1.`);
  return /^no limit$/i.test(text) ? 'all' : text.toLowerCase();
}

export const SETTINGS = {
  code: { standard: 'auto', check: checkCode },
  codec: { standard: 'auto', check: checkCodec },
  dedup: {
    standard: 'all',
    check: oneOf(['all', 'own'], 'dedup is all, or own for no sharing between users.'),
  },
  'gc.grace': { standard: '1h', check: checkDuration },
  'quota.default': { standard: 'none', check: checkQuota },
  'repair.after': { standard: '7d', check: checkRepairAfter },
  'repair.rate': { standard: '16 MiB', check: checkRate },
  'scrub.every': { standard: '14d', check: longDurationWhereZeroIs('scrubbing all the time') },
  'stale.limit': {
    standard: '14d',
    check: longDurationWhereZeroIs('refusing users as soon as there is no leader'),
  },
  timezone: { standard: 'UTC', check: parseTimeZone },
  'trash.keep': { standard: '30d', check: checkKeep },
  'upload.route': {
    standard: 'auto',
    check: oneOf(['auto', 'direct', 'relay'], 'upload.route is auto, direct or relay.'),
  },
  'upload.timeout': { standard: '6h', check: checkUploadTimeout },
  'versions.keep': { standard: 'forever', check: checkKeep },
  'versions.max': { standard: 'all', check: checkMost },
} satisfies Record<string, { standard: string; check: Check }>;
export type SettingKey = keyof typeof SETTINGS;
export const SETTING_KEYS = Object.keys(SETTINGS) as SettingKey[];

export function isSettingKey(key: string): key is SettingKey {
  return Object.hasOwn(SETTINGS, key);
}

/** `Trash-Keep` is `trash.keep`. Any other text stays, since nodes of a later release may know it. */
export function settingKeyOf(typed: string): string {
  const key = tidy(typed).toLowerCase().replace(/[ _-]/g, '.');
  return isSettingKey(key) ? key : typed;
}

/** The value as it is stored. Throws if the key is unknown or the value makes no sense for it, and then warns of nothing. */
export function checkSetting(key: string, typed: string, warn?: Warn): string {
  if (!isSettingKey(key)) {
    throw new LanStoreError(
      'invalid-argument',
      `There is no setting "${key}". The settings are ${SETTING_KEYS.join(', ')}.`,
    );
  }
  const warnings: string[] = [];
  const value = SETTINGS[key].check(tidy(typed), (warning) => warnings.push(warning));
  for (const warning of warnings) warn?.(warning);
  return value;
}
