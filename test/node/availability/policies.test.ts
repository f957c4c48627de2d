import t from 'tap';
import { KIB } from '../../../src/base/limits.js';
import { packsOf, trueMargin } from '../../sim/audit.js';
import { SimCluster } from '../../sim/cluster.js';
import {
  codesOf,
  machineSetsOf,
  markAlwaysOn,
  setPolicy,
  untilPlaced,
} from '../../sim/placement.js';

t.test('the policy always on twelve machines, of which three stay on', async (t) => {
  const sim = await SimCluster.start(12);
  t.teardown(() => sim.close());
  const { store } = sim;
  const staying = sim.machines.slice(9);
  const others = sim.machines.slice(0, 9);
  const marginOf = (path: string) =>
    Math.min(
      ...packsOf(sim.leader.node.context.catalog, path).map((pack) => trueMargin(sim, pack)),
    );
  const isAlways = (path: string) =>
    codesOf(sim, path) === '1+3' &&
    machineSetsOf(sim, path).every((set) => staying.every((one) => set.includes(one)));
  for (const folder of ['/courses/maths/old', '/staff/moved'])
    await sim.do(store.mkdir(folder, { parents: true }));
  const files = new Map<string, Buffer>();
  for (const path of [
    '/courses/maths/a',
    '/courses/maths/old/b',
    '/staff/moved/c',
    '/staff/d',
    '/e',
  ])
    files.set(path, await sim.write(path, 20 * KIB));

  await t.test('it is refused with what is lacking', async (t) => {
    await markAlwaysOn(sim, staying.slice(0, 2));
    await t.rejects(sim.do(setPolicy(sim, '/courses', { available: 'always' })), {
      code: 'unavailable',
      message: /needs 3 machines that stay on.* there are 2 \(pc-10 and pc-11\)\. Leave 1 more on/,
    });
    await markAlwaysOn(sim, staying.slice(2));
    await t.rejects(
      sim.do(setPolicy(sim, '/courses', { available: 'always', margin: 3 })),
      /needs 4 machines.*--margin 2/,
    );
    await t.rejects(
      sim.do(setPolicy(sim, '/courses', { margin: 2 })),
      /only a folder with --available always/,
    );
    await t.rejects(sim.do(setPolicy(sim, '/e', { available: 'always' })), {
      code: 'not-a-directory',
    });
    const { session } = await sim.login('student');
    await t.rejects(
      sim.do(session.link.change('setPolicy', { path: '/home/student', wanted: {} })),
      { code: 'denied' },
    );
  });

  await t.test('it says its cost, and data and seats follow', async (t) => {
    t.match(await sim.do(setPolicy(sim, '/courses', { available: 'always' })), {
      policy: { margin: 2, code: { k: 1, m: 3 } },
      diskBytes: 4 * 40 * KIB,
      fullMargin: 3,
      nightMargin: 2,
      formerWritesOutlast: 3,
      writesOutlast: 2,
      nightWritesOutlast: 0,
      warnings: [/survives 2 failures and not 3/, /outlast 2 failures at once and not 3/],
    });
    await sim.do(setPolicy(sim, '/courses/maths/old', { available: 'best-effort' }));
    t.ok((await sim.status()).always!.bytesLeft > 0, 'the status says that it is not there yet');
    t.match(await untilPlaced(sim), {
      always: { bytesLeft: 0, tolerates: 3, writeMargin: 3 },
      warnings: { length: 0 },
    });
    t.same([...files.keys()].filter(isAlways), ['/courses/maths/a']);
    const voters = sim.machines.filter(({ running }) => running).filter(({ isVoter }) => isVoter);
    t.same([voters.length, staying.every((one) => voters.includes(one))], [5, true]);
  });

  await t.test('data follows a move and a copy', async (t) => {
    await sim.do(store.move('/staff/moved', '/courses/moved'));
    await sim.do(store.copy('/staff/d', '/courses/d'));
    files
      .set('/courses/moved/c', files.get('/staff/moved/c')!)
      .set('/courses/d', files.get('/staff/d')!);
    await untilPlaced(sim);
    t.same(['/courses/moved/c', '/courses/d', '/e'].map(isAlways), [true, true, false]);
  });

  await t.test('reads and writes go on when all others lose power at once', async (t) => {
    for (const machine of others) machine.cutPower();
    files.set('/courses/night', await sim.write('/courses/night', 300 * KIB));
    await sim.do(store.appendFile('/courses/log', 'a line'));
    await sim.do(store.mkdir('/courses/new'));
    await sim.do(store.move('/courses/log', '/courses/new/log'));
    t.same([codesOf(sim, '/courses/night'), marginOf('/courses/night')], ['1+2', 2]);
    for (const path of ['/courses/maths/a', '/courses/moved/c', '/courses/d', '/courses/night'])
      t.ok(await sim.holds(path, files.get(path)!), path);
    const refusal = { code: 'unavailable', message: /Writes need 4 nodes/ };
    await t.rejects(sim.write('/elsewhere', KIB), refusal);
    await t.rejects(sim.do(store.move('/courses/night', '/night')), refusal);
    t.match(await sim.status(), {
      writable: false,
      always: { writable: true, writeMargin: 2, tolerates: 2 },
      files: { total: 8, unreadable: 2 },
      verdict: {
        advice:
          /policy always can be read, and survive 2 more failures\. A write there survives 2 failures/,
      },
    });
  });

  await t.test(
    'a reboot at night keeps the seat, and the morning restores the margin',
    async (t) => {
      staying[0].cutPower();
      await sim.clock.advance(30_000);
      t.ok(await sim.holds('/courses/night', files.get('/courses/night')!));
      staying[0].start();
      await sim.untilStatus(({ always }) => always?.writable);
      others[0].start();
      await untilPlaced(sim);
      t.same(
        [isAlways('/courses/night'), marginOf('/courses/night'), marginOf('/courses/new/log')],
        [true, 3, 3],
      );
      for (const machine of others.slice(1)) machine.start();
    },
  );

  await t.test('data and seats go back when the policy is taken away', async (t) => {
    await sim.untilStatus(({ nodes }) => nodes.every(({ state }) => state === 'up'));
    await sim.do(store.move('/courses/moved', '/moved'));
    await untilPlaced(sim);
    t.equal(codesOf(sim, '/moved/c'), '9+3');
    await sim.do(setPolicy(sim, '/courses', undefined));
    t.equal((await untilPlaced(sim)).always, undefined);
    t.same(
      ['/courses/night', '/courses/d'].map((path) => codesOf(sim, path)),
      ['9+3', '9+3'],
    );
    t.equal(
      sim.machines.filter(({ running }) => running).filter(({ isVoter }) => isVoter).length,
      7,
    );
  });
  t.same(sim.errors, []);
});

t.test('a higher margin holds for a folder, and goes with it when it is purged', async (t) => {
  const sim = await SimCluster.start(6);
  t.teardown(() => sim.close());
  await sim.do(sim.store.mkdir('/exams'));
  await t.rejects(sim.do(setPolicy(sim, '/exams', { margin: 6 })), /needs 7 machines/);
  await sim.do(setPolicy(sim, '/exams', { margin: 4 }));
  await sim.write('/exams/a', KIB);
  t.equal(codesOf(sim, '/exams/a'), '2+4');
  for (const machine of sim.followers.slice(0, 2)) await sim.do(machine.shutDown());
  await t.rejects(sim.write('/exams/b', KIB), /Writes need 5 nodes to survive 4 failures/);
  await sim.write('/b', KIB);
  for (const machine of sim.machines) if (!machine.running) machine.start();
  await sim.untilStatus(({ health }) => health === 'healthy');
  await sim.set('trash.keep', '0s');
  await sim.do(sim.store.remove('/exams', { recursive: true }));
  await sim.do(sim.store.gc({ wait: true }));
  t.same(sim.leader.node.context.catalog.policies.all(), []);
  t.same(sim.errors, []);
});
