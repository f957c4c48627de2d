import assert from 'node:assert/strict';
import t from 'tap';
import type { Test } from 'tap';
import { sleep } from '../../../src/base/clock.js';
import { KIB, MIB } from '../../../src/base/limits.js';
import { openStore } from '../../../src/client/connect.js';
import { PackReader } from '../../../src/client/read/pack-reader.js';
import { Session } from '../../../src/client/cluster/session.js';
import type { NodeKeys } from '../../../src/node/disk/data-folder.js';
import { SimCluster } from '../../sim/cluster.js';
import { NO_FAULTS } from '../../sim/network.js';

/** Several viewers of one file, on ports of 100 Mbit/s. All times are the simulator's. */

const PORT = { megabitsPerSecond: 100, portQueueBytes: 256 * KIB };
const sim = await SimCluster.start(5, '3+2', { hardware: PORT });
const content = await sim.write('/video', 20 * MIB);
const nodeBytes = () =>
  sim.machines.reduce((sum, { running }) => sum + (running?.socket.sentBytes ?? 0), 0);

interface Plan {
  afterMs?: number;
  megabitsPerSecond?: number;
  keys?: NodeKeys;
  pauseMs?: number;
  diesAfterMs?: number;
  onHost?: (host: string) => void;
}

/** Each viewer's time from its own start, and what the nodes have sent as a multiple of the file. */
async function watch(...plans: Plan[]) {
  const before = nodeBytes();
  const times = await sim.do(
    Promise.all(
      plans.map(
        async ({ afterMs = 0, keys = sim.admin, pauseMs, diesAfterMs, onHost, ...hardware }) => {
          await sleep(sim.clock, afterMs);
          const parts = sim.partsOf(keys, { ...PORT, ...hardware });
          const store = openStore(new Session(parts));
          const startMs = sim.clock.nowMs();
          const blocks = [] as Buffer[];
          onHost?.(parts.network.addresses()[0].host);
          if (diesAfterMs)
            sim.clock.after(
              diesAfterMs,
              () => void parts.network.close().then(() => store.close()),
            );
          try {
            for await (const block of store.createReadStream('/video'))
              if (blocks.push(block) % 16 === 0 && pauseMs) await sleep(sim.clock, pauseMs);
            assert(content.equals(Buffer.concat(blocks)), 'the bytes differ');
          } catch (error) {
            if (!diesAfterMs) throw error;
          }
          await store.close();
          return sim.clock.nowMs() - startMs;
        },
      ),
    ),
  );
  sim.lan.intercept = ({ bytes }) => bytes;
  Object.assign(sim.lan.faults, NO_FAULTS);
  return { times, cost: (nodeBytes() - before) / content.length };
}

const {
  times: [aloneMs],
} = await watch({});
const within = (
  t: Test,
  { times, cost }: { times: number[]; cost: number },
  mostTime: number,
  mostCost: number,
) => {
  const time = Math.max(...times) / aloneMs;
  t.ok(
    time <= mostTime && cost <= mostCost,
    `${time.toFixed(2)} times as long as alone, at ${cost.toFixed(2)} times the file`,
  );
};

t.test('viewers that start together, or nearly, get one transmission', async (t) => {
  within(t, await watch({}, {}, {}, {}, {}), 1.3, 1.35);
  within(t, await watch({}, { afterMs: 30 }, { afterMs: 150 }, { afterMs: 300 }), 1.5, 1.35);
});

t.test('a late viewer catches up by unicast, and holds up nobody', async (t) => {
  within(t, await watch({}, {}, { afterMs: 1000 }), 1.4, 1.9);
});

t.test('players that are seconds apart share what the first has fetched', async (t) => {
  const { cost } = await watch(
    { pauseMs: 1000 },
    { pauseMs: 1000, afterMs: 500 },
    { pauseMs: 1000, afterMs: 700 },
  );
  t.ok(cost < 1.9, `${cost}`);
});

t.test('a slow viewer slows no other, also if it came first', async (t) => {
  for (const afterMs of [0, 1500]) {
    const { times, cost } = await watch(
      { megabitsPerSecond: 20 },
      { afterMs },
      { afterMs },
      { afterMs },
    );
    within(t, { times: times.slice(1), cost }, 1.3, 2.6);
    t.ok(times[0] < 7 * aloneMs, 'and gets its own rate');
  }
});

t.test('a lossy viewer fetches only its gaps', async (t) => {
  let lossy = '';
  sim.lan.intercept = ({ bytes, to }) =>
    to.host === lossy && sim.random.chance(0.05) ? undefined : bytes;
  const { times, cost } = await watch({}, {}, { afterMs: 50, onHost: (host) => (lossy = host) });
  within(t, { times: times.slice(0, 2), cost }, 1.25, 1.4);
});

t.test('when the viewer in front is switched off, another takes over', async (t) => {
  within(
    t,
    await watch({ diesAfterMs: 900 }, { afterMs: 100 }, { afterMs: 100 }, { afterMs: 100 }),
    1.9,
    1.6,
  );
});

t.test('without multicast each viewer fetches its own', async (t) => {
  sim.lan.intercept = ({ bytes, group }) => (group === undefined ? bytes : undefined);
  within(t, await watch({}, {}), 1.2, 2.4);
});

t.test('beacons that arrive without their stream cost little time', async (t) => {
  sim.lan.intercept = ({ bytes, group }) =>
    group !== undefined && bytes.length > 1000 ? undefined : bytes;
  within(t, await watch({}, {}), 1.6, 2.4);
});

t.test('altered parts are never used', async (t) => {
  sim.lan.intercept = ({ bytes, group }) =>
    group !== undefined && bytes.length > 1000 && sim.random.chance(0.002)
      ? Buffer.from(bytes).fill(7, 500, 600)
      : bytes;
  const { readCarefully } = PackReader.prototype;
  PackReader.prototype.readCarefully = () => assert.fail('A stripe has got past its check');
  within(
    t,
    await watch({}, {}).finally(() => (PackReader.prototype.readCarefully = readCarefully)),
    1.4,
    1.4,
  );
});

t.test('one who may not read the file is refused while others watch it', async (t) => {
  const bob = await sim.login('bob');
  const refused = t.rejects(
    sleep(sim.clock, 500).then(() => bob.store.readFile('/video')),
    { code: 'denied' },
  );
  await watch({}, {});
  await refused;
});

t.test('on a switch that floods, the cluster keeps its leader and takes writes', async (t) => {
  const { leader } = sim;
  const waits = [] as number[];
  sim.lan.faults.floodsMulticast = true;
  const writing = (async () => {
    for (let count = 0; count < 5; count++) {
      await sleep(sim.clock, 300);
      const startMs = sim.clock.nowMs();
      await sim.store.writeFile(`/note-${count}`, sim.random.bytes(20_000));
      waits.push(sim.clock.nowMs() - startMs);
    }
  })();
  within(t, await watch({}, {}, {}), 1.3, 1.3);
  await sim.do(writing);
  t.ok(sim.leader === leader && Math.max(...waits) < 200, `${waits.map(Math.round)}`);
});

t.test('with m nodes killed midway, the stream goes on', async (t) => {
  sim.clock.after(700, () => sim.followers.slice(0, 2).forEach((machine) => machine.cutPower()));
  const { times } = await watch({}, {}, {});
  t.ok(Math.max(...times) < 2 * aloneMs, `${times}`);
  t.same(sim.errors, []);
});
