import t from 'tap';
import {
  codeOn,
  type LayoutBasis,
  layoutOf,
  startingCode,
  suits,
} from '../../../src/node/placement/layout.js';
import { fileBytesThatFit } from '../../../src/node/placement/space.js';
import { autoMargin } from '../../../src/catalog/cluster/settings.js';
import { DEFAULT_POLICY } from '../../../src/protocol/availability.js';

const machinesOf = (count: number, zones = '') =>
  Array.from({ length: count }, (_, id) => ({ id, zone: zones[id] ?? '' }));
const text = ({ k, m }: { k: number; m: number }) => `${k}+${m}`;
const codeOf = (written: string) => {
  const [k, m] = written.split('+').map(Number);
  return { k, m };
};
function basisOf(count: number, more: Partial<LayoutBasis> = {}): LayoutBasis {
  return {
    machines: machinesOf(count),
    fixedCode: undefined,
    margin: autoMargin(count),
    maxOverhead: 2,
    learntCode: undefined,
    alwaysOn: new Set(),
    seldomOn: new Set(),
    hasGroups: true,
    ...more,
  };
}

t.test(
  'with no history, auto takes the cheapest code that survives a quarter being off',
  async (t) => {
    const codeFor = (count: number) => layoutOf(basisOf(count), DEFAULT_POLICY).code;
    t.same(
      [1, 2, 3, 4, 5, 9, 10, 13, 16, 24, 250].map((count) => text(codeFor(count))).join(' '),
      '1+0 1+1 2+1 3+1 3+2 6+2 7+3 9+3 12+4 18+6 18+6',
    );
    const weak = Array.from({ length: 249 }, (_, at) => at + 2).filter((count) => {
      const { k, m } = codeFor(count);
      return m < autoMargin(count) || 4 * m < k + m || k + m > count;
    });
    t.same(weak, []);
    t.equal(text(startingCode(24, 3, 1.2)), '20+4');
    t.equal(text(startingCode(24, 3, 1.01)), '21+3', 'the margin wins over overhead.max');
  },
);

t.test('a fixed code, best-effort and protocol level 1 have no further parity', async (t) => {
  const learntCode = { k: 32, m: 16 };
  const fixed = basisOf(60, { learntCode, fixedCode: { maxK: 7, m: 2 }, margin: 2 });
  t.equal(text(layoutOf(fixed, DEFAULT_POLICY).code), '7+2');
  t.equal(text(layoutOf(fixed, { available: 'open-hours', margin: 4 }).code), '7+4');
  const auto = basisOf(60, { learntCode });
  t.equal(text(layoutOf(auto, DEFAULT_POLICY).code), '32+16');
  t.equal(text(layoutOf(auto, { available: 'best-effort', margin: 0 }).code), '10+3');
  t.equal(text(layoutOf(basisOf(60, { hasGroups: false }), DEFAULT_POLICY).code), '10+3');
});

t.test(
  'further parity shrinks with the machines that are up, and the margin never does',
  async (t) => {
    const layout = layoutOf(basisOf(24), DEFAULT_POLICY);
    t.same(
      [23, 19, 12, 4, 3].map((up) => text(codeOn(machinesOf(up), layout, 3))),
      ['17+6', '14+5', '9+3', '1+3', '0+3'],
    );
  },
);

t.test('a code that is close to the wanted one is left alone', async (t) => {
  const suiting = (count: number, codes: string) =>
    codes
      .split(' ')
      .filter((code) => suits(layoutOf(basisOf(count), DEFAULT_POLICY), codeOf(code)));
  t.same(suiting(24, '18+6 17+6 15+5 12+4 10+3 21+3 12+12 40+6'), ['18+6', '17+6', '15+5']);
  t.same(suiting(13, '10+3 7+2'), ['10+3']);
});

t.test('zones still hold, with less further parity if one is too large for it', async (t) => {
  const inZones = (zones: string) =>
    layoutOf(basisOf(24, { machines: machinesOf(24, zones) }), DEFAULT_POLICY);
  t.match(inZones('abc'.repeat(8)), { code: { k: 12, m: 6 }, keepsZones: true });
  t.match(inZones('a'.repeat(20) + 'bbbb'), { code: { k: 4, m: 4 }, keepsZones: true });
  t.match(inZones('a'.repeat(24)), { code: { k: 18, m: 6 }, keepsZones: false });
});

t.test(
  'the policy always is served by the machines that stay on, with the full margin',
  async (t) => {
    const always = (count: number, staying: number, margin: number, zones = '') => {
      const alwaysOn = new Set(machinesOf(staying).map(({ id }) => id));
      const basis = basisOf(count, { alwaysOn, machines: machinesOf(count, zones) });
      const layout = layoutOf(basis, { available: 'always', margin });
      return `${text(layout.code)}, at night ${text(codeOn(machinesOf(staying, zones), layout, margin))}`;
    };
    t.equal(always(12, 3, 2), '1+3, at night 1+2');
    t.equal(always(12, 3, 1), '2+3, at night 1+2');
    t.equal(always(200, 20, 3), '15+5, at night 15+5');
    t.equal(always(60, 8, 3, 's'.repeat(8) + 'ab'.repeat(26)), '5+8, at night 5+3');
  },
);

t.test('room for files counts parity, and not what one large disk cannot use', async (t) => {
  t.equal(fileBytesThatFit(Array(10).fill(100), { maxK: 7, m: 3 }), 700);
  t.equal(fileBytesThatFit([9000, 100, 100], { maxK: 2, m: 1 }), 200);
  t.equal(fileBytesThatFit([100, 100, 0], { maxK: 2, m: 2 }), 0);
});
