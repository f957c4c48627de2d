/** What `availability` advises when a machine that stays on is down, or has been re-imaged. */
import t from 'tap';
import { KIB } from '../../../src/base/limits.js';
import { HOUR_MS } from '../../../src/base/values/units.js';
import { describeAvailability } from '../../../src/cli/output/availability-text.js';
import { submit } from '../../../src/node/writes/acknowledgement.js';
import { SimCluster } from '../../sim/cluster.js';
import type { SimMachine } from '../../sim/machine.js';
import { markAlwaysOn, setPolicy, untilPlaced } from '../../sim/placement.js';

async function startLab(): Promise<SimCluster> {
  const sim = await SimCluster.start(6);
  await sim.do(sim.store.mkdir('/courses'));
  await sim.write('/courses/a', 20 * KIB);
  return sim;
}

/** Lets a new node join as this PC, which is off, with no `--always-on`. */
async function reimage(sim: SimCluster, { name, mac }: SimMachine): Promise<void> {
  await sim.do(sim.join(await sim.do(sim.store.inviteNode()), undefined, name, mac));
  await untilPlaced(sim);
}

const reportOf = (sim: SimCluster) => sim.do(sim.store.availability('/courses'));

t.test('a marked machine goes down, and comes back re-imaged', async (t) => {
  const sim = await startLab();
  t.teardown(() => sim.close());
  await markAlwaysOn(sim, sim.machines.slice(3));
  await sim.do(setPolicy(sim, '/courses', { available: 'always' }));
  await untilPlaced(sim);
  t.match(await reportOf(sim), { alwaysOnDown: undefined, advice: { length: 0 } });

  const wiped = sim.machines[4];
  wiped.cutPower();
  await sim.clock.advance(10_000);
  const report = await reportOf(sim);
  t.same(report.alwaysOnDown, ['pc-5']);
  const text = describeAvailability(report).join('\n');
  t.match(text, /^Always on +pc-4, pc-5 \(down\) and pc-6$/m);
  t.match(text, /^pc-5 should stay on, and is down\. Switch it on\./m);

  await reimage(sim, wiped);
  t.match(await reportOf(sim), {
    alwaysOnDown: undefined,
    advice: [/^Leave this PC on, and \/courses is there all night: pc-5\./],
  });
});

t.test('a re-imaged PC keeps the credit for the hours in which it was on', async (t) => {
  const sim = await startLab();
  t.teardown(() => sim.close());
  const { context } = sim.leader.node;
  const ids = sim.machines.map(({ id }) => id);
  const lastHour = Math.floor(context.time.nowMs() / HOUR_MS) - 1;
  for (let hour = lastHour - 23; hour <= lastHour; hour++) {
    const offCount = hour % 24 < 12 ? 3 : 0;
    const record = { hour, on: ids.slice(offCount), off: ids.slice(0, offCount) };
    await sim.do(submit(context, { kind: 'noteHour', ...record }, 'quorum'));
  }
  const wiped = sim.machines[4];
  wiped.cutPower();
  await reimage(sim, wiped);
  t.match((await reportOf(sim)).advice.join(), 'is there all night: pc-4, pc-5 and pc-6.');
});
