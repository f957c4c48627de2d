import type { ChildProcess } from 'node:child_process';
import { join } from 'node:path';
import type { Page } from 'playwright-core';
import type { Test } from 'tap';
import type { LanStore } from '../../src/index.js';
import { flawsOf, userOf } from '../lab/browser.js';
import type { Cluster } from '../lab/cluster.js';
import { writeTree } from '../lab/files.js';
import { until } from '../lab/until.js';

/** The part of the dashboard's test about users' mistakes, and about what the pages claim. It needs five nodes that are up. */

interface Scene {
  cluster: Cluster;
  store: LanStore;
  /** Signed in as the admin. */
  page: Page;
  url: string;
  /** The process that serves `url`. */
  gateway: ChildProcess;
  open(link: string): Promise<Page>;
}

const MIB = 2 ** 20;

/** Keeps requests from the gateway until `release`. */
async function hold(page: Page, pattern: string) {
  let release = () => {};
  const released = new Promise<void>((resolve) => (release = resolve));
  let count = 0;
  await page.route(pattern, async (route) => {
    count++;
    await released;
    // The page may have given the request up.
    await route.continue().catch(() => undefined);
  });
  return {
    reached: () => until(`${pattern} is held`, () => count > 0),
    async release() {
      release();
      await page.unrouteAll({ behavior: 'ignoreErrors' });
    },
  };
}

export async function checkUserMistakes(
  t: Test,
  { cluster, store, page, url, gateway, open }: Scene,
) {
  const { go, click, fill, submit, close, sees, dialog } = userOf(page);
  const setting = async (key: string) => (await store.getSettings())[key];
  const namesIn = async (folder: string) => {
    const names = [];
    for await (const { name } of store.list(folder)) names.push(name);
    return names;
  };
  const choose = (on: Page, files: Record<string, string | Buffer>) => {
    const folder = writeTree(files);
    return on
      .locator('input[type=file]:not([webkitdirectory])')
      .setInputFiles(Object.keys(files).map((name) => join(folder, name)));
  };
  const signIn = async (token: string) => {
    const other = await open(url);
    await other.getByLabel('Token').fill(token.trim());
    await userOf(other).click('Sign in');
    await other.locator('.account strong', { hasText: /\w/ }).waitFor();
    return other;
  };
  const dismissToasts = () =>
    page.evaluate(`document.querySelectorAll('.toast button').forEach((one) => one.click())`);

  await t.test('an ambiguous value is asked about, and the command warns of it', async (t) => {
    await go('Settings');
    await click('Change stale.limit');
    await fill({ Value: '600m' });
    await click('Save');
    await sees('"600m" is taken as 600 minutes');
    t.same(await flawsOf(page, 'question'), []);
    await page.keyboard.press('Escape');
    await dialog().getByRole('heading', { name: 'Change stale.limit' }).waitFor();
    t.equal(await setting('stale.limit'), '14d');
    await click('Save');
    await sees('Is this what you mean?');
    await click('Save anyway');
    await sees('stale.limit is saved');
    t.equal(await setting('stale.limit'), '600m');
    t.equal(await page.locator('.toast', { hasText: 'is taken as' }).count(), 0);

    const { stderr } = await cluster.launch(['config', 'set', 'stale.limit', '700m']).succeeded();
    t.match(stderr, /^lanstore: warning: "700m" is taken as 700 minutes.*700mo\.\n$/);
    await store.setSetting('stale.limit', '1 month');
    t.equal(await setting('stale.limit'), '30d');
    t.match(
      (await cluster.launch(['token', '--ttl', '6M']).succeeded()).stderr,
      /"6M" is taken as 6 minutes/,
    );
    const answer = await page.evaluate(async () => {
      const body = JSON.stringify({ uses: 1, ttl: '6M' });
      const headers = { 'content-type': 'application/json' };
      return (await fetch('/api/inviteNode', { method: 'POST', headers, body })).json();
    });
    t.match(answer, { warnings: [/"6M" is taken as 6 minutes/] });
  });

  await t.test('a code that would stop writes is asked about', async (t) => {
    await click('Change code');
    await fill({ Value: '3 + 7' });
    await click('Save');
    await sees('Is this what you mean?');
    t.match(await dialog().innerText(), /writ/i);
    t.same(await flawsOf(page, 'code-question'), []);
    await click('Go back');
    await click('Cancel');
    t.equal(await setting('code'), 'auto');
  });

  await t.test('a save that has been sent is not passed off as cancelled', async (t) => {
    await dismissToasts();
    const save = await hold(page, '**/api/setSetting');
    await click('Change upload.timeout');
    await fill({ Value: '7h' });
    await click('Save');
    await sees('too late to cancel');
    t.ok(await dialog().getByRole('button', { name: 'Cancel' }).isDisabled());
    t.same(await flawsOf(page, 'slow-save'), []);
    await page.keyboard.press('Escape');
    await sees('closing it did not cancel it');
    await save.release();
    await sees('upload.timeout is saved');
    t.equal(await setting('upload.timeout'), '7h');
    await dismissToasts();
  });

  await t.test('a second click does not hit the row that has moved up', async (t) => {
    await store.mkdir('/slips');
    for (const name of ['a', 'b', 'c']) {
      await store.writeFile(`/slips/${name}`, name);
      await store.remove(`/slips/${name}`);
    }
    await go('Trash');
    const restores: unknown[] = [];
    page.on('request', (request) => request.url().endsWith('/restore') && restores.push(request));
    const first = page.getByRole('button', { name: /^Restore/ }).first();
    const clickFirst = async () => {
      const row = await first.elementHandle();
      await first.click();
      return row;
    };
    await (await clickFirst())?.waitForElementState('hidden');
    await first.hover();
    await page.mouse.down({ clickCount: 2 });
    await page.mouse.up({ clickCount: 2 });

    // A tap is not counted as the second of two. So look, in the page, at what one would hit as the row goes.
    const hit = page.evaluate(`new Promise((resolve) => {
      const button = document.querySelector('td.actions button');
      const { x, y } = button.getBoundingClientRect();
      new MutationObserver(() => button.isConnected || resolve(document.elementFromPoint(x + 9, y + 9).tagName))
        .observe(document.querySelector('tbody'), { childList: true });
    })`);
    await clickFirst();
    t.equal(await hit, 'TD');
    t.same([restores.length, await namesIn('/slips')], [2, ['b', 'c']]);
    await dismissToasts();
  });

  await t.test('a name is not blank, and leads to no other folder', async (t) => {
    const refuses = async (verb: string, label: string, cases: Record<string, string>) => {
      for (const [typed, problem] of Object.entries(cases)) {
        await fill({ [label]: typed });
        await click(verb);
        await sees(problem);
      }
    };
    await page.goto(`${url}/#/files/slips`);
    await click('New folder');
    await refuses('Make it', 'Name', {
      '   ': 'only spaces',
      '../x': 'cannot contain "/"',
      '..': 'cannot be a name',
    });
    await close();
    await click('More about b');
    await click('Rename');
    await refuses('Rename', 'New name', {
      '  ': 'only spaces',
      ' ../x': 'give the whole path',
      '/slips/\u200b': 'only spaces',
    });
    await submit('Rename', { 'New name': 'd ' });
    await page.locator('dialog').waitFor({ state: 'detached' });
    t.same(await namesIn('/slips'), ['c', 'd']);
  });

  await t.test('a cancelled upload is reported as what became of it', async (t) => {
    // The gateway stores the first file, and the page does not hear of it.
    await page.route('**/dav/slips/stored', async (route) => {
      const { 'x-oc-mtime': mtime } = route.request().headers();
      await store.writeFile('/slips/stored', 'one', { mtime: new Date(1000 * Number(mtime)) });
    });
    const second = await hold(page, '**/dav/slips/unsent');
    await choose(page, { stored: 'one', unsent: 'two' });
    await second.reached();
    await until('the first is stored', async () => (await namesIn('/slips')).includes('stored'));
    await click('Cancel');
    await sees(/^1 file stored, 1 cancelled$/);
    t.same(await flawsOf(page, 'cancelled'), []);
    await second.release();
    t.same(await namesIn('/slips'), ['c', 'd', 'stored']);
    await click('Try again');
    await sees(/^1 file stored$/);
    t.equal(String(await store.readFile('/slips/unsent')), 'two');

    // All bytes reach the socket of a gateway that is slow to read them.
    await page.route('**/dav/slips/sent', (route) => {
      gateway.kill('SIGSTOP');
      return route.continue();
    });
    try {
      await choose(page, { sent: 'three' });
      await sees(/^storing$/);
      await click('Cancel');
      await sees('too late to cancel');
    } finally {
      gateway.kill('SIGCONT');
    }
    await sees(/^1 file stored$/);
    await page.unrouteAll();
    t.equal(String(await store.readFile('/slips/sent')), 'three');
  });

  const bob = cluster.device('bob');
  await bob.ok('login', ...`lanstore login "${await store.inviteUser('bob')}"`.split(' '));
  await store.access.setQuota('bob', MIB);
  await store.access.grant('user:bob', 'read', '/slips');

  await t.test('a user is offered only what can work, and only while it can', async (t) => {
    const his = await signIn(await bob.ok('token'));
    const he = userOf(his);
    const puts: string[] = [];
    his.on('request', (request) => request.method() === 'PUT' && puts.push(request.url()));
    await he.sees('This folder is empty');
    await choose(his, { large: Buffer.alloc(2 * MIB) });
    await he.sees('0 files stored, 1 failed');
    t.match(await his.locator('.problem').innerText(), /quota/);
    t.same(puts, [], 'what is over the quota is not sent');
    await he.click('Dismiss the uploads');

    await store.writeFile('/slips/c', 'again');
    await store.remove('/slips/d');
    await he.go('Trash');
    await he.sees('/slips/d');
    t.equal(await his.getByRole('button', { name: /^Restore/ }).count(), 0);
    await his.goto(`${url}/#/files/slips`);
    const rights = his.waitForResponse('**/api/acl');
    await he.click('More about c');
    await rights;
    await he.sees('newest');
    t.same(await he.dialog().getByRole('button').allInnerTexts(), ['', 'Share', 'Access']);

    await store.access.revoke('user:bob', '/slips');
    await his.locator('dialog').waitFor({ state: 'detached' });
    t.same(await his.locator('table').count(), 0, 'the folder has left the screen');
    t.same(await flawsOf(his, 'access-ended'), []);
    await his.close();
  });

  await t.test("an admin's read-only token is offered no change", async (t) => {
    await store.access.createShare('/slips/c');
    const hers = await signIn(await store.access.createToken({ readOnly: true }));
    const she = userOf(hers);
    const shown = { Settings: 'gc.grace', Trash: '/slips/d', Links: '/slips/c' };
    for (const [name, text] of Object.entries(shown)) {
      await she.go(name);
      await she.sees(text);
      t.same(await hers.locator('td button').allInnerTexts(), [], name);
    }
    await hers.close();
  });

  await store.remove('/slips', { recursive: true });
}
