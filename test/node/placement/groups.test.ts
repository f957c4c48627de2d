import t from 'tap';
import { KIB, MIB } from '../../../src/base/limits.js';
import { levelOf } from '../../../src/catalog/commands/command-table.js';
import { packsOf, trueMargin } from '../../sim/audit.js';
import { SimCluster } from '../../sim/cluster.js';
import { upgrade } from '../../sim/levels.js';
import { codesOf, machineSetsOf, untilPlaced } from '../../sim/placement.js';

/** A file with a pack for each append. */
async function appended(
  sim: SimCluster,
  path: string,
  packs: number,
  bytes = KIB,
): Promise<Buffer> {
  const parts = Array.from({ length: packs }, () => sim.random.bytes(bytes));
  for (const part of parts) await sim.do(sim.store.appendFile(path, part));
  return Buffer.concat(parts);
}

t.test("a file's packs stay on one set of machines", async (t) => {
  const sim = await SimCluster.start(9, '2+1');
  t.teardown(() => sim.close());
  await sim.set('gc.grace', '0s');
  const files = new Map([['/video', await sim.write('/video', 17 * MIB)]]);
  for (const path of ['/a', '/b', '/c', '/d']) files.set(path, await appended(sim, path, 5));
  const paths = [...files.keys()];
  const check = (when: string) =>
    t.same(
      paths.map((path) => machineSetsOf(sim, path).length),
      [1, 1, 1, 1, 1],
      when,
    );
  check('when it is written');
  t.ok(
    new Set(paths.map((path) => String(machineSetsOf(sim, path)[0].map(({ id }) => id)))).size > 2,
  );

  const edited = Buffer.concat([files.get('/video')!, Buffer.from('more')]);
  await sim.do(sim.store.writeFile('/video', edited));
  files.set('/video', edited);
  check('in a new version');

  const off = machineSetsOf(sim, '/a')[0].find((machine) => machine !== sim.leader)!;
  await sim.do(off.shutDown());
  files.set('/a', Buffer.concat([files.get('/a')!, await appended(sim, '/a', 2)]));
  t.equal(machineSetsOf(sim, '/a').length, 2, 'one machine stands in for one that is off');
  off.start();
  await untilPlaced(sim);
  check('once that is back');

  off.cutPower();
  await sim.untilStatus(({ health }) => health === 'degraded');
  await sim.do(sim.store.removeNode(off.name));
  await untilPlaced(sim);
  check('through repair');

  const newcomers = [await sim.addNode(), await sim.addNode(), await sim.addNode()];
  await untilPlaced(sim);
  check('through rebalancing');
  t.ok(newcomers.some(({ shards }) => shards.files.size > 0));

  await sim.do(sim.store.gc({ wait: true }));
  t.ok(
    packsOf(sim.leader.node.context.catalog, '/b').every((pack, _, all) =>
      pack.id.equals(all[0].id),
    ),
  );
  await untilPlaced(sim);
  check('through compaction');
  for (const [path, content] of files) t.ok(await sim.holds(path, content), path);
  t.same(sim.errors, []);
});

t.test('what was stored at level 1 is regrouped, the largest files first', async (t) => {
  const release = { protocol: { oldest: 1, newest: 1 }, levelOf };
  const sim = await SimCluster.start(7, '2+1', { release });
  t.teardown(() => sim.close());
  await sim.set('repair.rate', '100k');
  const files = new Map<string, Buffer>();
  for (const [path, bytes] of Object.entries({ '/small': 20, '/large': 60, '/middle': 40 }))
    files.set(path, await appended(sim, path, 8, bytes * KIB));
  const scattered = () => [...files.keys()].filter((path) => machineSetsOf(sim, path).length > 1);
  t.equal(scattered().length, 3);
  await upgrade(sim);
  const order = new Set<string>();
  for (let step = 0; step < 400 && order.size < 3; step++) {
    const left = scattered();
    for (const path of files.keys()) if (!left.includes(path)) order.add(path);
    await sim.clock.advance(250);
  }
  t.same([...order], ['/large', '/middle', '/small']);
  for (const [path, content] of files) t.ok(await sim.holds(path, content), path);
  t.same(sim.errors, []);
});

t.test('further parity on 16 machines', async (t) => {
  const sim = await SimCluster.start(16);
  t.teardown(() => sim.close());
  await sim.set('gc.grace', '0s');
  const first = await sim.write('/first', 100 * KIB);
  t.match(await sim.status(), {
    code: { k: 12, m: 4, margin: 3 },
    tolerates: 4,
    files: { total: 1, unreadable: 0 },
  });
  const [learner] = sim.machines.filter(({ isVoter }) => !isVoter);

  await t.test(
    'a machine that fails during an upload is neither waited for nor made up for',
    async (t) => {
      const content = sim.random.bytes(9 * MIB);
      const writing = sim.store.writeFile('/second', content);
      await sim.clock.until(() => learner.shards.files.size === 3);
      await sim.clock.advance(5);
      learner.cutPower();
      const startMs = sim.clock.nowMs();
      await sim.do(writing);
      t.ok(sim.clock.nowMs() - startMs < 1000, `${sim.clock.nowMs() - startMs} ms`);
      t.same(sim.warnings, []);
      const running = sim.machines.filter(({ running }) => running);
      for (const pack of packsOf(sim.leader.node.context.catalog, '/second'))
        t.ok(trueMargin({ machines: running }, pack) >= 3);
      t.ok(await sim.holds('/second', content));
    },
  );

  await t.test(
    'the status is safe while the margin is whole, and nothing is recoded',
    async (t) => {
      await sim.set('repair.after', '10s');
      await sim.clock.advance(20_000);
      t.match(await untilPlaced(sim), {
        health: 'healthy',
        tolerates: 3,
        verdict: { level: 'safe' },
      });
      t.equal(codesOf(sim, '/first'), '12+4');
      await sim.set('repair.after', '7d');
    },
  );

  await t.test(
    'writes go on with four machines, and are widened when the others return',
    async (t) => {
      const voters = sim.machines.filter(({ running }) => running).filter(({ isVoter }) => isVoter);
      const staying = [sim.leader, ...voters.filter((one) => one !== sim.leader).slice(0, 3)];
      const off = sim.machines.filter((machine) => !staying.includes(machine));
      for (const machine of off) if (machine.running) machine.cutPower();
      const status = await sim.untilStatus(({ code }) => code.k === 1);
      t.match(status, {
        files: { total: 2, unreadable: 2 },
        verdict: { headline: /^2 files are unreadable/ },
      });
      await sim.write('/night', KIB);
      t.equal(codesOf(sim, '/night'), '1+3');
      for (const machine of off) machine.start();
      await untilPlaced(sim);
      t.equal(codesOf(sim, '/night'), '12+4');
      t.ok(await sim.holds('/first', first));
    },
  );
  t.same(sim.errors, []);
});
