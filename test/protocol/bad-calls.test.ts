import t from 'tap';
import * as c from '../../src/base/codec.js';
import { hasCode, present } from '../../src/base/errors.js';
import { NO_BYTES } from '../../src/mcast/channel/channel.js';
import type { Connection } from '../../src/mcast/connection.js';
import { MAX_INLINE_BYTES } from '../../src/mcast/channel/frames.js';
import { envelopeCodec } from '../../src/node/log/envelope.js';
import { calls, CONSENSUS_METHOD } from '../../src/protocol/calls.js';
import type { Audience } from '../../src/protocol/calls/declare.js';
import { invoke } from '../../src/protocol/invoke.js';
import { damage } from '../sim/damage.js';
import { recordCalls } from './recording.js';

/** Real calls are recorded, and then damaged or made by the wrong caller. */

const ROUNDS = Number(process.env.ROUNDS ?? 150);
const { sim, content, recorded, requestOf } = await recordCalls();
const { random } = sim;
const dialLeader = (keys = sim.admin) => sim.dial(sim.leader, keys);

t.test('no two calls share a number', async (t) => {
  const methods = Object.values(calls).map(({ method }) => method);
  t.same(
    methods.filter((method, at) => methods.indexOf(method) < at),
    [],
  );
});

t.test('every call was recorded', async (t) => {
  t.same(
    Object.entries(calls)
      .filter(([, { method }]) => !recorded.has(method))
      .map(([name]) => name),
    [],
  );
});

t.test('every call is refused to every kind of caller that it is not for', async (t) => {
  const alice = await sim.login('alice');
  const storage = present(sim.machines.find(({ isMember }) => !isMember));
  const callers: [string, () => Promise<Connection>, Audience[]][] = [
    ['a guest', () => dialLeader({ seed: random.bytes(32), cluster: sim.admin.cluster }), []],
    ['a user', () => dialLeader(alice.keys), ['enrolled', 'user']],
    ['an admin', () => dialLeader(), ['enrolled', 'user', 'admin']],
    [
      'a storage-only node',
      () => sim.do(storage.node.context.endpoint.connect(sim.leader.node.context.endpoint.key)),
      ['enrolled', 'node'],
    ],
  ];
  // Spelt out, so that opening a call to more callers is a change to this test too.
  const audiences = Object.entries(calls).map(([name, { audience }]) => [name, audience] as const);
  const named = (wanted: Audience) =>
    audiences.flatMap(([name, audience]) => (audience === wanted ? name : []));
  t.same(named('anyone'), [
    'locate',
    'joinNode',
    'joinDevice',
    'admitToken',
    'rescueAdmin',
    'kerberosService',
    'kerberosOffer',
    'kerberosProve',
  ]);
  t.same(named('member'), [
    'findSnapshot',
    'readSnapshot',
    'adoptPack',
    'mendPack',
    'enrolPrincipal',
    'digestCatalog',
    'proposeRepair',
    'tradeSamples',
  ]);
  t.same(
    new Set(named('admin')),
    new Set([
      'setSetting',
      'setStanding',
      'requestScrub',
      'requestCollection',
      'preview',
      'previewStandings',
      'setStandings',
      'previewPolicy',
      'setPolicy',
      'listUsers',
      'listGrants',
      'readAudit',
    ]),
  );
  for (const [who, dial, allowed] of callers) {
    const admitted: string[] = [];
    for (const [name, { method, audience }] of Object.entries(calls)) {
      if (audience === 'anyone' || allowed.includes(audience)) continue;
      // Anew, since a channel is closed after many refusals.
      const connection = await dial();
      const error = await sim
        .do(connection.call(method, { ...requestOf(method), body: NO_BYTES }))
        .catch((failure) => failure);
      // A guest's long message does not get as far as the check.
      const isTooLong =
        who === 'a guest' &&
        requestOf(method).head.length > MAX_INLINE_BYTES &&
        error instanceof Error;
      if (!hasCode(error, 'denied') && !isTooLong) admitted.push(name);
    }
    t.same(admitted, [], who);
  }
});

t.test("a user who repeats an admin's calls gets nothing from them", async (t) => {
  const borrower = await dialLeader((await sim.login('mallory')).keys);
  for (const name of [
    'stat',
    'list',
    'findContent',
    'checkWrite',
    'changeAccess',
    'checkToken',
    'commitPacks',
    'listVersions',
    'publish',
    'readShard',
    'writeShard',
    'checkShard',
    'findPortal',
  ] as const)
    await t.rejects(
      sim.do(borrower.call(calls[name].method, requestOf(calls[name].method))),
      { code: 'denied' },
      name,
    );
  const asked = c.decode(calls.listLocks.request, requestOf(calls.listLocks.method).head);
  t.same((await sim.do(invoke(borrower, 'listLocks', asked))).locks, []);
});

t.test('a pack is committed only with true receipts of different nodes', async (t) => {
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
      await sim.clock.advance(1);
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
  // Damage can turn an admin's call into a valid removal.
  const enrolled = sim.leader.node.context.catalog.nodes.members();
  const members = sim.machines.filter(({ id }) => enrolled.some((node) => node.id === id));
  await sim.clock.until(
    () => new Set(members.flatMap(({ running }) => running?.catalog.appliedSlot ?? [])).size === 1,
  );
  t.equal(new Set(members.map(({ node }) => node.context.catalog.appliedSlot)).size, 1);
});
