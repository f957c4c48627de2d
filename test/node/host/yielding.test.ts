import t from 'tap';
import { KIB, MIB } from '../../../src/base/limits.js';
import { HOUR_MS, MINUTE_MS } from '../../../src/base/values/units.js';
import { BandwidthLimiter } from '../../../src/mcast/channel/bandwidth-limiter.js';
import { bytesPerSecondAt, parseClassHours, parseRate } from '../../../src/node/host/bandwidth.js';
import { OwnerLoad, readCpuTimes } from '../../../src/node/host/owner-load.js';
import { VirtualClock } from '../../sim/clock.js';
import { SimCluster } from '../../sim/cluster.js';
import type { SimMachine } from '../../sim/machine.js';

/** In simulated seconds. */
async function timed(sim: SimCluster, work: () => Promise<unknown>): Promise<number> {
  const startMs = sim.clock.nowMs();
  await work();
  return (sim.clock.nowMs() - startMs) / 1000;
}

t.test('rates and class hours are read as people write them', async (t) => {
  const rates = {
    '10M': 10 * MIB,
    '10 MB/s': 1e7,
    '10MBps': 1e7,
    '80 Mbit/s': 1e7,
    '80mbps': 1e7,
    '1 Gbit': 125e6,
    None: Infinity,
  };
  for (const [typed, rate] of Object.entries(rates)) t.equal(parseRate(typed), rate, typed);
  t.throws(() => parseRate('100 Mb/s'), /bits or bytes/);
  t.throws(() => parseRate('0'), /less than a node needs.*none/);
  t.throws(() => parseRate('fast'), /is not a rate/);
  t.throws(() => parseClassHours('mon-fri 8'), /not a span of hours/);
  t.throws(() => parseClassHours(''), /does not name days/);

  const classHours = ['Mon-Fri, 08:00-18:00', 'sun'].map(parseClassHours);
  const at = (time: string) =>
    bytesPerSecondAt(
      { bandwidth: 9, classBandwidth: 1, classHours },
      Date.parse(`2027-01-${time}Z`),
    );
  t.same(['01T07:59', '01T08:00', '01T18:00', '02T12:00', '03T23:00'].map(at), [9, 1, 9, 9, 1]);
});

t.test('parties take turns at a limit, and a cancelled turn is free', async (t) => {
  const clock = new VirtualClock();
  const pace = new BandwidthLimiter(clock, () => 1000);
  const started = [] as string[];
  const ask = (party: string) => pace.ask(party, 1000, () => started.push(party));
  const [, , , , cancel] = ['greedy', 'greedy', 'greedy', 'greedy', 'gone', 'modest'].map(ask);
  cancel();
  await clock.advance(2500);
  t.same(started, ['greedy', 'greedy', 'modest']);
  await clock.advance(2000);
  t.equal(started.length, 5);
});

t.test('class hours limit shards both ways, and neither the log nor repair starves', async (t) => {
  const sim = await SimCluster.start(3, '2+1');
  const hour = new Date(sim.clock.wallMs()).getUTCHours();
  const classHours = [parseClassHours(`${hour}-${(hour + 2) % 24}`)];
  const content = sim.random.bytes(16 * MIB);
  for (const machine of sim.machines) machine.bandwidth = { classBandwidth: MIB, classHours };
  const { leader } = sim;
  const { term } = leader.node.context.consensus;

  const uploading = sim.store.writeFile('/limited', content);
  let changeSeconds = 0;
  const putSeconds = await timed(sim, async () => {
    await sim.clock.advance(1000);
    changeSeconds = await timed(sim, () => sim.set('trash.keep', '1d'));
    await sim.do(uploading);
  });
  // Each way, a node's first shard of 4 MiB starts at once, and its second has to wait for that.
  t.ok(putSeconds > 3.8 && putSeconds < 10, `the upload took ${putSeconds} s`);
  t.ok(changeSeconds < 0.1, `meanwhile a change took ${changeSeconds} s`);
  const getSeconds = await timed(sim, async () => t.ok(await sim.holds('/limited', content)));
  t.ok(getSeconds > 3.8 && getSeconds < 10, `the download took ${getSeconds} s`);
  t.same([sim.leader.name, leader.node.context.consensus.term], [leader.name, term]);

  await sim.set('repair.after', '0s');
  sim.followers.find(({ shards }) => shards.files.size > 0)?.cutPower();
  await sim.untilStatus(({ packs }) => packs.degraded > 0);
  await sim.untilStatus(({ packs }) => packs.degraded === 0);

  for (const machine of sim.machines) machine.skewMs = 2 * HOUR_MS;
  await sim.clock.advance(10_000);
  const laterSeconds = await timed(sim, () => sim.holds('/limited', content));
  t.ok(laterSeconds < 1, `after class it took ${laterSeconds} s`);
  t.same(sim.errors, []);
});

t.test('repair yields to busy PCs and still ends, unless no margin is left', async (t) => {
  async function repairSeconds(code: string, isBusy: boolean): Promise<number> {
    const sim = await SimCluster.start(4, code);
    await sim.set('repair.rate', '100k');
    for (let number = 0; number < 10; number++) await sim.write(`/${number}`, 50 * KIB);
    await sim.clock.advance(6000);
    for (const machine of sim.machines) machine.isBusy = isBusy;
    sim.followers[0].cutPower();
    await sim.untilStatus(({ packs }) => packs.degraded > 0);
    await sim.set('repair.after', '0s');
    return timed(sim, () => sim.untilStatus(({ packs }) => packs.degraded === 0));
  }
  const calm = await repairSeconds('2+2', false);
  const busy = await repairSeconds('2+2', true);
  t.ok(busy > 3 * calm, `with a margin: ${calm} s when calm, and ${busy} s when busy`);
  const urgent = await repairSeconds('3+1', true);
  t.ok(urgent < 1.5 * calm, `with none: ${urgent} s when busy`);
});

t.test('the background scrub yields to a busy PC, and still ends', async (t) => {
  const sim = await SimCluster.start(2, '1+1');
  for (let number = 0; number < 10; number++) await sim.write(`/${number}`, KIB);
  const [calm, busy] = sim.machines;
  busy.isBusy = true;
  const finishedMs = ({ node }: SimMachine) =>
    node.context.localState.current.routineScrub.finishedMs;
  await sim.clock.advance(2 * MINUTE_MS);
  const startMs = sim.clock.wallMs();
  await sim.set('scrub.every', '2m');
  await sim.clock.until(() => finishedMs(busy) > startMs, MINUTE_MS);
  const [stableMs, busyMs] = [calm, busy].map((machine) => finishedMs(machine) - startMs);
  t.ok(
    stableMs > 0 && busyMs > 3 * stableMs,
    `${stableMs} ms when calm, and ${busyMs} ms when busy`,
  );
});

t.test("a PC is busy after a minute of others' work, and never of the node's own", async (t) => {
  const load = new OwnerLoad(0.5);
  const times = { allMs: 0, idleMs: 0, usedMs: 0, ownMs: 0 };
  function run(samples: number, others: number, own: number): boolean {
    for (let count = 0; count < samples; count++) {
      times.allMs += 100;
      times.usedMs += others + own;
      times.ownMs += own;
      load.sample({ ...times });
    }
    return load.isBusy;
  }
  t.notOk(run(10, 5, 95), 'its own load');
  t.notOk(run(2, 100, 0), 'a short burst');
  t.ok(run(4, 60, 10));
  t.ok(run(10, 45, 0), 'just below the threshold');
  t.notOk(run(6, 10, 0));

  const { allMs, usedMs, ownMs } = readCpuTimes();
  t.ok(allMs > usedMs && usedMs > ownMs && ownMs > 0, "this machine's figures are in one unit");
});
