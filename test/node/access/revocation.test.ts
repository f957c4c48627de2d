/** Tickets, revocation, the rotation of keys and rate limits, against clients and nodes that do not play along. */
import t from 'tap';
import { hasCode, present } from '../../../src/base/errors.js';
import { KIB, MIB } from '../../../src/base/limits.js';
import { DAY_MS, MINUTE_MS } from '../../../src/base/values/units.js';
import { Session } from '../../../src/client/cluster/session.js';
import { openStore } from '../../../src/client/connect.js';
import { Broadcaster } from '../../../src/mcast/broadcaster.js';
import { Kind } from '../../../src/mcast/datagram.js';
import type { NodeKeys } from '../../../src/node/disk/data-folder.js';
import { invoke } from '../../../src/protocol/invoke.js';
import { certify } from '../../../src/security/credentials.js';
import { authorityFrom, identityFrom } from '../../../src/security/keys.js';
import { TICKET_LIFE_MS, tickets } from '../../../src/security/tickets.js';
import { SimCluster } from '../../sim/cluster.js';
import { flipBit } from '../../sim/damage.js';
import type { SimMachine } from '../../sim/machine.js';
import type { Packet } from '../../sim/network.js';

/** Alice has a file, and has kept a ticket for it. `readEverywhere` gives each holder's answer to that. */
async function lab(members = 3, storageOnly = 1) {
  const sim = await SimCluster.start(members, '10+1', { storageOnly });
  const alice = await sim.login('alice');
  await sim.do(alice.store.writeFile('/home/alice/f', sim.random.bytes(100 * KIB)));
  const { entry } = await sim.do(alice.session.link.lookup('stat', { path: '/home/alice/f' }));
  const {
    packs: [{ pack, ticket }],
  } = await sim.do(
    alice.session.link.lookup('findContent', {
      reader: 1,
      ranges: [{ version: entry.version!.id, start: 0, end: 1 }],
    }),
  );
  const readEverywhere = async (keys: NodeKeys, shown = ticket) => {
    const answers = new Set<string>();
    for (const [index, { node }] of pack.shards.entries()) {
      const machine = present(sim.machines.find(({ id }) => id === node));
      if (!machine.running) continue;
      const read = invoke(await sim.dial(machine, keys), 'readShard', {
        ticket: shown,
        pack: pack.id,
        index,
        start: 0,
        end: 9,
      });
      answers.add(
        await sim.do(read).then(
          () => 'read',
          ({ code }) => code,
        ),
      );
    }
    return [...answers].sort();
  };
  return { sim, alice, pack, ticket, readEverywhere };
}

const helloKeysOf = (sim: SimCluster) =>
  new Set(
    sim.machines.flatMap(
      ({ running }) => running?.node?.context.trust.trustList.helloKey?.toString('hex') ?? [],
    ),
  );

async function remove(sim: SimCluster, machine: SimMachine) {
  machine.cutPower();
  await sim.clock.advance(5000);
  await sim.do(sim.store.removeNode(machine.name));
}

/** A member's keys, made with a seed that has leaked. */
function forgedMember(sim: SimCluster, clusterSeed: Buffer, id: number): NodeKeys {
  const seed = sim.random.bytes(32);
  const authority = authorityFrom(clusterSeed);
  const certificate = certify(
    { key: identityFrom(seed).channel.publicKey, role: 'member', id },
    authority,
  );
  return { seed, certificate, cluster: { ...sim.admin.cluster, authority: authority.publicKey } };
}

t.test('no node takes a ticket that is borrowed, altered or expired', async (t) => {
  const { sim, alice, ticket, readEverywhere } = await lab();
  t.same(await readEverywhere(alice.keys), ['read']);
  t.same(
    await readEverywhere((await sim.login('alice')).keys),
    ['denied'],
    'even from another device of hers',
  );
  t.same(await readEverywhere(alice.keys, flipBit(ticket, sim.random, 64)), ['denied']);
  await sim.clock.advance(TICKET_LIFE_MS + 1000);
  t.same(await readEverywhere(alice.keys), ['ticket-expired']);
  for (const member of sim.machines.slice(0, 2)) member.cutPower();
  await sim.clock.advance(15_000);
  t.same(await readEverywhere(alice.keys), ['ticket-expired'], 'nor without a leader');
});

t.test('a long download renews its tickets, and ends when the right to them does', async (t) => {
  const sim = await SimCluster.start(2);
  const { store } = await sim.login('alice');
  const content = await sim.write('/big', 30 * MIB);
  await sim.do(sim.store.access.grant('user:alice', 'read', '/big'));
  const slowly = async (meanwhile: () => Promise<unknown>) => {
    const stream = store.createReadStream('/big')[Symbol.asyncIterator]();
    const blocks = [(await sim.do(stream.next())).value];
    await sim.do(meanwhile());
    await sim.clock.advance(TICKET_LIFE_MS + MINUTE_MS);
    for (let next; !(next = await sim.do(stream.next())).done;) blocks.push(next.value);
    return Buffer.concat(blocks);
  };
  t.ok(content.equals(await slowly(async () => undefined)));
  await t.rejects(
    slowly(() => sim.store.access.revoke('user:alice', '/big')),
    { code: 'denied' },
  );
});

t.test(
  'a disabled user is shut out of every node within seconds, whatever tickets she holds',
  async (t) => {
    const { sim, alice, readEverywhere } = await lab(5, 2);
    const [before] = helloKeysOf(sim);
    const open = await sim.dial(sim.machines[6], alice.keys);
    await sim.do(invoke(open, 'ping', {}));
    await sim.do(sim.store.access.disableUser('alice'));
    await sim.clock.advance(2000);
    t.ok(open.channel.isClosed);
    t.same(await readEverywhere(alice.keys), ['denied', 'revoked']);
    await t.rejects(sim.do(alice.store.readFile('/home/alice/f')), {
      code: 'revoked',
      message: /alice has been disabled/,
    });
    t.equal(helloKeysOf(sim).size, 1);
    t.notOk(helloKeysOf(sim).has(before));

    await sim.do(sim.store.access.enableUser('alice'));
    await sim.clock.advance(2000);
    t.equal((await sim.do(alice.store.readFile('/home/alice/f'))).length, 100 * KIB);
  },
);

t.test('nodes that were off learn of it from any member, with no leader', async (t) => {
  const { sim, alice, readEverywhere } = await lab(5, 1);
  const witness = sim.machines[1];
  const absent = [sim.machines[4], sim.machines[5]];
  for (const machine of absent) machine.cutPower();
  await sim.clock.advance(15_000);
  await sim.do(sim.store.access.disableDevice(2));
  await sim.clock.advance(1000);
  for (const machine of sim.machines)
    if (machine.running && machine !== witness) machine.cutPower();
  for (const machine of absent) machine.start();
  await sim.clock.advance(5000);
  t.equal(sim.findLeader(), undefined);
  t.notOk((await readEverywhere(alice.keys)).includes('read'));
});

t.test('a member that is cut off for longer than stale.limit serves only admins', async (t) => {
  const { sim, alice } = await lab(3, 0);
  await sim.set('stale.limit', '1d');
  await sim.clock.advance(1000);
  const [last] = sim.followers;
  for (const machine of sim.machines) if (machine !== last) machine.cutPower();
  t.match(await sim.do(alice.store.stat('/home/alice/f')), { stale: true });
  last.cutPower();
  last.skewMs = 2 * DAY_MS;
  last.start();
  await t.rejects(sim.do(alice.store.stat('/home/alice/f')), {
    message: /no leader for 2d.*stale.limit/,
  });
  await t.resolves(sim.do(sim.store.stat('/home/alice/f')));
});

t.test("a disabled device's claim to lead is not believed over the leader's", async (t) => {
  const { sim, alice } = await lab(3, 0);
  const liar = new Session({
    ...sim.partsOf(alice.keys),
    trustList: alice.session.trust.trustList,
  });
  const isBelieved = async () => {
    const client = sim.session();
    await sim.do(client.link.lookup('stat', { path: '/' }));
    let claim: number | undefined;
    client.endpoint.discovery.watch(({ key, term }) => key.equals(liar.key) && (claim = term));
    liar.endpoint.discovery.termAsLeader = () => 2 ** 40;
    for (const { network } of [sim.leader.node.context.endpoint, liar.endpoint]) {
      client.endpoint.discovery.queryOnly(network.addresses());
      await sim.clock.advance(100);
    }
    liar.endpoint.discovery.termAsLeader = undefined;
    await t.resolves(sim.do(client.link.lookup('stat', { path: '/' })));
    return claim !== undefined;
  };
  t.equal(await isBelieved(), true);
  await sim.do(sim.store.access.disableUser('alice'));
  t.equal(await isBelieved(), false);
});

t.test('what a removed member knew is good for nothing', async (t) => {
  const { sim, alice, pack, readEverywhere } = await lab(6, 1);
  await sim.clock.advance(10_000);
  const victim = present(sim.followers.find((one) => one.isVoter));
  const { catalog, authority, identity } = victim.node.context;
  const leaked = present(catalog.keyring.seed());
  const groupKey = authority.groupKey;
  const sleeper = await sim.dial(sim.leader, forgedMember(sim, leaked, 99));
  await t.resolves(sim.do(invoke(sleeper, 'findSnapshot', {})), 'before the removal, it can forge');

  const overheard: Buffer[] = [];
  const spy = new Broadcaster({ clock: sim.clock, random: sim.random, network: sim.lan.attach() });
  spy.subscriber = { key: () => groupKey, onMessage: (message) => overheard.push(message) };
  sim.lan.intercept = ({ bytes }) => (
    bytes[2] === Kind.broadcast && spy.onDatagram(Buffer.from(bytes)),
    bytes
  );
  await sim.do(sim.store.mkdir('/before-removal'));
  await remove(sim, victim);
  t.match(sim.warnings, [/invite that it came with is still good/]);
  await sim.do(sim.store.mkdir('/after-removal'));
  await sim.clock.advance(2000);
  const heard = Buffer.concat(overheard);
  const seed = present(sim.leader.node.context.catalog.keyring.seed());
  t.same(
    [
      heard.includes('before-removal'),
      heard.includes('after-removal'),
      heard.includes(seed),
      seed.equals(leaked),
    ],
    [true, false, false, false],
  );

  t.ok(sleeper.channel.isClosed);
  const forged = tickets.issue(
    {
      issuer: victim.id,
      callerKey: alice.session.key,
      access: 'read',
      scope: pack.id,
      expiresAtMs: sim.clock.wallMs() + MINUTE_MS,
      isLeaderless: false,
    },
    identity.signing,
  );
  t.same(await readEverywhere(alice.keys, forged), ['ticket-expired']);
  for (const keys of [
    victim.keys,
    forgedMember(sim, leaked, 99),
    forgedMember(sim, leaked, sim.leader.id),
  ]) {
    await t.rejects(
      sim.do(invoke(await sim.dial(sim.leader, keys), 'readSnapshot', { start: 0, minSlot: 0 })),
      { code: /denied|revoked/ },
    );
    await t.rejects(sim.do(invoke(await sim.dial(sim.machines[6], keys), 'ping', {})), {
      code: 'denied',
    });
  }

  const slot = catalog.appliedSlot;
  victim.start();
  await sim.clock.until(() => victim.expulsion !== undefined);
  t.ok(victim.log.state().chosen <= slot, 'it is sent no more of the log');
  t.same(sim.errors, []);
});

t.test(
  'machines and invites from before several rotations still get in, though all members are new',
  async (t) => {
    const { sim, alice } = await lab(3, 1);
    const first = sim.machines.slice(0, 3);
    const storage = sim.machines[3];
    const forNode = await sim.do(sim.store.inviteNode({ uses: 9 }));
    const forUser = await sim.do(sim.store.inviteUser('bob'));
    const { trustList } = alice.session.trust;
    await sim.set('repair.after', '0s');
    storage.cutPower();
    for (const old of first) {
      await sim.addNode(forNode);
      await sim.clock.advance(20_000);
      await sim.do(sim.store.removeNode(old.name));
      await sim.clock.until(() => old.expulsion !== undefined);
    }
    storage.start();
    await sim.untilStatus(({ nodes }) => nodes.every(({ offload }) => offload));
    const laptop = new Session({ ...sim.partsOf(alice.keys), trustList });
    t.equal((await sim.do(openStore(laptop).readFile('/home/alice/f'))).length, 100 * KIB);
    t.same(laptop.trust.authority, sim.leader.node.context.trust.authority);
    await t.resolves(sim.do((await sim.login(forUser)).store.writeFile('/home/bob/f', 'x')));
    t.same(sim.errors, []);
  },
);

t.test(
  'a recovery from a member that missed a rotation is followed by those that did not',
  async (t) => {
    const { sim, alice } = await lab(5, 1);
    await sim.clock.advance(5000);
    const [survivor, victim] = sim.followers.filter((one) => one.isMember && !one.isVoter);
    await sim.do(sim.store.drainNode(victim.name, { wait: true }));
    await sim.clock.advance(20_000);
    survivor.log.sync();
    survivor.cutPower();
    await remove(sim, victim);
    const client = sim.session(alice.keys);
    await sim.do(client.link.lookup('stat', { path: '/' }));
    const others = sim.machines.filter(({ running }) => running);
    for (const machine of others) machine.cutPower();
    await sim.do(survivor.recover());
    for (const machine of [survivor, ...others]) machine.start();
    await sim.clock.advance(30_000);
    t.equal((await sim.do(openStore(client).readFile('/home/alice/f'))).length, 100 * KIB);
    t.same(
      others.map(({ expulsion }) => expulsion),
      others.map(() => undefined),
    );
  },
);

t.test("a stranger's node is no member, though it knows how to find the cluster", async (t) => {
  const { sim } = await lab();
  const stranger = forgedMember(sim, sim.random.bytes(32), sim.followers[0].id);
  const connection = await sim.dial(sim.leader, stranger);
  const member = {
    run: { number: 9, token: 9 },
    epoch: 0,
    signingKey: Buffer.alloc(32),
    name: 'evil',
  };
  t.same((await sim.do(invoke(connection, 'locate', { member }))).contacts, []);
  await t.rejects(sim.do(invoke(connection, 'readSnapshot', { start: 0, minSlot: 0 })), {
    code: 'denied',
  });
  await t.rejects(
    sim.do(
      invoke(connection, 'joinNode', {
        request: Buffer.alloc(16),
        secret: Buffer.alloc(16),
        signingKey: Buffer.alloc(32),
        name: 'evil',
      }),
    ),
    { code: 'denied' },
  );
  t.equal((await sim.status()).nodes.length, 4);

  const calls: number[] = [];
  const poser = sim.session(stranger);
  poser.endpoint.serve(
    {
      onRequest: async ({ method }) => (calls.push(method), Promise.reject(new Error())),
      onTell: () => undefined,
    },
    () => 2 ** 40,
  );
  const client = new Session({
    ...sim.partsOf(sim.admin),
    peers: async () => poser.endpoint.network.addresses(),
  });
  await t.resolves(sim.do(openStore(client).writeFile('/f', 'secret')));
  t.same(calls, [], 'and a client tells it nothing');
});

t.test('replayed and altered datagrams change nothing', async (t) => {
  const { sim, alice } = await lab();
  const captured: Packet[] = [];
  sim.lan.intercept = (packet) => (
    captured.push({ ...packet, bytes: Buffer.from(packet.bytes) }),
    packet.bytes
  );
  const { store } = await sim.login('alice');
  await sim.do(store.mkdir('/home/alice/once'));
  await sim.do(store.remove('/home/alice/once'));
  await sim.do(store.remove('/home/alice/f'));
  sim.lan.intercept = ({ bytes }) => bytes;
  await sim.do(alice.store.writeFile('/home/alice/f', 'new'));
  const changes = () =>
    sim.leader.node.context.catalog.audit.read({ sinceMs: 0, isRefusedOnly: false }, 1e9, 1)
      ?.rows[0];
  const last = changes();
  const { ignored } = sim.leader.node.context.endpoint;
  const ignoredBefore = ignored.foreign;
  for (const { bytes, from, to } of captured) {
    const socket = sim.lan.sockets.get(from.host) ?? sim.lan.attach();
    for (const copy of [bytes, flipBit(bytes, sim.random)]) socket.send(Buffer.from(copy), to);
    await sim.clock.advance(1);
  }
  await sim.clock.advance(3000);
  t.ok(ignored.foreign > ignoredBefore + 20);
  t.same(changes(), last);
  t.equal(String(await sim.do(alice.store.readFile('/home/alice/f'))), 'new');
});

t.test(
  'a user over the rate limit is refused on all her devices, while another is served',
  async (t) => {
    const { sim, alice } = await lab(3, 0);
    const bob = await sim.login('bob');
    const connections = [
      await sim.dial(sim.leader, alice.keys),
      await sim.dial(sim.leader, (await sim.login('alice')).keys),
    ];
    const counts = { served: 0, limited: 0 };
    let isFlooding = true;
    const flood = async (at: number) => {
      while (isFlooding)
        await invoke(connections[at % 2], 'status', { stale: true }).then(
          () => counts.served++,
          (error) => (counts.limited += Number(hasCode(error, 'rate-limited'))),
        );
    };
    const startMs = sim.clock.nowMs();
    const floods = Array.from({ length: 8 }, (_, at) => flood(at));
    await sim.clock.until(() => counts.limited > 1000);
    for (let count = 0; count < 5; count++)
      await t.resolves(sim.do(bob.store.writeFile('/home/bob/f', 'x'), 100));
    isFlooding = false;
    await sim.do(Promise.all(floods));
    t.ok(counts.served <= 401 + (sim.clock.nowMs() - startMs) / 10, JSON.stringify(counts));
    await t.resolves(
      sim.do(Promise.all(Array.from({ length: 50 }, () => alice.store.status()))),
      'the library slows down and gets through',
    );
    t.match(await sim.do(sim.store.access.audit({ refusedOnly: true }).next()), {
      value: { user: 'alice', refusal: /rate/ },
    });
  },
);
