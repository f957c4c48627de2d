/** The commands about users and rights, on real processes. */
import * as fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { parseInvite } from '../../../src/security/invite.js';
import { Cluster } from '../../lab/cluster.js';
import { filesBelow } from '../../lab/files.js';

const cluster = await Cluster.start(
  { nodes: 3, serveFlags: ['--log-level', 'debug'], env: { TZ: 'Europe/Berlin' } },
  t,
);
const alice = cluster.device('alice');
const bob = cluster.device('bob');
const json = async (...args: string[]) => JSON.parse(await cluster.ok(...args, '--json'));
const secrets = [cluster.invite];

t.test('users log in by invite, and share by grant', async (t) => {
  secrets.push(
    await cluster.ok('invite', 'user', 'alice', '--role', 'staff'),
    await cluster.ok('invite', 'user', 'bob'),
  );
  t.match(await alice.ok('login', secrets[1]), /as alice, whose folder is \/home\/alice/);
  await bob.launch(['login', '-'], secrets[2]).succeeded();
  await cluster.launch(['put', '-', '/course/notes'], { input: 'notes' }).succeeded();
  t.match(await alice.run('cat', '/course/notes'), {
    code: 1,
    stdout: '',
    stderr: /Permission denied: you may not read \/course\/notes/,
  });
  t.match(await alice.run('put', 'README.md', '/course'), {
    code: 1,
    stderr: /may not change \/course/,
  });
  await cluster.ok(
    'grant',
    'role:staff',
    'read',
    '/course',
    '--days',
    'mon-sun',
    '--hours',
    '00:00-24:00',
    '--until',
    '2099-12-31',
  );
  t.equal(await alice.ok('cat', '/course/notes'), 'notes');
  t.equal(await bob.ok('ls', '-R', '/'), 'home\nhome/bob\n');
  t.match(
    await cluster.ok('acl', '/course/notes', '--user', 'alice'),
    /alice may read +role:staff may read \/course mon-sun.*\n +alice may not write[^]*WHEN \(Europe\/Berlin\)/,
  );
  await cluster.ok('role', 'add', 'staff', 'bob');
  t.match(await cluster.ok('role', 'list'), /staff +alice, bob/);
  t.equal(await bob.ok('cat', '/course/notes'), 'notes');
  await cluster.ok('revoke', 'role:staff', '/course');
  t.match(await bob.run('ls', '/course'), { code: 1 });
  t.match(
    await cluster.ok('audit', '--user', 'bob'),
    /bob +3 +refused: stat \/course .*Permission denied/,
  );
  t.match((await json('audit', '--path', '/course', '--limit', '2', '-q'))[0], {
    user: 'admin',
    action: 'revoke',
    detail: 'role:staff',
  });
});

t.test('a second time slot replaces with a warning, or is added', async (t) => {
  const grant = (...flags: string[]) =>
    cluster.run('grant', 'User:bob', 'read', '/course', ...flags);
  await grant('--days', 'mon');
  t.match(await grant('--days', 'thu'), { code: 0, stderr: /replaces .* mon\. .*--add/ });
  t.match(await grant('--days', 'mon', '--until', '2001-01-01', '--add'), {
    code: 0,
    stderr: /has passed/,
  });
  t.match(
    await cluster.ok('acl', '/course'),
    /here +thu.*\n.*here +mon until 2001-01-01 \(ended\)/,
  );
  await cluster.ok('revoke', 'user:bob', '/course', '--access', 'read', '--days', 'thu');
  t.same(
    (await json('acl', '/course')).grants.map(({ days }) => days),
    ['mon'],
  );
});

t.test('an access may be typed in any case', async (t) => {
  const grantees = async () => (await json('acl', '/notes')).grants.map(({ grantee }) => grantee);
  await cluster.ok('mkdir', '/notes');
  await cluster.ok('grant', 'user:bob', 'READ', '/notes');
  t.ok((await grantees()).includes('user:bob'));
  await cluster.ok('revoke', 'user:bob', '/notes', '--access', 'Read');
  t.notOk((await grantees()).includes('user:bob'));
});

t.test('an invite for a user who exists needs the exact name', async (t) => {
  t.match(await cluster.run('invite', 'user', 'Alice'), {
    code: 1,
    stdout: /^$/,
    stderr: /alice already/,
  });
  t.match(await cluster.run('invite', 'user', 'alice'), {
    code: 0,
    stdout: /^\S+\n$/,
    stderr: /gets into that account/,
  });
});

t.test('a quota refuses a file before it is sent, and the rest of a tree is stored', async (t) => {
  const folder = join(cluster.folder, 'local');
  fs.mkdirSync(folder);
  fs.writeFileSync(join(folder, 'big'), Buffer.alloc(300_000));
  fs.writeFileSync(join(folder, 'small'), 'x');
  t.match(await cluster.ok('user', 'quota', 'alice', '100 KiB'), /alice uses 0 B of 100 KiB/);
  const shardCount = cluster.shardsOf(1).length;
  t.match(await alice.run('put', join(folder, 'big'), '/home/alice/'), {
    code: 1,
    stderr: /quota is 100 KiB/,
  });
  t.equal(cluster.shardsOf(1).length, shardCount);
  fs.writeFileSync(join(folder, 'huge'), Buffer.alloc(50_000_000));
  const { code, stderr } = await alice.run('put', '-r', folder, '/home/alice/');
  t.equal(code, 1);
  for (const name of ['big', 'huge']) t.match(stderr, new RegExp(`${name}.*quota is 100 KiB`));
  t.equal(await alice.ok('ls', '/home/alice/local'), 'small\n');
  t.match(await alice.ok('df'), /Your quota +100 KiB +of which you use 1 B/);
  t.match(JSON.parse(await alice.ok('whoami', '--json')), {
    name: 'alice',
    roles: ['staff'],
    usedBytes: 1,
    device: 2,
  });
});

t.test('tokens, invites, devices and users are listed and ended', async (t) => {
  const token = await alice.ok('token', '--ttl', '2h', '--read-only', '--name', 'tv');
  secrets.push(token);
  t.match(token, /^lstoken_[\w-]{43}\n$/);
  t.match(await json('token', 'list'), [{ id: 1, user: 'alice', readOnly: true, name: 'tv' }]);
  await alice.launch(['token', 'revoke', '-'], token).succeeded();
  t.same(await json('token', 'list'), []);

  t.match(await cluster.ok('invite', 'list'), /1 +node +2 of 100/);
  await cluster.ok('invite', 'withdraw', '1');
  t.match(await cluster.serve(9, '--join', cluster.invite).result, {
    code: 1,
    stderr: /invite has been withdrawn/,
  });

  await cluster.ok('device', 'disable', String((await json('device', 'list', 'bob'))[0].id));
  t.match(await bob.run('ls', '/'), { code: 1, stderr: /This device of bob .* disabled/ });
  await cluster.ok('user', 'disable', 'alice');
  t.match(await cluster.ok('user', 'list'), /alice +disabled +1 B +100 KiB +staff/);
  t.match(
    await cluster.ok('invite', 'list'),
    /user alice .* suspended: it is for a user who is disabled/,
  );
  t.match(await alice.run('status'), { code: 1, stderr: /alice has been disabled/ });
  await cluster.ok('user', 'enable', 'alice');
  await alice.ok('status');
});

t.test('wrong usage is named, with exit code 2', async (t) => {
  const mistakes: [string[], RegExp][] = [
    [['grant', 'alice', 'read', '/x'], /user:NAME or role:ROLE/],
    [['grant', 'user:alice', 'rw', '/x'], /read, write/],
    [['grant', 'user:alice', 'read', '/x', '--until', 'someday'], /not a date/],
    [['invite', 'user', '../x'], /cannot name a user/],
    [['user', 'quota', 'alice', 'lots'], /not a size/],
    [['config', 'set', 'timezone', 'Atlantis'], /not a time zone/],
    [['token', 'lsit'], /too many arguments/],
    [['login'], /one of an invite, --kerberos and --data/],
  ];
  for (const [args, stderr] of mistakes)
    t.match(await cluster.run(...args), { code: 2, stderr }, args.join(' '));
});

t.test('secrets are in private files, and in no log', async (t) => {
  const folders = [
    cluster.home,
    alice.home,
    ...cluster.numbers.map((number) => cluster.dataOf(number)),
  ];
  const files = folders.flatMap((folder) => filesBelow(folder));
  t.same(
    [...folders, ...files].filter((path) => fs.statSync(path).mode & 0o077),
    [],
  );
  const seeds = files
    .filter((path) => /(node|profile)\.json$/.test(path))
    .map((path) => JSON.parse(fs.readFileSync(path, 'utf8')).seed);
  const inner = [
    ...seeds.map((seed) => Buffer.from(seed, 'base64')),
    ...secrets.slice(0, 3).map((one) => parseInvite(one).secret),
  ];
  const spellings = [
    ...secrets.map((one) => one.trim()),
    ...inner.flatMap((one) => [one.toString('hex'), one.toString('base64'), [...one].join()]),
  ];
  t.match(cluster.logs(), /A call was refused/);
  t.same(
    spellings.filter((one) => cluster.logs().includes(one)),
    [],
  );
});

t.test("an admin who has lost the key gets back in from a member's folder", async (t) => {
  fs.rmSync(cluster.home, { recursive: true });
  t.match(await cluster.run('login', '--data', cluster.folder), {
    code: 1,
    stderr: /holds no node/,
  });
  t.match(await cluster.ok('login', '--data', cluster.dataOf(2)), /as admin/);
  await cluster.ok('device', 'disable', '1');
  t.match(await cluster.ok('audit'), /login from the data folder of pc-2/);
  await cluster.untilUp();
});
