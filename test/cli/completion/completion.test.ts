/** Presses Tab in real shells on a terminal, and looks at the arguments that the command then gets. */
import * as fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { shellWord } from '../../../src/base/text.js';
import { connect } from '../../../src/index.js';
import { Cluster } from '../../lab/cluster.js';
import { writeTree } from '../../lab/files.js';
import { needs } from '../../lab/needs.js';
import { LANSTORE } from '../../lab/process.js';

const HOSTILE = `a b'"$(touch owned)\`touch owned\`;*!x:=\\é'`;
const cluster = await Cluster.start({ nodes: 1 }, t);
const store = await connect({ home: cluster.home, interface: 'lo' });
t.teardown(() => store.close());
for (const path of [`/odd/${HOSTILE}`, '/odd/a\x1b[2J\nline', '/video/intro.mp4'])
  await store.writeFile(path, 'x');

const SHELLS = {
  bash: ['bash --norc -i', 'source <(lanstore completion bash)'],
  zsh: ['zsh -f -i', 'autoload compinit; compinit -uD; source <(lanstore completion zsh)'],
  fish: ['fish --no-config -i', 'lanstore completion fish | source'],
};

/** The arguments of each line, joined by `|`. */
async function type(shell: keyof typeof SHELLS, lines: string[]): Promise<string[]> {
  const folder = writeTree({
    'bin/lanstore': `#!/bin/sh
      [ "$1" = completion ] && exec ${LANSTORE.map(shellWord).join(' ')} "$@"
      IFS='|'; printf '%s\\n' "$*" >> "$HOME/typed"`,
    'my notes.txt': '',
    'data.txt': '',
    'database/x': '',
  });
  fs.chmodSync(join(folder, 'bin/lanstore'), 0o755);
  const [start, load] = SHELLS[shell];
  const input = [load, ...lines.map((line) => `lanstore ${line}`), 'exit', ''].join('\n');
  const PATH = `${folder}/bin:${process.env.PATH}`;
  const terminal = cluster.spawn(['script', '-qc', start, '/dev/null'], {
    cwd: folder,
    env: { HOME: folder, PATH, TERM: 'xterm', LC_ALL: 'C.UTF-8' },
    input: 'open',
  });
  terminal.child.stdin?.write(input);
  await terminal.result;
  if (fs.existsSync(join(folder, 'owned'))) throw new Error("The shell ran a file's name");
  return fs.readFileSync(join(folder, 'typed'), 'utf8').trimEnd().split('\n');
}

const IN_ALL = {
  'config set gc.\t2h': 'config|set|gc.grace|2h',
  'serve --log-level=w\t--data da\tx': 'serve|--log-level=warn|--data|database/x',
  'put my\t/v\tnew': 'put|my notes.txt|/video/new',
  'cat /odd/a\t': `cat|/odd/${HOSTILE}`,
  "cat '/odd/a b\t": `cat|/odd/${HOSTILE}`,
};
const IN_BASH = {
  '-q conf\tg\t--j\t': '-q|config|get|--json',
  'grant user:ada w\t': 'grant|user:ada|write',
  'put - /f < my\t': 'put|-|/f',
  'pol\ts\t/v\t --av\tal\t': 'policy|set|/video/|--available|always',
  'node drain \t': 'node|drain|pc-1',
  'get --version 1 "/odd/a\t': `get|--version|1|/odd/${HOSTILE}`,
};

for (const shell of ['bash', 'zsh', 'fish'] as const) {
  t.test(shell, needs('script', shell), async (t) => {
    const cases = { ...IN_ALL, ...(shell === 'bash' && IN_BASH) };
    t.same(await type(shell, Object.keys(cases)), Object.values(cases));
  });
}

t.test('with the cluster away, paths come from the cache', needs('script'), async (t) => {
  await store.offline.pin('/video');
  await cluster.kill(1);
  t.same(await type('bash', ['cat /video/\t']), ['cat|/video/intro.mp4']);
});
