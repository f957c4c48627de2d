import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { present } from '../../src/base/errors.js';
import { VERSION } from '../../src/base/system/version.js';
import { type ClusterEvent, connect } from '../../src/index.js';
import { DAY_MS } from '../../src/base/values/units.js';
import { Cluster } from '../lab/cluster.js';
import { clientOf } from '../lab/gateway.js';
import { needs } from '../lab/needs.js';
import { Process } from '../lab/process.js';
import { until } from '../lab/until.js';

/** What monitors see of a real cluster: the metrics, the alerts, `status --check` and `events`. */

const RULES = fileURLToPath(new URL('../../monitoring/alerts.yml', import.meta.url));
const CASES = fileURLToPath(new URL('alert-cases.yml', import.meta.url));
const ZONE = 'Room "12" \\ east';

const promtool = (args: string[], input?: string) =>
  new Process(['promtool', ...args], { input }).result;
const found = (text: string, pattern: RegExp) => [...new Set(text.match(pattern))].sort();

const cluster = await Cluster.start(
  { nodes: 2, serveFlags: ['--http', '127.0.0.1:0', '--zone', ZONE, '--always-on'] },
  t,
);
const store = await connect({ home: cluster.home, interface: 'lo' });
t.teardown(() => store.close());
await store.writeFile('/file', 'content');
const { nodes } = await until('the cluster is safe', async () => {
  const status = await store.status();
  return status.verdict.level === 'safe' && status;
});
const scraper = clientOf(
  present(nodes[0].http),
  await store.access.createToken({ readOnly: true }),
);
const scrape = async () => (await scraper('GET', '/metrics')).text;

t.test('the metrics and the alerts satisfy promtool', needs('promtool'), async (t) => {
  await store.mkdir('/nights');
  await store.setPolicy('/nights', { available: 'always' });
  const metrics = await scrape();
  await store.unsetPolicy('/nights');
  t.match(metrics, 'lanstore_always_writable 1\n');
  const rules = readFileSync(RULES, 'utf8');
  t.has(await promtool(['check', 'metrics'], metrics), { code: 0, stderr: '' });
  t.has(await promtool(['check', 'rules', '--lint-fatal', RULES]), { code: 0, stderr: '' });
  t.has(await promtool(['test', 'rules', CASES]), { code: 0, stderr: '' });
  t.same(found(readFileSync(CASES, 'utf8'), /LanStore\w+/g), found(rules, /LanStore\w+/g));
  const selectors = found(rules, /lanstore_\w+(\{.*?\})?/g);
  t.ok(selectors.length > 10);
  t.same(
    selectors.filter((one) => ![' ', '{'].some((next) => metrics.includes(`\n${one}${next}`))),
    [],
    'every series that a rule selects exists',
  );
});

t.test('a safe cluster', async (t) => {
  const metrics = await scrape();
  for (const line of [
    'lanstore_verdict{level="safe"} 1\n',
    'lanstore_files{state="readable"} 1\nlanstore_files{state="unreadable"} 0\n',
    'lanstore_node_always_on{node="pc-2"} 1\n',
    'lanstore_lab_open 1\n',
    'lanstore_packs_by_margin{tolerates="1"} 1\n',
    `zone=${JSON.stringify(ZONE)},version="${VERSION}"} 1\n`,
    /^lanstore_node_sent_bytes_total\{node="pc-2"\} [1-9]/m,
    /^lanstore_node_memory_ratio\{node="pc-2"\} 0\.\d/m,
  ])
    t.match(metrics, line);
  t.notMatch(metrics, /^lanstore_always_/m, 'no folder has that policy');
  t.match(await cluster.ok('status'), /^Safe: any 1 more machine can fail\n/);
  t.match(await cluster.ok('status', '--check'), /^LANSTORE OK - Safe: .* \| tolerates=1 .*\n$/);
  t.match(await cluster.ok('events'), /^TIME +LEVEL +EVENT\n[^]* info +pc-2 has joined\.\n/);
  t.has(await cluster.run('events', '--limit', '0'), { code: 2 });
});

t.test('a warning, no quorum, and no answer', async (t) => {
  await store.setSetting('code', '1+0');
  t.match(await cluster.run('status', '--check'), {
    code: 1,
    stdout: /^LANSTORE WARNING - No red/,
  });
  await store.setSetting('code', 'auto');
  await until('there is a sample', async () => (await store.readHistory('hour')).length > 0);
  await until('both nodes vote', async () =>
    (await store.status()).nodes.every(({ role }) => role !== 'learner'),
  );

  const inThreeDays = new Date(Date.now() + 3 * DAY_MS);
  const farDay = inThreeDays.toLocaleDateString('en', { weekday: 'short' });
  await store.setSetting('availability.hours', `${farDay} 10:00-11:00`);

  await cluster.kill(2);
  await until('there is no leader', async () => (await store.status()).leader === null);
  const [check, events, metrics, byAddress] = await Promise.all([
    cluster.run('status', '--check'),
    cluster.ok('events', '--json'),
    scrape(),
    cluster.device('new').run('status', '--check'),
  ]);
  t.match(check, { code: 2, stdout: /^LANSTORE CRITICAL - No quorum.*switch on pc-2 \| .*\n$/ });
  t.equal(check.stderr, '');
  t.ok((JSON.parse(events) as ClusterEvent[]).some(({ kind }) => kind === 'quorum-lost'));
  t.match(metrics, 'lanstore_needed_nodes{purpose="quorum"} 1\n');
  t.match(metrics, 'lanstore_lab_open 0\n');
  t.match(byAddress, { code: 3, stdout: /^LANSTORE UNKNOWN - .*\n$/ });
});
