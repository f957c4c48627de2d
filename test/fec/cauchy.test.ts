import { createRequire } from 'node:module';
import t from 'tap';
import { cauchyCodec, firstCorrectKernel, type Kernel, kernels } from '../../src/fec/cauchy.js';
import { indexes } from '../../src/base/iteration.js';
import { needs } from '../lab/needs.js';
import { SeededRandom } from '../sim/random.js';
import { ISAL_HEADER, loadIsal } from './isal.js';

const GUARD = Buffer.alloc(200, 0xa5);
const random = new SeededRandom(1);

/** Codes with lengths: around the widths of the vectors, beyond a block, and with every height of a tile. */
const CASES = [
  ...[1, 2, 31, 63, 64, 65, 127, 128, 129, 191, 255, 257, 8192, 40_001].map((bytes) => [
    8,
    8,
    bytes,
  ]),
  ...indexes(1, 17).map((m) => [1 + random.below(12), m, 1 + random.below(3000)]),
  ...indexes(0, 12)
    .map(() => 1 + random.below(254))
    .map((k) => [k, 1 + random.below(255 - k), 1 + random.below(400)]),
  [4, 2, 16_384],
  [7, 3, 9368],
  [32, 32, 4999],
  [100, 100, 1501],
  [1, 254, 333],
  [254, 1, 1333],
  [128, 127, 131],
];

t.test('every kernel agrees with ISA-L, byte for byte', needs('cc', ISAL_HEADER), async (t) => {
  const isal = loadIsal();
  const wrong = new Map(kernels().map(({ name }) => [name, [] as string[]]));
  for (const [k, m, bytes] of CASES) {
    const data = indexes(0, k);
    const parity = indexes(k, m);
    const shuffled = random.sample([...data, ...parity], k + m);
    const choices = [
      [data, parity],
      [indexes(m, k), indexes(0, m)],
      [shuffled.slice(0, k), shuffled.slice(k)],
    ];
    for (const [from, to] of choices) {
      const sources = new Map(
        from.map((index) => [
          index,
          random
            .bytes(bytes + 63)
            .subarray(random.below(64))
            .subarray(0, bytes),
        ]),
      );
      const expected = to.map(() => Buffer.alloc(bytes));
      const tables = isal.tables(Buffer.from(from), Buffer.from(to));
      isal.encode(0, tables, [...sources.values()], expected, bytes);
      for (const kernel of kernels()) {
        // The guards show a write beyond a target, and their odd offset tries other alignments.
        const guard = GUARD.subarray(random.below(64));
        const spaces = to.map(() => Buffer.concat([guard, Buffer.alloc(bytes, 1), guard]));
        const targets = new Map(
          to.map((index, at) => [index, spaces[at].subarray(guard.length, -guard.length)]),
        );
        await cauchyCodec(kernel).compute(
          { codec: 'cauchy', k, m },
          { fragmentBytes: bytes, sources, targets },
        );
        if (!spaces.every((space, at) => space.equals(Buffer.concat([guard, expected[at], guard]))))
          wrong.get(kernel.name)?.push(`${k}+${m}, ${bytes} bytes, from ${from}`);
      }
    }
  }
  for (const [name, cases] of wrong) t.same(cases, [], name);
  t.same([...wrong.keys()].slice(-2), ['scalar', 'typescript'], 'the addon is built');
});

t.test('the addon refuses what does not fit together', needs('cc'), async (t) => {
  const { multiply, kernels: names } = createRequire(import.meta.url)(
    '../../native/build/Release/cauchy.node',
  );
  const rows = (count: number, bytes = 8) => indexes(0, count).map(() => Buffer.alloc(bytes));
  const matrix = Buffer.alloc(2);
  const refused: [RegExp, ...unknown[]][] = [
    [/no such kernel/],
    [/no such kernel/, names.length, matrix, rows(2), rows(1)],
    [/no such kernel/, -1, matrix, rows(2), rows(1)],
    [/must be arrays/, 0, matrix, 'rows', rows(1)],
    [/must be arrays/, 0, Buffer.alloc(0), [], rows(1)],
    [/must be arrays/, 0, Buffer.alloc(255), rows(255), rows(1)],
    [/must be arrays/, 0, matrix, Array(2 ** 32 - 1), rows(2)],
    [/matrix must/, 0, Buffer.alloc(3), rows(2), rows(1)],
    [/matrix must/, 0, [1, 2], rows(2), rows(1)],
    [/one length/, 0, matrix, rows(2), rows(1, 7)],
    [/one length/, 0, matrix, [...rows(1, 9), ...rows(1)], rows(1)],
    [/one length/, 0, matrix, [...rows(1), null], rows(1)],
    [/one length/, 0, matrix, rows(2), [new Uint16Array(8)]],
  ];
  for (const [message, ...input] of refused) t.throws(() => multiply(...input), message);
  await t.resolves(multiply(0, matrix, rows(2, 0), rows(1, 0)), 'empty rows');
});

t.test('the fallback lets the event loop turn', async (t) => {
  let hasTurned = false;
  setImmediate(() => (hasTurned = true));
  const rows = () => [Buffer.alloc(2 ** 20), Buffer.alloc(2 ** 20)];
  await kernels().at(-1)?.multiply(Buffer.alloc(4, 7), rows(), rows());
  t.ok(hasTurned);
});

t.test('a kernel that gets one byte wrong is passed over', async (t) => {
  const [best] = kernels();
  const broken: Kernel = {
    name: 'broken',
    async multiply(matrix, sources, targets) {
      await best.multiply(matrix, sources, targets);
      targets[9][200] ^= 1;
    },
  };
  t.equal(await firstCorrectKernel([broken, best]), best);
  t.equal((await firstCorrectKernel([broken])).name, 'typescript');
});
