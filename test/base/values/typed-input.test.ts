import t from 'tap';
import { normalizePath } from '../../../src/base/paths.js';
import {
  DAY_MS,
  formatDuration,
  formatSize,
  parseDuration,
  parseSize,
} from '../../../src/base/values/units.js';

const INVALID = { code: 'invalid-argument' };

t.test('sizes are taken as people type them', async (t) => {
  const sizes = {
    '50G': 50 * 2 ** 30,
    ' 50 GiB ': 50 * 2 ** 30,
    '1.5tb': 1.5e12,
    '.5k': 512,
    '0': 0,
    '7 bytes': 7,
  };
  for (const [typed, bytes] of Object.entries(sizes)) t.equal(parseSize(typed), bytes);
  for (const typed of ['', 'G', '-1G', '1,500G', '1e9', '50 GG', '99999P'])
    t.throws(() => parseSize(typed), INVALID, typed);
  t.same([0, 1023, 1024, 2 ** 20 - 1, 150 * 2 ** 30].map(formatSize), [
    '0 B',
    '1023 B',
    '1.0 KiB',
    '1.0 MiB',
    '150 GiB',
  ]);
});

t.test('durations are taken as people type them', async (t) => {
  const durations = {
    '90s': 90_000,
    '2 Hours': 7_200_000,
    '1h30m': 5_400_000,
    '0': 0,
    '1.5d': 1.5 * DAY_MS,
  };
  for (const [typed, ms] of Object.entries(durations)) t.equal(parseDuration(typed), ms);
  for (const typed of ['', '90', 'h', '-1s', '3 moons', '1h 30', '999999d'])
    t.throws(() => parseDuration(typed), INVALID, typed);
  t.same([0, 61_000, 3_600_000, DAY_MS + 3_661_000].map(formatDuration), [
    '0s',
    '1m 1s',
    '1h',
    '1d 1h',
  ]);
});

t.test('remote paths are absolute, and never lead above the root', async (t) => {
  t.same(['/', '//a/./b/', '/a/../../b'].map(normalizePath), ['/', '/a/b', '/b']);
  for (const path of ['', 'a', '/a\0b', '/\ud800']) t.throws(() => normalizePath(path), INVALID);
  t.equal(normalizePath(`/${'x'.repeat(255)}`).length, 256);
  for (const path of [`/${'é'.repeat(128)}`, '/a'.repeat(2049)])
    t.throws(() => normalizePath(path), { code: 'limit-exceeded' });
});
