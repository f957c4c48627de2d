import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import t from 'tap';
import { bundle } from '../lab/bundle.js';
import { type Access, findViolation } from './linearizability.js';
import { PLANTED_BUGS } from './planted-bugs.js';
import { simulate } from './storm.js';

t.test('the promises hold through 200 seeded storms, which use every kind of fault', async (t) => {
  const [{ script }] = (await bundle(['test/sim/main.ts'])).values();
  const args = [script, '200', '--jobs', '2'];
  const { status, stdout, stderr } = spawnSync(process.execPath, args, { encoding: 'utf8' });
  t.equal(status, 0, stdout + stderr);
  const counts = [...stdout.matchAll(/(\w+): (\d+)/g)].filter(([, name]) => name !== 'failed');
  t.equal(counts.length, 38);
  t.same(
    counts.filter(([, , count]) => Number(count) < 5).map(([, name]) => name),
    [],
  );
});

t.test('a seed replays exactly', async (t) => {
  const first = await simulate(7);
  const other = await simulate(8);
  const again = await simulate(7);
  t.equal(again.digest, first.digest);
  t.not(other.digest, first.digest);
});

t.test(
  'a fork is found where the leader has trimmed its log to the head of the other side',
  async (t) => {
    t.same((await simulate(31160)).counts, { forks: 1 });
  },
);

t.test('the history checker tells good from bad', async (t) => {
  const check = (...steps: [Access['kind'], string, number, number][]) =>
    findViolation(steps.map(([kind, value, startMs, endMs]) => ({ kind, value, startMs, endMs })));
  t.equal(
    check(['write', 'a', 0, 1], ['write', 'b', 2, 9], ['read', 'a', 3, 4], ['read', 'b', 5, 6]),
    undefined,
  );
  t.equal(
    check(
      ['write', 'a', 0, Infinity],
      ['write', 'b', 2, 3],
      ['read', 'b', 4, 5],
      ['read', 'a', 6, 7],
    ),
    undefined,
  );
  t.match(
    check(['write', 'a', 0, 1], ['write', 'b', 2, 3], ['read', 'a', 4, 5]),
    /before the other/,
  );
  t.match(
    check(['write', 'a', 0, 1], ['write', 'b', 2, 9], ['read', 'b', 3, 4], ['read', 'a', 5, 6]),
    /before the other/,
  );
  t.match(check(['read', 'a', 0, 1], ['write', 'a', 2, 3]), /before it was written/);
});

t.test('each planted bug still has one place in the source', async (t) => {
  for (const { name, file, good } of PLANTED_BUGS)
    t.equal(
      readFileSync(new URL(`../../${file}`, import.meta.url), 'utf8').split(good).length,
      2,
      name,
    );
});
