import t from 'tap';
import { messageOf } from '../../src/base/errors.js';
import { simulate } from './simulation.js';

const FIRST_SEED = Number(process.env.FIRST_SEED ?? 1);
const SEEDS = Number(process.env.SEEDS ?? 300);

t.setTimeout(Math.max(900_000, SEEDS * 100));

t.test('the group stays safe through faults, and heals when they stop', async (t) => {
  const total = { slots: 0, voters: 0, confirmedReads: 0, crashes: 0 };
  const failures: string[] = [];
  for (let seed = FIRST_SEED; seed < FIRST_SEED + SEEDS && failures.length < 3; seed++) {
    try {
      const outcome = simulate(seed);
      for (const key of Object.keys(total) as (keyof typeof total)[]) total[key] += outcome[key];
    } catch (error) {
      failures.push(`FIRST_SEED=${seed} SEEDS=1: ${messageOf(error).split('\n')[0]}`);
    }
  }
  t.same(failures, []);
  t.comment(JSON.stringify(total));
  if (SEEDS >= 100) t.ok(total.slots > SEEDS * 20, 'the faults leave room for work to be done');
});

t.test('a seed replays exactly', async (t) => {
  t.same(simulate(7), simulate(7));
});
