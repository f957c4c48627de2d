import t from 'tap';
import { systemClock } from '../../../src/base/clock.js';
import { MIB } from '../../../src/base/limits.js';
import { type MemoryAccount, MemoryBudget } from '../../../src/gateway/memory/memory-budget.js';
import { SeededRandom } from '../../sim/random.js';

const NEVER = new Promise<void>(() => undefined);
const BUSY = { code: 'busy' };

function newBudget() {
  const time = { nowMs: 0 };
  const clock = { ...systemClock, nowMs: () => time.nowMs };
  const budget = new MemoryBudget(clock, { reservedBytes: 100 * MIB, lentBytes: 60 * MIB });
  const evicted: string[] = [];
  const open = (user: string, token = user) =>
    budget.open({ user, token }, () => evicted.push(token));
  const take = (count: number, user: string, token = user) =>
    Array.from({ length: count }, () => {
      const account = open(user, token);
      account.reserve(MIB);
      return account;
    });
  return { time, budget, evicted, open, take };
}

t.test('one user gets half, and a token cannot keep it from the others of that user', async (t) => {
  const { take, evicted } = newBudget();
  take(50, 'ann', 'laptop');
  t.throws(() => take(1, 'ann', 'laptop'), BUSY);
  take(2, 'ann', 'phone');
  t.same(evicted, ['laptop', 'laptop']);
});

t.test('a full budget makes room at the cost of whoever holds most', async (t) => {
  const { budget, take, evicted } = newBudget();
  take(50, 'ann');
  take(30, 'bob');
  take(20, 'eve');
  t.throws(() => take(1, 'bob'), BUSY, 'work that goes on is not given up for a near equal');
  take(3, 'new');
  t.same([evicted, budget.reservedBytes], [['ann', 'ann', 'ann'], 100 * MIB]);
});

t.test(
  'among equals, only a stalled request makes way, and an idle account before it',
  async (t) => {
    const { time, take, evicted } = newBudget();
    const all = Array.from({ length: 100 }, (_, at) => take(1, `user${at}`)[0]);
    all[3].state = 'pinned';
    for (const at of [3, 7, 5]) {
      void all[at].waitFor(NEVER);
      time.nowMs += 100;
    }
    t.throws(() => take(1, 'new'), BUSY);
    time.nowMs += 2000;
    t.throws(() => take(1, 'user9'), BUSY, 'not for one who has as much');
    all[50].state = 'idle';
    for (const user of ['a', 'b', 'c']) take(1, user);
    t.throws(() => take(1, 'd'), BUSY);
    t.same(evicted, ['user50', 'user7', 'user5']);
  },
);

t.test('loans are even, and are recalled when scarce or unused', async (t) => {
  const { time, budget, open } = newBudget();
  const all = [open('ann'), open('bob'), open('eve'), open('eve')];
  const borrow = () => all.map((account) => account.borrow(99 * MIB) / MIB);
  const recalled = () => {
    const answers = all.map((account) =>
      Promise.race([account.isRecalledBefore(NEVER), new Promise(setImmediate)]),
    );
    budget.recallLoans();
    return Promise.all(answers).then((list) => list.map((answer) => answer === true));
  };
  t.same(borrow(), [30, 20, 10, 0]);
  t.same(await recalled(), [true, true, true, false]);
  for (const account of all.slice(0, 3)) account.repay();
  for (const account of all) account.borrow(0);
  t.same(borrow(), [15, 15, 7.5, 7.5]);
  void all[1].waitFor(NEVER);
  time.nowMs += 5000;
  t.same(await recalled(), [false, true, false, false]);
});

t.test('whatever accounts do, the limits hold and closing returns everything', async (t) => {
  const { time, budget, open } = newBudget();
  const random = new SeededRandom('budget');
  const all: MemoryAccount[] = [];
  const peak = { held: 0, lent: 0, refusals: 0 };
  for (let step = 0; step < 20_000; step++) {
    const at = random.below(300);
    const account = (all[at] ??= open(`user${random.below(6)}`, `token${at % 20}`));
    const bytes = random.below(4 * MIB);
    const steps = [
      () => account.reserve(bytes),
      () => account.reserveIfPlenty(bytes),
      () => account.borrow(bytes),
      () => account.moveTo({ user: `user${random.below(6)}`, token: 'moved' }),
      () => void account.waitFor(NEVER),
      () => (account.close(), delete all[at], account.reserve(bytes)),
    ];
    time.nowMs += 10;
    try {
      steps[random.below(steps.length)]();
    } catch (error) {
      peak.refusals += Number((error as typeof BUSY).code === 'busy');
    }
    peak.held = Math.max(peak.held, budget.reservedBytes);
    peak.lent = Math.max(peak.lent, budget.lentBytes);
  }
  t.ok(peak.held <= 100 * MIB && peak.held > 95 * MIB && peak.refusals > 0, 'holding');
  t.ok(peak.lent <= 60 * MIB && peak.lent > 20 * MIB, 'lending');
  all.forEach((account) => account.close());
  const { reservedBytes, lentBytes, accounts, reservedByToken, borrowersByUser } = budget;
  t.same(
    [reservedBytes, lentBytes, accounts.size, reservedByToken.keyCount, borrowersByUser.keyCount],
    [0, 0, 0, 0, 0],
  );
});
