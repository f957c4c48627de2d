import t from 'tap';
import { LABS, missedTargets } from './lab-targets.js';
import { simulateLab } from './lab-week.js';

// `npm run sim:lab` has all labs, ten times the files and five seeds.
const [, lab] = LABS;
const options = { ...lab.options, seed: 1, files: 200 };

t.test('a lab that is off at night meets its targets, which 10+3 does not', async (t) => {
  t.same(missedTargets(lab, simulateLab(options)), []);
  const fixed = simulateLab({ ...options, weeks: 1, fixedCode: { maxK: 10, m: 3 } });
  t.ok(fixed.readable.all.day < 0.999);
});

t.test('two weeks of holiday recode nothing and lose nothing', async (t) => {
  const result = simulateLab({ ...options, pcs: 60, files: 50, weeks: 4, holidays: [1, 2] });
  t.match(result, { codes: { length: 1 }, lostFiles: 0 });
  t.ok(result.recodingReads < 1.1, `${result.recodingReads} times the files were recoded`);
});
