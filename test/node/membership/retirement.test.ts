/** Whether nodes can stop, and draining or removing several as one set. */
import t from 'tap';
import { KIB } from '../../../src/base/limits.js';
import { SimCluster } from '../../sim/cluster.js';
import type { SimMachine } from '../../sim/machine.js';

const namesOf = (machines: SimMachine[]) => machines.map(({ name }) => name);
const succeeds = (sim: SimCluster, work: Promise<unknown>) =>
  sim.do(work.then(() => true).catch(() => false));

t.test('the answer about writes is what a clean shutdown then does', async (t) => {
  // The nodes, the code, and how many voters and learners stop. The leader is the first of the voters.
  const cases: [number, string, number, number, boolean][] = [
    [3, '1+1', 1, 0, true],
    [3, '1+1', 2, 0, false],
    [5, '1+1', 3, 0, true],
    [5, '1+1', 2, 1, true],
    [5, '1+1', 3, 1, false],
    [7, '1+2', 4, 0, true],
    [7, '1+2', 3, 2, false],
    [11, '1+3', 7, 0, true],
  ];
  for (const [nodes, code, voterCount, learnerCount, expected] of cases) {
    const sim = await SimCluster.start(nodes, code);
    const voters = [sim.leader, ...sim.followers.filter(({ isVoter }) => isVoter)];
    const learners = sim.machines.filter(({ isVoter }) => !isVoter);
    const stopping = [...voters.slice(0, voterCount), ...learners.slice(0, learnerCount)];
    // With slow disks, passing on many seats takes several seconds.
    for (const machine of sim.machines) machine.syncMs = 150;
    const report = await sim.do(sim.store.canStop(namesOf(stopping)));
    await sim.do(Promise.all(stopping.map((machine) => machine.shutDown())));
    const writes = await succeeds(sim, sim.store.writeFile('/f', Buffer.alloc(KIB, 1)));
    t.same(
      [report.canStop, report.writable, writes, report.needsCleanShutdown],
      [expected, expected, expected, expected && 2 * voterCount > voters.length],
      `${voterCount} voters and ${learnerCount} learners of ${nodes} nodes`,
    );
    sim.close();
  }
});

t.test('the answer about files is what reads then find', async (t) => {
  const sim = await SimCluster.start(6, '2+1');
  const paths = Array.from({ length: 12 }, (_, at) => `/f${at}`);
  for (const path of paths) await sim.write(path, 10 * KIB);
  const pair = sim.followers.slice(0, 2);
  t.match(await sim.do(sim.store.canStop(pair[0].name)), { canStop: true, reasons: [] });
  const report = await sim.do(sim.store.canStop(namesOf(pair)));
  const { store: student } = await sim.login('ada');
  t.same(await sim.do(student.canStop(namesOf(pair))), { ...report, examples: [] });

  await sim.do(pair[0].shutDown());
  t.match(await sim.do(sim.store.canStop(pair[1].name)), { canStop: false }, 'one is off already');
  await sim.do(pair[1].shutDown());
  const unreadable: string[] = [];
  for (const path of paths)
    if (!(await succeeds(sim, sim.store.readFile(path)))) unreadable.push(path);
  t.ok(unreadable.length > 1);
  t.match(report, {
    canStop: false,
    writable: true,
    unreadableFiles: unreadable.length,
    reasons: [`${unreadable.length} files would be unreadable.`],
  });
  t.same(report.examples, unreadable.sort());
  t.match((await sim.do(sim.store.canStop(pair[0].name))).reasons, [/files are unreadable/]);
  t.match((await sim.do(sim.store.canStop(sim.leader.name))).reasons, [/unreadable already/]);

  for (const path of unreadable) await sim.do(sim.store.remove(path));
  t.match(await sim.do(sim.store.canStop(namesOf(pair))), {
    canStop: false,
    unreadableFiles: 0,
    reasons: [/old versions, removed files/],
  });
});

t.test('a zone is judged, drained and removed as one set', async (t) => {
  const zones = ['a', 'a', 'a', 'b', 'b', 'c', 'c'];
  const sim = await SimCluster.start(7, 'auto', { zones });
  const { store } = sim;
  const content = await sim.write('/f', 200 * KIB);
  const draining = async () =>
    (await sim.status()).nodes.flatMap(({ name, draining }) => (draining ? name : []));
  await t.rejects(sim.do(store.drainNode({ zone: 'A' })), /zones are "a", "b" and "c"/);
  await t.rejects(sim.do(store.canStop({ zone: '' })), { code: 'not-found' });
  await t.rejects(sim.do(store.canStop([])), { code: 'invalid-argument' });
  await t.rejects(sim.do(store.drainNode(['pc-1', 'pc-9'])), /no node "pc-9"/);
  await t.rejects(sim.do(store.drainNode(namesOf(sim.machines.slice(1)))), /on one disk/);
  t.same(await draining(), [], 'a refusal changes no node');

  t.same((await sim.do(store.previewRetirement('pc-1', 'draining')))?.warnings, []);
  t.match(await sim.do(store.previewRetirement({ zone: 'a' }, 'draining')), {
    nodes: ['pc-1', 'pc-2', 'pc-3'],
    formerM: 2,
    m: 1,
    warnings: [/With 4 machines, code auto has m = 1/],
  });

  await sim.do(store.drainNode({ zone: 'b' }, { wait: true }));
  t.same(await draining(), ['pc-4', 'pc-5']);
  t.match(await sim.do(store.canStop({ zone: 'b' })), { canStop: true });
  await sim.do(store.undrainNode({ zone: 'b' }));
  t.same(await draining(), []);

  sim.machines[2].cutPower();
  await sim.clock.advance(5000);
  await sim.do(store.removeNode({ zone: 'a' }));
  const { nodes } = await sim.untilStatus(({ health }) => health === 'healthy');
  t.same(
    nodes.map(({ zone }) => zone),
    zones.slice(3),
  );
  t.ok(await sim.holds('/f', content));
  t.same(sim.errors, []);
});
