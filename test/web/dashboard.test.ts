import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { connect } from '../../src/index.js';
import { checkFetches } from '../e2e/scene.js';
import { drop, flawsOf, startBrowser, userOf } from '../lab/browser.js';
import { Cluster } from '../lab/cluster.js';
import { scratchFolder, writeTree } from '../lab/files.js';
import { ask, bash, startWeb } from '../lab/gateway.js';
import { needs } from '../lab/needs.js';
import { until } from '../lab/until.js';
import { checkUserMistakes } from './user-mistakes.js';

/** The dashboard in a real browser, on five real nodes. Each part builds on the one before. */

const HOSTILE = `<img src=x onerror="window.ran=1"> #%?&'.txt`;
const PHONE = { viewport: { width: 360, height: 740 }, isMobile: true, hasTouch: true };

t.test('the dashboard', needs('chromium', 'ffmpeg'), async (t) => {
  const media = scratchFolder();
  const [cluster, { open, faults }] = await Promise.all([
    Cluster.start({ nodes: 5, serveFlags: ['--zone', '<b>Room 1'] }, t),
    startBrowser(t),
    bash(
      'ffmpeg -v error -f lavfi -i testsrc2=size=320x180:rate=10:duration=60 -c:v libx264 -preset ultrafast -qp 8 -g 10 -pix_fmt yuv420p talk.mp4',
      media,
    ),
  ]);
  const store = await connect({ home: cluster.home, interface: 'lo', cache: false });
  t.teardown(() => store.close());
  const web = await startWeb(cluster);
  const page = await open(web.link);
  const { go, click, fill, submit, close, sees, secret, dialog } = userOf(page);
  const headline = (name: RegExp, on = page) =>
    on.getByRole('heading', { level: 1, name }).waitFor();
  const tile = (name: string) => page.locator('.machine', { hasText: name });
  const text = async (path: string) => String(await store.readFile(path));

  await t.test('the link signs in, and the top line says that the data is safe', async (t) => {
    await headline(/^Safe: any 2 more machines can fail/);
    t.match(
      await tile('leader').innerText(),
      /pc-\d\s+up\s+leader\s+\d+\.\d+\.\d+\s+Disk\s+\d+%\s+Load/,
    );
    t.match(await page.locator('.room h3').innerText(), '<b>Room 1 5 of 5 up');
  });

  await t.test('a dropped video is stored with progress, plays and seeks', async (t) => {
    await go('Files');
    await click('New folder');
    await submit('Make it', { Name: 'course' });
    await go('course');
    await sees('This folder is empty');
    const session = await page.context().newCDPSession(page);
    const throttle = (uploadThroughput: number) =>
      session.send('Network.emulateNetworkConditions', {
        offline: false,
        latency: 0,
        downloadThroughput: -1,
        uploadThroughput,
      });
    await throttle(50_000);
    await drop(page, [join(media, 'talk.mp4')]);
    await sees(/^[1-9]\d?%$/);
    t.same(await flawsOf(page, 'uploading'), []);
    await throttle(-1);
    await sees(/^1 file stored$/);
    t.ok((await store.readFile('/course/talk.mp4')).equals(readFileSync(join(media, 'talk.mp4'))));

    await click('talk.mp4');
    const video = (test: string) =>
      until(test, () => page.evaluate(`((video) => ${test})(document.querySelector('video'))`));
    await video('video.currentTime > 0.2');
    await video('video.currentTime = 45');
    await video('video.currentTime > 45.2 && !video.seeking');
    t.same(await video('[video.videoWidth, video.error, video.played.start(1)]'), [320, null, 45]);
    t.same(await flawsOf(page, 'player'), []);
    await close();
  });

  await t.test('a dropped tree comes back whole, and names stay text', async (t) => {
    const source = writeTree({
      [`tree/${HOSTILE}`]: 'odd',
      'tree/a/b/empty': '',
      'tree/page.html': '<script>window.ran=1</script>',
    });
    await drop(page, [join(source, 'tree')]);
    await sees(/^3 files stored$/);
    await checkFetches(t, cluster, '/course/tree', join(source, 'tree'));
    await go('tree');
    const [download] = await Promise.all([
      page.waitForEvent('download'),
      go(`Download ${HOSTILE}`),
    ]);
    t.equal(readFileSync(await download.path(), 'utf8'), 'odd');
    t.same(await flawsOf(page, 'files'), []);
    t.equal(await page.evaluate('window.ran'), undefined);
    const stored = await open(web.link);
    await stored.goto(`${web.url}/dav/course/tree/page.html`);
    t.same(await stored.evaluate('[window.ran, origin]'), [undefined, 'null']);
    await stored.close();
    await go('course');
  });

  await t.test('replacing is asked for and makes a version, which can be restored', async (t) => {
    await store.writeFile('/course/notes.txt', 'first');
    await sees('notes.txt');
    await page
      .locator('input[type=file]:not([webkitdirectory])')
      .setInputFiles({ name: 'notes.txt', mimeType: 'text/plain', buffer: Buffer.from('second') });
    await sees('has notes.txt already');
    t.equal(await text('/course/notes.txt'), 'first');
    await click('Replace');
    await sees(/^1 file stored$/);
    t.equal(await text('/course/notes.txt'), 'second');
    await click('More about notes.txt');
    await click('Restore version 1');
    await dialog().getByRole('button', { name: 'Restore version 2' }).waitFor();
    t.equal(await text('/course/notes.txt'), 'first');
    t.same(await flawsOf(page, 'versions'), []);
  });

  await t.test(
    'a rename replaces nothing, and a deleted file comes back from the trash',
    async (t) => {
      await click('Rename');
      await fill({ 'New name': 'talk.mp4' });
      await click('Rename');
      await sees('/course/talk.mp4 exists already');
      await submit('Rename', { 'New name': 'read me.txt' });
      await page.locator('dialog').waitFor({ state: 'detached' });
      await click('More about read me.txt');
      await click('Delete');
      await submit('Delete');
      await t.rejects(store.stat('/course/read me.txt'), { code: 'not-found' });
      await go('Trash');
      await click('Restore /course/read me.txt');
      await sees('The trash is empty');
      t.equal(await text('/course/read me.txt'), 'first');
    },
  );

  await t.test('a share link works until it is revoked', async (t) => {
    await page.goto(`${web.url}/#/files/course`);
    await click('Share read me.txt');
    await submit('Make a link');
    const link = (await secret()).slice(web.url.length);
    t.equal((await ask(web.url, 'GET', link)).text, 'first');
    await close();
    await go('Links');
    await click('Revoke the link to /course/read me.txt');
    await sees('Nothing is shared');
    t.equal((await ask(web.url, 'GET', link)).status, 404);
  });

  const ann = cluster.device('ann');
  await t.test('users, roles, quotas and grants are managed', async (t) => {
    await go('People');
    await click('Invite a user');
    await submit('Make an invite', { Name: 'ann', Roles: 'students, guests' });
    await ann.ok(...(await secret()).split(' ').slice(1));
    await close();
    await click('Manage ann');
    await click('Take away the role guests');
    await click('Set the quota');
    await submit('Save', { Quota: '1 MiB' });
    await dialog().getByText('1.0 MiB').waitFor();
    await until(
      'the role is gone',
      async () => (await store.access.user('ann')).roles.length === 1,
    );
    t.match(await store.access.user('ann'), { roles: ['students'], quotaBytes: 2 ** 20 });
    t.same(await flawsOf(page, 'user'), []);
    await close();
    for (const Who of ['role:students', 'role:everyone']) {
      await click('Grant access');
      await submit('Grant', { Who, Path: '/course', Until: '2999-01-01' });
    }
    await click('Revoke role:everyone on /course');
    await sees('role:everyone has no grant');
    t.match(await store.access.grants(), {
      length: 1,
      0: { grantee: 'role:students', access: 'read', path: '/course', until: '2999-01-01' },
    });
    t.same(await flawsOf(page, 'people'), []);
  });

  await t.test('a user signs in on a phone, and gets only her own rights', async (t) => {
    const phone = await open(web.url, { ...PHONE, colorScheme: 'dark' });
    const her = userOf(phone);
    t.same(await flawsOf(phone, 'phone-sign-in'), []);
    await phone.getByLabel('Token').fill(await ann.ok('token').then((token) => token.trim()));
    await her.click('Sign in');
    await headline(/^ann$/, phone);
    t.same(await phone.locator('.side a').allInnerTexts(), [
      'Overview',
      'Availability',
      'Files',
      'Links',
      'Trash',
    ]);
    await phone
      .locator('input[type=file]:not([webkitdirectory])')
      .setInputFiles(join(media, 'talk.mp4'));
    await her.sees('0 files stored, 1 failed');
    t.match(await phone.locator('.problem').innerText(), /quota/);
    await phone.goto(`${web.url}/#/files/course/tree`);
    await her.sees('page.html');
    t.equal(await phone.getByRole('button', { name: 'New folder' }).count(), 0);
    t.same(await flawsOf(phone, 'phone-files'), []);
    await her.go('Overview');
    await phone.locator('.chart canvas').nth(2).waitFor();
    t.equal(await phone.getByRole('button', { name: /Add machines|Scrub/ }).count(), 0);
    t.same(await flawsOf(phone, 'phone-overview'), []);

    await click('Manage ann');
    await click('Disable');
    await submit('Disable');
    await headline(/^Sign in$/, phone);
    await close();
    await phone.close();
  });

  await t.test(
    'a setting is changed with the keyboard alone, and a bad value is explained',
    async (t) => {
      await go('Settings');
      await sees('repair.after');
      t.notOk((await page.locator('td small').allInnerTexts()).includes(''), 'each is explained');
      const focused = () => page.evaluate('document.activeElement.ariaLabel');
      for (let tabs = 0; tabs < 40 && (await focused()) !== 'Change gc.grace'; tabs++)
        await page.keyboard.press('Tab');
      await page.keyboard.press('Enter');
      await dialog().waitFor();
      const enter = async (value: string) => {
        await page.keyboard.press('Control+A');
        await page.keyboard.type(`${value}\n`);
      };
      await enter('soon');
      await sees('"soon" is not a duration');
      t.same(await flawsOf(page, 'setting'), []);
      await enter('2h');
      await dialog().waitFor({ state: 'detached' });
      t.same([(await store.getSettings())['gc.grace'], await focused()], ['2h', 'Change gc.grace']);
    },
  );

  await checkUserMistakes(t, {
    cluster,
    store,
    page,
    url: web.url,
    gateway: web.process.child,
    open,
  });

  await t.test(
    '200 machines stay readable, and can be searched and walked with the arrows',
    async (t) => {
      const large = await open(web.link);
      // Only the count is made up: so many processes would not fit a test.
      await large.route('**/api/status', async (route) => {
        const json = await (await route.fetch()).json();
        const { nodes } = json.result;
        json.result.nodes = Array.from({ length: 200 }, (_, at) => ({
          ...nodes[at % nodes.length],
          name: `pc-${at + 1}`,
          zone: `Room ${1 + Math.floor(at / 40)}`,
          ...(at % 33 === 6 && { state: 'down', lastSeenMs: 4_000_000 }),
        }));
        await route.fulfill({ json });
      });
      await large.getByRole('button', { name: /^pc-41\b/ }).press('ArrowRight');
      t.match(await large.locator(':focus').innerText(), /^pc-42\b/);
      t.equal(
        await large.evaluate(
          `[...document.querySelectorAll('.machine .line, .machine strong')].filter((one) => one.scrollWidth > one.clientWidth).length`,
        ),
        0,
        'nothing is cut off',
      );
      await large.getByLabel('Find a machine').fill('room 1');
      t.same(await flawsOf(large, 'large'), []);
      await userOf(large).click('Need attention (6)');
      t.same(await large.locator('.machine strong').allInnerTexts(), ['pc-7', 'pc-40']);
      await large.unrouteAll({ behavior: 'ignoreErrors' });
      await large.close();
    },
  );

  await t.test('a machine is invited, drained and removed, and a scrub runs', async (t) => {
    await go('Overview');
    await click('Add machines');
    await submit('Make an invite');
    cluster.serve(6, '--join', (await secret()).split(' ').at(-1) ?? '');
    await close();
    await click('Scrub');
    await cluster.untilStatus('all have scrubbed', ({ nodes }) =>
      nodes.every(({ scrub }) => scrub?.number),
    );
    await tile('pc-6').click();
    await click('Drain');
    await submit('Drain');
    await click('Remove');
    await submit('Remove');
    await tile('pc-6').waitFor({ state: 'detached' });
    t.equal((await store.status()).nodes.length, 5);
    await headline(/^Safe: any 2 more/);
    t.same(await flawsOf(page, 'overview'), []);
  });

  await t.test('the page changes when the leader is killed', async (t) => {
    const [leader] = await cluster.mostImportant(1);
    await click('Switch to the dark theme');
    await cluster.kill(leader);
    await tile(`pc-${leader}`)
      .filter({ hasText: /down[^]*Seen .* ago/ })
      .waitFor();
    await sees('4 of 5');
    await page
      .getByRole('region', { name: 'Files at risk' })
      .getByText('/course/talk.mp4')
      .waitFor();
    await page.locator('.events').getByText(`pc-${leader} is down`).waitFor();
    t.match(await page.locator('.margins').innerText(), /Survives 1 more/);
    t.match(await page.locator('h1').innerText(), /1 more/);
    t.same(await flawsOf(page, 'degraded-dark'), []);
  });

  await t.test(
    'without a quorum it says what to switch on, also in a gateway that starts now',
    async (t) => {
      await cluster.kill(...(await cluster.mostImportant(2)));
      const [late] = await Promise.all([
        startWeb(cluster),
        headline(/unreadable: switch on pc-\d/),
      ]);
      await sees('a machine that has no leader');
      t.same(await flawsOf(page, 'no-quorum-dark'), []);
      const other = await open(late.link);
      await headline(/unreadable: switch on pc-\d/, other);
      await userOf(other).click('Wake them');
      t.match(await other.locator('.toast').first().innerText(), /pc-\d/);
      await other.close();
    },
  );

  await t.test('it does not show an old answer as the present one', async (t) => {
    web.process.child.kill('SIGSTOP');
    await headline(/^Out of date: no answer since/);
    t.match(await page.title(), /^Out of date/);
    t.same(await flawsOf(page, 'stale'), []);
    web.process.child.kill('SIGCONT');
    await headline(/unreadable/);
  });

  t.same(faults, [], 'no script failed, and nothing was asked of another origin');
});
