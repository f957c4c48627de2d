/** `npm run docs` writes docs/commands.md from the commands' own declarations. */
import { writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { Help, type Option } from 'commander';
import { format, resolveConfig } from 'prettier';
import { buildProgram, ENVIRONMENT, EXIT_CODES } from '../src/cli/commands/root.js';
import type { CliCommand } from '../src/cli/options/cli-command.js';

export const PAGE = fileURLToPath(new URL('../docs/commands.md', import.meta.url));
const COMMON_OPTIONS = ['--quiet', '--offline', '--help'];
/** What reads better as code: a quoted command or value, a flag, a variable, and `-` for a stream. */
const CODE = /"([^"]+)"|((?<![\w-])--?[a-z][\w-]*|\$?LANSTORE_\w+|(?<=^|[ (])-(?= ))/g;

const help = new Help();

export async function commandReference(): Promise<string> {
  const program = buildProgram();
  const headings = [...new Set(program.commands.map((command) => command.helpGroup()))];
  const groups = headings.map((heading) => ({
    title: heading.replace(/:$/, ''),
    commands: program.commands.filter((command) => command.helpGroup() === heading),
  }));
  const commonOptions = [...program.options, ...help.visibleOptions(program)];
  const blocks = [
    '# Commands',
    '<!-- Written by "npm run docs" from src/cli/commands/. Make changes there. -->',
    'This page has every command of `lanstore`. `lanstore COMMAND --help` prints the same for one command.',
    shell(program.exampleLines),
    table(
      ['topic', 'commands'],
      groups.map(({ title, commands }) => [
        link(title, title),
        commands.map((command) => link(code(command.name()), command.name())).join(', '),
      ]),
    ),
    '## Common options',
    'Every command takes these. `lanstore --version` prints the release.',
    table(
      ['option', 'meaning'],
      COMMON_OPTIONS.map((name) => optionRow(commonOptions.find(({ long }) => long === name)!)),
    ),
    'Only the commands that say so below can work with `--offline`.',
    ...groups.flatMap(({ title, commands }) => [
      `## ${title}`,
      ...commands.flatMap((command) => section(command, [command.name()])),
    ]),
    '## Environment',
    table(['variable', 'meaning'], ENVIRONMENT.map(termRow)),
    '## Exit codes',
    table(['code', 'meaning'], EXIT_CODES.map(termRow)),
    '`status --check` has [codes of its own](#status).',
  ];
  return format(blocks.join('\n\n'), { ...(await resolveConfig(PAGE)), filepath: PAGE });
}

/** The section of a command, followed by those of its subcommands. `names` leads to it from the program. */
function section(command: CliCommand, names: string[]): string[] {
  const options = help.visibleOptions(command);
  const rows = [
    ...help
      .visibleArguments(command)
      .map((argument) => termRow([argument.name(), help.argumentDescription(argument)])),
    ...options.filter(({ long = '' }) => !COMMON_OPTIONS.includes(long)).map(optionRow),
  ];
  const sentences = [
    prose(command.description()).replace(/^./, (first) => first.toUpperCase()),
    ...command.aliases().map((alias) => `It is also called ${code(alias)}`),
    ...(options.some(({ long }) => long === '--offline') ? ['It can work with `--offline`'] : []),
  ];
  return [
    `${'#'.repeat(2 + names.length)} ${names.join(' ')}`,
    code(`lanstore ${names.join(' ')} ${command.usage()}`),
    `${sentences.join('. ')}.`,
    ...(rows.length > 0 ? [table(['argument or option', 'meaning'], rows)] : []),
    shell(command.exampleLines),
    ...command.commands.flatMap((child) => section(child, [...names, child.name()])),
  ];
}

function optionRow(option: Option): string[] {
  const description = help.optionDescription(option);
  return termRow([option.flags, option.mandatory ? `${description} (required)` : description]);
}

function termRow([term, meaning]: string[]): string[] {
  return [code(term), prose(meaning)];
}

function prose(text: string): string {
  return text
    .replace(CODE, (_, quoted?: string, bare?: string) => code(quoted ?? bare ?? ''))
    .replaceAll('|', '\\|');
}

function code(text: string): string {
  return `\`${text}\``;
}

function link(text: string, heading: string): string {
  return `[${text}](#${heading.toLowerCase().replaceAll(' ', '-')})`;
}

function shell(lines: string[]): string {
  return ['```sh', ...lines, '```'].join('\n');
}

function table(heading: string[], rows: string[][]): string {
  return [heading, heading.map(() => '---'), ...rows]
    .map((cells) => `| ${cells.join(' | ')} |`)
    .join('\n');
}

if (process.argv[1] === fileURLToPath(import.meta.url))
  writeFileSync(PAGE, await commandReference());
