import { finished } from 'node:stream/promises';
import t from 'tap';
import { LanStoreError } from '../../src/base/errors.js';
import { KIB, MIB } from '../../src/base/limits.js';
import { DAY_MS, MINUTE_MS } from '../../src/base/values/units.js';
import { openStore } from '../../src/client/connect.js';
import { invoke } from '../../src/protocol/invoke.js';
import { identityFrom } from '../../src/security/keys.js';
import { packsOf } from '../sim/audit.js';
import { SimCluster } from '../sim/cluster.js';

const shardCount = (sim: SimCluster) =>
  sim.machines.reduce((sum, { shards }) => sum + shards.files.size, 0);

t.test('the automatic code and the voters follow the size of the cluster', async (t) => {
  const sim = await SimCluster.start(1);
  t.match(await sim.status(), { code: { k: 1, m: 0 }, warnings: [/no redundancy/] });
  for (const [nodes, k, m, voters] of [
    [2, 1, 1, 2],
    [4, 3, 1, 3],
    [5, 3, 2, 5],
    [10, 7, 3, 7],
    [14, 9, 3, 7],
  ]) {
    while (sim.machines.length < nodes) await sim.addNode();
    await sim.clock.advance(5000);
    const status = await sim.status();
    t.match(status, { code: { k, m }, health: 'healthy', tolerates: m }, `${nodes} nodes`);
    t.equal(status.nodes.filter(({ role }) => role !== 'learner').length, voters);
  }
  t.same(sim.errors, []);
});

t.test('a file is read with any m nodes off', async (t) => {
  const sim = await SimCluster.start(5, '3+2');
  const content = await sim.write('/f', 200 * KIB);
  for (const [at, one] of sim.machines.entries()) {
    for (const other of sim.machines.slice(at + 1)) {
      for (const machine of [one, other]) machine.cutPower();
      t.ok(await sim.holds('/f', content), `without ${one.name} and ${other.name}`);
      for (const machine of [one, other]) machine.start();
      await sim.clock.advance(1000);
    }
  }
  t.same(sim.errors, []);
});

t.test('a write with nodes off is narrower, and survives m more failures', async (t) => {
  const sim = await SimCluster.start(8, '6+2');
  for (const machine of sim.machines.slice(-2)) machine.cutPower();
  const content = await sim.write('/f', 200 * KIB);
  await sim.clock.advance(5000);
  t.match(await sim.status(), { tolerates: 2, code: { k: 4, m: 2 } });
  for (const machine of sim.machines.slice(0, 2)) machine.cutPower();
  t.ok(await sim.holds('/f', content));
});

t.test(
  'an acknowledged write outlasts a power cut of all and the loss of m machines',
  async (t) => {
    for (let seed = 1; seed <= 6; seed++) {
      const sim = await SimCluster.start(5, '3+2', {
        seed,
        faults: { loss: 0.03, reordering: 0.1, duplication: 0.03 },
      });
      const content = await sim.write('/f', 100 * KIB);
      const lost = [sim.leader, sim.random.pick(sim.followers)];
      for (const machine of sim.machines) machine.cutPower();
      for (const machine of sim.machines) if (!lost.includes(machine)) machine.start();
      await sim.clock.advance(3000);
      t.ok(await sim.holds('/f', content), `seed ${seed}`);
    }
  },
);

t.test(
  'without a quorum, reads are marked as stale and writes name what to switch on',
  async (t) => {
    const sim = await SimCluster.start(3, '1+2');
    const content = await sim.write('/f', KIB);
    for (const machine of sim.machines.slice(0, 2)) machine.cutPower();
    await sim.clock.advance(5000);
    const store = openStore(sim.session());
    await t.rejects(sim.do(store.mkdir('/d'), 10_000), {
      code: 'unavailable',
      message: /Switch on pc-1 and pc-2\./,
    });
    t.match(await sim.do(store.stat('/f')), { stale: true });
    t.ok(await sim.holds('/f', content));
    t.match(await sim.status(), { health: 'unavailable', writable: false, leader: null });

    for (const machine of sim.machines.slice(0, 2)) machine.start();
    await t.resolves(sim.do(store.mkdir('/d')), 'the client is not stuck once they are back');
  },
);

t.test('with m nodes or fewer up, writes are refused', async (t) => {
  const sim = await SimCluster.start(2, '2+2');
  await t.rejects(sim.write('/f', 1), { code: 'unavailable', message: /Writes need 3 nodes/ });
});

t.test('a cluster that does not answer is reported within 10 s', async (t) => {
  const sim = await SimCluster.start(1);
  sim.leader.cutPower();
  for (const store of [sim.store, openStore(sim.session())])
    await t.rejects(sim.do(store.stat('/'), 10_000), { code: 'unreachable' });
});

t.test('a change that meets a change of leader applies once', async (t) => {
  const sim = await SimCluster.start(5);
  for (const delayMs of [0, 1, 2, 3, 4, 5, 6]) {
    const { leader } = sim;
    const made = sim.store.mkdir(`/${delayMs}`);
    await sim.clock.advance(delayMs + 0.5);
    leader.cutPower();
    await t.resolves(sim.do(made), `after ${delayMs} ms`);
    leader.start();
    await sim.clock.advance(5000);
  }
});

t.test('a full or failing node is replaced, and a full cluster refuses early', async (t) => {
  const sim = await SimCluster.start(5, '2+1');
  const [full, failing] = sim.followers;
  full.shards.capacityBytes = 0;
  failing.shards.fault = new LanStoreError('local-io', 'EIO');
  for (let round = 0; round < 4; round++)
    t.ok(await sim.holds('/f', await sim.write('/f', 100 * KIB)));
  t.equal(full.shards.files.size + failing.shards.files.size, 0);

  failing.shards.fault = undefined;
  for (const { shards } of sim.machines) shards.capacityBytes = 0;
  await t.rejects(sim.write('/g', KIB), { code: 'no-space' });
  await t.resolves(sim.do(sim.store.remove('/f')));
});

t.test(
  'rotten shards are read around, and too many give an error and never wrong bytes',
  async (t) => {
    const sim = await SimCluster.start(5, '3+2');
    const content = await sim.write('/f', 300 * KIB);
    const shards = sim.machines
      .flatMap(({ shards }) => [...shards.files.values()])
      .sort((a, b) => a.index - b.index);
    shards[0].bytes[50_000] ^= 1;
    shards[1].bytes = shards[1].bytes.subarray(0, 1000);
    t.ok(await sim.holds('/f', content));
    t.match(sim.warnings.join(), /is damaged or missing/);
    shards[2].bytes[50_001] ^= 1;
    await t.rejects(sim.holds('/f', content), { code: 'corrupt' });
  },
);

t.test('nodes whose clocks are days off still honour tickets', async (t) => {
  const sim = await SimCluster.start(3, '2+1');
  for (const [at, machine] of sim.machines.entries()) machine.skewMs = (at - 1) * 3 * DAY_MS;
  await sim.clock.advance(15_000);
  t.ok(await sim.holds('/f', await sim.write('/f', 100 * KIB)));
  t.equal(shardCount(sim), 3);
});

t.test(
  'collection spares an upload that is slow, and removes one that was abandoned',
  async (t) => {
    const sim = await SimCluster.start(2);
    await sim.do(sim.store.setSetting('gc.grace', '0s'));
    await sim.do(sim.store.setSetting('upload.timeout', '10m'));
    const content = sim.random.bytes(8 * MIB + 100 * KIB);
    const vanishing = sim.session();
    const [slow, abandoned] = [sim.store, openStore(vanishing)].map((store, at) =>
      store.createWriteStream(`/${at}`),
    );
    abandoned.on('error', () => undefined);
    for (const stream of [slow, abandoned]) stream.write(content);
    await sim.clock.until(() => shardCount(sim) === 4);
    await sim.clock.advance(3000);
    await vanishing.endpoint.network.close();
    await sim.clock.until(() => shardCount(sim) === 2, 12 * MINUTE_MS);
    await sim.do(finished(slow.end()));
    await sim.clock.advance(MINUTE_MS);
    t.ok(await sim.holds('/0', content));
    await t.rejects(sim.do(sim.store.stat('/1')), { code: 'not-found' });
  },
);

t.test(
  'an upload whose node dies ends with full margin, and the old shards are collected',
  async (t) => {
    const sim = await SimCluster.start(4, '3+1');
    await sim.do(sim.store.setSetting('gc.grace', '0s'));
    const content = sim.random.bytes(8 * MIB + 100 * KIB);
    const stream = sim.store.createWriteStream('/f');
    const [victim] = sim.followers;
    stream.write(content);
    await sim.clock.until(() => shardCount(sim) === 4);
    await sim.clock.advance(100);
    victim.cutPower();
    await sim.do(finished(stream.end()));
    t.match(await sim.status(), { tolerates: 1, packs: { total: 2, degraded: 0 } });
    victim.start();
    await sim.clock.until(() => shardCount(sim) === 6);
    t.ok(await sim.holds('/f', content));
  },
);

t.test('an invite is good for its uses and its time', async (t) => {
  const sim = await SimCluster.start(1);
  const once = await sim.do(sim.store.inviteNode());
  const brief = await sim.do(sim.store.inviteNode({ ttlMs: 500 }));
  await sim.addNode(once);
  await t.rejects(sim.addNode(once), { code: 'denied', message: /used up/ });
  await t.rejects(sim.addNode(brief), { code: 'denied', message: /expired/ });
  await t.rejects(sim.addNode(await sim.do(sim.store.inviteUser('admin'))), {
    message: /not for a node/,
  });
});

t.test('neither the wire nor a shard shows content, and the wire shows no name', async (t) => {
  const sim = await SimCluster.start(3);
  const seen: Buffer[] = [];
  sim.lan.intercept = ({ bytes }) => (seen.push(Buffer.from(bytes)), bytes);
  const content = Buffer.from('the exam answers '.repeat(9000));
  await sim.do(sim.store.writeFile('/exam.txt', content));
  t.ok(await sim.holds('/exam.txt', content));
  const stored = sim.machines.flatMap(({ shards }) =>
    [...shards.files.values()].map(({ bytes }) => bytes),
  );
  t.ok(seen.length > 200 && stored.length === 3);
  t.notOk(
    [...seen, ...stored].some((bytes) => bytes.includes('exam.txt') || bytes.includes('answers')),
  );
});

t.test('a write ends with full margin when the leader dies as its last shard lands', async (t) => {
  const sim = await SimCluster.start(5, '3+2');
  const written = sim.store.writeFile('/f', sim.random.bytes(100 * KIB));
  await sim.clock.until(() => shardCount(sim) === 5);
  await sim.clock.advance(1);
  sim.leader.cutPower();
  await sim.do(written);
  t.match(await sim.status(), { tolerates: 2 });
});

t.test("a write ends with full margin when a holder's disk fails", async (t) => {
  const sim = await SimCluster.start(4, '3+1');
  const content = sim.random.bytes(8 * MIB + 100 * KIB);
  const stream = sim.store.createWriteStream('/f');
  const [broken, next] = sim.followers;
  stream.write(content);
  await sim.clock.until(() => shardCount(sim) === 4);
  broken.shards.fault = new LanStoreError('local-io', 'EIO');
  await sim.do(finished(stream.end()));
  next.cutPower();
  t.ok(await sim.holds('/f', content));
});

t.test('an overwrite that cannot be made safe leaves the old version', async (t) => {
  const sim = await SimCluster.start(7, '2+1');
  await sim.write('/f', 0);
  const stream = sim.store.createWriteStream('/f');
  stream.write(sim.random.bytes(8 * MIB + 100 * KIB));
  await sim.clock.until(() => shardCount(sim) === 3);
  await sim.clock.advance(100);
  const holders = sim.machines.filter(({ shards }) => shards.files.size > 0);
  for (const machine of holders) machine.shards.fault = new LanStoreError('local-io', 'EIO');
  for (const machine of holders
    .toSorted((a, b) => Number(a.isVoter) - Number(b.isVoter))
    .slice(0, 2))
    machine.cutPower();
  await t.rejects(sim.do(finished(stream.end())), { message: /not safe/ });
  t.match(await sim.do(sim.store.stat('/f')), { version: 1 });
});

t.test(
  'a node with a wrong clock serves a read that comes before it knows its leader',
  async (t) => {
    const sim = await SimCluster.start(3, '2+1');
    await sim.write('/f', 100 * KIB);
    const [wrong] = sim.followers;
    const { authority, catalog } = sim.leader.node.context;
    const [{ id: pack, shards }] = packsOf(catalog, '/f');
    const index = shards.findIndex(({ node }) => node === wrong.id);
    wrong.cutPower();
    wrong.skewMs = DAY_MS;
    await sim.clock.advance(10_000);
    wrong.start();
    await sim.clock.until(() => wrong.running?.node !== undefined);
    const connection = await sim.dial(wrong);
    t.equal(wrong.node.context.leader(), undefined);
    const ticket = authority.ticket(identityFrom(sim.admin.seed).channel.publicKey, 'read', pack);
    await t.resolves(
      sim.do(invoke(connection, 'readShard', { ticket, pack, index, start: 0, end: 1 })),
    );
  },
);

t.test(
  'a jump of the clocks ends no upload, and a wrong one stops no read without a leader',
  async (t) => {
    const sim = await SimCluster.start(5, '1+2');
    const content = sim.random.bytes(100 * KIB);
    const stream = sim.store.createWriteStream('/f');
    stream.write(content);
    await sim.clock.advance(8 * MINUTE_MS);
    sim.leader.skewMs = DAY_MS;
    await sim.clock.advance(30_000);
    await sim.do(finished(stream.end()));

    const holder = sim.machines.find(({ shards }) => shards.files.size > 0)!;
    const slow = sim.machines.find(({ shards }) => shards.files.size === 0)!;
    for (const machine of sim.machines) machine.cutPower();
    holder.skewMs = DAY_MS;
    slow.skewMs = -DAY_MS;
    slow.start();
    await sim.do(sim.store.stat('/f'));
    holder.start();
    await sim.clock.advance(3000);
    t.ok(await sim.holds('/f', content));
  },
);
