import t from 'tap';
import { KIB } from '../../../src/base/limits.js';
import { connect } from '../../../src/index.js';
import { Cluster } from '../../lab/cluster.js';
import { ask, clientOf, startWeb } from '../../lab/gateway.js';

/** What clients rely on in a gateway's answers: dates, charsets, checksums, and the top folder. */

const cluster = await Cluster.start({ nodes: 1 }, t);
const store = await connect({ home: cluster.home, interface: 'lo' });
t.teardown(() => store.close());
const { url } = await startWeb(cluster);
const dav = clientOf(url, await store.access.createToken());
const mtime = new Date('2020-01-02T03:04:05Z');

t.test('a date never stands for content that has changed', async (t) => {
  const changes: Record<string, (folder: string) => Promise<unknown>> = {
    restore: (folder) => store.restore(`${folder}/f`, { version: 1 }),
    'older time': (folder) => store.writeFile(`${folder}/f`, 'new', { mtime: new Date(1e12) }),
    'same second': (folder) =>
      store.writeFile(`${folder}/f`, 'new', { mtime: new Date(+mtime + 500) }),
    move: (folder) => store.move(`${folder}-other/f`, `${folder}/f`),
    copy: (folder) => store.copy(`${folder}-other/f`, `${folder}/f`),
    'another folder': async (folder) => {
      await store.move(folder, `${folder}-aside`);
      await store.move(`${folder}-other`, folder);
    },
  };
  for (const [name, change] of Object.entries(changes)) {
    const folder = `/${name.replace(' ', '-')}`;
    const get = (headers = {}) => dav('GET', `/dav${folder}/f`, headers);
    await store.writeFile(`${folder}/f`, 'new', { mtime: new Date(1e12) });
    await store.writeFile(`${folder}/f`, 'old', { mtime });
    await store.writeFile(`${folder}-other/f`, 'new', { mtime });
    const date = String((await get()).headers['last-modified']);
    t.equal((await get({ 'if-modified-since': date })).status, 304, `before: ${name}`);
    await change(folder);
    const answers = [
      await get({ 'if-modified-since': date }),
      await get({ 'if-modified-since': date }),
      await get({ 'if-modified-since': 'Fri, 01 Jan 2021 00:00:00 GMT' }),
      await get({ 'if-range': date, range: 'bytes=1-' }),
    ];
    t.same(
      answers.map(({ text }) => text),
      ['new', 'new', 'new', 'new'],
      name,
    );
    t.equal(
      (await dav('PUT', `/dav${folder}/f`, { 'if-unmodified-since': date }, 'x')).status,
      412,
    );
    t.equal((await get({ 'if-none-match': String(answers[0].headers.etag) })).status, 304);
  }
});

t.test('a text is said to be UTF-8 only if it is', async (t) => {
  const long = 'a'.repeat(64 * KIB - 1);
  const cases: [name: string, content: Buffer, type: string][] = [
    ['a.txt', Buffer.from('Grüße'), 'text/plain; charset=utf-8'],
    ['empty.txt', Buffer.alloc(0), 'text/plain; charset=utf-8'],
    ['split.txt', Buffer.from(`${long}ü`), 'text/plain; charset=utf-8'],
    ['large.txt', Buffer.from(`ü${long.repeat(20)}`), 'text/plain; charset=utf-8'],
    ['b.txt', Buffer.from('Grüße', 'latin1'), 'text/plain'],
    ['end.html', Buffer.from('café', 'latin1'), 'text/html'],
    ['late.csv', Buffer.from(`${long.repeat(3)}ü.`, 'latin1'), 'text/csv'],
    ['later.csv', Buffer.from(`${long.repeat(20)}ü.`, 'latin1'), 'text/csv'],
    ['c.txt', Buffer.from('\ufeffGrüße', 'utf16le'), 'text/plain; charset=utf-16le'],
    ['d.txt', Buffer.from('plain', 'utf16le'), 'text/plain'],
  ];
  for (const [name, content, type] of cases) {
    await store.writeFile(`/text/${name}`, content);
    const head = await dav('HEAD', `/dav/text/${name}`);
    const { headers, body } = await dav('GET', `/dav/text/${name}`);
    t.same(
      [head.headers['content-type'], headers['content-type'], body.equals(content)],
      [type, type, true],
      name,
    );
  }
  t.match(
    (await dav('PROPFIND', '/dav/text/b.txt', { depth: '0' })).text,
    /contenttype>text\/plain</,
  );
});

t.test('checksums are checked, and are those of the present content', async (t) => {
  const abc = 'SHA1:a9993e364706816aba3e25717850c26c9cd0d89d MD5:900150983cd24fb0d6963f7d28e17f72';
  const asking =
    '<propfind xmlns="DAV:"><prop><checksums xmlns="http://owncloud.org/ns"/></prop></propfind>';
  const checksums = async () =>
    /<checksum>(.*?)</.exec((await dav('PROPFIND', '/dav/sum', { depth: '0' }, asking)).text)?.[1];
  const claim = { 'oc-checksum': abc.split(' ')[0] };
  t.equal((await dav('PUT', '/dav/sum', claim, 'abd')).status, 400);
  t.equal((await dav('PUT', '/dav/sum', claim, 'abc')).status, 201);
  t.equal(await checksums(), abc);
  t.notMatch((await dav('PROPFIND', '/dav/sum', { depth: '0' })).text, /checksum/);
  await store.writeFile('/sum', 'a');
  t.match(await checksums(), /MD5:0cc175b9c0f1b6a831c399e269772661$/);
  const time =
    '<propertyupdate xmlns="DAV:"><set><prop><lastmodified>1000000000</lastmodified></prop></set></propertyupdate>';
  await dav('PROPPATCH', '/dav/sum', {}, time);
  t.same((await store.stat('/sum')).mtime, new Date(1e12));
});

t.test('OPTIONS needs no token, and / is a folder that leads to /dav/', async (t) => {
  for (const path of ['/', '*', '/dav', '/dav/no/such/file'])
    t.match(
      await ask(url, 'OPTIONS', path, { authorization: 'Bearer' }),
      { status: 200, headers: { dav: '1, 2' } },
      path,
    );
  t.match(await ask(url, 'PROPFIND', '/'), {
    status: 401,
    headers: { 'www-authenticate': /^Basic/ },
  });
  const hrefs = async (depth: string) => {
    const { status, text } = await dav('PROPFIND', '/', { depth });
    return [status, ...(text.match(/(?<=<D:href>)[^<]*/g) ?? [])];
  };
  t.same(
    [await hrefs('0'), await hrefs('1')],
    [
      [207, '/'],
      [207, '/', '/dav/'],
    ],
  );
});
