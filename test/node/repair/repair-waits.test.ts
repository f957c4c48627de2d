import t from 'tap';
import { DAY_MS, HOUR_MS, MINUTE_MS } from '../../../src/base/values/units.js';
import { type Absence, RepairWaits } from '../../../src/node/repair/repair-waits.js';

const off = (count: number, absentMs: number, saidGoodbye = true): Absence[] =>
  Array.from({ length: count }, () => ({ isUp: false, absentMs, saidGoodbye }));
const on = (count: number): Absence[] =>
  Array.from({ length: count }, () => ({ isUp: true, absentMs: 0, saidGoodbye: false }));

/** How many shards of a pack with m parity shards are rebuilt, in a lab of 200 in which only `absent` are off. */
function dueCount(m: number, absent: Absence[], conditions = {}): number {
  const waits = new RepairWaits([...absent, ...on(200 - absent.length)], {
    repairAfterMs: 7 * DAY_MS,
    ledMs: HOUR_MS,
    recentChanges: 0,
    ...conditions,
  });
  const parity = { margin: m - absent.length, fullMargin: 3, furtherParity: m - 3 };
  return waits.overdue([...absent, ...on(10)], parity).length;
}

t.test('a wide pack rebuilds its further parity in batches', async (t) => {
  t.equal(dueCount(6, off(1, 8 * DAY_MS)), 1, 'with little of it, one shard is a batch');
  t.equal(dueCount(14, off(1, 8 * DAY_MS)), 0);
  t.equal(dueCount(14, [...off(2, 8 * DAY_MS), ...off(1, 6 * DAY_MS), ...off(1, DAY_MS)]), 3);
});

t.test('an evening ends no wait, and a low margin that lasts does', async (t) => {
  const unused = [...off(1, 8 * DAY_MS), ...off(5, DAY_MS)];
  t.equal(dueCount(14, [...unused, ...off(8, 5 * MINUTE_MS)]), 0, 'the first PCs shut down');
  t.equal(dueCount(14, [...unused, ...off(8, HOUR_MS)], { recentChanges: 40 }), 0, 'many do');
  t.equal(dueCount(14, [...unused, ...off(8, HOUR_MS)]), 6, 'they stay off');
  t.equal(dueCount(14, [...unused, ...off(8, 5 * MINUTE_MS, false)]), 6, 'they have vanished');
});

t.test('a pack without further parity is repaired when a shutdown takes its margin', async (t) => {
  t.equal(dueCount(3, [...off(2, DAY_MS), ...off(1, MINUTE_MS)]), 2);
});
