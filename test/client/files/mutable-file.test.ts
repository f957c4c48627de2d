import { buffer } from 'node:stream/consumers';
import fc from 'fast-check';
import t from 'tap';
import { sleep } from '../../../src/base/clock.js';
import { openStore } from '../../../src/client/connect.js';
import { SimCluster } from '../../sim/cluster.js';
import { everyContent } from '../../sim/laptop.js';

/** Files that are changed in place. */

const text = async (sim: SimCluster, path: string, version?: number) =>
  String(await sim.do(sim.store.readFile(path, { version })));

t.test('appends of several writers are all kept, whole and in order, and followed', async (t) => {
  const sim = await SimCluster.start(3);
  await sim.do(sim.store.appendFile('/log', 'start\n'));
  const stop = new AbortController();
  const followed = [] as Buffer[];
  openStore(sim.session())
    .createReadStream('/log', { follow: true, signal: stop.signal })
    .on('data', (block) => followed.push(block))
    .on('error', () => undefined);
  const writing = ['a', 'b', 'c'].map(async (name) => {
    const file = await openStore(sim.session()).open('/log');
    for (let count = 0; count < 40; count++) {
      await file.append(`${name} ${count}\n`);
      await sleep(sim.clock, sim.random.below(600));
    }
    await file.close();
  });
  await sim.clock.advance(5000);
  t.match(String(Buffer.concat(followed)), /a 0\n/, 'before any has closed it');
  sim.leader.cutPower();
  await sim.do(Promise.all(writing));
  await sim.clock.advance(5000);
  stop.abort();
  const log = await text(sim, '/log');
  for (const name of 'abc')
    t.same(
      log.split('\n').filter((line) => line.startsWith(name)),
      Array.from({ length: 40 }, (_, count) => `${name} ${count}`),
    );
  t.equal(String(Buffer.concat(followed)), log);
  t.ok((await sim.do(sim.store.versions('/log'))).length <= 4, 'intermediate versions are dropped');
  t.equal(await text(sim, '/log', 1), 'start\n');
});

t.test(
  'writes at offsets come out as on a local file, and leave copies and old versions alone',
  async (t) => {
    const sim = await SimCluster.start(1);
    await sim.set('gc.grace', '0s');
    const step = fc.tuple(
      fc.constantFrom('write', 'write', 'append', 'truncate', 'flush', 'copy'),
      fc.nat(250_000),
      fc.constantFrom(1, 1000, 65_536, 140_000),
    );
    let count = 0;
    await fc.assert(
      fc.asyncProperty(fc.array(step, { maxLength: 12 }), async (steps) => {
        const path = `/${count++}`;
        let model = await sim.write(path, 200_000);
        const first = model;
        const copies = new Map<string, Buffer>();
        const file = await sim.do(sim.store.open(path));
        for (const [kind, at, bytes] of steps) {
          const data = sim.random.bytes(bytes);
          const start = kind === 'append' ? model.length : at;
          if (kind === 'truncate') model = Buffer.concat([model], at);
          else if (kind === 'write' || kind === 'append')
            model = Buffer.concat([
              Buffer.concat([model], start),
              data,
              model.subarray(start + bytes),
            ]);
          await sim.do(
            kind === 'write'
              ? file.write(data, at)
              : kind === 'append'
                ? file.append(data)
                : kind === 'truncate'
                  ? file.truncate(at)
                  : file.flush(),
          );
          if (kind !== 'copy') continue;
          const copy = `/${count++}`;
          await sim.do(sim.store.copy(path, copy).then(() => sim.store.appendFile(copy, data)));
          copies.set(copy, Buffer.concat([model, data]));
        }
        await sim.do(file.close());
        await sim.do(sim.store.gc({ wait: true }));
        for (const [one, content] of copies.set(path, model))
          if (!(await sim.holds(one, content))) return false;
        return (
          first.equals(await sim.do(buffer(sim.store.createReadStream(path, { version: 1 })))) &&
          (await sim.do(sim.store.versions(path))).length <= 2
        );
      }),
      { seed: 3, numRuns: 30 },
    );
    t.same(sim.errors, []);
  },
);

t.test("one writer's truncation does not drop another's appends from the history", async (t) => {
  const sim = await SimCluster.start(1);
  const [a, b] = await sim.do(Promise.all([sim.store.open('/log'), sim.store.open('/log')]));
  for (const [file, line] of [
    [b, 'b\n'],
    [a, 'a\n'],
  ] as const)
    await sim.do(file.append(line).then(() => file.flush()));
  await sim.do(
    a
      .truncate(0)
      .then(() => a.close())
      .then(() => b.close()),
  );
  t.same([...(await sim.do(everyContent(sim.store, '/')))], ['b\na\n', '']);
});

t.test('a write that is refused changes nothing, and makes no file', async (t) => {
  const sim = await SimCluster.start(1);
  const { store } = sim;
  const refused = { code: 'invalid-argument' };
  await sim.do(store.writeFile('/old', 'text'));
  for (const path of ['/new', '/old'])
    for (const bad of [42, null, undefined, {}, [1]] as never[]) {
      await t.rejects(sim.do(store.appendFile(path, bad)), refused);
      await t.rejects(sim.do(store.writeFile(path, bad)), refused);
      const file = await sim.do(store.open(path));
      await t.rejects(sim.do(file.write(bad, 100)), refused);
      await t.rejects(sim.do(file.append(bad)), refused);
      await t.rejects(sim.do(file.truncate(-1)), refused);
      await sim.do(file.close());
    }
  await t.rejects(sim.do(store.stat('/new')), { code: 'not-found' });
  t.match(await sim.do(store.stat('/old')), { size: 4, version: 1 });
});
