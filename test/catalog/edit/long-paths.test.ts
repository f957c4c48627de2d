import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { MAX_PATH_BYTES } from '../../../src/base/limits.js';
import { scratchFolder } from '../../lab/files.js';
import { SimCluster } from '../../sim/cluster.js';
import { Laptop } from '../../sim/laptop.js';
import { collect, startAtFirstLevel, upgrade } from '../../sim/levels.js';

/** Names and paths at their limits, and those beyond them that the first release has stored. */

const TOO_LONG = { code: 'limit-exceeded' };

/** A path below `top` of exactly so many bytes, with letters of two bytes in its folders' names. */
function pathOfBytes(top: string, bytes: number): string {
  let path = top;
  while (bytes - Buffer.byteLength(path) > 210) path += `/${'é'.repeat(100)}`;
  return `${path}/${'f'.repeat(bytes - Buffer.byteLength(path) - 1)}`;
}

async function longestIn(sim: SimCluster): Promise<number> {
  const all = await sim.do(collect(sim.store.list('/', { recursive: true })));
  return Math.max(...all.map(({ path }) => Buffer.byteLength(path)));
}

t.test('no move, copy or restore makes a path too long', async (t) => {
  const sim = await SimCluster.start(1);
  const { store } = sim;
  const path = pathOfBytes('/a', MAX_PATH_BYTES - 1);
  const content = await sim.write(path, 10);
  await sim.do(store.mkdir('/b'));
  await t.rejects(sim.do(store.move('/a', '/aaa')), { ...TOO_LONG, message: /4097 bytes/ });
  await t.rejects(sim.do(store.move('/a', '/b')), TOO_LONG, 'into a folder');
  await sim.write(`/${'n'.repeat(255)}`, 1);
  const parent = path.slice(0, path.lastIndexOf('/') + 1);
  await t.rejects(sim.do(store.move(`/${'n'.repeat(255)}`, parent)), TOO_LONG, 'a file');
  await t.rejects(sim.do(store.copy('/a', '/copy', { recursive: true })), { message: /too long/ });
  await sim.do(store.move('/a', '/aa'));
  const full = `/a${path.slice(1)}`;
  t.ok(await sim.holds(full, content), 'the limit itself is allowed');

  const { id } = await sim.do(store.stat('/aa'));
  await sim.do(store.remove(full));
  await sim.do(store.move('/aa', '/aaaa'));
  const [removed] = await sim.do(collect(store.trash('/')));
  const restored = await sim.do(store.restore(`uuid:${removed.id}`));
  t.ok(await sim.holds(restored, content), 'what does not fit its folder comes back above it');

  await sim.do(store.move('/aaaa', '/a'));
  await sim.do(store.mkdir('/a/x'));
  const inner = pathOfBytes('/a/x/y', MAX_PATH_BYTES);
  await sim.write(inner, 10);
  const folder = await sim.do(store.stat('/a/x/y'));
  await sim.do(store.remove('/a/x/y', { recursive: true }));
  await sim.do(store.mkdir('/a/x/y'));
  t.equal(
    await sim.do(store.restore(`uuid:${folder.id}`)),
    '/a/y',
    'so does a folder whose number would not fit',
  );
  t.equal((await sim.do(store.stat('/a'))).id, id);
  t.ok((await longestIn(sim)) <= MAX_PATH_BYTES);
});

t.test('nor does a journal, and it loses nothing', async (t) => {
  const sim = await SimCluster.start(1);
  const laptop = await Laptop.of(sim);
  const path = pathOfBytes('/a', MAX_PATH_BYTES);
  const neighbour = `${path.slice(0, -1)}g`;
  await sim.do(sim.store.mkdir(path.slice(0, path.lastIndexOf('/')), { parents: true }));
  await laptop.online((store) => store.offline.pin('/a'));
  await laptop.offline(async (store) => {
    await store.writeFile(path, 'first');
    await store.writeFile(path, 'mine');
    await store.writeFile(neighbour, 'neighbour');
  });
  await sim.do(sim.store.writeFile(path, 'theirs'));
  const { conflicts } = await laptop.sync();
  const text = async (at: string) => String(await sim.do(sim.store.readFile(at)));
  t.same(
    [await text(path), await text(conflicts[0].now), await text(neighbour)],
    ['theirs', 'mine', 'neighbour'],
  );

  await laptop.offline((store) => store.move('/a', '/longer'));
  t.match((await laptop.sync()).problems, [
    { error: { message: /stays in the journal.*4101 bytes/ } },
  ]);
  t.equal(await longestIn(sim), MAX_PATH_BYTES);
});

t.test('what the first release has moved too far can be read, moved and removed', async (t) => {
  const sim = await startAtFirstLevel();
  const top = `/${'t'.repeat(250)}`;
  const short = pathOfBytes('/a', MAX_PATH_BYTES - 2);
  const contents = [];
  for (const end of '1234') contents.push(await sim.write(short + end, 10));
  await sim.do(sim.store.remove(`${short}4`));
  await sim.do(sim.store.move('/a', top));
  await upgrade(sim);
  const long = top + short.slice(2);
  const { store } = (await Laptop.of(sim)).open();
  t.teardown(() => sim.do(store.close()));

  t.same(await sim.do(store.readFile(`${long}1`)), contents[0]);
  t.equal((await sim.do(store.versions(`${long}1`))).length, 1);
  const local = join(scratchFolder(), 'got');
  await sim.do(store.get(`${long}1`, local));
  t.same(readFileSync(local), contents[0]);
  const files = (await sim.do(collect(store.list('/', { recursive: true })))).filter(
    ({ type }) => type === 'file',
  );
  t.same(
    files.map(({ path }) => path),
    [`${long}1`, `${long}2`, `${long}3`],
  );
  await sim.do(store.copy(top, '/c', { recursive: true }));
  t.ok(await sim.holds(`/c${short.slice(2)}2`, contents[1]));
  await t.rejects(sim.do(store.stat(`${long}5`)), TOO_LONG);
  await t.rejects(sim.do(store.writeFile(`uuid:${files[0].id}`, 'x')), {
    message: /shorter one first/,
  });

  const bob = await sim.login('bob');
  await sim.do(sim.store.access.grant('user:bob', 'read', top));
  await t.rejects(sim.do(bob.store.remove(`${long}1`)), { code: 'denied' });
  await sim.do(store.move(`${long}1`, '/one'));
  t.ok(await sim.holds('/one', contents[0]));
  await sim.do(store.remove(`uuid:${files[1].id}`));
  const trash = await sim.do(collect(store.trash('/')));
  t.match(
    trash.map(({ path }) => path),
    [/\/…\/f+4$/, /\/…\/f+2$/],
  );
  t.ok(await sim.holds(await sim.do(store.restore(`uuid:${trash[0].id}`)), contents[3]));
  await t.resolves(sim.do(store.move(top, top.slice(0, -1))), 'a move may shorten, if not enough');
});

t.test('no new name is blank, and those that are stored stay usable', async (t) => {
  const sim = await startAtFirstLevel();
  const { store } = sim;
  const content = await sim.write('/old/ /  ', 10);
  await upgrade(sim);
  await sim.write('/file', 1);
  const attempts = [
    () => store.mkdir('/ '),
    () => store.mkdir('/new/\u00a0\t/below', { parents: true }),
    () => store.writeFile('/new/\u3000', 'x'),
    () => store.appendFile('/  ', 'x'),
    () => store.move('/file', '/ '),
    ...[...'\u00ad\u200e\u2060\u2800\u3164'].map((unseen) => () => store.mkdir(`/${unseen} `)),
    () => store.copy('/file', '/ '),
  ];
  for (const attempt of attempts) await t.rejects(sim.do(attempt()), { message: /only spaces/ });
  await t.rejects(sim.do(store.stat('/new')), { code: 'not-found' }, 'no folder is left of them');

  t.ok(await sim.holds('/old/ /  ', content));
  for (const path of ['/old/ /  ', '/old/ /beside', '/ a ']) await sim.write(path, 5);
  await sim.do(store.move('/old/ ', '/'));
  await sim.do(store.remove('/ /  '));
  await sim.do(store.restore('/ /  '));
  await sim.do(store.move('/ /  ', '/named'));
  t.equal((await sim.do(store.versions('/named'))).length, 2);
});

t.test('a name is respelled from NFD to NFC and back, online and offline', async (t) => {
  const sim = await SimCluster.start(1);
  const laptop = await Laptop.of(sim);
  const paths = async () =>
    (await sim.do(collect(sim.store.list('/d', { recursive: true })))).map(({ path }) => path);
  await sim.write('/d/e\u0301/o\u0308', 10);
  await laptop.online(async (store) => {
    await store.offline.pin('/d');
    await store.move('/d/e\u0301', '/d/\u00e9');
    await store.move('/d/\u00e9/o\u0308', '/d/\u00e9/\u00f6');
  });
  t.same(await paths(), ['/d/\u00e9', '/d/\u00e9/\u00f6']);
  await laptop.offline(async (store) => {
    await store.move('/d/\u00e9/\u00f6', '/d/\u00e9/o\u0308');
    await store.move('/d/\u00e9', '/d/e\u0301');
  });
  await laptop.sync();
  t.same(await paths(), ['/d/e\u0301', '/d/e\u0301/o\u0308']);
});
