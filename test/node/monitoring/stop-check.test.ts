/** What `node can-stop` says of machines that are off already. */
import t from 'tap';
import { KIB } from '../../../src/base/limits.js';
import { describeStop } from '../../../src/cli/output/stop-text.js';
import { SimCluster } from '../../sim/cluster.js';

t.test('a machine that is off is said to be off', async (t) => {
  const sim = await SimCluster.start(3, '4+1', { storageOnly: 2 });
  t.teardown(() => sim.close());
  await sim.write('/a', 50 * KIB);
  const ask = async (...names: string[]) => {
    const report = await sim.do(sim.store.canStop(names));
    return [report.canStop, ...describeStop(report)];
  };
  const switchOff = async (at: number) => {
    sim.machines[at].cutPower();
    await sim.clock.advance(8000);
  };
  t.same(await ask('pc-5'), [true, 'pc-5 can stop: every file stays readable, and writes go on.']);

  await switchOff(4);
  t.same(await ask('pc-5'), [
    true,
    'pc-5 is off already, and can stay off: every file stays readable, and writes go on.',
  ]);
  t.same((await ask('pc-5', 'pc-4')).slice(0, 4), [
    false,
    'pc-4 and pc-5 cannot stop now.',
    'Of these, pc-5 is off already.',
    '1 file would be unreadable.',
  ]);

  await switchOff(3);
  t.same(await ask('pc-5'), [
    false,
    'pc-5 is off already, and not everything works now.',
    '1 file is unreadable.',
    'The unreadable files:',
    '  /a',
    '"lanstore status" says what to do, such as which machines to switch on.',
  ]);
});
