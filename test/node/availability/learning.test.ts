import t from 'tap';
import { KIB } from '../../../src/base/limits.js';
import { HOUR_MS } from '../../../src/base/values/units.js';
import { submit } from '../../../src/node/writes/acknowledgement.js';
import { SimCluster } from '../../sim/cluster.js';
import { codesOf, setPolicy, untilPlaced } from '../../sim/placement.js';

t.test('the leader records who is on at half past each hour, in local time', async (t) => {
  const sim = await SimCluster.start(3);
  t.teardown(() => sim.close());
  await sim.set('timezone', 'Asia/Tokyo');
  const [off] = sim.followers;
  off.cutPower();
  const { catalog, time } = sim.leader.node.context;
  await sim.clock.until(() => catalog.lab.hours().length > 0, 2 * HOUR_MS);
  t.ok(time.nowMs() % HOUR_MS >= HOUR_MS / 2);
  t.match(catalog.lab.hours(), [
    { hour: Math.floor(time.nowMs() / HOUR_MS) + 9, on: { length: 2 }, off: [off.id] },
  ]);
});

t.test('a week of records changes the code, and tells what is missing', async (t) => {
  const sim = await SimCluster.start(12);
  t.teardown(() => sim.close());
  await sim.do(sim.store.mkdir('/courses'));
  const content = await sim.write('/courses/a', 50 * KIB);
  const { context } = sim.leader.node;
  const ids = sim.machines.map(({ id }) => id);
  const lastHour = Math.floor(context.time.nowMs() / HOUR_MS) - 1;
  // Three stay on. Of the others, two in turn stay off on each working day.
  for (let hour = lastHour - 200; hour <= lastHour; hour++) {
    const day = Math.floor(hour / 24);
    const isOpen = (day + 3) % 7 < 5 && hour % 24 >= 9 && hour % 24 < 17;
    const on = ids.filter((_, at) => at < 3 || (isOpen && (at + 2 * day) % 9 > 1));
    const off = ids.filter((id) => !on.includes(id));
    await sim.do(submit(context, { kind: 'noteHour', hour, on, off }, 'quorum'));
  }
  const status = await untilPlaced(sim);
  t.match(
    status.nodes.slice(0, 4).map(({ alwaysOn }) => alwaysOn),
    ['learnt', 'learnt', 'learnt', undefined],
  );
  t.equal(codesOf(sim, '/courses/a'), `${status.code.k}+${status.code.m}`);
  t.match(status.code, { k: 6, m: 5, margin: 3 });
  t.match(
    (await sim.do(sim.store.readEvents())).map(({ message }) => message).join(),
    /the code auto is now 6\+5/,
  );
  const command =
    /target of 99.9% is not met.* run "lanstore config set overhead.max ([\d.]+)"/.exec(
      status.warnings.join(),
    );
  t.ok(command, status.warnings.join());

  await sim.set('overhead.max', command![1]);
  t.same((await untilPlaced(sim)).warnings, [], 'the advice works');
  const report = async () =>
    (await sim.do(sim.session().lookup('availability', { path: '/courses' }))).report;
  t.match(await report(), {
    hours: 'mon-fri 09:00-17:00',
    meetsTarget: true,
    readableInHours: 1,
    readableOtherwise: 0,
    advice: [/pc-1, pc-2 and pc-3 stay on\. To have \/courses there all night/],
  });
  await sim.do(setPolicy(sim, '/courses', { available: 'always' }));
  await untilPlaced(sim);
  t.match(await report(), { readableOtherwise: 1, advice: { length: 0 } });
  t.ok(await sim.holds('/courses/a', content));
  t.same(sim.errors, []);
});
