import Database from 'better-sqlite3';
import t from 'tap';
import { HOUR_MS } from '../../../src/base/values/units.js';
import { enrolledKeys } from '../../../src/client/cluster/login.js';
import { openStore } from '../../../src/client/connect.js';
import type { LanStore } from '../../../src/client/store.js';
import { tokenSeed } from '../../../src/security/token.js';
import { collect, startAtFirstLevel, upgrade } from '../../sim/levels.js';
import { SimCluster } from '../../sim/cluster.js';

/** The trash shows a user what they could read when it was removed, and may still read there. */

const uuid = (text: string) => Buffer.from(text.replaceAll('-', ''), 'hex');

function helpers(sim: SimCluster) {
  return {
    access: sim.store.access,
    trashOf: async ({ store }: { store: LanStore }) =>
      (await sim.do(collect(store.trash('/')))).map(({ path }) => path).sort(),
    async discard(path: string) {
      await sim.write(path, 100);
      const info = await sim.do(sim.store.stat(path));
      await sim.do(sim.store.remove(path));
      return info;
    },
  };
}

t.test('a grant opens no way to what was removed before it', async (t) => {
  const sim = await SimCluster.start(1);
  const { access, trashOf, discard } = helpers(sim);
  const bob = await sim.login('bob', 'class');
  const { id, versionId } = await discard('/course/answers');
  await sim.write('/course/old/key', 100);
  const folder = await sim.do(sim.store.stat('/course/old'));
  const key = await sim.do(sim.store.stat('/course/old/key'));
  await sim.do(sim.store.remove('/course/old', { recursive: true }));
  await sim.do(access.grant('role:class', 'write', '/course'));
  const later = await discard('/course/handout');

  t.same(await trashOf(bob), ['/course/handout']);
  const { store, session } = bob;
  const version = uuid(versionId!);
  const attempts: Record<string, () => Promise<unknown>> = {
    'a version by path': () => store.readFile('/course/answers', { version: 1 }),
    'in a removed folder': () => store.readFile('/course/old/key', { version: 1 }),
    'by id': () => store.readFile(`uuid:${id}`),
    'by id in a removed folder': () => store.readFile(`uuid:${key.id}`),
    'by the id of a version': () => store.readFile(`uuid:${versionId}`),
    versions: () => store.versions('/course/answers'),
    'a listing': () => collect(store.list(`uuid:${folder.id}`)),
    restore: () => store.restore('/course/answers'),
    'a copy': () => store.copy('/course/answers', '/home/bob/c', { version: 1 }),
    extents: () =>
      session.link.lookup('findContent', { reader: 1, ranges: [{ version, start: 0, end: 9 }] }),
  };
  for (const [what, attempt] of Object.entries(attempts))
    await t.rejects(sim.do(attempt()), { code: /^(denied|not-found)$/ }, what);
  const { refusals } = await sim.do(
    session.link.change('publish', {
      ends: false,
      operations: [
        { kind: 'restore', path: '/course/answers', entry: uuid(id) },
        { kind: 'linkFile', path: '/course/c', source: version, mtimeMs: 0, executable: false },
      ],
    }),
  );
  t.match(refusals, [{ code: 'denied' }, { code: 'denied' }]);
  const versions = [version, uuid(later.versionId!)];
  t.same((await sim.do(session.link.askLeader('checkVersions', { versions }))).areKept, [
    false,
    true,
  ]);
  const stranger = await sim.login('eve');
  t.same((await sim.do(stranger.session.link.askLeader('checkVersions', { versions }))).areKept, [
    false,
    false,
  ]);

  const { cluster } = sim.admin;
  const seed = tokenSeed(await sim.do(access.createShare('/course')));
  const { certificate } = await sim.do(
    sim.session({ seed, cluster }).lookup('admitToken', {}, undefined),
  );
  const guest = openStore(sim.session(enrolledKeys(seed, cluster.discovery, certificate)));
  await t.resolves(sim.do(guest.stat('/course')));
  for (const target of [id, folder.id, later.id])
    await t.rejects(
      sim.do(guest.stat(`uuid:${target}`)),
      { code: 'denied' },
      'a link opens no trash',
    );

  t.equal(await sim.do(store.restore('/course/handout')), '/course/handout');
  await sim.do(sim.store.restore('/course/answers'));
  t.equal(
    (await sim.do(store.readFile('/course/answers'))).length,
    100,
    'once an admin restores it',
  );
});

t.test('nor does a later role or account, or a grant that did not hold then', async (t) => {
  const sim = await SimCluster.start(1);
  const { access, trashOf, discard } = helpers(sim);
  const ann = await sim.login('ann', 'class');
  const bob = await sim.login('bob');
  for (const path of ['/course', '/public', '/term']) await sim.do(sim.store.mkdir(path));
  await sim.do(access.grant('role:class', 'read', '/course'));
  await sim.do(access.grant('role:everyone', 'read', '/public'));
  const until = new Date(sim.clock.wallMs() - HOUR_MS);
  await sim.do(access.grant('role:class', 'read', '/term', { until }));
  for (const path of ['/course/a', '/public/b', '/term/c', '/home/eve/d']) await discard(path);

  await sim.do(access.grant('role:class', 'read', '/term'));
  await sim.do(access.grant('role:class', 'read', '/course', { until: '2999-01-01' }));
  for (const name of ['ann', 'bob']) await sim.do(access.addRole('class', name));
  t.same(await trashOf(ann), ['/course/a', '/public/b'], 'giving a right again takes nothing away');
  t.same(await trashOf(bob), ['/public/b']);
  t.same(await trashOf(await sim.login('eve', 'class')), []);
  await sim.do(access.revoke('role:class', '/course'));
  t.same(await trashOf(ann), ['/public/b'], 'a present right is needed too');
});

t.test(
  'a folder that moves opens its trash to nobody new, and keeps it for the rest',
  async (t) => {
    const sim = await SimCluster.start(1);
    const { access, trashOf, discard } = helpers(sim);
    const ann = await sim.login('ann');
    const bob = await sim.login('bob');
    await sim.do(sim.store.mkdir('/course'));
    await sim.do(access.grant('role:everyone', 'write', '/course'));
    await discard('/home/ann/exam/answers');
    await discard('/secret/marks');
    t.same(await trashOf(ann), ['/home/ann/exam/answers'], 'an owner sees what others remove');
    await sim.do(ann.store.move('/home/ann/exam', '/course/'));
    await sim.do(sim.store.move('/secret', '/home/bob/'));
    await discard('/course/exam/draft');
    await sim.do(bob.store.move('/course/exam', '/course/final'));
    t.same(await trashOf(ann), ['/course/final/answers', '/course/final/draft']);
    t.same(await trashOf(bob), ['/course/final/draft']);

    await sim.do(bob.store.remove('/course/final'));
    await sim.do(bob.store.restore('/course/final'));
    t.same(await trashOf(bob), ['/course/final/draft'], 'nor does removing and restoring it');
    await sim.do(ann.store.writeFile('/home/ann/diary', 'dear'));
    await sim.do(sim.store.remove('/home', { recursive: true }));
    t.equal(String(await sim.do(ann.store.readFile('/home/ann/diary', { version: 1 }))), 'dear');
  },
);

t.test('an upgrade dates the earlier grants and roles by the audit', async (t) => {
  const sim = await startAtFirstLevel();
  const { access, trashOf, discard } = helpers(sim);
  const ann = await sim.login('ann', 'class');
  const bob = await sim.login('bob');
  for (const path of ['/course/answers', '/home/ann/diary']) await discard(path);
  await sim.do(access.grant('role:class', 'write', '/course'));
  await sim.do(access.grant('user:BOB', 'read', '/home/ann'));
  await discard('/course/week/handout');
  await discard('/home/ann/letter');
  await sim.do(access.addRole('class', 'bob'));
  await sim.do(sim.store.move('/course', '/physics'));
  t.equal((await trashOf(bob)).length, 4, 'level 1 decides as the first release does');

  await upgrade(sim);
  t.same(await trashOf(ann), ['/home/ann/diary', '/home/ann/letter', '/physics/week/handout']);
  t.same(await trashOf(bob), ['/home/ann/letter']);
  await t.resolves(sim.do(ann.store.restore('/physics/week/handout')));

  await sim.set('trash.keep', '0s');
  await sim.clock.advance(40_000);
  await sim.do(sim.store.gc(), 600_000);
  const image = new Database(sim.leader.node.context.catalog.image());
  t.same(image.prepare('SELECT 1 FROM removals UNION ALL SELECT 1 FROM reader_lists').all(), []);
});
