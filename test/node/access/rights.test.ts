import t from 'tap';
import { enrolledKeys } from '../../../src/client/cluster/login.js';
import { tokenSeed } from '../../../src/security/token.js';
import { packIdFor } from '../../../src/base/ids.js';
import { KIB, MAX_LOCKS_SHOWN, MIB } from '../../../src/base/limits.js';
import { DAY_MS, HOUR_MS } from '../../../src/base/values/units.js';
import type { Operation } from '../../../src/protocol/operations.js';
import type { Session } from '../../../src/client/cluster/session.js';
import type { LanStore } from '../../../src/client/store.js';
import type { Peer } from '../../../src/mcast/channel/channel.js';
import { submit } from '../../../src/node/writes/acknowledgement.js';
import type { RequestOf } from '../../../src/protocol/calls.js';
import { SimCluster } from '../../sim/cluster.js';

/** Homes, grants and quotas, as nodes enforce them. Calls that the library would not make go straight to the leader. */

const DENIED = { code: 'denied' };

async function lab(nodes = 1) {
  const sim = await SimCluster.start(nodes);
  const alice = await sim.login('alice', 'staff');
  const bob = await sim.login('bob');
  for (const path of ['/course/week1/notes', '/course/exam/answers', '/plans'])
    await sim.write(path, 100);
  const names = async (store: LanStore, path: string) => {
    const all = async () => {
      const found = [];
      for await (const info of store.list(path, { recursive: true })) found.push(info.path);
      return found.sort();
    };
    return sim.do(all());
  };
  const refusals = async ({ link }: Session, ...operations: Operation[]) => {
    const answer = await sim.do(link.change('publish', { operations, ends: false }));
    return operations.map((_, at) => answer.refusals.find(({ index }) => index === at)?.code);
  };
  return { sim, alice, bob, access: sim.store.access, names, refusals };
}

const uuid = (text: string) => Buffer.from(text.replaceAll('-', ''), 'hex');
const emptyFile = (path: string): Operation => ({
  kind: 'putFile',
  path,
  size: 0,
  blake3: Buffer.alloc(32),
  mtimeMs: 0,
  executable: false,
  proof: Buffer.alloc(32),
  start: 0,
  pieces: [],
  index: [],
});
const move = (path: string, to: string): Operation => ({ kind: 'move', path, to });
const remove = (path: string): Operation => ({ kind: 'remove', path, recursive: true });

t.test('a user has a private home, and all else is closed', async (t) => {
  const { sim, alice, bob, names, refusals } = await lab();
  await sim.do(alice.store.writeFile('/home/alice/a/diary', 'dear'));
  t.equal(String(await sim.do(alice.store.readFile('/home/alice/a/diary'))), 'dear');
  t.same(await names(bob.store, '/'), ['/home', '/home/bob']);
  t.match(await sim.do(bob.store.du('/')), { bytes: 0, files: 0, folders: 0 });
  const errors = [];
  for (const path of [
    '/home/alice/a/diary',
    '/home/alice/a/other',
    '/home/alice/a/diary/x',
    '/home/bob/../alice',
  ])
    errors.push(
      await sim
        .do(bob.store.stat(path))
        .catch(({ code, message }) => code + message.replace(/\/\S+/, '')),
    );
  t.same(
    [...new Set(errors)],
    ['deniedPermission denied: you may not read  No grant lets bob read there.'],
    'whether or not it exists',
  );
  const attempts: Operation[] = [
    emptyFile('/home/alice/a/diary'),
    emptyFile('/home/bobby/x'),
    emptyFile('/home/bob/../../x'),
    { kind: 'putSymlink', path: '/plans', target: 'x', mtimeMs: 0 },
    { kind: 'makeFolder', path: '/course', parents: true, mtimeMs: 5 },
    { kind: 'makeFolder', path: '/course', parents: false },
    remove('/plans'),
    remove('/missing'),
    remove('/home/bob'),
    move('/plans', '/home/bob/'),
    move('/home/bob', '/home/bob2'),
  ];
  t.same(
    await refusals(bob.session, ...attempts),
    attempts.map(() => 'denied'),
  );
  t.ok(
    (await names(sim.store, '/home')).includes('/home/alice/a/diary'),
    'an admin sees everything',
  );
});

t.test('a grant is inherited, and a listing shows only the way to it', async (t) => {
  const { sim, alice, bob, access, names } = await lab();
  await sim.do(access.grant('role:staff', 'write', '/course'));
  await sim.do(access.grant('user:BOB', 'read', '/course/week1'));
  t.same(await names(bob.store, '/'), [
    '/course',
    '/course/week1',
    '/course/week1/notes',
    '/home',
    '/home/bob',
  ]);
  t.match(await sim.do(bob.store.stat('/course')), { size: 0, files: 0, mtime: new Date(0) });
  t.equal((await sim.do(bob.store.readFile('/course/week1/notes'))).length, 100);
  await t.rejects(sim.do(bob.store.writeFile('/course/week1/notes', 'x')), DENIED);
  await sim.do(alice.store.writeFile('/course/exam/new', 'x'));

  await sim.do(access.removeRole('staff', 'alice'));
  await t.rejects(sim.do(alice.store.stat('/course')), DENIED);
  await t.rejects(sim.do(access.revoke('user:bob', '/course/week1/notes')), {
    code: 'not-found',
    message: /inherits/,
  });
  await sim.do(access.revoke('user:bob', '/course/week1'));
  t.same(await names(bob.store, '/'), ['/home', '/home/bob']);
});

t.test('a grant on the root stops at /home', async (t) => {
  const { sim, alice, bob, access, names, refusals } = await lab();
  await sim.do(alice.store.writeFile('/home/alice/diary', 'dear'));
  await sim.do(access.grant('role:everyone', 'write', '/'));
  t.same(
    (await names(bob.store, '/')).filter((path) => !path.startsWith('/course')),
    ['/home', '/home/bob', '/plans'],
  );
  await sim.do(bob.store.mkdir('/made/home', { parents: true }));
  t.same(
    await refusals(
      bob.session,
      move('/home', '/mine'),
      remove('/home'),
      move('/made/home', '/'),
      move('/made', '/home'),
    ),
    Array(4).fill('denied'),
  );
  await sim.do(access.grant('user:bob', 'read', '/home'));
  t.ok((await names(bob.store, '/home')).includes('/home/alice/diary'));
});

t.test('owners share within their homes, and acl explains', async (t) => {
  const { sim, alice, bob, access } = await lab();
  await sim.do(alice.store.writeFile('/home/alice/shared/f', 'x'));
  await sim.do(alice.store.access.grant('user:bob', 'write', '/home/alice/shared'));
  await sim.do(alice.store.access.grant('role:staff', 'read', '/home/alice/shared/f'));
  for (const path of ['/home/alice/shared', '/course', '/missing'])
    await t.rejects(sim.do(bob.store.access.grant('role:everyone', 'read', path)), DENIED);
  await t.rejects(sim.do(bob.store.access.revoke('role:staff', '/home/alice/shared/f')), DENIED);
  await t.rejects(sim.do(bob.store.access.acl('/home/alice/shared', { user: 'alice' })), DENIED);
  const own = await sim.do(bob.store.access.acl('/home/alice/shared/f'));
  t.match(own, {
    owner: 'alice',
    write: { allowed: true, reason: 'user:bob may write /home/alice/shared.' },
  });
  t.same(
    own.grants.map(({ grantee }) => grantee),
    ['user:bob'],
  );
  t.equal(
    (await sim.do(alice.store.access.acl('/home/alice/shared/f', { user: 'bob' }))).grants.length,
    2,
  );
  t.match(await sim.do(access.acl('/plans', { user: 'bob' })), {
    read: { allowed: false, reason: /No grant/ },
  });
  await t.rejects(sim.do(access.grant('user:nobody', 'read', '/plans')), { code: 'not-found' });
  await sim.do(access.grant('role:stuff', 'read', '/plans'));
  t.match(sim.warnings, [/Nobody has the role stuff/]);
});

t.test('a move needs both folders, and takes its grants along', async (t) => {
  const { sim, bob, access, refusals } = await lab();
  await sim.do(access.grant('user:bob', 'write', '/plans'));
  await sim.do(access.grant('user:bob', 'write', '/course/week1'));
  await sim.do(access.grant('user:bob', 'read', '/course/exam'));
  await sim.do(bob.store.writeFile('/plans', 'a new version is allowed'));
  await sim.do(bob.store.writeFile('/home/bob/f', 'x'));
  const attempts: Operation[] = [
    remove('/plans'),
    move('/home/bob/f', '/plans'),
    { kind: 'putSymlink', path: '/plans', target: 'x', mtimeMs: 0 },
    move('/course/week1', '/home/bob'),
    move('/course/exam/answers', '/home/bob'),
    move('/home/bob/f', '/course/exam'),
  ];
  t.same(
    await refusals(bob.session, ...attempts),
    attempts.map(() => 'denied'),
  );
  t.same(await refusals(bob.session, move('/course/week1/notes', '/home/bob')), [undefined]);
  await sim.do(sim.store.move('/plans', '/course/exam/plans'));
  await t.resolves(sim.do(bob.store.writeFile('/course/exam/plans', 'still allowed')));
  await t.rejects(sim.do(bob.store.writeFile('/plans', 'x')), DENIED);
});

t.test('a share link reads no version that was replaced before it was made', async (t) => {
  const { sim } = await lab();
  const save = async () => {
    await sim.write('/handout', 100);
    return uuid((await sim.do(sim.store.stat('/handout'))).versionId!);
  };
  const draft = await save();
  const shared = await save();
  const { cluster } = sim.admin;
  const seed = tokenSeed(await sim.do(sim.store.access.createShare('/handout')));
  const { certificate } = await sim.do(
    sim.session({ seed, cluster }).lookup('admitToken', {}, undefined),
  );
  const { link } = sim.session(enrolledKeys(seed, cluster.discovery, certificate));
  const find = (version: Buffer) =>
    sim.do(link.lookup('findContent', { reader: 1, ranges: [{ version, start: 0, end: 100 }] }));
  await save();
  await t.resolves(find(shared), 'a download outlasts a save');
  await t.rejects(find(draft), DENIED);
});

t.test('ids of folders and of old versions give no more than their paths do', async (t) => {
  const { sim, bob, access } = await lab();
  const folder = await sim.do(sim.store.stat('/course/exam'));
  const old = await sim.do(sim.store.stat('/course/exam/answers'));
  await sim.write('/course/exam/answers', 100);
  const list = () =>
    sim.do(
      bob.session.link.lookup('list', { folders: [{ id: uuid(folder.id) }], after: '', epoch: 0 }),
    );
  const find = () =>
    sim.do(
      bob.session.link.lookup('findContent', {
        reader: 1,
        ranges: [{ version: uuid(old.versionId!), start: 0, end: 100 }],
      }),
    );
  for (const attempt of [list, find])
    await t.rejects(attempt(), { code: 'denied', message: /^(?!.*exam)/ });
  await sim.do(access.grant('user:bob', 'read', '/course/week1'));
  await t.rejects(find(), DENIED, 'also once the way leads past it');

  await sim.do(sim.store.move('/course/exam', '/course/week1/'));
  t.equal((await list()).listings[0].entries.length, 1);
  t.equal((await find()).packs.length, 1);
  await sim.do(sim.store.move('/course/week1/exam', '/'));
  await t.rejects(find(), DENIED);
  await sim.do(access.grant('user:bob', 'read', '/exam/answers'));
  await sim.do(sim.store.remove('/exam', { recursive: true }));
  await t.rejects(find(), DENIED, 'a grant that cannot be revoked any more has lapsed');
});

t.test("schedules go by the cluster's time zone, for reads and for writes", async (t) => {
  const { sim, bob, access, refusals } = await lab();
  await sim.set('timezone', 'asia/tokyo');
  const setTime = async (moment: string) => {
    sim.leader.skewMs = Date.parse(moment) - sim.clock.wallMs();
    await sim.clock.advance(2000);
  };
  const rights = async () => [
    await sim.do(bob.store.stat('/course/exam')).then(
      () => true,
      () => false,
    ),
    (await refusals(bob.session, emptyFile('/course/exam/x')))[0] === undefined,
  ];
  await sim.do(
    access.grant('user:bob', 'write', '/course', {
      days: 'mon-fri',
      hours: '08:00-18:00',
      until: '2031-01-08',
    }),
  );
  // January 6, 2031 is a Monday.
  for (const [moment, holds] of Object.entries({
    '06T07:59': false,
    '06T08:00': true,
    '06T18:00': false,
    '05T12:00': false,
    '08T17:00': true,
    '09T12:00': false,
  })) {
    await setTime(`2031-01-${moment}+09:00`);
    t.same(await rights(), [holds, holds], moment);
  }
  await t.rejects(sim.do(bob.store.stat('/course/exam')), {
    message:
      /only mon-fri 08:00-18:00 until 2031-01-08, and the cluster's clock says thu 2031-01-09 12:00 \(Asia\/Tokyo\)/,
  });
  await sim.do(
    access.grant('user:bob', 'write', '/course', {
      until: new Date(sim.leader.node.context.time.nowMs() + HOUR_MS),
    }),
  );
  t.match((await sim.do(access.acl('/course'))).grants, [
    { until: '2031-01-09 13:00', inForce: true },
  ]);
});

t.test(
  'a leader whose clock is hours off goes by the time of the others, and status names it',
  async (t) => {
    const { sim, bob, access } = await lab(3);
    await sim.do(
      access.grant('user:bob', 'read', '/plans', { until: new Date(sim.clock.wallMs() + HOUR_MS) }),
    );
    const invite = await sim.do(sim.store.inviteUser('carol', { ttlMs: HOUR_MS }));
    sim.leader.skewMs = DAY_MS / 2;
    await sim.clock.advance(15_000);
    await t.resolves(sim.do(bob.store.readFile('/plans')));
    await t.resolves(sim.login(invite));
    t.match((await sim.status()).warnings, [
      new RegExp(`clocks differ.*: ${sim.leader.name} \\(12h ahead\\)`),
    ]);
  },
);

t.test('status names only the files that the caller may read', async (t) => {
  const { sim, bob, access } = await lab(3);
  await sim.do(access.grant('user:bob', 'read', '/course/week1'));
  sim.followers[0].cutPower();
  const { filesAtRisk } = await sim.untilStatus(({ packs }) => packs.degraded === 3);
  t.equal(filesAtRisk.length, 3);
  t.same(
    (await sim.do(bob.store.status())).filesAtRisk.map(({ path }) => path),
    ['/course/week1/notes'],
  );
});

t.test('a quota counts what the user has saved, wherever it is', async (t) => {
  const { sim, alice, bob, access } = await lab();
  const used = async () =>
    (await sim.do(access.users())).slice(1).map(({ usedBytes }) => usedBytes / KIB);
  const save = ({ store }: typeof bob, path: string, kib: number) =>
    sim.do(store.writeFile(path, Buffer.alloc(kib * KIB)));
  await sim.set('quota.default', '100k');
  await sim.do(access.grant('role:everyone', 'write', '/course'));
  await save(bob, '/home/bob/a', 40);
  await save(bob, '/course/d/b', 60);
  await t.rejects(save(bob, '/home/bob/c', 1), {
    code: 'over-quota',
    message: /100 KiB.*100 KiB.*1.0 KiB more/,
  });
  await t.resolves(save(bob, '/course/d/b', 50), 'a new version gives the old one back');
  await save(alice, '/course/d/c', 7);
  await sim.do(alice.store.move('/course/d', '/course/week1/'));
  t.same(await used(), [7, 90]);
  await save(alice, '/course/week1/d/b', 3);
  t.same(await used(), [10, 40]);
  await sim.do(access.setQuota('bob', 10 * KIB));
  await t.resolves(save(bob, '/home/bob/a', 30), 'shrinking is always allowed');
  await sim.do(bob.store.remove('/course/week1', { recursive: true }));
  t.same(await used(), [0, 30]);
  await sim.do(access.setQuota('bob', 'none'));
  await t.resolves(save(bob, '/home/bob/big', 500));
  await t.resolves(sim.write('/big', MIB), 'the default is not for admins');
});

t.test('an upload that never publishes is bounded by the quota too', async (t) => {
  const { sim, bob, access } = await lab();
  await sim.do(access.setQuota('bob', MIB));
  const block = Buffer.alloc(MIB);
  const flood = bob.store.writeFile('/home/bob/f', Array(200).fill(block));
  await t.rejects(sim.do(flood), { code: 'over-quota' });
  t.ok(sim.leader.shards.usedBytes < 34 * MIB);
});

t.test(
  "the root's totals leave out the homes that are closed, and no file takes a home's name",
  async (t) => {
    const { sim, alice, bob, access } = await lab();
    await sim.do(alice.store.writeFile('/home/alice/diary', 'dear'));
    await sim.do(access.grant('user:bob', 'read', '/'));
    t.match(await sim.do(bob.store.du('/')), { bytes: 300, files: 3 });
    await sim.do(sim.store.remove('/home/bob'));
    await t.rejects(sim.do(bob.store.writeFile('/home/bob', 'x')), { code: 'is-a-directory' });
  },
);

t.test('a pack is replaced only by one who may still write every file in it', async (t) => {
  const { sim, bob, access } = await lab();
  await sim.do(access.grant('user:bob', 'write', '/course'));
  const { link } = bob.session;
  const content = sim.random.bytes(1000);
  const { change } = link;
  let commit: RequestOf<'commitPacks'> | undefined;
  // A client that publishes a file, keeps its upload open, and stores a second pack in it.
  link.change = (name, fields, signal) => {
    if (name === 'commitPacks') commit = fields as never;
    return change.call(
      link,
      name,
      name === 'publish' ? { ...fields, ends: false } : fields,
      signal,
    ) as never;
  };
  await sim.do(bob.store.writeFile('/course/handed-in', content));
  await sim.do(access.revoke('user:bob', '/course'));
  const {
    transaction,
    packs: [{ pack }],
  } = commit!;
  const other = {
    pack: { ...pack, id: packIdFor(transaction, 9) },
    shardBytes: 1,
    replaces: pack.id,
  };
  const peer = { key: bob.session.key } as Peer;
  await t.rejects(
    sim.do(
      submit(
        sim.leader.node.context,
        { kind: 'commitPacks', transaction, packs: [other] },
        'quorum',
        { peer, request: sim.random.bytes(16) },
      ),
    ),
    DENIED,
  );
  t.ok(await sim.holds('/course/handed-in', content));
});

t.test('locks that the caller may not see push out none that they may', async (t) => {
  const { sim, alice, bob, access } = await lab();
  await sim.do(access.grant('user:bob', 'write', '/'));
  const lock = ({ link }: Session, path: string) =>
    link.change('changeLock', {
      change: {
        kind: 'take',
        token: sim.random.bytes(16),
        path,
        isDeep: false,
        isShared: false,
        owner: '',
        lifeMs: HOUR_MS,
      },
    });
  for (let count = 0; count < MAX_LOCKS_SHOWN; count++)
    await sim.do(lock(alice.session, `/home/alice/${count}`));
  await sim.do(lock(sim.session(), '/plans'));
  const { locks } = await sim.do(bob.session.link.lookup('listLocks', { path: '/', below: true }));
  t.same(
    locks.map(({ path }) => path),
    ['/plans'],
  );
});

t.test('a request that walks too many folders is cut short', async (t) => {
  const { bob, refusals } = await lab();
  const deep = (name: number): Operation => ({
    kind: 'makeFolder',
    path: `/home/bob/${name}${'/a'.repeat(2000)}`,
    parents: true,
  });
  const codes = await refusals(
    bob.session,
    ...Array.from({ length: 200 }, (_, name) => deep(name)),
  );
  t.same([...new Set(codes)], [undefined, 'limit-exceeded']);
});
