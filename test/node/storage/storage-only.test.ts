/** Nodes with no catalog do all that the others do with shards. */
import t from 'tap';
import { KIB } from '../../../src/base/limits.js';
import { MINUTE_MS } from '../../../src/base/values/units.js';
import { freshestCatalog, packsOf, strayShards, trueMargin } from '../../sim/audit.js';
import { SimCluster } from '../../sim/cluster.js';

const storageOf = (sim: SimCluster) => sim.machines.filter(({ isMember }) => !isMember);
const marginOf = (sim: SimCluster, path: string) =>
  trueMargin(sim, packsOf(freshestCatalog(sim)!, path)[0]);

t.test('they hold shards, and get no entry of the log and no vote', async (t) => {
  const sim = await SimCluster.start(3, '4+2', { storageOnly: 3 });
  const content = await sim.write('/f', 300 * KIB);
  sim.leader.cutPower();
  await sim.clock.advance(MINUTE_MS);
  t.same(
    storageOf(sim).map(({ shards, log }) => [
      shards.files.size,
      log.state().chosen,
      log.state().voters,
    ]),
    Array(3).fill([1, 0, []]),
  );
  t.same(
    (await sim.status()).nodes.slice(3).map(({ role, state }) => role + state),
    Array(3).fill('storageup'),
  );
  await t.rejects(sim.write('/g', 1), {
    message: /3 nodes that keep the catalog, and 2 are up. Switch on pc-1/,
  });
  sim.leader.cutPower();
  t.ok(await sim.holds('/f', content), 'one member and no leader are enough to read');
});

t.test('too few members for the code are named as the weak spot', async (t) => {
  const sim = await SimCluster.start(1, '2+2', { storageOnly: 4 });
  t.ok(await sim.holds('/f', await sim.write('/f', KIB)));
  t.match(await sim.status(), {
    tolerates: 0,
    warnings: [/catalog is on only 1 node.*add 2 that are not storage-only/],
  });
  await t.rejects(sim.do(sim.store.drainNode('pc-1')), {
    message: /no node would keep the catalog/,
  });
});

t.test('their bad shards are found and made again', async (t) => {
  const sim = await SimCluster.start(3, '3+2', { storageOnly: 2 });
  await sim.write('/f', 300 * KIB);
  const [rotten, emptied] = storageOf(sim);
  for (const { bytes } of rotten.shards.files.values()) bytes[500] ^= 1;
  emptied.shards.files.clear();
  t.match(await sim.do(sim.store.scrub({ wait: true })), { badShards: 2, unrepairedShards: 0 });
  t.equal(marginOf(sim, '/f'), 2);
});

t.test('they drop what has moved, also what moved while they were off', async (t) => {
  const sim = await SimCluster.start(3, '3+1', { storageOnly: 2 });
  await sim.set('gc.grace', '0s');
  for (let count = 0; count < 4; count++) await sim.write(`/f${count}`, 10 * KIB);
  const [on, off] = storageOf(sim);
  await sim.clock.advance(15_000);
  off.cutPower();
  await sim.set('repair.after', '0s');
  await sim.set('code', '1+1');
  await sim.clock.advance(MINUTE_MS);
  t.ok(strayShards(off, freshestCatalog(sim)!) > 0);
  off.start();
  await sim.clock.advance(MINUTE_MS);
  t.same(
    [on, off].map((machine) => strayShards(machine, freshestCatalog(sim)!)),
    [0, 0],
  );
  t.equal(marginOf(sim, '/f0'), 1);
});

t.test('a copy that one comes back with saves a pack that has too few others', async (t) => {
  const sim = await SimCluster.start(3, '1+1', { storageOnly: 3 });
  await sim.set('repair.after', '0s');
  const members = sim.machines.slice(0, 3);
  for (const { shards } of members) shards.capacityBytes = 0;
  await sim.clock.advance(15_000);
  const content = await sim.write('/f', 10 * KIB);
  const [first, ...others] = storageOf(sim).sort(
    (a, b) => b.shards.files.size - a.shards.files.size,
  );
  first.cutPower();
  await sim.clock.until(() => others.every(({ shards }) => shards.files.size === 1));
  await sim.clock.advance(5000);
  for (const machine of others) machine.cutPower();
  await sim.clock.advance(5000);
  first.start();
  await sim.untilStatus(({ packs }) => packs.unavailable === 0);
  t.ok(await sim.holds('/f', content));
});

t.test('one is drained and removed like any node', async (t) => {
  const sim = await SimCluster.start(3, '10+1', { storageOnly: 1 });
  const content = await sim.write('/f', 100 * KIB);
  const [storage] = storageOf(sim);
  await sim.do(sim.store.removeNode(storage.name));
  await sim.clock.until(() => storage.expulsion !== undefined);
  t.equal(marginOf(sim, '/f'), 1);
  t.ok(await sim.holds('/f', content));
});
