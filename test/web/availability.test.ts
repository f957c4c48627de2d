/**
 * Policies and the week on real nodes, through the commands and in a browser. One lab serves both, to save its start.
 */
import t from 'tap';
import { shellWord } from '../../src/base/text.js';
import { SHORT_DAY_NAMES } from '../../src/base/values/dates.js';
import { type AvailabilityReport, connect } from '../../src/index.js';
import { flawsOf, startBrowser, userOf } from '../lab/browser.js';
import { Cluster } from '../lab/cluster.js';
import { startWeb } from '../lab/gateway.js';
import { needs } from '../lab/needs.js';
import { LANSTORE } from '../lab/process.js';
import { recordWeek } from '../lab/recorded-week.js';
import { SeededRandom } from '../sim/random.js';

const STAYING = [1, 2, 3];
const OTHERS = [4, 5, 6, 7];
/** The day with no record is not today, for which the leader could make one. */
const DARK_DAY = new Date().getUTCDay() === 0 ? 'Sat' : 'Sun';
const LESS_MARGIN = /a write to \/\w+ survives 1 failure and not 2/;

const cluster = await Cluster.start({ nodes: 7 }, t);
const store = await connect({ home: cluster.home, interface: 'lo', cache: false });
t.teardown(() => store.close());
const json = async (...args: string[]) => JSON.parse(await cluster.ok(...args, '--json'));
const random = new SeededRandom(1);

t.test('a new cluster', async (t) => {
  t.match(await cluster.ok('availability'), /no files yet[^]*too early to tell[^]*No hour is rec/);
  await store.writeFile('/courses/algebra/notes', random.bytes(300_000));
  await store.writeFile('/scratch/run', random.bytes(200_000));
  t.match(
    await cluster.ok('availability'),
    /all 2 files can be read[^]*Leave these 3 PCs on, and \/courses is there all night/,
  );
  t.match(await cluster.run('policy', 'set', '/courses', '--available', 'always'), {
    code: 1,
    stderr: /needs 3 machines that stay on.* there are none/,
  });
  for (const flags of [[], ['--available', 'often'], ['--margin', '0']])
    t.has(await cluster.run('policy', 'set', '/courses', ...flags), { code: 2 });
  await t.rejects(store.setPolicy('/courses', {}), { code: 'invalid-argument' });
  await t.rejects(store.setPolicy('/courses', { margin: 1.5 }), { code: 'invalid-argument' });
  await t.rejects(store.getPolicy('/missing'), { code: 'not-found' });
  t.same(await json('policy', 'list'), []);
  t.match(await cluster.ok('config', 'set', '--help'), /overhead\.max \(default: 2\)\n +The most/);
});

t.test('a recorded week', async (t) => {
  await store.setSetting('timezone', 'UTC');
  await recordWeek(cluster, (day, hour) => {
    if (SHORT_DAY_NAMES[day] === DARK_DAY) return [];
    return day < 5 && hour >= 8 && hour < 18 ? [...STAYING, ...OTHERS] : STAYING;
  });
  for (const number of STAYING) cluster.serve(number, '--always-on');
  for (const number of OTHERS) cluster.serve(number);
  await cluster.untilUp();
  await cluster.untilStatus(
    'the marks are known',
    ({ nodes }) => nodes.filter(({ alwaysOn }) => alwaysOn === 'marked').length === 3,
  );
  const text = await cluster.ok('availability');
  t.match(text, 'mon-fri 08:00-18:00 (learnt, time zone UTC)');
  t.match(text, /^Mon ( 0 ){8}\[# ( # ){8} #\]( 0 ){5} 0$/m);
  t.match(text, `\n${DARK_DAY}${'  .'.repeat(24)}\n`);
  t.match(text, /100% readable in the open hours, 0% readable at other times/);
  t.match(text, /pc-1, pc-2 and pc-3 stay on\. To have \/courses there all night/);
});

t.test('policy set tells the costs first', needs('script'), async (t) => {
  // The folder is empty, so that no data is on the move when the next case begins.
  await store.mkdir('/exams/algebra', { parents: true });
  const set = ['policy', 'set', '/exams', '--available', 'always', '--margin', '1'];
  t.match(await cluster.ok(...set, '--dry-run'), /^Disk: [^]*Writes: [^]*Nothing has changed/);
  const onTerminal = (input: string, ...flags: string[]) => {
    const command = [...LANSTORE, ...set, ...flags].map(shellWord).join(' ');
    return cluster.spawn(['script', '-qec', command, '/dev/null'], {
      input,
      env: { TERM: 'xterm' },
    }).result;
  };
  t.match(await onTerminal('n\n'), {
    code: 1,
    stdout: /Disk: [^]*anyway\?[^]*Nothing has changed/,
  });
  t.same(await store.listPolicies(), []);
  t.match(await onTerminal('', '--yes'), { code: 0, stdout: /now has the policy always/ });
  t.match(await json('policy', 'get', '/exams/algebra'), {
    available: 'always',
    setOn: '/exams',
    margin: 1,
  });
  t.match(await cluster.ok('policy', 'list'), /^\/exams +always +1 /m);
  t.match(await cluster.run(...set), { code: 0, stdout: /^Disk: /, stderr: LESS_MARGIN });
  t.match(await cluster.ok('policy', 'unset', '/exams'), /open-hours \(the default\)\.\n$/);
});

t.test('the dashboard', needs('chromium'), async (t) => {
  const { open, faults } = await startBrowser(t);
  const page = await open((await startWeb(cluster)).link);
  const { click, dialog, fill, go, sees } = userOf(page);
  const cell = (title: RegExp) => page.getByTitle(title).waitFor();
  await sees('2 of 2');
  t.same(await flawsOf(page, 'availability-overview'), []);
  await go('Availability');
  await sees('Open hours: mon-fri 08:00-18:00 (learnt, time zone UTC).');
  await cell(/^Mon 09:00: open, 100% of the files/);
  await cell(/^Mon 02:00: 0% of the files, with 42.8% of the machines on/);
  await cell(new RegExp(`^${DARK_DAY} 12:00: no record`));
  await sees(/To have \/courses there all night/);
  t.same(await page.locator('.notice code').allInnerTexts(), [
    'lanstore policy set /courses --available always',
  ]);

  await click('Set a policy');
  await fill({ Folder: '/courses', Margin: '5' });
  await click('Show the costs');
  await sees(/with a margin of 5 needs 6 machines/);
  t.same(await flawsOf(page, 'availability-form'), []);
  await fill({ Margin: '1' });
  await click('Show the costs');
  await sees(LESS_MARGIN);
  t.same(await flawsOf(page, 'availability-costs'), []);
  t.same(await store.listPolicies(), [], 'nothing changes before the user agrees');
  await click('Set the policy');
  await sees('/courses now has the policy always.');
  await cluster.untilStatus(
    'the data and the seats have followed',
    ({ always, warnings, repair }) =>
      always?.bytesLeft === 0 && warnings.length + repair.packsLeft === 0,
  );

  await go('Files');
  await click('More about courses');
  await sees('(set on this folder)');
  t.same(await flawsOf(page, 'availability-details'), []);
  await dialog().getByRole('link', { name: 'When it can be read' }).click();
  await cell(/^Mon 02:00: 100% of the files/);

  await page.setViewportSize({ width: 1400, height: 1100 });
  await cluster.kill(...OTHERS);
  await cluster.untilStatus(
    'it is night',
    ({ files, leader }) => leader && files?.unreadable === 1,
  );
  await go('Show all files');
  await page.reload();
  await sees(/1 of 2 files can be read \(50%\), and 1 cannot\. Switch on any/);
  t.same(await flawsOf(page, 'availability-light'), []);
  await click('Switch to the dark theme');
  t.same(await flawsOf(page, 'availability-dark'), []);
  await page.setViewportSize({ width: 360, height: 1900 });
  t.same(await flawsOf(page, 'availability-phone'), []);

  await go('Overview');
  await sees('1 of 2');
  const overview = await page.locator('main').innerText();
  t.match(overview, /Files at risk\s+\/scratch\/run\s+Unreadable[^]*Packs by margin/);
  t.notMatch(overview.split('Packs by margin')[0], /\bpacks?\b/, 'files come before packs');
  t.equal(overview.match(/1 file is unreadable[.:] switch on/gi)?.length, 1, 'it is said once');
  await go('Availability');

  const report: AvailabilityReport = await json('availability', '/scratch');
  t.match(report, { files: { total: 1, unreadable: 1 }, alwaysOn: ['pc-1', 'pc-2', 'pc-3'] });
  t.match(await cluster.ok('availability'), /^Switch on +any \d of pc-/m);
  const status = await cluster.ok('status');
  t.match(status, /^Files +1 of 2 files can be read/m);
  t.match(
    status,
    /^Always on +pc-1, pc-2 and pc-3\nPolicies +folders with always: their data surv/m,
  );

  await click('Unset the policy of /courses');
  await sees(/Give \/courses the policy open-hours \(the default\)\?/);
  await click('Unset the policy');
  await sees('No folder that you may read has a policy of its own.');
  t.same(faults, []);
});
