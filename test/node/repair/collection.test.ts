import t from 'tap';
import { deferred } from '../../../src/base/deferred.js';
import { MIB } from '../../../src/base/limits.js';
import { DAY_MS, MINUTE_MS } from '../../../src/base/values/units.js';
import { openStore } from '../../../src/client/connect.js';
import { writeTree } from '../../lab/files.js';
import { SimCluster, type SimOptions } from '../../sim/cluster.js';
import { Laptop } from '../../sim/laptop.js';

/** What collection frees, and what it must leave. */

async function eager(nodes = 3, options: SimOptions = {}) {
  const sim = await SimCluster.start(nodes, 'auto', options);
  for (const key of ['trash.keep', 'gc.grace']) await sim.set(key, '0s');
  return { sim, store: sim.store, gc: () => sim.do(sim.store.gc({ wait: true }), 10 * MINUTE_MS) };
}

/** Starts to store a file, and kills the client once so much is on the disks. */
async function interrupt(sim: SimCluster, content: Buffer | Buffer[], diskBytes: number) {
  const { store, kill } = new Laptop(sim, sim.admin).open();
  store.writeFile('/big', content).catch(() => undefined);
  await sim.clock.until(() => sim.diskBytes > diskBytes);
  await kill();
}

t.test(
  'the disks come back to empty, also those that were off and storage-only ones',
  async (t) => {
    const { sim, store, gc } = await eager(3, { storageOnly: 1 });
    for (const path of ['/d/a', '/d/a', '/d/e/b']) await sim.write(path, 400_000);
    await sim.do(store.appendFile('/d/a', 'more'));
    await interrupt(sim, [sim.random.bytes(20 * MIB)], sim.diskBytes + 5 * MIB);
    const [off] = sim.followers;
    off.cutPower();
    await sim.do(store.remove('/d', { recursive: true }));
    t.match(await gc(), { absentNodes: [off.name], surplusShards: 0 });
    t.equal(sim.diskBytes, off.shards.usedBytes);
    off.start();
    await sim.clock.until(() => sim.diskBytes === 0, 5 * MINUTE_MS);
    await t.rejects(sim.do(store.restore('/d')), { code: 'not-found' });
    t.same(sim.errors, []);
  },
);

t.test('the trash keeps a path for trash.keep, and then lets it go unasked', async (t) => {
  const sim = await SimCluster.start(1);
  await sim.set('gc.grace', '0s');
  await sim.write('/f', 1000);
  await sim.do(sim.store.remove('/f'));
  sim.leader.skewMs = 29 * DAY_MS;
  await sim.clock.advance(10 * MINUTE_MS);
  await sim.do(sim.store.gc({ wait: true }));
  t.equal((await sim.do(sim.store.versions('/f'))).length, 1);
  sim.leader.skewMs = 31 * DAY_MS;
  await sim.clock.advance(MINUTE_MS);
  t.ok(sim.diskBytes > 0, 'not right after a jump of the clock');
  await sim.clock.until(() => sim.diskBytes === 0, 20 * MINUTE_MS);
});

t.test('versions stay unless a rule is set, and keep their numbers', async (t) => {
  const { sim, store, gc } = await eager(1);
  const content = sim.random.bytes(600_000);
  for (let count = 0; count < 5; count++)
    await sim.do(
      store.writeFile('/f', Buffer.from(content.fill(count, count * 100_000, count * 100_000 + 9))),
    );
  const numbers = async () => (
    await gc(),
    (await sim.do(store.versions('/f'))).map(({ version }) => version)
  );
  t.same(await numbers(), [1, 2, 3, 4, 5]);
  await sim.set('versions.max', '3');
  t.same(await numbers(), [3, 4, 5]);
  await sim.set('versions.keep', '0s');
  t.same(await numbers(), [5]);
  t.ok(await sim.holds('/f', content));
  t.ok(sim.diskBytes < 1.1 * content.length, `${sim.diskBytes}`);
});

t.test('sparse and tiny packs are compacted, with their full margin', async (t) => {
  const { sim, store, gc } = await eager();
  const files = Object.fromEntries(
    Array.from({ length: 30 }, (_, at) => [
      at % 10 ? `go/${at}` : `stay/${at}`,
      sim.random.bytes(100_000),
    ]),
  );
  await sim.do(store.put(writeTree(files), '/t', { recursive: true }));
  for (let at = 0; at < 20; at++)
    files[`stay/tiny${at}`] = await sim.write(`/t/stay/tiny${at}`, 100);
  await sim.do(store.remove('/t/go', { recursive: true }));
  await gc();
  t.match((await sim.status()).packs, { total: 1, degraded: 0 });
  t.ok(sim.diskBytes < 1.6 * 302_000, `${sim.diskBytes}`);
  sim.leader.cutPower();
  for (const [path, content] of Object.entries(files))
    if (path.startsWith('stay')) t.ok(await sim.holds(`/t/${path}`, content));
});

t.test(
  'a running download outlasts the removal and collection of its file, and a new leader',
  async (t) => {
    const { sim, store, gc } = await eager();
    const content = await sim.write('/f', 40 * MIB);
    const blocks = openStore(sim.session()).createReadStream('/f')[Symbol.asyncIterator]();
    const parts = [(await sim.do(blocks.next())).value];
    await sim.do(store.remove('/f'));
    await gc();
    const { leader } = sim;
    leader.cutPower();
    await sim.clock.until(() => sim.findLeader() !== undefined);
    leader.start();
    await gc();
    await sim.clock.advance(6 * MINUTE_MS);
    for (let next; !(next = await sim.do(blocks.next())).done;) parts.push(next.value);
    t.ok(content.equals(Buffer.concat(parts)));
    await gc();
    t.equal(sim.diskBytes, 0);
  },
);

t.test('a running download follows its bytes through a compaction', async (t) => {
  const { sim, store, gc } = await eager(1);
  const content = await sim.write('/f', 32 * MIB);
  for (let at = 0; at < content.length; at += 4 * MIB) sim.random.bytes(MIB).copy(content, at);
  await sim.do(store.writeFile('/f', content));
  const blocks = store.createReadStream('/f')[Symbol.asyncIterator]();
  const parts = [(await sim.do(blocks.next())).value];
  await sim.set('versions.max', '1');
  await gc();
  t.ok(sim.diskBytes < 33 * MIB);
  for (let next; !(next = await sim.do(blocks.next())).done;) parts.push(next.value);
  t.ok(content.equals(Buffer.concat(parts)));
});

t.test('an upload whose source is slow is not taken for abandoned', async (t) => {
  const { sim, store, gc } = await eager();
  const content = sim.random.bytes(10 * MIB);
  const rest = deferred();
  const storing = openStore(sim.session()).writeFile(
    '/f',
    (async function* () {
      yield content;
      await rest.promise;
    })(),
  );
  await sim.clock.until(() => sim.diskBytes > 8 * MIB);
  await sim.clock.advance(10 * MINUTE_MS);
  await gc();
  rest.resolve();
  await sim.do(storing);
  t.ok(content.equals(await sim.do(store.readFile('/f'))));
});

t.test(
  'a duplicate and an edit are sent whole if what they were to share is collected first',
  async (t) => {
    const { sim, store, gc } = await eager();
    for (const path of ['/duplicate', '/f']) {
      const content = await sim.write('/f', 600_000);
      if (path === '/f') content[5] ^= 1;
      const session = sim.session();
      const { change } = session.link;
      const reached = deferred();
      const released = deferred();
      session.link.change = async (name, ...rest) => {
        if (name === 'publish') await (reached.resolve(), released.promise);
        return change.call(session.link, name, ...rest) as never;
      };
      const storing = openStore(session).writeFile(path, content);
      await sim.do(reached.promise);
      await sim.do(store.remove('/f'));
      await gc();
      released.resolve();
      await sim.do(storing);
      t.ok(await sim.holds(path, content), path);
    }
  },
);

t.test('a killed upload goes on where it stopped, unless the file has changed', async (t) => {
  const sim = await SimCluster.start(1);
  sim.leader.shards.delayMs = 1500;
  const content = sim.random.bytes(64 * MIB);
  await interrupt(sim, content, 50 * MIB);
  const traffic = await sim.trafficOf(() => sim.store.writeFile('/big', content));
  t.ok(traffic < 45 * MIB, `${traffic}`);
  t.ok(await sim.holds('/big', content));
  const other = sim.random.bytes(48 * MIB);
  await interrupt(sim, other, sim.diskBytes + 35 * MIB);
  other[9] ^= 1;
  await sim.do(sim.store.writeFile('/big', other));
  t.ok(await sim.holds('/big', other));
});
