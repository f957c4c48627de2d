import t from 'tap';
import { MIB } from '../../src/base/limits.js';
import { checkFetches } from '../e2e/scene.js';
import { Cluster } from '../lab/cluster.js';
import { scratchFolder, writeTree } from '../lab/files.js';
import { bash, startWeb } from '../lab/gateway.js';
import { needs } from '../lab/needs.js';
import { SeededRandom } from '../sim/random.js';

/** Other people's programs against the gateway. */

const cluster = await Cluster.start({ nodes: 3 }, t);
const { url } = await startWeb(cluster);
const token = (await cluster.ok('token')).trim();
const env = { URL: `${url}/dav/`, TOKEN: token };
const random = new SeededRandom(1);
const sample = () =>
  writeTree({
    'a b/ü #%?&+.txt': 'odd',
    'deep/er/big': random.bytes(3 * MIB),
    empty: '',
    gone: 'soon',
  });

t.test('litmus', needs('litmus'), async (t) => {
  const output = await bash('litmus -k "$URL" user "$TOKEN"', scratchFolder(), env);
  t.same(
    [...output.matchAll(/summary for `(\w+)'.* (\d+) failed/g)].map(
      ([, suite, failed]) => `${suite} ${failed}`,
    ),
    ['basic 0', 'copymove 0', 'props 0', 'locks 0', 'http 0'],
    output,
  );
  t.notMatch(output, /WARNING|SKIPPED/);
});

t.test('rclone copies, checks and syncs', needs('rclone'), async (t) => {
  const source = sample();
  const remote = {
    ...env,
    RCLONE_CONFIG: '/dev/null',
    RCLONE_WEBDAV_URL: env.URL,
    RCLONE_WEBDAV_VENDOR: 'owncloud',
    RCLONE_CHECKSUM: 'true',
    RCLONE_WEBDAV_BEARER_TOKEN: token,
  };
  await bash(
    `rclone copy . :webdav:rclone; rclone check --download . :webdav:rclone; rm gone; echo more >> empty; rclone sync . :webdav:rclone; rclone check --download . :webdav:rclone`,
    source,
    remote,
  );
  await checkFetches(t, cluster, '/rclone', source);

  // Edits that keep the size and the time, also of a file that did not come by WebDAV.
  await cluster.launch(['put', '-', '/rclone/deep/other'], { input: 'one' }).succeeded();
  const editing = `echo -n two > deep/other; touch -r empty "$STAMP"; echo MORE > empty; touch -r "$STAMP" empty
    rclone sync . :webdav:rclone; rclone check . :webdav:rclone 2>&1`;
  const output = await bash(editing, source, { ...remote, STAMP: `${scratchFolder()}/time` });
  t.match(output, /0 differences/);
  t.notMatch(output, /hash/i);
  await checkFetches(t, cluster, '/rclone', source);
});

t.test('davfs2 mounts it', needs('root', 'mount.davfs', 'unshare'), async (t) => {
  const source = sample();
  const work = writeTree({ 'davfs2.conf': 'delay_upload 0\nbuf_size 64\n' });
  // In a namespace, so that the mount ends with the script.
  const script = `mkdir mount; printf 'user\\n%s\\n' "$TOKEN" | mount.davfs -o "conf=$PWD/davfs2.conf" "$URL" mount; trap 'umount.davfs mount' EXIT
    cp -r "$SOURCE" mount/davfs; echo more | tee -a "$SOURCE/empty" >> mount/davfs/empty; rm "$SOURCE/gone" mount/davfs/gone
    for top in "$SOURCE" mount/davfs; do mv "$top/deep" "$top/moved"; done; diff -r "$SOURCE" mount/davfs`;
  await bash('unshare --mount bash -euc "$SCRIPT"', work, {
    ...env,
    SOURCE: source,
    SCRIPT: script,
  });
  await checkFetches(t, cluster, '/davfs', source);
});

t.test('ffmpeg decodes and seeks, also while m nodes are killed', needs('ffmpeg'), async (t) => {
  const folder = scratchFolder();
  const noise = '-v error -f lavfi -i nullsrc=s=320x240:r=10:d=20,noise=alls=100:allf=t -g 10';
  await bash(
    `ffmpeg ${noise} -c:v libx264 -preset ultrafast -qp 20 -pix_fmt yuv420p a.mp4; ffmpeg ${noise} -c:v libvpx -deadline realtime -cpu-used 16 -b:v 3M a.webm`,
    folder,
  );
  await cluster.ok('put', '-r', folder, '/video');
  const frames = (input: string, options: string) =>
    bash(`ffmpeg -v error -xerror ${options} -i "$INPUT" -f framemd5 -`, folder, { INPUT: input });
  const remote = (name: string) => `${url.replace('//', `//user:${token}@`)}/dav/video/${name}`;
  const compare = async (name: string, options: string) => {
    const [theirs, ours] = await Promise.all([
      frames(name, options),
      frames(remote(name), options),
    ]);
    t.ok(theirs.split('\n').length > 20 && ours === theirs, `${name} ${options}`);
  };
  for (const name of ['a.mp4', 'a.webm'])
    for (const options of ['', '-ss 13 -t 3']) await compare(name, options);
  const [leader] = await cluster.mostImportant(1);
  await Promise.all([
    compare('a.mp4', '-readrate 4'),
    compare('a.webm', '-readrate 4'),
    cluster.kill(leader),
  ]);
  await compare('a.mp4', '-ss 17');
});
