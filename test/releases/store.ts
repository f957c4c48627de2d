/** `npx tsx test/releases/store.ts` stores a small cluster of this release, for all later ones to open. */
import { execFileSync } from 'node:child_process';
import { chmodSync, existsSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { VERSION } from '../../src/base/system/version.js';
import { Cluster } from '../lab/cluster.js';
import { writeTree } from '../lab/files.js';
import { clientOf, startWeb } from '../lab/gateway.js';
import { CAUCHY, NODES, TREE, VERSIONS } from './contents.js';

const archive = fileURLToPath(new URL(`${VERSION}.tar.gz`, import.meta.url));
if (existsSync(archive)) throw new Error(`${archive} exists, and a stored release never changes.`);

const cluster = await Cluster.start({ nodes: NODES - 1, code: '3+1' });
const ok = async (...args: string[]) => (await cluster.ok(...args)).trim();
const write = (path: string, input: Buffer | string) =>
  cluster.launch(['put', '-', path], { input }).succeeded();
cluster.serve(NODES, '--join', await ok('invite', 'node', '--storage-only'));
await cluster.untilUp(NODES);
await ok('config', 'set', 'trash.keep', 'forever');

const tree = writeTree(TREE);
chmodSync(join(tree, 'empty'), 0o755);
symlinkSync('stripes.bin', join(tree, 'link'));
await ok('put', '-r', tree, '/tree');
for (const content of VERSIONS) await write('/versions.bin', content);
await write('/removed.txt', 'removed');
await ok('rm', '/removed.txt');
await ok('config', 'set', 'codec', 'cauchy');
await write('/cauchy.bin', CAUCHY);

const ada = cluster.device('ada');
await ada.ok('login', await ok('invite', 'user', 'ada', '--role', 'staff'));
await ok('grant', 'role:staff', 'read', '/tree');
await ada.ok('pin', '/tree');
await ada.ok('sync', writeTree({ 'thesis.txt': 'synced' }), '/home/ada/synced');
await ada.ok('pin', '/home/ada');
await ada.launch(['put', '--offline', '-', '/home/ada/train.txt'], 'written offline').succeeded();

const token = await ok('token', '--ttl', '3650d');
writeFileSync(join(cluster.folder, 'token'), token);
const web = await startWeb(cluster);
const property =
  '<propertyupdate xmlns="DAV:"><set><prop><colour xmlns="urn:test">green</colour></prop></set></propertyupdate>';
await clientOf(web.url, token)('PROPPATCH', '/dav/cauchy.bin', {}, property);
await web.process.stop('SIGTERM');

// Killed, so that the databases' write-ahead logs are part of it.
await cluster.close();
const leftOut = ['ballast', '*-shm'].map((name) => `--exclude=${name}`);
execFileSync('tar', [
  '-czf',
  archive,
  '--owner=0',
  '--group=0',
  '--numeric-owner',
  ...leftOut,
  '-C',
  cluster.folder,
  '.',
]);
console.log(`Stored ${archive}`);
