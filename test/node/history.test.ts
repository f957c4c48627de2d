import t from 'tap';
import { KIB } from '../../src/base/limits.js';
import { LanStore } from '../../src/client/store.js';
import { assertCatalogsAgree } from '../sim/audit.js';
import { SimCluster } from '../sim/cluster.js';

const catalogsOf = (sim: SimCluster) =>
  sim.machines.flatMap(({ running }) => running?.catalog ?? []);
const agree = (sim: SimCluster) =>
  sim.clock
    .until(
      () =>
        new Set(
          catalogsOf(sim).map((catalog) => `${catalog.appliedSlot} ${catalog.progress().epoch}`),
        ).size === 1,
    )
    .then(() => assertCatalogsAgree(catalogsOf(sim)));

async function makeFolders(sim: SimCluster, prefix: string, count: number): Promise<void> {
  for (let number = 0; number < count; number++)
    await sim.do(sim.store.mkdir(`/${prefix}${number}`));
}

for (const retention of [
  { slots: 16, bytes: 1e9 },
  { slots: 1e9, bytes: 2000 },
]) {
  t.test(
    `the log keeps within ${JSON.stringify(retention)}, and absent and new nodes catch up by snapshot`,
    async (t) => {
      const sim = await SimCluster.start(4, '1+1', { retention });
      const content = await sim.write('/f', KIB);
      const [absent] = sim.followers;
      absent.cutPower();
      await makeFolders(sim, 'd', 150);
      await sim.clock.advance(20_000);
      t.ok([...sim.leader.log.proposalsFrom(1)].length < 50);

      absent.start();
      const newcomer = await sim.addNode();
      await agree(sim);
      t.same([absent.snapshotCount, newcomer.snapshotCount], [1, 1]);
      for (const machine of sim.machines) machine.cutPower();
      for (const machine of sim.machines) machine.start();
      t.ok(await sim.holds('/f', content));
      t.same(sim.errors, []);
    },
  );
}

t.test('learners are fed by multicast, fill their gaps, and make do without it', async (t) => {
  const sim = await SimCluster.start(20, '2+1');
  await sim.clock.advance(20_000);
  const sentPerChange = async (prefix: string) => {
    const { counts } = sim.leader.running!.socket;
    const before = counts.sent;
    await makeFolders(sim, prefix, 100);
    await agree(sim);
    return (counts.sent - before) / 100;
  };
  const sent = await sentPerChange('a');
  t.ok(sent < 15, `the leader sends ${sent} datagrams a change, to 19 followers`);
  sim.lan.faults.multicastLoss = 0.3;
  await sentPerChange('b');
  sim.lan.faults.multicastLoss = 1;
  await sentPerChange('c');
  t.same(sim.errors, []);
});

t.test('recovery starts again from one member, and fences the voters that return', async (t) => {
  const sim = await SimCluster.start(5, '1+2');
  const content = await sim.write('/kept', KIB);
  await sim.clock.advance(1000);
  const [[survivor, other], { leader }] = [sim.followers, sim];
  const lost = sim.machines.filter((machine) => machine !== survivor && machine !== other);
  survivor.cutPower();
  await makeFolders(sim, 'unseen', 3);
  for (const machine of [...lost, other]) machine.cutPower();

  await sim.do(survivor.recover());
  for (const machine of [survivor, other]) machine.start();
  const store = new LanStore(sim.session());
  await sim.clock.until(() => other.snapshotCount === 1);
  await sim.addNode();
  await sim.do(store.mkdir('/new'));

  for (const machine of lost) machine.start();
  await agree(sim);
  t.equal(leader.snapshotCount, 1);
  await t.resolves(sim.do(sim.store.stat('/new')));
  await t.rejects(sim.do(sim.store.stat('/unseen0')), { code: 'not-found' });
  t.ok(await sim.holds('/kept', content));
  t.same(sim.errors, []);
});

t.test('voters that have heard of a recovery never form a majority of their own', async (t) => {
  const sim = await SimCluster.start(3, '1+1');
  const [survivor, ...old] = sim.machines;
  for (const machine of sim.machines) machine.cutPower();
  await sim.do(survivor.recover());
  for (const machine of old) machine.syncMs = 50;
  for (const machine of sim.machines) machine.start();
  await sim.clock.until(() =>
    old.every(({ running }) => running?.node?.context.consensus.isOutdated),
  );
  survivor.cutPower();
  await sim.clock.advance(100);
  for (const machine of old) machine.cutPower();
  for (const machine of old) machine.start();
  await t.rejects(sim.do(new LanStore(sim.session()).mkdir('/split')));
  t.equal(sim.findLeader(), undefined);
});
