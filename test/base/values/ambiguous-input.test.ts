import t from 'tap';
import { formatHours, parseHours } from '../../../src/base/values/clock-times.js';
import { parseDays, parseUntil } from '../../../src/base/values/dates.js';
import { checkSetting } from '../../../src/base/values/setting-values.js';
import type { Warn } from '../../../src/base/values/user-input.js';
import { DAY_MS, parseDuration, parseQuota, parseSize } from '../../../src/base/values/units.js';
import { parseClassHours, parseRate } from '../../../src/node/host/bandwidth.js';
import { formatSchedule } from '../../../src/security/schedule.js';

/** Every spelling is understood in silence, taken with a warning, or refused. */

interface Spellings {
  understood: Record<string, unknown>;
  warned?: Record<string, [value: unknown, warning: RegExp]>;
  refused?: Record<string, RegExp>;
}

function check(name: string, parse: (typed: string, warn: Warn) => unknown, all: Spellings) {
  const read = (typed: string) => {
    const warnings: string[] = [];
    return { value: parse(typed, (warning) => warnings.push(warning)), warnings };
  };
  t.test(name, async (t) => {
    for (const [typed, value] of Object.entries(all.understood))
      t.strictSame(read(typed), { value, warnings: [] }, typed);
    for (const [typed, [expected, warning]] of Object.entries(all.warned ?? {})) {
      const { value, warnings } = read(typed);
      t.strictSame([value, warnings.length], [expected, 1], typed);
      t.match(warnings[0], warning, typed);
    }
    for (const [typed, message] of Object.entries(all.refused ?? {}))
      t.throws(() => read(typed), { code: 'invalid-argument', message }, typed);
  });
}

check('sizes', parseSize, {
  understood: {
    '1,5 GB': 1.5e9,
    '0,500 GB': 5e8,
    '0.500 GB': 5e8,
    '1 500 MB': 1.5e9,
    "1'500 MB": 1.5e9,
    '1,500.5 kB': 1_500_500,
    '1.500,5 kB': 1_500_500,
    '1.000.000': 1e6,
    '50 Gigabytes': 5e10,
    '2 gibibytes': 2 ** 31,
    '“50\u00a0GB”\u200b ': 5e10,
    '５０ＧＢ': 5e10,
    '50 B': 50,
    '5000000000': 5e9,
    '0': 0,
  },
  warned: {
    '50': [50, /taken as 50 bytes.*50G/],
    '20000': [20_000, /taken as 20,000 bytes/],
    '1.500 MB': [1.5e6, /taken as 1\.5,.*For 1500/],
  },
  refused: { '1,500 MB': /could be 1\.5 or 1500/, '1,50,0 MB': /not a size/, '10² G': /not a/ },
});

check('quotas', parseQuota, {
  understood: { 'None ': undefined, '0 B': 0 },
  warned: { '0': [0, /nothing can be stored.*none/] },
});

check('rates', parseRate, {
  understood: { '12,5 MB/s': 12.5e6, '100 Mbps': 12.5e6, '1 gigabit per second': 125e6 },
  warned: { '1.500 MB/s': [1.5e6, /taken as 1\.5,/] },
  refused: { '100 Mb/s': /bits or bytes/, '1,500 Mbit': /could be 1\.5 or 1500/ },
});

check('durations', parseDuration, {
  understood: {
    '1 month': 30 * DAY_MS,
    daily: DAY_MS,
    Weekly: 7 * DAY_MS,
    monthly: 30 * DAY_MS,
    '6mo': 180 * DAY_MS,
    '1y': 365 * DAY_MS,
    'a week': 7 * DAY_MS,
    '1,5 days ': 1.5 * DAY_MS,
    '1 hour and 30 minutes': 5_400_000,
    '1H30M': 5_400_000,
    '6m30s': 390_000,
    '6min': 360_000,
    '10m': 600_000,
    '45m': 2_700_000,
  },
  warned: {
    '6M': [360_000, /taken as 6 minutes.*6mo/],
    '6m': [360_000, /taken as 6 minutes/],
    '18m': [1_080_000, /taken as 18 minutes/],
    '30 M': [1_800_000, /taken as 30 minutes/],
    '1m 2w': [60_000 + 14 * DAY_MS, /taken as 1 minute\./],
  },
  refused: { '1y6m': /6min or 6mo/, '101 years': /up to 100 years/, '30d/s': /not a duration/ },
});

check('hours', (typed, warn) => formatHours(parseHours(typed, warn)), {
  understood: {
    '8am-6pm': '08:00-18:00',
    'from 8:30 a.m. to 6 P.M. ': '08:30-18:00',
    '9-5pm': '09:00-17:00',
    '9am-5': '09:00-17:00',
    '2-4pm': '14:00-16:00',
    '10pm-6': '22:00-06:00',
    '12am-12pm': '00:00-12:00',
    'noon – midnight': '12:00-00:00',
    '0800-1800': '08:00-18:00',
    '8h30-18h': '08:30-18:00',
    '8-12': '08:00-12:00',
    '22-6': '22:00-06:00',
    '09:00-05:00': '09:00-05:00',
    '02:00-04:00': '02:00-04:00',
  },
  warned: {
    '9-5': ['09:00-05:00', /09:00 to 05:00 the next morning.*09:00-17:00/],
    '08:30-4:30': ['08:30-04:30', /08:30-16:30/],
    '12-1': ['12:00-01:00', /12:00-13:00/],
    '13-5': ['13:00-05:00', /13:00-17:00/],
    '2-4': ['02:00-04:00', /in the morning.*14:00-16:00/],
  },
  refused: { '13pm-2pm': /not a span/, '8am': /not a span/, '8am-8am': /not a span/ },
});

check('days', (typed) => formatSchedule({ days: parseDays(typed) }).days, {
  understood: {
    'Monday to Friday': 'mon-fri',
    'Mon. through Thurs. ': 'mon-thu',
    'M-F': 'mon-fri',
    'Tuesdays and Thursdays': 'tue,thu',
    'mon/weds & fri,': 'mon,wed,fri',
    'every day': 'mon-sun',
  },
  refused: { 'T-F': /does not name days/, 'mon to': /does not name days/, and: /does not name/ },
});

check(
  'the hours of a class',
  (typed, warn) => Object.values(formatSchedule(parseClassHours(typed, warn))).join(' '),
  {
    understood: {
      'Monday to Friday, from 8am to 6pm': 'mon-fri 08:00-18:00',
      '8am-6pm on weekdays': 'mon-fri 08:00-18:00',
      'sat: noon-4pm': 'sat 12:00-16:00',
      '8 to 18': '08:00-18:00',
    },
    warned: { 'mon-fri 9-5': ['mon-fri 09:00-05:00', /09:00-17:00/] },
    refused: { 'mon 8-10 tue 12-14': /does not name days/ },
  },
);

check('dates', (typed, warn) => formatSchedule(parseUntil(typed, warn)).until, {
  understood: {
    '31.12.2026': '2026-12-31',
    '1.2.2027': '2027-02-01',
    '2027-1-5 ': '2027-01-05',
    '2027/01/05': '2027-01-05',
    '31/12/2026': '2026-12-31',
    '12/31/2026': '2026-12-31',
    '5/5/2027': '2027-05-05',
    '31 Jan 2027': '2027-01-31',
    'January 31st, 2027 at 6pm': '2027-01-31 18:00',
    '2027-01-31 8:00': '2027-01-31 08:00',
    '31.1.2027, 18.30': '2027-01-31 18:30',
    '2027-01-31T08:00:00.000-05:00': '2027-01-31 13:00',
  },
  warned: { '2027-01-31 08:00-12:00': ['2027-01-31 20:00', /offset.*"2027-01-31 12:00"/] },
  refused: {
    '01/02/2027': /Write 2027-02-01 or 2027-01-02/,
    '1-2-2027': /ambiguous/,
    '31.12.26': /not a date/,
    '30 Feb 2027': /not a date/,
    '31 Foo 2027': /not a date/,
    '2027-01-31 6': /not a date/,
  },
});

check(
  'settings, which are stored as the first release reads them',
  (typed, warn) => checkSetting(...(typed.split('=') as [string, string]), warn),
  {
    understood: {
      'trash.keep=1 month': '30d',
      'trash.keep=2 Weeks ': '2 weeks',
      'trash.keep=0s': '0s',
      'versions.keep=1y': '365d',
      'versions.keep=unlimited': 'forever',
      'versions.max=1,000': '1000',
      'gc.grace=1,5h': '1.5h',
      'gc.grace=30m': '30m',
      'quota.default=1,5 GB': '1.5 gb',
      'quota.default=1,1 GiB': '1181116006 b',
      'repair.rate=16 MiB/s': '16 mib',
      'repair.rate=100 Mbit/s': '12.5 mb',
      'code=7 + 3': '7+3',
      'timezone=new york': 'America/New_York',
    },
    warned: {
      'scrub.every=6m': ['6m', /6 minutes.*6mo/],
      'scrub.every=0': ['0', /all the time.*100y/],
      'stale.limit=0': ['0', /refusing users/],
      'repair.after=0': ['0', /as soon as it is off/],
      'stale.limit=30m': ['30m', /30 minutes/],
      'quota.default=50': ['50', /50 bytes/],
      'repair.rate=100 Mb/s': ['100 mb', /as bytes.*100 Mbit\/s/],
      'trash.keep=0': ['0', /keeping nothing/],
      'versions.max=none': ['none', /all versions stay/],
      'timezone=BST': ['BST', /taken as Asia\/Dhaka/],
      'timezone=Etc/GMT+1': ['Etc/GMT+1', /behind UTC by 1 hour/],
    },
    refused: {
      'trash.keep=30d/s': /not a duration/,
      'quota.default=50G/s': /not a size/,
      'code=7+3/s': /not a code/,
      'trash.keep=6M': /minutes or months/,
    },
  },
);

const NEW_YEARS_EVE = new Date(2026, 11, 31, 23, 30);
check('near days', (typed, warn) => formatSchedule(parseUntil(typed, warn, NEW_YEARS_EVE)).until, {
  understood: {
    today: '2026-12-31',
    Tomorrow: '2027-01-01',
    'tomorrow at 6pm': '2027-01-01 18:00',
  },
  refused: { todays: /not a date/, 'tomorrow week': /not a date/ },
});

t.test('a period is stored so that every release can read it', async (t) => {
  t.match(checkSetting('scrub.every', 'weekly'), /^(7d|1w)$/);
});
