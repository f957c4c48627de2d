/** What the overview says and does about machines, in a browser and on five nodes, each in a network namespace. */
import { execFileSync } from 'node:child_process';
import t from 'tap';
import { flawsOf, startBrowser, userOf } from '../lab/browser.js';
import { Cluster } from '../lab/cluster.js';
import { startWeb } from '../lab/gateway.js';
import { Lan } from '../lab/lan.js';
import { NAMESPACES, needs } from '../lab/needs.js';
import { LANSTORE } from '../lab/process.js';
import { until } from '../lab/until.js';

const CLIENT = 6;
const BYSTANDER = 7;
/** Prints each datagram to the wake port in hex. */
const LISTENER = `
  const socket = require('dgram').createSocket('udp4');
  socket.on('message', (bytes) => console.log(bytes.toString('hex')));
  socket.bind(9, () => console.error('ready'));`;
const LESS_SAFE = /will survive 1 failure and not 2, also once repair is done/;

t.test('the overview', needs('chromium', 'script', 'nsenter', ...NAMESPACES), async (t) => {
  const lan = new Lan({ hosts: BYSTANDER });
  const [cluster, { open, faults }] = await Promise.all([
    Cluster.start({ nodes: 5, code: '4+0', site: lan }, t),
    startBrowser(t, (command) => lan.networkOnly(CLIENT, command)),
  ]);
  const put = (path: string) => cluster.launch(['put', '-', path], { input: path }).succeeded();
  await put('/first');
  const page = await open((await startWeb(cluster)).link);
  const { click, close, sees, dialog } = userOf(page);
  const headline = (name: RegExp) => page.getByRole('heading', { level: 1, name }).waitFor();
  const tile = (number: number) => page.locator('.machine', { hasText: `pc-${number}` });
  const draining = async () => (await cluster.status()).nodes.filter((node) => node.draining);

  await t.test('with no parity, no panel speaks of a full margin', async (t) => {
    await sees('No margin');
    t.match(
      await page.getByRole('region', { name: 'Files at risk' }).innerText(),
      /All files are stored without parity/,
    );
    t.notMatch(await page.locator('body').innerText(), /full margin|Add a machine/);
    await cluster.ok('config', 'set', 'code', 'auto');
    await headline(/^Safe: any 2 more/);
  });

  await t.test('a drain says what it costs before it begins', async (t) => {
    await tile(5).click();
    await click('Drain');
    await sees(LESS_SAFE);
    t.same(await flawsOf(page, 'drain'), []);
    await click('Cancel');
    await page.getByText(LESS_SAFE).waitFor({ state: 'detached' });
    await close();

    t.match(await cluster.ok('node', 'remove', 'pc-5', '--dry-run'), LESS_SAFE);
    const command = [...LANSTORE, 'node', 'drain', 'pc-5'].map((word) => `'${word}'`).join(' ');
    const asked = cluster.spawn(['script', '-qec', command, '/dev/null'], {
      input: 'n\n',
      env: { TERM: 'xterm' },
    });
    t.match(await asked.result, {
      code: 1,
      stdout: /and not 2[^]*anyway\?[^]*Nothing has changed/,
    });
    t.same(await draining(), []);
  });

  const listener = cluster.spawn([process.execPath, '-e', LISTENER], { host: BYSTANDER });
  await until('it listens', () => listener.stderr);
  const packetFor = (host: number) => {
    const [program, ...args] = lan.command(host, ['cat', '/sys/class/net/eth0/address']);
    const mac = execFileSync(program, args, { encoding: 'utf8' }).replace(/\W/g, '');
    return 'ff'.repeat(6) + mac.repeat(16);
  };
  const packets = new Map(cluster.numbers.map((number) => [number, packetFor(number)]));
  const woken = () => cluster.numbers.filter((one) => listener.stdout.includes(packets.get(one)!));

  await t.test('Wake on a tile sends a magic packet for that machine alone', async (t) => {
    await cluster.kill(5);
    await tile(5).filter({ hasText: 'down' }).click();
    await click('Remove');
    await sees(LESS_SAFE);
    t.match(
      await dialog().innerText(),
      /a copy of the catalog[^]*invite that it came with is still/,
    );
    await click('Cancel');
    await page.getByText(LESS_SAFE).waitFor({ state: 'detached' });

    await click('Wake');
    await sees('Sent a wake-up to pc-5.');
    await until('the packet arrives', () => woken().length > 0);
    t.same(woken(), [5]);
    await close();
  });

  await t.test('"Wake them" wakes those that writes need, also with a quorum', async (t) => {
    await cluster.ok('config', 'set', 'code', '2+3');
    await cluster.kill(4);
    await headline(/^Writes are refused: switch on pc-[45] or pc-[45]/);
    await click('Wake them');
    await sees('Sent a wake-up to pc-4 and pc-5.');
    await until('the packet arrives', () => woken().length > 1);
    t.same(woken(), [4, 5]);
    cluster.serve(4);
    await cluster.untilUp(4);
    await t.resolves(put('/second'));
  });

  t.same(faults, []);
});
