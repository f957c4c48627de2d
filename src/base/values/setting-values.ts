/**
 * The cluster's settings and the values that they take. Nodes of every release parse a stored value whenever they use
 * it, so `checkSetting` rewrites any spelling that release 0.1.0 cannot read into one that it can.
 */
import { canCompute, CODECS, isCodecName } from '../codes.js';
import { LanStoreError, messageOf } from '../errors.js';
import { MAX_SETTING_BYTES, MAX_SHARDS } from '../limits.js';
import {
  formatTarget,
  formatWeekHours,
  parseOverhead,
  parseTarget,
  parseWeekHours,
} from './availability-values.js';
import { parseTimeZone } from './time-zone.js';
import { readWholeNumber, invalidValue, tidy, type Warn } from './user-input.js';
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

/** In bytes a second. */
const MIN_REPAIR_RATE = 100_000;
/** Several times the pause between an uploading client's signs of life. */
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

/** Checks a tidied value, and returns it as it is stored. */
type SettingCheck = (text: string, warn?: Warn) => string;

/** Formats an amount in the largest unit that gives it exactly with up to two decimals. */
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

export function parseCode(input: string): CodePolicy | 'auto' {
  if (input === 'auto') return input;
  const [, k = NaN, m = NaN] = (/^(\d+)\+(\d+)$/.exec(input) ?? []).map(Number);
  if (canCompute('cauchy', k, m)) return { maxK: k, m };
  throw invalidValue(
    input,
    `is not a code. Write auto, or K+M such as 7+3, with K from 1 and K+M up to ${MAX_SHARDS}.`,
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
  throw invalidValue(text, `is not a codec. Write auto, ${Object.keys(CODECS).join(' or ')}.`);
}

function oneOf(words: string[], problem: string): SettingCheck {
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

/** A check that also warns of a bare 0, which may be meant as "never" or "no limit". */
function warningOfZero(
  check: SettingCheck,
  meaning: string,
  advice = 'For never, write 100y.',
): SettingCheck {
  return (text, warn) => {
    if (text === '0') warn?.(`"0" is taken as ${meaning}. ${advice}`);
    return check(text, warn);
  };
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

function checkDefaultQuota(text: string, warn?: Warn): string {
  const bytes = parseQuota(text, warn);
  if (bytes !== undefined) return storedSize(text, bytes);
  return /^unlimited$/i.test(text) ? 'unlimited' : 'none';
}

export function parseKeep(input: string, warn?: Warn): number {
  try {
    return /^(forever|all)$/i.test(input) ? Infinity : parseLongDuration(input, warn);
  } catch (error) {
    throw new LanStoreError('invalid-argument', `${messageOf(error)} Or write forever.`);
  }
}

/** Refuses a bare `m`: if the user meant months, reading it as minutes would delete data for good. */
function checkKeep(text: string, warn?: Warn): string {
  if (/^(unlimited|no limit|for ever|always)$/i.test(text)) return 'forever';
  if (/^[\d.,]+ ?m$/i.test(text))
    throw invalidValue(text, 'could be minutes or months. Write it like 10min, 6mo or 180d.');
  const keepMs = parseKeep(text, warn);
  if (text === '0') warn?.('"0" is taken as keeping nothing. For no limit, write forever.');
  return keepMs === Infinity ? text.toLowerCase() : storedDuration(text, keepMs);
}

export function parseMaxVersions(input: string): number {
  if (/^(all|none|unlimited|no limit)$/i.test(input)) return Infinity;
  const max = readWholeNumber(input);
  if (max >= 1 && max <= MAX_VERSIONS) return max;
  throw new LanStoreError('invalid-argument', 'versions.max is a whole number from 1, or all.');
}

function checkMaxVersions(text: string, warn?: Warn): string {
  const max = parseMaxVersions(text);
  if (max !== Infinity) return String(max);
  if (/^none$/i.test(text))
    warn?.(`"${text}" is taken as no limit, so all versions stay. For no old versions, write 1.`);
  return /^no limit$/i.test(text) ? 'all' : text.toLowerCase();
}

function checkSwitch(text: string): string {
  if (/^(on|yes|y|true|1|enabled?)$/i.test(text)) return 'on';
  if (/^(off|no|n|false|0|disabled?|never)$/i.test(text)) return 'off';
  throw invalidValue(text, 'is neither on nor off.');
}

function checkWeekHours(text: string, warn?: Warn): string {
  const week = parseWeekHours(text, warn);
  const stored = week === 'auto' ? week : formatWeekHours(week);
  if (stored.length <= MAX_SETTING_BYTES) return stored;
  throw invalidValue(text, 'has too many different spans. Join some of them.');
}

export const SETTINGS = {
  'availability.hours': { defaultValue: 'auto', check: checkWeekHours },
  'availability.target': {
    defaultValue: '99.9%',
    check: (text: string) => formatTarget(parseTarget(text)),
  },
  code: { defaultValue: 'auto', check: checkCode },
  codec: { defaultValue: 'auto', check: checkCodec },
  dedup: {
    defaultValue: 'all',
    check: oneOf(['all', 'own'], 'dedup is all, or own for no sharing between users.'),
  },
  'gc.grace': { defaultValue: '1h', check: checkDuration },
  'overhead.max': { defaultValue: '2', check: (text: string) => String(parseOverhead(text)) },
  'quota.default': { defaultValue: 'none', check: checkDefaultQuota },
  'repair.after': {
    defaultValue: '7d',
    check: warningOfZero(
      checkDuration,
      'rebuilding the shards of a node as soon as it is off',
      'The longest wait is 7d.',
    ),
  },
  'repair.rate': { defaultValue: '16 MiB', check: checkRate },
  'scrub.every': {
    defaultValue: '14d',
    check: warningOfZero(checkLongDuration, 'scrubbing all the time'),
  },
  'stale.limit': {
    defaultValue: '14d',
    check: warningOfZero(checkLongDuration, 'refusing users as soon as there is no leader'),
  },
  timezone: { defaultValue: 'UTC', check: parseTimeZone },
  'trash.keep': { defaultValue: '30d', check: checkKeep },
  'upload.route': {
    defaultValue: 'auto',
    check: oneOf(['auto', 'direct', 'relay'], 'upload.route is auto, direct or relay.'),
  },
  'upload.timeout': { defaultValue: '6h', check: checkUploadTimeout },
  'versions.keep': { defaultValue: 'forever', check: checkKeep },
  'versions.max': { defaultValue: 'all', check: checkMaxVersions },
  'wake.on-read': { defaultValue: 'off', check: checkSwitch },
} satisfies Record<string, { defaultValue: string; check: SettingCheck }>;
export type SettingKey = keyof typeof SETTINGS;
export const SETTING_KEYS = Object.keys(SETTINGS) as SettingKey[];

export function isSettingKey(key: string): key is SettingKey {
  return Object.hasOwn(SETTINGS, key);
}

/** `Trash-Keep` is `trash.keep`. Any other text stays, since nodes of a later release may know it. */
export function settingKeyOf(input: string): string {
  const lettersOf = (key: string): string => key.toLowerCase().replace(/[ ._-]/g, '');
  return SETTING_KEYS.find((key) => lettersOf(key) === lettersOf(tidy(input))) ?? input;
}

/**
 * Returns the value as it is stored. Throws if the key is unknown or the value makes no sense for it, and then gives no
 * warning.
 */
export function checkSetting(key: string, input: string, warn?: Warn): string {
  if (!isSettingKey(key)) {
    throw new LanStoreError(
      'invalid-argument',
      `There is no setting "${key}". The settings are ${SETTING_KEYS.join(', ')}.`,
    );
  }
  const warnings: string[] = [];
  const value = SETTINGS[key].check(tidy(input), (warning) => warnings.push(warning));
  for (const warning of warnings) warn?.(warning);
  return value;
}
