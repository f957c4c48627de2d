import t from 'tap';
import { describeSchedule } from '../../../src/security/schedule.js';
import { SimCluster } from '../../sim/cluster.js';
import { startAtFirstLevel, upgrade } from '../../sim/levels.js';

/** Grants with times, and the names of those who get them. */

const MONDAY = { days: 'mon', hours: '10:00-12:00' };
const THURSDAY = { days: 'thu', hours: '14:00-16:00' };

async function course(sim: SimCluster) {
  const { access } = sim.store;
  const bob = await sim.login('bob', 'class');
  await sim.write('/course/notes', 10);
  const setTime = async (moment: string) => {
    sim.leader.skewMs = Date.parse(moment) - sim.clock.wallMs();
    await sim.clock.advance(2000);
  };
  const works = (work: Promise<unknown>) =>
    sim.do(work).then(
      () => true,
      (error) => (error.code === 'denied' ? false : Promise.reject(error)),
    );
  return {
    access,
    bob,
    setTime,
    rows: async () =>
      (await sim.do(access.grants())).map((row) => `${row.access} ${describeSchedule(row)}`.trim()),
    async rightsAt(moment: string) {
      await setTime(moment);
      const mayRead = await works(bob.store.stat('/course/notes'));
      const mayWrite = await works(bob.store.mkdir('/course/new', { parents: true }));
      return `${mayRead ? 'r' : '-'}${mayWrite ? 'w' : '-'}`;
    },
  };
}

t.test('a course meets twice a week, and each grant is revoked alone', async (t) => {
  const sim = await SimCluster.start(1);
  const { access, bob, rows, rightsAt } = await course(sim);
  await sim.do(access.grant('role:class', 'write', '/course', MONDAY));
  await sim.do(access.grant('role:class', 'write', '/course', MONDAY));
  t.same(sim.warnings, [], 'the same again replaces nothing');
  await sim.do(access.grant('role:class', 'write', '/course', THURSDAY));
  t.match(sim.warnings.splice(0), [/replaces .* mon 10:00-12:00\. .*--add/]);
  t.same(await rows(), ['write thu 14:00-16:00']);
  for (let count = 0; count < 2; count++)
    await sim.do(access.grant('Role:Class', 'write', '/course', { ...MONDAY, add: true }));
  t.same(await rows(), ['write thu 14:00-16:00', 'write mon 10:00-12:00']);
  t.same(sim.warnings, []);
  // January 6, 2031 is a Monday.
  t.same(
    [
      await rightsAt('2031-01-06T11:00Z'),
      await rightsAt('2031-01-09T15:00Z'),
      await rightsAt('2031-01-13T15:00Z'),
    ],
    ['rw', 'rw', '--'],
  );
  await t.rejects(sim.do(bob.store.stat('/course/notes')), {
    message: /only thu 14:00-16:00 and mon 10:00-12:00/,
  });

  await sim.do(access.grant('role:class', 'read', '/course'));
  await t.rejects(sim.do(access.revoke('role:class', '/course', { access: 'write' })), {
    code: 'not-found',
    message: /It has thu 14:00-16:00 and mon/,
  });
  await t.rejects(sim.do(access.revoke('role:class', '/course', MONDAY)), {
    code: 'invalid-argument',
  });
  await t.rejects(sim.do(bob.store.access.revoke('role:class', '/course', { access: 'read' })), {
    code: 'denied',
  });
  await sim.do(access.revoke('role:class', '/course', { access: 'write', ...THURSDAY }));
  t.same(await rows(), ['read', 'write mon 10:00-12:00']);
  const until = new Date('2031-06-01T00:00:30Z');
  await sim.do(access.grant('role:class', 'read', '/course', { until, add: true }));
  t.match(sim.warnings.at(-1), /may still read \/course at all times/);
  for (const row of await sim.do(access.grants()))
    await sim.do(access.revoke(row.grantee, row.path, row));
  t.same(await rows(), [], 'a row names its grant');
});

t.test('during an upgrade, a single grant is added and revoked, and a second waits', async (t) => {
  const sim = await startAtFirstLevel();
  const { access, rows } = await course(sim);
  const add = (times: object) =>
    sim.do(access.grant('user:bob', 'write', '/course', { ...times, add: true }));
  const revokeMonday = () =>
    sim.do(access.revoke('user:bob', '/course', { access: 'write', ...MONDAY }));
  await add(MONDAY);
  await revokeMonday();
  t.same(await rows(), []);
  await add(THURSDAY);
  await sim.do(access.grant('user:BOB', 'write', '/course', MONDAY));
  t.match(sim.warnings, [/replaces .* thu 14:00/]);
  await sim.do(access.grant('user:bob', 'read', '/course'));
  await t.rejects(add(THURSDAY), { code: 'incompatible' });
  await t.rejects(revokeMonday(), { code: 'incompatible' });
  await t.rejects(sim.do(sim.store.inviteUser('Bob')), { code: 'exists' });
  await upgrade(sim);
  await add(THURSDAY);
  t.same(await rows(), ['read', 'write mon 10:00-12:00', 'write thu 14:00-16:00']);
});

t.test('hours follow the clock on the wall, to summer time and back', async (t) => {
  const sim = await SimCluster.start(1);
  const { access, rightsAt } = await course(sim);
  await sim.set('timezone', 'Europe/Berlin');
  await sim.do(
    access.grant('user:bob', 'write', '/course', {
      hours: '08:00-10:00',
      until: '2031-10-26 09:00',
    }),
  );
  await sim.do(access.grant('user:bob', 'read', '/course', { days: 'sun', hours: '02:00-03:00' }));
  // In 2031 the clocks there change at 01:00 UTC on March 30 and October 26.
  for (const [moment, rights] of Object.entries({
    '03-29T06:59': '--',
    '03-29T07:00': 'rw',
    '03-30T00:59': '--',
    '03-30T01:00': '--',
    '03-30T05:59': '--',
    '03-30T06:00': 'rw',
    '03-30T08:00': '--',
    '10-25T06:00': 'rw',
    '10-25T23:59': '--',
    '10-26T00:30': 'r-',
    '10-26T01:30': 'r-',
    '10-26T02:00': '--',
    '10-26T06:59': '--',
    '10-26T07:59': 'rw',
    '10-26T08:00': '--',
  }))
    t.equal(await rightsAt(`2031-${moment}Z`), rights, moment);
});

t.test('a grant has ended once it will never hold again', async (t) => {
  const sim = await SimCluster.start(1);
  const { access, setTime } = await course(sim);
  await sim.do(access.grant('user:bob', 'read', '/course', { ...MONDAY, until: '2031-01-15' }));
  const states = [];
  for (const moment of ['06T11:00', '06T13:00', '13T11:59', '13T12:00', '20T11:00']) {
    await setTime(`2031-01-${moment}Z`);
    const [{ inForce, ended }] = await sim.do(access.grants());
    states.push(ended ? 'ended' : inForce ? 'now' : 'later');
  }
  t.same(states, ['now', 'later', 'now', 'ended', 'ended']);
  await sim.do(access.grant('user:bob', 'write', '/course', { ...THURSDAY, until: '2031-01-22' }));
  t.match(sim.warnings.splice(0), [/allows nothing/]);
  await sim.do(access.grant('user:bob', 'read', '/course'));
  t.notMatch(
    sim.warnings.join(),
    /keeps its grant/,
    'an ended grant to write is not said to be kept',
  );
});

t.test(
  'a link is suspended while its maker may not read, and an admin sees its path',
  async (t) => {
    const sim = await SimCluster.start(1);
    const { access, bob } = await course(sim);
    await sim.do(access.grant('user:bob', 'read', '/course'));
    await sim.do(bob.store.access.createShare('/course/notes'));
    const listed = async () =>
      [await sim.do(access.tokens()), await sim.do(bob.store.access.tokens())].map(
        ([{ suspended, share }]) => [suspended, share?.path],
      );
    await sim.do(access.revoke('user:bob', '/course'));
    t.same(await listed(), [
      [true, '/course/notes'],
      [true, ''],
    ]);
    await sim.do(access.grant('user:bob', 'read', '/course'));
    t.same(await listed(), Array(2).fill([false, '/course/notes']));
    await sim.do(sim.store.remove('/course/notes'));
    t.same(await listed(), Array(2).fill([false, '']));
  },
);

t.test('an account is opened only to an invite with its exact name', async (t) => {
  const sim = await SimCluster.start(1);
  const { access } = sim.store;
  const alice = await sim.login('alice');
  const bob = await sim.login('bob');
  const refusal = { code: 'exists', message: /a user alice already/ };
  await t.rejects(sim.do(sim.store.inviteUser('Alice', { roles: ['staff'] })), refusal);
  await t.rejects(sim.do(access.addUser('ALICE', { principal: 'other@LAB' })), refusal);
  await t.rejects(
    sim.do(bob.store.inviteUser('Alice')),
    { code: 'denied' },
    'it tells others nothing',
  );
  t.same(
    (await sim.do(access.invites())).filter(({ user }) => user),
    [],
  );
  await t.rejects(sim.do(access.addUser('Alice', { roles: ['admin'] })), refusal);
  t.same((await sim.do(access.user('alice'))).roles, []);
  await sim.do(access.addUser('Alice'));
  for (let times = 0; times < 2; times++)
    await sim.do(access.addUser('alice', { roles: ['staff'] }));
  t.match(sim.warnings, [/No user was added/, /alice was there already.* role staff/]);
  t.equal(sim.warnings.length, 2);
  await t.resolves(
    sim.do(alice.store.inviteUser('ALICE')),
    'she may spell her own name as she likes',
  );
  await sim.do(sim.store.inviteUser('alice'));
  await sim.do(access.disableUser('alice'));
  t.match((await sim.do(access.invites())).at(-1), {
    suspended: true,
    suspension: /user who is disabled/,
  });
});

t.test('mail addresses are names', async (t) => {
  const sim = await SimCluster.start(1);
  const { access } = sim.store;
  await sim.write('/notes', 10);
  for (const name of ['a+lab@uni.example', "o'neil@uni.example"]) {
    const { store } = await sim.login(name);
    await sim.do(store.writeFile(`/home/${name}/f`, name));
    t.equal(String(await sim.do(store.readFile(`/home/${name}/f`))), name);
    await sim.do(access.grant(`User: ${name.replace("'", '’')}`, 'read', '/notes'));
    await t.resolves(sim.do(store.readFile('/notes')));
  }
  await sim.do(access.disableUser("o'neil@uni.example"));
  await t.rejects(sim.do(sim.store.inviteUser("o'neil@uni.example")), {
    message: String.raw`lanstore user enable 'o'\''neil@uni.example'`,
  });
});
