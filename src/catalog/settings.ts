import { canCompute, CODECS, type CodecName, isCodecName } from '../base/codes.js';
import { LanStoreError, messageOf } from '../base/errors.js';
import { MAX_SHARDS } from '../base/limits.js';
import { checkTimeZone } from '../base/time-zone.js';
import { MINUTE_MS, parseDuration, parseSize } from '../base/units.js';
import type { Sql } from '../persist/sql.js';

const AUTO_MOST_K = 10;
const LEAST_REPAIR_RATE = 100_000;
/** Several times the pause between a client's signs of life. */
const LEAST_UPLOAD_TIMEOUT_MS = 10 * MINUTE_MS;

/** What `code` means for a cluster of some size: m is fixed, and k shrinks with the live nodes. */
export interface CodePolicy {
  mostK: number;
  m: number;
}

function parseCode(typed: string): CodePolicy | 'auto' {
  if (typed === 'auto') return typed;
  const [, k = NaN, m = NaN] = (/^(\d+)\+(\d+)$/.exec(typed) ?? []).map(Number);
  if (canCompute('cauchy', k, m)) return { mostK: k, m };
  throw new LanStoreError(
    'invalid-argument',
    `"${typed}" is not a code. Write auto, or K+M such as 7+3, with K from 1 and K+M up to ${MAX_SHARDS}.`,
  );
}

function checkCodec(typed: string): void {
  if (typed === 'auto' || isCodecName(typed)) return;
  throw new LanStoreError(
    'invalid-argument',
    `"${typed}" is not a codec. Write auto, ${Object.keys(CODECS).join(' or ')}.`,
  );
}

/** By the widest code that the setting allows, so that packs do not change codec as nodes come and go. */
function fitsRonomon(typed: string): boolean {
  const code = parseCode(typed);
  return code === 'auto' || canCompute('ronomon', code.mostK, code.m);
}

function checkUploadTimeout(typed: string): void {
  if (parseDuration(typed) >= LEAST_UPLOAD_TIMEOUT_MS) return;
  throw new LanStoreError('invalid-argument', 'upload.timeout must be at least 10m.');
}

function checkRate(typed: string): void {
  if (parseSize(typed) >= LEAST_REPAIR_RATE) return;
  throw new LanStoreError(
    'invalid-argument',
    'repair.rate is a size per second, of at least 100k.',
  );
}

export function parseQuota(typed: string): number | undefined {
  return /^(none|unlimited)$/i.test(typed.trim()) ? undefined : parseSize(typed);
}

function parseKeep(typed: string): number {
  try {
    return /^(forever|all)$/.test(typed) ? Infinity : parseDuration(typed);
  } catch (error) {
    throw new LanStoreError('invalid-argument', `${messageOf(error)} Or write forever.`);
  }
}

/** Taking minutes for months would delete for good. */
function checkKeep(typed: string): void {
  parseKeep(typed);
  if (/^[\d.]+\s*m$/.test(typed))
    throw new LanStoreError(
      'invalid-argument',
      `"${typed}" could be minutes or months. Write it like 10min or 180d.`,
    );
}

function parseMost(typed: string): number {
  if (/^(all|none|unlimited)$/.test(typed)) return Infinity;
  if (/^[1-9]\d{0,8}$/.test(typed)) return Number(typed);
  throw new LanStoreError('invalid-argument', 'versions.max is a whole number from 1, or all.');
}

function checkDedup(typed: string): void {
  if (typed !== 'all' && typed !== 'own')
    throw new LanStoreError(
      'invalid-argument',
      'dedup is all, or own for no sharing between users.',
    );
}

function checkRoute(typed: string): void {
  if (!['auto', 'direct', 'relay'].includes(typed))
    throw new LanStoreError('invalid-argument', 'upload.route is auto, direct or relay.');
}

const SETTINGS = {
  code: { standard: 'auto', check: parseCode },
  codec: { standard: 'auto', check: checkCodec },
  dedup: { standard: 'all', check: checkDedup },
  'gc.grace': { standard: '1h', check: parseDuration },
  'quota.default': { standard: 'none', check: parseQuota },
  'repair.after': { standard: '7d', check: parseDuration },
  'repair.rate': { standard: '16 MiB', check: checkRate },
  'scrub.every': { standard: '14d', check: parseDuration },
  'stale.limit': { standard: '14d', check: parseDuration },
  timezone: { standard: 'UTC', check: checkTimeZone },
  'trash.keep': { standard: '30d', check: checkKeep },
  'upload.route': { standard: 'auto', check: checkRoute },
  'upload.timeout': { standard: '6h', check: checkUploadTimeout },
  'versions.keep': { standard: 'forever', check: checkKeep },
  'versions.max': { standard: 'all', check: parseMost },
};
export type SettingKey = keyof typeof SETTINGS;
export const SETTING_KEYS = Object.keys(SETTINGS) as SettingKey[];

/** The value as it is stored. Throws if the key is unknown or the value makes no sense for it. */
export function checkSetting(key: string, typed: string): string {
  const known = SETTING_KEYS.find((name) => name === key);
  if (!known) {
    throw new LanStoreError(
      'invalid-argument',
      `There is no setting "${key}". The settings are ${SETTING_KEYS.join(', ')}.`,
    );
  }
  if (known === 'timezone') return checkTimeZone(typed.trim());
  const value = typed
    .trim()
    .toLowerCase()
    .replace(/\s*\+\s*/, '+')
    .replace(/\/s$/, '');
  SETTINGS[known].check(value);
  return value;
}

export class Settings {
  constructor(private readonly sql: Sql) {}

  all(): { key: string; value: string }[] {
    return SETTING_KEYS.map((key) => ({ key, value: this.get(key) }));
  }

  get(key: SettingKey): string {
    const row = this.sql.get<{ value: string }>('SELECT value FROM settings WHERE key = ?', key);
    return row?.value ?? SETTINGS[key].standard;
  }

  repairBytesPerSecond(): number {
    return parseSize(this.get('repair.rate'));
  }

  get mostVersions(): number {
    return parseMost(this.get('versions.max'));
  }

  durationMs(
    key: Exclude<
      SettingKey,
      | 'code'
      | 'codec'
      | 'dedup'
      | 'quota.default'
      | 'repair.rate'
      | 'timezone'
      | 'upload.route'
      | 'versions.max'
    >,
  ): number {
    return parseKeep(this.get(key));
  }

  codePolicy(enrolledNodes: number, setting = this.get('code')): CodePolicy {
    const code = parseCode(setting);
    if (code !== 'auto') return code;
    return { mostK: AUTO_MOST_K, m: [2, 5, 10].filter((from) => enrolledNodes >= from).length };
  }

  /** Of new packs. Two changes at once can get past `checkAgainstOthers`, and then the code wins. */
  get codec(): CodecName {
    return this.get('codec') !== 'cauchy' && fitsRonomon(this.get('code')) ? 'ronomon' : 'cauchy';
  }

  /** Throws if a value that `checkSetting` has passed contradicts another setting. */
  checkAgainstOthers(key: string, value: string): void {
    if (key !== 'code' && key !== 'codec') return;
    const [code, codec] = key === 'code' ? [value, this.get('codec')] : [this.get('code'), value];
    if (codec !== 'ronomon' || fitsRonomon(code)) return;
    const { mostK, mostM } = CODECS.ronomon;
    throw new LanStoreError(
      'invalid-argument',
      `The codec ronomon goes up to ${mostK}+${mostM}, so it cannot code ${code}. First set ${key === 'code' ? 'codec to auto' : 'a narrower code'}.`,
    );
  }

  /** The leader has checked it. Checking here would let releases with other settings disagree. */
  set(key: string, value: string): void {
    this.sql.run('INSERT OR REPLACE INTO settings VALUES (?, ?)', key, value);
  }
}
