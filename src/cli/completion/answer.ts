import { networkInterfaces } from 'node:os';
import { type Argument, type Command, Option } from 'commander';
import { SETTING_KEYS } from '../../base/values/setting-values.js';
import { remotePath, userName } from '../options/parsers.js';
import { LOG_FORMATS, LOG_LEVELS } from '../output/log.js';
import { printable } from '../output/output.js';
import { continueInBash, splitLine } from './line.js';
import { findPlace, type Place } from './position.js';
import { askCluster, remotePathsAfter } from './remote.js';
import type { Shell } from './scripts.js';

interface Candidate {
  value: string;
  description?: string;
}

type Local = 'files' | 'folders';

/** The reply to a Tab, as scripts.ts describes it. `word` is the end of the line that bash will replace. */
export async function answer(
  program: Command,
  shell: Shell,
  text: string,
  word: string,
): Promise<string> {
  const line = splitLine(text, shell === 'fish' ? "'\\" : '');
  if (/^[\d&]?[<>]+$/.test(line.words.at(-1) ?? '')) return 'files\n';
  const start = line.words.findIndex((one) => !/^\w+=/.test(one)) + 1;
  const place = findPlace(program, line.words.slice(start), line.current);
  const found = await candidatesAt(place);
  if (typeof found === 'string') return `${found}\n`;
  const replies = found
    .filter(({ value }) => value.startsWith(place.typed) && printable(value) === value)
    .flatMap(({ value, description = '' }) => {
      if (shell !== 'bash') return `${value}\t${printable(description)}`;
      const rest = continueInBash(line, value.slice(place.typed.length));
      return rest === undefined ? [] : word + rest;
    });
  return ['words', ...replies, ''].join('\n');
}

async function candidatesAt(place: Place): Promise<Candidate[] | Local> {
  const { command, slot, typed } = place;
  const help = command.createHelp();
  const options = help
    .visibleOptions(command)
    .map(({ long, short, description }) => ({ value: long ?? short ?? '', description }));
  if (place.takesOption && typed.startsWith('-')) return options;
  if (place.takesCommand && command.commands.length > 0)
    return help
      .visibleCommands(command)
      .map((one) => ({ value: one.name(), description: one.description() }));
  if (!slot) return place.takesOption ? options : [];
  const values = await valuesOf(slot, place);
  return typeof values === 'string' ? values : values.map((value) => ({ value }));
}

/** Goes by the slot's choices, its parser, or the name that the help shows for it. */
async function valuesOf(
  slot: Option | Argument,
  { command, typed }: Place,
): Promise<readonly string[] | Local> {
  if (slot.argChoices) return slot.argChoices;
  const name = slot instanceof Option ? /[<[](\w+)/.exec(slot.flags)?.[1] : slot.name();
  if (name === 'remote' || slot.parseArg === remotePath) {
    // As in `put a b /c`, where only the last path is remote.
    const mayBeLocal = command.usage().includes('<local...>') && typed !== '';
    const paths = /^(\/|$)/.test(typed) ? await remotePathsAfter(typed) : [];
    return mayBeLocal && paths.length === 0 ? 'files' : paths;
  }
  if (name === 'local' || name === 'file') return 'files';
  if (name === 'dir' || name === 'folder') return 'folders';
  if (name === 'key') return SETTING_KEYS;
  if (slot.name() === 'log-level') return LOG_LEVELS;
  if (slot.name() === 'log-format') return LOG_FORMATS;
  if (slot.name() === 'interface') return Object.keys(networkInterfaces());
  if (slot.parseArg === userName)
    return askCluster(async (store, stop) => (await store.access.users(stop)).map(nameOf));
  if (
    name === 'node' ||
    (/^names?$/.test(name ?? '') && [command, command.parent].some(isAboutNodes))
  )
    return askCluster(async (store, stop) => (await store.status(stop)).nodes.map(nameOf));
  return [];
}

function nameOf({ name }: { name: string }): string {
  return name;
}

function isAboutNodes(command: Command | null): boolean {
  return command?.name() === 'node' || command?.name() === 'wake';
}
