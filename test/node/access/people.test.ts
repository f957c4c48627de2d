/** Invites, roles, tokens and the audit. */
import t from 'tap';
import { HOUR_MS } from '../../../src/base/values/units.js';
import { Audit } from '../../../src/catalog/users/audit.js';
import { CATALOG_SCHEMA } from '../../../src/catalog/migrations.js';
import type { Access } from '../../../src/client/admin/access.js';
import type { AuditOptions } from '../../../src/client/admin/access-types.js';
import { openDatabase } from '../../../src/persist/sqlite/database.js';
import { Sql } from '../../../src/persist/sqlite/sql.js';
import { invoke } from '../../../src/protocol/invoke.js';
import { rescues } from '../../../src/security/credentials.js';
import { identityFrom } from '../../../src/security/keys.js';
import type { SimMachine } from '../../sim/machine.js';
import { SimCluster } from '../../sim/cluster.js';

const DENIED = { code: 'denied' };

async function skip(sim: SimCluster, durationMs: number) {
  for (const machine of sim.machines) machine.skewMs += durationMs;
  await sim.clock.advance(3000);
}

async function auditOf(sim: SimCluster, options: AuditOptions = {}) {
  const read = async () => {
    const lines = [];
    for await (const { user, action, path, detail, refusal, count } of sim.store.access.audit(
      options,
    ))
      lines.unshift(
        [user ?? '-', refusal && `refused*${count}`, action, path, detail]
          .filter(Boolean)
          .join(' '),
      );
    return lines;
  };
  return sim.do(read());
}

t.test('invites expire, count their uses and can be withdrawn', async (t) => {
  const sim = await SimCluster.start(1);
  const { store } = sim;
  const invite = (options = {}) => sim.do(store.inviteUser('alice', options));
  const twice = await invite({ uses: 2 });
  const brief = await invite({ ttlMs: HOUR_MS });
  const first = await invite();
  const second = await invite();
  await sim.login(twice);
  t.match(await sim.do(store.access.invites()), [
    { admits: 'member' },
    { user: 'alice', used: 1, uses: 2, madeBy: 'admin' },
  ]);
  await sim.login(twice);
  await t.rejects(sim.login(twice), { code: 'denied', message: /used up/ });
  await skip(sim, HOUR_MS);
  await t.rejects(sim.login(brief), { message: /expired.*the cluster's clock says/ });
  await sim.do(store.access.withdrawInvite(first));
  await sim.do(store.access.withdrawInvite((await sim.do(store.access.invites())).at(-1)!.id));
  for (const one of [first, second]) await t.rejects(sim.login(one), { message: /withdrawn/ });
  t.same(
    (await sim.do(store.access.devices())).map(({ user }) => user),
    ['admin', 'alice', 'alice'],
  );
});

t.test('a user administers nothing but their own devices and tokens', async (t) => {
  const sim = await SimCluster.start(1);
  const alice = await sim.login('alice');
  await sim.login('bob');
  const { store } = alice;
  const { access } = store;
  const token = await sim.do(sim.store.access.createToken());
  const attempts: (() => Promise<unknown>)[] = [
    () => store.inviteNode(),
    () => store.inviteNode({ storageOnly: true }),
    () => store.inviteUser('admin'),
    () => store.inviteUser('newcomer'),
    () => store.inviteUser('alice', { roles: ['admin'] }),
    () => access.addUser('alice', { principal: 'bob@LAB' }),
    () => access.addRole('admin', 'alice'),
    () => access.removeRole('admin', 'admin'),
    () => access.disableUser('bob'),
    () => access.enableUser('bob'),
    () => access.setQuota('alice', 'none'),
    () => access.disableDevice(1),
    () => access.enableDevice(2),
    () => access.withdrawInvite(1),
    () => access.revokeToken(1),
    () => access.checkToken(token),
    () => access.user('bob'),
    () => access.users(),
    () => access.audit().next(),
    () => store.setSetting('code', '1+0'),
    () => store.scrub(),
    () => store.drainNode('pc-1'),
  ];
  for (const attempt of attempts) await t.rejects(sim.do(attempt()), DENIED, String(attempt));
  t.same([await sim.do(access.tokens()), await sim.do(access.invites())], [[], []]);

  const phone = await sim.login(await sim.do(store.inviteUser('alice')));
  t.same(
    (await sim.do(access.devices())).map(({ id }) => id),
    [2, 4],
  );
  await sim.do(access.disableDevice(4));
  await t.rejects(sim.do(phone.store.stat('/')), {
    code: 'revoked',
    message: /This device of alice/,
  });
  await t.resolves(sim.do(store.stat('/')));
});

t.test("an admin's invites end with the role, and the last admin stays", async (t) => {
  const sim = await SimCluster.start(1);
  const { access } = sim.store;
  for (const attempt of [
    (one: Access) => one.disableUser('admin'),
    (one: Access) => one.removeRole('admin', 'admin'),
    (one: Access) => one.disableDevice(1),
  ])
    await t.rejects(sim.do(attempt(access)), { message: /no admin who can log in/ });
  const deputy = await sim.login('deputy', 'admin');
  const backDoor = await sim.do(deputy.store.inviteUser('admin'));
  await sim.do(access.removeRole('admin', 'deputy'));
  await t.rejects(sim.login(backDoor), { message: /may no longer invite/ });
  t.match(
    (await sim.do(access.invites())).at(-1),
    { suspended: true },
    'it is still listed, so that it can be withdrawn',
  );
});

t.test(
  'a principal is not replaced by accident, and no spelling hides a path from the audit',
  async (t) => {
    const sim = await SimCluster.start(1);
    const link = (principal: string) => sim.do(sim.store.access.addUser('alice', { principal }));
    await link('alice@LAB');
    await t.rejects(link('other@LAB'), { code: 'exists' });
    await link('');
    await t.resolves(link('other@LAB'));
    await sim.do(
      sim.session().link.change('publish', {
        operations: [{ kind: 'makeFolder', path: '//x/../hidden/.', parents: true }],
        ends: false,
      }),
    );
    t.same(await auditOf(sim, { path: '/hidden' }), ['admin mkdir /hidden']);
  },
);

t.test(
  "only a member's key lets an admin back in, and only the device that it names",
  async (t) => {
    const sim = await SimCluster.start(2, 'auto', { storageOnly: 1 });
    const deputy = await sim.login('deputy', 'admin');
    await sim.do(deputy.store.access.disableUser('admin'));
    const rescue = ({ id, keys }: SimMachine, device?: Buffer) => {
      const { link, key } = sim.session({ seed: sim.random.bytes(32), cluster: keys.cluster });
      return sim.do(
        link.change('rescueAdmin', {
          proof: rescues.issue(
            { node: id, device: device ?? key },
            identityFrom(keys.seed).signing,
          ),
          name: 'new',
        }),
      );
    };
    await t.rejects(rescue(sim.machines[2]), DENIED);
    await t.rejects(rescue(sim.machines[1], sim.random.bytes(32)), DENIED);
    t.match(await rescue(sim.machines[1]), { user: 'admin' });
    t.match(await sim.do(deputy.store.access.user('admin')), { disabled: false, roles: ['admin'] });
    await t.rejects(
      sim.do(sim.store.stat('/')),
      { code: 'revoked' },
      'the devices that were shut out with the user stay out',
    );
  },
);

t.test('a token is stored hashed, and ends by time, by word or with its device', async (t) => {
  const sim = await SimCluster.start(1);
  const { access } = (await sim.login('alice')).store;
  const admin = sim.store.access;
  const make = (options = {}) => sim.do(access.createToken(options));
  const brief = await make({ ttlMs: HOUR_MS, readOnly: true, name: 'tv' });
  const revoked = await make();
  const lasting = await make();
  t.match(await sim.do(admin.checkToken(brief)), { user: 'alice', readOnly: true, name: 'tv' });
  const image = sim.leader.node.context.catalog.image();
  t.notOk(
    image.includes(brief.slice(8)) || image.includes(Buffer.from(brief.slice(8), 'base64url')),
  );
  await sim.do(access.revokeToken(revoked));
  await skip(sim, HOUR_MS);
  for (const token of [brief, revoked, `${lasting}x`, 'x'.repeat(500)])
    await t.rejects(sim.do(access.checkToken(token)), DENIED);
  t.match(await sim.do(access.tokens()), [await sim.do(access.checkToken(lasting))]);
  await sim.do(admin.disableDevice(2));
  await t.rejects(sim.do(admin.checkToken(lasting)), DENIED);
});

t.test('the audit has changes and refusals from every node, and outlasts the leader', async (t) => {
  const sim = await SimCluster.start(3, 'auto', { storageOnly: 1 });
  const { store, keys } = await sim.login('alice');
  await sim.do(sim.store.access.grant('user:alice', 'read', '/home/alice', { days: 'sat' }));
  await sim.do(store.writeFile('/home/alice/a', 'x'));
  await sim.do(store.move('/home/alice/a', '/home/alice/b'));
  await sim.do(store.remove('/home/alice/b'));
  const refused = (work: Promise<unknown>) => t.rejects(sim.do(work), DENIED);
  await refused(store.mkdir('/x'));
  await refused(store.access.addRole('admin', 'alice'));
  await refused(Promise.all([store.stat('/secret'), store.stat('/secret')]));
  await sim.clock.advance(3000);
  const shard = { ticket: Buffer.alloc(80), pack: Buffer.alloc(16), index: 0, start: 0, end: 1 };
  await refused(invoke(await sim.dial(sim.machines[3], keys), 'readShard', shard));
  await sim.clock.advance(3000);
  sim.leader.cutPower();
  await sim.clock.until(() => sim.findLeader() !== undefined);

  t.same(
    (await auditOf(sim, { user: 'alice' })).map((line) => line.replace(/from [\d.]+, /, '')),
    [
      'alice login with an invite',
      'alice put /home/alice/a',
      'alice move /home/alice/a to /home/alice/b',
      'alice remove /home/alice/b',
      'alice refused*1 mkdir /x',
      'alice refused*1 role add admin alice',
      'alice refused*2 stat /secret at pc-1',
      'alice refused*1 readShard at pc-4',
    ],
  );
  t.same(await auditOf(sim, { path: '/home/alice/b' }), [
    'alice move /home/alice/a to /home/alice/b',
    'alice remove /home/alice/b',
  ]);
  t.equal((await auditOf(sim, { refusedOnly: true })).length, 4);
  t.ok(
    (await auditOf(sim, { user: 'admin' })).includes(
      'admin grant /home/alice user:alice read, sat',
    ),
  );
  t.same(await auditOf(sim, { withinMs: 1 }), []);
});

t.test('a flood of one kind of event is bounded, and pushes out no other kind', async (t) => {
  const sql = new Sql(openDatabase(':memory:', CATALOG_SCHEMA));
  const audit = new Audit(sql);
  audit.record('access', 0, [{ action: 'grant', path: '/first' }]);
  sql.atomically(() => {
    for (let round = 0; round < 150; round++)
      audit.record('refused', 0, Array(1000).fill({ action: 'stat', refusal: 'no' }));
  });
  t.same(sql.get('SELECT count(*) AS count FROM audit'), { count: 100_001 });
  const found = [];
  for (let next: number | undefined = 1e9; next !== undefined;) {
    const page = audit.read({ path: '/first', sinceMs: 0, isRefusedOnly: false }, next, 10);
    found.push(...page.rows);
    ({ next } = page);
  }
  t.match(found, [{ action: 'grant' }]);
});
