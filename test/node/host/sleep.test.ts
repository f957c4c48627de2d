import t from 'tap';
import { KIB } from '../../../src/base/limits.js';
import { HOUR_MS, MINUTE_MS } from '../../../src/base/values/units.js';
import { SimCluster } from '../../sim/cluster.js';
import type { SimMachine } from '../../sim/machine.js';

const statusOf = async (sim: SimCluster, machine: SimMachine) =>
  (await sim.status()).nodes.find(({ name }) => name === machine.name);
const isUp = (sim: SimCluster, { id }: SimMachine) =>
  sim.findLeader()?.node.context.presence.isUp(id) === true &&
  sim.leader.node.context.catalog.nodes.get(id)?.absentSinceMs === null;

t.test('a leader that goes to sleep holds up no write, and is back at once', async (t) => {
  for (let seed = 1; seed <= 2; seed++) {
    const sim = await SimCluster.start(6, '2+1', { seed });
    const sleeper = sim.leader;
    const files = new Map([['/before', await sim.write('/before', KIB)]]);
    const asleep = sleeper.sleep(20_000);
    await sim.clock.advance(sim.random.below(20));
    let longestMs = 0;
    for (let count = 0; count < 10; count++) {
      const startMs = sim.clock.nowMs();
      files.set(`/${count}`, await sim.write(`/${count}`, KIB));
      longestMs = Math.max(longestMs, sim.clock.nowMs() - startMs);
      await sim.clock.advance(100 * (seed - 1));
    }
    // On the simulator's clock. A leader that sleeps unannounced holds a write up for a second or more.
    t.ok(longestMs < 500, `seed ${seed}: the slowest write took ${longestMs} ms`);
    await sim.clock.until(() => sleeper.running?.clock.isPaused, 3000);
    t.notOk(sleeper.isVoter);
    t.match(await statusOf(sim, sleeper), { state: 'down', saidGoodbye: true });

    await sim.do(asleep);
    await sim.clock.until(() => isUp(sim, sleeper), 3000);
    for (const [path, content] of files) t.ok(await sim.holds(path, content), path);
    sim.close();
  }
});

t.test('a room that sleeps all at once works again when it wakes', async (t) => {
  const sim = await SimCluster.start(4, '2+1');
  const content = await sim.write('/before', KIB);
  const asleep = sim.machines.map((machine, at) => machine.sleep(HOUR_MS + 500 * at));
  await sim.do(Promise.all(asleep), 2 * HOUR_MS);
  await sim.clock.until(() => sim.machines.every((machine) => isUp(sim, machine)), 10_000);
  t.ok(await sim.holds('/before', content));
  t.ok(await sim.holds('/after', await sim.write('/after', KIB)));
});

t.test('a resume ends a hand-over before sleep, but not one before a shutdown', async (t) => {
  const sim = await SimCluster.start(4, '1+1');
  const { leader } = sim;
  const { reporter } = leader.node.storage;
  const handingOver = reporter.prepareForSleep();
  await sim.clock.advance(10);
  reporter.resume();
  await sim.do(handingOver, 100);
  await sim.clock.advance(3000);
  t.ok(isUp(sim, leader));

  const leaving = reporter.leave();
  reporter.resume();
  await sim.do(leaving);
  await sim.clock.advance(3000);
  t.match(await statusOf(sim, leader), { state: 'down', saidGoodbye: true });
});

t.test(
  'a storage-only node says goodbye, comes back, and tells that it is always-on',
  async (t) => {
    const sim = await SimCluster.start(3);
    const machine = await sim.addNode(await sim.do(sim.store.inviteNode({ storageOnly: true })));
    const reportOf = ({ id }: SimMachine) => sim.leader.node.context.presence.reportOf(id);
    await sim.clock.until(() => reportOf(machine));
    const asleep = machine.sleep(MINUTE_MS);
    await sim.clock.advance(1000);
    t.match(await statusOf(sim, machine), { state: 'down', saidGoodbye: true });
    await sim.do(asleep);
    await sim.clock.until(() => isUp(sim, machine), 3000);

    for (const one of [machine, sim.followers[0]]) {
      t.equal(reportOf(one)?.isAlwaysOn, undefined);
      one.cutPower();
      one.isAlwaysOn = true;
      one.start();
      await t.resolves(sim.clock.until(() => reportOf(one)?.isAlwaysOn));
    }
  },
);
