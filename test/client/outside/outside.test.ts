import * as fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { deferred } from '../../../src/base/deferred.js';
import { present } from '../../../src/base/errors.js';
import { MIB } from '../../../src/base/limits.js';
import { openStore } from '../../../src/client/connect.js';
import type { ExposeOptions } from '../../../src/client/outside/expose.js';
import type { ExportOperation } from '../../../src/protocol/calls/portal-calls.js';
import { fingerprint, writeTree } from '../../lab/files.js';
import { SimCluster } from '../../sim/cluster.js';
import { Laptop, treeOf } from '../../sim/laptop.js';

/** Local folders that are exposed in the store's tree. */

async function lab() {
  const sim = await SimCluster.start(1);
  const alice = await sim.login('alice');
  const bob = await sim.login('bob');
  const expose = async (local: string, path: string, options: ExposeOptions = {}) => {
    const stop = new AbortController();
    const ready = deferred<unknown>();
    const ended = openStore(sim.session(alice.keys))
      .expose(local, path, { ...options, signal: stop.signal, onReady: ready.resolve })
      .catch((error) => (ready.reject(error), error));
    await sim.do(ready.promise);
    return { ended, stop: () => (stop.abort(), sim.do(ended)) };
  };
  const outer = writeTree({ secret: 'not exposed', 'shown/a': 'a', 'shown/d/b': 'b' });
  const local = join(outer, 'shown');
  return {
    sim,
    alice,
    bob,
    expose,
    outer,
    local,
    top: '/home/alice/new/x',
    ...(await expose(local, '/home/alice/new/x')),
  };
}

t.test('it is read and written in place, and marked', async (t) => {
  const {
    sim,
    alice: { store },
    local,
    top,
  } = await lab();
  t.same(await sim.do(treeOf(store, '/home/alice')), {
    new: '/',
    'new/x': '/',
    'new/x/a': 'a',
    'new/x/d': '/',
    'new/x/d/b': 'b',
  });
  t.match(
    [
      await sim.do(store.stat(top)),
      await sim.do(store.stat(`${top}/a`)),
      await sim.do(store.stat('/home/alice/new')),
    ],
    [{ outside: 'online' }, { outside: 'online', size: 1 }, { outside: undefined }],
  );
  await sim.do(store.put(writeTree({ 'e/f': 'f' }), `${top}/tree`, { recursive: true }));
  await sim.do(
    store
      .writeFile(`${top}/a`, 'edited')
      .then(() => store.move(`${top}/a`, `${top}/d`))
      .then(() => store.remove(`${top}/d/b`))
      .then(() => store.mkdir(`${top}/made`)),
  );
  t.same(
    fingerprint(local),
    fingerprint(
      (() => {
        const expected = writeTree({ 'd/a': 'edited', 'tree/e/f': 'f' });
        fs.mkdirSync(join(expected, 'made'));
        return expected;
      })(),
    ),
  );
  t.equal(sim.diskBytes, 0);
  await t.rejects(sim.do(store.move(`${top}/d/a`, '/home/alice')), {
    code: 'outside',
    message: /cp/,
  });
  await sim.do(store.copy(`${top}/d`, '/home/alice/safe', { recursive: true }));
  t.match(await sim.do(store.stat('/home/alice/safe/a')), { size: 6, outside: undefined });
  const content = sim.random.bytes(2.5 * MIB);
  fs.writeFileSync(join(local, 'big'), content);
  t.ok(
    content
      .subarray(77, 2 * MIB + 1)
      .equals(await sim.do(store.readFile(`${top}/big`, { start: 77, end: 2 * MIB }))),
  );
});

t.test('the access rules hold, at the owner too', async (t) => {
  const { sim, alice, bob, top, expose, local } = await lab();
  await t.rejects(sim.do(bob.store.readFile(`${top}/a`)), { code: 'denied' });
  await t.rejects(sim.do(bob.store.expose(local, '/home/alice/y')), { code: 'denied' });
  await sim.do(alice.store.access.grant('user:bob', 'read', top));
  t.equal(String(await sim.do(bob.store.readFile(`${top}/a`))), 'a');
  await t.rejects(sim.do(bob.store.writeFile(`${top}/a`, 'x')), { code: 'denied' });
  const { id, place, owner } = present(
    (await sim.do(bob.session.link.lookup('findPortal', { path: `${top}/d`, access: 'read' })))
      .portal,
  );
  const operations: [string, ExportOperation][] = [
    ['/d', { kind: 'remove', recursive: true }],
    ['/a', { kind: 'stat' }],
    ['/d\0/../../secret', { kind: 'stat' }],
  ];
  for (const [path, operation] of operations)
    await t.rejects(
      sim.do(
        bob.session.link.askHolder(
          { contact: owner! },
          'runErrand',
          { portal: id, place: { ...place, path }, operation },
          { signal: bob.session.signal },
        ),
      ),
      { code: /denied|invalid-argument/ },
      path,
    );
  await expose(local, '/home/alice/look', { readOnly: true });
  await t.rejects(sim.do(alice.store.remove('/home/alice/look/a')), { code: 'denied' });
});

t.test('nothing outside it can be reached', async (t) => {
  const {
    sim,
    alice: { store },
    outer,
    local,
    top,
  } = await lab();
  fs.symlinkSync(outer, join(local, 'up'));
  fs.symlinkSync('../secret', join(local, 'leak'));
  const before = fingerprint(outer);
  const attempts = [
    () => store.readFile(`${top}/leak`),
    () => store.readFile(`${top}/up/secret`),
    () => store.list(`${top}/up/shown`).next(),
    () => store.writeFile(`${top}/up/new`, 'x'),
    () => store.remove(`${top}/up/secret`),
    () => store.move(`${top}/a`, `${top}/up/a`),
    () => store.readFile(`${top}/../secret`),
  ];
  for (const attempt of attempts)
    await t.rejects(sim.do<unknown>(attempt()), { name: 'LanStoreError' }, String(attempt));
  t.same(fingerprint(outer), before);
  await sim.do(store.writeFile(`${top}/leak`, 'in place of the link'));
  t.equal(fs.readFileSync(join(outer, 'secret'), 'utf8'), 'not exposed');
});

t.test('the longest prefix wins, and a single file can be exposed', async (t) => {
  const {
    sim,
    alice: { store },
    expose,
    top,
  } = await lab();
  const other = writeTree({ inner: 'inner', one: 'one' });
  await expose(other, `${top}/d`);
  await expose(join(other, 'one'), `${top}/made/up/file`);
  t.same(await sim.do(treeOf(store, top)), {
    a: 'a',
    d: '/',
    made: '/',
    'd/inner': 'inner',
    'd/one': 'one',
    'made/up': '/',
    'made/up/file': 'one',
  });
  await sim.do(store.writeFile(`${top}/made/up/file`, 'two'));
  t.equal(fs.readFileSync(join(other, 'one'), 'utf8'), 'two');
  await sim.do(store.writeFile('/home/alice/own/f', 'x'));
  await t.rejects(expose(other, '/home/alice/own'), { code: 'exists' });
});

t.test('with its owner away the name stays, cached files open, and changes wait', async (t) => {
  const { sim, alice, expose, local, top, stop } = await lab();
  const laptop = new Laptop(sim, alice.keys);
  await laptop.online((store) => store.readFile(`${top}/a`));
  await stop();
  t.match((await sim.do(alice.store.list('/home/alice/new').next())).value, {
    name: 'x',
    outside: 'offline',
  });
  t.equal(String(await laptop.online((store) => store.readFile(`${top}/a`))), 'a');
  await t.rejects(
    laptop.online((store) => store.readFile(`${top}/d/b`)),
    { code: 'owner-away', message: /offline/ },
  );
  await t.rejects(sim.do(alice.store.writeFile(`${top}/new`, 'x')), { code: 'owner-away' });
  await laptop.offline((store) => store.writeFile(`${top}/a`, 'mine'));
  t.match(await laptop.sync(), { sent: 0, problemCount: 1 });
  fs.writeFileSync(join(local, 'a'), 'changed by its owner');
  const { ended } = await expose(local, top);
  t.match(await laptop.sync(), { sent: 1, conflicts: [{ now: `${top}/a#1` }] });
  await sim.do(alice.store.remove(top, { recursive: true }));
  t.match(await sim.do(ended), { message: /no longer exposed/ });
  t.same(fs.readdirSync(local), ['a', 'a#1', 'd'], 'removing the name removes no file');
});

t.test(
  'a file that changes while it is read is an error, and a broken upload leaves nothing',
  async (t) => {
    const {
      sim,
      alice: { store },
      local,
      top,
    } = await lab();
    fs.writeFileSync(join(local, 'big'), Buffer.alloc(20 * MIB));
    const blocks = store.createReadStream(`${top}/big`)[Symbol.asyncIterator]();
    await sim.do(blocks.next());
    fs.appendFileSync(join(local, 'big'), 'x');
    await t.rejects(
      sim.do(
        (async () => {
          while (!(await blocks.next()).done);
        })(),
      ),
      { message: /changed while/ },
    );
    const before = fingerprint(local);
    await t.rejects(
      sim.do(
        store.writeFile(
          `${top}/a`,
          (function* () {
            yield Buffer.alloc(100);
            throw new Error('broken');
          })(),
        ),
      ),
      { message: /broken/ },
    );
    t.same(fingerprint(local), before);
  },
);

t.test(
  'a journal spares what the owner has changed meanwhile, and builds on its own changes',
  async (t) => {
    const { sim, alice, local, top } = await lab();
    const laptop = new Laptop(sim, alice.keys);
    await laptop.online((store) => treeOf(store, top));
    for (const text of ['one', 'two!']) {
      await laptop.offline((store) => store.writeFile(`${top}/a`, text));
      t.match(await laptop.sync(), { sent: 1, conflicts: { length: 0 } });
    }
    await laptop.offline(async (store) => {
      await store.writeFile(`${top}/a.new`, 'mine');
      await store.move(`${top}/a.new`, `${top}/a`);
      await store.remove(`${top}/d/b`);
      await store.remove(`${top}/d`);
    });
    for (const name of ['a', 'd/b']) fs.writeFileSync(join(local, name), 'the owner');
    t.same(
      (await laptop.sync()).conflicts.map(({ kind }) => kind),
      ['renamed', 'kept', 'kept'],
    );
    t.same(
      fingerprint(local),
      fingerprint(writeTree({ a: 'the owner', 'a#1': 'mine', 'd/b': 'the owner' })),
    );
  },
);
