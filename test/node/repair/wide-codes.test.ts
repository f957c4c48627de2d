import t from 'tap';
import { KIB, MIB } from '../../../src/base/limits.js';
import { openStore } from '../../../src/client/connect.js';
import type { ClusterStatus } from '../../../src/index.js';
import type { Address } from '../../../src/mcast/address.js';
import { packsOf, trueMargin } from '../../sim/audit.js';
import { SimCluster } from '../../sim/cluster.js';
import type { SimMachine } from '../../sim/machine.js';

const isAtRest = ({ repair, shards, health }: ClusterStatus) =>
  health === 'healthy' && repair.packsLeft + shards.surplus + shards.creating === 0;

/** Files in a simulated cluster, and what has become of them. */
function shelfOf(sim: SimCluster) {
  const contents = new Map<string, Buffer>();
  const packs = (path: string) => packsOf(sim.leader.node.context.catalog, path);
  return {
    contents,
    packs,
    /** By a client that starts now, and so holds nothing against nodes that were off. */
    async write(path: string, bytes: number): Promise<void> {
      const store = openStore(sim.session());
      const content = sim.random.bytes(bytes);
      await sim.do(store.writeFile(path, content));
      contents.set(path, content);
      void store.close();
    },
    codes: () =>
      [...contents.keys()].map((path) =>
        packs(path)
          .map(({ code }) => `${code.k}+${code.m} ${code.codec}`)
          .join(),
      ),
    margin: () =>
      Math.min(...[...contents.keys()].flatMap(packs).map((pack) => trueMargin(sim, pack))),
    holderOf: (path: string, index: number) =>
      sim.machines.find(({ id }) => id === packs(path)[0].shards[index].node)!,
    /** The files that a client which starts now does not get right. */
    async unreadable(): Promise<string[]> {
      const store = openStore(sim.session());
      const wrong = [] as string[];
      for (const [path, content] of contents)
        if (!content.equals(await sim.do(store.readFile(path)))) wrong.push(path);
      await sim.do(store.close());
      return wrong;
    },
  };
}

/** With `only`, just the shards with that index. */
function rot({ shards }: SimMachine, only?: number): void {
  for (const { bytes, index } of shards.files.values())
    if (index === (only ?? index)) bytes[bytes.length >> 1] ^= 1;
}

t.test('8+8 on 16 nodes', async (t) => {
  const sim = await SimCluster.start(16, '8+8');
  const backend = shelfOf(sim);
  const slotOf = ({ log }: SimMachine) => log.durable.state.chosen;
  const switchOn = async (machines: SimMachine[]) => {
    for (const machine of machines) machine.start();
    await sim.untilStatus(({ health }) => health === 'healthy');
  };
  await backend.write('/first', 200 * KIB);
  t.same(backend.codes(), ['8+8 cauchy']);
  t.match(await sim.status(), {
    tolerates: 8,
    verdict: { advice: /writes stop if 4 voters fail/ },
  });

  await t.test('any 8 may go off the moment that a write is acknowledged', async (t) => {
    const choices: Record<string, () => SimMachine[]> = {
      'the holders of the data shards': () =>
        [...Array(8).keys()].map((index) => backend.holderOf('/latest', index)),
      'those that know the most': () => sim.machines.toSorted((a, b) => slotOf(b) - slotOf(a)),
      'all voters': () => sim.machines.toSorted((a, b) => Number(b.isVoter) - Number(a.isVoter)),
      'only learners': () => sim.machines.filter(({ isVoter }) => !isVoter),
    };
    for (const [name, choose] of Object.entries(choices)) {
      await backend.write('/latest', 1 + sim.random.below(100 * KIB));
      t.same(backend.codes(), ['8+8 cauchy', '8+8 cauchy']);
      const off = choose().slice(0, 8);
      const hasQuorum = off.filter(({ isVoter }) => isVoter).length < 4;
      for (const machine of off) machine.cutPower();
      t.same(await backend.unreadable(), [], name);
      const status = await sim.untilStatus(
        ({ nodes, leader }) =>
          nodes.filter(({ state }) => state === 'down').length === 8 &&
          hasQuorum === (leader !== null),
      );
      t.match(status, {
        writable: false,
        tolerates: 0,
        unreadableFiles: 0,
        verdict: {
          headline: hasQuorum ? /Writes are refused: switch on/ : /No quorum/,
          advice: /Files can still be read/,
        },
      });
      await switchOn(off);
    }
  });

  await t.test('seeded choices of 8 are cut off, one after the other', async (t) => {
    for (let count = 0; count < 16; count++) {
      const off = sim.random.sample(sim.machines, 8);
      const isOff = ({ host }: Address) => off.some((machine) => machine === sim.owners.get(host));
      sim.lan.intercept = ({ from, to, bytes }) => (isOff(from) || isOff(to) ? undefined : bytes);
      t.same(await backend.unreadable(), [], off.map(({ name }) => name).join());
    }
    sim.lan.intercept = ({ bytes }) => bytes;
    await sim.untilStatus(({ health }) => health === 'healthy');
  });

  await t.test(
    'with 7 off a write still survives 8 more, and with 9 off a read says what to switch on',
    async (t) => {
      const off = sim.machines.filter(({ isVoter }) => !isVoter);
      for (const machine of off.slice(0, 7)) machine.cutPower();
      await sim.untilStatus(({ code }) => code.k === 1);
      // Its nine shards are more than a client holds at once.
      await backend.write('/night', 7.5 * MIB);
      t.equal(backend.codes().at(-1), '1+8 cauchy');
      t.equal(backend.margin(), 8);
      for (const machine of off.slice(7)) machine.cutPower();
      await t.rejects(sim.do(sim.store.readFile('/first')), {
        code: 'unavailable',
        message: /Switch on 1 of/,
      });
      t.match(await sim.status(), { unreadableFiles: 2, needed: { files: { count: 1 } } });
      await switchOn(off);
      await sim.untilStatus(() => backend.codes().at(-1) === '8+8 cauchy');
      t.same(await backend.unreadable(), []);
    },
  );
  t.same(sim.errors, []);
});

t.test(
  'stored packs keep their codec, and are read, repaired and coded again beyond 32 shards',
  async (t) => {
    const sim = await SimCluster.start(7, '4+2', { storageOnly: 31 });
    const backend = shelfOf(sim);
    await sim.set('gc.grace', '0s');
    await backend.write('/old', 150 * KIB);
    await sim.set('codec', 'cauchy');
    await backend.write('/new', 150 * KIB);
    for (const path of ['/old', '/new']) {
      // A read would not come upon rot in the parity of the other file.
      rot(backend.holderOf(path, 0), 0);
      t.same(await backend.unreadable(), [], `with rot in ${path}`);
      await sim.untilStatus((status) => isAtRest(status) && backend.margin() === 2);
    }
    t.same(backend.codes(), ['4+2 ronomon', '4+2 cauchy']);

    await sim.set('codec', 'ronomon');
    await t.rejects(sim.set('code', '26+10'), { message: /up to 24\+6.*set codec to auto/ });
    await t.rejects(sim.set('codec', 'isal'), { message: /auto, ronomon or cauchy/ });
    await sim.set('codec', 'auto');
    await t.rejects(sim.set('code', '128+128'), { message: /K\+M up to 255/ });
    await sim.set('code', '26+10');
    await t.rejects(sim.set('codec', 'ronomon'), { message: /set a narrower code/ });
    await sim.untilStatus(
      (status) => isAtRest(status) && backend.codes().every((code) => code === '26+10 cauchy'),
    );
    t.match(await sim.status(), { tolerates: 6, warnings: [/The catalog is on only 7 nodes/] });

    // More than a careful read asks for at first.
    for (const index of [0, 1, 2, 3, 4, 5, 6, 7, 35]) rot(backend.holderOf('/old', index));
    t.same(await backend.unreadable(), []);
    await sim.do(sim.store.verify('/'));
    await sim.untilStatus((status) => isAtRest(status) && backend.margin() === 10);
    t.match(await sim.do(sim.store.verify('/')), { shards: { alive: 72, invalid: 0 } });

    await sim.set('repair.after', '0s');
    const lost = [...Array(36).keys()]
      .map((index) => backend.holderOf('/new', index))
      .filter(({ isMember }) => !isMember)
      .slice(-2);
    for (const machine of lost) machine.cutPower();
    await sim.untilStatus(() =>
      backend.packs('/new')[0].shards.every(({ node }) => lost.every(({ id }) => id !== node)),
    );
    t.equal(backend.margin(), 10);

    await sim.set('code', '3+2');
    for (const machine of lost) machine.start();
    await sim.untilStatus(() => backend.codes().every((code) => code === '3+2 ronomon'));
    t.same([await backend.unreadable(), sim.errors], [[], []]);
  },
);
