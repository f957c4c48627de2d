import t from 'tap';
import { MIB } from '../../../src/base/limits.js';
import { place, fileBytesThatFit } from '../../../src/node/repair/placement.js';
import { SeededRandom } from '../../sim/random.js';

const random = new SeededRandom(1);
const nodes = (...freeMib: number[]) =>
  freeMib.map((mib, id) => ({ id, zone: '', freeBytes: mib * MIB }));

t.test('the code gets narrower with fewer or fuller nodes, and never weaker', async (t) => {
  const widthOn = (...freeMib: number[]) =>
    place(nodes(...freeMib), { maxK: 4, m: 2 }, 8 * MIB, random)?.k;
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

t.test('shards go to different nodes, by free space, and parity rotates', async (t) => {
  const candidates = nodes(4000, ...Array(11).fill(1000));
  const held = Array(12).fill(0);
  const parity = Array(12).fill(0);
  for (let round = 0; round < 1000; round++) {
    const chosen = place(candidates, { maxK: 2, m: 1 }, MIB, random)?.nodes ?? [];
    if (new Set(chosen).size !== 9) t.fail('a node was named twice');
    for (const { id } of chosen.slice(0, 3)) held[id]++;
    parity[chosen[2].id]++;
  }
  t.ok(held[0] > 2 * Math.max(...held.slice(1)));
  t.ok(parity.every((count, id) => count > held[id] / 5 && count < held[id] / 2));
});

t.test('shards are spread over zones', async (t) => {
  const candidates = [...'aaaaaabbbccc'].map((zone, id) => ({ id, zone, freeBytes: 100 * MIB }));
  const chosen = place(candidates, { maxK: 4, m: 2 }, MIB, random)?.nodes.slice(0, 6) ?? [];
  t.equal(
    chosen
      .map(({ zone }) => zone)
      .sort()
      .join(''),
    'aabbcc',
  );
});

t.test('room for files counts parity, and not what one large disk cannot use', async (t) => {
  t.equal(fileBytesThatFit(Array(10).fill(100), { maxK: 7, m: 3 }), 700);
  t.equal(fileBytesThatFit([9000, 100, 100], { maxK: 2, m: 1 }), 200);
  t.equal(fileBytesThatFit([100, 100, 0], { maxK: 2, m: 2 }), 0);
});
