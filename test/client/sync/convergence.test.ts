import assert from 'node:assert/strict';
import * as fs from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import t from 'tap';
import { errnoOf, hasCode } from '../../../src/base/errors.js';
import { LanStore } from '../../../src/client/store.js';
import { filesBelow, fingerprint, scratchFolder, writeTree } from '../../lab/files.js';
import { SimCluster } from '../../sim/cluster.js';
import { everyContent, Laptop, treeOf } from '../../sim/laptop.js';

/** Three clients work, go offline and return at random. The model is the set of all that they have saved. */

const RUNS = Number(process.env.RUNS ?? 20);
const SEED = Number(process.env.SEED ?? 1);
const MISTAKES = [
  'not-found',
  'not-cached',
  'exists',
  'is-a-directory',
  'not-a-directory',
  'invalid-argument',
] as const;

const path = fc
  .array(fc.constantFrom('a', 'b', 'c.txt'), { minLength: 1, maxLength: 3 })
  .map((names) => names.join('/'));
const steps = fc.array(
  fc.record({
    who: fc.nat(2),
    action: fc.constantFrom(
      'put',
      'put',
      'put',
      'mkdir',
      'mv',
      'mv',
      'rm',
      'toggle',
      'sync',
      'killed sync',
    ),
    path,
    to: path,
    datagrams: fc.nat(60),
  }),
  { minLength: 10, maxLength: 45 },
);

async function killedAfter(
  sim: SimCluster,
  laptop: Laptop,
  datagrams: number,
  work: (store: LanStore) => Promise<unknown>,
) {
  const { store, kill, host } = laptop.open();
  let left = datagrams;
  sim.lan.intercept = ({ bytes, from, to }) =>
    [from.host, to.host].includes(host!) && --left < 0 ? undefined : bytes;
  work(store).then(
    () => (left = -1),
    () => (left = -1),
  );
  await sim.clock.until(() => left < 0);
  await kill();
}

async function check(
  property: (
    sim: SimCluster,
    laptops: Laptop[],
    all: typeof steps extends fc.Arbitrary<infer T> ? T : never,
  ) => Promise<void>,
) {
  await fc.assert(
    fc.asyncProperty(steps, async (all) => {
      const sim = await SimCluster.start(1);
      await sim.do(sim.store.mkdir('/w'));
      try {
        await property(
          sim,
          [await Laptop.of(sim), await Laptop.of(sim), await Laptop.of(sim)],
          all,
        );
        assert.deepEqual(sim.errors, []);
      } finally {
        sim.close();
      }
    }),
    { seed: SEED, numRuns: RUNS },
  );
}

t.test('journals converge, and every saved content can be found', async (t) => {
  let conflictCount = 0;
  await check(async (sim, laptops, all) => {
    const saved = [] as string[];
    const isAway = [true, true, false];
    const sync = async (laptop: Laptop) => {
      const report = await laptop.sync();
      assert.deepEqual(report.problems, []);
      conflictCount += report.conflictCount;
    };
    for (const laptop of laptops) await laptop.online((store) => store.offline.pin('/w'));
    for (const [at, { who, action, datagrams, ...paths }] of all.entries()) {
      const laptop = laptops[who];
      const path = `/w/${paths.path}`;
      const to = `/w/${paths.to}`;
      const change = async (store: LanStore) => {
        if (action === 'mkdir') await store.mkdir(path, { parents: true });
        if (action === 'mv') await store.move(path, to);
        if (action === 'rm') await store.remove(path, { recursive: true });
        if (action !== 'put') return;
        await store.writeFile(path, `content ${at}`);
        saved.push(`content ${at}`);
        assert.equal(String(await store.readFile(path)), `content ${at}`);
      };
      if (action === 'toggle') isAway[who] = !isAway[who];
      else if (action === 'sync') await sync(laptop);
      else if (action === 'killed sync')
        await killedAfter(sim, laptop, datagrams, (store) => store.offline.sync());
      else
        await (isAway[who] ? laptop.offline(change) : laptop.online(change)).catch((error) =>
          assert(hasCode(error, ...MISTAKES), error),
        );
    }
    for (const laptop of [...laptops, ...laptops]) await sync(laptop);
    const tree = await sim.do(treeOf(sim.store, '/w'));
    for (const laptop of laptops)
      assert.deepEqual(await laptop.offline((store) => treeOf(store, '/w')), tree);
    const found = await sim.do(everyContent(sim.store, '/w'));
    assert.deepEqual(
      saved.filter((content) => !found.has(content)),
      [],
    );
  });
  t.ok(conflictCount > RUNS / 2, `${conflictCount} conflicts`);
});

t.test('alone, a journal does to the cluster what the same commands do online', async (t) => {
  let sentCount = 0;
  await check(async (sim, [laptop], all) => {
    await sim.do(sim.store.mkdir('/model'));
    await laptop.online((store) => store.offline.pin('/w'));
    for (const [at, { action, path, to, datagrams }] of all.entries()) {
      const change = (top: string) => async (store: LanStore) => {
        if (action === 'put') await store.writeFile(`${top}/${path}`, `content ${at}`);
        if (action === 'mkdir') await store.mkdir(`${top}/${path}`, { parents: at % 2 === 0 });
        if (action === 'mv') await store.move(`${top}/${path}`, `${top}/${to}`);
        if (action === 'rm') await store.remove(`${top}/${path}`, { recursive: at % 2 === 0 });
      };
      const fails = (work: Promise<void>) =>
        work.then(
          () => false,
          (error) => hasCode(error, ...MISTAKES) || error,
        );
      if (action === 'sync') assert.deepEqual((await laptop.sync()).conflicts, []);
      if (action === 'killed sync')
        await killedAfter(sim, laptop, datagrams, (store) => store.offline.sync());
      assert.equal(
        await fails(laptop.offline(change('/w'))),
        await fails(sim.do(change('/model')(sim.store))),
      );
      assert.deepEqual(
        await laptop.offline((store) => treeOf(store, '/w')),
        await sim.do(treeOf(sim.store, '/model')),
      );
    }
    sentCount += (await laptop.sync()).sent;
    assert.deepEqual(
      await sim.do(treeOf(sim.store, '/w')),
      await sim.do(treeOf(sim.store, '/model')),
    );
  });
  t.ok(sentCount > RUNS / 2, `${sentCount} changes`);
});

t.test(
  'synced folders converge, and lose no content that the user has not replaced before it was sent',
  async (t) => {
    let conflictCount = 0;
    await check(async (sim, laptops, all) => {
      const folders = laptops.map(() => scratchFolder());
      const saved = new Set<string>();
      const syncing = (who: number) => (store: LanStore) =>
        store.offline.syncFolder(folders[who], '/w', { allowDelete: true });
      const contentsOf = (who: number) =>
        filesBelow(folders[who])
          .filter((file) => !file.endsWith('.partial'))
          .map((file) => fs.readFileSync(file, 'utf8'));
      const sync = async (who: number) => {
        for (const content of contentsOf(who)) saved.add(content);
        conflictCount += (await laptops[who].online(syncing(who))).conflictCount;
      };
      for (const [at, { who, action, datagrams, ...paths }] of all.entries()) {
        const path = join(folders[who], paths.path);
        const to = join(folders[who], paths.to);
        if (action === 'sync' || action === 'toggle') await sync(who);
        else if (action === 'killed sync') {
          const before = contentsOf(who);
          await killedAfter(sim, laptops[who], datagrams, syncing(who));
          for (const content of before) if (!contentsOf(who).includes(content)) saved.add(content);
        } else
          try {
            if (action === 'put') writeTree({ [paths.path]: `content ${at}` }, folders[who]);
            if (action === 'mkdir') fs.mkdirSync(path, { recursive: true });
            if (action === 'mv') fs.renameSync(path, to);
            if (action === 'rm') fs.rmSync(path, { recursive: true });
          } catch (error) {
            assert(errnoOf(error));
          }
      }
      for (const who of [0, 1, 2, 0, 1]) await sync(who);
      const copy = join(scratchFolder(), 'copy');
      await sim.do(sim.store.get('/w', copy, { recursive: true }));
      for (const folder of folders) assert.deepEqual(fingerprint(folder), fingerprint(copy));
      const found = await sim.do(everyContent(sim.store, '/w'));
      assert.deepEqual(
        [...saved].filter((content) => !found.has(content)),
        [],
      );
    });
    t.ok(conflictCount > RUNS / 2, `${conflictCount} conflicts`);
  },
);
