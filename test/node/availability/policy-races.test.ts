import t from 'tap';
import { KIB } from '../../../src/base/limits.js';
import { packsOf } from '../../sim/audit.js';
import { SimCluster } from '../../sim/cluster.js';
import { Laptop } from '../../sim/laptop.js';
import { codesOf, setPolicy, untilPlaced } from '../../sim/placement.js';

t.test('the policy always, where it meets other work', async (t) => {
  const sim = await SimCluster.start(6, '2+3', { alwaysOn: [0, 1, 2] });
  t.teardown(() => sim.close());
  const { store } = sim;
  const catalog = () => sim.leader.node.context.catalog;
  const others = sim.machines.slice(3);
  for (const folder of ['/courses', '/staff']) await sim.do(store.mkdir(folder));
  await sim.do(setPolicy(sim, '/courses', { available: 'always' }));
  await untilPlaced(sim);

  await t.test('a move during a compaction is followed', async (t) => {
    for (const path of ['/a', '/b', '/c']) await sim.write(path, 20 * KIB);
    for (const machine of sim.machines) machine.syncMs = 200;
    const collecting = store.gc({ wait: true });
    await sim.clock.until(() => catalog().repairs.current() !== undefined);
    await sim.do(store.move('/a', '/courses/a'));
    await sim.status();
    await sim.do(collecting);
    for (const machine of sim.machines) machine.syncMs = 2;
    await untilPlaced(sim);
    t.same([sim.compactionCount > 0, codesOf(sim, '/courses/a')], [true, '1+3']);
  });

  await t.test('an assignment follows a pack that has been coded again', async (t) => {
    await sim.write('/d', KIB);
    const [{ id }] = packsOf(catalog(), '/d');
    await sim.do(store.move('/d', '/courses/d'));
    await untilPlaced(sim);
    const { consensus, time } = sim.leader.node.context;
    const assignment = { group: 7, policy: { available: 'always', margin: 2 } };
    const command = { kind: 'assignPacks', packs: [{ pack: id, assignment }] };
    const request = sim.random.bytes(16);
    const seed = sim.random.bytes(16);
    await sim.do(
      consensus.submit({ request, seed, timeMs: time.nowMs(), device: 0, command }, () => 1),
    );
    t.same(catalog().packs.factsOf(packsOf(catalog(), '/courses/d')[0].id)?.assignment, assignment);
  });

  await t.test(
    'at night a journal sends what it can, and no edit gets less than its margin',
    async (t) => {
      const mixed = await Laptop.of(sim);
      const following = await Laptop.of(sim);
      await sim.write('/courses/moved', KIB);
      await mixed.online((own) => own.offline.pin('/'));
      await following.online((own) => own.offline.pin('/courses'));
      await following.offline((own) => own.writeFile('/courses/moved', 'edited'));
      await mixed.offline(async (own) => {
        await own.writeFile('/staff/y', 'y');
        await own.writeFile('/courses/x', 'x');
        await own.move('/staff/y', '/courses/y');
      });
      await sim.do(store.move('/courses/moved', '/staff/moved'));
      await untilPlaced(sim);
      for (const machine of others) machine.cutPower();
      await sim.clock.advance(15_000);
      for (const laptop of [mixed, following])
        await t.rejects(laptop.sync(), /Writes need 4 nodes/);
      const sizes = () =>
        ['/courses/x', '/courses/y', '/staff/moved'].map(
          (path) => catalog().tree.find(path.split('/').slice(1))?.size,
        );
      t.same(sizes(), [1, undefined, KIB]);
      for (const machine of others) machine.start();
      await sim.untilStatus(({ writable }) => writable);
      for (const laptop of [mixed, following]) await laptop.sync();
      t.same(sizes(), [1, 1, 6]);
    },
  );

  await t.test('a full always-on machine is warned of by day', async (t) => {
    sim.machines[2].shards.capacityBytes = 1;
    await sim.untilStatus(({ warnings }) => /no new data at night.*pc-3/.test(warnings.join()));
    for (const machine of others) machine.cutPower();
    t.match(await sim.untilStatus(({ writable }) => !writable), { always: { writable: false } });
  });
  t.same(sim.errors, []);
});

t.test('a higher margin counts for equal files, for can-stop and in the status', async (t) => {
  const sim = await SimCluster.start(6);
  t.teardown(() => sim.close());
  await sim.do(sim.store.mkdir('/exams'));
  await sim.do(setPolicy(sim, '/exams', { margin: 4 }));
  const content = await sim.write('/first', 50 * KIB);
  await sim.do(sim.store.writeFile('/exams/twin', content));
  t.equal(codesOf(sim, '/exams/twin'), '2+4');
  const off = sim.followers.slice(0, 2);
  const reason = /policy has a margin of 4 takes no writes/;
  t.match(await sim.do(sim.store.canStop(off.map(({ name }) => name))), {
    canStop: false,
    reasons: [reason],
  });
  for (const machine of off) await sim.do(machine.shutDown());
  await sim.do(setPolicy(sim, '/', { margin: 5 }));
  const { warnings } = await untilPlaced(sim);
  t.match(warnings.join(), reason);
  t.match(warnings.join(), /survives fewer failures than its folder's policy asks/);
});
