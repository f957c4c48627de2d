/** The library, with real nodes on loopback. */
import * as fs from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import t from 'tap';
import { blake3 } from '../../../src/base/hash.js';
import { KIB, MIB } from '../../../src/base/limits.js';
import { connect, type FileInfo, type Problem, type Progress } from '../../../src/index.js';
import { Cluster } from '../../lab/cluster.js';
import { fingerprint, scratchFolder, writeTree } from '../../lab/files.js';
import { SeededRandom } from '../../sim/random.js';

const cluster = await Cluster.start({ nodes: 4, code: '3+1' }, t);
const store = await connect({ home: cluster.home, interface: 'lo' });
t.teardown(() => store.close());
const random = new SeededRandom(1);
const recursive = true;

async function namesIn(path: string): Promise<string[]> {
  const names: FileInfo['name'][] = [];
  for await (const { name } of store.list(path)) names.push(name);
  return names;
}

async function roundTrip(source: string, remote: string): Promise<string> {
  const target = join(scratchFolder(), 'copy');
  await store.put(source, remote, { recursive });
  await store.get(remote, target, { recursive });
  return target;
}

t.test(
  'sizes either side of a fragment, a stripe and a pack, alone and in one upload',
  async (t) => {
    // Sealing adds 16 bytes to each chunk, so the edges in a pack lie before those in the file.
    const edges = [
      1,
      21_848 - 16,
      21_848,
      64 * KIB - 16,
      64 * KIB,
      127 * 64 * KIB,
      8 * MIB - 128 * 16,
      8 * MIB,
    ];
    const files = Object.fromEntries(
      edges.flatMap((edge) => [edge - 1, edge, edge + 1]).map((size) => [size, random.bytes(size)]),
    );
    for (const [size, content] of Object.entries(files)) {
      await store.writeFile(`/alone/${size}`, content);
      t.ok(content.equals(await store.readFile(`/alone/${size}`)), `${size} bytes`);
      t.match(await store.stat(`/alone/${size}`), {
        size: content.length,
        blake3: blake3(content).toString('hex'),
      });
    }
    const source = writeTree(files);
    t.same(fingerprint(await roundTrip(source, '/together')), fingerprint(source));
  },
);

t.test('any range comes back', async (t) => {
  const content = random.bytes(17 * MIB);
  await store.writeFile('/ranges', content);
  for (let round = 0; round < 40; round++) {
    const start =
      random.pick([0, 64 * KIB, 127 * 64 * KIB, 17 * MIB - 3, random.below(17 * MIB)]) +
      random.below(3);
    const end = start + random.pick([0, 1, 64 * KIB - 1, random.below(9 * MIB)]);
    t.ok(
      content.subarray(start, end + 1).equals(await store.readFile('/ranges', { start, end })),
      `${start}-${end}`,
    );
  }
  t.same(await store.readFile('/ranges', { start: -5 }), content.subarray(-5));
  await t.rejects(store.readFile('/ranges', { start: 17 * MIB }), { code: 'invalid-argument' });
});

t.test('odd names come back', async (t) => {
  const names = [
    ' a b ',
    `"q'`,
    '#1',
    '100%',
    'why?',
    '*',
    '_',
    'a\\b',
    'a\nb',
    '\x1b[2J',
    '-rf',
    '🎬',
    'x'.repeat(255),
    "'; DROP TABLE entries; --",
    '...',
    '__proto__',
  ];
  const source = writeTree(Object.fromEntries(names.map((name) => [`${name}/${name}`, name])));
  t.same(fingerprint(await roundTrip(source, '/odd')), fingerprint(source));
  t.same((await namesIn('/odd')).sort(), names.sort());
  await store.remove('/odd/_', { recursive });
  await store.remove('/odd/*', { recursive });
  t.equal((await namesIn('/odd')).length, names.length - 2, 'no name is a pattern');
});

t.test('empty folders, times, the executable bit and symlinks come back', async (t) => {
  const source = writeTree({ 'bin/run': '#!/bin/sh', plain: 'text', old: '' });
  fs.mkdirSync(join(source, 'empty'));
  fs.chmodSync(join(source, 'bin/run'), 0o755);
  for (const [name, target] of Object.entries({
    near: 'bin/run',
    far: '/etc',
    broken: '../nowhere',
  }))
    fs.symlinkSync(target, join(source, name));
  const timed = ['bin/run', 'bin', 'empty', 'plain', 'near'];
  for (const path of timed)
    fs.lutimesSync(join(source, path), 0, new Date('2001-02-03T04:05:06.500Z'));
  fs.utimesSync(join(source, 'old'), 0, '-86400');
  const target = await roundTrip(source, '/facts');
  const factsIn = (root: string) =>
    [...timed, 'old']
      .map((path) => fs.lstatSync(join(root, path)))
      .map(({ mtime, mode }) => [mtime, mode & 0o100]);
  t.same(fingerprint(target), fingerprint(source));
  t.same(factsIn(target), factsIn(source));
});

t.test('get follows no symlink out of its target', async (t) => {
  const outside = writeTree({ victim: 'mine' });
  const target = scratchFolder();
  await store.put(writeTree({ 'folder/victim': 'theirs', file: 'theirs' }), '/escape', {
    recursive,
  });
  fs.symlinkSync(outside, join(target, 'folder'));
  fs.symlinkSync(join(outside, 'victim'), join(target, 'file'));
  await t.rejects(store.get('/escape/.', target, { recursive }), {
    message: /symlink, which is not followed/,
  });
  t.equal(fs.readFileSync(join(outside, 'victim'), 'utf8'), 'mine');
  t.equal(fs.readFileSync(join(target, 'file'), 'utf8'), 'theirs');
});

t.test('names that collide or are not UTF-8 are reported, and the rest is stored', async (t) => {
  const source = writeTree({ 'e\u0301': 'NFD', '\u00e9': 'NFC', good: '' });
  fs.writeFileSync(Buffer.concat([Buffer.from(`${source}/caf`), Buffer.of(0xe9)]), '');
  const problems: Problem[] = [];
  await store.put(source, '/clash', { recursive, onProblem: (problem) => problems.push(problem) });
  t.match(
    problems.map(({ error }) => error.message),
    [/caf\\xe9: its name is not UTF-8/, /collides with/],
  );
  t.same(await namesIn('/clash'), ['good', 'e\u0301']);
  t.equal(String(await store.readFile('/clash/\u00e9')), 'NFD');
});

t.test(
  'files that change or vanish during a put are reported, and the rest is stored',
  async (t) => {
    const source = writeTree({ a: Buffer.alloc(64 * MIB), b: 'vanishes', c: 'stays' });
    const { problems } = await store.put(source, '/moving', {
      recursive,
      onProblem: () => undefined,
      onProgress({ bytes }) {
        if (bytes === 0 || !fs.existsSync(join(source, 'b'))) return;
        fs.rmSync(join(source, 'b'));
        fs.writeFileSync(join(source, 'a'), 'x', { flag: 'r+' });
      },
    });
    t.match(
      problems.map(({ error }) => error.message),
      [/\/a: it changed while/, /\/b: no such file/],
    );
    t.same(await namesIn('/moving'), ['c']);
  },
);

t.test('streams carry any length, and one that fails publishes nothing', async (t) => {
  const blocks = Array.from({ length: 300 }, () => random.bytes(random.below(90_000)));
  await pipeline(Readable.from(blocks), store.createWriteStream('/stream'));
  async function* failing() {
    yield* blocks;
    throw new Error('The camera was unplugged');
  }
  await t.rejects(pipeline(failing(), store.createWriteStream('/stream')), {
    message: /unplugged/,
  });
  await t.rejects(store.writeFile('/stream', failing()), { message: /unplugged/ });
  t.equal((await store.stat('/stream')).version, 1);
  t.ok(Buffer.concat(blocks).equals(await store.readFile('/stream')));
  await store.writeFile('/stream', new Uint8Array([0, 1, 2]).subarray(1));
  t.same([...(await store.readFile('/stream'))], [1, 2]);
});

t.test(
  'a transfer reports its progress, and an aborted one leaves nothing under its name',
  async (t) => {
    const source = join(writeTree({ f: random.bytes(60 * MIB) }), 'f');
    const target = scratchFolder();
    const abortedMidway = () => {
      const controller = new AbortController();
      return {
        signal: controller.signal,
        onProgress: ({ bytes }: Progress) => bytes > 0 && controller.abort(),
      };
    };
    await t.rejects(store.put(source, '/aborted', abortedMidway()), { code: 'aborted' });
    await t.rejects(store.stat('/aborted'), { code: 'not-found' });
    const seen: Progress[] = [];
    await store.put(source, '/aborted', { onProgress: (progress) => seen.push(progress) });
    t.ok(seen.length > 5);
    t.same(seen.at(-1), { bytes: 60 * MIB, totalBytes: 60 * MIB });
    await t.rejects(store.get('/aborted', target, abortedMidway()), { code: 'aborted' });
    t.same(
      fs.readdirSync(target).filter((name) => !name.endsWith('.partial')),
      [],
    );
  },
);

t.test('writers at the same moment each make a whole version', async (t) => {
  const contents = Array.from({ length: 20 }, () => random.bytes(100 * KIB));
  await Promise.all(contents.map((content) => store.writeFile('/contested', content)));
  const read = await store.readFile('/contested');
  t.equal((await store.stat('/contested')).version, 20);
  t.ok(contents.some((content) => content.equals(read)));
});

t.test('a folder has 100,000 entries', async (t) => {
  const names = Array.from({ length: 100_000 }, (_, number) => String(number).padStart(6, '0'));
  const source = scratchFolder();
  for (const name of names) fs.writeFileSync(join(source, name), '');
  await cluster.ok('put', '-r', source, '/crowd');
  t.equal((await namesIn('/crowd')).join(), names.join());
  t.match(await store.du('/crowd'), { files: 100_000 });
});
