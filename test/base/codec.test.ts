import fc from 'fast-check';
import t from 'tap';
import * as c from '../../src/base/codec.js';

const first = c.struct({ count: c.uint, name: c.text(400) });
const later = c.struct({ count: c.uint, name: c.text(400), more: c.optional(c.list(c.int, 8)) });

t.test('values come back as they went in', async (t) => {
  const values = fc.record({
    count: fc.maxSafeNat(),
    name: fc.string({ unit: 'binary', maxLength: 100 }),
    more: fc.array(fc.integer({ min: -(2 ** 52) + 1, max: 2 ** 52 - 1 }), { maxLength: 8 }),
  });
  for (const value of fc.sample(values, { seed: 1, numRuns: 300 }))
    t.same(c.decode(later, c.encode(later, value)), value);
});

t.test('a field that a later release appends troubles neither release', async (t) => {
  const old = { count: 1, name: 'a' };
  const extended = { count: 2, name: 'b', more: [-3] };
  const written = c.encode(c.list(later, 2), [extended, extended]);
  t.same(
    c.decode(c.list(first, 2), written),
    [1, 2].map(() => ({ count: 2, name: 'b' })),
  );
  t.same(c.decode(c.list(later, 2), c.encode(c.list(first, 2), [old, old])), [old, old]);
});

t.test('a newer format is refused by name', async (t) => {
  const written = c.encode(c.versioned('The list', 2, c.uint), 5);
  t.throws(() => c.decode(c.versioned('The list', 1, c.uint), written), {
    code: 'newer-format',
    message: /The list has format 2.*Upgrade/,
  });
});

t.test('limits hold on the way in', async (t) => {
  const malformed = { code: 'malformed' };
  t.throws(() => c.decode(c.text(2), c.encode(c.text(9), 'abc')), malformed);
  t.throws(() => c.decode(c.list(c.uint, 2), c.encode(c.list(c.uint, 9), [1, 2, 3])), malformed);
  t.throws(() => c.decode(c.list(c.uint, 2 ** 40), c.encode(c.uint, 2 ** 39)), malformed);
  t.throws(() => c.decode(c.uint, Buffer.alloc(9, 0xff)), malformed);
  t.throws(() => c.decode(c.oneOf('a', 'b'), Buffer.of(2)), malformed);
});

t.test('a union cannot use a tag twice', async (t) => {
  t.throws(() => c.union({ one: [1, {}], other: [1, {}] }), /share a tag/);
});
