import t from 'tap';
import { MIB } from '../../src/base/limits.js';
import { checkFetches } from '../e2e/scene.js';
import { Cluster } from '../lab/cluster.js';
import { fingerprint, writeTree } from '../lab/files.js';
import { bash, clientOf, startMount, startWeb } from '../lab/gateway.js';
import { needs } from '../lab/needs.js';
import { until } from '../lab/until.js';
import { SeededRandom } from '../sim/random.js';

t.test(
  'a WebDAV server is attached, and a folder exposed, for commands, the gateway and the mount',
  needs('rclone', 'root', 'fusermount'),
  async (t) => {
    const cluster = await Cluster.start({ nodes: 1 }, t);
    const content = new SeededRandom(1).bytes(3 * MIB);
    const served = writeTree({ 'a b/ü#.txt': 'odd', big: content });
    const exposed = writeTree({ 'a b/ü#.txt': 'odd', big: content });
    const server = cluster.spawn([
      'rclone',
      'serve',
      'webdav',
      served,
      '--addr',
      '127.0.0.1:0',
      '--user',
      'u',
      '--pass',
      'p@ss',
      '--config',
      '/dev/null',
      '--dir-cache-time',
      '0s',
    ]);
    const address = await until('it listens', () => /127\.0\.0\.1:\d+/.exec(server.stderr)?.[0]);
    t.match(await cluster.run('attach', `http://u:wrong@${address}/`, '/attached'), {
      code: 1,
      stderr: /401/,
    });
    await cluster
      .launch(['attach', '-', '/attached'], { input: `http://u:p%40ss@${address}/\r\n` })
      .succeeded();
    const owner = cluster.launch(['expose', exposed, '/exposed']);
    await until('it is exposed', () => owner.stdout.includes('Exposing'));
    const { url } = await startWeb(cluster);
    const { folder } = await startMount(t, (args) => cluster.launch(args));
    const dav = clientOf(url, await cluster.ok('token'));

    for (const [name, local] of [
      ['attached', served],
      ['exposed', exposed],
    ]) {
      await cluster.launch(['put', '-', `/${name}/new/deep/copy`], { input: content }).succeeded();
      t.equal(
        (await dav('MOVE', `/dav/${name}/big`, { destination: `/dav/${name}/new/moved` })).status,
        201,
      );
      t.ok(
        (await dav('GET', `/dav/${name}/new/moved`, { range: 'bytes=1000-2000000' })).body.equals(
          content.subarray(1000, 2_000_001),
        ),
      );
      t.equal(
        await bash(
          `cd ${name}; cat a*/*; cmp new/moved new/deep/copy; echo mounted > m; mkdir n; mv m n; rm -r new/deep; sync .`,
          folder,
        ),
        'odd',
      );
      t.same(
        fingerprint(local),
        fingerprint(writeTree({ 'a b/ü#.txt': 'odd', 'new/moved': content, 'n/m': 'mounted\n' })),
        name,
      );
      const move = async (from: string, to: string) =>
        (await dav('MOVE', `/dav${from}`, { destination: `/dav${to}` })).status;
      t.same(
        [await move(`/${name}/new`, `/${name}/n`), await move(`/${name}/n`, '/taken')],
        [409, 502],
        'nothing is removed for a move',
      );
      await checkFetches(t, cluster, `/${name}`, local);
    }
    t.match(await cluster.ok('ls', '-l', '/'), /attached {2}\(not protected by the cluster\)/);
    t.notMatch((await cluster.ok('audit')) + cluster.logs(), /p(@|%40)ss/);

    const reader = cluster.launch(['expose', '--read-only', writeTree({ f: 'f' }), '/shown']);
    await until('it is exposed', () => reader.stdout.includes('Exposing'));
    await until('it shows', async () => (await bash('ls', folder)).includes('shown'));
    t.match(
      await bash('for name in f g; do tee shown/$name 2>&1 </dev/null || true; done', folder),
      /^(.*Permission denied\n){2}$/,
    );

    const bob = cluster.device('bob');
    await bob.ok('login', (await cluster.ok('invite', 'user', 'bob')).trim());
    t.match(await bob.run('attach', `http://u:p%40ss@${address}/`, '/home/bob/mine'), {
      code: 1,
      stderr: /role admin/,
    });
    await Promise.all([server.stop(), owner.stop('SIGINT')]);
    t.match(await cluster.ok('ls', '-l', '/'), /exposed {2}\(offline, not protected/);
    for (const name of ['attached', 'exposed'])
      t.match(await cluster.run('cat', `/${name}/a b/ü#.txt`), {
        code: 0,
        stdout: 'odd',
        stderr: /comes from the cache/,
      });
    t.match(await cluster.run('cat', '/attached/never'), { code: 1, stderr: /offline/ });
  },
);
