/** Searches all that crosses a LAN, and the disk of a storage-only node, for what must not be there. */
import Sqlite from 'better-sqlite3';
import * as fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { parseInvite } from '../../src/security/invite.js';
import { Cluster } from '../lab/cluster.js';
import { filesBelow } from '../lab/files.js';
import { Lan } from '../lab/lan.js';
import { NAMESPACES, needs } from '../lab/needs.js';
import { Process } from '../lab/process.js';
import { until } from '../lab/until.js';

const USER = 'wilhelmina';
const FOLDER = 'confidential-folder';
const NAME = 'exam-answers.txt';
const PHRASE = 'the answer is forty-two. ';

t.test(
  'neither the wire nor a storage-only disk shows content, names or keys',
  needs(...NAMESPACES, 'tcpdump'),
  async (t) => {
    const lan = new Lan({ hosts: 7 });
    const cluster = new Cluster({ nodes: 5, code: '4+1', site: lan });
    t.teardown(() => cluster.close());
    const capture = new Process(
      lan.command('switch', [
        'tcpdump',
        '-i',
        'br0',
        '-n',
        '-B',
        '65536',
        '--immediate-mode',
        '-U',
        '-w',
        '-',
      ]),
    );
    t.teardown(() => capture.stop());
    await until('the capture runs', () => capture.stderr.includes('listening'));

    // The fourth member is a learner, which is fed by multicast.
    await cluster.found();
    await cluster.untilUp(1);
    const forMember = await cluster.ok('invite', 'node', '--uses', '3');
    const forStorage = await cluster.ok('invite', 'node', '--storage-only');
    for (const number of [2, 3, 4]) cluster.serve(number, '--join', forMember);
    cluster.serve(5, '--join', forStorage);
    t.match(
      (await cluster.untilUp()).nodes.find(({ name }) => name === 'pc-5'),
      { role: 'storage' },
    );
    const user = cluster.device('user');
    const forUser = await cluster.ok('invite', 'user', USER);
    const path = `/home/${USER}/${FOLDER}/${NAME}`;
    await user.ok('login', forUser);
    await user.launch(['put', '-', path], PHRASE.repeat(40_000)).succeeded();
    await user.launch(['put', '-', `${path}.small`], PHRASE).succeeded();
    t.equal(await user.ok('cat', path), PHRASE.repeat(40_000));
    const token = await user.ok('token');
    t.equal(cluster.shardsOf(5).length, 2);
    fs.rmSync(cluster.shardsOf(5)[0]);
    t.match(await cluster.ok('scrub', '--wait'), /found 1 bad shard, now repaired/);
    for (const args of [['ls', '-R', '/'], ['audit'], ['acl', path]])
      t.match(await cluster.ok(...args), NAME);

    // A control: the search does find what is sent in the clear.
    const canary = 'in the clear, for the test';
    await cluster
      .spawn([
        process.execPath,
        '-e',
        `const s = dgram.createSocket('udp4'); s.send('${canary}', 9, '10.77.0.7', () => s.close())`,
      ])
      .succeeded();
    await until('the capture has it', () => capture.stdout.includes(canary), 300);
    const { bytes: wire, stderr } = await capture.stop('SIGINT');
    t.match(stderr, /^0 packets dropped by kernel/m);
    t.ok(wire.length > 2_000_000);
    await cluster.kill(...cluster.numbers);

    const catalog = new Sqlite(join(cluster.dataOf(1), 'catalog.db'));
    const keys = catalog
      .prepare(
        'SELECT key FROM extents UNION SELECT seed FROM seeds UNION SELECT blake3 FROM versions',
      )
      .pluck()
      .all() as Buffer[];
    catalog.close();
    t.equal(keys.length, 6);
    const sought = [
      USER,
      FOLDER,
      NAME,
      PHRASE.slice(0, 12),
      token.trim(),
      ...keys,
      ...[forMember, forUser, forStorage].map((one) => parseInvite(one).secret),
    ];
    const foundIn = (bytes: Buffer) =>
      sought.filter((one) =>
        [one, ...(['hex', 'base64'] as const).map((form) => Buffer.from(one).toString(form))].some(
          (form) => bytes.includes(form),
        ),
      );
    const diskOf = (number: number) =>
      Buffer.concat([
        Buffer.from(cluster.nodes.get(number)!.stderr),
        ...filesBelow(cluster.dataOf(number)).map((file) => fs.readFileSync(file)),
      ]);
    t.same(foundIn(wire), []);
    t.same(foundIn(diskOf(5)), []);
    t.same(
      foundIn(diskOf(1)).length,
      3 + keys.length,
      "a member's disk has the names and keys, and still no content or secret of an invite",
    );
  },
);
