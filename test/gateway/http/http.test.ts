import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect as connectTcp } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { present } from '../../../src/base/errors.js';
import { MIB } from '../../../src/base/limits.js';
import { login } from '../../../src/client/cluster/login.js';
import { connect } from '../../../src/index.js';
import { ON_LAN, startLab } from '../../e2e/scene.js';
import { Cluster } from '../../lab/cluster.js';
import { scratchFolder, writeTree } from '../../lab/files.js';
import { type Answer, ask, clientOf, startWeb } from '../../lab/gateway.js';
import { until } from '../../lab/until.js';
import { SeededRandom } from '../../sim/random.js';

/** Two gateways, a user's and a node's, as programs and browsers meet them. */

const cluster = await Cluster.start({ nodes: 1, serveFlags: ['--http', '127.0.0.1:0'] }, t);
const store = await connect({ home: cluster.home, interface: 'lo' });
t.teardown(() => store.close());
const { url, link } = await startWeb(cluster);
const nodeUrl = present((await store.status()).nodes[0].http);
const token = await store.access.createToken();
const admin = clientOf(url, token);
const adminAtNode = clientOf(nodeUrl, token);
const bobHome = scratchFolder();
await login(await store.inviteUser('bob'), { home: bobHome, interface: 'lo' });
const bobStore = await connect({ home: bobHome, interface: 'lo' });
t.teardown(() => bobStore.close());
const bob = clientOf(url, await bobStore.access.createToken());
const video = new SeededRandom(1).bytes(5 * MIB);
await store.writeFile('/v/a b#.mp4', video, { mtime: new Date('2020-01-02T03:04:05Z') });
const VIDEO = '/dav/v/a%20b%23.mp4';
const status = async (answer: Promise<Answer>) => (await answer).status;
const LOCK =
  '<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype><owner>me</owner></lockinfo>';

t.test('ranges, as players ask for them', async (t) => {
  const last = video.length - 1;
  const cases: Record<string, [number, number]> = {
    '0-1': [0, 1],
    '0-': [0, last],
    '-100': [last - 99, last],
    '65535-131073': [65_535, 131_073],
    [`${last}-99999999999`]: [last, last],
    '-99999999999': [0, last],
    '0-9,10-19': [0, 19],
  };
  for (const [range, [first, end]] of Object.entries(cases)) {
    const { status, headers, body } = await admin('GET', VIDEO, { range: `bytes=${range}` });
    t.same(
      [status, headers['content-range'], body.equals(video.subarray(first, end + 1))],
      [206, `bytes ${first}-${end}/${video.length}`, true],
      range,
    );
  }
  t.match(await admin('GET', VIDEO, { range: `bytes=${video.length}-` }), {
    status: 416,
    headers: { 'content-range': `bytes */${video.length}` },
  });
  for (const range of ['bytes=x', 'items=0-1', 'bytes=0-1,500-600'])
    t.equal((await admin('GET', VIDEO, { range })).body.length, video.length, range);
  t.match(await adminAtNode('HEAD', VIDEO), {
    status: 200,
    text: /^$/,
    headers: {
      'content-type': 'video/mp4',
      'content-length': `${video.length}`,
      'accept-ranges': 'bytes',
    },
  });
});

t.test('conditional requests', async (t) => {
  const { etag = '', 'last-modified': modified = '' } = (await admin('HEAD', VIDEO)).headers;
  t.same([/^"\w+"$/.test(etag), modified], [true, 'Thu, 02 Jan 2020 03:04:05 GMT']);
  const cases: [Record<string, string>, number][] = [
    [{ 'if-none-match': `"x", W/${etag}` }, 304],
    [{ 'if-modified-since': modified }, 304],
    [{ 'if-none-match': '"x"', 'if-modified-since': modified }, 206],
    [{ 'if-match': '"x"' }, 412],
    [{ 'if-unmodified-since': 'Thu, 01 Jan 2015 00:00:00 GMT' }, 412],
    [{ 'if-range': etag }, 206],
    [{ 'if-range': '"x"' }, 200],
  ];
  for (const [headers, expected] of cases)
    t.equal(
      await status(adminAtNode('GET', VIDEO, { range: 'bytes=0-1', ...headers })),
      expected,
      JSON.stringify(headers),
    );
  t.same(
    [
      await status(admin('PUT', VIDEO, { 'if-none-match': '*' }, 'x')),
      await status(admin('PUT', VIDEO, { 'if-match': '"x"' }, 'x')),
    ],
    [412, 412],
  );
});

t.test(
  "all but /healthz and the sign-in page need a token, and get its user's rights",
  async (t) => {
    const statuses = (headers = {}) =>
      Promise.all(
        ['/healthz', '/login', '/', '/metrics', VIDEO].map((path) =>
          status(ask(nodeUrl, 'GET', path, headers)),
        ),
      );
    t.same(await statuses(), [200, 200, 401, 401, 401]);
    t.same(
      await statuses({ authorization: `Bearer lstoken_${'A'.repeat(43)}` }),
      [200, 200, 401, 401, 401],
    );
    t.same(
      await statuses({ authorization: `Basic ${btoa(`anyone:${token}`)}` }),
      [200, 200, 200, 200, 200],
    );
    t.same(
      await Promise.all(
        [
          bob('GET', VIDEO),
          bob('PUT', '/dav/x', {}, 'x'),
          bob('PUT', '/dav/home/bob/x', {}, 'x'),
        ].map(status),
      ),
      [403, 403, 201],
      "not those of the gateway's owner",
    );
    const secret = await store.access.createToken({ readOnly: true });
    const reader = clientOf(nodeUrl, secret);
    const attempts = [
      reader('HEAD', VIDEO),
      reader('PUT', '/dav/x', {}, 'x'),
      reader('DELETE', VIDEO),
      reader('MKCOL', '/dav/d'),
      reader('LOCK', VIDEO, {}, LOCK),
    ];
    t.same(await Promise.all(attempts.map(status)), [200, 403, 403, 403, 403]);
    await store.access.revokeToken(secret);
    t.equal(await status(reader('HEAD', VIDEO)), 401);
  },
);

t.test(
  "the dashboard's calls have the token's rights, and refuse what is not a call",
  async (t) => {
    const json = { 'content-type': 'application/json' };
    const reader = clientOf(url, await store.access.createToken({ readOnly: true }));
    const setting = JSON.stringify({ key: 'gc.grace', value: '2h' });
    const answers = await Promise.all([
      ask(url, 'POST', '/api/status', json, '{}'),
      bob('POST', '/api/setSetting', json, setting),
      bob('POST', '/api/grants', json, '{}'),
      bob('POST', '/api/list', json, '{"path":"/v"}'),
      reader('POST', '/api/setSetting', json, setting),
      reader('POST', '/api/inviteNode', json, '{"uses":1,"ttl":"1d"}'),
      admin('POST', '/api/setSetting', { ...json, origin: 'https://example.org' }, setting),
      admin('POST', '/api/setSetting', { 'content-type': 'text/plain' }, setting),
      admin('GET', '/api/scrub'),
      admin('POST', '/api/constructor', json, '{}'),
      admin('POST', '/api/list', json, '{'),
      admin('POST', '/api/list', json, '{"path":7}'),
      admin('POST', '/api/share', json, '{"path":"/v","ttl":"soon"}'),
    ]);
    t.same(
      answers.map(({ status }) => status),
      [401, 403, 403, 403, 403, 403, 403, 415, 405, 404, 400, 400, 400],
    );
    t.match(answers.slice(-2), [{ text: /^path: .*string/ }, { text: /"soon" is not a duration/ }]);
    t.equal((await store.getSettings())['gc.grace'], '1h');
    const past = JSON.stringify({
      grantee: 'user:bob',
      access: 'read',
      path: '/v',
      until: '2001-01-01',
    });
    t.match(JSON.parse((await admin('POST', '/api/grant', json, past)).text).warnings, [
      /has passed/,
    ]);
  },
);

t.test('the link signs a browser in, and other sites cannot use that', async (t) => {
  const { status: code, headers } = await ask(url, 'GET', link.slice(url.length));
  t.match([code, headers['set-cookie']], [303, [/HttpOnly; SameSite/]]);
  const cookie = present(headers['set-cookie'])[0].split(';')[0];
  const visit = (more: Record<string, string>) =>
    status(ask(url, 'GET', VIDEO, { cookie, ...more }));
  t.same(
    await Promise.all(
      [
        {},
        { origin: url },
        { host: 'evil.example' },
        { origin: 'http://127.0.0.1:1' },
        { origin: 'null' },
        { 'sec-fetch-site': 'same-site' },
      ].map(visit),
    ),
    [200, 200, 403, 403, 403, 403],
  );
});

t.test("users' markup never runs in the gateway's origin", async (t) => {
  for (const name of ['page.html', 'image.svg', '<img src=x onerror=1>"\n'])
    await store.writeFile(`/markup/${name}`, '<script>1</script>');
  for (const name of ['page.html', 'image.svg'])
    t.match((await admin('GET', `/dav/markup/${name}`)).headers, {
      'content-security-policy': 'sandbox',
      'x-content-type-options': 'nosniff',
    });
  for (const { text } of [
    await admin('GET', '/dav/markup/'),
    await admin('PROPFIND', '/dav/markup/', { depth: '1' }),
  ])
    t.ok(text.includes('&#60;img') && !text.includes('<img'));
});

t.test('bad paths and XML are refused', async (t) => {
  for (const path of [
    '/dav/v/../../x',
    '/dav/%2e%2e/x',
    '/dav/a%2Fb',
    '/dav/%ff',
    '/dav/%00',
    '/dav/%',
  ])
    t.equal(await status(admin('GET', path)), 400, path);
  const find = (body: string) => status(admin('PROPFIND', '/dav/', { depth: '0' }, body));
  t.equal(
    await find(
      '<!DOCTYPE a [<!ENTITY x SYSTEM "file:///etc/passwd">]><propfind xmlns="DAV:"><prop>&x;</prop></propfind>',
    ),
    400,
  );
  t.equal(
    await find(
      `<propfind xmlns="DAV:"><prop>${'<a>'.repeat(99)}${'</a>'.repeat(99)}</prop></propfind>`,
    ),
    400,
  );
  t.equal(await find(' '.repeat(2 * MIB)), 413);
});

t.test('an upload that is broken off or cut short publishes nothing', async (t) => {
  const chunked = (length: number) => ({
    'transfer-encoding': 'chunked',
    'x-expected-entity-length': String(length),
  });
  t.equal(await status(admin('PUT', '/dav/finder', chunked(video.length), video)), 201);
  for (const length of [9, video.length])
    t.equal(await status(admin('PUT', '/dav/finder', chunked(length), 'short')), 400);
  const socket = connectTcp(Number(new URL(url).port), '127.0.0.1');
  socket.write(
    `PUT /dav/finder HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer ${token}\r\nTransfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n`,
  );
  await once(socket, 'data');
  await once(socket.end('5\r\nshort\r\n').resume(), 'close');
  t.equal(await status(admin('PUT', '/dav/after', {}, 'x')), 201);
  t.match(await store.stat('/finder'), { version: 1, size: video.length });
});

t.test('a save by way of a temporary file keeps the history with the name', async (t) => {
  const move = (from: string, to: string) =>
    admin('MOVE', `/dav/${from}`, { destination: `${url}/dav/${to}` });
  await admin('PUT', '/dav/doc.docx', {}, 'one');
  await admin('PUT', '/dav/new.tmp', {}, 'two');
  t.equal(await status(move('new.tmp', 'doc.docx')), 204);
  await admin('PUT', '/dav/~WRD1.tmp', {}, 'three');
  t.same(
    [
      await status(move('doc.docx', '~WRL2.tmp')),
      await status(move('~WRD1.tmp', 'doc.docx')),
      (await admin('GET', '/dav/~WRL2.tmp')).text,
    ],
    [201, 201, 'two'],
  );
  await admin('DELETE', '/dav/~WRL2.tmp');
  t.same(
    await Promise.all(
      [1, 2, 3].map(
        async (version) => (await admin('GET', `/dav/doc.docx?version=${version}`)).text,
      ),
    ),
    ['one', 'two', 'three'],
  );
  await admin('MKCOL', '/dav/closed');
  await admin('PUT', '/dav/answers', {}, 'secret');
  await move('answers', 'closed/answers.bak');
  await admin('PUT', '/dav/blank', {}, 'blank');
  await move('blank', 'answers');
  t.equal(
    (await admin('GET', '/dav/answers?version=1')).text,
    'blank',
    'a move to another folder is no save',
  );
  t.match(await admin('GET', '/dav/doc.docx?version=last'), {
    status: 400,
    text: /is not the number of a version/,
  });
});

t.test(
  "locks and properties hold across gateways, and a lock's token is no use to another user",
  async (t) => {
    await store.access.grant('user:bob', 'write', '/v');
    const locked = await admin('LOCK', '/dav/v/new', {}, LOCK);
    const held = { if: `(${locked.headers['lock-token']})` };
    const etags = [await admin('HEAD', '/dav/v/new'), await adminAtNode('HEAD', '/dav/v/new')].map(
      ({ headers }) => headers.etag,
    );
    t.same([locked.status, etags[0], /^"/.test(etags[0] ?? '')], [201, etags[1], true]);
    t.same(
      [
        await status(adminAtNode('PUT', '/dav/v/new', {}, 'x')),
        await status(bob('PUT', '/dav/v/new', held, 'x')),
        await status(adminAtNode('DELETE', '/dav/v')),
      ],
      [423, 423, 423],
    );
    const times =
      '<propertyupdate xmlns="DAV:" xmlns:Z="urn:schemas-microsoft-com:"><set><prop><Z:Win32LastModifiedTime>Wed, 04 Mar 2015 05:06:07 GMT</Z:Win32LastModifiedTime><Z:Win32FileAttributes>20</Z:Win32FileAttributes></prop></set></propertyupdate>';
    t.match(await adminAtNode('PROPPATCH', '/dav/v/new', held, times), {
      status: 207,
      text: /200 OK/,
    });
    t.match(
      (await bob('PROPFIND', '/dav/v/new', { depth: '0' })).text,
      /Attributes[^>]*>20<[^]*getlastmodified>Wed, 04 Mar 2015[^]*<D:activelock>/,
    );
    t.equal((await store.stat('/v/new')).version, 1, 'a time makes no version');
    t.equal(
      await status(
        adminAtNode('UNLOCK', '/dav/v/new', { 'lock-token': String(locked.headers['lock-token']) }),
      ),
      204,
    );
    t.equal(await status(bob('PUT', '/dav/v/new', {}, 'x')), 204);
  },
);

t.test('the quota shows, and holds', async (t) => {
  await store.access.setQuota('bob', 1000);
  const { text } = await bob(
    'PROPFIND',
    '/dav/home/bob',
    { depth: '0' },
    '<propfind xmlns="DAV:"><prop><quota-available-bytes/><quota-used-bytes/></prop></propfind>',
  );
  t.match(text, /available-bytes>998<.*used-bytes>2</);
  t.equal(await status(bob('PUT', '/dav/home/bob/big', {}, video)), 507);
});

t.test(
  'a link opens its path and nothing else, follows it, and ends by word, by time or by use',
  async (t) => {
    const share = async (...args: string[]) =>
      new URL((await cluster.ok('share', ...args)).trim()).pathname;
    const open = (path: string, method = 'GET') => ask(nodeUrl, method, path);
    const file = await share('/v/a b#.mp4');
    const folder = await share('/markup');
    const single = await share('/finder', '--once');
    await store.move('/v/a b#.mp4', '/v/moved.mp4');
    t.ok((await open(file)).body.equals(video));
    t.same(
      await Promise.all(
        [
          open(`${folder}page.html`),
          open(`${folder}../finder`),
          open(`${folder}none`),
          open(file, 'PUT'),
          open(file.replace(/mp4$/, 'en.srt')),
        ].map(status),
      ),
      [200, 400, 404, 405, 404],
    );
    t.equal(
      await status(clientOf(url, folder.split('/')[2])('GET', '/dav/finder')),
      401,
      'it is no token',
    );
    t.equal(await status(open(single, 'HEAD')), 200);
    const race = await Promise.all([open(single), ask(url, 'GET', single), open(single)]);
    t.same(
      race.filter(({ status }) => status === 200).map(({ body }) => body.equals(video)),
      [true],
    );
    t.match(await cluster.ok('share', 'list'), /\/v\/moved.mp4\n.*\/markup\n$/);
    await cluster.ok('share', 'revoke', nodeUrl + file);
    t.equal(await status(open(file)), 404);
    const brief = `/s/${await store.access.createShare('/finder', { ttlMs: 1 })}`;
    await until('it has ended', async () => (await status(open(brief, 'HEAD'))) === 404);
  },
);

t.test('play hands a player an address that works while it runs', async (t) => {
  const script = join(
    writeTree({
      'player.mjs':
        'const answer = await fetch(process.argv[2], { headers: { range: "bytes=0-1" } }); const others = ["/x/y", "talk.srt", "finder/x", "."].map((path) => fetch(new URL(path, process.argv[2]))); console.log(answer.status, ...(await Promise.all(others)).map(({ status }) => status));',
    }),
    'player.mjs',
  );
  t.equal(
    await cluster.ok('play', '/finder', '--player', `${process.execPath} ${script}`),
    '206 404 404 404 404\n',
  );
  t.match(await cluster.run('play', '/finder', '--player', 'no-such-player'), {
    code: 1,
    stderr: /There is no no-such-player/,
  });
});

t.test('off loopback it speaks only TLS, with a certificate that it keeps', ON_LAN, async (t) => {
  const { cluster } = await startLab(t, { nodes: 1, serveFlags: ['--http', '0.0.0.0:8420'] });
  await cluster.launch(['put', '-', '/f'], { input: 'hello' }).succeeded();
  const address = (await cluster.ok('share', '/f')).trim();
  const path = join(cluster.dataOf(1), 'gateway.crt');
  t.match(address, /^https:\/\/10\.77\.0\.1:8420\/s\//);
  const fetching = (one: string) =>
    cluster.spawn(
      [
        process.execPath,
        '-e',
        'fetch(process.argv[1]).then((r) => r.text()).then(console.log)',
        one,
      ],
      { env: { NODE_EXTRA_CA_CERTS: path } },
    ).result;
  const certificate = readFileSync(path, 'utf8');
  await cluster.kill(1);
  cluster.serve(1);
  await cluster.untilUp();
  t.same(
    [
      (await fetching(address)).stdout,
      (await fetching(address.replace('https', 'http'))).code,
      readFileSync(path, 'utf8'),
    ],
    ['hello\n', 1, certificate],
  );
  const signingIn = `const [url, token] = process.argv.slice(1);
    const headers = { origin: url, 'sec-fetch-site': 'same-origin' };
    const form = await fetch(url + '/login', { method: 'POST', headers, body: new URLSearchParams({ token }), redirect: 'manual' });
    const cookie = form.headers.get('set-cookie');
    const file = await fetch(url + '/dav/f', { headers: { cookie: cookie.split(';')[0] } });
    const foreign = await fetch(url + '/logout', { method: 'POST', headers: { origin: url.replace('https', 'http') } });
    console.log(form.status, /HttpOnly.*Secure/.test(cookie), await file.text(), foreign.status);`;
  const given = [new URL(address).origin, (await cluster.ok('token')).trim()];
  const browser = cluster.spawn(
    [process.execPath, '--input-type=module', '-e', signingIn, ...given],
    { env: { NODE_EXTRA_CA_CERTS: path } },
  );
  t.equal((await browser.succeeded()).stdout, '303 true hello 403\n', 'another machine signs in');
  t.match(await cluster.run('web', '--tls-cert', path), {
    code: 1,
    stderr: /not a certificate and its key/,
  });
});
