/**
 * The cluster's settings. The table holds the text of those that have been set, and the others have their defaults. The
 * leader checks a value before it is logged, and it is parsed whenever it is read.
 */
import { canCompute, CODECS, type CodecName } from '../../base/codes.js';
import { LanStoreError } from '../../base/errors.js';
import {
  parseCode,
  parseKeep,
  parseMaxVersions,
  SETTING_KEYS,
  type SettingKey,
  SETTINGS,
} from '../../base/values/setting-values.js';
import { parseSize } from '../../base/values/units.js';
import type { Sql } from '../../persist/sqlite/sql.js';

/** Judges by the widest code that the setting allows, so that packs do not change codec as nodes come and go. */
function fitsRonomon(typed: string): boolean {
  const code = parseCode(typed);
  return code === 'auto' || canCompute('ronomon', code.maxK, code.m);
}

export function autoMargin(activeNodes: number): number {
  return [2, 5, 10].filter((from) => activeNodes >= from).length;
}

export class Settings {
  constructor(private readonly sql: Sql) {}

  all(): { key: string; value: string }[] {
    return SETTING_KEYS.map((key) => ({ key, value: this.get(key) }));
  }

  get(key: SettingKey): string {
    return (
      this.sql.value<string>('SELECT value FROM settings WHERE key = ?', key) ??
      SETTINGS[key].defaultValue
    );
  }

  repairBytesPerSecond(): number {
    return parseSize(this.get('repair.rate'));
  }

  get maxVersions(): number {
    return parseMaxVersions(this.get('versions.max'));
  }

  get wakesOnRead(): boolean {
    return this.get('wake.on-read') === 'on';
  }

  durationMs(
    key: Exclude<
      SettingKey,
      | 'availability.hours'
      | 'availability.target'
      | 'code'
      | 'codec'
      | 'dedup'
      | 'overhead.max'
      | 'quota.default'
      | 'repair.rate'
      | 'timezone'
      | 'upload.route'
      | 'versions.max'
      | 'wake.on-read'
    >,
  ): number {
    return parseKeep(this.get(key));
  }

  /** The failures that a write must survive to be acknowledged. A pack under `auto` may have further parity. */
  margin(activeNodes: number, setting = this.get('code')): number {
    const code = parseCode(setting);
    return code === 'auto' ? autoMargin(activeNodes) : code.m;
  }

  /**
   * The codec for a new pack. The code wins over the setting `codec`, since a folder's policy may ask for more parity
   * than ronomon has, and two concurrent changes can get past `checkAgainstOthers`.
   */
  codecFor({ k, m }: { k: number; m: number }): CodecName {
    const mayBeRonomon = this.get('codec') !== 'cauchy' && fitsRonomon(this.get('code'));
    return mayBeRonomon && canCompute('ronomon', k, m) ? 'ronomon' : 'cauchy';
  }

  /** Throws if a value that `checkSetting` has passed contradicts another setting. */
  checkAgainstOthers(key: string, value: string): void {
    if (key !== 'code' && key !== 'codec') return;
    const [code, codec] = key === 'code' ? [value, this.get('codec')] : [this.get('code'), value];
    if (codec !== 'ronomon' || fitsRonomon(code)) return;
    const { maxK, maxM } = CODECS.ronomon;
    throw new LanStoreError(
      'invalid-argument',
      `The codec ronomon goes up to ${maxK}+${maxM}, so it cannot code ${code}. First set ${key === 'code' ? 'codec to auto' : 'a narrower code'}.`,
    );
  }

  /** Stores a value that the leader has checked. A check here would let releases with different settings disagree. */
  set(key: string, value: string): void {
    this.sql.run('INSERT OR REPLACE INTO settings VALUES (?, ?)', key, value);
  }
}
