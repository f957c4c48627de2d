import t from 'tap';
import { Session } from '../../../src/client/cluster/session.js';
import { openStore } from '../../../src/client/connect.js';
import type { WakeTarget } from '../../../src/client/admin/wake.js';
import { packsOf } from '../../sim/audit.js';
import { SimCluster } from '../../sim/cluster.js';

/** The report, and the machines whose addresses were in the packets. */
async function wake(sim: SimCluster, target: WakeTarget = {}, store = sim.store) {
  sim.lan.broadcasts.length = 0;
  const report = await sim.do(store.wake(target));
  const macs = sim.lan.broadcasts.map((packet) => packet.toString('hex', 6, 12));
  const reached = sim.machines.filter(({ mac }) => macs.includes(mac?.replaceAll(':', '') ?? ''));
  return { ...report, reached: reached.map(({ name }) => name) };
}

const woke = (...names: string[]) => ({ woken: names, skipped: [], reached: names });

t.test('named machines, all, and those of a quorum', async (t) => {
  const sim = await SimCluster.start(5, '2+1');
  t.same(await wake(sim), woke());
  await t.rejects(wake(sim, { names: ['pc-9'] }), { code: 'not-found', message: /are pc-1, pc-2/ });
  await t.rejects(wake(sim, { names: ['pc-1'], all: true }), { code: 'invalid-argument' });

  const [learner, bystander] = sim.machines.filter(({ isVoter }) => !isVoter);
  learner.cutPower();
  learner.mac = '3c:52:82:0a:0b:0c';
  learner.start();
  await sim.clock.advance(5000);
  learner.cutPower();
  await sim.clock.advance(10_000);
  t.same(await wake(sim), woke(), 'nothing needs it');
  t.same(
    await wake(sim, { names: [learner.name, sim.leader.name] }),
    { ...woke(learner.name), skipped: [{ name: sim.leader.name, reason: 'it is up' }] },
    'a new card is followed',
  );
  t.same((await wake(sim, { all: true })).reached, [learner.name]);

  const voters = sim.machines.filter(({ isVoter }) => isVoter).slice(0, 2);
  for (const voter of voters) voter.cutPower();
  await sim.clock.advance(10_000);
  t.same(await wake(sim), woke(...voters.map(({ name }) => name)), 'with no quorum');
  t.ok(bystander.running);
});

t.test('those of unreadable files, and of one file', async (t) => {
  const sim = await SimCluster.start(3, '2+1', { storageOnly: 4 });
  const holders = new Map<string, number[]>();
  for (let count = 0; count < 20; count++) {
    await sim.write(`/${count}`, 3000);
    const [{ shards }] = packsOf(sim.leader.node.context.catalog, `/${count}`);
    holders.set(
      `/${count}`,
      shards.map(({ node }) => node),
    );
  }
  const storage = sim.machines.slice(3);
  for (const machine of storage) machine.cutPower();
  await sim.clock.advance(8000);
  const absent = (ids: number[]) =>
    storage.flatMap(({ id, name }) => (ids.includes(id) ? name : []));
  const all = new Set<string>();
  const counts = new Set<number>();
  for (const [path, ids] of holders) {
    const needed = absent(ids).length > 1 ? absent(ids) : [];
    t.same(await wake(sim, { path }), woke(...needed));
    for (const name of needed) all.add(name);
    counts.add(absent(ids).length);
  }
  t.ok(counts.has(1) && counts.has(2), 'some are only degraded, and some unreadable');
  t.same(await wake(sim), woke(...[...all].sort()));
  await t.rejects(wake(sim, { path: '/' }), { code: 'is-a-directory' });
  const alice = await sim.login('alice');
  await t.rejects(wake(sim, { path: '/0' }, alice.store), { code: 'denied' });
  t.same((await wake(sim, {}, alice.store)).woken, [...all].sort(), 'any user may wake');
});

t.test('a lab that is all off', async (t) => {
  const sim = await SimCluster.start(2);
  await sim.status();
  const joining = await sim.do(sim.join(await sim.do(sim.store.inviteNode())));
  joining.cutPower();
  t.match((await wake(sim, { names: ['pc-3'] })).skipped, [{ reason: /never reported/ }]);
  for (const machine of sim.machines.slice(0, 2)) machine.cutPower();
  t.match(await wake(sim), { woken: ['pc-1', 'pc-2'], reached: ['pc-1', 'pc-2'] });
  t.match(sim.warnings.at(-1), /No member answers/);
  await t.rejects(wake(sim, {}, openStore(sim.session())), { message: /never seen/ });
  const readOnly = new Session({ ...sim.partsOf(sim.admin), isReadOnly: true });
  await t.rejects(wake(sim, { all: true }, openStore(readOnly)), { code: 'denied' });
});
