import { LanStoreError } from '../../../src/base/errors.js';
import t from 'tap';
import { KIB, MIB } from '../../../src/base/limits.js';
import { HOUR_MS, MINUTE_MS } from '../../../src/base/values/units.js';
import type { ClusterStatus } from '../../../src/index.js';
import { packsOf, trueMargin } from '../../sim/audit.js';
import { SimCluster, type SimOptions } from '../../sim/cluster.js';
import type { SimMachine } from '../../sim/machine.js';

/** A cluster with files of one pack each. */
async function stocked(
  nodes: number,
  code: string,
  { files = 8, bytes = 20 * KIB, ...options }: SimOptions & { files?: number; bytes?: number } = {},
) {
  const sim = await SimCluster.start(nodes, code, options);
  await sim.set('gc.grace', '0s');
  const contents = new Map<string, Buffer>();
  for (let number = 0; number < files; number++)
    contents.set(`/${number}`, await sim.write(`/${number}`, bytes));
  await sim.clock.advance(10_000);
  await sim.untilStatus(isAtRest);
  const packs = () =>
    [...contents.keys()].flatMap((path) => packsOf(sim.leader.node.context.catalog, path));
  return {
    sim,
    packs,
    codes: () => [...new Set(packs().map(({ code }) => `${code.k}+${code.m}`))],
    margin: () => Math.min(...packs().map((pack) => trueMargin(sim, pack))),
    async isWhole() {
      for (const [path, content] of contents) if (!(await sim.holds(path, content))) return false;
      return sim.errors.length === 0;
    },
  };
}

const isAtRest = ({ repair, shards, health }: ClusterStatus) =>
  health === 'healthy' && repair.packsLeft + shards.surplus + shards.creating === 0;
const fullest = (machines: SimMachine[]) =>
  machines.toSorted((a, b) => b.shards.files.size - a.shards.files.size);
const shardCount = (sim: SimCluster) =>
  sim.machines.reduce((sum, { shards }) => sum + shards.files.size, 0);

t.test(
  "a lost node's shards are rebuilt on spares, and its own become surplus when it returns",
  async (t) => {
    const { sim, codes, isWhole } = await stocked(7, '3+2');
    const [lost, ...others] = fullest(sim.followers);
    await sim.set('repair.after', '20s');
    lost.cutPower();
    const waiting = await sim.untilStatus(({ health }) => health === 'degraded');
    const count = lost.shards.files.size;
    t.match(waiting, {
      tolerates: 1,
      shards: { alive: 40 - count, offline: count },
      repair: { packsWaiting: count, packsLeft: 0 },
    });
    t.match(waiting.filesAtRisk, Array(count).fill({ path: /^\/\d$/, tolerates: 1 }));

    t.match(await sim.untilStatus(isAtRest), { tolerates: 2, shards: { alive: 40 } });
    t.same(codes(), ['3+2']);
    for (const machine of others.slice(0, 2)) machine.cutPower();
    t.ok(await isWhole(), 'two more may fail');
    for (const machine of [lost, ...others.slice(0, 2)]) machine.start();
    await t.resolves(sim.clock.until(() => shardCount(sim) === 40, 2 * MINUTE_MS));
  },
);

t.test('with no spare, packs get narrower, and wider again when the node returns', async (t) => {
  const { sim, codes, margin, isWhole } = await stocked(5, '3+2');
  await sim.set('repair.after', '0s');
  const { leader } = sim;
  leader.cutPower();
  await sim.untilStatus((status) => isAtRest(status) && codes().join() === '2+2');
  leader.start();
  await sim.untilStatus((status) => isAtRest(status) && codes().join() === '3+2');
  await sim.clock.until(() => shardCount(sim) === 40);
  t.same([margin(), await isWhole()], [2, true]);
});

t.test('a reboot, an evening and a morning rebuild nothing', async (t) => {
  const { sim, packs } = await stocked(4, '2+1');
  const before = packs();
  const [rebooting] = fullest(sim.followers);
  rebooting.cutPower();
  await sim.clock.advance(5 * MINUTE_MS);
  rebooting.start();
  await sim.clock.advance(5000);
  await sim.do(rebooting.shutDown());
  await sim.clock.advance(20 * MINUTE_MS);
  t.same(packs(), before);

  // This one has been gone for days by the time of day, but so have all the others.
  for (const machine of sim.machines) if (machine.running) machine.cutPower();
  for (const machine of sim.machines) machine.skewMs = 100 * HOUR_MS;
  for (const machine of sim.machines) if (machine !== rebooting) machine.start();
  await sim.clock.advance(10 * MINUTE_MS);
  t.same(packs(), before);
  await sim.untilStatus(isAtRest, 10 * MINUTE_MS);
  t.notSame(packs(), before, 'a node that stays away is given up');
});

t.test(
  'the most endangered packs go first, within the rate, and status tells the time left',
  async (t) => {
    const { sim } = await stocked(8, '2+2', { files: 40, bytes: 50 * KIB });
    await sim.set('repair.rate', '100k');
    for (const machine of fullest(sim.followers).slice(0, 2)) machine.cutPower();
    const { packs, filesAtRisk } = await sim.untilStatus(
      ({ nodes }) => nodes.filter(({ state }) => state === 'down').length === 2,
    );
    t.equal(filesAtRisk[0].tolerates, 0);
    const startMs = sim.clock.nowMs();
    await sim.set('repair.after', '0s');
    const { repair } = await sim.untilStatus(({ tolerates }) => tolerates > 0);
    t.ok(repair.packsLeft > packs.degraded / 3 && repair.secondsLeft! > 0);
    await sim.untilStatus(({ health }) => health === 'healthy');
    t.ok(
      sim.clock.nowMs() - startMs > (1000 * packs.degraded * 50) / (2 * 100),
      'two lanes at 100 KiB/s',
    );
  },
);

t.test('a scrub finds rotten, truncated and missing shards, and they are repaired', async (t) => {
  const { sim, margin } = await stocked(4, '3+1');
  const { files } = sim.followers[0].shards;
  const [[, rotten], [, truncated], [missing]] = files;
  rotten.bytes[5000] ^= 1;
  truncated.bytes = truncated.bytes.subarray(0, 100);
  files.delete(missing);
  t.match(await sim.do(sim.store.scrub({ wait: true })), { badShards: 3, unrepairedShards: 0 });
  t.equal(margin(), 1);
  t.match(await sim.do(sim.store.scrub({ wait: true })), { badShards: 0 });
});

t.test('so do a read, a verify, a restart and the background scrub', async (t) => {
  const { sim, packs, margin, isWhole } = await stocked(4, '3+1', { files: 1 });
  const holder = (index: number) =>
    sim.machines.find(({ id }) => id === packs()[0].shards[index].node)!;
  const rot = (index: number) => ([...holder(index).shards.files.values()][0].bytes[3000] ^= 1);
  const heals = () =>
    sim.clock.until(() => margin() === 1, 3 * MINUTE_MS).then(() => sim.untilStatus(isAtRest));
  rot(0);
  t.ok(await isWhole());
  await heals();
  rot(3);
  t.match(await sim.do(sim.store.verify('/')), { files: 1, shards: { alive: 3, invalid: 1 } });
  await heals();
  const emptied = holder(1);
  emptied.cutPower();
  emptied.shards.files.clear();
  emptied.start();
  await sim.clock.until(() => emptied.shards.files.size === 1);
  await sim.untilStatus(isAtRest);
  rot(3);
  await sim.set('scrub.every', '1m');
  await t.resolves(heals());
});

t.test('repair uses no rotten source', async (t) => {
  const { sim, packs, margin, isWhole } = await stocked(6, '2+2');
  const [lost, rotten] = fullest(sim.followers);
  for (const { bytes } of rotten.shards.files.values()) bytes[3000] ^= 1;
  lost.cutPower();
  lost.shards.files.clear();
  await sim.untilStatus(({ health }) => health === 'degraded');
  await sim.do(sim.store.removeNode(lost.name));
  await sim.do(sim.store.scrub({ wait: true }));
  await sim.untilStatus(isAtRest);
  t.same([margin(), await isWhole()], [2, true]);
  t.ok(packs().every(({ shards }) => new Set(shards.map(({ node }) => node)).size === 4));
});

t.test(
  'a surplus shard is kept while it may be needed, and saves a pack that has lost the others',
  async (t) => {
    const { sim, isWhole } = await stocked(7, '1+1', { files: 1 });
    await sim.set('repair.after', '0s');
    const holders = () =>
      sim.machines.filter(({ running, shards }) => running && shards.files.size > 0);
    const [first] = holders();
    first.cutPower();
    await sim.clock.until(() => holders().length === 2);
    await sim.untilStatus(isAtRest);
    await sim.set('repair.after', '7d');
    // For a learner to replace it as voter, or the next loss would be that of the quorum.
    await sim.clock.advance(20_000);
    for (const machine of holders()) {
      machine.cutPower();
      await sim.clock.advance(20_000);
    }
    t.match(await sim.status(), {
      health: 'unavailable',
      filesAtRisk: [{ path: '/0', tolerates: -1 }],
    });
    first.start();
    await sim.untilStatus(({ packs }) => packs.unavailable === 0);
    t.ok(await isWhole());
  },
);

t.test('a new node takes its share', async (t) => {
  const { sim, margin } = await stocked(4, '2+1', { files: 40, bytes: 3 * KIB });
  const newcomer = await sim.addNode();
  await sim.clock.advance(10_000);
  await sim.untilStatus(isAtRest);
  const share = newcomer.shards.files.size;
  t.ok(share >= 17 && share <= 31, `${share} of 120 shards`);
  t.same([margin(), shardCount(sim)], [1, 120]);
});

t.test('the leader is drained and removed, and cannot come back', async (t) => {
  const { sim, margin, codes, isWhole } = await stocked(5, '3+2');
  await sim.set('gc.grace', '1h');
  const { leader } = sim;
  await sim.do(sim.store.drainNode(leader.name, { wait: true }));
  await sim.write('/later', KIB);
  await sim.clock.until(() => leader.shards.files.size === 0);
  await sim.do(sim.store.removeNode(leader.name));
  await sim.clock.until(() => !leader.running);
  t.match(leader.expulsion, /has been removed/);
  t.same(
    [codes(), margin(), await isWhole(), (await sim.status()).nodes.length],
    [['2+2'], 2, true, 4],
  );
});

t.test('a removal that would cost data or the code is refused', async (t) => {
  const { sim, packs } = await stocked(7, '1+1', { files: 1 });
  const holders = sim.machines.filter(({ id }) =>
    packs()[0].shards.some(({ node }) => node === id),
  );
  for (const machine of holders) {
    machine.cutPower();
    await sim.clock.advance(20_000);
  }
  await t.rejects(sim.do(sim.store.removeNode(holders[0].name)), {
    message: /cannot be read now.*--force/,
  });
  await t.rejects(sim.do(sim.store.removeNode('pc-99')), { code: 'not-found' });
  await t.resolves(sim.do(sim.store.removeNode(holders[0].name, { force: true })));
  await t.rejects(
    (async (pair) => pair.do(pair.store.drainNode('pc-1')))(await SimCluster.start(2, '1+1')),
    { message: /the code needs 2/ },
  );
});

t.test('a new code, and a cluster that has grown, recode what is stored', async (t) => {
  const { sim, codes, margin, isWhole } = await stocked(1, 'auto');
  while (sim.machines.length < 5) await sim.addNode();
  await sim.untilStatus((status) => isAtRest(status) && codes().join() === '3+2');
  await sim.set('code', '2+3');
  await sim.untilStatus((status) => isAtRest(status) && codes().join() === '2+3');
  t.same([margin(), await isWhole()], [3, true]);
});

t.test('a download goes on while its packs are recoded and their old shards removed', async (t) => {
  const sim = await SimCluster.start(3, '2+1');
  await sim.set('gc.grace', '0s');
  const content = await sim.write('/f', 9 * MIB);
  const blocks = sim.store.createReadStream('/f')[Symbol.asyncIterator]();
  const parts: Buffer[] = [(await sim.do(blocks.next())).value];
  await sim.set('code', '1+2');
  await sim.untilStatus((status) => isAtRest(status) && status.tolerates === 2);
  for (let next; !(next = await sim.do(blocks.next())).done;) parts.push(next.value);
  t.ok(content.equals(Buffer.concat(parts)));
  t.same(sim.warnings, []);
});

t.test('any one zone may be off, and status says where that cannot be had', async (t) => {
  const { sim, codes, isWhole } = await stocked(9, '7+2', { zones: [...'aaabbbccc'] });
  t.same([codes(), (await sim.status()).warnings], [['4+2'], []]);
  for (const zone of 'abc') {
    const room = sim.machines.filter((machine) => machine.zone === zone);
    for (const machine of room) machine.cutPower();
    t.ok(await isWhole(), `without ${zone}`);
    await t.resolves(sim.write('/new', KIB));
    for (const machine of room) machine.start();
    await sim.clock.advance(20_000);
  }
  const lopsided = await SimCluster.start(6, '4+2', { zones: [...'aaaaab'] });
  t.match((await lopsided.status()).warnings, [/outage of one zone can make data unreadable/]);
});

t.test('shards leave a crowded zone when other zones come', async (t) => {
  const { sim, packs } = await stocked(3, '2+1', { zones: [...'aaabc'] });
  while (sim.machines.length < 5) await sim.addNode();
  await sim.clock.advance(10_000);
  await sim.untilStatus((status) => isAtRest(status) && status.warnings.length === 0);
  t.ok(packs().every(({ shards }) => shards.filter(({ node }) => node <= 3).length === 1));
});

t.test('when uploads have filled the cluster, deleting and repair still work', async (t) => {
  const sim = await SimCluster.start(3, '2+1');
  for (const { shards } of sim.machines) shards.capacityBytes = 2 * MIB;
  await sim.clock.advance(12_000);
  let count = 0;
  while (count < 200 && (await sim.write(`/${count}`, 100 * KIB).catch(() => undefined))) count++;
  await t.rejects(sim.write('/more', 100 * KIB), {
    code: 'no-space',
    message: /The cluster is full/,
  });
  await sim.do(sim.store.remove('/0'));
  const { files } = sim.followers[0].shards;
  for (const name of [...files.keys()].slice(0, 5)) files.delete(name);
  t.match(await sim.do(sim.store.scrub({ wait: true })), { badShards: 5, unrepairedShards: 0 });
});

t.test('shards count again when a disk that failed for a while works', async (t) => {
  const { sim, isWhole } = await stocked(3, '2+1', { files: 1 });
  for (const { shards } of sim.followers) shards.fault = new LanStoreError('local-io', 'EIO');
  await t.rejects(isWhole());
  await sim.untilStatus(({ packs }) => packs.unavailable === 1);
  for (const { shards } of sim.followers) shards.fault = undefined;
  await sim.clock.advance(11 * MINUTE_MS);
  t.match(await sim.status(), { health: 'healthy', tolerates: 1 });
});

t.test('one missing shard has its node look for the others', async (t) => {
  const { sim, margin } = await stocked(3, '2+1');
  sim.followers[0].shards.files.clear();
  await sim.do(sim.store.verify('/0'));
  await sim.clock.advance(30_000);
  t.equal(margin(), 1);
});

t.test(
  'a drain that lowers the parity of code auto says so, and one that would end it is refused',
  async (t) => {
    const sim = await SimCluster.start(5);
    await sim.do(sim.store.drainNode('pc-5'));
    t.match(sim.warnings, [/will survive 1 failure and not 2.*code 10\+2/]);
    for (const name of ['pc-4', 'pc-3']) await sim.do(sim.store.drainNode(name));
    await t.rejects(sim.do(sim.store.drainNode('pc-2')), /all data would be on one disk/);
    await sim.do(sim.store.removeNode('pc-5'));
    await t.rejects(sim.do(sim.store.undrainNode('pc-5')), { code: 'not-found' });
  },
);

t.test(
  'a code with less parity brings a warning, and one with none leaves stored data alone',
  async (t) => {
    const { sim, codes } = await stocked(4, '2+2');
    await sim.set('code', '2+0');
    await sim.clock.advance(30_000);
    t.match(sim.warnings, [/no failure/]);
    t.same(codes(), ['2+2']);
  },
);

t.test('the cluster is healthy again once a file that is lost has been removed', async (t) => {
  const { sim } = await stocked(3, '2+1', { files: 1 });
  for (const { shards } of sim.followers) shards.files.clear();
  await sim.do(sim.store.scrub({ wait: true }));
  t.match(await sim.status(), {
    health: 'unavailable',
    filesAtRisk: [{ path: '/0', tolerates: -1 }],
    warnings: [/store the files again/],
  });
  await sim.do(sim.store.remove('/0'));
  t.match(await sim.status(), { health: 'healthy' });
});

t.test('a slow repair shows its progress, and a higher rate applies at once', async (t) => {
  const { sim } = await stocked(4, '2+1', { files: 3, bytes: 6 * MIB });
  await sim.set('repair.rate', '100k');
  await sim.set('code', '3+1');
  await sim.clock.advance(55_000);
  t.match((await sim.status()).repair, { packsLeft: 2, bytesPerSecond: 100 * KIB });
  await sim.set('repair.rate', '1g');
  await sim.untilStatus(({ repair }) => repair.packsLeft === 0, 4000);
});

t.test('a drain that waits for an absent voter names it', async (t) => {
  const sim = await SimCluster.start(5, '1+2');
  const [absent, draining] = sim.followers;
  absent.cutPower();
  await sim.clock.advance(6000);
  await t.rejects(
    sim.do(sim.store.drainNode(draining.name, { wait: true })),
    new RegExp(`switch on or remove ${absent.name}`),
  );
});

t.test('files and their old versions survive disks that were swapped between nodes', async (t) => {
  const { sim, margin, isWhole } = await stocked(3, '2+1', { files: 2 });
  const old = await sim.write('/essay', 20 * KIB);
  await sim.write('/essay', 30 * KIB);
  for (const machine of sim.machines) machine.cutPower();
  const disks = sim.machines.map(({ shards }) => [...shards.files]);
  for (const [at, machine] of sim.machines.entries()) {
    machine.shards.files.clear();
    for (const [name, file] of disks[(at + 1) % 3]) machine.shards.files.set(name, file);
    machine.start();
  }
  await sim.untilStatus(({ shards }) => shards.invalid > 0);
  const status = await sim.untilStatus((status) => isAtRest(status) && !status.lostOldPacks);
  t.equal(status.shards.alive, 12);
  t.equal(margin(), 1);
  t.ok(await isWhole());
  t.same(await sim.do(sim.store.readFile('/essay', { version: 1 })), old);
  t.equal(shardCount(sim), 12, 'the misplaced copies are collected');
});
