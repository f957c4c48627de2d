import t from 'tap';
import {
  formatShare,
  parseAvailable,
  parseMargin,
} from '../../../src/base/values/availability-values.js';
import { checkSetting } from '../../../src/base/values/setting-values.js';

const SPELLINGS: Record<string, Record<string, string[]>> = {
  'availability.target': {
    '99.9%': ['99.9%', '99,9 %', '99.9', '0.999', ' "99.90 percent" ', '９９.９％'],
    '95%': ['95', '.95'],
  },
  'overhead.max': { '1.5': ['1.5', '1,5', '1.5x', '1.50 ×', '1.5 times'] },
  'availability.hours': {
    auto: ['auto', 'AUTO'],
    always: ['always', '24/7', 'mon-sun', '0-24'],
    'mon-fri 08:00-18:00': [
      'mon-fri 08:00-18:00',
      'Mon – Fri 8am to 6pm',
      'weekdays 8-18',
      '8-18 mon-fri',
      '8am-6pm on weekdays',
      'Monday to Friday, 8:15-17:45',
      'mon,tue,wed,thu,fri 08:00-18:00;',
    ],
    'mon-fri 08:00-18:00; sat 09:00-13:00': [
      'mon-fri 8-18; sat 9-13',
      'mon-fri 8-18 and sat 9-13',
      'mon-fri 8-18, sat 9am-1pm',
    ],
    'mon 00:00-06:00; sun 22:00-24:00': ['sun 22:00-06:00'],
    'mon-sun 07:00-22:00': ['07:00-22:00'],
  },
};
const REFUSED: Record<string, string[]> = {
  'availability.target': ['100%', '1', '9.99', '999', '', 'high', '-99', '99.9%%'],
  'overhead.max': ['1', '0.5', '50%', '9', '', 'none'],
  'availability.hours': ['', ';', 'mon-fry 8-18', 'mon-fri 8', 'mon 08:00-08:20', 'mon 25-26'],
};

t.test('the availability settings are stored in one spelling, which reads back', async (t) => {
  for (const [key, spellings] of Object.entries(SPELLINGS))
    for (const [stored, typed] of Object.entries(spellings))
      for (const text of [stored, ...typed]) t.equal(checkSetting(key, text), stored, text);
});

t.test('a value that makes no sense is refused', async (t) => {
  for (const [key, typed] of Object.entries(REFUSED))
    for (const text of typed)
      t.throws(() => checkSetting(key, text), { code: 'invalid-argument' }, `${key} ${text}`);
  t.throws(() => parseAvailable('often'), /always, open-hours or best-effort/);
  for (const text of ['0', '7', '1.5', 'two']) t.throws(() => parseMargin(text), /from 1 to 6/);
  t.same(['Always', 'open hours', 'BestEffort'].map(parseAvailable), [
    'always',
    'open-hours',
    'best-effort',
  ]);
});

t.test('a share is rounded down, and only all is 100%', async (t) => {
  t.same([1, 1 - 1e-12, 0.9996, 0.29, 2 / 3, 1e-6, 0].map(formatShare), [
    '100%',
    '99.99%',
    '99.96%',
    '29%',
    '66.6%',
    'under 0.1%',
    '0%',
  ]);
});
