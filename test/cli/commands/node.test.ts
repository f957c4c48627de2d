/** Re-imaging a PC and retiring a room, on real processes and disks. */
import { rmSync } from 'node:fs';
import t from 'tap';
import { MIB } from '../../../src/base/limits.js';
import { Cluster } from '../../lab/cluster.js';
import { SeededRandom } from '../../sim/random.js';

t.test('a PC is re-imaged, and its room is retired', async (t) => {
  const cluster = new Cluster({ nodes: 4, code: '2+1' });
  t.teardown(() => cluster.close());
  await cluster.found();
  await cluster.untilUp(1);
  const invite = (await cluster.ok('invite', 'node', '--uses', '9')).trim();
  // The zones leave one way to place a pack: on pc-1, pc-2 and one PC of Room 12.
  cluster.serve(2, '--join', invite, '--zone', 'Room 7');
  for (const number of [3, 4]) cluster.serve(number, '--join', invite, '--zone', 'Room 12');
  await cluster.untilUp();
  const video = new SeededRandom(1).bytes(MIB);
  await cluster.launch(['put', '-', '/video'], { input: video }).succeeded();

  t.match(await cluster.run('node', 'can-stop', '--zone', 'Room 12'), {
    code: 0,
    stdout: /^pc-3 and pc-4 can stop/,
  });
  t.match(await cluster.run('node', 'can-stop', 'pc-1', 'pc-2'), {
    code: 1,
    stdout: /cannot stop now.\n1 file would be unreadable[^]*\/video/,
  });
  const asJson = await cluster.run('node', 'can-stop', 'pc-1', 'pc-2', '--json');
  t.match([asJson.code, JSON.parse(asJson.stdout)], [1, { canStop: false, unreadableFiles: 1 }]);
  t.match(await cluster.run('node', 'can-stop'), { code: 2, stderr: /names of nodes, or --zone/ });
  t.match(await cluster.run('node', 'drain', 'pc-3', '--zone', 'Room 12'), { code: 2 });
  t.match(await cluster.run('node', 'drain', '--zone', '12'), { code: 1, stderr: /"Room 12"/ });

  await cluster.kill(2);
  rmSync(cluster.dataOf(2), { recursive: true });
  cluster.serve(2, '--join', invite);
  const { nodes } = await cluster.untilStatus(
    'the new node holds a shard, and the old one is not listed',
    ({ health, nodes }) =>
      health === 'healthy' && nodes.length === 4 && cluster.shardsOf(2).length > 0,
  );
  t.match(nodes[3], { name: 'pc-2', state: 'up', zone: 'Room 7' });
  t.match(await cluster.ok('audit'), /pc-2, in place of pc-2-old/);

  t.match(await cluster.ok('node', 'remove', '--zone', 'Room 12', '--dry-run'), /about 2 machines/);
  t.match(await cluster.ok('node', 'remove', '--zone', 'Room 12'), /pc-4 are removed/);
  t.match(await cluster.status(), { health: 'healthy', nodes: { length: 2 } });
  t.ok(video.equals((await cluster.run('cat', '/video')).bytes));
});
