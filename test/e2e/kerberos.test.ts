/** Logins with a real KDC. Only the second node has the keytab. */
import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import t from 'tap';
import { systemRandom } from '../../src/base/random.js';
import { authenticate } from '../../src/client/cluster/kerberos-login.js';
import { asGuest } from '../../src/client/cluster/login.js';
import type { Session } from '../../src/client/cluster/session.js';
import type { Connection } from '../../src/mcast/connection.js';
import {
  bindingOf,
  type InitiatedContext,
  kerberosInitiator,
} from '../../src/security/kerberos.js';
import { kerberosDiscoveryKey } from '../../src/security/keys.js';
import { Cluster } from '../lab/cluster.js';
import { scratchFolder } from '../lab/files.js';
import { Kdc, KDC_PROGRAMS } from '../lab/kdc.js';
import { needs } from '../lab/needs.js';
import { until } from '../lab/until.js';

/** Other test runs on this machine answer at the same door. */
const HOST = `lab-${process.pid}.test`;

t.test('with a KDC', needs(...KDC_PROGRAMS, 'krb5-config'), async (t) => {
  const kdc = new Kdc();
  t.teardown(() => kdc.stop());
  await kdc.start();
  const cluster = await Cluster.start({ nodes: 2, env: kdc.env }, t);
  await cluster.nodes.get(2)?.stop('SIGTERM');
  const door = cluster.serve(2, '--keytab', kdc.keytab(`lanstore/${HOST}`));
  await until('it is back', () => /Following the leader|This node leads/.test(door.stderr));
  await cluster.untilUp();
  const login = ['login', '--kerberos', HOST];
  const alice = await kdc.ticket('alice');

  await t.test('a ticket enrols a user, and then further devices of the same', async (t) => {
    const desktop = cluster.device('desktop', alice);
    const laptop = cluster.device('laptop', alice);
    t.match(await desktop.ok(...login), /as alice/);
    await desktop.launch(['put', '-', '/home/alice/f'], 'hello').succeeded();
    await laptop.ok('login', '--kerberos', `lanstore/${HOST}@LAB.TEST`);
    t.equal(await laptop.ok('cat', '/home/alice/f'), 'hello');
    t.match(await cluster.ok('audit'), /login as alice@LAB.TEST/);
    await cluster.ok('user', 'disable', 'alice');
    t.match(await cluster.device('third', alice).run(...login), {
      code: 1,
      stderr: /alice has been disabled/,
    });
    await cluster.ok('user', 'enable', 'alice');
  });

  await t.test('a principal takes over no user, unless an admin has linked them', async (t) => {
    const namesake = cluster.device('namesake', await kdc.ticket('admin'));
    t.match(await namesake.run(...login), {
      code: 1,
      stderr: /there is a user or a home admin already/,
    });
    const host = cluster.device('host', await kdc.ticket('host/pc-1'));
    t.match(await host.run(...login), { code: 1, stderr: /not linked to a user/ });
    await cluster.ok('user', 'add', 'backup', '--principal', 'host/pc-1@LAB.TEST');
    t.match(await host.ok(...login), /as backup/);
  });

  await t.test('what is missing or wrong is named', async (t) => {
    t.match(await cluster.device('no-ticket').run(...login), { code: 1, stderr: /Run "kinit"/ });
    const serve = (keytab: string) =>
      cluster.run('serve', '--data', cluster.dataOf(7), '--keytab', keytab);
    t.match(await serve(kdc.keytab('http/web')), {
      code: 1,
      stderr: /keytab of http\/web@LAB.TEST/,
    });
    t.match(await serve(join(kdc.folder, 'absent')), { code: 1, stderr: /Cannot use the keytab/ });
  });

  await t.test('a ticket that is passed on to another channel convinces neither end', async (t) => {
    Object.assign(process.env, alice);
    const { port } = JSON.parse(fs.readFileSync(join(cluster.dataOf(2), 'network.json'), 'utf8'));
    const doorway = {
      cluster: { discovery: kerberosDiscoveryKey(), authority: Buffer.alloc(32) },
      addresses: [{ host: '127.0.0.1', port }],
    };
    const asRelay = (security: (session: Session, node: Connection) => InitiatedContext) =>
      asGuest(doorway, systemRandom.bytes(32), { interface: 'lo' }, async (session) => {
        let key: Buffer | undefined;
        session.endpoint.discovery.watch((seen) => seen.address.port === port && (key = seen.key));
        await until(
          'the node answers',
          () => (session.endpoint.discovery.queryOnly(doorway.addresses), key),
        );
        const node = await session.endpoint.connect(key!);
        return authenticate(session, node, security(session, node), 'relay');
      });
    const victim = systemRandom.bytes(32);
    const [wary, careless, honest] = await Promise.all(
      [0, 1, 2].map(() => kerberosInitiator()(HOST)),
    );
    // The victim's own channel ends at the relay.
    await t.rejects(
      asRelay(({ key }) => ({
        ...wary,
        finish: (reply, proof) =>
          wary.finish(
            reply,
            proof,
            bindingOf('node', victim, key),
            bindingOf('device', victim, key),
          ),
      })),
      { message: /could not prove/ },
    );
    await t.rejects(
      asRelay(({ key }) => ({
        ...careless,
        finish: (reply, proof, theirs) =>
          careless.finish(reply, proof, theirs, bindingOf('device', victim, key)),
      })),
      { message: /not shown for this channel/ },
    );
    t.match(await asRelay(() => honest), { user: 'alice' });
    await t.rejects(
      asRelay(() => honest),
      { message: /replay/i },
    );
    await t.rejects(
      asRelay(() => ({ ...honest, token: systemRandom.bytes(3000) })),
      { code: 'denied' },
    );
  });
});

t.test('without the package, the command says what to install and all else works', async (t) => {
  const copy = scratchFolder();
  for (const name of ['dist', 'package.json'])
    fs.cpSync(name, join(copy, name), { recursive: true });
  fs.mkdirSync(join(copy, 'node_modules'));
  for (const name of fs.readdirSync('node_modules'))
    if (name !== 'kerberos')
      fs.symlinkSync(resolve('node_modules', name), join(copy, 'node_modules', name));
  const cluster = await Cluster.start({ nodes: 1 }, t);
  const run = (...args: string[]) =>
    cluster.spawn([process.execPath, join(copy, 'dist/cli/main.js'), ...args]).result;
  t.match(await run('login', '--kerberos'), {
    code: 1,
    stderr: /optional package "kerberos".*libkrb5-dev/,
  });
  t.match(await run('serve', '--data', cluster.dataOf(5), '--keytab', 'x'), {
    code: 1,
    stderr: /libkrb5-dev/,
  });
  t.match(await run('login', await cluster.ok('invite', 'user', 'alice')), { code: 0 });
  t.match(await run('whoami'), { stdout: /alice/ });
});
