/** Damage to real logs and catalogs, and data folders that are put back. */
import fs from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import t from 'tap';
import { dropChecksums } from '../../src/persist/sqlite/page-checksums.js';
import { Cluster } from '../lab/cluster.js';
import { flipBitIn, scratchFolder } from '../lab/files.js';
import { until } from '../lab/until.js';

const cluster = await Cluster.start({ nodes: 3, code: '2+1' }, t);
const fileOf = (number: number, name: string) => join(cluster.dataOf(number), name);
const put = (path: string, text: string) =>
  cluster.launch(['put', '-', path], { input: text }).succeeded();

/** Returns what it gives. The node must be stopped. */
function withDatabase<T>(number: number, name: string, use: (database: Sqlite.Database) => T): T {
  const database = new Sqlite(fileOf(number, name));
  try {
    return use(database);
  } finally {
    database.close();
  }
}

/** So that the node closes its databases, and their files hold everything. */
async function stop(...numbers: number[]) {
  for (const number of numbers) await cluster.nodes.get(number)?.stop('SIGTERM');
}

async function untilEvent(number: number, pattern: RegExp) {
  await until(
    `an event of pc-${number} matches ${pattern}`,
    async () => {
      const { stdout } = await cluster.run('events');
      return stdout
        .split('\n')
        .some((line) => line.includes(`pc-${number} `) && pattern.test(line));
    },
    500,
  ).catch((error) => Promise.reject(new Error(`${error.message}\n${cluster.logs()}`)));
  await cluster.untilStatus(
    'all is well',
    ({ verdict, warnings }) => verdict.level === 'safe' && warnings.length === 0,
  );
}

await put('/bravo', 'the bytes of bravo');
await put('/charlie', 'those of charlie..');

await t.test('a wrong row in a catalog reaches no answer', async (t) => {
  await stop(1, 2, 3);
  withDatabase(1, 'catalog.db', (database) =>
    database.exec(
      "UPDATE entries SET version = (SELECT version FROM entries WHERE name = 'charlie') WHERE name = 'bravo'",
    ),
  );
  cluster.serve(1);
  t.equal(
    await until(
      'pc-1 answers alone',
      async () =>
        (await cluster.run('ls', '/')).stdout.includes('bravo') &&
        cluster.nodes.get(1)?.stderr.includes('The catalog is damaged'),
    ),
    true,
  );
  cluster.serve(2);
  cluster.serve(3);
  t.equal(await cluster.ok('cat', '/bravo'), 'the bytes of bravo');
  await untilEvent(1, /damage in its catalog/);
  t.ok(fs.existsSync(fileOf(1, 'catalog.db.damaged')), 'the damaged one is kept');
});

await t.test('a scrub finds rot in the files of a running member', async (t) => {
  await put('/delta-of-the-river', 'd');
  await stop(2);
  cluster.serve(2);
  await cluster.untilUp();
  flipBitIn(fileOf(2, 'log.db'), '/charlie', 3);
  flipBitIn(fileOf(2, 'catalog.db'), 'charlie', 3);
  const { metadataFindings } = JSON.parse(await cluster.ok('scrub', '--wait', '--json'));
  t.match(metadataFindings.sort(), [
    /pc-2 has found damage in its catalog/,
    /pc-2 has found damage in its log/,
  ]);
  t.equal(await cluster.ok('cat', '/charlie'), 'those of charlie..');
});

await t.test(
  'a scrub finds a catalog that differs from the others under sound checksums',
  async (t) => {
    const [leader] = await cluster.mostImportant(1);
    await cluster.untilStatus('it is at rest', ({ warnings }) => warnings.length === 0);
    await stop(leader);
    withDatabase(leader, 'catalog.db', (database) =>
      database.exec("UPDATE entries SET mtime_ms = 5 WHERE name = 'bravo'"),
    );
    await dropChecksums(fileOf(leader, 'catalog.db'));
    cluster.serve(leader);
    await cluster.untilUp();
    t.match(
      (await cluster.run('scrub', '--wait')).stderr,
      new RegExp(`pc-${leader} has found that its catalog differed`),
    );
    await stop(leader);
    t.not(
      withDatabase(leader, 'catalog.db', (database) =>
        database.prepare("SELECT mtime_ms FROM entries WHERE name = 'bravo'").pluck().get(),
      ),
      5,
    );
    cluster.serve(leader);
    await cluster.untilUp();
  },
);

await t.test('a damaged header is found in a catalog that has no checksums yet', async (t) => {
  await stop(2);
  const path = fileOf(2, 'catalog.db');
  await dropChecksums(path);
  // The first byte of the header's schema format.
  flipBitIn(path, 'SQLite format 3', 44);
  const node = cluster.serve(2);
  await until('it says so', () => node.stderr.includes('The catalog is damaged'));
  await untilEvent(2, /damage in its catalog/);
  t.equal(fs.readFileSync(`${path}.damaged`)[44], 1, 'the damaged one is kept');
});

await t.test('a damaged entry is not sent to a member that is behind', async (t) => {
  await stop(3);
  await put('/thesis', 'chapter one');
  await stop(1, 2);
  flipBitIn(fileOf(1, 'log.db'), '/thesis', 6);
  cluster.serve(1);
  cluster.serve(3);
  await cluster.untilUp(2);
  await put('/after', 'both vote');
  await stop(1);
  t.match(await cluster.ok('ls', '/'), /\bthesis\b/, 'pc-3 has the right name');
  cluster.serve(1);
  cluster.serve(2);
  await untilEvent(1, /damage in its log/);
});

await t.test(
  'a member with a zeroed log names it, and has no vote until it has caught up',
  async (t) => {
    await stop(1, 2, 3);
    fs.writeFileSync(fileOf(3, 'log.db'), Buffer.alloc(fs.statSync(fileOf(3, 'log.db')).size));
    const node = cluster.serve(3);
    cluster.serve(2);
    const status = await cluster.untilStatus('pc-3 says so', ({ warnings }) =>
      /no vote.*pc-3/.test(warnings.join()),
    );
    t.match(node.stderr, /log\.db.*consensus log is damaged/);
    t.match(status, { leader: null, needed: { quorum: { count: 1, of: ['pc-1'] } } });
    cluster.serve(1);
    await untilEvent(3, /damage in its log/);
  },
);

await t.test(
  "a backup that is copied over a crashed node takes the crash's logs away",
  async (t) => {
    await stop(3);
    const copy = scratchFolder();
    fs.cpSync(cluster.dataOf(3), copy, { recursive: true });
    cluster.serve(3);
    await cluster.untilUp();
    await put('/later', 'not in the backup');
    await stop(3);
    cluster.serve(3);
    await cluster.untilUp();
    await cluster.ok('config', 'set', 'gc.grace', '2h');
    await cluster.kill(3);
    for (const name of fs.readdirSync(copy).filter((name) => name.includes('.db')))
      fs.writeFileSync(fileOf(3, name), fs.readFileSync(join(copy, name)));
    cluster.serve(3);
    await untilEvent(3, /earlier state/);
    t.notMatch((await cluster.run('scrub', '--wait')).stderr, /differ/);
  },
);

await t.test('a damaged node.json is named, with what to do', async (t) => {
  await stop(3);
  const whole = fs.readFileSync(fileOf(3, 'node.json'));
  for (const [text, offset] of [
    ['"discovery": "', 20],
    ['"certificate"', 3],
    ['"format": 1', 10],
  ] as const) {
    flipBitIn(fileOf(3, 'node.json'), text, offset);
    t.match(await cluster.serve(3).result, { code: 1, stderr: /node\.json is damaged.*Put back/ });
    fs.writeFileSync(fileOf(3, 'node.json'), whole);
  }
  cluster.serve(3);
  await cluster.untilUp();
});

/** pc-1 and pc-2 store a file, and then pc-1 is put back to before that, and started with pc-3. */
async function putBack(path: string, restore: (copy: string) => void) {
  await stop(3);
  await cluster.untilUp(2);
  const copy = scratchFolder();
  const { pid } = cluster.nodes.get(1)!.child;
  process.kill(pid!, 'SIGSTOP');
  fs.cpSync(cluster.dataOf(1), copy, { recursive: true });
  process.kill(pid!, 'SIGCONT');
  await put(path, 'my only copy');
  await cluster.kill(1, 2);
  restore(copy);
  cluster.serve(1);
  cluster.serve(3);
}

await t.test('a voter whose folder is a copy from before a write does not vote', async (t) => {
  await putBack('/essay', (copy) => {
    fs.rmSync(cluster.dataOf(1), { recursive: true });
    fs.cpSync(copy, cluster.dataOf(1), { recursive: true });
  });
  await cluster.untilStatus('pc-1 says so', ({ warnings }) =>
    /no vote.*pc-1/.test(warnings.join()),
  );
  t.match(await cluster.run('mkdir', '/elsewhere'), { code: 1, stderr: /Switch on.*pc-2/ });
  cluster.serve(2);
  await untilEvent(1, /a copy of its data folder/);
  t.equal(await cluster.ok('cat', '/essay'), 'my only copy');
});

await t.test(
  'where nobody can tell, the fork is found and both sides keep their files',
  async (t) => {
    await putBack('/report', (copy) => {
      // Into the same file, as putting back an image of the disk does.
      for (const name of fs.readdirSync(cluster.dataOf(1)))
        if (name !== 'log.db') fs.rmSync(fileOf(1, name), { recursive: true });
      for (const name of fs.readdirSync(copy))
        if (name === 'log.db') fs.writeFileSync(fileOf(1, name), fs.readFileSync(join(copy, name)));
        else fs.cpSync(join(copy, name), fileOf(1, name), { recursive: true });
    });
    await cluster.untilUp(2);
    await put('/report', 'written without it');
    cluster.serve(2);
    await untilEvent(2, /had another history.* 1 file saved only there is in the cluster again/);
    t.equal(await cluster.ok('cat', '/report'), 'written without it');
    t.equal(await cluster.ok('cat', '/report#1'), 'my only copy');
    t.match(JSON.parse(await cluster.ok('scrub', '--wait', '--json')), {
      unrepairedShards: 0,
      metadataFindings: undefined,
    });
  },
);
