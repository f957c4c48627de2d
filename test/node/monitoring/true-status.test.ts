/** What the status, the events and the previews say, held against what the cluster then does. */
import t from 'tap';
import { present } from '../../../src/base/errors.js';
import { KIB, MIB } from '../../../src/base/limits.js';
import { describeScrub, describeStatus } from '../../../src/cli/output/status-text.js';
import { levelOf } from '../../../src/catalog/commands/command-table.js';
import { submit } from '../../../src/node/writes/acknowledgement.js';
import { packsOf } from '../../sim/audit.js';
import { SimCluster } from '../../sim/cluster.js';
import type { SimMachine } from '../../sim/machine.js';

const eventsOf = (sim: SimCluster) => sim.do(sim.store.readEvents());
const messagesOf = async (sim: SimCluster) => (await eventsOf(sim)).map(({ message }) => message);
const named = (sim: SimCluster, names: string[]) =>
  sim.machines.filter(({ name }) => names.includes(name));

async function switchOff(sim: SimCluster, machines: SimMachine[]) {
  for (const machine of machines) machine.cutPower();
  await sim.clock.advance(8000);
  return sim.status();
}

t.test('7+3 on five machines: writes stop where it says, and come back as it says', async (t) => {
  const sim = await SimCluster.start(5, '7+3');
  await sim.write('/f', KIB);
  t.match((await sim.status()).verdict, {
    headline: 'Safe: any 3 more machines can fail',
    advice: 'writes stop if 2 machines fail',
  });
  const [a, b, c] = sim.followers;
  t.match((await switchOff(sim, [a])).verdict.advice, 'writes stop if 1 machine fails');
  await t.resolves(sim.write('/g', KIB));
  t.match((await switchOff(sim, [b])).verdict.headline, /^Writes are refused/);
  await t.rejects(sim.write('/h', KIB), { code: 'unavailable' });

  const { needed, verdict } = await switchOff(sim, [c]);
  t.match(verdict.headline, /^No quorum.*switch on any 2 of/);
  await t.rejects(sim.do(sim.store.mkdir('/d')), { message: /Switch on 2 of/ });
  const { count, of } = present(needed.quorum);
  for (const machine of named(sim, of.slice(-count))) machine.start();
  await sim.untilStatus(({ writable }) => writable, 15_000);
  await t.resolves(sim.write('/h', KIB));
});

t.test('with too few that keep the catalog, it names those, and no others', async (t) => {
  const sim = await SimCluster.start(3, '2+2', { storageOnly: 4 });
  const [member] = sim.followers.filter(({ isMember }) => isMember);
  const { verdict } = await switchOff(sim, [member, sim.machines[6]]);
  t.equal(verdict.headline, `Writes are refused: switch on ${member.name}`);
  t.match(verdict.advice, 'takes 3 machines that keep the catalog, and 2 are up');
  t.notMatch(verdict.advice, 'take data');
});

t.test('a code says beforehand that it stops writes, or is narrowed', async (t) => {
  const sim = await SimCluster.start(5);
  const preview = async (code: string) => present(await sim.do(sim.store.previewCode(code)));
  t.match(await preview('3+7'), {
    stopsWrites: true,
    warnings: [/Nothing can be written.*8 nodes/],
  });
  t.match(await preview('7+3'), { stopsWrites: false, warnings: [/coded as 2\+3.* 2\.5 times/] });
  t.same((await preview('3+2')).warnings, []);
  await t.rejects(sim.do(sim.store.previewCode('0+1')), { code: 'invalid-argument' });
  t.match(await sim.status(), { code: { setting: 'auto' } }, 'and changes nothing');

  const { warnings } = await preview('3+7');
  await sim.set('code', '3+7');
  t.same(sim.warnings, warnings);
  const { verdict } = await switchOff(sim, sim.followers.slice(0, 3));
  t.match(verdict.advice, 'Writes need more machines as well', 'so a quorum is not enough');
});

t.test('a removal says beforehand that m falls, and how to keep it', async (t) => {
  const sim = await SimCluster.start(5);
  await sim.write('/f', KIB);
  const preview = async () => present(await sim.do(sim.store.previewRetirement('pc-5', 'removed')));
  const { warnings, notes } = await preview();
  t.match(warnings, [/survive 1 failure and not 2, also once repair is done/]);
  t.match(notes.join(' '), /shards move.*a copy of the catalog.*invite that it came with is still/);

  await sim.set('code', present(/set code (\S+)"/.exec(warnings[0]))[1]);
  t.same((await preview()).warnings, []);
  await sim.do(sim.store.removeNode('pc-5'));
  t.match(await sim.status(), { tolerates: 2 });
});

t.test('a removal that can lose data says so, and full machines narrow the code', async (t) => {
  const sim = await SimCluster.start(5, '4+1');
  await sim.write('/f', KIB);
  const learners = sim.followers.filter(({ isVoter }) => !isVoter);
  learners[0].shards.capacityBytes = 1;
  await sim.clock.advance(15_000);
  await sim.write('/narrow', KIB);
  const [{ code }] = packsOf(sim.leader.node.context.catalog, '/narrow');
  t.same([code.k, (await sim.status()).code.k], [3, 3]);
  t.match(await sim.do(sim.store.previewCode('3+2')), { warnings: [/with room.*coded as 2\+2/] });
  t.match(
    (await sim.do(sim.store.previewRetirement(sim.leader.name, 'draining')))?.notes.join(' '),
    /coded again as 2\+1, and takes 1\.5 times/,
  );

  await switchOff(sim, learners);
  t.match(await sim.do(sim.store.previewRetirement(learners[0].name, 'removed')), {
    warnings: [/can lose that data for good/],
  });
});

t.test('a drain with no room is told before and while it lasts, and ends with room', async (t) => {
  const sim = await SimCluster.start(4, '2+1');
  await sim.write('/f', 4 * MIB);
  const [{ shards }] = packsOf(sim.leader.node.context.catalog, '/f');
  const leaving = present(sim.followers.find(({ id }) => shards.some(({ node }) => node === id)));
  for (const { shards: disk } of sim.machines) disk.capacityBytes = disk.usedBytes + MIB;
  await sim.clock.advance(15_000);
  t.match(await sim.do(sim.store.previewRetirement(leaving.name, 'draining')), {
    warnings: [/Not all shards of .* will find room/],
  });
  // This one can move, so that repair begins and ends.
  for (let count = 0; count < 4; count++) await sim.write(`/small-${count}`, KIB);
  await sim.do(sim.store.drainNode(leaving.name));
  await sim.clock.advance(20_000);
  const status = await sim.status();
  t.match(status.verdict, { level: 'warning', headline: `${leaving.name} cannot be drained` });
  t.notMatch(describeStatus(status).join('\n'), /nothing to do/i);
  t.match(
    (await eventsOf(sim)).find(({ kind }) => kind === 'repair-done'),
    { level: 'warning', message: 'leaves 1 pack on draining machines' },
  );

  for (const { shards: disk } of sim.machines) disk.capacityBytes = 1e9;
  const { verdict } = await sim.untilStatus(({ verdict }) => /is drained/.test(verdict.advice));
  t.equal(verdict.level, 'safe');
});

t.test('a lost old version is not called repaired, done or nothing to do', async (t) => {
  const sim = await SimCluster.start(3, '2+1');
  await sim.write('/f', KIB);
  for (const { shards } of sim.followers) shards.files.clear();
  await sim.write('/f', KIB);
  const [{ id }] = packsOf(sim.leader.node.context.catalog, '/f');
  for (const { pack, bytes } of sim.leader.shards.files.values())
    if (pack.equals(id)) bytes[100] ^= 1;
  t.match(await sim.do(sim.store.scrub({ wait: true })), { lostOldPacks: 1 });
  await sim.clock.advance(20_000);
  const status = await sim.status();
  t.match(status.verdict.advice, 'old versions or removed files are lost');
  t.notMatch(
    [...describeStatus(status), ...(await messagesOf(sim))].join('\n'),
    /nothing to do|are done/i,
  );
});

t.test(
  'a zone is not said to be covered when its outage would make files unreadable',
  async (t) => {
    const sim = await SimCluster.start(6, '4+2', { zones: [...'aabbcc'] });
    await sim.write('/f', KIB);
    t.equal((await sim.status()).survivesZoneOutage, true);
    t.equal((await switchOff(sim, sim.followers.slice(0, 1))).survivesZoneOutage, false);

    const lopsided = await SimCluster.start(3, '1+1', { zones: [...'aaabbb'], storageOnly: 3 });
    t.match(await lopsided.status(), {
      survivesZoneOutage: false,
      warnings: [/keep the catalog are in the zone a/],
    });
  },
);

t.test("a user's files at risk are found behind those of others", async (t) => {
  const sim = await SimCluster.start(3, '2+1');
  const { store } = await sim.login('zoe');
  await sim.do(
    Promise.all(Array.from({ length: 110 }, (_, at) => sim.store.writeFile(`/${at}`, `${at}`))),
  );
  await sim.do(store.writeFile('/home/zoe/thesis', 'mine'));
  const { packs } = await switchOff(sim, sim.followers.slice(0, 1));
  t.ok(packs.degraded > 100);
  t.same((await sim.do(store.status())).filesAtRisk, [{ path: '/home/zoe/thesis', tolerates: 0 }]);
});

t.test('they are found behind more files than a status looks through', async (t) => {
  const sim = await SimCluster.start(3, '2+1');
  const { store } = await sim.login('zoe');
  await sim.do(
    Promise.all(Array.from({ length: 20 }, (_, at) => sim.store.writeFile(`/a/0/${at}`, `${at}`))),
  );
  for (let round = 1; round <= 8; round++) {
    await sim.do(sim.store.copy('/a', '/b', { recursive: true }));
    await sim.do(sim.store.move('/b', `/a/${round}`));
  }
  await sim.write('/course/notes', 10);
  await sim.do(sim.store.access.grant('user:zoe', 'read', '/course'));
  await sim.do(store.writeFile('/home/zoe/drafts/thesis', 'mine'));
  t.match(await switchOff(sim, sim.followers.slice(0, 1)), {
    filesAtRisk: { length: 50 },
    filesAtRiskCapped: true,
  });
  const { filesAtRisk, filesAtRiskCapped } = await sim.do(store.status());
  t.same(filesAtRisk, [
    { path: '/home/zoe/drafts/thesis', tolerates: 0 },
    { path: '/course/notes', tolerates: 0 },
  ]);
  t.notOk(filesAtRiskCapped);
});

t.test("a scrub's findings are a new event, from protocol level 2", async (t) => {
  const released = { protocol: { oldest: 1, newest: 1 }, levelOf };
  for (const [release, expected] of [
    [undefined, ['found 1 ', 'found 1 ']],
    [released, ['found 2 ']],
  ] as const) {
    const sim = await SimCluster.start(3, '2+1', { release });
    await sim.write('/f', KIB);
    for (let round = 0; round < 2; round++) {
      for (const { bytes } of sim.followers[0].shards.files.values()) bytes[100] ^= 1;
      await sim.do(sim.store.scrub({ wait: true }));
      await sim.clock.advance(10_000);
    }
    const found = (await messagesOf(sim)).flatMap((one) => /has (found \d+ )/.exec(one)?.[1] ?? []);
    t.same(found, expected);
  }
});

t.test('"drained" is not shown after "removed"', async (t) => {
  const sim = await SimCluster.start(4, '1+1');
  const { name } = present(sim.followers.find(({ isVoter }) => !isVoter));
  await sim.do(sim.store.removeNode(name));
  // As when the leader had noted it just before it applied the removal.
  const { context } = sim.leader.node;
  const late = { level: 'info', kind: 'node-drained', message: '', node: name } as const;
  const events = [{ ...late, atMs: context.time.nowMs() }];
  await sim.do(submit(context, { kind: 'noteEvents', events }, 'quorum'));
  t.equal((await eventsOf(sim)).find(({ node }) => node === name)?.kind, 'node-removed');
});

t.test('a read names no removed node to switch on, and its shards can be taken back', async (t) => {
  const sim = await SimCluster.start(5, '4+1');
  const content = await sim.write('/f', 100 * KIB);
  const gone = sim.followers.filter(({ isVoter }) => !isVoter);
  await switchOff(sim, gone);
  for (const { name } of gone) await sim.do(sim.store.removeNode(name, { force: true }));
  const error = await sim.do(sim.store.readFile('/f')).catch((error) => error);
  t.match(error.message, /nodes that have been removed/);
  t.notMatch(error.message, /Switch on/);

  const { shards } = await sim.addNode();
  for (const { shards: old } of gone)
    for (const [name, file] of old.files) shards.files.set(name, file);
  shards.change = 'gained';
  await sim.untilStatus(({ health }) => health === 'healthy');
  t.ok(await sim.holds('/f', content));
});

/** Version 1 of /f is lost to two damaged shards, and version 2 is whole. */
async function clusterWithLostVersion() {
  const sim = await SimCluster.start(4, '3+1');
  await sim.write('/f', 100 * KIB);
  for (const { shards } of sim.followers.slice(0, 2))
    for (const { bytes } of shards.files.values()) bytes[100] ^= 1;
  const firstScrub = await sim.do(sim.store.scrub({ wait: true }));
  const content = await sim.write('/f', 100 * KIB);
  await sim.clock.advance(20_000);
  return { sim, firstScrub, content };
}

t.test('later scrubs neither call a lost version repaired nor warn of it again', async (t) => {
  const { sim, firstScrub } = await clusterWithLostVersion();
  t.match(firstScrub, { badShards: 2, unrepairedShards: 2, lostOldShards: undefined });
  const warnings = async () => (await eventsOf(sim)).filter(({ level }) => level !== 'info');
  const earlier = await warnings();
  const report = await sim.do(sim.store.scrub({ wait: true }));
  t.match(report, { badShards: 2, unrepairedShards: 2, lostOldShards: 2 });
  t.match(describeScrub(report), /2 bad shards\. 2 cannot be repaired, and belong only to old/);
  await sim.clock.advance(5000);
  t.same(await warnings(), earlier);
  t.match((await messagesOf(sim))[0], 'no new damage, only 2 bad shards');

  for (const { bytes } of sim.leader.shards.files.values()) bytes[100] ^= 1;
  t.match(
    describeScrub(await sim.do(sim.store.scrub({ wait: true }))),
    '4 bad shards. 1 is now repaired. 3 cannot be repaired',
  );
});

t.test('a lost version is neither restored nor copied, unlike one that is only off', async (t) => {
  const { sim, content } = await clusterWithLostVersion();
  const lost = { code: 'corrupt', message: /Version 1 .*lost for good/ };
  await t.rejects(sim.do(sim.store.restore('/f', { version: 1 })), lost);
  await t.rejects(sim.do(sim.store.copy('/f', '/f', { version: 1 })), lost);
  await t.rejects(sim.do(sim.store.copy('/f', '/x', { version: 1 })), lost);
  await t.rejects(sim.do(sim.store.stat('/x')), { code: 'not-found' });
  t.ok(await sim.holds('/f', content));

  const wide = await SimCluster.start(5, '4+1');
  const first = await wide.write('/f', MIB);
  await wide.write('/f', KIB);
  const off = wide.machines.filter(({ isVoter }) => !isVoter);
  t.equal(off.filter(({ shards }) => shards.files.size > 0).length, 2);
  await switchOff(wide, off);
  await wide.do(wide.store.restore('/f', { version: 1 }));
  for (const machine of off) machine.start();
  await wide.clock.advance(60_000);
  t.ok(await wide.holds('/f', first));
});

t.test('a copy of a folder leaves out only its lost files', async (t) => {
  const sim = await SimCluster.start(4, '3+1');
  await sim.do(sim.store.mkdir('/d'));
  await sim.write('/d/b', 100 * KIB);
  for (const { shards } of sim.followers.slice(0, 2)) shards.files.clear();
  await sim.do(sim.store.scrub({ wait: true }));
  const before = await sim.write('/d/a', KIB);
  const after = await sim.write('/d/c', KIB);
  const report = await sim.do(sim.store.copy('/d', '/e', { recursive: true, onProblem() {} }));
  t.match(report, { files: 2, problems: [{ path: '/e/b' }] });
  t.ok((await sim.holds('/e/a', before)) && (await sim.holds('/e/c', after)));
});

t.test('the words fit their numbers', async (t) => {
  const alone = await SimCluster.start(1);
  await alone.write('/f', KIB);
  t.match(describeStatus(await alone.status()).join('\n'), /Health +no redundancy: one more/);

  const pair = await SimCluster.start(2, '1+1');
  const [off] = pair.machines.filter(({ isVoter }) => isVoter).slice(-1);
  const { warnings } = await switchOff(pair, [off]);
  t.match(warnings[0], `Switch on ${off.name}. If it is gone for good`);

  const sim = await SimCluster.start(3, '2+1');
  await sim.write('/f', 100 * KIB);
  for (const { shards } of sim.machines.slice(1))
    for (const { bytes } of shards.files.values()) bytes[100] ^= 1;
  await sim.do(sim.store.scrub({ wait: true }));
  await t.rejects(sim.do(sim.store.readFile('/f')), {
    message: /The shards on pc-2 and pc-3 are damaged\.$/,
  });
  t.match((await sim.status()).warnings, ['1 file is unreadable. Too many of its shards']);
});
