import { readFileSync, statfsSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { KIB } from '../../src/base/limits.js';
import { FileShardStore, type SpaceLimits } from '../../src/persist/shard-store.js';
import { filesBelow, scratchFolder } from '../lab/files.js';
import { SeededRandom } from '../sim/random.js';

const random = new SeededRandom(1);
const content = random.bytes(100 * KIB);
const describe = () => ({
  pack: random.bytes(16),
  index: 3,
  packBytes: 1,
  code: { codec: 'x', k: 7, m: 3 },
  root: random.bytes(32),
});

async function open(limits: SpaceLimits = {}, root = scratchFolder()) {
  const [store, found] = [
    new FileShardStore(root, { reserveBytes: 0, ...limits }),
    [] as unknown[],
  ];
  await store.scan();
  for await (const some of store.list()) found.push(...some);
  return { store, root, found };
}

t.test(
  'a shard is private, is found after a restart, and half-written files are cleared',
  async (t) => {
    const [{ store, root }, shard] = [await open(), describe()];
    await store.write(shard, content);
    const [path] = filesBelow(root);
    t.equal(statSync(path).mode & 0o777, 0o600);
    writeFileSync(`${path}.1-1.partial`, 'torn');

    const again = await open({}, root);
    t.same(again.found, [{ pack: shard.pack, index: 3 }]);
    t.same(filesBelow(root), [path]);
    t.equal((await again.store.space()).usedBytes, (await store.space()).usedBytes);
    const part = Buffer.alloc(1000);
    await again.store.read(shard, 500, part);
    t.same(part, content.subarray(500, 1500));
    await again.store.remove(shard);
    t.equal((await again.store.space()).usedBytes, 0);
    await t.rejects(again.store.read(shard, 0, part), { code: 'not-found' });
  },
);

t.test('a write may be repeated, and never replaces another shard', async (t) => {
  const [{ store }, shard] = [await open(), describe()];
  await Promise.all([store.write(shard, content), store.write(shard, content)]);
  t.equal((await store.space()).usedBytes, 104 * KIB);
  await t.rejects(store.write({ ...shard, root: random.bytes(32) }, content), { code: 'exists' });
});

t.test('writes at the same moment keep within the capacity', async (t) => {
  const { store, root } = await open({ capacityBytes: 350 * KIB });
  const results = await Promise.allSettled(
    Array.from({ length: 8 }, () => store.write(describe(), content)),
  );
  t.same(
    results.flatMap((one) => (one.status === 'rejected' ? one.reason.code : [])),
    Array(5).fill('no-space'),
  );
  t.equal(filesBelow(root).length, 3);
});

t.test("the owner's reserve is left free", async (t) => {
  const root = scratchFolder();
  const { bsize, blocks } = statfsSync(root);
  const { store } = await open({ reserveBytes: bsize * blocks }, root);
  await t.rejects(store.write(describe(), content), { code: 'no-space' });
  t.same(await store.space(), { usedBytes: 0, capacityBytes: 0 });
});

t.test('a file that is short, damaged or of a later release is refused', async (t) => {
  const [{ store, root }, shard] = [await open(), describe()];
  await store.write(shard, content);
  const [path] = filesBelow(root);
  const read = () => store.read(shard, 0, Buffer.alloc(content.length));
  truncateSync(path, 50 * KIB);
  await t.rejects(read(), { code: 'corrupt' });
  writeFileSync(path, readFileSync(path).fill(2, 4, 5));
  await t.rejects(read(), { code: 'newer-format' });
  writeFileSync(path, Buffer.alloc(200 * KIB));
  await t.rejects(read(), { code: 'malformed' });
});
