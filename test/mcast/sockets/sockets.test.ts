/** The protocol on real sockets, confined to loopback. */
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { constants, type NetworkInterfaceInfo } from 'node:os';
import t, { type Test } from 'tap';
import { systemClock } from '../../../src/base/clock.js';
import { KIB, MIB } from '../../../src/base/limits.js';
import { systemRandom } from '../../../src/base/random.js';
import { GROUP_PORT } from '../../../src/mcast/address.js';
import { chooseLinks } from '../../../src/mcast/sockets/interfaces.js';
import { loadOffload, type Offload } from '../../../src/mcast/sockets/offload.js';
import { UdpNetwork, type UdpOptions } from '../../../src/mcast/sockets/udp-network.js';
import { until } from '../../lab/until.js';
import { credentialsFor, download, Machine, type Role, upload } from '../lab.js';

const addon = loadOffload();
const WITH_ADDON =
  typeof addon === 'string' && !process.env.CI ? { skip: `offload is ${addon}` } : {};
const clusterSeed = systemRandom.bytes(32);

async function machine(t: Test, role: Role, options: Partial<UdpOptions> = {}) {
  const network = await UdpNetwork.open({
    ...options,
    interface: 'lo',
    ports: [0],
    joinGroups: role === 'member',
  });
  const made = new Machine(network, credentialsFor(clusterSeed, role, systemRandom), role, {
    clock: systemClock,
    random: systemRandom,
  });
  t.teardown(() => made.endpoint.close());
  return made;
}

async function checkTransfers(t: Test, client: Machine<UdpNetwork>, node: Machine<UdpNetwork>) {
  const connection = await client.dial(node);
  t.same(await Promise.all([upload(connection, 5 * MIB), download(connection, 5 * MIB)]), [
    true,
    true,
  ]);
}

for (const [ours, theirs] of [
  [true, true],
  [true, false],
  [false, false],
]) {
  t.test(
    `transfers with offload ${ours} at one end and ${theirs} at the other`,
    ours ? WITH_ADDON : {},
    async (t) => {
      const client = await machine(t, 'user', { offload: ours ? addon : 'off: a test' });
      await checkTransfers(
        t,
        client,
        await machine(t, 'member', { offload: theirs ? addon : 'off: a test' }),
      );
      t.equal(client.network.offload, ours ? 'on' : 'off: a test');
    },
  );
}

for (const errno of ['EIO', 'EINVAL'] as const) {
  t.test(
    `segmentation that fails with ${errno} is given up for that peer`,
    WITH_ADDON,
    async (t) => {
      const real = addon as Offload;
      let failures = 0;
      const send: Offload['send'] = (...args) =>
        args[3].length > args[4] ? (failures++, -constants.errno[errno]) : real.send(...args);
      const client = await machine(t, 'user', {
        offload: { open: real.open, send, discard: real.discard },
      });
      await checkTransfers(t, client, await machine(t, 'member'));
      t.equal(failures, 1);
      t.match(client.network.offload, /^partly off/);
    },
  );
}

t.test('datagrams shrink when the kernel knows of an MTU of 1280', WITH_ADDON, async (t) => {
  const real = addon as Offload;
  let failures = 0;
  const send: Offload['send'] = (...args) =>
    args[4] > 1252 ? (failures++, -constants.errno.EMSGSIZE) : real.send(...args);
  await checkTransfers(
    t,
    await machine(t, 'user', { offload: { open: real.open, send, discard: real.discard } }),
    await machine(t, 'member'),
  );
  t.equal(failures, 1);
});

for (const hasAddon of [true, false]) {
  for (const [type, host] of [
    ['udp4', '127.0.0.1'],
    ['udp6', '::1'],
  ] as const) {
    t.test(
      `no other socket can bind our ${type} port, with offload ${hasAddon}`,
      hasAddon ? WITH_ADDON : {},
      async (t) => {
        const offload = hasAddon ? addon : 'off: a test';
        const { network } = await machine(t, 'member', { offload, ipv6: type === 'udp6' });
        const other = createSocket({ type, reuseAddr: true });
        t.teardown(() => other.close());
        const bound = once(other, 'listening');
        other.bind(network.port, host);
        await t.rejects(bound, { code: 'EADDRINUSE' });
        const options = { interface: 'lo', ipv6: type === 'udp6', joinGroups: false, offload };
        const second = await UdpNetwork.open({ ...options, ports: [network.port, 0] });
        t.teardown(() => second.close());
        t.not(second.port, network.port, 'and a second node takes another');
      },
    );
  }
}

t.test('a small receive buffer is known as it was granted, and serves', async (t) => {
  const client = await machine(t, 'user', { receiveBufferBytes: 104 * KIB });
  t.ok(client.network.receiveBufferBytes <= 208 * KIB);
  await checkTransfers(t, client, await machine(t, 'member'));
});

t.test("a node hears the group, and counts other software's datagrams", async (t) => {
  const node = await machine(t, 'member');
  const client = await machine(t, 'guest');
  await until(
    'the node is found',
    () => (client.endpoint.discovery.query([]), client.endpoint.book.addressesOf(node.key).length),
  );
  const other = createSocket('udp4');
  t.teardown(() => other.close());
  await new Promise<void>((resolve) => other.bind(0, '127.0.0.1', resolve));
  other.setMulticastTTL(0);
  other.setMulticastInterface('127.0.0.1');
  const before = node.endpoint.ignored.foreign;
  for (let count = 0; count < 50; count++) other.send('M-SEARCH *', GROUP_PORT, '239.255.76.83');
  await until('they are counted', () => node.endpoint.ignored.foreign >= before + 50);
  await checkTransfers(t, await machine(t, 'user'), node);
});

t.test('the interfaces of the LAN are chosen, with the scope that the system wants', async (t) => {
  const v4 = (address: string, internal = false) =>
    ({ address, family: 'IPv4', internal }) as NetworkInterfaceInfo;
  const linkLocal = {
    address: 'fe80::1',
    family: 'IPv6',
    internal: false,
    scopeid: 12,
  } as NetworkInterfaceInfo;
  const virtual = {
    lo: [v4('127.0.0.1', true)],
    docker0: [v4('172.17.0.1')],
    tun0: [v4('10.8.0.2')],
  };
  const table = { ...virtual, eth0: [v4('10.0.0.7'), linkLocal], wlan0: [v4('192.168.1.5')] };
  const names = (...args: Parameters<typeof chooseLinks>) =>
    chooseLinks(...args).map(({ name }) => name);
  t.same(names({}, table), ['eth0', 'wlan0']);
  t.same(names({}, virtual), ['lo']);
  t.same(names({ ipv6: true }, table), ['eth0']);
  for (const name of ['tun0', '10.8.0.2']) t.same(names({ interface: name }, table), ['tun0']);
  t.same(
    (['linux', 'win32'] as const).map((platform) => chooseLinks({}, table, platform)[0].scope),
    ['eth0', '12'],
  );
});
