/**
 * One seed: a voter's whole disk is put back to an earlier state, which it cannot tell. It meets the voters that were
 * off meanwhile, and they go on without what the others have acknowledged. Then the two sides meet. Now and then
 * only its files are put back, which it can tell, and then there must be no fork.
 */
import assert from 'node:assert';
import { createHash } from 'node:crypto';
import { hasCode, present } from '../../src/base/errors.js';
import { openStore } from '../../src/client/connect.js';
import { assertCatalogsAgree, trueMargin } from './audit.js';
import { SimCluster } from './cluster.js';
import type { SimMachine } from './machine.js';
import { SeededRandom } from './random.js';
import type { Outcome } from './storm.js';

const SIZES = [0, 1, 700, 20_000, 150_000];

export async function simulateFork(seed: number): Promise<Outcome> {
  const plan = new SeededRandom(`fork ${seed}`);
  const m = plan.pick([1, 1, 2]);
  const sim = await SimCluster.start(2 * m + 1, `${plan.pick([1, 2, 3])}+${m}`, {
    seed,
    retention: plan.chance(0.5) ? { slots: 8, bytes: 1e9 } : undefined,
    storageOnly: plan.pick([0, 0, 2]),
  });
  const digest = createHash('sha1');
  sim.lan.intercept = ({ bytes }) => (digest.update(`${sim.clock.nowMs()}`).update(bytes), bytes);
  try {
    await forkAndMend(sim, m);
    assert.deepEqual(sim.errors, []);
    return { digest: digest.digest('hex'), counts: { forks: Number(sim.hasForked) } };
  } catch (error) {
    throw sim.errors[0] ?? error;
  } finally {
    sim.close();
  }
}

async function forkAndMend(sim: SimCluster, m: number): Promise<void> {
  const { random, clock } = sim;
  /** Every content that was acknowledged, with the path that it was saved at. */
  const saved: [string, Buffer][] = [];
  const work = async (side: string, count: number) => {
    const store = openStore(sim.session());
    for (let at = 0; at < count; at++) {
      const path = random.pick([
        `/${side}/${at}`,
        `/${side}-${at}`,
        `/both-${random.below(2)}`,
        '/old-0',
      ]);
      const content = Buffer.concat([
        Buffer.from(`${side} ${at}`),
        random.bytes(random.pick(SIZES)),
      ]);
      await sim.do(store.writeFile(path, content));
      saved.push([path, content]);
    }
  };
  const switchOn = async (machines: SimMachine[]) => {
    for (const machine of random.sample(machines, machines.length)) {
      if (!machine.running) machine.start();
      await clock.advance(random.pick([0, 300, 4000]));
    }
  };
  const untilWritable = async () => {
    await clock.until(() => sim.findLeader() !== undefined);
    await clock.advance(random.pick([3000, 12_000]));
  };

  await sim.set('gc.grace', random.pick(['0s', '1h']));
  for (let at = 0; at < 2; at++) saved.push([`/old-${at}`, await sim.write(`/old-${at}`, 3000)]);
  const [restored, ...others] = random.sample(
    sim.machines.filter(({ isMember }) => isMember),
    2 * m + 1,
  );
  const first = others.slice(0, m);
  const second = others.slice(m);
  for (const machine of second) machine.cutPower();
  await untilWritable();
  const putBack = restored.backUp();
  await work('first', random.pick([1, 3, 12]));
  await clock.advance(random.pick([0, 11_000]));

  const isKnown = random.chance(0.2);
  sim.trace('fork', `puts back ${restored.name}`);
  for (const machine of [restored, ...first]) machine.cutPower();
  sim.mayFork = !isKnown;
  putBack(isKnown ? 'files' : 'image');
  await switchOn([restored, ...second]);
  if (isKnown) {
    await clock.advance(15_000);
    assert(!sim.findLeader(), 'There is a leader without the voters that remember');
    const { needed } = await sim.status();
    assert.deepEqual(
      needed.quorum?.of.toSorted(),
      first.map(({ name }) => name).sort(),
      'The advice is wrong',
    );
    await switchOn(random.sample(first, present(needed.quorum).count));
  }
  await untilWritable();
  await work('second', random.pick([0, 1, 3, 12]));
  await clock.advance(random.pick([0, 11_000]));

  sim.trace('fork', 'has the sides meet');
  if (random.chance(0.4))
    for (const machine of random.sample([restored, ...second], 1 + random.below(m + 1)))
      machine.cutPower();
  await switchOn(sim.machines);
  const members = [restored, ...others];
  const isMended = () =>
    members.every(({ running }) => {
      const context = running?.node?.context;
      return context?.consensus.isRunRecorded && context.localState.incidents.length === 0;
    });
  await clock.until(isMended).catch(() => assert.fail('The two histories have not become one'));
  await clock.advance(15_000);
  const events = await sim.do(sim.store.readEvents({ limit: 1000 }));
  assert(
    events.some(({ kind }) => kind === (isKnown ? 'metadata' : 'fork')),
    'No event tells of the fork',
  );

  await sim.untilStatus(({ verdict }) => verdict.level === 'safe', 240_000);
  const { packs } = sim.leader.node.context.catalog;
  for (const { id } of packs.facts(0, 1000).filter(({ isOpen }) => !isOpen))
    assert(
      trueMargin(sim, present(packs.get(id))) >= m,
      'It says that it is safe, and shards are missing',
    );
  const slot = () => sim.leader.node.context.catalog.appliedSlot;
  await clock.until(() => members.every(({ running }) => running?.catalog.appliedSlot === slot()));
  assertCatalogsAgree(members.map(({ running }) => present(running).catalog));
  for (const machine of random.sample(sim.machines, m)) machine.cutPower();
  await checkAllAreThere(sim, saved);
}

/** As a version of the file at its path, or of one with a numbered name. */
async function checkAllAreThere(sim: SimCluster, saved: [string, Buffer][]): Promise<void> {
  const { store } = sim;
  for (const [path, content] of saved) {
    let isFound = false;
    for (const name of [path, `${path}#1`, `${path}#2`]) {
      const versions = isFound
        ? []
        : await sim.do(
            store
              .versions(name)
              .catch((error) => (hasCode(error, 'not-found') ? [] : Promise.reject(error))),
          );
      for (const { version, size } of versions)
        isFound ||=
          size === content.length &&
          content.equals(await sim.do(store.readFile(name, { version })));
    }
    assert(isFound, `What was saved as ${path} is lost in the fork`);
  }
}
