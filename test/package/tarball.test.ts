/**
 * Installs what `npm pack` makes, outside the checkout. So that it needs no registry and does not compile
 * SQLite again, npm finds the lockfile's production packages in place, copied from the checkout.
 */
import * as fs from 'node:fs';
import { join, relative } from 'node:path';
import t from 'tap';
import { ROOT } from '../lab/bundle.js';
import { filesBelow, scratchFolder, writeTree } from '../lab/files.js';
import { type Launch, Process } from '../lab/process.js';
import { until } from '../lab/until.js';

const SHIPPED = ['dist', 'docs', 'monitoring', 'systemd'];
const CONSUMER = `
import { type ClusterStatus, connect, type FileInfo, LanStoreError } from 'lanstore';

const store = await connect({ interface: 'lo' });
await store.writeFile('/hello', 'from the library');
const content: Buffer = await store.readFile('/hello');
const info: FileInfo = await store.stat('/hello');
const status: ClusterStatus = await store.status();
const code = await store.stat('/nothing').catch((error: unknown) => error instanceof LanStoreError && error.code);
console.log(String(content), info.size, status.nodes[0]?.offload, code);
await store.close();
// @ts-expect-error It is no number, and not "any" either.
status.health satisfies number;
`;

const readJson = (...path: string[]) => JSON.parse(fs.readFileSync(join(...path), 'utf8'));
const project = writeTree({
  'package.json': '{ "type": "module", "private": true }',
  'consumer.ts': CONSUMER,
});
const installed = join(project, 'node_modules/lanstore');
const { packages } = readJson(ROOT, 'package-lock.json');

async function run(command: string[], launch: Launch = {}): Promise<string> {
  const { code, stdout, stderr } = await new Process(command, { cwd: project, ...launch }).result;
  if (code === 0) return stdout;
  throw new Error(`${command.join(' ')} ended with ${code}: ${stdout}${stderr}`);
}

/** `npm test` names the checkout as the project in these variables. */
function npm(...args: string[]): Promise<string> {
  const unset = ['npm_config_local_prefix', 'npm_config_prefix'].flatMap((name) => ['-u', name]);
  return run(['env', ...unset, 'npm', '--offline', '--no-audit', '--no-fund', ...args]);
}

const tarball = (await npm('pack', '--ignore-scripts', '--silent', ROOT)).trim();
for (const [path, { dev }] of Object.entries<{ dev?: boolean }>(packages))
  if (path !== '' && !dev && fs.existsSync(join(ROOT, path)))
    fs.cpSync(join(ROOT, path), join(project, path), { recursive: true, verbatimSymlinks: true });
await npm('install', '--ignore-scripts', `./${tarball}`);
const packed = filesBelow(installed).map((path) => relative(installed, path));

t.test('it holds all that is built and shipped, and no sources or binaries', async (t) => {
  const wanted = SHIPPED.filter((folder) => fs.existsSync(join(ROOT, folder)))
    .flatMap((folder) => filesBelow(join(ROOT, folder)))
    .map((path) => relative(ROOT, path));
  t.same(
    wanted.filter((path) => !packed.includes(path)),
    ['dist/.tsbuildinfo', 'dist/cli/program.bin'],
  );
  t.same(
    packed.filter((path) => /^(src|test|bench|native\/build)\//.test(path)),
    [],
  );
});

t.test('its code loads only the packages that it declares, even in rare commands', async (t) => {
  const { dependencies, optionalDependencies } = readJson(installed, 'package.json');
  const loaded = packed
    .filter((path) => path.endsWith('.js') && !path.startsWith('dist/web/'))
    .flatMap((path) => [
      ...fs
        .readFileSync(join(installed, path), 'utf8')
        .matchAll(/(?:from |import[ (]|(?:load|required?|\))\()['"]((?:@[\w-]+\/)?[\w.-]+)['"/]/g),
    ])
    .map(([, name]) => name)
    .filter((name) => `node_modules/${name}` in packages);
  t.ok(loaded.includes('sodium-native') && loaded.includes('selfsigned'), 'the search works');
  t.same(
    [...new Set(loaded)].filter((name) => !(name in { ...dependencies, ...optionalDependencies })),
    [],
  );
});

t.test('it installs and runs the demo, which a strictly typed program then uses', async (t) => {
  await npm('rebuild', 'lanstore');
  const compiler = join(ROOT, 'node_modules/typescript/bin/tsc');
  const options = [
    '--strict',
    '--skipLibCheck',
    'false',
    '--module',
    'nodenext',
    '--lib',
    'es2023',
  ];
  await run([process.execPath, compiler, ...options, 'consumer.ts']);

  const demo = new Process([join(project, 'node_modules/.bin/lanstore'), 'demo', '--nodes', '3'], {
    cwd: project,
    env: { TMPDIR: scratchFolder() },
  });
  t.teardown(() => demo.stop('SIGINT'));
  await until('it is ready', () => /Ctrl-C stops/.test(demo.stdout) || !demo.isRunning);
  t.match(demo.stdout + demo.stderr, /every byte is the same/);
  const [, LANSTORE_HOME] = /LANSTORE_HOME=(\S+)/.exec(demo.stdout) ?? [];
  t.equal(
    await run([process.execPath, 'consumer.js'], { env: { LANSTORE_HOME } }),
    'from the library 16 on not-found\n',
    'with the addon that the install script has built',
  );
});
