/** Reads of files whose machines are off: how they fail, and how they wake the machines. */
import { readdirSync } from 'node:fs';
import t from 'tap';
import { present } from '../../../src/base/errors.js';
import { KIB } from '../../../src/base/limits.js';
import { checkSetting, settingKeyOf } from '../../../src/base/values/setting-values.js';
import { openStore } from '../../../src/client/connect.js';
import type { ReadOptions } from '../../../src/client/files/streams.js';
import type { LanStore } from '../../../src/client/store.js';
import type { Sql } from '../../../src/persist/sqlite/sql.js';
import { PAGE_PACKS } from '../../../src/protocol/calls/declare.js';
import { scratchFolder } from '../../lab/files.js';
import { SimCluster } from '../../sim/cluster.js';
import { Laptop } from '../../sim/laptop.js';
import type { SimMachine } from '../../sim/machine.js';

const BOOT_MS = 20_000;

/** How many bytes a stream delivers, and the error that ends it. */
async function stream(store: LanStore, path: string, options: ReadOptions = {}) {
  let bytes = 0;
  try {
    for await (const block of store.createReadStream(path, options)) bytes += block.length;
    return { bytes, code: 'none', message: '' };
  } catch (error) {
    const { code, message } = error as { code: string; message: string };
    return { bytes, code, message };
  }
}

async function switchOff(sim: SimCluster, machines: SimMachine[]): Promise<void> {
  for (const machine of machines) if (machine.running) machine.cutPower();
  await sim.clock.advance(8000);
}

async function switchOn(sim: SimCluster, machines: SimMachine[]): Promise<void> {
  for (const machine of machines) if (!machine.running) machine.start();
  await sim.clock.advance(4000);
}

/** Has machines boot when a packet for them is broadcast, except the `deaf`. Returns the names in the packets. */
function wire(sim: SimCluster, deaf = new Set<SimMachine>()): string[] {
  const packets: string[] = [];
  const booting = new Set<SimMachine>();
  sim.lan.broadcasts.push = (packet) => {
    const mac = packet.toString('hex', 6, 12);
    const machine = present(sim.machines.find((one) => one.mac?.replaceAll(':', '') === mac));
    if (!machine.running && !deaf.has(machine) && !booting.has(machine)) {
      booting.add(machine);
      sim.clock.after(BOOT_MS, () => booting.delete(machine) && machine.start());
    }
    return packets.push(machine.name);
  };
  return packets;
}

t.test('a file of more packs than a page, whose last pack lacks a machine', async (t) => {
  const sim = await SimCluster.start(3, '4+1', { storageOnly: 2 });
  const storage = sim.machines.slice(3);
  // While the storage-only nodes are off, packs lie on the members alone.
  await switchOff(sim, storage);
  await sim.write('/d/near', KIB);
  const file = await sim.do(sim.store.open('/d/log', { create: true }));
  const append = async () => {
    await file.append(sim.random.bytes(KIB));
    await file.flush();
  };
  for (let count = 0; count < PAGE_PACKS + 2; count++) await sim.do(append());
  const nearBytes = (PAGE_PACKS + 2) * KIB;
  for (const machine of storage) machine.start();
  await sim.untilStatus(({ code }) => code.k === 4);
  await sim.do(append());
  await sim.do(file.close());
  await sim.write('/d/far', KIB);
  await switchOff(sim, storage);

  const { session, store } = await sim.login('root', 'admin');
  const asked: string[] = [];
  const { link } = session;
  const { lookup, askHolder } = link;
  link.lookup = (...all) => (asked.push(all[0]), lookup.apply(link, all) as never);
  link.askHolder = (...all) => (asked.push(all[1]), askHolder.apply(link, all) as never);
  const refusal = {
    bytes: 0,
    code: 'unavailable',
    message: 'Cannot read /d/log. It needs machines that are off. Switch on 1 of pc-4 and pc-5.',
  };
  t.same(await sim.do(stream(store, '/d/log')), refusal);
  t.notOk(asked.includes('readShard'));
  t.same(await sim.do(stream(store, '/d/log', { start: nearBytes - 10 })), refusal, 'in one page');

  asked.length = 0;
  t.match(await sim.do(stream(store, '/d/log', { end: nearBytes - 1 })), { bytes: nearBytes });
  t.same(
    asked.filter((name) => name !== 'readShard'),
    ['stat', 'findContent', 'findContent'],
    'a range is judged alone, and costs only its two pages',
  );

  const target = scratchFolder();
  const options = { recursive: true, onProblem: () => undefined };
  const { problems } = await sim.do(store.get('/d/.', target, options));
  t.same(problems.map(({ path }) => path).sort(), ['/d/far', '/d/log']);
  t.same(readdirSync(target), ['near']);

  const { presence } = sim.leader.node.context;
  const { isUp } = presence;
  storage[0].start();
  await sim.clock.advance(1000);
  presence.isUp = (id) => id !== storage[0].id && isUp.call(presence, id);
  t.match(
    await sim.do(stream(store, '/d/log', { start: nearBytes - 10 })),
    { bytes: KIB + 10 },
    'a machine that the leader takes for down is tried',
  );
  presence.isUp = isUp;

  await switchOff(sim, [storage[0], ...sim.machines.slice(0, 2)]);
  t.match(
    await sim.do(stream(openStore(sim.session()), '/d/log')),
    { bytes: 0, message: /Switch on 3 of pc-1, pc-2, pc-4 and pc-5\.|Switch on pc-\d, pc-\d and/ },
    'with no leader',
  );
});

t.test('a file of more than 1 TiB is judged whole, in short steps', async (t) => {
  const sim = await SimCluster.start(1, '2+0', { storageOnly: 1 });
  const [member, storage] = sim.machines;
  await sim.write('/far', KIB);
  await switchOff(sim, [storage]);
  await sim.write('/huge', KIB);
  // The file's one extent is repeated, and the last copy points to the other file's pack.
  const count = 140_000;
  const { contents } = member.node.context.catalog;
  const { sql } = contents as unknown as { sql: Sql };
  const [far, huge] = sql.column<number>('SELECT content FROM versions ORDER BY number');
  sql.run(
    `WITH RECURSIVE copies (at) AS (SELECT 1 UNION ALL SELECT at + 1 FROM copies WHERE at < ${count})
     INSERT INTO extents SELECT ${huge}, at * bytes, bytes, pack, offset, key, first_chunk, lead, trail, is_part
     FROM copies CROSS JOIN extents ON content = iif(at < ${count}, ${huge}, ${far}) AND position = 0`,
  );
  sql.run('UPDATE versions SET size = ? WHERE content = ?', (count + 1) * KIB, huge);
  sql.run("UPDATE entries SET size = ? WHERE name = 'huge'", (count + 1) * KIB);

  const { holders } = contents;
  const { clock } = member.node.context;
  let steps = 0;
  let mostSteps = 0;
  contents.holders = (...all) => {
    mostSteps = Math.max(mostSteps, ++steps);
    clock.soon(() => (steps = 0));
    return holders.apply(contents, all);
  };
  t.match(await sim.do(stream(sim.store, '/huge')), { bytes: 0, message: /Switch on pc-2\.$/ });
  t.equal(mostSteps, 1, 'the leader does other work between the steps');
});

t.test('wake on read', async (t) => {
  const sim = await SimCluster.start(3, '4+3', { storageOnly: 4 });
  const storage = sim.machines.slice(3);
  const alice = await sim.login('alice');
  const path = '/home/alice/f';
  const content = sim.random.bytes(3000 * KIB);
  await sim.do(alice.store.writeFile(path, content));
  for (const name of ['f', 'g'])
    await sim.do(alice.store.writeFile(`/home/alice/d/${name}`, sim.random.bytes(KIB)));
  const deaf = new Set<SimMachine>();
  const packets = wire(sim, deaf);
  const woken = () => [...new Set(packets)].sort();
  const read = (signal?: AbortSignal) => alice.store.readFile(path, { signal });
  const begin = async (off: SimMachine[]) => {
    await switchOn(sim, sim.machines);
    await sim.clock.advance(10_000);
    await switchOff(sim, off);
    packets.length = sim.warnings.length = 0;
  };

  await begin(storage);
  await t.rejects(sim.do(read()), { code: 'unavailable', message: /Switch on 1 of pc-4, / });
  const files = [[{ nodes: [storage[0].id], count: 1 }]];
  t.match(await sim.do(alice.session.link.lookup('wakeForRead', { files })), { isOn: false });
  t.same(packets, [], 'it is off by default');
  await sim.set('wake.on-read', 'on');

  await t.test('twenty reads wake one machine, at the rate of one', async (t) => {
    const all = await sim.do(
      Promise.all(
        Array.from({ length: 20 }, () =>
          openStore(sim.session(alice.keys)).readFile(path, { end: 99 }),
        ),
      ),
    );
    t.ok(all.every((bytes) => bytes.equals(content.subarray(0, 100))));
    t.same(woken(), ['pc-4']);
    t.ok(packets.length <= 3 * (1 + BOOT_MS / 5000), `${packets.length} packets`);
    t.same(
      new Set(sim.warnings),
      new Set([`Waking pc-4 to read ${path}. The read waits up to 4 minutes.`]),
    );
  });

  await t.test('a tree wakes once, and further machines stand in for a deaf one', async (t) => {
    await begin(storage);
    deaf.add(storage[0]);
    const target = scratchFolder();
    await sim.do(alice.store.get('/home/alice/d/.', target, { recursive: true }));
    t.same(readdirSync(target).sort(), ['f', 'g']);
    t.same(sim.warnings, [
      'Waking pc-4 to read 2 files. The read waits up to 4 minutes.',
      'Still waiting to read 2 files. Waking pc-5 and pc-6 too.',
    ]);
    deaf.clear();
  });

  await t.test('a read whose machines go off midway wakes one and goes on', async (t) => {
    await begin([]);
    const blocks: Buffer[] = [];
    const consume = async () => {
      for await (const block of alice.store.createReadStream(path)) {
        if (blocks.push(block) === 1) for (const machine of storage) machine.cutPower();
      }
    };
    await sim.do(consume());
    t.ok(Buffer.concat(blocks).equals(content));
    t.equal(woken().length, 1);
  });

  await t.test('with no quorum', async (t) => {
    await begin([...sim.machines.slice(0, 2), ...storage.slice(0, 2)]);
    await t.rejects(sim.do(sim.store.mkdir('/d')), { code: 'unavailable' });
    t.ok((await sim.do(read())).equals(content));
    t.equal(woken().length, 1);
  });

  await t.test('a sync wakes machines, but a watch does not', async (t) => {
    const laptop = new Laptop(sim, alice.keys);
    const target = scratchFolder();
    await begin(storage);
    const stop = new AbortController();
    const problems: string[] = [];
    const watch = laptop.online((store) =>
      store.offline.syncFolder(target, '/home/alice/d', {
        watch: true,
        signal: stop.signal,
        onProblem: ({ error }) => problems.push(error.message) === 2 && stop.abort(),
      }),
    );
    await t.rejects(watch, { code: 'aborted' });
    t.match(problems, [/d\/f\. It needs machines .* Switch on 1 of pc-4, /, /d\/g\. It needs/]);
    t.same(packets, []);
    await laptop.online((store) => store.offline.syncFolder(target, '/home/alice/d'));
    t.same(readdirSync(target).sort(), ['f', 'g']);
    t.match(sim.warnings, [/^Waking pc-\d to read 2 files/]);

    await begin([]);
    await laptop.online((store) => store.offline.pin('/home/alice/d'));
    await sim.do(alice.store.writeFile('/home/alice/d/new', content.subarray(KIB)));
    await begin(storage);
    t.match(await laptop.sync(), { received: 1, problemCount: 0 });
    t.match(sim.warnings, [/^Waking pc-\d to read \/home\/alice\/d\/new/]);
  });

  await t.test('an abort ends the wait, and machines that never come end it too', async (t) => {
    await begin(storage);
    for (const machine of storage) deaf.add(machine);
    const stop = new AbortController();
    sim.clock.after(10_000, () => stop.abort());
    await t.rejects(sim.do(read(stop.signal), 10_100), { code: 'aborted' });
    await sim.clock.advance(1000);
    const count = packets.length;
    await sim.clock.advance(20_000);
    t.equal(packets.length, count, 'no packets follow');

    const failure = {
      code: 'unavailable',
      message: `Cannot read ${path}. It needs machines that are off. Wake-on-LAN has not brought up pc-4, pc-5, pc-6 and pc-7. Switch on 1 of pc-4, pc-5, pc-6 and pc-7.`,
    };
    await t.rejects(sim.do(read(), 250_000), failure);
    await sim.clock.advance(60_000);
    await t.rejects(sim.do(read(), 120_000), failure);
    await t.rejects(sim.do(read(), 5000), failure, 'then later reads do not wait');
  });
  t.same(sim.errors, []);
});

t.test('with no leader, a pin takes nothing older than what it has', async (t) => {
  const sim = await SimCluster.start(3, '1+1');
  const laptop = await Laptop.of(sim);
  const pin = () => laptop.online((store) => store.offline.pin('/d'));
  const [behind, ...ahead] = sim.machines;
  await sim.do(sim.store.writeFile('/d/older', ''));
  await switchOff(sim, ahead);
  t.match(await pin(), { files: 1, problemCount: 0 });

  await switchOn(sim, ahead);
  await switchOff(sim, [behind]);
  await sim.do(sim.store.move('/d/older', '/d/newer'));
  await pin();
  await switchOff(sim, ahead);
  await switchOn(sim, [behind]);
  await t.rejects(pin(), { code: 'unavailable', message: /no leader/ });
  t.match(await laptop.offline((store) => store.stat('/d/newer')), { type: 'file' });
});

t.test('the setting takes the spellings that people type', async (t) => {
  for (const key of ['wake.on-read', 'wake-on-read', 'Wake.On_Read', 'wake.onRead', 'wake.on.read'])
    t.equal(settingKeyOf(key), 'wake.on-read');
  const valuesOf = (...typed: string[]) =>
    new Set(typed.map((one) => checkSetting('wake.on-read', one)));
  t.same(valuesOf('on', 'ON', 'yes', 'true', '1', 'enabled'), new Set(['on']));
  t.same(valuesOf('off', 'No', 'false', '0', 'disable'), new Set(['off']));
  t.throws(() => valuesOf('maybe'), { message: /neither on nor off/ });
});

t.test('a node whose PC has been re-imaged is not one to switch on or to wake', async (t) => {
  const sim = await SimCluster.start(3, '5+1', { storageOnly: 3 });
  t.teardown(() => sim.close());
  const content = await sim.write('/f', 50 * KIB);
  const [first, second, third] = sim.machines.slice(3);
  const reimage = async ({ name, mac }: SimMachine) =>
    sim.do(
      sim.join(await sim.do(sim.store.inviteNode({ storageOnly: true })), undefined, name, mac),
    );
  const errorOfRead = async () => (await sim.do(stream(openStore(sim.session()), '/f'))).message;
  await switchOff(sim, [first, second]);
  await reimage(first);
  t.match(await errorOfRead(), /are off\. Switch on pc-5\.$/);

  await switchOff(sim, [third]);
  t.match(await errorOfRead(), /are off\. Switch on pc-5 and pc-6\.$/);
  await reimage(second);
  t.match(
    await errorOfRead(),
    /Switch on pc-6\. It also takes the disk of 1 of pc-4-old and pc-5-old, whose PCs have joined again/,
  );

  await switchOn(sim, [second]);
  await sim.set('wake.on-read', 'on');
  const packets = wire(sim);
  t.ok(await sim.holds('/f', content));
  t.same([...new Set(packets)], ['pc-6']);
});
