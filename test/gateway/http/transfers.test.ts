import { once } from 'node:events';
import { existsSync, readdirSync, renameSync, writeFileSync } from 'node:fs';
import { connect as connectTcp } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { systemClock } from '../../../src/base/clock.js';
import { KIB, MIB } from '../../../src/base/limits.js';
import { connectParts } from '../../../src/client/connect.js';
import { login } from '../../../src/client/cluster/login.js';
import { MAX_CONNECTIONS } from '../../../src/gateway/http/connections.js';
import { startGateway } from '../../../src/gateway/gateway.js';
import { MemoryBudget } from '../../../src/gateway/memory/memory-budget.js';
import {
  GATEWAY_LIMITS,
  REQUEST_BYTES,
  SESSION_BYTES,
  TRANSFER_BYTES,
} from '../../../src/gateway/memory/memory-costs.js';
import { connect } from '../../../src/index.js';
import { newToken } from '../../../src/security/token.js';
import { Cluster } from '../../lab/cluster.js';
import { scratchFolder } from '../../lab/files.js';
import { ask, clientOf, startWeb } from '../../lab/gateway.js';
import { needs } from '../../lab/needs.js';
import { stallAll, Stalled } from '../../lab/stalled.js';
import { until } from '../../lab/until.js';
import { SeededRandom } from '../../sim/random.js';

/** Transfers that are many, slow, abandoned or refused. The gateway runs in this process, so that its accounts can be read. */

const GIB = 1024 * MIB;
const cluster = await Cluster.start({ nodes: 1 }, t);
const { store, session, locator } = await connectParts({
  home: cluster.home,
  interface: 'lo',
  cache: false,
});
const budget = new MemoryBudget(systemClock, GATEWAY_LIMITS);
const owner = { secret: newToken(session.random), session };
const errors: unknown[] = [];
const gateway = await startGateway({
  at: { host: '127.0.0.1', port: 0 },
  locator: async () => locator,
  onError: (error) => errors.push(error),
  owner,
  budget,
});
const { url } = gateway;
const bobHome = scratchFolder();
await login(await store.inviteUser('bob'), { home: bobHome, interface: 'lo' });
const bobStore = await connect({ home: bobHome, interface: 'lo' });
t.teardown(() => Promise.all([gateway.close(), store.close(), bobStore.close()]));
const token = await store.access.createToken();
const bobToken = await bobStore.access.createToken();
const admin = clientOf(url, token);
const bob = clientOf(url, bobToken);
const video = new SeededRandom(1).bytes(48 * MIB);
await store.writeFile('/video', video);

const openSocket = () =>
  connectTcp(Number(new URL(url).port), '127.0.0.1').on('error', () => undefined);
const requests = () => [...budget.accounts].filter(({ state }) => state === 'active');
const untilRepaid = () =>
  until(
    'all loans are repaid',
    () => budget.lentBytes === 0 && requests().every(({ waitedMs }) => waitedMs > 1000),
  );

t.afterEach(async () => {
  await until(
    'only sessions are left',
    () =>
      budget.lentBytes === 0 &&
      budget.reservedBytes === budget.accounts.size * SESSION_BYTES &&
      requests().length === 0,
  );
  if (errors.length > 0) throw errors[0];
});

t.test('stalled transfers keep little, the excess is refused, and others are served', async (t) => {
  const link = await store.access.createShare('/video');
  const part = video.subarray(0, 600 * KIB);
  const download = new Stalled(url, { path: '/dav/video', token });
  const upload = new Stalled(url, {
    path: '/dav/slow',
    token,
    upload: { part, bytes: video.length },
  });
  await Promise.all([download.begun, upload.begun]);
  await until('they have borrowed', () => requests().every(({ lentBytes }) => lentBytes > 0));
  await untilRepaid();
  t.same(
    requests().map(({ reservedBytes }) => reservedBytes < REQUEST_BYTES + TRANSFER_BYTES + 4 * KIB),
    [true, true],
  );

  const silent = { part: Buffer.from('x'), bytes: MIB };
  const crowd = await stallAll(url, [
    ...Array.from({ length: 220 }, (_, at) => ({ path: `/dav/${at}`, token, upload: silent })),
    ...Array.from({ length: 10 }, () => ({ path: '/dav/video', token })),
  ]);
  const taken = crowd.filter(({ isTaken }) => isTaken).length;
  t.ok(taken > 140 && taken < 160, `${taken} are taken`);
  t.same(
    crowd.filter((one) => !one.isTaken && !one.isRefused).map(({ head }) => head),
    [],
  );
  t.equal((await bob('PUT', '/dav/home/bob/x', {}, part)).status, 201, 'another user');
  t.equal((await ask(url, 'GET', `/s/${link}`, { range: 'bytes=0-9' })).status, 206, 'a guest');
  for (const { socket } of crowd) socket.destroy();

  download.socket.resume();
  upload.socket.write(video.subarray(part.length));
  await until(
    'both are done',
    () =>
      upload.status === 201 &&
      download.blocks.reduce((sum, { length }) => sum + length, 0) === video.length,
  );
  t.ok(Buffer.concat(download.blocks).equals(video), 'the download goes on where it was');
  t.ok((await store.readFile('/slow')).equals(video), 'and so does the upload');
  for (const { socket } of [download, upload]) socket.destroy();
});

t.test('a class of 60 streams and hands in at once', async (t) => {
  await store.writeFile('/talk', video.subarray(0, 2 * MIB));
  const link = await store.access.createShare('/talk');
  const work = (at: number) => video.subarray(at, at + MIB);
  const tokens = await Promise.all(Array.from({ length: 60 }, () => store.access.createToken()));
  const answers = await Promise.all(
    tokens.flatMap((own, at) => [
      clientOf(url, own)('PUT', `/dav/work-${at}`, {}, work(at)),
      ask(url, 'GET', `/s/${link}`),
    ]),
  );
  t.same(new Set(answers.map(({ status }) => status)), new Set([200, 201]));
  t.ok(
    answers.every(({ status, body }) => status === 201 || body.equals(video.subarray(0, 2 * MIB))),
  );
  for (const at of [0, 31, 59]) t.ok((await store.readFile(`/work-${at}`)).equals(work(at)));
});

t.test('XML bodies count, and one that would swell is refused', async (t) => {
  const find = async (names: string) =>
    (await admin('PROPFIND', '/dav/', { depth: '0' }, `<propfind xmlns="DAV:">${names}</propfind>`))
      .status;
  t.equal(await find('<a/>'.repeat(100_000)), 413);
  t.equal(await find(`<prop xmlns:x="${'x'.repeat(100_000)}">${'<x:a/>'.repeat(200)}</prop>`), 413);
  const head = `PROPFIND /dav/ HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer ${token}\r\nContent-Length: ${MIB}\r\n\r\n`;
  const sockets = Array.from({ length: 20 }, openSocket);
  for (const socket of sockets) socket.write(head + ' '.repeat(MIB - 1));
  t.match(
    String(await Promise.race(sockets.map((socket) => once(socket, 'data')))),
    /^HTTP\/1.1 503[^]*retry-after/,
  );
  for (const socket of sockets) socket.destroy();
});

t.test(
  'idle sockets make way, and requests that wait behind another end with their socket',
  async (t) => {
    const idle = [];
    for (let count = 0; count < MAX_CONNECTIONS + 5; count++) {
      idle.push(openSocket().resume());
      await once(idle[count], 'connect');
    }
    t.equal((await bob('PROPFIND', '/dav/home/bob', { depth: '0' })).status, 207);
    await until('the oldest is closed', () => idle[0].closed);
    for (const socket of idle) socket.destroy();
    const socket = openSocket();
    socket.write(
      `GET /dav/video HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer ${token}\r\n\r\n`.repeat(
        3,
      ),
    );
    await until(
      'all are begun',
      () => requests().filter(({ waitedMs }) => waitedMs > 0).length === 3,
    );
    socket.destroy();
  },
);

t.test('an abandoned range stops the fetching', async (t) => {
  const before = session.endpoint.receivedBytes;
  const headers = {
    authorization: `Bearer ${owner.secret}`,
    range: 'bytes=1000-',
    connection: 'close',
  };
  const leaving = new AbortController();
  t.equal((await fetch(`${url}/dav/video`, { headers, signal: leaving.signal })).status, 206);
  leaving.abort();
  await until('the request has ended', () => requests().length === 0);
  // A fetch that went on would be over by then. It is another file, or the first session would overhear its stream.
  const other = Buffer.from(video).reverse();
  await bobStore.writeFile('/home/bob/other', other);
  t.ok((await bobStore.readFile('/home/bob/other')).equals(other));
  await bobStore.remove('/home/bob/other');
  const fetched = session.endpoint.receivedBytes - before;
  t.ok(fetched > 0 && fetched < video.length / 2, `${fetched} bytes were fetched`);
});

t.test('an upload beyond the quota is refused long before it is sent', async (t) => {
  await store.access.setQuota('bob', 10 * MIB);
  const chunk = Buffer.concat([
    Buffer.from('100000\r\n'),
    video.subarray(0, MIB),
    Buffer.from('\r\n'),
  ]);
  const ways = [`Content-Length: ${3 * GIB}`, 'Transfer-Encoding: chunked'];
  const outcomes = ways.map(async (length) => {
    const socket = openSocket();
    let answer = '';
    socket.on('data', (text) => (answer += text));
    socket.write(
      `PUT /dav/home/bob/big HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer ${bobToken}\r\n${length}\r\n\r\n`,
    );
    let sentMib = 0;
    // As a client that does not look at the answer.
    while (sentMib < 200 && !(await new Promise((resolve) => socket.write(chunk, resolve))))
      sentMib++;
    socket.destroy();
    t.match(answer, /^HTTP\/1.1 507[^]*connection: close[^]*Your quota is/i, length);
    t.ok(sentMib < 100, `${sentMib} MiB were sent`);
  });
  await Promise.all(outcomes);
  const check = (client: typeof bob, path: string, bytes: number) =>
    client(
      'POST',
      '/api/checkUpload',
      { 'content-type': 'application/json' },
      JSON.stringify({ path, bytes }),
    );
  t.match(await check(bob, '/home/bob/big', 3 * GIB), { status: 507, text: /quota/ });
  t.match(await check(bob, '/home/bob/big', MIB), { status: 200 });
  t.match(await check(bob, '/big', MIB), { status: 403 });
  t.match(await check(admin, '/big', 2 ** 50), { status: 507, text: /cluster has room for/ });
});

const FAKETIME =
  readdirSync('/usr/lib')
    .map((folder) => `/usr/lib/${folder}/faketime/libfaketimeMT.so.1`)
    .find(existsSync) ?? '/usr/lib/faketime/libfaketimeMT.so.1';

t.test('an upload may take longer than five minutes', needs(FAKETIME), async (t) => {
  const offset = join(scratchFolder(), 'offset');
  const setClock = (seconds: number) => {
    writeFileSync(`${offset}.new`, `+${seconds}`);
    renameSync(`${offset}.new`, offset);
  };
  setClock(0);
  const web = await startWeb(cluster, {
    LD_PRELOAD: FAKETIME,
    FAKETIME_TIMESTAMP_FILE: offset,
    FAKETIME_NO_CACHE: '1',
  });
  const dateOfGateway = async () =>
    Date.parse((await ask(web.url, 'GET', '/healthz')).headers.date ?? '');
  const step = 300 * KIB;
  const upload = new Stalled(web.url, {
    path: '/dav/long',
    token,
    upload: { part: video.subarray(0, step), bytes: 9 * step },
  });
  await upload.begun;
  for (let count = 1; count < 9; count++) {
    setClock(50 * count);
    await until(
      'its clock has jumped',
      async () => (await dateOfGateway()) > Date.now() + 1000 * (50 * count - 10),
    );
    upload.socket.write(video.subarray(count * step, (count + 1) * step));
  }
  await until('it is answered', () => upload.status !== 100);
  t.equal(upload.status, 201);
  t.ok((await store.readFile('/long')).equals(video.subarray(0, 9 * step)));
  await web.process.stop();
});
