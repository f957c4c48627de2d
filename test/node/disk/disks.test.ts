/** Disks that lose shards, hang and fail, while their nodes keep running. */
import t from 'tap';
import { LanStoreError } from '../../../src/base/errors.js';
import { KIB } from '../../../src/base/limits.js';
import { MINUTE_MS } from '../../../src/base/values/units.js';
import { Catalog } from '../../../src/catalog/catalog.js';
import { estimateLoss } from '../../../src/node/lifecycle/loss-estimate.js';
import { shardFileName, type ShardId } from '../../../src/persist/shards/shard-file.js';
import { systemError } from '../../../src/persist/disk-errors.js';
import { SimCluster } from '../../sim/cluster.js';
import type { SimMachine } from '../../sim/machine.js';

/** Four members and a storage-only node, each with a shard of every file. */
async function clusterWithFiles(t: { teardown(end: () => void): void }) {
  const sim = await SimCluster.start(4, '3+2', { storageOnly: 1 });
  t.teardown(() => sim.close());
  const files = new Map<string, Buffer>();
  for (let number = 0; number < 8; number++)
    files.set(`/${number}`, await sim.write(`/${number}`, 10 * KIB));
  await sim.clock.advance(5000);
  return { sim, files };
}

const eventsOf = async (sim: SimCluster, { name }: SimMachine) =>
  (await sim.do(sim.store.readEvents()))
    .filter(({ node }) => node === name)
    .map(({ kind }) => kind);

t.test('shards that vanish are noticed within a minute, counted and repaired', async (t) => {
  const { sim, files } = await clusterWithFiles(t);
  const member = sim.followers[0];
  const storage = sim.machines[4];
  member.shards.deleteFiles();
  storage.shards.deleteFiles(3);
  const status = await sim.untilStatus(({ tolerates }) => tolerates === 0, MINUTE_MS);
  t.equal(status.verdict.level, 'danger');
  await sim.untilStatus(({ verdict }) => verdict.level === 'safe');
  t.match(await eventsOf(sim, member), ['damage']);
  for (const machine of sim.machines.filter((one) => one !== member && one !== storage).slice(1))
    machine.shards.fault = new LanStoreError('local-io', 'The disk has failed.');
  for (const [path, content] of files) t.ok(await sim.holds(path, content));
});

t.test('while the count goes on, the margin leaves out all shards of that node', async (t) => {
  const { sim } = await clusterWithFiles(t);
  const { shards, name } = sim.followers[0];
  // The one that is looked at last, on a disk that takes its time.
  shards.files.delete([...shards.files.keys()].at(-1)!);
  shards.change = 'lost';
  shards.delayMs = 800;
  const status = await sim.untilStatus(({ recounting }) => recounting, MINUTE_MS);
  t.match(status, { tolerates: 1, health: 'degraded', shards: { invalid: 0 } });
  t.match(status.warnings.join(), `vanished from ${name}`);
  await sim.untilStatus(({ tolerates, recounting }) => tolerates === 2 && !recounting);
  t.equal(shards.files.size, 8);
});

t.test('a shard that vanishes before its pack is committed is found too', async (t) => {
  const { sim } = await clusterWithFiles(t);
  const [victim, laggard] = sim.followers;
  // A pack of this code needs all five, so its commit waits for the laggard until the victim has counted.
  await sim.set('code', '1+4');
  await sim.clock.advance(10_000);
  await sim.untilStatus(({ repair }) => repair.packsLeft === 0);
  const known = new Set(victim.shards.files.keys());
  const fresh = () => [...victim.shards.files.keys()].find((name) => !known.has(name));
  laggard.shards.delayMs = 20_000;
  const writing = sim.store.writeFile('/late', sim.random.bytes(10 * KIB));
  await sim.clock.until(() => fresh() !== undefined);
  await sim.clock.advance(100);
  const name = fresh()!;
  victim.shards.files.delete(name);
  victim.shards.change = 'lost';
  await sim.do(writing);
  laggard.shards.delayMs = 2;
  await t.resolves(sim.clock.until(() => victim.shards.files.has(name)));
});

for (const [file, hang] of Object.entries({
  shards: (machine: SimMachine, ms: number) => (machine.shards.delayMs = ms),
  'log.db': (machine: SimMachine, ms: number) => (machine.syncMs = ms),
}))
  t.test(`a node whose syncs of ${file} hang is named and avoided`, async (t) => {
    const { sim } = await clusterWithFiles(t);
    const machine = sim.followers[0];
    hang(machine, 40_000);
    await sim.write('/first', 100 * KIB);
    const status = await sim.untilStatus(({ nodes }) => nodes.some(({ disk }) => disk), 15_000);
    t.match(status.verdict, {
      level: 'warning',
      headline: `The disk of ${machine.name} is slow or hangs`,
      advice: file,
    });
    t.match(status.warnings.join(), `The disk of ${machine.name} is slow`);

    const startMs = sim.clock.nowMs();
    const shardCount = machine.shards.files.size;
    await sim
      .do(sim.session().link.askLeader('placePack', { bytes: KIB, avoid: [] }))
      .then(({ holders }) =>
        t.notOk(
          holders.some(({ id }) => id === machine.id),
          'not even as a spare',
        ),
      );
    await sim.write('/second', 100 * KIB);
    t.ok(sim.clock.nowMs() - startMs < 1000, 'a write does not wait for it');
    t.equal(machine.shards.files.size, shardCount);

    hang(machine, 2);
    await sim.clock.advance(MINUTE_MS);
    await sim.untilStatus(({ verdict }) => verdict.level === 'safe');
    await sim.clock.advance(2000);
    t.match(await eventsOf(sim, machine), ['disk-well', 'disk-slow']);
  });

t.test('a node that was suspended in a write does not blame its disk', async (t) => {
  const { sim } = await clusterWithFiles(t);
  const machine = sim.followers[0];
  machine.shards.delayMs = 200;
  const writing = sim.store.writeFile('/a', sim.random.bytes(KIB));
  await sim.clock.advance(150);
  machine.pause(30_000);
  await sim.do(writing);
  await sim.clock.advance(MINUTE_MS);
  t.notOk((await eventsOf(sim, machine)).includes('disk-slow'));
});

t.test('an I/O error is reported with its file and the remedy', async (t) => {
  const { sim, files } = await clusterWithFiles(t);
  const machine = sim.machines[4];
  const file = `shards/3f/${[...machine.shards.files.keys()][0]}`;
  const cause = systemError('EIO', 'i/o error', `/var/lib/lanstore/${file}`);
  machine.shards.fault = new LanStoreError('local-io', 'The disk has failed.', { cause });
  for (const [path, content] of files) t.ok(await sim.holds(path, content));
  const { verdict } = await sim.untilStatus(({ nodes }) => nodes.some(({ disk }) => disk), 5000);
  t.match(verdict.advice, `The disk of pc-5 is failing: EIO at ${file} in its data folder.`);
  t.match(verdict.advice, 'lanstore node remove pc-5');
  machine.shards.fault = undefined;
  await sim.clock.advance(5 * MINUTE_MS);
  await t.resolves(sim.untilStatus(({ verdict }) => verdict.level === 'safe'));
});

t.test('a member whose catalog fails to sync stops, and drops nothing of its log', async (t) => {
  const sim = await SimCluster.start(3, 'auto', { retention: { slots: 16, bytes: Infinity } });
  t.teardown(() => sim.close());
  const machine = sim.followers[0];
  const failure = systemError('EIO', 'i/o error', 'catalog.db-wal');
  let failures = 1;
  // As with the kernel, a second try would succeed.
  machine.node.context.consensus['parts'].catalogDisk.sync = async () => {
    if (failures-- > 0) throw failure;
  };
  const { floor } = machine.log.state();
  for (let number = 0; number < 30; number++) await sim.do(sim.store.mkdir(`/${number}`));
  await sim.clock.advance(30_000);
  t.same(sim.errors, [failure]);
  t.notOk(machine.running);
  t.equal(machine.log.state().floor, floor);
});

t.test(
  'the loss estimate before a recovery finds moved shards, and misses recoded ones',
  async (t) => {
    const sim = await SimCluster.start(2, '1+1');
    t.teardown(() => sim.close());
    await sim.set('gc.grace', '0s');
    for (const path of ['/a', '/b']) await sim.write(path, 10 * KIB);
    const old = sim.track(new Catalog(sim.leader.node.context.catalog.image()));
    const estimateOf = (machines: SimMachine[]) =>
      estimateLoss(
        old,
        machines.map(({ id, shards }) => ({
          id: old.nodes.get(id)?.id,
          has: async (shard: ShardId) => shards.files.has(shardFileName(shard)),
        })),
      );
    t.match(await estimateOf([]), { unreadableFiles: 2, outdatedFiles: 0 }, 'nodes that are off');

    const [first] = sim.machines;
    const newcomer = await sim.addNode();
    await sim.do(sim.store.drainNode(first.name));
    await sim.clock.until(() => first.shards.files.size === 0);
    t.match(await estimateOf([first]), { unreadableFiles: 2, outdatedFiles: 2 });
    t.match(await estimateOf([first, newcomer]), { unreadableFiles: 0 });

    await sim.addNode();
    await sim.set('code', '2+1');
    await sim.clock.advance(MINUTE_MS);
    t.match(await estimateOf(sim.machines), { outdatedFiles: 2, examples: ['/a', '/b'] });
  },
);

t.test("a new node does not inherit the disk's trouble of a removed one of its name", async (t) => {
  const { sim, files } = await clusterWithFiles(t);
  const old = sim.machines[4];
  const cause = systemError('EIO', 'i/o error', '/var/lib/lanstore/shards');
  old.shards.fault = new LanStoreError('local-io', 'The disk has failed.', { cause });
  for (const [path, content] of files) await sim.holds(path, content);
  await sim.clock.advance(10_000);
  old.cutPower();
  await sim.clock.advance(20_000);
  await sim.do(sim.store.removeNode(old.name));
  const fresh = await sim.do(sim.join(await sim.do(sim.store.inviteNode()), undefined, old.name));
  await sim.clock.advance(20_000);
  const kinds = await eventsOf(sim, fresh);
  t.equal(kinds.filter((kind) => kind === 'node-joined').length, 2);
  t.same(
    kinds.filter((kind) => kind.startsWith('disk-')),
    ['disk-failing'],
  );
});
