/** What clients cost a cluster that has no leader. */
import t from 'tap';
import { openStore } from '../../../src/client/connect.js';
import { decodeNotice, encodeNotice, Kind } from '../../../src/mcast/datagram.js';
import { parseInvite } from '../../../src/security/invite.js';
import { SimCluster } from '../../sim/cluster.js';

const sim = await SimCluster.start(20, '3+1');
const { discovery } = sim.admin.cluster;
const invite = await sim.do(sim.store.inviteNode());
const { nodes } = await sim.status();
const roleOf = ({ name }: { name: string }) => nodes.find((node) => node.name === name)?.role;
const voters = sim.machines.filter((machine) => roleOf(machine) !== 'learner');
const learners = sim.machines.filter((machine) => roleOf(machine) === 'learner');

// Only the last learner has the folder, once the voters are off.
for (const { running } of learners.slice(0, -1)) running!.socket.isPlugged = false;
await sim.do(sim.store.mkdir('/latest'));
await sim.clock.advance(3000);
for (const machine of voters) machine.cutPower();
for (const { running } of learners) running!.socket.isPlugged = true;
await sim.clock.advance(5000);
const nodeHosts = new Set(learners.map(({ running }) => running!.socket.address.host));

/** How many nodes the clients dial during the work. */
async function dialledDuring(work: () => Promise<unknown>, hidesSlots = false): Promise<number> {
  const dialled = new Set<string>();
  sim.lan.intercept = ({ bytes, from, to }) => {
    const notice = bytes[2] === Kind.notice ? decodeNotice(bytes, discovery) : undefined;
    if (notice?.kind === 'dial' && !nodeHosts.has(from.host)) dialled.add(to.host);
    return hidesSlots && notice?.kind === 'hello'
      ? encodeNotice({ ...notice, appliedSlot: undefined }, discovery)
      : bytes;
  };
  await work();
  return dialled.size;
}

t.test('a joining node that is turned away dials few members', async (t) => {
  const { cluster, secret } = parseInvite(invite);
  const guest = sim.session({ seed: sim.random.bytes(32), cluster });
  const request = { secret, name: 'new', signingKey: sim.random.bytes(32) };
  const count = await dialledDuring(() =>
    t.rejects(sim.do(guest.link.change('joinNode', request)), { code: 'unavailable' }),
  );
  t.ok(count <= 6, `${count} of ${learners.length}`);
});

t.test('a lookup finds the freshest member, and dials few others', async (t) => {
  const stat = async () =>
    t.match(await sim.do(openStore(sim.session()).stat('/latest')), { stale: true });
  const count = await dialledDuring(stat);
  t.ok(count <= 6, `${count} of ${learners.length}`);
  t.equal(await dialledDuring(stat, true), learners.length, 'all, if their hellos tell no slot');
});

t.test('a client that keeps running reaches members that have lost power meanwhile', async (t) => {
  const small = await SimCluster.start(5, '11+2', { storageOnly: 8 });
  const content = await small.write('/kept', 100_000);
  t.ok(await small.holds('/kept', content));
  for (const machine of small.machines.slice(0, 5)) machine.cutPower();
  for (const machine of small.machines.slice(3, 5)) machine.start();
  await small.clock.advance(10_000);
  t.match(await small.do(small.store.stat('/kept')), { stale: true });
});
