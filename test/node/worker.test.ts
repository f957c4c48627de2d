import t from 'tap';
import { sleep } from '../../src/base/clock.js';
import { LanStoreError } from '../../src/base/errors.js';
import { systemRandom } from '../../src/base/random.js';
import { Job } from '../../src/node/worker.js';
import { VirtualClock } from '../sim/clock.js';

function setUp() {
  const clock = new VirtualClock();
  const logged: string[] = [];
  const say = (_: object, message: string) => void logged.push(message);
  const pc = { isBusy: false };
  const parts = {
    clock,
    random: systemRandom,
    logger: { debug: say, info: say, warn: say, error: say },
    signal: new AbortController().signal,
    isBusy: () => pc.isBusy,
  };
  return { clock, logged, pc, job: new Job(parts, 'test', 'It failed') };
}

t.test('a job has one run at a time, and shows what it is doing', async (t) => {
  const { clock, job } = setUp();
  let runs = 0;
  const work = async () => {
    runs++;
    await sleep(clock, 100);
    await job.rest(100, { factor: 4 });
  };
  job.start(work);
  job.start(work);
  t.same([runs, job.state], [1, 'working']);
  await clock.advance(490);
  t.equal(job.state, 'resting');
  void job.run(work);
  await clock.advance(20);
  t.same([runs, job.state], [2, 'working'], 'a caller that waits gets the next run');
  await clock.advance(500);
  t.equal(job.state, 'idle');
});

t.test('short rests are saved up, and a busy PC makes them longer', async (t) => {
  const { clock, job, pc } = setUp();
  const restedMs: number[] = [];
  job.start(async () => {
    for (const isBusy of [false, false, true]) {
      pc.isBusy = isBusy;
      const startMs = clock.nowMs();
      await job.rest(5, { factor: 2, busyFactor: 10, minRestMs: 20 });
      restedMs.push(Math.round(clock.nowMs() - startMs));
    }
  });
  await clock.advance(1000);
  t.same(restedMs, [0, 20, 100]);
});

t.test('a rest that is called off ends within a second', async (t) => {
  const { clock, job } = setUp();
  let isCalledOff = false;
  job.start(() => job.rest(1000, { factor: 200 }, () => isCalledOff));
  await clock.advance(5500);
  t.equal(job.state, 'resting');
  isCalledOff = true;
  await clock.advance(1000);
  t.equal(job.state, 'idle');
});

t.test('a failure is logged unless the leader has changed, and may delay the retry', async (t) => {
  const { clock, job, logged } = setUp();
  job.start(() => Promise.reject(new LanStoreError('not-leader', 'No.')));
  await clock.advance(1);
  t.same([logged, job.isReady], [[], true]);
  job.start(
    () => Promise.reject(new LanStoreError('unavailable', 'No.')),
    () => job.postpone(2000),
  );
  await clock.advance(1000);
  t.same([logged, job.isReady], [['It failed'], false]);
  await clock.advance(1001);
  t.ok(job.isReady);
});
