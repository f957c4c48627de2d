/** Real calls are recorded, and then damaged: for every decoder, and for a running cluster. */
import t from 'tap';
import * as c from '../../src/base/codec.js';
import { hasCode, present } from '../../src/base/errors.js';
import { transactionIdFor } from '../../src/base/ids.js';
import { envelopeCodec } from '../../src/node/consensus.js';
import { NO_BYTES } from '../../src/mcast/channel.js';
import { Connection, type Payload } from '../../src/mcast/connection.js';
import { decodeShardHeader, encodeShardHeader } from '../../src/persist/shard-file.js';
import { calls, CONSENSUS_METHOD } from '../../src/protocol/calls.js';
import { invoke } from '../../src/protocol/invoke.js';
import { proposalCodec } from '../../src/protocol/proposal.js';
import { parseInvite } from '../../src/security/invite.js';
import { packsOf } from '../sim/audit.js';
import { SimCluster } from '../sim/cluster.js';
import { damage } from '../sim/damage.js';
import type { SimMachine } from '../sim/machine.js';

const ROUNDS = Number(process.env.ROUNDS ?? 150);
const recorded = new Map<number, { request: Payload; response: Buffer }>();
const { call } = Connection.prototype;
Connection.prototype.call = async function (method, request, signal) {
  const copy = { head: Buffer.from(request.head), body: Buffer.from(request.body) };
  const response = await call.call(this, method, request, signal);
  recorded.set(method, { request: copy, response: Buffer.from(response.head) });
  return response;
};

const sim = await SimCluster.start(3);
const { store, random } = sim;
const [session, upload] = [sim.session(), random.bytes(16)];
await sim.do(store.mkdir('/d'));
const content = await sim.write('/d/kept', 3000);
await sim.holds('/d/kept', content);
await sim.do(store.list('/d').next());
await sim.do(
  Promise.all([store.status(), store.getSettings(), store.setSetting('gc.grace', '2h')]),
);
const { cluster, secret } = parseInvite(await sim.do(store.inviteUser('admin')));
const device = { seed: random.bytes(32), cluster };
const { certificate } = await sim.do(sim.session(device).link.change('joinDevice', { secret }));
await sim.do(session.link.askLeader('findOwnPacks', { upload, nodes: [1], first: 0, end: 9 }));
await sim.do(session.link.change('openTransaction', { upload }));
await sim.do(
  session.link.change('stageExtents', {
    transaction: transactionIdFor(session.key, upload),
    draft: 0,
    extents: [],
  }),
);
await sim.do(session.link.askLeader('ping', {}));
const [source, reader] = sim.followers.map(({ node }) => node.context);
await sim.do(reader.links.call(sim.leader.id, 'findSnapshot', {}));
await sim.do(reader.links.call(source.id, 'readSnapshot', { start: 0, leastSlot: 0 }));
const [pack] = packsOf(source.catalog, '/d/kept');
await sim.do(
  reader.links.call(sim.leader.id, 'adoptPack', {
    pack,
    replaces: pack.id,
    nodes: source.catalog.roster.nodes(),
  }),
);
await sim.do(store.undrainNode('pc-2'));
for (const { bytes } of sim.followers[0].shards.files.values()) bytes[100] ^= 1;
await sim.do(store.verify('/'));
await sim.do(store.scrub({ wait: true }));
await sim.write('/other', 3000);
Connection.prototype.call = call;

const keyOf = (machine: SimMachine) => machine.node.context.identity.channel.publicKey;
const requestOf = (method: number) => present(recorded.get(method)).request;
async function dialLeader(keys = sim.admin): Promise<Connection> {
  const { endpoint } = sim.session(keys);
  endpoint.book.learn({
    key: keyOf(sim.leader),
    addresses: present(sim.leader.running).socket.addresses(),
  });
  return sim.do(endpoint.connect(keyOf(sim.leader)));
}

t.test('every call was recorded', async (t) => {
  t.same(
    Object.entries(calls)
      .filter(([, { method }]) => !recorded.has(method))
      .map(([name]) => name),
    [],
  );
});

t.test('decoders refuse cut and damaged input with an error of ours', async (t) => {
  const decoders = Object.values(calls).flatMap(
    ({ method, request, response }): [(bytes: Buffer) => unknown, Buffer][] => [
      [(bytes) => c.decode<unknown>(request, bytes), requestOf(method).head],
      [(bytes) => c.decode<unknown>(response, bytes), present(recorded.get(method)).response],
    ],
  );
  for (const { value } of sim.leader.log.proposalsFrom(1))
    if (value.kind === 'command')
      decoders.push([(bytes) => c.decode(proposalCodec, bytes), value.command]);
  const { pack, index, packBytes, code, root } = c.decode(
    calls.writeShard.request,
    requestOf(calls.writeShard.method).head,
  );
  decoders.push([decodeShardHeader, encodeShardHeader({ pack, index, packBytes, code, root })]);
  let refused = 0;
  for (const [decode, sample] of decoders) {
    decode(sample);
    const cut = [...sample.keys()].map((length) => sample.subarray(0, length));
    for (const input of [...cut, ...Array.from({ length: ROUNDS }, () => damage(sample, random))]) {
      try {
        decode(input);
      } catch (error) {
        if (!hasCode(error, 'malformed', 'newer-format')) throw error;
        refused++;
      }
    }
  }
  t.ok(refused > 5000, `${refused} refused`);
});

t.test('a guest may only ask the way and join, and a ticket serves only its holder', async (t) => {
  const guest = await dialLeader({ seed: random.bytes(32), cluster });
  for (const [name, { method, audience }] of Object.entries(calls)) {
    if (audience !== 'anyone')
      await t.rejects(
        sim.do(guest.call(method, { head: NO_BYTES, body: NO_BYTES })),
        { code: 'denied' },
        name,
      );
  }
  const borrower = await dialLeader({ ...device, certificate });
  for (const { method } of [calls.readShard, calls.writeShard])
    await t.rejects(sim.do(borrower.call(method, requestOf(method))), { code: 'denied' });
});

t.test('a pack is committed only with true votes of different nodes', async (t) => {
  const user = await dialLeader();
  const commit = c.decode(calls.commitPacks.request, requestOf(calls.commitPacks.method).head);
  const [{ pack, receipts }] = commit.packs;
  const attempt = (voted: (typeof commit.packs)[0]) =>
    sim.do(invoke(user, 'commitPacks', { ...commit, packs: [voted] }));
  await t.rejects(attempt({ pack, receipts: receipts.toReversed() }), {
    message: /no valid receipt/,
  });
  await t.rejects(attempt({ pack, receipts: receipts.slice(0, 2) }), {
    message: /no valid receipt/,
  });
  await t.rejects(
    attempt({ pack: { ...pack, shards: pack.shards.map(() => pack.shards[0]) }, receipts }),
    { message: /on one node/ },
  );
  const { head, body } = requestOf(calls.writeShard.method);
  await t.rejects(
    sim.do(user.call(calls.writeShard.method, { head, body: Buffer.from(body).fill(0, 50, 60) })),
    { code: 'corrupt' },
  );
});

t.test('damaged calls from a user harm no node and no stored file', async (t) => {
  const user = await dialLeader();
  for (const { method } of Object.values(calls)) {
    const { head, body } = requestOf(method);
    for (let round = 0; round < ROUNDS; round++) {
      // Without a fresh request id, a change would only get the first one's outcome.
      const fresh = Buffer.from(head);
      if (
        'request' in
        c.decode<object>(Object.values(calls).find((one) => one.method === method)!.request, head)
      )
        fresh.set(random.bytes(8), 4);
      await sim.do(user.call(method, { head: damage(fresh, random), body })).catch((error) => {
        if (hasCode(error, 'internal', 'unreachable')) throw error;
      });
    }
  }
  user.tell(
    CONSENSUS_METHOD,
    c.encode(envelopeCodec, {
      epoch: 0,
      from: sim.followers[0].id,
      message: { kind: 'refused', promised: 2 ** 50 },
    }),
    false,
  );
  await sim.clock.advance(1000);
  t.same(sim.errors, []);
  t.ok(sim.leader.log.state().promised < 2 ** 50, 'a user has no say in the consensus');
  t.ok(await sim.holds('/d/kept', content));
  await sim.clock.until(
    () =>
      new Set(sim.machines.flatMap(({ running }) => running?.catalog.appliedSlot ?? [])).size === 1,
  );
  t.equal(new Set(sim.machines.map(({ node }) => node.context.catalog.appliedSlot)).size, 1);
});
