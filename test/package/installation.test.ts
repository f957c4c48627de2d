/** Installations that are incomplete, or were made under another Node.js. */
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { VERSION } from '../../src/base/system/version.js';
import { ROOT } from '../lab/bundle.js';
import { Cluster } from '../lab/cluster.js';
import { filesBelow, scratchFolder, writeTree } from '../lab/files.js';
import { needs } from '../lab/needs.js';
import { Process } from '../lab/process.js';

/** The packages whose addon can be taken away: the files that are left of each, and its addon. */
const PACKAGES = {
  'better-sqlite3': { files: ['package.json', 'lib'], addon: 'build/Release/better_sqlite3.node' },
  '@ronomon/reed-solomon': { files: ['package.json'], addon: 'binding.node' },
};

/** As `npm install --global` leaves it, but for one package's addon. */
function installWithoutAddon(name: keyof typeof PACKAGES) {
  const prefix = join(scratchFolder(), 'a prefix');
  const folder = join(prefix, 'lib/node_modules/lanstore');
  for (const path of [
    'package.json',
    'dist',
    ...PACKAGES[name].files.map((one) => `node_modules/${name}/${one}`),
  ])
    fs.cpSync(join(ROOT, path), join(folder, path), { recursive: true });
  // The other packages are found further up.
  fs.symlinkSync(join(ROOT, 'node_modules'), join(prefix, 'node_modules'));
  const addon = join(folder, 'node_modules', name, PACKAGES[name].addon);
  fs.mkdirSync(join(addon, '..'), { recursive: true });
  return { prefix, folder, addon };
}

const { prefix, folder, addon } = installWithoutAddon('better-sqlite3');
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

/** A command of a broken installation, confined to this machine. */
const run = (installed: string, args: string[], home = scratchFolder(), ...flags: string[]) =>
  new Process([process.execPath, ...flags, join(installed, 'dist/cli/main.js'), ...args], {
    env: { LANSTORE_HOME: home, LANSTORE_INTERFACE: 'lo' },
  }).result;
const notCompiled = (name: string) => ({
  code: 1,
  stderr: new RegExp(`^lanstore: The addon of ${name} has not been compiled.*\\n$`),
});
const contentsOf = (top: string) =>
  filesBelow(top).map((path) => [path, fs.readFileSync(path, 'base64')]);

t.test(
  'an addon that was never compiled is named, with the command that compiles it',
  async (t) => {
    const result = await run(folder, ['ls']);
    t.match(result, notCompiled('better-sqlite3'));
    t.match(result.stderr, `npm rebuild --global --prefix '${prefix}' `);
    const library = JSON.stringify(join(folder, 'dist/index.js'));
    t.match(
      await node(
        '-e',
        `import(${library}).then(({ connect }) => connect({ home: ${JSON.stringify(scratchFolder())} }))`,
      ),
      {
        code: 1,
        stderr: /has not been compiled/,
      },
    );
  },
);

t.test('help, the version, completion and importing the library need no addon', async (t) => {
  const noAddons = [
    '--require',
    join(
      writeTree({ 'no.cjs': "process.dlopen = () => { throw new Error('no addons'); }" }),
      'no.cjs',
    ),
  ];
  for (const args of [
    ['--help'],
    ['--version'],
    ['put', '--help'],
    ['completion', 'bash'],
    ['completion', 'bash', '--answer'],
  ])
    t.match(
      await run(ROOT, args, undefined, ...noAddons),
      { code: 0, stderr: /^$/ },
      args.join(' '),
    );
  t.match(await node(...noAddons, join(ROOT, 'dist/index.js')), { code: 0 });
  t.match(await run(ROOT, ['ls'], undefined, ...noAddons), { code: 1, stderr: /no addons/ });
});

const withoutCodec = installWithoutAddon('@ronomon/reed-solomon');
const BROKEN = { 'better-sqlite3': folder, '@ronomon/reed-solomon': withoutCodec.folder };

for (const [name, installed] of Object.entries(BROKEN))
  t.test(
    `without ${name}, the commands for a service stop before they write anything`,
    async (t) => {
      const top = scratchFolder();
      const node = ['--data', join(top, 'data'), '--interface', 'lo'];
      for (const args of [
        ['init', ...node],
        ['serve', ...node],
        ['doctor', ...node],
        ['service', 'install', '--image', '--root', top],
        ['demo'],
        ['web', '--listen', '127.0.0.1:0'],
      ])
        t.match(await run(installed, args, join(top, 'home')), notCompiled(name), args[0]);
      t.same(fs.readdirSync(top), []);
    },
  );

t.test('a missing addon is not taken for damage or for a failed node', async (t) => {
  const cluster = await Cluster.start({ nodes: 1 }, t);
  const file = join(writeTree({ file: 'content' }), 'file');
  await cluster.ok('put', file, '/stored');
  await cluster.ok('put', '--offline', file, '/waiting');
  const home = contentsOf(cluster.home);
  for (const [name, installed] of Object.entries(BROKEN))
    for (const args of [['put', file, '/new'], ['cat', '/stored'], ['sync']])
      t.match(await run(installed, args, cluster.home), notCompiled(name), args[0]);
  t.same(contentsOf(cluster.home), home, 'the cache and the journal are as they were');

  // Below the commands, each way to open a database throws the cause too, and touches no file.
  await cluster.kill(1);
  const data = cluster.dataOf(1);
  const before = contentsOf(data);
  for (const [module, call, database] of [
    ['log/log-repair', 'openOrRepairLog', 'log.db'],
    ['log/log-repair', 'openOrRepairLog', 'new.db'],
    ['sqlite/database', 'checkUnlocked', 'log.db'],
    ['sqlite/page-checksums', 'beginChecksums', 'catalog.db'],
  ]) {
    const script = 'import(process.argv[1]).then((all) => all[process.argv[2]](process.argv[3]))';
    t.match(
      await node(
        '-e',
        script,
        join(folder, `dist/persist/${module}.js`),
        call,
        join(data, database),
      ),
      { code: 1, stderr: /has not been compiled/ },
      call,
    );
  }
  t.same(contentsOf(data), before);
});

t.test('an addon for another Node.js is named', needs('cc'), async (t) => {
  const input = `struct { int version; unsigned flags; void *rest[7]; } module = { 108, 0, { 0, "old", 0, 0, "old" } };
    void node_module_register(void *);
    __attribute__((constructor)) static void start(void) { node_module_register(&module); }`;
  execFileSync('cc', ['-shared', '-fPIC', '-o', addon, '-xc', '-'], { input });
  t.match(await run(folder, ['ls']), {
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
