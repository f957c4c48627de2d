/**
 * One seed: clients at work in a folder with the policy `always`, while the machines that do not stay on come and go in
 * any way. Nights must take writes and serve reads, and each morning must bring the full margin back.
 */
import assert from 'node:assert';
import { createHash } from 'node:crypto';
import { messageOf } from '../../src/base/errors.js';
import { freshestCatalog, holdsName, metadataOf, packsOf, trueMargin } from './audit.js';
import { SimCluster } from './cluster.js';
import type { SimMachine } from './machine.js';
import { NO_FAULTS } from './network.js';
import { setPolicy } from './placement.js';
import { SeededRandom } from './random.js';
import type { Outcome } from './storm.js';
import { Users } from './users.js';

/** Until a leader is elected and has missed the machines that are off. */
const NOTICE_MS = 12_000;

export async function simulateNights(seed: number): Promise<Outcome> {
  const plan = new SeededRandom(`plan ${seed}`);
  const nodes = plan.pick([5, 6, 7]);
  const all = Array.from({ length: nodes }, (_, at) => at);
  const sim = await SimCluster.start(nodes, plan.pick(['auto', '2+3']), {
    seed,
    alwaysOn: plan.sample(all, plan.pick([3, 3, 4])),
  });
  try {
    return await runNights(sim, plan.pick([1, 2]));
  } catch (error) {
    throw sim.errors[0] ?? error;
  } finally {
    sim.close();
  }
}

async function runNights(sim: SimCluster, nightMargin: number): Promise<Outcome> {
  const { random, clock, lan } = sim;
  const digest = createHash('sha1');
  lan.intercept = ({ bytes }) => (digest.update(`${clock.nowMs()}`).update(bytes), bytes);
  const staying = sim.machines.filter(({ isAlwaysOn }) => isAlwaysOn);
  const others = sim.machines.filter(({ isAlwaysOn }) => !isAlwaysOn);
  const marginOf = (path: string, machines = sim.machines) =>
    Math.min(...packsOf(freshestCatalog(sim)!, path).map((pack) => trueMargin({ machines }, pack)));
  const users = new Users(sim, (path) => {
    const slot = freshestCatalog(sim)?.appliedSlot ?? 0;
    if (sim.machines.some(({ log }) => log.durable.state.chosen > slot)) return;
    assert(marginOf(path) >= nightMargin, `${path} was acknowledged without its margin`);
    const copies = sim.machines.filter((machine) => holdsName(metadataOf(machine), path)).length;
    assert(copies > nightMargin, `The name ${path} was acknowledged with too few copies`);
  });
  await sim.set('gc.grace', '0s');
  await sim.set('repair.after', random.pick(['5s', '7d']));
  const { fullMargin } = await sim.do(
    setPolicy(sim, '/', { available: 'always', margin: nightMargin }),
  );
  await sim.untilStatus(({ warnings }) => warnings.length === 0);
  await users.start(2);

  const leave = (machine: SimMachine) =>
    random.chance(0.5) ? machine.cutPower() : void machine.shutDown();
  const evenings = [
    async () => others.forEach((machine) => machine.cutPower()),
    async () => {
      for (const machine of random.sample(others, others.length)) {
        leave(machine);
        await clock.advance(random.pick([0, 100, 3000, 11_000]));
      }
    },
  ];
  const nights = 2;
  for (let night = 0; night < nights; night++) {
    Object.assign(lan.faults, { loss: random.pick([0, 0.03]) });
    await clock.advance(random.below(4000));
    sim.trace('nights', 'evening');
    await random.pick(evenings)();
    if (random.chance(0.4)) {
      const rebooted = random.pick(staying);
      rebooted.cutPower();
      await clock.advance(random.pick([500, 12_000]));
      rebooted.start();
    }
    Object.assign(lan.faults, NO_FAULTS);
    await clock.advance(NOTICE_MS);
    await clock.until(() => others.every(({ running }) => !running));
    await sim
      .write(`/night-${night}`, 900)
      .catch((error) => assert.fail(`No write at night: ${messageOf(error)}`));
    if (night === nights - 1) {
      await users.stop();
      await users.readAll();
    }
    sim.trace('nights', 'morning');
    for (const machine of others) {
      machine.start();
      await clock.advance(random.below(2000));
    }
  }

  const paths = [...users.files.keys(), '/night-0', '/night-1'];
  // An upload that was cut off keeps its packs as they are until it expires, or until a collection ends it.
  await sim.do(sim.store.gc({ wait: true }), 300_000);
  await sim.untilStatus(() =>
    paths.every((path) => marginOf(path) >= fullMargin && marginOf(path, staying) >= nightMargin),
  );
  await users.readAll();
  assert.deepEqual(sim.errors, []);
  return { digest: digest.digest('hex'), counts: { nights, filesOfNights: users.files.size } };
}
