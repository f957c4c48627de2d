import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Cluster } from '../lab/cluster.js';
import { fingerprint, scratchFolder } from '../lab/files.js';
import { until } from '../lab/until.js';
import { checkRoundTrip, newTarget, ON_LAN, planLab, sampleTree, startLab } from './scene.js';

t.test('IPv4 alone', ON_LAN, async (t) => {
  const { lan, cluster } = planLab(t, { nodes: 3 });
  lan.drop('ether type ip6');
  await cluster.found();
  await cluster.fill();
  await checkRoundTrip(t, cluster);
  const { nodes } = await cluster.untilStatus('all hear multicast', ({ nodes }) =>
    nodes.every((node) => node.multicast),
  );
  t.same(
    nodes.map(({ address }) => address).sort(),
    [1, 2, 3].map((n) => `10.77.0.${n}:7421`),
  );
});

for (const networkFlags of [[], ['--ipv6', '--interface', 'eth0']]) {
  t.test(`IPv6 alone, with the options [${networkFlags}]`, ON_LAN, async (t) => {
    const { cluster } = await startLab(t, { nodes: 3, networkFlags }, { families: 'ipv6' });
    await checkRoundTrip(t, cluster);
    await cluster.untilStatus('all hear multicast', ({ nodes }) =>
      nodes.every((node) => node.multicast),
    );
  });
}

t.test('no multicast from the start', ON_LAN, async (t) => {
  const { lan, cluster } = planLab(t, { nodes: 4, networkFlags: ['--peer', '10.77.0.1'] });
  lan.filterMulticast();
  await cluster.found();
  await cluster.fill();
  await checkRoundTrip(t, cluster);
  await cluster.untilStatus('status says so', ({ warnings }) =>
    /Multicast does not reach/.test(warnings.join()),
  );

  const laptop = { host: 6, env: { LANSTORE_HOME: scratchFolder() } };
  await cluster.launch(['login', await cluster.ok('invite', 'user', 'admin')], laptop).succeeded();
  t.match(
    await cluster.launch(['ls', '/'], laptop).result,
    { code: 0, stdout: /trip/ },
    'the invite leads a device in',
  );

  await until('each node has noted where the others are', () =>
    [2, 3, 4].every((number) => {
      const hints = readFileSync(join(cluster.dataOf(number), 'network.json'), 'utf8');
      return [2, 3, 4].every((other) => other === number || hints.includes(`10.77.0.${other}`));
    }),
  );
  await cluster.kill(...cluster.numbers);
  for (const number of [2, 3, 4]) cluster.serve(number);
  await cluster.untilUp(3);
  t.pass('the nodes find each other again without the one that --peer names');
  await checkRoundTrip(t, cluster);
});

for (const offload of ['1', '0']) {
  t.test(`5% loss with LANSTORE_OFFLOAD=${offload}`, ON_LAN, async (t) => {
    const { lan, cluster } = planLab(
      t,
      { nodes: 5, env: { LANSTORE_OFFLOAD: offload } },
      { rate: '1gbit' },
    );
    for (const host of [1, 2, 3, cluster.clientHost]) lan.segmentInSoftware(host);
    lan.losePercent(5);
    await cluster.found();
    await cluster.fill();
    await checkRoundTrip(t, cluster, sampleTree(30));
    const { nodes, warnings } = await cluster.status();
    t.match(nodes[0].offload, offload === '1' ? /^on$/ : /^off/);
    t.equal(/UDP offload is off/.test(warnings.join()), offload === '0');
  });
}

t.test('a network that changes under a running cluster', ON_LAN, async (t) => {
  const { lan, cluster } = planLab(t, { nodes: 3 }, { families: 'none' });

  await t.test('nodes start before the network does', async (t) => {
    await cluster.found();
    await until('it runs', () => /The node is running/.test(cluster.logs()));
    for (const host of [1, 3, 4, 5]) lan.plugIn(host);
    await cluster.untilUp(1);
    const invite = await cluster.ok('invite', 'node', '--uses', '2');
    for (const number of [2, 3]) cluster.serve(number, '--join', invite);
    await until('one cannot join', () => /Cannot join yet/.test(cluster.logs()));
    lan.plugIn(2);
    await cluster.untilUp();
    await checkRoundTrip(t, cluster);
  });

  await t.test("the leader's cable is pulled and put back", async (t) => {
    const [leader] = await cluster.mostImportant(1);
    lan.setCable(leader, 'down');
    await cluster.untilUp(2);
    await checkRoundTrip(t, cluster);
    lan.setCable(leader, 'up');
    await cluster.untilUp();
  });

  await t.test('every machine gets a new address', async (t) => {
    for (const host of [1, 2, 3, 4]) lan.plugIn(host, 100 + host);
    await cluster.untilStatus(
      'all have moved',
      ({ leader, nodes }) =>
        leader &&
        nodes.every(({ state, address }) => state === 'up' && /0\.10\d:/.test(address ?? '')),
    );
    await checkRoundTrip(t, cluster);
  });

  await t.test('multicast stops', async (t) => {
    lan.filterMulticast();
    await cluster.untilStatus('status says so', ({ nodes }) =>
      nodes.every(({ multicast }) => multicast === false),
    );
    await checkRoundTrip(t, cluster);
  });

  await t.test('one path drops packets above 1280 bytes without a word', async (t) => {
    lan.heal();
    for (const host of [2, cluster.clientHost]) lan.segmentInSoftware(host);
    for (const way of ['iifname', 'oifname']) lan.drop(`${way} p2 meta length > 1280`);
    await checkRoundTrip(t, cluster);
  });

  t.ok(
    [...cluster.nodes.values()].every((node) => node.isRunning),
    'no node has crashed',
  );
});

t.test(
  'PCs with a container bridge and a VPN, which all have the same addresses',
  ON_LAN,
  async (t) => {
    const { lan, cluster } = planLab(t, { nodes: 3 });
    for (let host = 1; host <= 4; host++) {
      for (const [name, address] of Object.entries({
        docker0: '172.17.0.1/16',
        wg0: '10.8.0.2/24',
        wlan0: '192.168.1.5/24',
      }))
        lan.ip(
          host,
          `link add ${name} type veth peer name veth-${name}`,
          `address add ${address} dev ${name}`,
          `link set ${name} up`,
          `link set veth-${name} up`,
        );
      lan.ip(host, 'route add default dev wg0');
    }
    await cluster.found();
    await cluster.fill();
    await checkRoundTrip(t, cluster);
    for (const { address } of (await cluster.status()).nodes) t.match(address, /^10\.77\.0\./);
    t.notMatch(cluster.logs(), /docker0|wg0/);
  },
);

t.test('two clusters share the machines, the group and its port', ON_LAN, async (t) => {
  const { lan, cluster } = await startLab(t, { nodes: 2 });
  const other = await Cluster.start({ nodes: 2, site: lan }, t);
  const source = sampleTree(2);
  await other.ok('put', '-r', source, '/theirs');
  await checkRoundTrip(t, cluster);
  t.equal(await other.ok('ls', '/'), 'theirs\n');
  t.notMatch(await cluster.ok('ls', '/'), 'theirs');
  const target = join(newTarget(), 'theirs');
  await other.ok('get', '-r', '/theirs', target);
  t.same(fingerprint(target), fingerprint(source));
  const { nodes } = await cluster.untilStatus("the other's datagrams are counted", ({ nodes }) =>
    nodes.every((node) => node.ignoredDatagrams),
  );
  t.equal(nodes.length, 2);
});
