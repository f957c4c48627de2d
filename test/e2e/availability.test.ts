import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { MIB } from '../../src/base/limits.js';
import { Cluster } from '../lab/cluster.js';
import { SeededRandom } from '../sim/random.js';
import { checkFetches, sampleTree } from './scene.js';

const random = new SeededRandom(1);

t.test('a new cluster of 24 reads every file with any five off', async (t) => {
  const cluster = await Cluster.start({ nodes: 24 }, t);
  const source = sampleTree(5);
  writeFileSync(join(source, 'video'), random.bytes(40 * MIB));
  await cluster.ok('put', '-r', source, '/tree');
  const { storedBytes, logicalBytes, tolerates, files } = await cluster.status();
  t.ok(storedBytes <= 1.6 * logicalBytes, `${storedBytes / logicalBytes} times the disk`);
  t.ok(tolerates >= 5 && files?.unreadable === 0);
  const checkFetchesFromNodes = async () => {
    await cluster.ok('cache', '--clear');
    await checkFetches(t, cluster, '/tree', source);
  };
  // A stopped process is as silent as a PC that is off, and is back much sooner.
  const ranked = await cluster.mostImportant(24);
  const off = random.sample(ranked.slice(7), 5).map((number) => cluster.nodes.get(number)!.child);
  for (const child of off) child.kill('SIGSTOP');
  await checkFetchesFromNodes();
  for (const child of off) child.kill('SIGCONT');
  await cluster.kill(...ranked.slice(0, 5));
  await checkFetchesFromNodes();
});

t.test('three of twelve machines serve a folder with the policy always', async (t) => {
  const cluster = await Cluster.start({ nodes: 9 }, t);
  const others = cluster.numbers;
  for (const number of [10, 11, 12]) cluster.serve(number, '--join', cluster.invite, '--always-on');
  await cluster.untilUp(12);
  const before = sampleTree(6);
  const byNight = sampleTree(7);
  await cluster.ok('mkdir', '/courses');
  await cluster.ok('put', '-r', before, '/courses/before');
  const costs = await cluster.run('policy', 'set', '/courses', '--available', 'always');
  t.match(costs.stdout + costs.stderr, /survives 2 failures and not 3/);
  await cluster.untilStatus(
    'the data and the seats have followed',
    ({ always, warnings }) => always?.bytesLeft === 0 && warnings.length === 0,
  );

  await cluster.kill(...others);
  await cluster.ok('put', '-r', byNight, '/courses/night');
  await cluster.ok('cache', '--clear');
  await checkFetches(t, cluster, '/courses/before', before);
  await checkFetches(t, cluster, '/courses/night', byNight);
  t.match(await cluster.status(), {
    always: { writable: true, tolerates: 2 },
    files: { unreadable: 0 },
  });

  for (const number of others) cluster.serve(number);
  await cluster.untilStatus('the margin is full again', ({ always }) => always?.tolerates === 3);
});
