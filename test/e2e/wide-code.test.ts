import t from 'tap';
import { Cluster } from '../lab/cluster.js';
import { checkFetches, sampleTree } from './scene.js';

t.test('16 real nodes that code 8+8 serve every byte with 8 of them off', async (t) => {
  const cluster = await Cluster.start({ nodes: 16, code: '8+8' }, t);
  const source = sampleTree(9);
  const signal = (numbers: number[], name: NodeJS.Signals) =>
    numbers.forEach((number) => cluster.nodes.get(number)?.child.kill(name));
  async function checkFetchesFromNodes(): Promise<void> {
    await cluster.ok('cache', '--clear');
    await checkFetches(t, cluster, '/tree', source);
  }
  await cluster.ok('put', '-r', source, '/tree');
  const ranked = await cluster.mostImportant(16);
  const votersAndOne = ranked.slice(0, 8);
  const learners = ranked.slice(8);

  // A stopped process is as silent as a PC that is off, and is back much sooner.
  for (const off of [learners, ranked.filter((_, at) => at % 2 === 1)]) {
    signal(off, 'SIGSTOP');
    await checkFetchesFromNodes();
    signal(off, 'SIGCONT');
  }

  await cluster.kill(...votersAndOne);
  await checkFetchesFromNodes();
  t.match(await cluster.status(), {
    leader: null,
    tolerates: 0,
    unreadableFiles: 0,
    code: { setting: '8+8' },
    needed: { quorum: { count: 4 } },
  });
});
