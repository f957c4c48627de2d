import { readFileSync } from 'node:fs';
import { homedir, hostname } from 'node:os';
import t from 'tap';
import { commandReference, PAGE } from '../../../scripts/command-reference.js';
import { buildProgram } from '../../../src/cli/commands/root.js';
import type { CliCommand } from '../../../src/cli/options/cli-command.js';
import { filesBelow } from '../../lab/files.js';

const program = buildProgram();
const below = (command: CliCommand): CliCommand[] =>
  command.commands.flatMap((child) => [child, ...below(child)]);

t.test('the help lists every command under a heading, the everyday ones first', async (t) => {
  const help = program.helpInformation();
  t.notMatch(help, /^Commands:/m, "none falls under commander's default heading");
  const listed = [...help.matchAll(/^ {2}([a-z]+) {2}/gm)].map(([, name]) => name);
  t.same(listed, [...program.commands.map((command) => command.name()), 'help']);
  t.same(listed.slice(0, 5), ['put', 'get', 'cat', 'append', 'ls']);
  t.equal(program.commands[0].helpGroup(), 'Files:');
});

t.test("a command is declared in the file or folder of its heading's first word", async (t) => {
  const folder = new URL('../../../src/cli/commands/', import.meta.url).pathname;
  const files = filesBelow(decodeURIComponent(folder));
  for (const command of program.commands) {
    const word = command.helpGroup().split(/\W/)[0].toLowerCase();
    const source = files
      .filter((path) => new RegExp(`/commands/${word}(/|\\.ts$)`).test(path))
      .map((path) => readFileSync(path, 'utf8'));
    const declaration = new RegExp(`program\\s*\\.(sub)?command\\(\\s*'${command.name()}[ ']`);
    t.ok(declaration.test(source.join('')), `${command.name()} is in ${word}`);
  }
});

t.test('every command and subcommand has a description and an example of itself', async (t) => {
  for (const command of below(program)) {
    t.ok(command.description(), command.name());
    t.match(command.exampleLines[0], ` ${command.name()}`);
  }
});

t.test('docs/commands.md is up to date, and holds nothing of this machine', async (t) => {
  const page = await commandReference();
  t.ok(
    readFileSync(PAGE, 'utf8') === page,
    'docs/commands.md matches the commands; if not, run "npm run docs"',
  );
  // A short host name may be an ordinary word, and a home may be that of an example.
  const own = [homedir(), hostname(), process.cwd()].filter((text) => text.length > 10);
  for (const text of [...own, '/root']) t.notOk(page.includes(text), text);
});

t.test('too many arguments are answered with the next step', async (t) => {
  const errorOf = async (line: string) => {
    const fresh = buildProgram();
    let text = '';
    for (const command of below(fresh))
      command.configureOutput({ writeErr: (more) => (text += more) });
    await t.rejects(fresh.parseAsync(line.split(' '), { from: 'user' }), {
      code: 'commander.excessArguments',
    });
    return text;
  };
  t.match(
    await errorOf('config set availability.hours mon-fri 08:00-18:00'),
    /too many arguments.*\n.*quotes.*: lanstore config set availability.hours 'mon-fri 08:00-18:00'\n/,
  );
  for (const line of ['policy set /x always', 'policy set always /x'])
    t.match(await errorOf(line), ': lanstore policy set /x --available always\n');
  t.match(await errorOf('policy set /my files'), /in quotes if it has spaces.*--available always/);
});
