import { finished } from 'node:stream/promises';
import t from 'tap';
import { LanStoreError, present } from '../../../src/base/errors.js';
import { KIB, MIB } from '../../../src/base/limits.js';
import { MINUTE_MS } from '../../../src/base/values/units.js';
import { openStore } from '../../../src/client/connect.js';
import { assertCatalogsAgree, packsOf, trueMargin } from '../../sim/audit.js';
import { SimCluster } from '../../sim/cluster.js';
import type { SimMachine } from '../../sim/machine.js';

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
  const [survivor, other] = sim.followers;
  const { leader } = sim;
  const lost = sim.machines.filter((machine) => machine !== survivor && machine !== other);
  survivor.cutPower();
  await makeFolders(sim, 'unseen', 3);
  for (const machine of [...lost, other]) machine.cutPower();

  await sim.do(survivor.recover());
  for (const machine of [survivor, other]) machine.start();
  const store = openStore(sim.session());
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
  await t.rejects(sim.do(openStore(sim.session()).mkdir('/split')));
  t.equal(sim.findLeader(), undefined);
});

/** Switches all off, recovers from one, and switches all on. */
async function recoverFrom(sim: SimCluster, survivor: SimMachine): Promise<void> {
  for (const machine of sim.machines) if (machine.running) machine.cutPower();
  await sim.do(survivor.recover());
  for (const machine of sim.machines) machine.start();
  await agree(sim);
}

for (const moment of ['before', 'during']) {
  t.test(`a recovery from a member that left ${moment} a recoding loses no old file`, async (t) => {
    const sim = await SimCluster.start(4, '2+1');
    await sim.set('gc.grace', '0s');
    const content = await sim.write('/old', 200 * KIB);
    await sim.clock.advance(5000);
    const [survivor] = sim.followers;
    // So that no round of repair needs it.
    await sim.do(sim.store.drainNode(survivor.name, { wait: true }));
    const [old] = sim.leader.node.context.catalog.packs.facts(0, 1);
    if (moment === 'before') survivor.cutPower();
    await sim.do(sim.store.mkdir('/unseen'));
    for (let count = 0; count < 2; count++) await sim.addNode();
    await sim.set('repair.after', '5s');
    await sim.clock.advance(20_000);
    // The round stays open for long enough to be seen.
    for (const { shards } of sim.machines) shards.delayMs = 400;
    await sim.set('code', '4+1');
    if (moment === 'during') {
      await sim.clock.until(() => survivor.running?.catalog.repairs.current() !== undefined);
      survivor.log.sync();
      survivor.cutPower();
    }
    for (const { shards } of sim.machines) shards.delayMs = 2;
    await sim.clock.advance(40_000);
    const stored = sim.machines.flatMap(({ running, shards }) =>
      running ? [...shards.files.values()] : [],
    );
    t.notOk(
      stored.some(({ pack }) => pack.equals(old.id)),
      'the old shards are gone',
    );

    await recoverFrom(sim, survivor);
    await sim.clock.advance(30_000);

    t.ok(await sim.holds('/old', content));
    t.same(sim.errors, []);
  });
}

t.test('nodes that a recovery never knew get in again, and keep their ids', async (t) => {
  const sim = await SimCluster.start(3, '1+1');
  const [survivor] = sim.followers;
  survivor.cutPower();
  const forgotten = await sim.addNode();
  for (const machine of sim.machines) if (machine.running) machine.cutPower();
  await sim.do(survivor.recover());
  for (const machine of sim.machines) if (machine !== forgotten) machine.start();
  await agree(sim);
  t.not((await sim.addNode()).id, forgotten.id);
  forgotten.start();
  await sim.untilStatus(({ nodes }) => nodes.filter(({ state }) => state === 'up').length === 5);
  await agree(sim);
  t.same([forgotten.snapshotCount, sim.errors], [1, []]);
});

t.test('a recovery from a backup is not refused by the members that it replaces', async (t) => {
  const sim = await SimCluster.start(5, '1+2');
  const [survivor, other] = sim.followers;
  const backup = survivor.clone();
  survivor.cutPower();
  survivor.start();
  await sim.clock.advance(5000);
  for (const machine of sim.machines) if (machine !== other) machine.cutPower();
  await sim.do(backup.recover());
  backup.start();
  await sim.clock.until(() => other.snapshotCount === 1);
  t.equal(backup.expulsion, undefined);
});

t.test('a copy of the catalog that fails is tried again', async (t) => {
  const sim = await SimCluster.start(3, '1+1');
  const [survivor] = sim.followers;
  survivor.catalogDisk.failingExports = 1;
  await recoverFrom(sim, survivor);
  t.same([survivor.catalogDisk.failingExports < 0, sim.errors], [true, []]);
});

t.test(
  'a pack that is out of reach is not given up for a successor that cannot be read',
  async (t) => {
    const sim = await SimCluster.start(6, '2+1');
    await sim.set('gc.grace', '1h');
    const content = await sim.write('/old', 200 * KIB);
    const [survivor] = sim.followers;
    await sim.do(sim.store.drainNode(survivor.name, { wait: true }));
    const [old] = sim.leader.node.context.catalog.packs.facts(0, 1);
    survivor.cutPower();
    await sim.set('repair.after', '0s');
    await sim.set('code', '4+1');
    await sim.clock.advance(20_000);
    const holders = sim.machines.filter(({ id }) => old.shards.some(({ node }) => node === id));
    for (const { shards } of sim.machines.filter((machine) => !holders.includes(machine)))
      shards.files.clear();

    for (const { shards } of holders.slice(1)) shards.fault = new LanStoreError('local-io', 'EIO');
    await recoverFrom(sim, survivor);
    await sim.clock.advance(30_000);
    for (const { shards } of holders) shards.fault = undefined;
    t.same(sim.leader.node.context.catalog.packs.facts(0, 1)[0].id, old.id);
    t.ok(await sim.holds('/old', content));
  },
);

t.test(
  'a recovery keeps the shards of an upload whose end it has not seen, and scrubs still work',
  async (t) => {
    const sim = await SimCluster.start(4, '2+1');
    await sim.set('gc.grace', '0s');
    await sim.set('upload.timeout', '10m');
    await sim.write('/old', KIB);
    const survivor = present(sim.followers.find(({ isVoter }) => isVoter));
    const stream = sim.store.createWriteStream('/late');
    stream.write(sim.random.bytes(9 * MIB));
    await sim.clock.advance(5000);
    survivor.cutPower();
    await sim.do(finished(stream.end()));
    for (let count = 0; count < 3; count++) await sim.do(sim.store.scrub({ wait: true }));
    const [late] = packsOf(sim.leader.node.context.catalog, '/late');

    await recoverFrom(sim, survivor);
    await sim.clock.advance(12 * MINUTE_MS);
    t.equal(trueMargin(sim, late), 1);
    const [{ id, shards }] = packsOf(sim.leader.node.context.catalog, '/old');
    await present(sim.machines.find(({ id }) => id === shards[0].node)).shards.remove({
      pack: id,
      index: 0,
    });
    t.match(await sim.do(sim.store.scrub({ wait: true })), { badShards: 1 });
  },
);

t.test('a change is acknowledged only once m+1 disks know it to be chosen', async (t) => {
  const sim = await SimCluster.start(5, '1+2');
  for (const machine of sim.followers) machine.syncMs = 300;
  await sim.do(sim.store.mkdir('/safe'));
  const { appliedSlot } = sim.leader.node.context.catalog;
  t.ok(sim.machines.filter(({ log }) => log.durable.state.chosen >= appliedSlot).length >= 3);
});
