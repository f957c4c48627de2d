import t from 'tap';
import { present } from '../../../src/base/errors.js';
import { KIB, MAX_EVENTS } from '../../../src/base/limits.js';
import { HOUR_MS, MINUTE_MS } from '../../../src/base/values/units.js';
import { VERSION } from '../../../src/base/system/version.js';
import { Catalog } from '../../../src/catalog/catalog.js';
import type { ClusterEvent, Sample } from '../../../src/index.js';
import { SimCluster } from '../../sim/cluster.js';
import type { SimMachine } from '../../sim/machine.js';

const eventsOf = (sim: SimCluster) => sim.do(sim.store.readEvents({ limit: MAX_EVENTS }));
const hourOf = (sim: SimCluster) => sim.do(sim.store.readHistory('hour'));
const summary = ({ kind, node }: ClusterEvent) => (node ? `${kind} ${node}` : kind);
const bytesOf = (samples: Sample[], rate: keyof Sample) =>
  samples.reduce((sum, sample) => sum + 10 * sample[rate], 0);

/** Each call waits for an event, and gives all that are new since the last call, oldest first. */
async function follow(sim: SimCluster) {
  let seen = (await eventsOf(sim)).length;
  return async (awaited: string): Promise<ClusterEvent[]> => {
    for (let second = 0; second < 120; second++, await sim.clock.advance(1000)) {
      const fresh = (await eventsOf(sim)).reverse().slice(seen);
      if (!fresh.map(summary).includes(awaited)) continue;
      seen += fresh.length;
      return fresh;
    }
    throw new Error(`No ${awaited} in ${(await eventsOf(sim)).map(summary).join()}`);
  };
}

t.test('the status says what to switch on, with and without a quorum', async (t) => {
  const sim = await SimCluster.start(4, '3+1', { storageOnly: 1 });
  for (let number = 0; number < 12; number++) await sim.write(`/${number}`, 10 * KIB);
  const whole = await sim.untilStatus(({ verdict }) => verdict.level === 'safe');
  t.equal(whole.verdict.headline, 'Safe: any 1 more machine can fail');
  t.same(
    [whole.margins, whole.needed, whole.unreadableFiles],
    [[{ tolerates: 1, packs: 12 }], {}, 0],
  );
  const unreadable = async () => {
    let count = 0;
    for (let number = 0; number < 12; number++)
      await sim.do(sim.store.readFile(`/${number}`)).catch(() => count++);
    return count;
  };

  const off = sim.machines.filter(({ isVoter }) => isVoter).slice(0, 2);
  const names = off.map(({ name }) => name);
  for (const machine of off) machine.cutPower();
  const cutAtMs = sim.clock.nowMs();
  await sim.clock.advance(MINUTE_MS);
  const status = await sim.status();
  t.equal(status.leader, null);
  for (const node of status.nodes) {
    t.equal(node.version, VERSION);
    if (names.includes(node.name)) {
      t.ok(Math.abs(present(node.lastSeenMs) - (sim.clock.nowMs() - cutAtMs)) < 6000);
      t.equal(node.load, undefined);
    } else {
      t.has(node, { lastSeenMs: 0, load: { cpu: 0.1, memory: 0.05 } });
      t.ok(present(node.sentBytes) > 0 && present(node.receivedBytes) > 10 * KIB);
    }
  }
  const count = await unreadable();
  t.ok(count > 1 && count < 12);
  t.equal(status.unreadableFiles, count);
  t.same(status.margins[0], { tolerates: -1, packs: count });
  t.equal(
    status.verdict.headline,
    `${count} files are unreadable: switch on ${names.join(' or ')}`,
  );
  t.same(status.needed, { quorum: { count: 1, of: names }, files: { count: 1, of: names } });

  off[1].start();
  const back = await sim.untilStatus(({ leader }) => leader);
  // A client leaves a silent node alone for a while.
  await sim.clock.advance(MINUTE_MS);
  t.same([back.needed, await unreadable()], [{}, 0]);
  t.match(back.verdict, {
    level: 'danger',
    headline: /^At risk/,
    advice: `Switch on ${names[0]}.`,
  });

  await sim.do(sim.leader.shutDown());
  const { nodes } = await sim.untilStatus(({ leader }) => leader);
  const { lastSeenMs } = present(nodes.find(({ name }) => name === names[0]));
  t.ok(Math.abs(present(lastSeenMs) - (sim.clock.nowMs() - cutAtMs)) < 6000, 'on a later leader');
  t.same(sim.errors, []);
});

t.test('an old health scan of a large catalog is never taken for safe', async (t) => {
  const sim = await SimCluster.start(5, '3+2');
  await sim.write('/file', 10 * KIB);
  await sim.clock.advance(15_000);
  const { packs } = sim.leader.node.context.catalog;
  packs.highestNumber = () => 1e6;
  const shard = present(packs.shardsOn(sim.leader.id, 0, 1)[0]);
  packs.markInvalid({ kind: 'markInvalid', node: sim.leader.id, shards: [shard] });
  t.has(await sim.status(), {
    packs: { degraded: 0 },
    recounting: true,
    tolerates: 1,
    health: 'degraded',
    verdict: { level: 'warning' },
  });
});

t.test("the events tell a cluster's story to any user, without the names of files", async (t) => {
  const sim = await SimCluster.start(6, '3+1');
  for (let number = 0; number < 10; number++) await sim.write(`/secret-${number}`, 10 * KIB);
  await sim.clock.advance(20_000);
  const first = (await eventsOf(sim)).map(summary);
  for (const { name } of sim.machines) t.ok(first.includes(`node-joined ${name}`));
  t.notMatch(first.join(), /quorum|down|restarted/);
  const until = await follow(sim);
  const [a, b] = sim.followers.filter(({ isVoter }) => !isVoter);

  await sim.do(a.shutDown());
  t.match(await until(`node-shut-down ${a.name}`), [{ level: 'info' }]);
  b.cutPower();
  t.match(await until('data-unreadable'), [
    { level: 'danger', message: /^\d+ files? \w+ unreadable/ },
  ]);
  await sim.clock.advance(5000);
  await until(`node-down ${b.name}`);
  for (const machine of [a, b]) machine.start();
  await sim.clock.advance(10_000);
  t.same((await until('data-readable')).map(summary).sort(), [
    'data-readable',
    `node-up ${a.name}`,
    `node-up ${b.name}`,
  ]);

  for (const { bytes } of a.shards.files.values()) bytes[100] ^= 1;
  const damaged = a.shards.files.size;
  await sim.do(sim.store.scrub());
  const scrub = await until('repair-done');
  // The members' comparison of their catalogs may outlast the repair.
  if (!scrub.some(({ kind }) => kind === 'scrub-done')) scrub.push(...(await until('scrub-done')));
  t.same(scrub.map(summary).sort(), [
    `damage ${a.name}`,
    'repair-begun',
    'repair-done',
    'scrub-begun',
    'scrub-done',
  ]);
  t.match(scrub.map(({ message }) => message).join(), `${a.name} has found ${damaged} damaged`);

  await sim.set('gc.grace', '2h');
  t.match(await until('setting'), [{ message: 'The setting gc.grace is now 2h.' }]);
  await sim.do(sim.store.drainNode(b.name));
  t.match((await until(`node-drained ${b.name}`)).map(summary), [`node-draining ${b.name}`]);
  await sim.do(sim.store.removeNode(b.name));
  await until(`node-removed ${b.name}`);

  const old = sim.leader;
  await sim.do(old.shutDown());
  await sim.clock.until(() => sim.findLeader() !== undefined);
  t.notMatch((await until(`leader ${sim.leader.name}`)).map(summary).join(), /quorum/);

  const { store } = await sim.login('alice');
  const all = await eventsOf(sim);
  t.same(await sim.do(store.readEvents({ limit: MAX_EVENTS })), all);
  t.equal((await sim.do(store.readEvents({ limit: 3 }))).length, 3);
  t.ok((await sim.do(store.readHistory('day'))).length > 0);
  t.notMatch(JSON.stringify(all), /secret/);
  await t.rejects(store.readEvents({ limit: 0 }), { code: 'invalid-argument' });
  await t.rejects(store.readHistory('week' as never), { code: 'invalid-argument' });
  t.same(sim.errors, []);
});

t.test('events and samples outlast leaders and a night, and cost no log entries', async (t) => {
  const sim = await SimCluster.start(3, '2+1');
  await sim.clock.advance(15_000);
  const content = await sim.write('/file', 600 * KIB);
  await sim.holds('/file', content);
  await sim.clock.advance(MINUTE_MS);
  const busy = await hourOf(sim);
  t.ok(Math.abs(bytesOf(busy, 'writeBytesPerSecond') / sim.diskBytes - 1) < 0.05);
  const readShare = bytesOf(busy, 'readBytesPerSecond') / content.length;
  t.ok(readShare >= 1 && readShare < 1.2, 'whole stripes are read, and no parity');
  t.has(busy.at(-1), { logicalBytes: content.length, nodesUp: 3, writeBytesPerSecond: 0 });

  const saves = () => sim.machines.map(({ log }) => log.saves);
  const idle = saves();
  await sim.clock.advance(5 * MINUTE_MS);
  t.same(saves(), idle);
  t.equal((await hourOf(sim)).length, busy.length + 30);

  // This one misses the evening, and is all that a later leader could have asked.
  const [early, late]: SimMachine[] = sim.followers;
  early.cutPower();
  await sim.clock.advance(MINUTE_MS);
  const evening = (await hourOf(sim)).slice(0, -2);
  const { leader } = sim;
  leader.cutPower();
  const cutAtMs = sim.clock.wallMs();
  await sim.clock.advance(20_000);
  t.same((await hourOf(sim)).slice(0, evening.length), evening, 'without a quorum');
  t.same((await eventsOf(sim)).slice(0, 3).map(summary), [
    'quorum-lost',
    `node-down ${leader.name}`,
    `node-down ${early.name}`,
  ]);

  late.cutPower();
  await sim.clock.advance(HOUR_MS / 2);
  for (const machine of [early, late]) machine.start();
  await sim.clock.advance(30_000);
  const [lost, ...others] = (await eventsOf(sim)).filter(({ kind }) => kind === 'quorum-lost');
  t.ok(others.length === 0 && Math.abs(lost.atMs - cutAtMs) < 20_000);
  t.match(
    (await eventsOf(sim)).find(({ kind }) => kind === 'quorum-back'),
    { message: /after 30m/ },
  );
  late.cutPower();
  const morning = await hourOf(sim);
  t.same(morning.slice(0, evening.length), evening, 'on the member that missed them');
  t.ok(morning.every(({ atMs }) => atMs < cutAtMs || atMs > cutAtMs + HOUR_MS / 2));
  t.same(sim.errors, []);
});

t.test('the oldest events go, and a failing disk makes one event', async (t) => {
  const catalog = new Catalog(':memory:');
  const { events } = catalog;
  for (let atMs = 0; atMs < MAX_EVENTS + 5; atMs++)
    events.record({ atMs, level: 'info', kind: 'setting', message: '' });
  for (let second = 10; second < 100; second++) events.recordDamage(1000 * second, 'pc-1', 2);
  const all = events.read(2 * MAX_EVENTS);
  t.same([all.length, all[1].kind, all.at(-1)?.atMs], [MAX_EVENTS, 'setting', 6]);
  t.equal(all[0].message, 'pc-1 has found 180 damaged or missing shards.');
  catalog.close();
});

t.test('a limit gives the top of the full list, though events are recorded late', async (t) => {
  const catalog = new Catalog(':memory:');
  const { events } = catalog;
  for (const atMs of [10, 40, 50, 20, 50, 30])
    events.record({ atMs, level: 'info', kind: 'setting', message: `${events.read(9).length}` });
  const all = events.read(MAX_EVENTS);
  for (let limit = 1; limit <= all.length; limit++) t.same(events.read(limit), all.slice(0, limit));
  catalog.close();
});

/** All three lose power right after a write, late in the step of a sample. One is recovered a minute later. */
async function recoveredCluster() {
  const sim = await SimCluster.start(3, '1+1');
  await sim.clock.advance(28_000 - (sim.clock.wallMs() % 10_000));
  await sim.write('/file', KIB);
  const writtenMs = (await sim.do(sim.store.versions('/file')))[0].saved.getTime();
  const [survivor, other] = sim.followers;
  for (const machine of sim.machines) machine.cutPower();
  await sim.clock.advance(MINUTE_MS);
  await sim.do(survivor.recover());
  for (const machine of [survivor, other]) machine.start();
  await sim.clock.advance(30_000);
  return { sim, survivor, other, writtenMs };
}

t.test('a recovery leaves an event on every member', async (t) => {
  const { sim, survivor, other } = await recoveredCluster();
  for (const events of [await eventsOf(sim), other.node.context.catalog.events.read(MAX_EVENTS)])
    t.match(
      events.find(({ kind }) => kind === 'recovery'),
      { level: 'warning', node: survivor.name, message: /changes after \d{4}-.* are discarded/ },
    );
});

t.test('an outage is not dated before the last change', async (t) => {
  const { sim, writtenMs } = await recoveredCluster();
  const lost = present((await eventsOf(sim)).find(({ kind }) => kind === 'quorum-lost'));
  t.ok(lost.atMs >= writtenMs && lost.atMs < writtenMs + 1000, `${lost.atMs - writtenMs} ms`);
});

t.test('the outage of a sole node begins with its clean shutdown', async (t) => {
  const sim = await SimCluster.start(1);
  const [machine] = sim.machines;
  async function restart(offMs: number) {
    await sim.clock.advance(28_000 - (sim.clock.wallMs() % 10_000));
    const askedMs = sim.clock.wallMs();
    await sim.do(machine.shutDown());
    await sim.clock.advance(offMs);
    machine.start();
    await sim.clock.advance(10_000);
    const outages = (await eventsOf(sim)).filter(({ kind }) => kind === 'quorum-lost');
    return outages.map(({ atMs }) => Math.round((atMs - askedMs) / 1000));
  }
  t.same(await restart(2000), []);
  t.same(await restart(MINUTE_MS), [0]);
});

t.test(
  'a sole member that loses its catalog under a client is not called leaderless',
  async (t) => {
    const sim = await SimCluster.start(1);
    const [machine] = sim.machines;
    await sim.write('/file', KIB);
    await sim.clock.advance(15_000);
    const putBack = machine.backUp();
    // The client has just seen it with a catalog, as one that waits for a scrub has.
    await sim.do(sim.store.wake({ all: true }));
    machine.cutPower();
    machine.logRot.hitEntry(machine.log, machine.log.state().chosen, sim.random);
    machine.catalogDisk.restore(undefined);
    machine.start();
    await t.rejects(sim.do(sim.store.scrub({ wait: true })), { message: /no usable catalog/ });

    machine.cutPower();
    putBack('image');
    machine.start();
    await sim.clock.advance(10_000);
    const outage = (await eventsOf(sim)).filter(({ kind }) => kind.startsWith('quorum'));
    t.match(outage, [
      { message: /^pc-1 is back in service after/ },
      { message: /^pc-1, the only member, is out of service/ },
    ]);
  },
);
