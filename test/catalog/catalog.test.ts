import t from 'tap';
import { sealedBytes } from '../../src/base/chunks.js';
import { packIdFor } from '../../src/base/ids.js';
import { splitPath } from '../../src/base/paths.js';
import { Catalog } from '../../src/catalog/catalog.js';
import type { NewPiece, Operation, PutFile } from '../../src/protocol/operations.js';
import type { Command } from '../../src/protocol/commands.js';
import type { Entry } from '../../src/protocol/records.js';
import { SeededRandom } from '../sim/random.js';

const KEY = Buffer.alloc(32);
const transaction = Buffer.alloc(12, 1);
const mkdir = (path: string): Operation => ({ kind: 'makeFolder', path, parents: true });
const move = (path: string, to: string): Operation => ({ kind: 'move', path, to });
const piece = (bytes: number, more: Partial<NewPiece> = {}): NewPiece => ({
  kind: 'new',
  bytes,
  pack: packIdFor(transaction, 0),
  offset: 0,
  key: KEY,
  ...more,
});
const put = (path: string, size: number, more: Partial<PutFile> = {}): Operation => ({
  kind: 'putFile',
  path,
  size,
  blake3: KEY,
  proof: KEY,
  mtimeMs: 0,
  executable: false,
  start: 0,
  pieces: [piece(size)],
  index: [],
  ...more,
});
const extentsOf = ({ contents, history }: Catalog, { version }: Entry, start = 0, end = 10) =>
  contents.extents(history.withId(version!.id)!.content, start, end, 99);

/** A catalog with an open transaction that has committed pack 0. */
function prepared() {
  const catalog = new Catalog(':memory:');
  const random = new SeededRandom(1);
  const apply = (command: Command, more = {}) =>
    catalog.apply(catalog.appliedSlot + 1, {
      request: random.bytes(16),
      timeMs: 0,
      seed: random.bytes(16),
      device: catalog.isInitialized ? 1 : 0,
      command,
      ...more,
    });
  const commit = (
    number: number,
    { m = 1, bytes = sealedBytes(1000), replaces = undefined as Buffer | undefined } = {},
  ) => {
    const shards = Array.from({ length: 1 + m }, (_, node) => ({ node: node + 1, root: KEY }));
    const pack = {
      id: packIdFor(transaction, number),
      bytes,
      code: { codec: 'x', k: 1, m },
      shards,
    };
    return apply({ kind: 'commitPacks', transaction, packs: [{ pack, shardBytes: 10, replaces }] })
      .failure?.code;
  };
  const refusals = (...operations: Operation[]) =>
    apply({ kind: 'publish', transaction, operations, ends: false }).refusals?.map(
      ({ code }) => code,
    );
  apply({
    kind: 'createCluster',
    seed: KEY,
    code: '1+1',
    node: { key: KEY, signingKey: KEY, name: 'a' },
    timeZone: 'UTC',
    admin: { key: KEY, name: 'a' },
  });
  apply({ kind: 'openTransaction', transaction });
  commit(0);
  const names = (path: string) =>
    catalog.tree.list(catalog.tree.numberAt(splitPath(path)), '', 1000).map(({ name }) => name);
  return { catalog, random, apply, commit, refusals, names };
}

t.test('a file keeps its UUID through new versions and moves', async (t) => {
  const { catalog, refusals } = prepared();
  refusals(put('/a/f', 10));
  const before = catalog.tree.stat('/a/f');
  t.same(refusals(put('/a/f', 20), move('/a', '/b')), []);
  const after = catalog.tree.stat('/b/f');
  t.match(after, { id: before.id, size: 20, version: { number: 2 } });
  t.notSame(after.version?.id, before.version?.id);
  t.match(extentsOf(catalog, before), [{ bytes: 10 }], 'the old version is kept');
});

t.test('a name in NFC finds the one saved in NFD, which keeps its spelling', async (t) => {
  const { catalog, refusals, names } = prepared();
  refusals(put('/e\u0301', 1), put('/\u00e9', 2));
  t.same(names('/'), ['e\u0301']);
  t.equal(catalog.tree.stat('/\u00e9').size, 2);
});

t.test('a refused operation changes nothing, and the rest of its commit stands', async (t) => {
  const { refusals, names } = prepared();
  refusals(mkdir('/a/b'), put('/f', 1));
  t.same(
    refusals(
      move('/a', '/a/b/c'),
      move('/a', '/a'),
      move('/', '/x'),
      move('/gone', '/x'),
      move('/a', '/f'),
      put('/a', 1),
      put('/f/g', 1),
      { kind: 'remove', path: '/a', recursive: false },
      mkdir('/made'),
    ).filter((code) => code !== 'invalid-argument'),
    ['not-found', 'exists', 'is-a-directory', 'not-a-directory', 'is-a-directory'],
  );
  t.same([names('/'), names('/a'), names('/a/b')], [['a', 'f', 'made'], ['b'], []]);
});

t.test("extents must cover the file with the upload's own packs", async (t) => {
  const { refusals, names } = prepared();
  const bad = [
    [piece(9)],
    [piece(5), piece(6)],
    [piece(10, { offset: 1000 })],
    [piece(10, { pack: packIdFor(transaction, 7) })],
  ];
  t.same(
    refusals(...bad.map((pieces) => put('/new/f', 10, { pieces }))),
    Array(4).fill('malformed'),
  );
  t.same(names('/'), []);
});

t.test('a long extent list arrives in parts, and any range of it can be looked up', async (t) => {
  const { catalog, refusals } = prepared();
  const pieces = Array(4000).fill(piece(1000));
  const draft = Buffer.alloc(16);
  for (const start of [0, 4_000_000])
    t.same(refusals({ kind: 'extendDraft', path: '/big', draft, start, pieces }), []);
  t.same(refusals(put('/big', 12_000_000, { draft, start: 8_000_000, pieces })), []);
  t.same(
    extentsOf(catalog, catalog.tree.stat('/big'), 7_999_500, 8_001_001).map(
      ({ position }) => position,
    ),
    [7_999_000, 8_000_000, 8_001_000],
  );
});

t.test('a repeated request applies once, and gets the first outcome', async (t) => {
  const { apply, names } = prepared();
  const command: Command = {
    kind: 'publish',
    ends: false,
    operations: [{ kind: 'makeFolder', path: '/a', parents: false }],
  };
  for (let round = 0; round < 2; round++)
    t.same(apply(command, { request: Buffer.alloc(16) }).refusals, []);
  t.match(apply(command), { refusals: [{ code: 'exists' }] });
  t.same(names('/'), ['a']);
});

t.test('a transaction ends with the packs that no file uses', async (t) => {
  const { catalog, apply, commit, refusals } = prepared();
  commit(1);
  refusals(put('/f', 10));
  t.equal(catalog.packs.facts(0, 9).length, 2);
  apply({ kind: 'endTransactions', transactions: [transaction] });
  t.same(
    [0, 1].map((number) => catalog.packs.get(packIdFor(transaction, number)) !== undefined),
    [true, false],
  );
  t.equal(commit(2), 'transaction-ended');
});

t.test('a pack needs enough parity, and replaces only one of its own size', async (t) => {
  const { catalog, apply, commit, refusals } = prepared();
  const replaces = packIdFor(transaction, 0);
  refusals(put('/f', 10));
  t.equal(commit(1, { m: 0 }), 'denied');
  t.equal(commit(1, { replaces, bytes: 5 }), 'not-found');
  t.equal(commit(1, { replaces: Buffer.alloc(16) }), 'denied');
  t.equal(commit(1, { replaces, m: 2 }), undefined);
  apply({ kind: 'publish', transaction, operations: [], ends: true });
  t.same(
    catalog.packs.idOf(extentsOf(catalog, catalog.tree.stat('/f'))[0].pack),
    packIdFor(transaction, 1),
  );
  t.match(catalog.packs.facts(0, 9), [{ m: 2, isOpen: false }]);
});

t.test("folders' totals equal a recount after seeded operations", async (t) => {
  const { catalog, random, refusals } = prepared();
  const path = () =>
    Array.from({ length: 1 + random.below(3) }, () => `/${random.pick(['a', 'b', 'c'])}`).join('');
  const makers = [
    () => put(path(), 1 + random.below(999)),
    () => mkdir(path()),
    () => move(path(), path()),
    (): Operation => ({ kind: 'putSymlink', path: path(), target: 'x', mtimeMs: 0 }),
    (): Operation => ({ kind: 'remove', path: path(), recursive: random.chance(0.5) }),
    (): Operation => {
      const at = path();
      const [number] = catalog.trash.find(splitPath(at));
      return number ? { kind: 'restore', path: at, entry: catalog.tree.row(number).id } : mkdir(at);
    },
  ];
  const wrong: string[] = [];
  function recount(at: string): number[] {
    const { id, type, size, holds } = catalog.tree.stat(at || '/');
    if (type !== 'directory') return [size, 1, 0];
    const below = catalog.tree
      .list(catalog.tree.numberOf(id)!, '', 99)
      .map(({ name }) => recount(`${at}/${name}`));
    const [bytes, files, folders] = [0, 1, 2].map((column) =>
      below.reduce((sum, row) => sum + row[column], 0),
    );
    if (bytes !== size || files !== holds?.files || folders !== holds.folders) wrong.push(at);
    return [bytes, files, folders + 1];
  }
  for (let round = 0; round < 400; round++) {
    refusals(...Array.from({ length: 1 + random.below(12) }, () => random.pick(makers)()));
    recount('');
  }
  t.same(wrong, []);
});
