import {
  existsSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statfsSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { KIB } from '../../../src/base/limits.js';
import { FileShardStore, type SpaceLimits } from '../../../src/persist/shards/shard-store.js';
import { filesBelow, scratchFolder } from '../../lab/files.js';
import { SeededRandom } from '../../sim/random.js';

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
  const store = new FileShardStore(root, { reserveBytes: 0, ...limits });
  const found = [] as unknown[];
  await store.scan();
  for await (const some of store.list()) found.push(...some);
  return { store, root, found };
}

t.test(
  'a shard is private, is found after a restart, and half-written files are cleared',
  async (t) => {
    const { store, root } = await open();
    const shard = describe();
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
  const { store } = await open();
  const shard = describe();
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
  const { store, root } = await open();
  const shard = describe();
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

t.test('what others do to the folders is noticed, and its own changes are not', async (t) => {
  const harms: Record<string, (root: string, file: string) => void> = {
    'one file is deleted': (_, file) => rmSync(file),
    'one file is renamed': (_, file) => renameSync(file, `${file}0`),
    'a subfolder is deleted': (_, file) => rmSync(dirname(file), { recursive: true }),
    'a subfolder becomes a file': (_, file) => {
      rmSync(dirname(file), { recursive: true });
      writeFileSync(dirname(file), '');
    },
    'the folder is deleted': (root) => rmSync(root, { recursive: true }),
    'the folder is swapped': (root) => {
      renameSync(root, `${root}.old`);
      mkdirSync(root);
    },
  };
  for (const [what, harm] of Object.entries(harms)) {
    const { store, root } = await open({}, join(scratchFolder(), 'shards'));
    const shards = [describe(), describe(), describe()];
    await Promise.all([...shards.map((one) => store.write(one, content)), store.findChanges()]);
    await store.remove(shards[0]);
    t.equal(await store.findChanges(), 'none');
    harm(root, filesBelow(root)[0]);
    // A write makes a missing folder again, which must not hide the loss.
    if (!what.includes('becomes')) await store.write(shards[0], content);
    t.equal(await store.findChanges(), 'lost', what);
    t.equal(await store.findChanges(), 'none');
    const fileCount = filesBelow(root).filter((path) => statSync(path).size > 0).length;
    t.equal((await store.space()).usedBytes, fileCount * 104 * KIB);
  }
});

t.test('a folder that comes back is noticed, and a data folder is never made again', async (t) => {
  const data = join(scratchFolder(), 'data');
  mkdirSync(data);
  const { store } = await open({}, join(data, 'shards'));
  await store.write(describe(), content);
  renameSync(data, `${data}.away`);
  t.equal(await store.findChanges(), 'lost');
  await t.rejects(store.write(describe(), content));
  await t.rejects(store.probe(false), { code: 'ENOENT' });
  t.notOk(existsSync(data));
  renameSync(`${data}.away`, data);
  t.equal(await store.findChanges(), 'gained');
});
