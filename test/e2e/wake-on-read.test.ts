/**
 * Wake on read with real processes, each host in a network namespace. Two of three nodes are off, so there is no
 * quorum, and a listener starts a node when its magic packet arrives.
 */
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { MIB } from '../../src/base/limits.js';
import { flawsOf, startBrowser, userOf } from '../lab/browser.js';
import { Cluster } from '../lab/cluster.js';
import { scratchFolder, writeTree } from '../lab/files.js';
import { bash, startMount, startWeb } from '../lab/gateway.js';
import { Lan } from '../lab/lan.js';
import { NAMESPACES, needs } from '../lab/needs.js';
import { LANSTORE, Process } from '../lab/process.js';
import { until } from '../lab/until.js';
import { SeededRandom } from '../sim/random.js';

const SLEEPERS = [2, 3];
const CLIENT = 4;
const BYSTANDER = 5;
/** Prints the hardware address in each datagram to the wake port. */
const LISTENER = `
  const socket = require('dgram').createSocket('udp4');
  socket.on('message', (bytes) => console.log(bytes.toString('hex', 6, 12)));
  socket.bind(9, () => console.error('ready'));`;
/** A player that writes what it is given to its output. */
const PLAYER = ['--player', 'curl -fsS'];
const REFUSED =
  /Cannot read \/home\/ada\/d\/\S+ It needs machines that are off\. Switch on 1 of pc-2 and pc-3\./;
const WAKING = /Waking pc-[23].* to read \/home\/ada\//;

t.test(
  'wake on read',
  needs('chromium', 'ffmpeg', 'curl', 'fusermount', 'nsenter', ...NAMESPACES),
  async (t) => {
    const lan = new Lan({ hosts: BYSTANDER });
    const onClient = (command: string[]) => lan.networkOnly(CLIENT, command);
    const source = writeTree({ 'data.bin': new SeededRandom(1).bytes(MIB), 'note.txt': 'Grüße' });
    const [cluster, { open, faults }] = await Promise.all([
      Cluster.start({ nodes: 3, code: '2+1', site: lan }, t),
      startBrowser(t, onClient),
      bash(
        'ffmpeg -v error -f lavfi -i testsrc2=size=64x64:duration=1 -pix_fmt yuv420p talk.mp4',
        source,
      ),
    ]);
    const data = readFileSync(join(source, 'data.bin'));
    const ada = cluster.device('ada');
    await ada.ok('login', (await cluster.ok('invite', 'user', 'ada')).trim());
    await ada.ok('put', '-r', source, '/home/ada/d');
    const shareUrl = await ada.ok('share', '/home/ada/d/note.txt', '--once');
    const web = await startWeb(cluster, { LANSTORE_HOME: ada.home });
    const token = (await ada.ok('token')).trim();
    const readOnlyToken = (await ada.ok('token', '--read-only')).trim();
    const page = await open(web.link);
    const { click, sees, close } = userOf(page);
    await page.goto(`${web.url}/#/files/home/ada/d`);
    await sees('data.bin');

    const macs = SLEEPERS.map((host) => {
      const [program, ...args] = lan.command(host, ['cat', '/sys/class/net/eth0/address']);
      return execFileSync(program, args, { encoding: 'utf8' }).replace(/\W/g, '');
    });
    const listener = cluster.spawn([process.execPath, '-e', LISTENER], { host: BYSTANDER });
    await until('it listens', () => listener.stderr);
    let heardFrom = 0;
    const called = () => SLEEPERS.filter((_, at) => listener.stdout.includes(macs[at], heardFrom));
    /** Starts the nodes whose packets arrive. A test calls it once it has seen what the user sees while waiting. */
    const boot = async () => {
      await until('a packet arrives', () => called().length > 0);
      for (const number of called()) cluster.serve(number);
    };
    const night = async () => {
      await cluster.kill(...SLEEPERS);
      heardFrom = listener.stdout.length;
    };

    const shared = `${web.url}${/\/s\/\S+/.exec(shareUrl)?.[0] ?? `/s/${shareUrl.trim()}`}`;
    const noteUrl = `${web.url}/dav/home/ada/d/note.txt`;
    const readers = (target: string) => [
      ada.launch(['play', '/home/ada/d/data.bin', ...PLAYER]),
      ada.launch(['pin', '/home/ada/d']),
      ada.launch(['get', '-r', '/home/ada/d/.', target]),
    ];

    await t.test(
      'while it is off, commands name the machines and pages have a button',
      async (t) => {
        const inFolder = async (link: string) => {
          const opened = await open(link);
          await opened.goto(`${web.url}/#/files/home/ada/d`);
          await userOf(opened).sees('data.bin');
          return opened;
        };
        // Each has a profile of its own, so that no later case finds a file in the browser's cache.
        const [viewer, files, tab, reader] = await Promise.all(
          [web.link, web.link, web.link, `${web.url}/login?token=${readOnlyToken}`].map(inFolder),
        );
        const curl = async (...args: string[]) =>
          (await cluster.spawn(['curl', '-sS', ...args]).succeeded()).stdout;
        const post = (user: string, then: string) =>
          curl('-u', `ada:${user}`, '-d', `name=pc-2&then=${then}`, `${web.url}/wake`);
        const asBrowser = (...args: string[]) => curl('-H', 'sec-fetch-dest: document', ...args);
        t.match(await post(token, '//elsewhere/dav/x'), /the address of a file/);
        t.match(await post(readOnlyToken, '/dav/x'), /read-only token .* cannot wake/);

        await night();
        const [[play, ...others], readerPage, guestPage] = await Promise.all([
          Promise.all(readers(scratchFolder()).map(({ result }) => result)),
          asBrowser('-u', `ada:${readOnlyToken}`, noteUrl),
          asBrowser(shared),
          tab.goto(noteUrl),
          userOf(viewer).click('talk.mp4'),
          userOf(reader).click('talk.mp4'),
          files.getByRole('link', { name: 'Download data.bin' }).click(),
        ]);
        for (const result of [play, ...others]) t.match(result, { code: 1, stderr: REFUSED });
        t.notMatch(play.stderr, /curl/, 'the player is not started');
        await userOf(reader).sees(REFUSED);
        for (const html of [readerPage, await userOf(reader).dialog().innerHTML()]) {
          t.match(html, 'A read-only token cannot wake machines.');
          t.notMatch(html, 'Wake them');
        }
        t.match(guestPage, /^That cannot be read just now/);
        await reader.close();
        t.same(called(), []);

        for (const [name, one] of Object.entries({ viewer, download: files, address: tab })) {
          const user = userOf(one);
          await user.sees(REFUSED);
          t.same(await flawsOf(one, `wake-${name}`), []);
          heardFrom = listener.stdout.length;
          await user.click('Wake them');
          await user.sees(/Sent a wake-up to pc-2 and pc-3\.|A wake-up has been sent/);
          await until('both get a packet', () => called().length === 2);
        }
        const download = files.waitForEvent('download');
        await boot();
        await until('it plays', () =>
          viewer.evaluate('document.querySelector("video").currentTime'),
        );
        t.ok(readFileSync(await (await download).path()).equals(data));
        await userOf(tab).sees('Grüße');
        await Promise.all([viewer, files, tab].map((one) => one.close()));
      },
    );

    await cluster.untilUp();
    await cluster.ok('config', 'set', 'wake-on-read', 'yes');

    await t.test('the commands say so, end at Ctrl-C, and otherwise go on', async (t) => {
      await night();
      const [stopped, cat] = [0, 1].map(() => ada.launch(['cat', '/home/ada/d/data.bin']));
      const target = scratchFolder();
      const [play, pin, get] = readers(target);
      await until('all wait', () =>
        [stopped, cat, play, pin, get].every(({ stderr }) => /Waking pc-[23] to read/.test(stderr)),
      );
      t.match(await stopped.stop('SIGINT'), { code: /130|SIGINT/, stdout: /^$/ });
      await boot();
      t.ok((await cat.succeeded()).bytes.equals(data));
      t.ok((await play.succeeded()).bytes.equals(data));
      await Promise.all([pin.succeeded(), get.succeeded()]);
      t.ok(readFileSync(join(target, 'data.bin')).equals(data));
      t.equal(await ada.ok('cat', '--offline', '/home/ada/d/note.txt'), 'Grüße');
      t.equal(called().length, 1, 'one machine was enough');
      // The mount would read the pinned files from the cache.
      await ada.ok('unpin', '/home/ada/d');
      await ada.ok('cache', '--clear');
    });

    await t.test('a mount that starts at night logs it, and holds only that read', async (t) => {
      await night();
      const env = { ...lan.env, LANSTORE_HOME: ada.home };
      const mount = await startMount(
        t,
        (args) => new Process(onClient([...LANSTORE, ...args]), { env }),
      );
      const folder = join(mount.folder, 'home/ada/d');
      const cat = new Process(['cat', join(folder, 'talk.mp4')]);
      await until('it waits', () => WAKING.test(mount.process.stderr) || !cat.isRunning);
      t.match(await bash('ls -l', folder), /data.bin[^]*talk.mp4/);
      await boot();
      t.ok((await cat.succeeded()).bytes.equals(readFileSync(join(source, 'talk.mp4'))));

      await night();
      const [stopped, held] = [0, 1].map(() => new Process(['cat', join(folder, 'note.txt')]));
      await until(
        'it waits again',
        () => /Waking .*note.txt/.test(mount.process.stderr) || !held.isRunning,
      );
      t.match(await stopped.stop('SIGINT'), { code: 'SIGINT' }, 'a program can be interrupted');
      t.match(await mount.process.stop('SIGINT'), { stderr: /mount has ended while a read/ });
      t.not((await held.result).code, 0);
    });

    await t.test('the dashboard says so, and its player and download go on', async (t) => {
      await night();
      const dav = cluster.spawn([
        'curl',
        '-fsS',
        '-u',
        `ada:${token}`,
        `${web.url}/dav/home/ada/d/data.bin`,
      ]);
      const tab = await open(web.link);
      const guest = await open(shared);
      const guestDownload = guest.waitForEvent('download');
      t.match(await guest.locator('main').innerText(), /Waking machines\s+The machines that hold/);

      const download = page.waitForEvent('download');
      await page.getByRole('link', { name: 'Download data.bin' }).click();
      await sees(/Waking pc-.*data.bin.*download then begins by itself/);
      await click('talk.mp4');
      await sees(/Waking pc-.*talk.mp4/);
      t.same(await flawsOf(page, 'waking'), []);
      const answer = await tab.goto(noteUrl, { waitUntil: 'commit' });
      t.equal(answer?.status(), 503);
      t.match(await answer?.text(), WAKING);

      await boot();
      await until('it plays', () => page.evaluate('document.querySelector("video").currentTime'));
      await page.getByText(/Waking pc-.*talk.mp4/).waitFor({ state: 'detached' });
      await close();
      const saved = join(scratchFolder(), 'saved');
      await (await download).saveAs(saved);
      t.ok(readFileSync(saved).equals(data));
      t.equal(
        readFileSync(await (await guestDownload).path(), 'utf8'),
        'Grüße',
        'a one-time link lasts',
      );
      await userOf(tab).sees('Grüße');
      t.ok((await dav.succeeded()).bytes.equals(data), 'a WebDAV client is held');
      t.same(faults, []);
    });
  },
);
