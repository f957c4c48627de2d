import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { SyncBase } from '../../src/client/sync/folder-sync/sync-base.js';
import { connect } from '../../src/index.js';
import { newTarget } from '../e2e/scene.js';
import { ROOT } from '../lab/bundle.js';
import { Cluster } from '../lab/cluster.js';
import { filesBelow, fingerprint, writeTree } from '../lab/files.js';
import { clientOf, startWeb } from '../lab/gateway.js';
import { CAUCHY, NODES, TREE, VERSIONS } from './contents.js';

const FOLDER = join(ROOT, 'test/releases');
const archives = readdirSync(FOLDER).filter((name) => name.endsWith('.tar.gz'));
t.ok(archives.includes('0.1.0.tar.gz'), 'the first release is among the stored ones');

for (const archive of archives)
  t.test(`what ${archive} has stored opens whole`, async (t) => {
    const cluster = new Cluster({ nodes: NODES });
    t.teardown(() => cluster.close());
    execFileSync('tar', ['-xzf', join(FOLDER, archive), '-C', cluster.folder]);
    const ada = cluster.device('ada');

    const copy = newTarget();
    await ada.ok('get', '--offline', '-r', '/tree', copy);
    t.same(
      fingerprint(copy),
      [...fingerprint(writeTree(TREE)), 'link -> stripes.bin'].sort(),
      'a pinned tree',
    );
    t.ok(statSync(join(copy, 'empty')).mode & 0o100, 'the executable bit');
    const [record] = filesBelow(ada.home).filter((path) => /folder-\w+\.db$/.test(path));
    const base = new SyncBase(record);
    t.same([...base.items.keys()], ['', '/thesis.txt'], "a synced folder's record");
    base.close();

    // So that both codecs have to decode the parity that was stored.
    const firstShards = cluster.numbers
      .flatMap((number) => cluster.shardsOf(number))
      .filter((path) => path.endsWith('.0'));
    t.ok(firstShards.length > 4);
    for (const path of firstShards) rmSync(path);
    for (const number of cluster.numbers) cluster.serve(number);
    t.match(await cluster.untilUp(), { code: { setting: '3+1' } });
    const store = await connect({ home: cluster.home, interface: 'lo', cache: false });
    t.teardown(() => store.close());
    for (const [name, content] of Object.entries(TREE))
      t.ok((await store.readFile(`/tree/${name}`)).equals(content), name);
    t.ok((await store.readFile('/cauchy.bin')).equals(CAUCHY), 'the second codec');
    for (const [at, content] of VERSIONS.entries())
      t.ok(
        (await store.readFile('/versions.bin', { version: at + 1 })).equals(content),
        `version ${at + 1}`,
      );

    await ada.ok('sync');
    t.equal(String(await store.readFile('/home/ada/train.txt')), 'written offline', 'the journal');
    t.equal((await ada.run('cat', '/cauchy.bin')).code, 1, 'what is not granted stays closed');
    await cluster.ok('restore', '/removed.txt');
    t.equal(String(await store.readFile('/removed.txt')), 'removed', 'the trash');
    const ask = clientOf(
      (await startWeb(cluster)).url,
      readFileSync(join(cluster.folder, 'token'), 'utf8'),
    );
    t.match(
      (await ask('PROPFIND', '/dav/cauchy.bin', { depth: '0' })).text,
      '>green<',
      'a token, and a property',
    );

    await cluster.ok('scrub', '--wait');
    t.match(
      await store.verify('/'),
      { problemCount: 0, shards: { invalid: 0, offline: 0 } },
      'repair makes it whole',
    );
  });
