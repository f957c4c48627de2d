import t from 'tap';
import { checkTimeZone, toLocalMs } from '../../src/base/values/time-zone.js';
import { checkGrantee, checkName } from '../../src/security/names.js';
import { parseHours } from '../../src/base/values/clock-times.js';
import { parseDays, parseUntil } from '../../src/base/values/dates.js';
import { formatSchedule, holdsAt } from '../../src/security/schedule.js';

const at = (moment: string) => Date.parse(`${moment}Z`);
const INVALID = { code: 'invalid-argument' };

t.test('days are read as people write them', async (t) => {
  const spellings = {
    'mon-fri': [
      'mon-fri',
      'Mon – Fri',
      'monday..friday',
      'weekdays',
      'mo,tu,we, th fr',
      ' MON-FRI\r\n',
    ],
    'mon,fri-sun': ['fri-mon'],
    'sat-sun': ['weekend', 'sun,sat'],
    wed: ['wed', 'wed-wed'],
  };
  for (const [days, all] of Object.entries(spellings))
    t.same(
      all.map((typed) => formatSchedule({ days: parseDays(typed) }).days),
      all.map(() => days),
    );
  for (const typed of ['', 's', 'mon-', 'mon-wed-fri', 'montag', '1-5', 'constructor'])
    t.throws(() => parseDays(typed), INVALID, typed);
});

t.test('hours end before their last minute, and a night belongs to its first day', async (t) => {
  // January 4, 2027 is a Monday.
  const day = { days: parseDays('mon'), hours: parseHours('8-18:00') };
  t.same(
    ['04T07:59:59', '04T08:00', '04T17:59:59', '04T18:00', '05T09:00'].map((time) =>
      holdsAt(day, at(`2027-01-${time}`)),
    ),
    [false, true, true, false, false],
  );
  const night = { days: parseDays('mon'), hours: parseHours('22:00 - 06:00') };
  t.same(
    ['04T03:00', '04T23:00', '05T05:59', '05T06:00', '05T23:00'].map((time) =>
      holdsAt(night, at(`2027-01-${time}`)),
    ),
    [false, true, true, false, false],
  );
  t.ok(holdsAt({ hours: parseHours('00:00-24:00') }, at('2027-01-04T23:59:59')));
  for (const typed of ['8', '8-8', '8-25', '8:60-9', '8am-13pm', '24-3', '1-2-3'])
    t.throws(() => parseHours(typed), INVALID, typed);
});

t.test('a date lasts to its end', async (t) => {
  const until = parseUntil('2027-01-31');
  t.same(
    [holdsAt(until, at('2027-01-31T23:59:59')), holdsAt(until, at('2027-02-01T00:00'))],
    [true, false],
  );
  t.same(
    [formatSchedule(until), formatSchedule(parseUntil('2027-01-31 18:30'))],
    [{ until: '2027-01-31' }, { until: '2027-01-31 18:30' }],
  );
  t.same(parseUntil('2027-01-31T18:30:00+01:00'), { untilMs: at('2027-01-31T17:30'), isUtc: true });
  for (const typed of [
    '2027-02-30',
    '2027-13-01',
    '31.2.2027',
    '1/31/27',
    '2027-01-31 25:00',
    '1969-01-01',
    '',
  ])
    t.throws(() => parseUntil(typed), INVALID, typed);
});

t.test('local time follows the zone through summer time', async (t) => {
  t.equal(toLocalMs('Europe/Berlin', at('2027-03-28T00:59')), at('2027-03-28T01:59'));
  t.equal(toLocalMs('Europe/Berlin', at('2027-03-28T01:00')), at('2027-03-28T03:00'));
  t.equal(toLocalMs('America/St_Johns', at('2027-01-01T12:00')), at('2027-01-01T08:30'));
  t.equal(toLocalMs('Europe/London', at('2027-01-01T12:00')), at('2027-01-01T12:00'));
  t.same(['europe/berlin', 'Asia/Kolkata', 'utc'].map(checkTimeZone), [
    'Europe/Berlin',
    'Asia/Kolkata',
    'UTC',
  ]);
  t.throws(() => checkTimeZone('Mars/Olympus'), INVALID);
});

t.test("a user's name is safe as the name of a folder", async (t) => {
  for (const name of [
    '',
    '.',
    '..',
    '../x',
    'a/b',
    'a b',
    '-rf',
    'a\n',
    'a\u202e',
    'a:b',
    'x'.repeat(65),
  ])
    t.throws(() => checkName('user', name), INVALID, name);
  t.same(
    [checkName('user', 'Jose\u0301.m@lab'), checkGrantee('role:Staff')],
    ['José.m@lab', 'role:staff'],
  );
  t.throws(() => checkGrantee('alice'), { message: /user:NAME or role:ROLE/ });
});
