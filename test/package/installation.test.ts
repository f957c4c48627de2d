/** Installations that are incomplete, or were made under another Node.js. */
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { VERSION } from '../../src/base/system/version.js';
import { ROOT } from '../lab/bundle.js';
import { scratchFolder, writeTree } from '../lab/files.js';
import { needs } from '../lab/needs.js';
import { Process } from '../lab/process.js';

/** As `npm install --global` leaves it, but for SQLite's addon. */
function installWithoutAddon() {
  const prefix = join(scratchFolder(), 'a prefix');
  const folder = join(prefix, 'lib/node_modules/lanstore');
  for (const path of [
    'package.json',
    'dist',
    ...['package.json', 'lib'].map((one) => `node_modules/better-sqlite3/${one}`),
  ])
    fs.cpSync(join(ROOT, path), join(folder, path), { recursive: true });
  // The other packages are found further up.
  fs.symlinkSync(join(ROOT, 'node_modules'), join(prefix, 'node_modules'));
  const addon = join(folder, 'node_modules/better-sqlite3/build/Release/better_sqlite3.node');
  fs.mkdirSync(join(addon, '..'), { recursive: true });
  return { prefix, folder, addon };
}

const { prefix, folder, addon } = installWithoutAddon();
const node = (...args: string[]) => new Process([process.execPath, ...args]).result;
const version = (...flags: string[]) =>
  node(...flags, join(folder, 'dist/cli/main.js'), '--version');
const asNode = (release: string) => [
  '--require',
  join(
    writeTree({
      'as.cjs': `Object.defineProperty(process.versions, 'node', { value: '${release}' })`,
    }),
    'as.cjs',
  ),
];

t.test(
  'an addon that was never compiled is named, with the command that compiles it',
  async (t) => {
    const { code, stderr } = await version();
    t.equal(code, 1);
    t.match(stderr, /^lanstore: The addon of better-sqlite3 has not been compiled.*\n$/);
    t.match(stderr, `npm rebuild --global --prefix '${prefix}' `);
    t.match(await node(join(folder, 'dist/index.js')), {
      code: 1,
      stderr: /has not been compiled/,
    });
  },
);

t.test('so is one for another Node.js', needs('cc'), async (t) => {
  const input = `struct { int version; unsigned flags; void *rest[7]; } module = { 108, 0, { 0, "old", 0, 0, "old" } };
    void node_module_register(void *);
    __attribute__((constructor)) static void start(void) { node_module_register(&module); }`;
  execFileSync('cc', ['-shared', '-fPIC', '-o', addon, '-xc', '-'], { input });
  t.match(await version(), {
    code: 1,
    stderr: /^lanstore: .* for another Node.js .*npm rebuild.*\n$/,
  });
  fs.rmSync(addon);
});

t.test('a Node.js that is too old is named', async (t) => {
  t.match(await version(...asNode('18.19.0')), {
    code: 1,
    stderr: /^lanstore: LanStore needs Node.js 20 or later, and \S+ is 18.19.0.*\n$/,
  });
});

t.test('bytecode is used only by the Node.js that has made it', async (t) => {
  fs.copyFileSync(
    join(ROOT, 'node_modules/better-sqlite3/build/Release/better_sqlite3.node'),
    addon,
  );
  // A source of the same length tells which of the two has run.
  const source = join(folder, 'dist/cli/program.js');
  fs.writeFileSync(
    source,
    fs.readFileSync(source, 'utf8').replace('.version(VERSION)', '.version("other")'),
  );
  fs.utimesSync(source, 0, 0);
  t.match(await version(), { code: 0, stdout: `${VERSION}\n` });
  t.match(await version(...asNode('20.0.0')), { code: 0, stdout: 'other\n' });
});
