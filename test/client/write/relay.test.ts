import t from 'tap';
import * as c from '../../../src/base/codec.js';
import { packIdFor, transactionIdFor } from '../../../src/base/ids.js';
import { MIB } from '../../../src/base/limits.js';
import { Session } from '../../../src/client/cluster/session.js';
import { openStore } from '../../../src/client/connect.js';
import { Connection } from '../../../src/mcast/connection.js';
import { calls, type ResponseOf } from '../../../src/protocol/calls.js';
import { invoke } from '../../../src/protocol/invoke.js';
import { SimCluster } from '../../sim/cluster.js';
import type { Hardware } from '../../sim/network.js';

/** Uploads by relay, in the simulator. Its time is exact, so the bounds here cannot flake. */

const FAST = { megabitsPerSecond: 1000 };
const SLOW = { megabitsPerSecond: 100 };

/** From a new client. `share` is what that has sent, over the size of the file. */
async function upload(sim: SimCluster, bytes: number, hardware?: Partial<Hardware>) {
  const parts = sim.partsOf(sim.admin, hardware);
  const session = new Session(parts);
  const content = sim.random.bytes(bytes);
  const path = `/${sim.clock.nowMs()}`;
  const startMs = sim.clock.nowMs();
  await sim.do(openStore(session).writeFile(path, content));
  const result = {
    share: parts.network.sentBytes / bytes,
    ms: sim.clock.nowMs() - startMs,
    path,
    content,
  };
  await sim.do(session.close());
  return result;
}

/** Has the relays' answers changed on their way, while the work runs. Returns how many there were. */
async function withAnswers(
  change: (answer: ResponseOf<'relayPack'>) => void,
  work: () => Promise<unknown>,
): Promise<number> {
  const { call } = Connection.prototype;
  const { method, response } = calls.relayPack;
  let count = 0;
  Connection.prototype.call = async function (...all) {
    const payload = await call.apply(this, all);
    if (all[0] !== method) return payload;
    const answer = c.decode(response, payload.head);
    change(answer);
    count++;
    return { ...payload, head: c.encode(response, answer) };
  };
  await work().finally(() => (Connection.prototype.call = call));
  return count;
}

t.test(
  'a client whose link is the limit sends little parity, and its data survives m failures',
  async (t) => {
    const sim = await SimCluster.start(4, '2+2', { hardware: FAST });
    const { share, path, content } = await upload(sim, 80 * MIB, SLOW);
    t.ok(share < 1.45, `it has sent ${share} times the file, and directly it would be 2`);
    for (const machine of sim.followers.slice(1)) machine.cutPower();
    t.ok(await sim.holds(path, content));
    t.same(sim.errors, []);
  },
);

t.test("where the nodes' ports are the limit, relays are given up", async (t) => {
  const sim = await SimCluster.start(6, '5+1', { hardware: SLOW });
  const chosen = await upload(sim, 80 * MIB, FAST);
  await sim.set('upload.route', 'direct');
  const direct = await upload(sim, 80 * MIB, FAST);
  t.ok(direct.share > 1.2);
  t.ok(
    chosen.ms < direct.ms + 1200,
    `trying them costs a moment: ${chosen.ms} ms against ${direct.ms}`,
  );
});

t.test('with relays forced', async (t) => {
  const sim = await SimCluster.start(4, '2+2', { storageOnly: 1 });
  await sim.set('upload.route', 'relay');
  const isSafe = async ({ path, content }: { path: string; content: Buffer }) =>
    (await sim.holds(path, content)) &&
    (await sim.do(sim.store.verify(path))).problemCount === 0 &&
    (await sim.status()).tolerates === 2;

  await t.test('a pack is sent once', async (t) => {
    const stored = await upload(sim, MIB);
    t.ok(stored.share < 1.1);
    t.ok(await isSafe(stored));
  });

  const lies: Record<string, (answer: ResponseOf<'relayPack'>) => void> = {
    'a forged receipt': ({ receipts }) => void (receipts[1].receipt[0] ^= 1),
    'receipts in the wrong order': ({ receipts }) => void receipts.reverse(),
    'one receipt too few': ({ receipts }) => void receipts.pop(),
    'one node twice': ({ receipts }) => void (receipts[1] = receipts[0]),
    'blame on everyone': (answer) => {
      answer.failures = answer.receipts
        .splice(0)
        .map(({ node }) => ({ node, code: 'local-io', message: 'No.', isChoked: false }));
    },
  };
  for (const [name, lie] of Object.entries(lies))
    await t.test(`after ${name}, the client sends the pack itself`, async (t) => {
      const count = await withAnswers(lie, async () => {
        const stored = await upload(sim, MIB);
        t.ok(stored.share > 3);
        t.ok(await isSafe(stored));
      });
      t.equal(count, 1);
    });

  await t.test('a relay that codes wrongly is found out, though all holders sign', async (t) => {
    const codecs = sim.machines.flatMap((machine) =>
      machine.isMember ? machine.node.context.codec : [],
    );
    const honest = codecs.map(({ compute }) => compute);
    codecs.forEach((codec, at) => {
      codec.compute = async (code, work) => {
        await honest[at](code, work);
        for (const target of work.targets.values()) target[0] ^= 1;
      };
    });
    const stored = await upload(sim, MIB);
    codecs.forEach((codec, at) => (codec.compute = honest[at]));
    t.ok(stored.share > 3);
    t.ok(await isSafe(stored));
  });

  await t.test(
    'a relay wants the ticket of its caller, and takes on no unbounded work',
    async (t) => {
      const session = sim.session();
      const connection = await sim.dial(sim.followers[0]);
      const upload = sim.random.bytes(16);
      const { ticket } = await sim.do(session.link.change('openTransaction', { upload }));
      const pack = packIdFor(transactionIdFor(session.key, upload), 0);
      const request = {
        ticket,
        pack,
        code: { codec: 'ronomon', k: 1, m: 3 },
        holders: sim.machines.map(({ id }) => id),
      };
      const relay = (on: Connection, bytes: number, more = {}) =>
        sim.do(invoke(on, 'relayPack', { ...request, ...more }, { body: Buffer.alloc(bytes) }));
      t.equal((await relay(connection, 1000)).receipts.length, 4);
      await t.rejects(
        relay(await sim.dial(sim.followers[0], (await sim.login('ann')).keys), 1000),
        { code: 'denied' },
      );
      await t.rejects(relay(connection, 7 * MIB), { code: 'invalid-argument' });
      await t.rejects(relay(connection, 1000, { holders: [1, 1, 1, 1] }), {
        code: 'invalid-argument',
      });
    },
  );
  t.same(sim.errors, []);
});
