import fc from 'fast-check';
import t from 'tap';
import { describeNeeded as describeForReport } from '../../../src/base/availability-words.js';
import { MIB } from '../../../src/base/limits.js';
import { Shortfall } from '../../../src/base/shortfall.js';
import { describeStatus } from '../../../src/cli/output/status-text.js';
import { THIS_RELEASE } from '../../../src/node/log/release.js';
import {
  describeNeeded,
  type StatusFacts,
  verdictOf,
} from '../../../src/node/monitoring/verdict.js';
import { describeChoice } from '../../../src/node/writes/admission.js';
import type { NodeStatus, WriteNeed } from '../../../src/protocol/status.js';

const GIB = 1024 * MIB;
const node = (number: number, changes: Partial<NodeStatus> = {}): NodeStatus => ({
  name: `pc-${number}`,
  state: 'up',
  role: number === 1 ? 'leader' : number <= 7 ? 'voter' : 'learner',
  capacityBytes: 10 * GIB,
  usedBytes: GIB,
  storedBytes: GIB,
  zone: '',
  protocol: THIS_RELEASE.protocol,
  draining: false,
  saidGoodbye: false,
  load: changes.state === 'down' ? undefined : { cpu: 0, memory: 0 },
  ...changes,
});
const nodes = (changes: Record<number, Partial<NodeStatus>> = {}) =>
  Array.from({ length: 10 }, (_, at) => node(at + 1, changes[at + 1]));

const needs = (up: Partial<Record<WriteNeed['kind'], number>> = {}): WriteNeed[] => [
  { kind: 'shards', count: 4, up: up.shards ?? 10, enrolled: 10 },
  { kind: 'catalog', count: 4, up: up.catalog ?? 10, enrolled: 10 },
  { kind: 'votes', count: 4, up: up.votes ?? 7, enrolled: 7 },
  { kind: 'room', count: 4, up: up.room ?? up.shards ?? 10, enrolled: 10 },
];

const WHOLE: StatusFacts = {
  writeNeeds: needs(),
  health: 'healthy',
  writable: true,
  leader: 'pc-1',
  tolerates: 3,
  logicalBytes: 7 * GIB,
  storedBytes: 10 * GIB,
  availableBytes: 60 * GIB,
  packs: { total: 900, degraded: 0, unavailable: 0 },
  margins: [{ tolerates: 3, packs: 900 }],
  lostPacks: 0,
  unreadableFiles: 0,
  unreadableFilesCapped: false,
  recounting: false,
  needed: {},
  shards: { creating: 0, alive: 9000, offline: 0, invalid: 0, surplus: 0 },
  repair: { packsLeft: 0, bytesLeft: 0, packsWaiting: 0, bytesPerSecond: 0 },
  filesAtRisk: [],
  code: { setting: 'auto', k: 7, m: 3 },
  nodes: nodes(),
  warnings: [],
  protocol: { level: 1, waitsFor: [] },
};
const EITHER = { count: 1, of: ['pc-07', 'pc-11'] };
const GONE = { packs: { ...WHOLE.packs, unavailable: 4 }, tolerates: 0 };
const SHORT = { packs: { ...WHOLE.packs, degraded: 40 }, nodes: nodes({ 9: { state: 'down' } }) };
const NO_PARITY = { code: { setting: '1+0', k: 1, m: 0 } };

/** The level and the headline, and a part of the advice. */
const TROUBLES: [Partial<StatusFacts>, string, string][] = [
  [
    { ...GONE, unreadableFiles: 12, needed: { files: EITHER } },
    'danger 12 files are unreadable: switch on pc-07 or pc-11',
    'Nothing is lost',
  ],
  [
    { ...GONE, unreadableFiles: 1, lostPacks: 4 },
    'danger 1 file is unreadable: too many shards are lost',
    'store those files again',
  ],
  [
    {
      ...GONE,
      unreadableFiles: 1000,
      unreadableFilesCapped: true,
      lostPacks: 1,
      needed: { files: EITHER },
    },
    'danger At least 1,000 files are unreadable: switch on pc-07 or pc-11 to get some back',
    'damaged',
  ],
  [
    {
      ...GONE,
      leader: null,
      writable: false,
      needed: { files: EITHER, quorum: { count: 1, of: ['pc-2'] } },
    },
    'danger Some old versions, removed files or unfinished uploads are unreadable: switch on pc-07 or pc-11',
    'for a quorum, switch on pc-2',
  ],
  [
    { leader: null, needed: { quorum: EITHER } },
    'danger No quorum, so nothing can be written: switch on pc-07 or pc-11',
    'lanstore recover',
  ],
  [{ leader: null }, 'danger No leader, so nothing can be written', 'election'],
  [
    { writable: false, needed: { writes: EITHER }, writeNeeds: needs({ shards: 3 }) },
    'danger Writes are refused: switch on pc-07 or pc-11',
    'takes 4 machines that take data, and 3 are up',
  ],
  [
    { writable: false, needed: { writes: EITHER }, writeNeeds: needs({ catalog: 3 }) },
    'danger Writes are refused: switch on pc-07 or pc-11',
    'takes 4 machines that keep the catalog, and 3 are up',
  ],
  [
    { strandedPacks: 3, nodes: nodes({ 4: { draining: true } }) },
    'warning pc-4 cannot be drained: any 3 more machines can fail',
    'node undrain',
  ],
  [{ writable: false }, 'danger Writes are refused: there are too few machines', 'Add machines'],
  [
    { ...SHORT, tolerates: 0 },
    'danger At risk: one more failure makes files unreadable',
    'Switch on pc-9.',
  ],
  [
    { recounting: true, tolerates: 0 },
    'danger At risk: files may be unreadable, and are being counted',
    'working out',
  ],
  [
    { ...NO_PARITY, tolerates: 0 },
    'danger No redundancy: one failed disk can lose data',
    'a code with parity',
  ],
  [
    { ...NO_PARITY, tolerates: 0, packs: { total: 0, degraded: 0, unavailable: 0 } },
    'warning No redundancy: one failed disk can lose data',
    'Set a code with parity',
  ],
  [NO_PARITY, 'warning No redundancy for new files: one failed disk loses them', 'parity'],
  [{ availableBytes: 4096 }, 'danger The disks are full: no more files fit', '--capacity'],
  [
    { availableBytes: 500 * MIB },
    'warning The disks are nearly full: 500 MiB more fits',
    '--capacity',
  ],
  [
    { nodes: nodes({ 4: { full: true } }) },
    'warning pc-4 is full: any 3 more machines can fail',
    '--capacity',
  ],
  [
    { ...SHORT, tolerates: 2, repair: { ...WHOLE.repair, packsWaiting: 40 } },
    'warning Degraded: any 2 more machines can fail',
    'Switch on pc-9. Repair waits',
  ],
  [
    {
      ...SHORT,
      tolerates: 1,
      repair: { ...WHOLE.repair, packsLeft: 40, bytesLeft: GIB, secondsLeft: 90 },
    },
    'warning Repairing: any 1 more machine can fail',
    '1.0 GiB to go, about 1m 30s',
  ],
  [
    { recounting: true, tolerates: 2 },
    'warning Degraded: any 2 more machines can fail',
    'working out',
  ],
];

t.test('a whole cluster is safe, and is told what that does not cover', async (t) => {
  const headline = 'Safe: any 3 more machines can fail';
  t.same(verdictOf(WHOLE), { level: 'safe', headline, advice: 'Nothing to do.' });
  const advice = (changes: Partial<StatusFacts>) => verdictOf({ ...WHOLE, ...changes }).advice;
  t.match(advice({ survivesZoneOutage: false }), 'outage of a whole zone');
  t.match(
    advice({
      nodes: nodes({ 2: { state: 'down', storedBytes: 0 } }),
      writeNeeds: needs({ votes: 6 }),
    }),
    /^pc-2 is off.*writes stop if 3 voters fail/,
  );
  t.match(advice({ writeNeeds: needs({ room: 4 }) }), 'if 1 of the machines that have room fails');
  for (const unfinished of [
    { warnings: ['A clock is wrong.'] },
    { lostOldPacks: 1 },
    { nodes: nodes({ 9: { draining: true } }) },
    { repair: { ...WHOLE.repair, packsLeft: 1 } },
  ])
    t.notMatch(advice(unfinished), 'Nothing to do');
});

t.test('each trouble is named, with the next step', async (t) => {
  for (const [changes, expected, step] of TROUBLES) {
    const { level, headline, advice } = verdictOf({ ...WHOLE, ...changes });
    t.equal(`${level} ${headline}`, expected);
    t.match(advice, step);
  }
});

t.test('one trouble never hides another that is worse', async (t) => {
  const harmless = [];
  for (const [first, expected] of TROUBLES)
    for (const [second] of TROUBLES) {
      const facts = { ...WHOLE, ...second, ...first };
      const { level, headline } = verdictOf(facts);
      const isDanger = expected.startsWith('danger') && facts.packs.total > 0;
      if (level === 'safe' || (isDanger && level !== 'danger')) harmless.push(headline);
    }
  t.same(harmless, []);
});

t.test('machines to switch on are named briefly', async (t) => {
  const of = [...'abcdefg'];
  t.same(
    [1, 2, 4, 7].map((count) => describeNeeded({ count, of })),
    ['a, b, c or d', 'any 2 of a, b, c and d', 'a, b, c and d', 'a, b, c, d, e, f and g'],
  );
});

type Gap = [nodes: number[], count: number];

function remedyOf(gaps: Gap[]) {
  const shortfall = new Shortfall();
  for (const gap of gaps) shortfall.add(...gap);
  return shortfall.remedy();
}

/** Even the choice that is worst for a pack brings it back. */
function isEnough(gaps: Gap[]): boolean {
  const { count = 0, of = [] } = remedyOf(gaps) ?? {};
  const useless = (nodes: number[]) => of.filter((id) => !nodes.includes(id)).length;
  return count <= of.length && gaps.every(([nodes, lacking]) => count - useless(nodes) >= lacking);
}

t.test('any choice of the machines that are named makes all packs readable', async (t) => {
  const oneOf = (...sets: number[][]) => remedyOf(sets.map((nodes) => [nodes, 1]));
  t.equal(oneOf(), undefined);
  t.same(oneOf([7, 11], [11, 7]), { count: 1, of: [7, 11] });
  t.same(oneOf([1, 2], [2, 3], [2, 4]), { count: 1, of: [2] });
  t.same(oneOf([1, 2], [3, 4], [3, 4]), { count: 2, of: [3, 1] });
  t.same(remedyOf([[[1, 2, 3, 4], 2]]), { count: 2, of: [1, 2, 3, 4] });

  const gap = (most: number) =>
    fc
      .tuple(fc.uniqueArray(fc.nat(most), { minLength: 1, maxLength: 6 }), fc.nat())
      .map(([nodes, dice]): Gap => [nodes, 1 + (dice % nodes.length)]);
  fc.assert(fc.property(fc.array(gap(9)), isEnough), { numRuns: 500, seed: 1 });
  t.ok(isEnough(fc.sample(gap(249), { numRuns: 3000, seed: 1 })), 'with too many to tell apart');

  const fewestByTrying = (gaps: Gap[]) => {
    const subsets = Array.from({ length: 256 }, (_, bits) =>
      [0, 1, 2, 3, 4, 5, 6, 7].filter((id) => bits & (1 << id)),
    );
    const closes = (on: number[]) =>
      gaps.every(([nodes, count]) => nodes.filter((id) => on.includes(id)).length >= count);
    return Math.min(...subsets.filter(closes).map(({ length }) => length));
  };
  const pairs = fc.uniqueArray(fc.nat(7), { minLength: 2, maxLength: 3 });
  const tangles = fc.array(
    fc.oneof(gap(7), ...Array(5).fill(pairs.map((nodes): Gap => [nodes, 1]))),
    { minLength: 1, maxLength: 12 },
  ) as fc.Arbitrary<Gap[]>;
  t.same(
    fc
      .sample(tangles, { numRuns: 300, seed: 1 })
      .filter((gaps) => remedyOf(gaps)?.count !== fewestByTrying(gaps)),
    [],
    'and no fewer would do',
  );
});

t.test('outside the open hours, only what machines that are off explain is expected', async (t) => {
  const EXPECTED = 'It is outside the open hours, so this is expected.';
  const off = { nodes: SHORT.nodes };
  const unreadable = { ...GONE, ...off, unreadableFiles: 12, needed: { files: EITHER } };
  const atNight = (changes: Partial<StatusFacts>) =>
    verdictOf({ ...WHOLE, ...changes, inOpenHours: false });
  for (const changes of [
    unreadable,
    { ...off, leader: null, writable: false, needed: { quorum: EITHER } },
    { ...off, writable: false, needed: { writes: EITHER } },
    { ...SHORT, tolerates: 0 },
    { ...SHORT, tolerates: 2 },
  ]) {
    const byDay = verdictOf({ ...WHOLE, ...changes, inOpenHours: true });
    t.same(atNight(changes), { ...byDay, advice: `${EXPECTED} ${byDay.advice}` });
    t.same(verdictOf({ ...WHOLE, ...changes }), byDay, 'hours that are not known excuse nothing');
  }
  for (const changes of [
    {},
    { ...unreadable, lostPacks: 1 },
    { ...unreadable, nodes: nodes({ 9: { state: 'down', alwaysOn: 'marked' } }) },
    { ...SHORT, tolerates: 2, shards: { ...WHOLE.shards, invalid: 1 } },
    { ...off, availableBytes: 4096 },
    { ...off, writable: false },
  ])
    t.notMatch(atNight(changes).advice, 'expected');
  const always = { writable: false, writeMargin: 0, tolerates: 1, bytesLeft: 0 };
  t.match(
    atNight({ ...unreadable, always }).advice,
    'expected, except in folders with the policy always.',
  );
});

t.test('the most useful machines are named, in the order of their names', async (t) => {
  const of = ['n10', 'n2', 'n30', 'n9', 'n11', 'n12', 'n13', 'n14', 'n1'];
  t.equal(describeNeeded({ count: 1, of }), 'n2, n9, n10 or n30');
  t.equal(describeNeeded({ count: 3, of }, 2), 'n2, n10 and 1 more (see the warnings)');
  const choice = '2 of n2, n9, n10, n11, n12, n13, n14, n30 and 1 more';
  t.equal(describeChoice({ count: 2, of }), choice);
  t.equal(describeForReport({ count: 2, of }), `any ${choice}`);
  const down = [10, 2].map((number) => node(number, { state: 'down' }));
  t.match(verdictOf({ ...WHOLE, ...SHORT, nodes: down }).advice, 'Switch on pc-2 and pc-10.');
});

t.test('a cluster that cannot write is not said to have no room', async (t) => {
  const dataRow = (changes: Partial<StatusFacts>) => {
    const facts = { ...WHOLE, availableBytes: 0, ...changes };
    const lines = describeStatus({ ...facts, verdict: verdictOf(facts) });
    return lines.find((line) => line.startsWith('Data'));
  };
  t.match(dataRow({}), /on disks, room for 0 B more$/);
  t.match(dataRow({ leader: null, writable: false }), /on disks; the room for more is known once/);
});
