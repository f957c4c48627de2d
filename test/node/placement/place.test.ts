import t from 'tap';
import { MIB } from '../../../src/base/limits.js';
import { GroupRanking } from '../../../src/node/placement/groups.js';
import { layoutOf } from '../../../src/node/placement/layout.js';
import { chooseGroup, place } from '../../../src/node/placement/place.js';
import { DEFAULT_POLICY, GROUP_COUNT } from '../../../src/protocol/availability.js';
import { SeededRandom } from '../../sim/random.js';

const random = new SeededRandom(1);
const GROUPS = Array.from({ length: GROUP_COUNT }, (_, group) => group);
const nodes = (...freeMib: number[]) =>
  freeMib.map((mib, id) => ({
    id,
    name: `pc-${id}`,
    zone: '',
    freeBytes: mib * MIB,
    capacityBytes: mib * MIB,
  }));
type Nodes = ReturnType<typeof nodes>;

function taskFor(candidates: Nodes, maxK: number, m: number, all = candidates) {
  const basis = {
    machines: all,
    fixedCode: { maxK, m },
    margin: m,
    maxOverhead: 2,
    learntCode: undefined,
    alwaysOn: new Set<number>(),
    seldomOn: new Set<number>(),
    hasGroups: true,
  };
  const layout = layoutOf(basis, DEFAULT_POLICY);
  return { candidates, layout, ranking: new GroupRanking(all), packBytes: 8 * MIB, random };
}

function holdersOf(task: ReturnType<typeof taskFor>, group: number): Nodes {
  const { code, nodes } = place(task, group, task.layout.margin)!;
  return nodes.slice(0, code.k + code.m).sort((a, b) => a.id - b.id);
}

t.test('the code gets narrower with fewer or fuller nodes, and never weaker', async (t) => {
  const widthOn = (...freeMib: number[]) => place(taskFor(nodes(...freeMib), 4, 2), 0, 2)?.code.k;
  t.same(
    [
      widthOn(9, 9, 9, 9, 9, 9, 9),
      widthOn(9, 9, 9, 9),
      widthOn(9, 9, 9, 9, 9, 1),
      widthOn(9, 9),
      widthOn(9, 9, 7),
    ],
    [4, 2, 3, undefined, undefined],
  );
});

t.test('groups take different nodes by capacity, and parity rotates', async (t) => {
  const task = taskFor(nodes(4000, ...Array(11).fill(1000)), 2, 1);
  const held = Array(12).fill(0);
  const parity = Array(12).fill(0);
  for (const group of GROUPS) {
    const chosen = place(task, group, 1)?.nodes ?? [];
    if (new Set(chosen).size !== 9) t.fail('a node was named twice');
    for (const { id } of chosen.slice(0, 3)) held[id]++;
    parity[chosen[2].id]++;
  }
  t.ok(held[0] > 2 * Math.max(...held.slice(1)));
  t.ok(Math.min(...held) > 0.75 * Math.max(...held.slice(1)), held.join());
  t.ok(parity.every((count, id) => count > held[id] / 5 && count < held[id] / 2));
});

t.test('the order of a group is the same in every release', async (t) => {
  const task = taskFor(nodes(...Array(30).fill(1000)), 4, 2);
  t.same(
    [0, 1023].map((group) =>
      holdersOf(task, group)
        .map(({ id }) => id)
        .join(),
    ),
    ['3,10,15,17,18,25', '7,9,10,19,21,26'],
  );
});

t.test('a node that joins or is off changes one place in a group at most', async (t) => {
  const all = nodes(...Array(40).fill(1000));
  const before = taskFor(all.slice(1), 7, 3);
  const after = taskFor(all, 7, 3);
  const whileOff = taskFor(all.slice(1), 7, 3, all);
  const newcomers = GROUPS.flatMap((group) => {
    const former = holdersOf(before, group);
    if (
      String(holdersOf(whileOff, group).map(({ id }) => id)) !== String(former.map(({ id }) => id))
    )
      t.fail(`group ${group} has another stand-in`);
    return holdersOf(after, group).filter((node) => !former.includes(node));
  });
  t.same(new Set(newcomers), new Set([all[0]]));
  t.ok(Math.abs(newcomers.length / GROUP_COUNT - 10 / 40) < 0.05);
});

t.test('shards are spread over zones', async (t) => {
  const all = nodes(...Array(12).fill(100)).map((node) => ({
    ...node,
    zone: 'aaaaaabbbccc'[node.id],
  }));
  const task = taskFor(all, 4, 2);
  const spreads = GROUPS.map((group) =>
    holdersOf(task, group)
      .map(({ zone }) => zone)
      .join(''),
  );
  t.same(new Set(spreads), new Set(['aabbcc']));
});

t.test('disks of any size fill evenly with files of any size', async (t) => {
  const all = nodes(...Array.from({ length: 60 }, (_, at) => [50_000, 100_000, 200_000][at % 3]));
  const task = taskFor(all, 9, 3);
  for (let file = 0; file < 3000; file++) {
    const bytes = 64 * MIB * 64 ** random.fraction();
    for (const node of holdersOf(task, chooseGroup(task))) node.freeBytes -= bytes / 9;
  }
  const shares = all.map(({ freeBytes, capacityBytes }) => 1 - freeBytes / capacityBytes);
  t.ok(
    Math.min(...shares) > 0.8 * Math.max(...shares),
    `${Math.min(...shares)} to ${Math.max(...shares)}`,
  );
});

t.test('a file larger than one group stays in it until that is full, and fits', async (t) => {
  const all = nodes(...Array(24).fill(100));
  const task = taskFor(all, 4, 2);
  const sets = new Set<string>();
  let group: number | undefined;
  for (let pack = 0; pack < 140; pack++) {
    const holders = holdersOf(task, (group = chooseGroup(task, group)));
    for (const node of holders) node.freeBytes -= 2.01 * MIB;
    sets.add(holders.map(({ id }) => id).join());
  }
  t.ok(sets.size <= 4, `${sets.size} sets of machines, where 3 are needed`);
});
