/** A wiped PC that joins again, and PCs that are mistaken for one. */
import t from 'tap';
import { KIB, MAX_NODES } from '../../../src/base/limits.js';
import { DAY_MS, MINUTE_MS } from '../../../src/base/values/units.js';
import { levelOf } from '../../../src/catalog/commands/command-table.js';
import { formerNodesOf } from '../../../src/node/membership/recognition.js';
import { submit } from '../../../src/node/writes/acknowledgement.js';
import { inviteDigest } from '../../../src/security/credentials.js';
import { parseInvite } from '../../../src/security/invite.js';
import { SimCluster } from '../../sim/cluster.js';
import { collect } from '../../sim/levels.js';
import type { SimMachine } from '../../sim/machine.js';

const OTHER_MAC = '02:99:00:00:00:01';

const recordOf = (sim: SimCluster, { id }: SimMachine) =>
  sim.leader.node.context.catalog.nodes.get(id)!;
const votersOf = (sim: SimCluster) => sim.leader.node.context.consensus.voters;

/** A new node that says that it is this PC. The caller runs the simulation. */
async function joinAs(
  sim: SimCluster,
  { name, mac }: Pick<SimMachine, 'name' | 'mac'>,
  storageOnly = false,
): Promise<SimMachine> {
  return sim.join(await sim.store.inviteNode({ storageOnly }), undefined, name, mac);
}

function wipe(machine: SimMachine): void {
  machine.cutPower();
  machine.shards.files.clear();
}

/** Sets every clock forward, which the cluster's time follows, and waits for the next review. */
async function skipDays(sim: SimCluster, days: number): Promise<void> {
  for (const machine of sim.machines) machine.skewMs += days * DAY_MS;
  await sim.clock.advance(2 * MINUTE_MS);
}

t.test('which nodes a PC may have been', async (t) => {
  const node = (name: string, askedName: string, macs: string[], runs = 1) => ({
    name,
    askedName,
    cards: macs.map((mac) => ({ mac })),
    run: { number: runs, token: 0 },
  });
  const nodes = [
    node('lab', 'lab', ['a']),
    node('lab-2', 'lab', ['b', 'c']),
    node('solo', 'solo', ['d']),
    node('cardless', 'cardless', []),
    node('starting', 'starting', [], 0),
    node('disk-1', 'disk-1', ['e']),
    node('disk-2', 'disk-2', ['e']),
  ];
  const found = (name: string, ...macs: string[]) =>
    formerNodesOf({ name, cards: macs.map((mac) => ({ mac })) }, nodes).map((one) => one.name);
  t.same(found('lab', 'c'), ['lab-2'], 'the card tells the PCs of one image apart');
  t.same(found('lab', 'x'), [], 'another PC of that image');
  t.same(found('lab'), [], 'a shared name alone');
  t.same(found('solo'), ['solo'], 'a name of its own, with no card to compare');
  t.same(found('cardless', 'x'), ['cardless']);
  t.same(found('solo', 'x'), [], 'another PC with that name');
  t.same(found('renamed', 'd'), ['solo']);
  t.same(found('cardless', 'd'), ['solo'], 'the card counts for more than the name');
  t.same(found('starting'), []);
  t.same(found('disk-2', 'e'), ['disk-2'], 'two nodes on one PC');
  t.same(found('renamed', 'e'), []);
});

t.test('a wiped voter takes over its name, and the old node goes by itself', async (t) => {
  const sim = await SimCluster.start(5, 'auto', { zones: ['a', 'b', 'c', 'd', 'e'] });
  const content = await sim.write('/f', 300 * KIB);
  const [old] = sim.followers;
  wipe(old);
  const fresh = await sim.do(joinAs(sim, old));
  t.match(recordOf(sim, fresh), { name: old.name, zone: old.zone, role: 'member' });
  t.not(fresh.id, old.id);

  const status = await sim.untilStatus(({ verdict, warnings, code, nodes }) => {
    t.notMatch([verdict.headline, verdict.advice, ...warnings].join(), /switch on pc-.-old/i);
    t.equal(code.m, 2);
    t.ok(votersOf(sim).length >= 5);
    return verdict.level === 'safe' && nodes.length === 5;
  }, 30_000);
  t.match(status, { health: 'healthy', tolerates: 2 });
  t.ok(fresh.isVoter);
  t.ok(await sim.holds('/f', content));
  const events = await sim.do(sim.store.readEvents());
  t.match(
    events.filter(({ node }) => node === `${old.name}-old`),
    [{ kind: 'node-replaced', message: `is the former ${old.name}` }],
  );
  const preview = await sim.do(sim.store.previewRetirement(old.name, 'removed'));
  t.match(preview?.warnings, [`Its former node is ${old.name}-old`]);

  await skipDays(sim, 13);
  t.equal(recordOf(sim, old).standing, 'draining');
  await skipDays(sim, 2);
  t.match(recordOf(sim, old), { standing: 'removed', replacement: undefined });
  const audit = (await sim.do(collect(sim.store.access.audit()))).map(
    ({ action, detail }) => `${action} ${detail}`,
  );
  t.ok(audit.includes(`join ${old.name}, in place of ${old.name}-old`));
  t.ok(audit.includes(`node remove ${old.name}-old, which had been replaced`));
  t.same(sim.errors, []);
});

t.test('a node that answers is never displaced', async (t) => {
  const sim = await SimCluster.start(4, '1+1', { storageOnly: 1 });
  const keepsItsPlace = async (machine: SimMachine, why: string) => {
    const twin = await sim.do(joinAs(sim, machine));
    t.same(
      [recordOf(sim, machine).replacement, recordOf(sim, twin).name],
      [undefined, `${machine.name}-2`],
      why,
    );
    const events = await sim.do(sim.store.readEvents());
    t.notOk(events.some(({ kind }) => kind === 'node-replaced'));
  };
  const [first, second] = sim.followers;
  const storage = sim.machines[4];
  await keepsItsPlace(sim.leader, 'the leader');
  await keepsItsPlace(first, 'one that is up');
  second.pause(2000);
  await keepsItsPlace(second, 'one that stalls');
  storage.pause(9000);
  sim.leader.cutPower();
  await keepsItsPlace(storage, 'one that a new leader has not heard yet');
});

t.test('a mistake costs no data, and is undone when the node comes back', async (t) => {
  const sim = await SimCluster.start(4, '2+1');
  const content = await sim.write('/f', 100 * KIB);
  await sim.clock.advance(20_000);
  const holders = sim.followers.filter(({ shards }) => shards.files.size > 0);
  const learner = sim.machines.find(({ isVoter }) => !isVoter)!;
  // Two holders are off, so nothing can be rebuilt. The voters get time to change between them.
  const [mistaken, other] = holders.sort((a, b) => Number(a === learner) - Number(b === learner));
  await sim.addNode();
  for (const machine of [mistaken, other]) await sim.do(machine.shutDown());
  const impostor = await sim.do(joinAs(sim, mistaken));
  await sim.clock.advance(3000);
  const status = await sim.status();
  t.match(status, { lostPacks: 0, needed: { files: { count: 1, of: [other.name] } } });
  t.same(status.needed.files?.of, [other.name], 'the machine that is only off is named');
  t.match(
    status.nodes.find(({ name }) => name === `${mistaken.name}-old`),
    { state: 'down', replacedBy: mistaken.name },
  );

  await sim.do(joinAs(sim, other));
  await skipDays(sim, 100);
  const { verdict, warnings, lostPacks } = await sim.status();
  t.match(verdict, {
    level: 'danger',
    headline: /^1 file is unreadable without disks of pc-.-old/,
  });
  t.notMatch([verdict.headline, verdict.advice, ...warnings].join(), /switch on/i);
  t.equal(lostPacks, 0);

  mistaken.start();
  await sim.untilStatus(({ health }) => health === 'healthy');
  t.ok(await sim.holds('/f', content));
  t.match(recordOf(sim, mistaken), { name: mistaken.name, standing: 'active' });
  t.match(recordOf(sim, impostor), { name: `${mistaken.name}-2`, standing: 'active' });
  t.ok((await sim.do(sim.store.readEvents())).some(({ kind }) => kind === 'node-reinstated'));
  t.same(sim.errors, []);
});

t.test('an admin undoes a replacement, and a drain from before outlasts one', async (t) => {
  const sim = await SimCluster.start(5, '1+1', { zones: ['a', 'a', 'a', 'b', 'b'] });
  const [off, drained] = sim.machines.slice(3);
  await sim.do(sim.store.drainNode(drained.name, { wait: true }));
  for (const machine of [off, drained]) await sim.do(machine.shutDown());
  await sim.do(joinAs(sim, off));
  const renamed = await sim.do(joinAs(sim, { name: 'renamed', mac: drained.mac }));
  t.match(recordOf(sim, drained), { replacement: { successor: renamed.id } });
  t.equal(recordOf(sim, renamed).name, 'renamed');

  await sim.do(sim.store.undrainNode({ zone: 'b' }));
  t.ok(recordOf(sim, off).replacement, 'undraining a zone leaves its replaced nodes');
  await sim.do(sim.store.undrainNode(`${off.name}-old`));
  t.match(recordOf(sim, off), { name: off.name, standing: 'active', replacement: undefined });
  drained.start();
  await sim.clock.until(() => !recordOf(sim, drained).replacement);
  t.match(recordOf(sim, drained), { name: drained.name, standing: 'draining' });
});

t.test('a storage-only invite takes names, and no member, seat or parity', async (t) => {
  const sim = await SimCluster.start(5);
  const content = await sim.write('/f', 100 * KIB);
  const voters = [...votersOf(sim)];
  const members = sim.followers.slice(0, 2);
  for (const member of members) {
    member.cutPower();
    // The second join replaces the first, so that the count of nodes could creep down.
    const first = await sim.do(joinAs(sim, member, true));
    await sim.clock.advance(2000);
    first.cutPower();
    const fresh = await sim.do(joinAs(sim, member, true));
    t.match(recordOf(sim, fresh), { name: member.name, role: 'storage' });
    await sim.untilStatus(({ packs }) => packs.degraded === 0, 30_000);
  }
  await skipDays(sim, 100);
  const status = await sim.status();
  t.same(votersOf(sim), voters);
  t.same(
    members.map((member) => recordOf(sim, member).standing),
    ['active', 'active'],
  );
  t.match(status, { code: { m: 2 }, writeNeeds: [{ count: 3 }, { kind: 'catalog', count: 3 }] });
  t.match(status.warnings.join(), /Storage-only nodes have replaced these members/);
  t.notMatch(status.verdict.advice, /switch on/i);
  t.ok(await sim.holds('/f', content));

  await sim.do(sim.store.removeNode(members.map((member) => recordOf(sim, member).name)));
  await sim.untilStatus(({ nodes, warnings }) => nodes.length === 5 && warnings.length === 0);
  t.same(sim.errors, []);
});

t.test('a room of PCs with one host name is re-imaged at once', async (t) => {
  const sim = await SimCluster.start(4, '3+3');
  const macs = ['02:88:00:00:00:01', '02:88:00:00:00:02', '02:88:00:00:00:03'];
  const joinAll = (cards: string[]) =>
    sim.do(Promise.all(cards.map((mac) => joinAs(sim, { name: 'lab', mac }))));
  const room = await joinAll(macs);
  await sim.clock.advance(10_000);
  const names = room.map((machine) => recordOf(sim, machine).name);
  t.same(names.toSorted(), ['lab', 'lab-2', 'lab-3']);
  const content = await sim.write('/f', 200 * KIB);

  room.forEach(wipe);
  const [stranger, ...again] = await joinAll([OTHER_MAC, ...macs]);
  t.same(
    again.map((machine) => recordOf(sim, machine).name),
    names,
  );
  t.match(recordOf(sim, stranger).name, /^lab-[4-9]$/);
  await sim.untilStatus(({ health, nodes }) => health === 'healthy' && nodes.length === 8, 40_000);
  t.ok(await sim.holds('/f', content));
  t.same(sim.errors, []);
});

t.test('a cluster with the most nodes makes room by removing a replaced one', async (t) => {
  const sim = await SimCluster.start(4, '1+1');
  const [first, second] = sim.followers;
  wipe(first);
  await sim.do(joinAs(sim, first));
  await sim.untilStatus(({ nodes }) => nodes.length === 4);
  const { context } = sim.leader.node;
  const { secret } = parseInvite(
    await sim.do(sim.store.inviteNode({ uses: MAX_NODES, storageOnly: true })),
  );
  const enrolments = Array.from({ length: MAX_NODES - 5 }, (_, at) => {
    const node = { key: sim.random.bytes(32), signingKey: sim.random.bytes(32), name: `off-${at}` };
    return submit(context, { kind: 'enrolNode', digest: inviteDigest(secret), node }, 'quorum');
  });
  await sim.do(Promise.all(enrolments));

  wipe(second);
  const fresh = await sim.do(joinAs(sim, second));
  t.equal(recordOf(sim, fresh).name, second.name);
  t.equal(recordOf(sim, first).standing, 'removed');
});

t.test('at protocol level 1 a PC that joins again gets a number', async (t) => {
  const release = { protocol: { oldest: 1, newest: 1 }, levelOf };
  const sim = await SimCluster.start(3, 'auto', { release });
  const [old] = sim.followers;
  wipe(old);
  const fresh = await sim.do(joinAs(sim, old));
  t.match(recordOf(sim, old), { name: old.name, standing: 'active' });
  t.equal(recordOf(sim, fresh).name, `${old.name}-2`);
});
