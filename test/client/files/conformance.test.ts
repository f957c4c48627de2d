/**
 * One table of file operations, run through the library against every backend: the cluster, the offline journal
 * (before and after its replay), an exposed folder and an attached WebDAV server. The cluster's answer is the
 * reference, down to the words of a refusal. A backend may differ only where a case says so, with the reason.
 */
import { mkdirSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t, { type Test } from 'tap';
import { connect, type ErrorCode, type LanStore, LanStoreError } from '../../../src/index.js';
import { Cluster } from '../../lab/cluster.js';
import { scratchFolder, writeTree } from '../../lab/files.js';
import { needs } from '../../lab/needs.js';
import { until } from '../../lab/until.js';
import { treeOf } from '../../sim/laptop.js';
import { SeededRandom } from '../../sim/random.js';

type BackendName = 'cluster' | 'offline' | 'exposed' | 'attached';

/** By path: the text of each file, `/` for a folder, and an arrow for a symlink. */
type Tree = Record<string, string>;

/** A command line, with paths that are relative to the folder of its case. `put` takes a name in `LOCAL`. */
type Command = [verb: keyof typeof VERBS, path: string, second?: string];

/** A refusal, in whose words `~` is the folder of the case, or how the tree changes, with null for what goes. */
type Outcome = `${ErrorCode}: ${string}` | Record<string, string | null>;

type Case = [command: Command, outcome: Outcome, byDesign?: Partial<Record<BackendName, Outcome>>];

const NFC = '\u00e9';
const NFD = 'e\u0301';

/** What each case starts from. */
const START: Tree = {
  a: 'A',
  b: 'B',
  [NFC]: 'E',
  d: '/',
  'd/a': 'DA',
  'd/b': '/',
  'd/empty': 'DE',
  empty: '/',
};
/** The changes that take away the folder `d`. */
const WITHOUT_D = { d: null, 'd/a': null, 'd/b': null, 'd/empty': null };

const LOCAL = writeTree({ file: 'new', 'tree/x/y': 'Y', 'clash/d': 'new' });
mkdirSync(join(LOCAL, 'links'));
symlinkSync('a', join(LOCAL, 'links/link'));

type Verb = (store: LanStore, top: string, path: string, second: string) => Promise<unknown>;

const VERBS = {
  mkdir: (store, top, path) => store.mkdir(`${top}/${path}`),
  'mkdir -p': (store, top, path) => store.mkdir(`${top}/${path}`, { parents: true }),
  rm: (store, top, path) => store.remove(`${top}/${path}`),
  'rm -r': (store, top, path) => store.remove(`${top}/${path}`, { recursive: true }),
  mv: (store, top, from, to) => store.move(`${top}/${from}`, `${top}/${to}`),
  write: (store, top, path, text) => store.writeFile(`${top}/${path}`, text),
  put: (store, top, local, path) =>
    store.put(`${LOCAL}/${local}`, `${top}/${path}`, { recursive: true }),
} satisfies Record<string, Verb>;

const taken = (path: string): Outcome =>
  `exists: ~/${path} exists already. Remove it first, or choose another name.`;
const A_IS_A_FILE: Outcome = 'not-a-directory: ~/a is a file, not a folder.';
const NONE_IS_MISSING: Outcome = 'not-found: ~/none does not exist.';
/** Offline, only the cache is known, and the words say so. */
const unknownOffline = (path: string): Case[2] => ({
  offline: `not-found: ~/${path} does not exist, as far as this machine knows.`,
});
const NO_SYMLINKS: Outcome =
  'denied: ~/link lies outside the cluster, where no symlink can be made.';

const CASES: Case[] = [
  [['mkdir', 'new'], { new: '/' }],
  [['mkdir', 'd'], 'exists: ~/d exists already.'],
  [['mkdir', 'a'], 'exists: ~/a exists already.'],
  [['mkdir', 'a/x'], A_IS_A_FILE],
  [['mkdir', 'none/x'], NONE_IS_MISSING, unknownOffline('none')],
  [['mkdir', 'none/x/y'], NONE_IS_MISSING, unknownOffline('none/x')],
  [['mkdir -p', 'x/y'], { x: '/', 'x/y': '/' }],
  [['mkdir -p', 'd'], {}],
  [['mkdir -p', 'a'], A_IS_A_FILE],
  [['mkdir -p', 'a/x/y'], A_IS_A_FILE],

  [['write', 'new', 'N'], { new: 'N' }],
  [['write', 'a', 'N'], { a: 'N' }],
  [['write', 'a', ''], { a: '' }],
  [['write', 'x/y/z', 'N'], { x: '/', 'x/y': '/', 'x/y/z': 'N' }],
  [['write', 'd', 'N'], "is-a-directory: ~/d names a folder. Give the file's own name."],
  [['write', 'a/x', 'N'], A_IS_A_FILE],
  [['put', 'file', 'd'], { 'd/file': 'new' }],
  [['put', 'file', 'a'], { a: 'new' }],
  [['put', 'tree', 'new'], { new: '/', 'new/x': '/', 'new/x/y': 'Y' }],
  [['put', 'tree', 'a'], A_IS_A_FILE],
  [['put', 'clash/.', ''], 'is-a-directory: ~/d is a folder, and a file cannot replace it.'],

  [['rm', 'a'], { a: null }],
  [['rm', 'empty'], { empty: null }],
  [['rm', 'd'], 'is-a-directory: ~/d is a folder that is not empty. Use -r to remove it all.'],
  [['rm -r', 'd'], WITHOUT_D],
  [['rm -r', 'a'], { a: null }],
  [['rm', 'none'], NONE_IS_MISSING, unknownOffline('none')],
  [['rm', 'none/x'], NONE_IS_MISSING, unknownOffline('none/x')],
  [['rm', 'a/x'], A_IS_A_FILE],

  [['mv', 'a', 'new'], { a: null, new: 'A' }],
  [['mv', 'a', 'b'], { a: null, b: 'A' }],
  [['mv', 'a', 'a'], {}],
  [['mv', 'a', ''], {}],
  [['mv', 'a', 'empty'], { a: null, 'empty/a': 'A' }],
  [['mv', 'a', 'd/'], { a: null, 'd/a': 'A' }],
  [['mv', 'b', 'd'], taken('d/b')],
  [['mv', 'b', 'a/'], A_IS_A_FILE],
  [['mv', 'b', 'a/x'], A_IS_A_FILE],
  [['mv', 'a', 'a/x'], A_IS_A_FILE],
  [['mv', 'a/x', 'new'], A_IS_A_FILE],
  [['mv', 'a', 'none/'], NONE_IS_MISSING, unknownOffline('none')],
  [['mv', 'a', 'none/x'], NONE_IS_MISSING, unknownOffline('none')],
  [['mv', 'none', 'new'], NONE_IS_MISSING, unknownOffline('none')],
  [['mv', 'none', 'a/x'], NONE_IS_MISSING, unknownOffline('none')],
  [['mv', 'd', 'n'], { ...WITHOUT_D, n: '/', 'n/a': 'DA', 'n/b': '/', 'n/empty': 'DE' }],
  [['mv', 'd/b', 'empty'], { 'd/b': null, 'empty/b': '/' }],
  [['mv', 'd', 'd'], {}],
  [['mv', 'd', ''], {}],
  [['mv', 'd', 'a'], taken('a')],
  [['mv', 'empty', 'd'], taken('d/empty')],
  [['mv', 'd', 'd/'], 'invalid-argument: ~/d cannot be moved into itself.'],
  [['mv', 'd', 'd/b'], 'invalid-argument: ~/d cannot be moved into itself.'],
  [['mv', 'd', 'd/a'], 'invalid-argument: ~/d cannot be moved into itself.'],

  // Two Unicode forms of a text are one name, except on a WebDAV server, which compares names its own way.
  [['mv', NFC, NFD], { [NFC]: null, [NFD]: 'E' }],
  [['rm', NFD], { [NFC]: null }, { attached: `not-found: ~/${NFD} does not exist.` }],

  // Nothing outside the cluster can be given a symlink.
  [['put', 'links/.', ''], { link: '-> a' }, { exposed: NO_SYMLINKS, attached: NO_SYMLINKS }],

  // Only the cluster refuses a blank name, and not from a journal, whose changes have been made already.
  [
    ['mkdir', ' '],
    'invalid-argument: "~/ " ends in a name of only spaces. Give it a name that can be seen.',
    { offline: { ' ': '/' }, exposed: { ' ': '/' }, attached: { ' ': '/' } },
  ],
];

const SEED = process.env.SEED ?? '1';
const RANDOM_COMMANDS = randomCommands(new SeededRandom(SEED), 120);

/** Over so few names that most commands meet what earlier ones have left. For `rm -r`, see the journal's own test below. */
function randomCommands(random: SeededRandom, count: number): Command[] {
  const path = () =>
    Array.from({ length: random.pick([1, 1, 2, 2, 3]) }, () => random.pick(['a', 'b', 'd'])).join(
      '/',
    );
  return Array.from({ length: count }, (_, at): Command => {
    const verb = random.pick(['mkdir', 'mkdir -p', 'rm', 'write', 'mv', 'mv', 'mv'] as const);
    if (verb === 'mv') return [verb, path(), path() + random.pick(['', '', '', '/'])];
    return verb === 'write' ? [verb, path(), `text ${at}`] : [verb, path()];
  });
}

/** A local folder with `START` in a subfolder for each case, and in one for the random commands. */
function startingFolder(): string {
  const root = scratchFolder();
  for (const folder of [...CASES.keys(), 'random'])
    for (const [path, text] of Object.entries(START)) {
      const local = join(root, String(folder), path);
      mkdirSync(text === '/' ? local : dirname(local), { recursive: true });
      if (text !== '/') writeTree({ [`${folder}/${path}`]: text }, root);
    }
  return root;
}

/** The refusal, if there is one. */
async function run(store: LanStore, top: string, [verb, path, second = '']: Command) {
  try {
    await VERBS[verb](store, top, path, second);
    return undefined;
  } catch (error) {
    if (!(error instanceof LanStoreError)) throw error;
    return `${error.code}: ${error.message.replaceAll(top, '~')}`;
  }
}

function treeAfter(outcome: Outcome): Tree {
  const all = Object.entries({ ...START, ...(typeof outcome === 'object' && outcome) });
  return Object.fromEntries(all.flatMap(([path, text]) => (text === null ? [] : [[path, text]])));
}

const cluster = await Cluster.start({ nodes: 1 }, t);
const open = async (options: { offline?: boolean; cache?: boolean }) => {
  const store = await connect({ home: cluster.home, interface: 'lo', ...options });
  t.teardown(() => store.close());
  return store;
};
const online = await open({ cache: false });

/** What the cluster has made of the random commands. The first test fills it in. */
const reference = { codes: [] as string[], tree: {} as Tree };

/** Runs every case, and checks the refusals. Returns the code of each random command. */
async function runAll(t: Test, backend: BackendName, store: LanStore): Promise<string[]> {
  for (const [at, [command, usual, byDesign]] of CASES.entries()) {
    const outcome = byDesign?.[backend] ?? usual;
    const refusal = await run(store, `/${backend}/${at}`, command);
    t.equal(refusal, typeof outcome === 'string' ? outcome : undefined, command.join(' '));
  }
  const codes: string[] = [];
  for (const command of RANDOM_COMMANDS) {
    const refusal = await run(store, `/${backend}/random`, command);
    codes.push(`${command.join(' ')}: ${refusal?.split(':')[0] ?? 'done'}`);
  }
  return codes;
}

async function checkTrees(t: Test, backend: BackendName, store: LanStore): Promise<void> {
  await Promise.all(
    CASES.map(async ([command, usual, byDesign], at) => {
      const tree = await treeOf(store, `/${backend}/${at}`);
      t.strictSame(tree, treeAfter(byDesign?.[backend] ?? usual), `after ${command.join(' ')}`);
    }),
  );
  t.strictSame(await treeOf(store, `/${backend}/random`), reference.tree, `tree of seed ${SEED}`);
}

async function checkBackend(t: Test, backend: BackendName, store: LanStore): Promise<void> {
  t.strictSame(await runAll(t, backend, store), reference.codes, `codes of seed ${SEED}`);
  await checkTrees(t, backend, store);
}

/** By design, only the cluster keeps what has been replaced or removed. */
async function checkHistory(t: Test, backend: BackendName): Promise<void> {
  const pathAfter = (command: string) =>
    `/${backend}/${CASES.findIndex(([one]) => one.join(' ') === command)}/a`;
  const replaced = online.readFile(pathAfter('write a N'), { version: 1 });
  if (backend === 'exposed' || backend === 'attached') {
    await t.rejects(replaced, { code: 'outside' }, 'no version is kept');
    await t.rejects(online.restore(pathAfter('rm a')), LanStoreError, 'there is no trash');
  } else {
    t.equal(String(await replaced), 'A', 'the old version is kept');
    t.equal(await online.restore(pathAfter('rm a')), pathAfter('rm a'), 'the trash has the file');
  }
}

await t.test('the cluster', async (t) => {
  await online.put(startingFolder(), '/cluster', { recursive: true });
  reference.codes = await runAll(t, 'cluster', online);
  reference.tree = await treeOf(online, '/cluster/random');
  await checkTrees(t, 'cluster', online);
  await checkHistory(t, 'cluster');
});

await t.test('offline, and after the journal has been replayed', async (t) => {
  await online.put(startingFolder(), '/offline', { recursive: true });
  const laptop = await open({});
  await laptop.offline.pin('/offline');
  await checkBackend(t, 'offline', await open({ offline: true }));
  t.has(await laptop.offline.sync(), { conflictCount: 0, problemCount: 0 });
  await checkTrees(t, 'offline', online);
  await checkHistory(t, 'offline');
});

await t.test(
  'a replayed `rm -r` spares what the same journal has moved into the folder',
  async (t) => {
    await online.writeFile('/spared/a', 'A');
    const laptop = await open({});
    await laptop.offline.pin('/spared');
    const offline = await open({ offline: true });
    const commands: Command[] = [
      ['mkdir', 'n'],
      ['mv', 'a', 'n'],
      ['rm -r', 'n'],
    ];
    for (const command of commands) t.equal(await run(offline, '/spared', command), undefined);
    // The folder's guard does not say that its user has seen the file, so the merge errs towards keeping it.
    t.match(await laptop.offline.sync(), { conflicts: [{ kind: 'kept', path: '/spared/n' }] });
    t.strictSame(await treeOf(online, '/spared'), { n: '/', 'n/a': 'A' });
  },
);

await t.test('an exposed folder', async (t) => {
  const stop = new AbortController();
  t.teardown(() => stop.abort());
  await new Promise((onReady, reject) =>
    online.expose(startingFolder(), '/exposed', { signal: stop.signal, onReady }).catch(reject),
  );
  await checkBackend(t, 'exposed', online);
  await checkHistory(t, 'exposed');
});

await t.test('an attached WebDAV server', needs('rclone'), async (t) => {
  const flags = ['--addr', '127.0.0.1:0', '--config', '/dev/null', '--dir-cache-time', '0s'];
  const server = cluster.spawn(['rclone', 'serve', 'webdav', startingFolder(), ...flags]);
  const address = await until('it listens', () => /127\.0\.0\.1:\d+/.exec(server.stderr)?.[0]);
  await online.attach(`http://${address}/`, '/attached');
  await checkBackend(t, 'attached', online);
  await checkHistory(t, 'attached');
});
