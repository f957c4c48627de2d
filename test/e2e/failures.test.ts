import { existsSync } from 'node:fs';
import t from 'tap';
import { MIB } from '../../src/base/limits.js';
import { fingerprint } from '../lab/files.js';
import { until } from '../lab/until.js';
import { checkFetches, newTarget, ON_LAN, sampleTree, startLab } from './scene.js';

t.test('ten nodes coding 7+3', ON_LAN, async (t) => {
  const { lan, cluster } = await startLab(t, { nodes: 10, code: '7+3' }, { rate: '200mbit' });
  const source = sampleTree(80);
  const moved = () => {
    const { sentBytes, receivedBytes } = lan.traffic(cluster.clientHost);
    return sentBytes + receivedBytes;
  };
  const untilMoved = (bytes: number, before = moved()) =>
    until('the transfer is under way', () => moved() > before + bytes, 10);
  const restart = async (numbers: number[]) => {
    for (const number of numbers) cluster.serve(number);
    await cluster.untilUp();
  };

  await t.test('a put that is acknowledged outlasts a kill of all nodes', async (t) => {
    await cluster.ok('put', '-r', source, '/first');
    await cluster.kill(...cluster.numbers);
    const { code, stderr } = await cluster.run('ls', '/');
    t.equal(code, 1);
    t.match(stderr, /No node of the cluster answers/);

    for (const number of cluster.numbers.slice(3)) cluster.serve(number);
    await cluster.untilStatus(
      'seven nodes are up',
      ({ packs }) => packs.total > 0 && packs.unavailable === 0,
    );
    await checkFetches(t, cluster, '/first', source);
    await restart([1, 2, 3]);
    t.match(await cluster.status(), { health: 'healthy', tolerates: 3, writable: true });
  });

  await t.test('a get goes on when the leader and two more voters are killed', async (t) => {
    const victims = await cluster.mostImportant(3);
    const target = newTarget();
    const get = cluster.launch(['get', '-r', '/first', target]);
    await untilMoved(10 * MIB);
    await cluster.kill(...victims);
    t.ok(get.isRunning);
    await get.succeeded();
    t.same(fingerprint(target), fingerprint(source));
    t.match(await cluster.untilUp(7), { health: 'degraded', tolerates: 0, code: { k: 4, m: 3 } });
    await restart(victims);
  });

  await t.test('a put goes on when the leader and two more voters are killed', async (t) => {
    const victims = await cluster.mostImportant(3);
    const source = sampleTree(80);
    const put = cluster.launch(['put', '-r', source, '/second']);
    await untilMoved(60 * MIB);
    await cluster.kill(...victims);
    t.ok(put.isRunning);
    await put.succeeded();
    await checkFetches(t, cluster, '/second', source);

    await t.test('and what it acknowledged survives three further failures', async (t) => {
      await cluster.kill(...(await cluster.mostImportant(3)));
      await checkFetches(t, cluster, '/second', source);
    });
    await restart(cluster.numbers.filter((number) => !cluster.nodes.get(number)?.isRunning));
  });

  await t.test('a put that is killed publishes nothing', async (t) => {
    const put = cluster.launch(['put', `${sampleTree(80)}/video.bin`, '/killed']);
    await untilMoved(60 * MIB);
    t.equal((await put.stop()).code, 'SIGKILL');
    t.match(await cluster.run('stat', '/killed'), { code: 1, stderr: /does not exist/ });
  });

  await t.test('one slow node holds up neither a put nor a get', async (t) => {
    const [slow] = (await cluster.mostImportant(10)).reverse();
    lan.setRate(slow, '1mbit');
    const other = sampleTree(80);
    const before = lan.traffic(slow);
    await cluster.ok('put', '-r', other, '/beside');
    const between = lan.traffic(slow);
    await checkFetches(t, cluster, '/first', source);
    t.ok(
      between.receivedBytes - before.receivedBytes < 10 * MIB,
      'its share of 11 MiB was written elsewhere',
    );
    t.ok(lan.traffic(slow).sentBytes - between.sentBytes < 7 * MIB, 'and read elsewhere');
    await checkFetches(t, cluster, '/beside', other);
    lan.setRate(slow, '200mbit');
  });

  await t.test('with four nodes off, a get names them and leaves no file', async (t) => {
    await cluster.kill(2, 4, 6, 8);
    const target = newTarget();
    const { code, stderr } = await cluster.run('get', '/first/video.bin', target);
    t.equal(code, 1);
    t.match(stderr, /Switch on 1 of pc-2, pc-4, pc-6 and pc-8/);
    t.notOk(existsSync(target));
    await cluster.untilStatus('it is unavailable', ({ health }) => health === 'unavailable');
  });
});
