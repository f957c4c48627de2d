/** Members that have lost their metadata, or hold another history, in the corners that seeds seldom reach. */
import t from 'tap';
import { levelOf } from '../../../src/catalog/commands/command-table.js';
import { openStore } from '../../../src/client/connect.js';
import { writeTree } from '../../lab/files.js';
import { assertCatalogsAgree, packsOf } from '../../sim/audit.js';
import { SimCluster } from '../../sim/cluster.js';
import { Laptop } from '../../sim/laptop.js';
import type { SimMachine } from '../../sim/machine.js';

const TRIMMED = { slots: 8, bytes: 1e9 };

function userOf(sim: SimCluster) {
  const store = () => openStore(sim.session());
  return {
    store,
    put: (path: string, content: string | Buffer) => sim.do(store().writeFile(path, content)),
    cat: async (path: string) => String(await sim.do(store().readFile(path))),
  };
}

async function settle(sim: SimCluster, ms = 8000) {
  await sim.clock.until(() => sim.findLeader() !== undefined);
  await sim.clock.advance(ms);
}

/** With only `restored` and `losers` on, does the work. Then goes on without it, with `restored` and `winners`. */
async function fork(
  sim: SimCluster,
  [restored, losers, winners]: [SimMachine, SimMachine[], SimMachine[]],
  work: () => Promise<unknown>,
) {
  for (const machine of winners) machine.cutPower();
  await settle(sim);
  const putBack = restored.backUp();
  await work();
  await sim.clock.advance(3000);
  for (const machine of [restored, ...losers]) if (machine.running) machine.cutPower();
  sim.mayFork = true;
  putBack('image');
  for (const machine of [restored, ...winners]) machine.start();
  await settle(sim);
}

for (const retention of [undefined, TRIMMED])
  t.test(
    `a backup from when the cluster was one machine overrules nobody${retention ? ', with short logs' : ''}`,
    async (t) => {
      const sim = await SimCluster.start(1, 'auto', { retention });
      const { put, cat, store } = userOf(sim);
      const [founder] = sim.machines;
      await sim.clock.advance(3000);
      const putBack = founder.backUp();
      for (let count = 0; count < 4; count++) await sim.addNode();
      await sim.login('alice');
      await put('/thesis', 'text');
      await sim.clock.advance(30_000);
      for (const machine of sim.machines) machine.cutPower();
      sim.mayFork = true;
      putBack('files');
      founder.start();
      await sim.clock.advance(3000);
      for (const machine of sim.machines.slice(1)) machine.start();
      await sim.clock.advance(90_000);
      t.same(
        sim.machines.map(({ node }) => node.context.catalog.accounts.find('alice')?.name),
        Array(5).fill('alice'),
      );
      t.equal(await cat('/thesis'), 'text');
      t.equal((await sim.do(store().status())).verdict.level, 'safe');
      t.same(sim.errors, []);
    },
  );

t.test('the only voter takes a catalog from a learner', async (t) => {
  for (const losesLog of [false, true]) {
    const sim = await SimCluster.start(3, '2+0', { retention: TRIMMED });
    const { put, cat } = userOf(sim);
    for (let count = 0; count < 12; count++) await put(`/${count}`, 'text');
    await sim.clock.advance(25_000);
    const voter = sim.leader;
    voter.cutPower();
    voter.catalogDisk.restore(undefined);
    if (losesLog) voter.logRot.zero();
    voter.start();
    await settle(sim);
    await put('/after', 'more');
    t.same([await cat('/11'), sim.errors], ['text', []]);
  }
});

t.test('a member that has healed is not taken for an old state by one that was off', async (t) => {
  const sim = await SimCluster.start(5, '3+2');
  const [healed, other, , , absent] = sim.machines;
  const restart = async () => (healed.start(), await settle(sim));
  for (let count = 0; count < 3; count++) await (healed.cutPower(), restart());
  await sim.do(absent.shutDown());
  healed.cutPower();
  healed.logRot.zero();
  await restart();
  for (const machine of sim.machines) if (machine.running) machine.cutPower();
  for (const machine of [absent, healed, other]) {
    machine.start();
    await sim.clock.advance(4000);
  }
  await t.resolves(settle(sim), 'three of five elect a leader');
});

t.test(
  'a file that the losing side has renamed is not replaced by the one in its place',
  async (t) => {
    const sim = await SimCluster.start(3, '1+1');
    const { put, cat, store } = userOf(sim);
    const [restored, loser, winner] = sim.machines;
    await put('/report', 'last year');
    await put('/edited', 'before');
    const long = sim.random.bytes(40 * 700);
    await fork(sim, [restored, [loser], [winner]], async () => {
      await sim.do(store().move('/report', '/report-old'));
      await put('/report', 'this year');
      await put('/edited', 'after');
      await sim.do(store().mkdir('/empty'));
      for (let at = 0; at < long.length; at += 700)
        await sim.do(store().appendFile('/log', long.subarray(at, at + 700)));
    });
    loser.start();
    await sim.clock.advance(30_000);
    t.same(
      [await cat('/report'), await cat('/report#1'), await cat('/edited')],
      ['last year', 'this year', 'after'],
    );
    t.ok(await sim.holds('/log', long), 'a file of many extents comes in several entries');
    t.equal((await sim.do(store().stat('/empty'))).type, 'directory');
    t.same(sim.errors, []);
  },
);

t.test(
  'a member that comes late with more of the losing history replaces no newer edit',
  async (t) => {
    const sim = await SimCluster.start(7, '1+2');
    const { put, cat } = userOf(sim);
    const [restored, ...voters] = sim.machines.filter(({ isVoter }) => isVoter);
    const [early, unused] = sim.machines.filter(({ isVoter }) => !isVoter);
    const losers = voters.slice(0, 2);
    unused.cutPower();
    await fork(sim, [restored, losers, voters.slice(2)], async () => {
      await put('/doc', 'first');
      await sim.clock.advance(6000);
      early.cutPower();
      await put('/doc', 'second');
    });
    early.start();
    await sim.clock.advance(40_000);
    t.equal((await sim.do(sim.store.stat('/doc'))).size, 'first'.length);
    await put('/doc', 'newest');
    for (const machine of losers) machine.start();
    await sim.clock.advance(40_000);
    t.same([await cat('/doc'), await cat('/doc#1'), sim.errors], ['newest', 'second', []]);
  },
);

t.test(
  'what the losing side has saved and removed is kept, and the audit lists the rights that are back',
  async (t) => {
    const sim = await SimCluster.start(3, '1+1');
    const { put, cat, store } = userOf(sim);
    const [restored, loser, winner] = sim.machines;
    await sim.login('student');
    await put('/course/essay', 'first');
    await sim.do(store().access.grant('user:student', 'read', '/course'));
    await fork(sim, [restored, [loser], [winner]], async () => {
      await sim.do(store().access.revoke('user:student', '/course'));
      for (const path of ['/course/essay', '/new']) {
        await put(path, 'second');
        await sim.do(store().remove(path));
      }
    });
    loser.start();
    await sim.clock.advance(30_000);
    await t.rejects(cat('/new'), { code: 'not-found' });
    await sim.do(store().restore('/new'));
    t.same([await cat('/new'), await cat('/course/essay')], ['second', 'second']);
    const events = await sim.do(store().readEvents());
    t.match(events.find(({ kind }) => kind === 'fork')?.message, /So is 1 change to users, grants/);
    const { rows } = sim.leader.node.context.catalog.audit.read(
      { sinceMs: 0, isRefusedOnly: false },
      1e9,
      100,
    );
    t.match(
      rows.filter(({ detail }) => detail?.startsWith('has undone')),
      [{ path: '/course', detail: /revoke.*student/ }],
    );
  },
);

t.test(
  'a voter that has lost a write from its log and its catalog has the status name who holds it',
  async (t) => {
    const sim = await SimCluster.start(3, '1+1');
    const { put, cat, store } = userOf(sim);
    const [damaged, holder, behind] = sim.machines;
    behind.cutPower();
    await put('/paper', 'text');
    await sim.clock.advance(2000);
    for (const machine of [damaged, holder]) machine.cutPower();
    damaged.logRot.hitEntry(damaged.log, damaged.log.state().chosen, sim.random);
    damaged.catalogDisk.restore(undefined);
    damaged.start();
    await sim.clock.advance(3000);
    await t.rejects(cat('/paper'), { message: /no usable catalog/ });
    behind.start();
    await sim.clock.advance(15_000);
    t.same((await sim.do(store().status())).needed.quorum, { count: 1, of: [holder.name] });
    holder.start();
    await settle(sim);
    t.equal(await cat('/paper'), 'text');
  },
);

t.test(
  'two histories with no leader are reported, and a recovery keeps the files of both',
  async (t) => {
    const sim = await SimCluster.start(3, '1+1');
    const { put, cat, store } = userOf(sim);
    const [restored, loser, winner] = sim.machines;
    await fork(sim, [restored, [loser], [winner]], () => put('/lost', 'one'));
    await put('/won', 'other');
    restored.cutPower();
    await sim.clock.advance(5000);
    loser.start();
    await sim.clock.advance(8000);
    t.match((await sim.do(store().status())).warnings.join(), /two different histories/);
    winner.cutPower();
    await sim.do(winner.recover());
    winner.start();
    await sim.clock.advance(40_000);
    t.same([await cat('/lost'), await cat('/won'), sim.errors], ['one', 'other', []]);
  },
);

t.test('a fork from before the upgrade is found by comparing catalogs', async (t) => {
  const sim = await SimCluster.start(3, '1+1', {
    release: { protocol: { oldest: 1, newest: 1 }, levelOf },
  });
  const { put, cat } = userOf(sim);
  const [restored, loser, winner] = sim.machines;
  await fork(sim, [restored, [loser], [winner]], () => put('/lost', 'one'));
  for (let count = 0; count < 4; count++) await put(`/won-${count}`, 'other');
  loser.start();
  await settle(sim);
  t.throws(() => assertCatalogsAgree(sim.machines.map(({ node }) => node.context.catalog)));
  for (const machine of sim.machines) {
    await sim.do(machine.shutDown());
    machine.release = undefined;
    machine.start();
    await settle(sim);
  }
  await sim.clock.advance(120_000);
  assertCatalogsAgree(sim.machines.map(({ node }) => node.context.catalog));
  t.same([await cat('/lost'), await cat('/won-0'), sim.errors], ['one', 'other', []]);
});

t.test(
  'a loser that is too far behind to compare logs finds the fork in the snapshot',
  async (t) => {
    const sim = await SimCluster.start(3, '1+1', { retention: TRIMMED });
    const { put, cat, store } = userOf(sim);
    const [restored, loser, winner] = sim.machines;
    await fork(sim, [restored, [loser], [winner]], () => put('/lost', 'one'));
    for (let count = 0; count < 12; count++) await put(`/won-${count}`, 'other');
    await sim.clock.advance(25_000);
    // A leader remembers recent checksums beyond its log until it stops.
    for (const machine of [restored, winner]) machine.cutPower();
    for (const machine of [restored, winner]) machine.start();
    await settle(sim);
    loser.start();
    await sim.clock.advance(30_000);
    const kinds = (await sim.do(store().readEvents())).map(({ kind }) => kind);
    t.same(
      [await cat('/lost'), kinds.includes('fork'), kinds.includes('metadata')],
      ['one', true, false],
    );
  },
);

t.test('a wrong leader does not outvote one member while the third is off', async (t) => {
  const sim = await SimCluster.start(3, '1+1');
  const { put, store } = userOf(sim);
  await sim.set('repair.after', '0s');
  await put('/thesis', 'text');
  await sim.clock.advance(3000);
  const [wrong, right, absent] = sim.machines;
  // A stop may lose the catalog's last changes, and the row to alter with them.
  wrong.catalogDisk.keep(wrong.node.context.catalog);
  for (const machine of sim.machines) await sim.do(machine.shutDown());
  wrong.catalogDisk.alter("UPDATE entries SET mtime_ms = 5 WHERE name = 'thesis'");
  for (const machine of [wrong, right]) machine.start();
  await settle(sim);
  for (let tries = 0; sim.leader !== wrong && tries < 20; tries++) {
    await sim.do(right.shutDown());
    right.start();
    await settle(sim);
  }
  t.equal(sim.leader, wrong);
  const mtimeOn = ({ node }: SimMachine) => node.context.catalog.tree.stat('/thesis').mtimeMs;

  const { metadataFindings } = await sim.do(store().scrub({ wait: true }));
  t.match(metadataFindings, [/The catalogs differ/]);
  await sim.clock.advance(120_000);
  t.not(mtimeOn(right), 5);
  t.match(await sim.status(), {
    disputedCatalogs: [wrong.name, right.name],
    verdict: { level: 'warning', advice: `Switch on ${absent.name}` },
  });

  absent.start();
  await sim.untilStatus(({ verdict, warnings }) => verdict.level === 'safe' && !warnings.length);
  t.same(sim.machines.map(mtimeOn), Array(3).fill(mtimeOn(right)));
  t.not(mtimeOn(wrong), 5);
  t.same(sim.errors, []);
});

t.test('a copy made on the losing side follows a compaction on the winning one', async (t) => {
  const sim = await SimCluster.start(3, '1+1');
  const { put, store } = userOf(sim);
  const [restored, loser, winner] = sim.machines;
  await sim.set('gc.grace', '0s');
  await sim.set('trash.keep', '0s');
  const content = sim.random.bytes(150_000);
  await put('/other', 'tiny');
  await put('/keep', content);
  await fork(sim, [restored, [loser], [winner]], () => sim.do(store().copy('/keep', '/copy')));
  const packOf = (path: string) => packsOf(sim.leader.node.context.catalog, path)[0].id;
  const before = packOf('/keep');
  await sim.do(store().gc({ wait: true }));
  t.notSame(packOf('/keep'), before, 'it has been compacted');
  loser.start();
  await sim.clock.advance(30_000);
  t.same(packOf('/copy'), packOf('/keep'));
  t.same([await sim.do(store().readFile('/copy')), sim.errors], [content, []]);
});

t.test('a minority that takes the majority for off still finds that it differs', async (t) => {
  const sim = await SimCluster.start(5, '3+2');
  await sim.clock.advance(3000);
  for (const machine of sim.machines) await sim.do(machine.shutDown());
  for (const machine of sim.machines) machine.start();
  await settle(sim);
  const wrong = sim.followers.slice(0, 2);
  const others = sim.machines.filter((machine) => !wrong.includes(machine)).map(({ id }) => id);
  for (const { node } of wrong)
    node.context.catalog.packs['sql'].run(
      `UPDATE nodes SET absent_since_ms = 1 WHERE id IN (${others})`,
    );
  const { metadataFindings } = await sim.do(sim.store.scrub({ wait: true }));
  t.match(metadataFindings, Array(2).fill(/its catalog differed/));
  await sim.clock.advance(10_000);
  assertCatalogsAgree(sim.machines.map(({ node }) => node.context.catalog));
});

t.test(
  'a file follows a recoding on the losing side that another file has brought over',
  async (t) => {
    const sim = await SimCluster.start(5, '4+1');
    const { store, cat } = userOf(sim);
    await sim.set('gc.grace', '0s');
    await sim.do(store().put(writeTree({ a: 'one', b: 'two' }), '/d', { recursive: true }));
    const [restored, loser, winner] = sim.machines.filter(({ isVoter }) => isVoter);
    const losers = [loser, ...sim.machines.filter(({ isVoter }) => !isVoter)];
    await fork(sim, [restored, losers, [winner]], async () => {
      await sim.set('code', '3+1');
      await sim.set('repair.after', '0s');
      await sim.clock.advance(120_000);
      await sim.do(store().appendFile('/d/a', ' more'));
    });
    await sim.set('code', '3+1');
    for (const machine of losers) machine.start();
    await sim.clock.advance(120_000);
    t.same([await cat('/d/a'), await cat('/d/b')], ['one more', 'two']);
    t.same(sim.errors, []);
  },
);

t.test('a file below a blank name comes over from the losing side', async (t) => {
  const sim = await SimCluster.start(3, '1+1');
  const [restored, loser, winner] = sim.machines;
  const laptop = await Laptop.of(sim);
  const folder = writeTree({ ' /thesis': 'only copy' });
  await fork(sim, [restored, [loser], [winner]], () =>
    laptop.online((store) => store.offline.syncFolder(folder, '/d')),
  );
  loser.start();
  await sim.clock.advance(60_000);
  t.equal(await userOf(sim).cat('/d/ /thesis'), 'only copy');
});

t.test('clients follow a cluster that is restored from a backup, each time', async (t) => {
  const sim = await SimCluster.start(1);
  const { put, cat } = userOf(sim);
  const laptop = await Laptop.of(sim);
  const folder = writeTree({ first: 'old' });
  const syncFolder = () => laptop.online((store) => store.offline.syncFolder(folder, '/w'));
  await put('/p/a', 'kept');
  await syncFolder();
  await laptop.online((store) => store.offline.pin('/p'));
  await sim.clock.advance(3000);
  const [machine] = sim.machines;
  const putBack = machine.backUp();
  writeTree({ later: 'only here' }, folder);
  for (const round of [1, 2]) {
    for (let count = 0; count < 6; count++) await put('/p/a', `lost ${count}`);
    await laptop.sync();
    await syncFolder();
    machine.cutPower();
    sim.mayFork = true;
    putBack('files');
    machine.start();
    await settle(sim);
    await put('/p/b', `round ${round}`);
    for (let count = 0; count < 40; count++) await put('/other', `${count}`);
    await laptop.sync();
    const offline = (path: string) => laptop.offline((store) => store.readFile(path)).then(String);
    t.same([await offline('/p/a'), await offline('/p/b')], ['kept', `round ${round}`]);
    await syncFolder();
    t.equal(await cat('/w/later'), 'only here');
  }
});
