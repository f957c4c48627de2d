import { decode } from '../../src/base/codec.js';
import { deferred } from '../../src/base/deferred.js';
import { present } from '../../src/base/errors.js';
import { authenticate } from '../../src/client/cluster/kerberos-login.js';
import { openStore } from '../../src/client/connect.js';
import { lookUp } from '../../src/client/read/listing.js';
import { Connection, type Payload } from '../../src/mcast/connection.js';
import { calls } from '../../src/protocol/calls.js';
import { invoke } from '../../src/protocol/invoke.js';
import { rescues } from '../../src/security/credentials.js';
import { tokenSeed } from '../../src/security/token.js';
import { writeTree } from '../lab/files.js';
import { packsOf } from '../sim/audit.js';
import { SimCluster } from '../sim/cluster.js';

/** A simulated cluster on which every call has been made once, with the bytes of each. */

export async function recordCalls() {
  const recorded = new Map<number, { request: Payload; response: Buffer }>();
  const { call } = Connection.prototype;
  Connection.prototype.call = async function (method, request, signal) {
    const copy = { head: Buffer.from(request.head), body: Buffer.from(request.body) };
    const response = await call.call(this, method, request, signal);
    const earlier = recorded.get(method);
    // The tests need a user's.
    if (method === calls.writeShard.method && decode(calls.writeShard.request, copy.head).round)
      return response;
    // The longest has the most fields.
    if (
      !earlier ||
      copy.head.length + response.head.length >=
        earlier.request.head.length + earlier.response.length
    )
      recorded.set(method, { request: copy, response: Buffer.from(response.head) });
    return response;
  };
  try {
    const sim = await SimCluster.start(3, 'auto', { storageOnly: 1 });
    await letPeopleIn(sim);
    const content = await useFiles(sim);
    await useGateway(sim);
    return {
      sim,
      content,
      recorded,
      requestOf: (method: number) => present(recorded.get(method)).request,
    };
  } finally {
    Connection.prototype.call = call;
  }
}

async function letPeopleIn(sim: SimCluster): Promise<void> {
  const { access } = sim.store;
  const alice = await sim.login('alice', 'staff');
  await sim.do(
    access.grant('role:staff', 'read', '/home', {
      days: 'mon-fri',
      hours: '8-18',
      until: '2099-01-01',
    }),
  );
  await sim.do(access.checkToken(await sim.do(access.createToken({ name: 'tv' }))));
  await sim.do(sim.store.inviteUser('bob'));
  await sim.do(alice.store.stat('/closed')).catch(() => undefined);
  await sim.do(
    Promise.all([
      access.whoami(),
      access.users(),
      access.grants(),
      access.devices(),
      access.invites(),
      access.tokens(),
      access.acl('/home'),
      access.audit().next(),
    ]),
  );

  const { id, identity } = sim.leader.node.context;
  const lost = sim.session({ seed: sim.random.bytes(32), cluster: sim.admin.cluster });
  await sim.do(
    lost.link.change('rescueAdmin', {
      proof: rescues.issue({ node: id, device: lost.key }, identity.signing),
      name: 'new',
    }),
  );

  // Only the calls matter here, so this stands in for Kerberos.
  const [door] = sim.followers;
  const same = (bytes: Buffer) => bytes;
  door.keytab = {
    service: 'lanstore/lab@LAB',
    accept: (reply) => ({ principal: 'carol@LAB', reply, wrap: same, unwrap: same }),
  };
  door.cutPower();
  door.start();
  await sim.clock.advance(3000);
  const keys = { seed: sim.random.bytes(32), cluster: sim.admin.cluster };
  const connection = await sim.dial(door, keys);
  await sim.do(invoke(connection, 'kerberosService', {}));
  await sim.do(
    authenticate(
      sim.session(keys),
      connection,
      { token: sim.random.bytes(40), finish: async (...parts) => parts[3] },
      'pc',
    ),
  );
}

async function useFiles(sim: SimCluster): Promise<Buffer> {
  const { store } = sim;
  const session = sim.session();
  const upload = sim.random.bytes(16);
  await sim.do(store.mkdir('/d'));
  const content = await sim.write('/d/kept', 3000);
  await sim.holds('/d/kept', content);
  await sim.do(store.list('/d').next());
  await sim.do(
    Promise.all([store.status(), store.getSettings(), store.setSetting('gc.grace', '2h')]),
  );
  await sim.do(session.link.askLeader('findOwnPacks', { upload, nodes: [1], first: 0, end: 9 }));
  await sim.do(session.link.change('openTransaction', { upload }));
  await sim.write('/d/gone', 300_000);
  await sim.do(store.appendFile('/d/gone', 'more'));
  await sim.do(store.versions('/d/gone'));
  await sim.do(store.remove('/d/gone'));
  await sim.do(store.trash().next());
  await sim.do(store.gc());
  await sim.do(session.link.askLeader('checkVersions', { versions: [upload] }));
  await sim.do(session.link.askLeader('holdVersions', { reader: 1, versions: [upload] }));
  const [source, reader, storage] = sim.followers.map(({ node }) => node.context);
  await sim.do(reader.links.call(sim.leader.id, 'findSnapshot', {}));
  await sim.do(reader.links.call(source.id, 'readSnapshot', { start: 0, minSlot: 0 }));
  const [pack] = packsOf(source.catalog, '/d/kept');
  await sim.do(
    reader.links.call(sim.leader.id, 'digestCatalog', { table: 'shards', after: [1, 0] }),
  );
  await sim.do(
    reader.links.call(sim.leader.id, 'proposeRepair', {
      command: { kind: 'noteEvents', events: [] },
    }),
  );
  await sim.do(
    reader.links.call(sim.leader.id, 'adoptPack', {
      pack,
      replaces: pack.id,
      nodes: source.catalog.nodes.enrolled(),
    }),
  );
  await sim.do(
    storage.links.call(sim.leader.id, 'confirmSurplus', { shards: [{ pack: pack.id, index: 0 }] }),
  );
  await sim.do(store.undrainNode('pc-2'));
  await sim.do(store.undrainNode(['pc-2']));
  await sim.do(store.previewRetirement(['pc-2'], 'draining'));
  await sim.do(store.canStop('pc-2'));
  await sim.do(store.previewCode('auto'));
  await sim.do(store.previewPolicy('/d', { available: 'best-effort' }));
  await sim.do(store.setPolicy('/d', { available: 'open-hours' }));
  await sim.do(
    Promise.all([store.getPolicy('/d'), store.listPolicies(), store.availability('/d')]),
  );
  // Enough packs that the leader does not mend them all itself.
  for (let count = 0; count < 8; count++) await sim.write(`/d/${count}`, 3000);
  for (const { bytes } of sim.followers[0].shards.files.values()) bytes[100] ^= 1;
  await sim.do(store.verify('/'));
  await sim.do(store.scrub({ wait: true }));
  await sim.set('wake.on-read', 'on');
  await sim.do(session.link.lookup('wakeForRead', { files: [[{ nodes: [1, 2], count: 1 }]] }));
  await sim.set('upload.route', 'relay');
  await sim.write('/other', 3000);
  await sim.do(Promise.all([store.readEvents(), store.readHistory('hour')]));
  return content;
}

async function useGateway(sim: SimCluster): Promise<void> {
  const { store } = sim;
  const session = sim.session();
  const token = sim.random.bytes(16);
  const seed = tokenSeed(await sim.do(store.access.createToken({ name: 'drive' })));
  await sim.do(
    sim.session({ seed, cluster: sim.admin.cluster }).lookup('admitToken', {}, undefined),
  );
  const change = {
    kind: 'take',
    token,
    path: '/d',
    isDeep: true,
    isShared: false,
    owner: 'me',
    lifeMs: 9000,
  } as const;
  await sim.do(session.link.change('changeLock', { change }));
  await sim.do(session.link.lookup('listLocks', { path: '/d', below: true }));
  const { entry } = await sim.do(lookUp(session, { path: '/d' }, session.signal));
  await sim.do(session.link.lookup('listProperties', { ids: [entry.id] }));
  const stop = new AbortController();
  const ready = deferred<unknown>();
  const exposing = openStore(session)
    .expose(writeTree({ a: 'a' }), '/exposed', { signal: stop.signal, onReady: ready.resolve })
    .catch(ready.reject);
  await sim.do(ready.promise);
  await sim.do(store.writeFile('/exposed/b', 'b'));
  await sim.do(store.stat('/exposed/a'));
  stop.abort();
  await sim.do(exposing);
  await sim.do(store.remove('/exposed'));
}
