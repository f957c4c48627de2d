import { readdirSync, readFileSync } from 'node:fs';
import t from 'tap';
import { scratchFolder } from '../lab/files.js';
import { clientOf } from '../lab/gateway.js';
import { LANSTORE, Process } from '../lab/process.js';
import { until } from '../lab/until.js';

t.test('the commands that the demo suggests work, and Ctrl-C removes all of it', async (t) => {
  const folder = scratchFolder();
  const demo = new Process([...LANSTORE, 'demo'], { env: { TMPDIR: folder } });
  await until('it is ready', () => /Ctrl-C stops/.test(demo.stdout) || !demo.isRunning);
  t.match(demo.stdout, /Starting 6 nodes[^]*every byte is the same/);

  const link = new URL(/Open the dashboard: (\S+)/.exec(demo.stdout)?.[1] ?? '');
  const answer = await clientOf(link.origin, link.searchParams.get('token') ?? '')('GET', '/');
  t.match(answer, { status: 200, text: /<title>Dashboard/ });

  const lines = demo.stdout.split('\n').filter((line) => line.startsWith('  '));
  const script = [
    'set -e',
    'shopt -s expand_aliases',
    ...lines,
    'wc -c < "$LANSTORE_HOME/../copy.bin"',
  ].join('\n');
  const { stdout } = await new Process(['bash', '-c', script]).succeeded();
  t.match(stdout, /6 of 6 up[^]*consensus\.md[^]*16777216/);
  t.match(stdout, /127\.0\.0\.1:/);

  await demo.stop('SIGINT');
  t.same(readdirSync(folder), []);
});

t.test('the demo says why it ends when its last node is killed', async (t) => {
  const folder = scratchFolder();
  const demo = new Process([...LANSTORE, 'demo', '--nodes', '1'], { env: { TMPDIR: folder } });
  await until('it is ready', () => /Ctrl-C stops/.test(demo.stdout) || !demo.isRunning);
  const { pid } = demo.child;
  process.kill(parseInt(readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8')), 'SIGKILL');
  t.match((await demo.succeeded()).stdout, /All nodes have stopped/);
  t.same(readdirSync(folder), []);
});
