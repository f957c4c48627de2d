import fc from 'fast-check';
import t from 'tap';
import { deferred } from '../../../src/base/deferred.js';
import { present } from '../../../src/base/errors.js';
import { blake3 } from '../../../src/base/hash.js';
import { parseUuidPath } from '../../../src/base/ids.js';
import { KIB, MIB } from '../../../src/base/limits.js';
import { openStore } from '../../../src/client/connect.js';
import { sealFile } from '../../../src/client/write/file-sealer.js';
import type { PendingOperation } from '../../../src/client/write/publisher.js';
import { uploadDurably } from '../../../src/client/write/acknowledge.js';
import { createProver } from '../../../src/security/possession.js';
import { writeTree } from '../../lab/files.js';
import { SimCluster } from '../../sim/cluster.js';
import { treeOf } from '../../sim/laptop.js';

/** Versions, the trash, and sharing of stored bytes. */

const text = async (sim: SimCluster, path: string, version?: number) =>
  String(await sim.do(sim.store.readFile(path, { version })));

t.test(
  'every save is a version that can be read by number and by UUID, and restored',
  async (t) => {
    const sim = await SimCluster.start(1);
    const { store } = sim;
    for (const content of ['one', 'two', 'three']) await sim.do(store.writeFile('/f', content));
    await sim.do(store.move('/f', '/g'));
    const all = await sim.do(store.versions('/g'));
    t.match(all, [
      { version: 1, parent: null, size: 3, user: 'admin' },
      { version: 2, parent: all[0].id },
      { version: 3, parent: all[1].id },
    ]);
    const { id } = await sim.do(store.stat('/g'));
    t.same(
      [
        await text(sim, '/g', 2),
        await text(sim, `uuid:${all[0].id}`),
        await text(sim, `uuid:${id}`),
      ],
      ['two', 'one', 'three'],
    );
    await t.rejects(text(sim, '/g', 4), { code: 'not-found', message: /no version 4/ });
    await t.rejects(text(sim, 'uuid:12'), { code: 'invalid-argument' });
    await t.rejects(sim.do(store.restore('/g')), { code: 'exists', message: /--version/ });
    await t.rejects(sim.do(store.remove(`uuid:${all[0].id}`)), { message: /one version/ });
    await sim.do(store.restore('/g', { version: 1 }));
    await sim.do(store.writeFile(`uuid:${id}`, 'five'));
    t.same(
      [await text(sim, '/g', 3), await text(sim, '/g', 4), await text(sim, '/g', 5)],
      ['three', 'one', 'five'],
    );
  },
);

t.test(
  'what is removed or replaced by a move comes back from the trash, with its history',
  async (t) => {
    const sim = await SimCluster.start(1);
    const { store } = sim;
    for (const [path, content] of [
      ['/d/a.txt', 'old'],
      ['/d/a.txt', 'a'],
      ['/d/e/b', 'b'],
      ['/d/c', 'c'],
    ])
      await sim.do(store.writeFile(path, content));
    await sim.do(store.move('/d/c', '/d/a.txt'));
    t.equal(
      await sim.do(
        store.restore(
          await sim.do(store.trash('/d').next()).then(({ value }) => `uuid:${value.id}`),
        ),
      ),
      '/d/a#1.txt',
    );
    await sim.do(store.remove('/d', { recursive: true }));
    t.equal(await text(sim, '/d/a#1.txt', 1), 'old');
    await sim.do(store.restore('/d/e/b'));
    t.same(await sim.do(treeOf(store)), { d: '/', 'd/e': '/', 'd/e/b': 'b' });
    await sim.do(store.move('/d', '/new'));
    await sim.do(store.restore('/d'));
    t.same(await sim.do(treeOf(store, '/d')), { 'a#1.txt': 'a', 'a.txt': 'c', e: '/' });
    t.match(await sim.do(store.du('/')), { bytes: 3, files: 3, folders: 4 });
  },
);

t.test('the trash, old versions and copies give no more than their paths do', async (t) => {
  const sim = await SimCluster.start(1);
  const { store: alice } = await sim.login('alice');
  const { store: bob } = await sim.login('bob');
  await sim.do(alice.writeFile('/home/alice/secret', 'x'));
  const { id, versionId } = await sim.do(alice.stat('/home/alice/secret'));
  await t.rejects(sim.do(bob.copy(`uuid:${versionId}`, '/home/bob/')), { code: 'denied' });
  await sim.do(alice.remove('/home/alice/secret'));
  for (const path of ['/home/alice/secret', `uuid:${id}`, `uuid:${versionId}`])
    for (const attempt of [
      () => bob.versions(path),
      () => bob.restore(path),
      () => bob.readFile(path, { version: 1 }),
    ])
      await t.rejects(sim.do<unknown>(attempt()), { code: 'denied' }, String(attempt));
  t.match(await sim.do(bob.trash().next()), { done: true });
});

t.test('a copy moves no data, and outlives its source', async (t) => {
  const sim = await SimCluster.start(3);
  const content = await sim.write('/d/e/f', 2 * MIB);
  const before = sim.diskBytes;
  t.ok((await sim.trafficOf(() => sim.store.copy('/d', '/copy', { recursive: true }))) < 20 * KIB);
  t.equal(sim.diskBytes, before);
  await t.rejects(sim.do(sim.store.copy('/d', '/d/e', { recursive: true })), {
    message: /into itself/,
  });
  await sim.do(sim.store.remove('/d', { recursive: true }));
  await sim.set('trash.keep', '0s');
  await sim.do(sim.store.gc({ wait: true }));
  t.ok(await sim.holds('/copy/e/f', content));
});

t.test('an edit costs its own chunks, also when it shifts the rest', async (t) => {
  const sim = await SimCluster.start(3);
  const versions = [await sim.write('/f', 12 * MIB)];
  const edits: Record<string, [at: number, removed: number, added: number]> = {
    overwrite: [5 * MIB + 7, KIB, KIB],
    insert: [MIB + 3, 0, KIB],
    cut: [9 * MIB, 777, 0],
    prepend: [0, 0, 5],
    append: [99 * MIB, 0, KIB],
  };
  for (const [name, [at, removed, added]] of Object.entries(edits)) {
    const last = present(versions.at(-1));
    const before = sim.diskBytes;
    const next = Buffer.concat([
      last.subarray(0, at),
      sim.random.bytes(added),
      last.subarray(at + removed),
    ]);
    const traffic = await sim.trafficOf(() =>
      sim.store.writeFile('/f', name === 'cut' ? [next] : next),
    );
    t.ok(
      traffic < 300 * KIB && sim.diskBytes - before < 250 * KIB,
      `${name}: ${traffic} bytes sent, ${sim.diskBytes - before} stored`,
    );
    versions.push(next);
  }
  for (const [at, content] of versions.entries())
    t.ok(content.equals(await sim.do(sim.store.readFile('/f', { version: at + 1 }))));
});

t.test('any run of edits, of data with little variety too, reads back at any range', async (t) => {
  const sim = await SimCluster.start(1);
  const edit = fc.tuple(
    fc.nat(600_000),
    fc.constantFrom(0, 1, 65_536, 100_000),
    fc.constantFrom(0, 1, 65_535, 200_000),
    fc.boolean(),
  );
  let count = 0;
  await fc.assert(
    fc.asyncProperty(fc.array(edit, { minLength: 1, maxLength: 6 }), async (edits) => {
      const path = `/${count++}`;
      let content = await sim.write(path, 500_000);
      for (const [at, removed, added, isZero] of edits) {
        content = Buffer.concat([
          content.subarray(0, at),
          isZero ? Buffer.alloc(added) : sim.random.bytes(added),
          content.subarray(at + removed),
        ]);
        await sim.do(sim.store.writeFile(path, content));
        const start = sim.random.below(content.length);
        if (
          !(await sim.holds(path, content)) ||
          !content
            .subarray(start, start + 70_001)
            .equals(await sim.do(sim.store.readFile(path, { start, end: start + 70_000 })))
        )
          return false;
      }
      return true;
    }),
    { seed: 5, numRuns: 25 },
  );
  t.same(sim.errors, []);
});

t.test('the 1,000th version takes no more to open than the first', async (t) => {
  const sim = await SimCluster.start(1);
  const content = sim.random.bytes(300_000);
  const opening = (version: number) => sim.trafficOf(() => sim.store.readFile('/f', { version }));
  for (let count = 0; count < 1000; count++) {
    content.writeUInt32LE(count, sim.random.below(299_000));
    await sim.do(sim.store.writeFile('/f', content));
  }
  t.ok(await sim.holds('/f', content));
  t.equal((await sim.do(sim.store.versions('/f'))).length, 1000);
  const { history, contents } = sim.leader.node.context.catalog;
  const [last] = history.of(sim.leader.node.context.catalog.tree.numberAt(['f']), 999, 1);
  t.ok(
    contents.extents(last.content, 0, last.size, 99).length <= 10,
    'it names its chunks, not a chain of differences',
  );
  t.ok((await opening(1000)) < 2.2 * (await opening(1)));
});

t.test('stored content is linked: within one put, across saves and across users', async (t) => {
  const sim = await SimCluster.start(3);
  const { store: bob } = await sim.login('bob');
  const content = sim.random.bytes(200_000);
  const tree = writeTree({ a: content, 'b/c': content, empty: '' });
  await sim.do(sim.store.put(tree, '/tree', { recursive: true }));
  const before = sim.diskBytes;
  t.ok(before < 1.6 * content.length);
  t.ok(
    (await sim.trafficOf(async () =>
      t.match(await sim.store.put(`${tree}/.`, '/tree', { recursive: true }), {
        files: 3,
        unchanged: 3,
      }),
    )) <
      10 * KIB,
  );
  t.equal((await sim.do(sim.store.stat('/tree/a'))).version, 1);
  t.ok((await sim.trafficOf(() => sim.store.writeFile('/again', content))) < 10 * KIB);
  await sim.do(bob.writeFile('/home/bob/mine', content));
  t.equal(sim.diskBytes, before);
  t.ok(content.equals(await sim.do(bob.readFile('/home/bob/mine'))));
  await sim.set('dedup', 'own');
  await sim.do((await sim.login('carol')).store.writeFile('/home/carol/mine', content));
  t.ok(sim.diskBytes > before + content.length);
});

t.test('knowing a checksum gets no content', async (t) => {
  const sim = await SimCluster.start(1);
  const {
    session: { link },
  } = await sim.login('bob');
  const content = await sim.write('/secret', 200_000);
  const hash = blake3(content);
  const version = parseUuidPath(`uuid:${(await sim.do(sim.store.stat('/secret'))).versionId}`)!;
  const file = { path: '/home/bob/f', mtimeMs: 0, executable: false };
  t.same(
    (
      await sim.do(
        link.askLeader('survey', { files: [{ ...file, size: content.length, proof: hash }] }),
      )
    ).findings,
    [{ has: 'nothing' }],
  );
  const operations = [
    { proof: hash },
    { source: version },
    { source: version, proof: hash },
    { proof: hash, duplicate: 1 },
  ].map((more) => ({ kind: 'linkFile' as const, ...file, ...more }));
  const borrowing = {
    kind: 'putFile' as const,
    ...file,
    size: 9,
    blake3: hash,
    proof: hash,
    start: 0,
    source: version,
    pieces: [{ kind: 'old' as const, from: 0, bytes: 9 }],
    index: [],
  };
  t.equal(
    (await sim.do(link.change('publish', { operations: [...operations, borrowing], ends: false })))
      .refusals.length,
    5,
  );
  await t.rejects(
    sim.do(
      link.lookup('findContent', {
        reader: 1,
        ranges: [{ version, start: 0, end: 9, proof: hash }],
      }),
    ),
    { code: 'denied' },
  );
});

t.test("other bytes under a file's hashes are never linked to", async (t) => {
  const sim = await SimCluster.start(1);
  const { session } = await sim.login('mallory');
  const content = sim.random.bytes(200_000);
  const prover = createProver();
  prover.update(content);
  await sim.do(
    uploadDurably(session, { onOutcome: (_, { refusal }) => t.error(refusal) }, async (upload) => {
      const plan = {
        path: '/home/mallory/f',
        facts: { mtimeMs: 0, executable: false },
        draft: Buffer.alloc(16),
        proof: prover.digestBuffer(),
        onSkipped() {},
      };
      await upload.add({
        ...(await sealFile(upload, [sim.random.bytes(content.length)], plan)),
        blake3: blake3(content),
      } as PendingOperation);
    }),
  );
  await sim.do(sim.store.writeFile('/f', content));
  t.ok(await sim.holds('/f', content));
});

t.test('a duplicate of what has lost a node is stored again, with the full margin', async (t) => {
  const sim = await SimCluster.start(4);
  const content = await sim.write('/a', 400_000);
  sim.followers[0].cutPower();
  await sim.untilStatus(({ packs }) => packs.degraded > 0);
  await sim.do(sim.store.writeFile('/b', content));
  sim.followers[1].cutPower();
  t.ok(await sim.holds('/b', content));
});

t.test(
  'a pipe over an earlier version outlasts its collection, and the loss of a node',
  async (t) => {
    const sim = await SimCluster.start(5, '4+1');
    for (const [key, value] of [
      ['versions.max', '1'],
      ['gc.grace', '0s'],
    ])
      await sim.set(key, value);
    const content = await sim.write('/f', MIB);
    const rest = deferred();
    const storing = openStore(sim.session()).writeFile(
      '/f',
      (async function* () {
        yield content;
        await rest.promise;
        yield Buffer.from('more');
      })(),
    );
    await sim.clock.advance(1000);
    await sim.write('/f', 10);
    await sim.do(sim.store.gc({ wait: true }));
    const learners = sim.followers.filter(({ isVoter }) => !isVoter);
    learners[0].cutPower();
    await sim.untilStatus(({ packs }) => packs.degraded > 0);
    rest.resolve();
    await sim.do(storing);
    learners[1].cutPower();
    t.ok(await sim.holds('/f', Buffer.concat([content, Buffer.from('more')])));
  },
);
