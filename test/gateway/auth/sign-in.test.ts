import { rmSync } from 'node:fs';
import t from 'tap';
import { login } from '../../../src/client/cluster/login.js';
import { connect } from '../../../src/index.js';
import { Cluster } from '../../lab/cluster.js';
import { scratchFolder } from '../../lab/files.js';
import { ask, clientOf, startWeb } from '../../lab/gateway.js';
import { until } from '../../lab/until.js';

/** Signing in and out, and what users, guests and the audit are told. */

const cluster = await Cluster.start({ nodes: 1 }, t);
const store = await connect({ home: cluster.home, interface: 'lo' });
const home = scratchFolder();
await login(await store.inviteUser('ann'), { home, interface: 'lo' });
const ann = await connect({ home, interface: 'lo' });
t.teardown(() => Promise.all([store.close(), ann.close()]));
const web = await startWeb(cluster);
const { url } = web;
const JSON_BODY = { 'content-type': 'application/json' };

/** Keeps cookies as a browser does. */
function newBrowser() {
  const cookies = new Map<string, string>();
  const visit = async (method: string, path: string, headers = {}, body?: string) => {
    const cookie = [...cookies].map((pair) => pair.join('=')).join('; ');
    const answer = await ask(url, method, path, { cookie, ...headers }, body);
    for (const line of answer.headers['set-cookie'] ?? []) {
      const [name, value] = line.split(/[=;]/);
      if (line.includes('Max-Age=0')) cookies.delete(name);
      else cookies.set(name, value);
    }
    return answer;
  };
  return { cookies, visit };
}

t.test('a user who is shut out loses her cookie, and is told why', async (t) => {
  const token = await ann.access.createToken();
  const browsers = [newBrowser(), newBrowser(), newBrowser()];
  const [polling, reloading, returning] = browsers.map(({ visit }) => visit);
  for (const { visit } of browsers) await visit('POST', '/login', {}, `token=${token}`);
  t.equal((await reloading('GET', '/')).status, 200);
  await store.access.disableUser('ann');
  await until(
    'her page is refused',
    async () => (await polling('POST', '/api/me', JSON_BODY, '{}')).status === 401,
  );
  const why = /You have been signed out\. [^<]*disabled/;
  t.match((await polling('GET', '/login')).text, why);
  t.notMatch((await polling('GET', '/login')).text, why, 'once');
  t.match((await returning('GET', '/login')).text, why);
  t.match(
    await until('it is refused', () =>
      reloading('GET', '/').then((page) => page.status === 401 && page),
    ),
    { text: why },
  );
  await store.access.enableUser('ann');
  t.same(
    browsers.map(({ cookies }) => cookies.size),
    [0, 0, 0],
  );
});

t.test('signing out ends a link, and leaves a typed token alone', async (t) => {
  const { visit } = newBrowser();
  const readOnly = `/login?token=${await ann.access.createToken({ readOnly: true })}`;
  for (const link of [web.link.slice(url.length), readOnly]) {
    t.equal((await visit('GET', link)).status, 303);
    await visit('POST', '/logout');
    t.match((await visit('GET', '/login')).text, /link is revoked/);
    t.equal((await visit('GET', link)).status, 401);
    await t.rejects(store.access.revokeToken(link.split('=')[1]), { code: 'not-found' });
  }
  const fresh = await until(
    'web has a new link',
    () => /\/login\?token=\S+(?=\n)/.exec(web.process.stderr)?.[0],
  );
  t.equal((await visit('GET', fresh)).status, 303);
  const token = await ann.access.createToken();
  t.equal((await visit('POST', '/login', {}, `token="Bearer+${token}"`)).status, 303, 'as pasted');
  await visit('POST', '/logout');
  t.equal((await visit('GET', '/')).status, 401);
  t.equal((await clientOf(url, token)('GET', '/dav/home/ann/')).status, 200);
});

t.test('a refusal is audited with the user and the token', async (t) => {
  await store.writeFile('/exam', 'secret');
  t.equal((await clientOf(url, await ann.access.createToken())('GET', '/dav/exam')).status, 403);
  t.match(await cluster.ok('audit', '--user', 'ann'), /ann.*\/exam.*with token \d+/);
});

t.test('calls with one token get only their own warnings', async (t) => {
  const admin = clientOf(url, await store.access.createToken());
  const grant = JSON.stringify({
    grantee: 'user:ann',
    access: 'read',
    path: '/exam',
    until: '2001-01-01',
  });
  const calls = Array.from({ length: 30 }, (_, at) =>
    at % 3 === 0 ? ['grant', grant] : ['makeFolder', `{"path":"/folder-${at}"}`],
  );
  const answers = await Promise.all(
    calls.map(([name, body]) => admin('POST', `/api/${name}`, JSON_BODY, body)),
  );
  t.same(
    answers.map(({ text }) => JSON.parse(text).warnings.length > 0),
    calls.map(([name]) => name === 'grant'),
  );
});

t.test("a guest's error names no path, user or machine", async (t) => {
  await ann.writeFile('/home/ann/private/shared/notes', 'x'.repeat(1000));
  const link = `/s/${await ann.access.createShare('/home/ann/private/shared')}`;
  for (const shard of cluster.shardsOf(1)) rmSync(shard);
  const answers = [
    await ask(url, 'GET', `${link}/notes`),
    await ask(url, 'GET', `${link}/notes/below`),
    await ask(url, 'GET', `${link}${'/long'.repeat(816)}`),
  ];
  for (const { status, text } of answers) {
    t.ok(status >= 400);
    t.notMatch(text, /private|\bann\b|pc-1/);
  }
});

t.test('without the cluster, signing out still shuts the link out of this gateway', async (t) => {
  const { visit } = newBrowser();
  const link = `/login?token=${await ann.access.createToken()}`;
  await visit('GET', link);
  await cluster.kill(1);
  await visit('POST', '/logout');
  t.match((await visit('GET', '/login')).text, /could not be revoked/);
  t.equal((await visit('GET', link)).status, 401);
});
