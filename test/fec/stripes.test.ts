import t from 'tap';
import { MIB } from '../../src/base/limits.js';
import { anyCodec } from '../../src/fec/codecs.js';
import { forEachConcurrently } from '../../src/base/iteration.js';
import { ShardLayout, STRIPE_BYTES } from '../../src/fec/layout.js';
import {
  batchesOf,
  decodeStripes,
  encodePack,
  partsOf,
  rebuildShards,
  RUN_STRIPES,
  type StripeRange,
} from '../../src/fec/stripes.js';
import { flipBit } from '../sim/damage.js';
import { SeededRandom } from '../sim/random.js';

const random = new SeededRandom(1);
const upTo = (count: number) => [...Array(count).keys()];

async function coded(k: number, m: number, bytes: number, codec = 'ronomon') {
  const code = { codec, k, m };
  const pack = random.bytes(bytes);
  const layout = new ShardLayout(bytes, k);
  const shards = await encodePack(anyCodec, code, pack);
  async function survives(lost: number[], first = 0): Promise<boolean> {
    const output = Buffer.alloc(bytes - first * STRIPE_BYTES);
    const kept = upTo(k + m).filter((index) => !lost.includes(index));
    const stripes: StripeRange = [first, layout.stripeCount];
    const parts = partsOf(
      kept.map((index) => [index, shards[index]]),
      layout,
      stripes,
    );
    await decodeStripes(anyCodec, code, layout, stripes, parts, output);
    const sources = new Map(kept.slice(0, k).map((index) => [index, shards[index]]));
    const rebuilt = await rebuildShards(anyCodec, code, layout, sources, lost);
    return (
      output.equals(pack.subarray(first * STRIPE_BYTES)) &&
      rebuilt.every((shard, at) => shard.equals(shards[lost[at]]))
    );
  }
  return { code, pack, layout, shards, survives };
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

t.test('8+8 survives each of the 12,870 losses of 8 shards', async (t) => {
  const { code, layout, shards } = await coded(8, 8, 1100, 'cauchy');
  const fragments = shards.map((shard) => layout.fragmentOf(shard, 0));
  const losses = upTo(2 ** 16)
    .map((mask) => upTo(16).filter((index) => mask & (1 << index)))
    .filter((lost) => lost.length === 8);
  const failed: number[][] = [];
  await forEachConcurrently(100, losses, async (lost) => {
    const fragmentBytes = fragments[0].length;
    const sources = new Map(fragments.entries());
    for (const index of lost) sources.delete(index);
    const targets = new Map(
      lost.map((index) => [index, Buffer.allocUnsafe(fragmentBytes).fill(0)]),
    );
    await anyCodec.compute(code, { fragmentBytes, sources, targets });
    if ([...targets].some(([index, made]) => !made.equals(fragments[index]))) failed.push(lost);
  });
  t.same([losses.length, failed], [12_870, []]);
});

t.test('wide codes survive seeded losses, and that of their first or last m shards', async (t) => {
  const edges = [
    [1, 0],
    [255, 0],
    [1, 254],
    [254, 1],
    [25, 6],
    [24, 7],
    [32, 32],
    [100, 100],
    [128, 127],
  ];
  const seeded = upTo(30)
    .map(() => 1 + random.below(254))
    .map((k) => [k, 1 + random.below(255 - k)]);
  const failed: string[] = [];
  for (const [k, m] of [...edges, ...seeded]) {
    const { survives } = await coded(k, m, 1 + random.below(2 * STRIPE_BYTES), 'cauchy');
    const all = upTo(k + m);
    for (const lost of [
      upTo(m),
      all.slice(k),
      random.sample(all, m),
      random.sample(all, random.below(m + 1)),
    ])
      if (!(await survives(lost))) failed.push(`${k}+${m} without ${lost}`);
  }
  t.same(failed, []);
});

t.test('sizes either side of a fragment, a stripe and a run, from any stripe on', async (t) => {
  for (const codec of ['ronomon', 'cauchy']) {
    for (const edge of [2, 56, 9368, STRIPE_BYTES, (RUN_STRIPES + 1) * STRIPE_BYTES]) {
      for (const bytes of [edge - 1, edge, edge + 1]) {
        const { survives, layout } = await coded(7, 3, bytes, codec);
        t.ok(
          (await survives([0, 3, 6])) && (await survives([1], layout.stripeCount - 1)),
          `${bytes} bytes by ${codec}`,
        );
      }
    }
  }
});

t.test('shards that are made a few at a time are the same', async (t) => {
  const { code, pack, shards } = await coded(3, 20, STRIPE_BYTES + 7, 'cauchy');
  for (const wanted of [
    [0, 1],
    [2, 3, 4],
    [22, 9],
  ])
    t.ok(
      Buffer.concat(await encodePack(anyCodec, code, pack, wanted)).equals(
        Buffer.concat(wanted.map((index) => shards[index])),
      ),
    );
  const sizes = (k: number, m: number) =>
    batchesOf(upTo(k + m), new ShardLayout(8 * MIB, k)).map(({ length }) => length);
  t.same([sizes(1, 6), sizes(100, 100), sizes(1, 16)], [[7], [200], [7, 7, 3]]);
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
  await t.rejects(encodePack(anyCodec, { codec: 'wide', k: 2, m: 1 }, Buffer.alloc(8)), {
    code: 'newer-format',
  });
});
