/** Works out what may follow a partly typed command line, from the commands' own declarations. */
import { networkInterfaces } from 'node:os';
import { type Argument, type Command, Option } from 'commander';
import { SETTING_KEYS } from '../../base/values/setting-values.js';
import { remotePath, userName } from '../options/parsers.js';
import { LOG_FORMATS, LOG_LEVELS } from '../output/log.js';
import { printable } from '../output/output.js';
import { continueInBash, splitLine } from './line.js';
import { type CursorPosition, findPosition } from './position.js';
import { queryCluster, remotePathsAfter } from './remote.js';
import type { Shell } from './scripts.js';

interface Completion {
  value: string;
  description?: string;
}

/** Local paths are left to the shell's own completion. */
type ShellCompletion = 'files' | 'folders';

/**
 * The reply to a Tab, in the format that scripts.ts describes. `word` is the end of the line, which
 * bash replaces with a reply.
 */
export async function answer(
  program: Command,
  shell: Shell,
  text: string,
  word: string,
): Promise<string> {
  const line = splitLine(text, shell === 'fish' ? "'\\" : '');
  if (/^[\d&]?[<>]+$/.test(line.words.at(-1) ?? '')) return 'files\n';
  const start = line.words.findIndex((one) => !/^\w+=/.test(one)) + 1;
  const position = findPosition(program, line.words.slice(start), line.current);
  const found = await completionsAt(position);
  if (typeof found === 'string') return `${found}\n`;
  const replies = found
    .filter(({ value }) => value.startsWith(position.typed) && printable(value) === value)
    .flatMap(({ value, description = '' }) => {
      if (shell !== 'bash') return `${value}\t${printable(description)}`;
      const rest = continueInBash(line, value.slice(position.typed.length));
      return rest === undefined ? [] : word + rest;
    });
  return ['words', ...replies, ''].join('\n');
}

async function completionsAt(position: CursorPosition): Promise<Completion[] | ShellCompletion> {
  const { command, parameter, typed } = position;
  const help = command.createHelp();
  const options = help
    .visibleOptions(command)
    .map(({ long, short, description }) => ({ value: long ?? short ?? '', description }));
  if (position.takesOption && typed.startsWith('-')) return options;
  if (position.takesCommand && command.commands.length > 0)
    return help
      .visibleCommands(command)
      .map((one) => ({ value: one.name(), description: one.description() }));
  if (!parameter) return position.takesOption ? options : [];
  const values = await valuesOf(parameter, position);
  return typeof values === 'string' ? values : values.map((value) => ({ value }));
}

/**
 * The values that a parameter can take, judged by its choices, its parser, or its name in the help.
 */
async function valuesOf(
  parameter: Option | Argument,
  { command, typed }: CursorPosition,
): Promise<readonly string[] | ShellCompletion> {
  if (parameter.argChoices) return parameter.argChoices;
  const name =
    parameter instanceof Option ? /[<[](\w+)/.exec(parameter.flags)?.[1] : parameter.name();
  if (name === 'remote' || parameter.parseArg === remotePath) {
    // In `put a b /c` only the last path is remote, and any word may turn out to be the last.
    const mayBeLocal = command.usage().includes('<local...>') && typed !== '';
    const paths = /^(\/|$)/.test(typed) ? await remotePathsAfter(typed) : [];
    return mayBeLocal && paths.length === 0 ? 'files' : paths;
  }
  if (name === 'local' || name === 'file') return 'files';
  if (name === 'dir' || name === 'folder') return 'folders';
  if (name === 'key') return SETTING_KEYS;
  if (parameter.name() === 'log-level') return LOG_LEVELS;
  if (parameter.name() === 'log-format') return LOG_FORMATS;
  if (parameter.name() === 'interface') return Object.keys(networkInterfaces());
  if (parameter.parseArg === userName)
    return queryCluster(async (store, stop) => (await store.access.users(stop)).map(nameOf));
  if (
    name === 'node' ||
    (/^names?$/.test(name ?? '') && [command, command.parent].some(isAboutNodes))
  )
    return queryCluster(async (store, stop) => (await store.status(stop)).nodes.map(nameOf));
  return [];
}

function nameOf({ name }: { name: string }): string {
  return name;
}

function isAboutNodes(command: Command | null): boolean {
  return command?.name() === 'node' || command?.name() === 'wake';
}
