import t from 'tap';
import { systemRandom } from '../../../src/base/random.js';
import { joinPauseMs } from '../../../src/node/lifecycle/join.js';

t.test('joiners that are turned away spread over a longer time, up to a limit', async (t) => {
  const pausesAt = (fraction: number) =>
    [0, 1, 2, 3, 2000].map((refusals) =>
      joinPauseMs(refusals, { ...systemRandom, fraction: () => fraction }),
    );
  t.same(pausesAt(0), [2000, 2000, 2000, 2000, 2000]);
  t.same(pausesAt(0.5), [2000, 3000, 5000, 9000, 9000]);
});
