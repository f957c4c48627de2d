import t from 'tap';
import { KIB, MIB } from '../../../src/base/limits.js';
import { packsOf, trueMargin } from '../../sim/audit.js';
import { SimCluster } from '../../sim/cluster.js';

async function stocked(nodes: number, code: string, files: number, bytes: number) {
  const sim = await SimCluster.start(nodes, code);
  const packs = () =>
    [...Array(files).keys()].map((at) => packsOf(sim.leader.node.context.catalog, `/${at}`)[0]);
  for (let at = 0; at < files; at++) await sim.write(`/${at}`, bytes);
  async function advanceUntil(holds: () => boolean) {
    for (let seconds = 0; seconds < 300 && !holds(); seconds++) await sim.clock.advance(1000);
  }
  return { sim, packs, advanceUntil };
}

t.test('the status of a large catalog follows a recoding to fewer parity shards', async (t) => {
  const { sim, packs, advanceUntil } = await stocked(4, '2+2', 20, 100 * KIB);
  sim.leader.node.context.catalog.packs.highestNumber = () => 1e6;
  await sim.set('repair.rate', '100k');
  await sim.set('code', '3+1');
  await advanceUntil(() => packs().some(({ code }) => code.m === 1));
  t.ok(packs().some(({ code }) => code.m === 2));
  t.match(await sim.status(), { tolerates: 1 });
});

t.test('a pack that rots does not wait for the end of a recoding', async (t) => {
  const { sim, packs, advanceUntil } = await stocked(5, '2+2', 25, 100 * KIB);
  await sim.set('repair.rate', '100k');
  await sim.set('code', '3+2');
  await advanceUntil(() => packs()[0].code.k === 3);
  const [{ id, shards }] = packs();
  for (const { node } of shards.slice(0, 2))
    for (const file of sim.machines.find((machine) => machine.id === node)!.shards.files.values())
      if (file.pack.equals(id)) file.bytes[file.bytes.length >> 1] ^= 1;
  await sim.do(sim.store.verify('/0'));
  await advanceUntil(() => trueMargin(sim, packs()[0]) === 2);
  t.equal(trueMargin(sim, packs()[0]), 2);
  t.ok(packs().some(({ code }) => code.k === 2));
});

t.test('a code that does not fit the disks', async (t) => {
  const { sim, packs, advanceUntil } = await stocked(4, '3+1', 20, 256 * KIB);
  const setCapacity = async (bytes: number) => {
    for (const { shards } of sim.machines) shards.capacityBytes = bytes;
    await sim.clock.advance(30_000);
  };
  await sim.set('gc.grace', '0s');
  await setCapacity(4 * MIB);
  await t.rejects(sim.set('code', '1+3'), { code: 'no-space' }, 'is refused');

  await sim.set('repair.rate', '100k');
  await setCapacity(40 * MIB);
  await sim.set('code', '1+3');
  for (const { shards } of sim.machines) shards.capacityBytes = 4 * MIB;
  await sim.clock.advance(200_000);
  t.ok(packs().some(({ code }) => code.k === 1));
  t.ok(sim.diskBytes <= 0.95 * 16 * MIB, 'leaves the room for repair if the disks shrink later');
  await sim.set('code', '3+1');
  await advanceUntil(() => packs().every(({ code }) => code.k === 3));
  t.ok(
    packs().every(({ code }) => code.k === 3),
    'and can be undone',
  );
});

t.test('a time to keep that could mean months is refused', async (t) => {
  const sim = await SimCluster.start(1, 'auto');
  for (const key of ['versions.keep', 'trash.keep'])
    await t.rejects(sim.set(key, '6M'), /minutes or months/);
  await t.resolves(sim.set('trash.keep', '6min'));
});

t.test('data gets more parity although one node has no room', async (t) => {
  const { sim, packs, advanceUntil } = await stocked(4, 'auto', 4, 100 * KIB);
  (await sim.addNode()).shards.capacityBytes = 2;
  await sim.write('/later', 100 * KIB);
  await advanceUntil(() => packs().every(({ code }) => code.m === 2));
  t.same(
    packs().map((pack) => [pack.code.k, trueMargin(sim, pack)]),
    Array(4).fill([2, 2]),
  );
});
