import t from 'tap';
import { ShardLayout, STRIPE_BYTES } from '../../src/fec/layout.js';
import { RONOMON, ronomonCodec } from '../../src/fec/ronomon.js';
import { decodeStripes, encodePack, rebuildShards } from '../../src/fec/stripes.js';
import { flipBit } from '../sim/damage.js';
import { SeededRandom } from '../sim/random.js';

const random = new SeededRandom(1);
const upTo = (count: number) => [...Array(count).keys()];

async function coded(k: number, m: number, bytes: number) {
  const [code, pack, layout] = [
    { codec: RONOMON, k, m },
    random.bytes(bytes),
    new ShardLayout(bytes, k),
  ];
  const shards = await encodePack(ronomonCodec, code, pack);
  async function survives(lost: number[], first = 0): Promise<boolean> {
    const output = Buffer.alloc(bytes - first * STRIPE_BYTES);
    const kept = upTo(k + m).filter((index) => !lost.includes(index));
    const fragments = (stripe: number) =>
      new Map(kept.map((index) => [index, layout.fragmentOf(shards[index], stripe)]));
    await decodeStripes(ronomonCodec, code, layout, [first, layout.stripeCount], fragments, output);
    const sources = new Map(kept.slice(0, k).map((index) => [index, shards[index]]));
    const rebuilt = await rebuildShards(ronomonCodec, code, layout, sources, lost);
    return (
      output.equals(pack.subarray(first * STRIPE_BYTES)) &&
      rebuilt.every((shard, at) => shard.equals(shards[lost[at]]))
    );
  }
  return { layout, shards, survives };
}

t.test('every code up to 10+3 survives every loss of up to m shards', async (t) => {
  const failed: string[] = [];
  let patterns = 0;
  for (let k = 1; k <= 10; k++) {
    for (let m = 0; m <= 3; m++) {
      const { survives } = await coded(k, m, STRIPE_BYTES + 1001);
      for (const mask of upTo(2 ** (k + m))) {
        const lost = upTo(k + m).filter((index) => mask & (1 << index));
        if (lost.length > m) continue;
        patterns++;
        if (!(await survives(lost))) failed.push(`${k}+${m} without ${lost}`);
      }
    }
  }
  t.same(failed, []);
  t.ok(patterns > 1800, `${patterns} patterns`);
});

t.test('every larger code survives seeded losses of m shards', async (t) => {
  const failed: string[] = [];
  for (let k = 1; k <= 24; k++) {
    for (let m = 1; m <= 6; m++) {
      const { survives } = await coded(k, m, 1 + random.below(2 * STRIPE_BYTES));
      for (const lost of upTo(12).map(() => random.sample(upTo(k + m), m)))
        if (!(await survives(lost))) failed.push(`${k}+${m} without ${lost}`);
    }
  }
  t.same(failed, []);
});

t.test('sizes either side of a fragment and a stripe, from any stripe on', async (t) => {
  for (const edge of [2, 56, 9368, STRIPE_BYTES, 9 * STRIPE_BYTES]) {
    for (const bytes of [edge - 1, edge, edge + 1]) {
      const { survives, layout } = await coded(7, 3, bytes);
      t.ok(
        (await survives([0, 3, 6])) && (await survives([1], layout.stripeCount - 1)),
        `${bytes} bytes`,
      );
    }
  }
});

t.test('any changed bit or length of a shard is noticed', async (t) => {
  const { layout, shards } = await coded(4, 2, 3 * STRIPE_BYTES + 5);
  for (const shard of shards) {
    const root = layout.rootOf(shard);
    t.ok(layout.isIntact(shard, root));
    const damaged = [
      shard.subarray(0, -1),
      ...upTo(60).map((n) => flipBit(shard, random, n % 2 ? 200 : undefined)),
    ];
    t.notOk(damaged.some((one) => layout.isIntact(one, root)));
  }
});

t.test('a codec of a later release is named', async (t) => {
  await t.rejects(encodePack(ronomonCodec, { codec: 'wide', k: 2, m: 1 }, Buffer.alloc(8)), {
    code: 'newer-format',
  });
});
