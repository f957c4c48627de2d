import t from 'tap';
import { KIB } from '../../../src/base/limits.js';
import { DAY_MS, MINUTE_MS } from '../../../src/base/values/units.js';
import { openStore } from '../../../src/client/connect.js';
import { SimCluster } from '../../sim/cluster.js';
import type { SimMachine } from '../../sim/machine.js';

const votersOf = (sim: SimCluster) => sim.machines.filter(({ isVoter }) => isVoter);
const termOf = (sim: SimCluster) => sim.leader.node.context.consensus.term;

t.test('dead voters are replaced, so the cluster outlives its first majority', async (t) => {
  const sim = await SimCluster.start(6, '1+1');
  for (let round = 0; round < 3; round++) {
    const { leader } = sim;
    leader.cutPower();
    await sim.clock.until(
      () => (sim.findLeader() && !leader.isVoter && votersOf(sim).length === 3 ? true : false),
      20_000,
    );
    await sim.clock.advance(100);
  }
  t.ok(await sim.holds('/f', await sim.write('/f', KIB)));
});

t.test('the voters never become fewer by themselves', async (t) => {
  const sim = await SimCluster.start(5, '1+2');
  for (const machine of sim.followers.slice(0, 2)) machine.cutPower();
  await sim.clock.advance(5 * MINUTE_MS);
  t.equal(votersOf(sim).length, 5);
});

t.test(
  'a clean shutdown hands over the lead and the vote, and no write waits for a timeout',
  async (t) => {
    const sim = await SimCluster.start(6, '1+1');
    for (let round = 0; round < 3; round++) {
      const { leader } = sim;
      const left = leader.shutDown();
      await sim.clock.advance(20);
      await sim.do(sim.store.mkdir(`/${round}`), 1000);
      await sim.do(left, 2500);
      t.notOk(leader.isVoter);
      t.match(
        (await sim.status()).nodes.find(({ name }) => name === leader.name),
        { state: 'down', saidGoodbye: true },
      );
    }
    const all = sim.machines.filter(({ running }) => running).map((machine) => machine.shutDown());
    await t.resolves(sim.do(Promise.all(all), 3200), 'all at once do not wait for each other');
  },
);

t.test("writes resume within 3 s of a leader's crash, with no spare machine", async (t) => {
  for (let seed = 1; seed <= 8; seed++) {
    const sim = await SimCluster.start(seed % 2 ? 10 : 3, 'auto', { seed });
    await sim.write('/before', KIB);
    await sim.clock.advance(sim.random.below(500));
    sim.leader.cutPower();
    const store = seed > 4 ? sim.store : openStore(sim.session());
    await t.resolves(sim.do(store.writeFile('/after', 'text'), 3000), `seed ${seed}`);
    sim.close();
  }
});

t.test('the lead goes to a clearly better machine, and then stays', async (t) => {
  const sim = await SimCluster.start(3);
  const busy = sim.leader;
  const [idle, other] = sim.followers;
  busy.load = 0.95;
  other.load = 0.4;
  await sim.clock.advance(MINUTE_MS);
  t.equal(sim.leader, busy, 'not for a short burst of work');
  await sim.clock.until(() => sim.findLeader() === idle, 3 * MINUTE_MS);
  const term = termOf(sim);
  for (let minute = 0; minute < 10; minute++) {
    for (const machine of sim.machines) machine.load = 0.1 + 0.4 * sim.random.fraction();
    await sim.clock.advance(MINUTE_MS);
  }
  t.equal(termOf(sim), term);
});

t.test('a vote goes from a machine that is often off to one that stays on', async (t) => {
  const sim = await SimCluster.start(4, '1+1');
  const flighty = sim.followers.find(({ isVoter }) => isVoter)!;
  flighty.cutPower();
  flighty.skewMs = 20 * DAY_MS;
  flighty.start();
  await t.resolves(sim.clock.until(() => !flighty.isVoter && votersOf(sim).length === 3));
});

t.test('slow disks start no election, and a leader whose disk hangs hands over', async (t) => {
  const sim = await SimCluster.start(3);
  const term = termOf(sim);
  for (const machine of sim.machines) machine.syncMs = 2000;
  await sim.write('/f', KIB);
  t.equal(termOf(sim), term);
  for (const machine of sim.followers) machine.syncMs = 2;
  sim.leader.syncMs = DAY_MS;
  await t.resolves(sim.do(sim.store.mkdir('/d'), 10_000));
});

t.test('a voter that hears nothing does not disturb the leader', async (t) => {
  const sim = await SimCluster.start(3);
  const term = termOf(sim);
  const [deaf] = sim.followers;
  sim.lan.intercept = ({ bytes, to }) => (sim.owners.get(to.host) === deaf ? undefined : bytes);
  await sim.clock.advance(MINUTE_MS);
  sim.lan.intercept = ({ bytes }) => bytes;
  await sim.untilStatus(({ nodes }) => nodes.every(({ state }) => state === 'up'));
  t.equal(termOf(sim), term);
});

t.test('a leader that wakes from suspend serves nothing stale as fresh', async (t) => {
  const sim = await SimCluster.start(3);
  const sleeper = sim.leader;
  const reader = openStore(sim.session());
  await sim.write('/f', 1);
  await sim.do(reader.stat('/f'));
  sleeper.pause(10_000, true);
  await sim.write('/f', 2);
  await sim.clock.until(() => !sleeper.running?.clock.isPaused);
  sim.lan.intercept = ({ bytes, from, to }) => {
    const ends = [sim.owners.get(from.host), sim.owners.get(to.host)];
    return ends.includes(sleeper) && !ends.includes(undefined) ? undefined : bytes;
  };
  t.equal((await sim.do(reader.stat('/f'))).version, 2);
});

t.test('a node that enrols and never starts gets no vote', async (t) => {
  const sim = await SimCluster.start(1, '1+1');
  (await sim.do(sim.join(await sim.do(sim.store.inviteNode())))).cutPower();
  await sim.clock.advance(MINUTE_MS);
  t.equal(votersOf(sim).length, 1);
});

for (const [which, choose] of Object.entries({
  leader: (sim: SimCluster) => sim.leader,
  voter: (sim: SimCluster) => sim.followers[0],
  learner: (sim: SimCluster) => sim.followers.find(({ isVoter }) => !isVoter)!,
})) {
  t.test(`a copy of a running ${which} is refused, every time that it starts`, async (t) => {
    const sim = await SimCluster.start(4, '1+1');
    const original = choose(sim);
    const term = termOf(sim);
    const twin: SimMachine = original.clone();
    for (let start = 0; start < 3; start++) {
      twin.start();
      await sim.clock.until(() => !twin.running, 5000);
      t.match(twin.expulsion, /is a copy.*join again with a new invite/);
    }
    await sim.clock.advance(10_000);
    t.ok(await sim.holds('/f', await sim.write('/f', KIB)));
    t.equal(termOf(sim), term);
    t.equal((await sim.status()).nodes.filter(({ state }) => state === 'up').length, 4);
  });
}

t.test('a node that comes back from an old backup is refused', async (t) => {
  const sim = await SimCluster.start(3);
  const [original] = sim.followers;
  const backup = original.clone();
  original.cutPower();
  original.start();
  await sim.clock.advance(3000);
  original.cutPower();
  backup.start();
  await sim.clock.until(() => !backup.running, 5000);
  t.match(backup.expulsion, /an old state/);
});

t.test('a draining voter that is off keeps its vote while its successor is off too', async (t) => {
  const sim = await SimCluster.start(4, '1+1');
  const [learner, voter] = [false, true].map((votes) =>
    sim.followers.find(({ isVoter }) => isVoter === votes)!,
  );
  for (const machine of [learner, voter]) machine.cutPower();
  await sim.clock.advance(5000);
  await sim.do(sim.store.drainNode(voter.name));
  await sim.clock.advance(20_000);
  t.ok(voter.isVoter);
  learner.start();
  await sim.clock.until(() => learner.isVoter && !voter.isVoter);
});

t.test(
  'a leader does not win the lead back from an heir that is still syncing its ballot',
  async (t) => {
    const sim = await SimCluster.start(3, '1+1');
    const old = sim.leader;
    const [successor] = sim.followers;
    await sim.clock.until(() => old.node.context.consensus.handOver(successor.id));
    successor.syncMs = 600;
    await sim.clock.advance(3000);
    t.equal(sim.leader.name, successor.name);
  },
);
