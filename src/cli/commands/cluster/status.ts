/** The commands that show the cluster's state and settings: `status`, `events` and `config`. */
import { Option } from 'commander';
import { LanStoreError, messageOf } from '../../../base/errors.js';
import { shellWord } from '../../../base/text.js';
import { MAX_EVENTS } from '../../../base/limits.js';
import { SETTING_HELP } from '../../../base/values/setting-help.js';
import {
  checkSetting,
  SETTING_KEYS,
  settingKeyOf,
  SETTINGS,
} from '../../../base/values/setting-values.js';
import { DEFAULT_EVENT_LIMIT } from '../../../client/admin/monitoring.js';
import type { Verdict } from '../../../protocol/status.js';
import { type CliCommand, helpSection } from '../../options/cli-command.js';
import { argParser, wholeNumber } from '../../options/parsers.js';
import { describeWaiting, journalStatus } from '../../output/journal-text.js';
import {
  formatTime,
  type OutputFlags,
  print,
  printJson,
  printRecords,
  printResult,
  table,
} from '../../output/output.js';
import { checkLine, describeCheck, describeStatus } from '../../output/status-text.js';
import { withStore } from '../../with-store.js';

/** The exit codes of `status --check`, as Nagios and compatible monitors read them. */
const CHECK_CODES: Record<Verdict['level'] | 'unknown', number> = {
  safe: 0,
  warning: 1,
  danger: 2,
  unknown: 3,
};

export function addStatusCommands(program: CliCommand): void {
  program
    .subcommand('status', "show the cluster's health and its nodes")
    .examples('lanstore status --json', 'lanstore status --check')
    .worksOffline()
    .withJson()
    .addOption(
      new Option(
        '--check',
        'for monitoring: print one line, and exit with 0 if safe, 1 on a warning, 2 in danger and 3 if unknown',
      ).conflicts('json'),
    )
    .action((options: OutputFlags & { check?: boolean }) =>
      options.check ? printCheck() : printStatus(options),
    );

  program
    .subcommand('events', 'list what has happened to the cluster, newest first')
    .examples('lanstore events --limit 20')
    .option(
      '-n, --limit <number>',
      'show at most this many events',
      argParser(wholeNumber(1, MAX_EVENTS)),
      DEFAULT_EVENT_LIMIT,
    )
    .withJson()
    .action(printEvents);

  const config = program
    .subcommand('config', "read or change the cluster's settings")
    .examples('lanstore config set code 7+3');
  config
    .subcommand('get [key]', 'print one setting, or all')
    .examples('lanstore config get code')
    .withJson()
    .action(printSettings);
  config
    .subcommand('set <key> <value>', 'change a setting')
    .addHelpText('after', () => helpSection('Settings:', describeSettings()))
    .examples(
      'lanstore config set gc.grace 2h',
      'lanstore config set availability.hours "mon-fri 08:00-18:00"',
    )
    .onExcessArguments(
      ([key = '', ...words]) =>
        `Put quotes around a value with spaces: lanstore config set ${shellWord(key)} ${shellWord(words.join(' '))}`,
    )
    .action((key: string, value: string, _, command: CliCommand) => {
      try {
        checkSetting(settingKeyOf(key), value);
      } catch (error) {
        command.error(`error: ${messageOf(error)}`);
      }
      return withStore((store, stop) => store.setSetting(key, value, stop));
    });
}

function describeSettings(): string[] {
  return SETTING_KEYS.flatMap((key) => {
    const { meaning, hint } = SETTING_HELP[key];
    // `init` takes the time zone from its machine.
    const defaultValue = key === 'timezone' ? 'that of the first PC' : SETTINGS[key].defaultValue;
    return [`${key} (default: ${defaultValue})`, `    ${meaning}`, `    ${hint}`];
  });
}

function printSettings(key: string | undefined, flags: OutputFlags): Promise<void> {
  return withStore(async (store, stop) => {
    const all = Object.entries(await store.getSettings(stop));
    const shown = all.filter(([name]) => key === undefined || name === settingKeyOf(key));
    if (shown.length === 0) {
      throw new LanStoreError(
        'not-found',
        `There is no setting "${key ?? ''}". The settings are ${all.map(([name]) => name).join(', ')}.`,
      );
    }
    const lines = key === undefined ? table(shown) : shown.map(([, value]) => value);
    await printResult(flags, Object.fromEntries(shown), ...lines);
  });
}

function printEvents({ json, limit }: OutputFlags & { limit: number }): Promise<void> {
  return withStore(async (store, stop) =>
    printRecords(await store.readEvents({ limit, ...stop }), json, {
      TIME: ({ atMs }) => formatTime(new Date(atMs), true),
      LEVEL: ({ level }) => level,
      EVENT: ({ message }) => message,
    }),
  );
}

/** A monitor reads only stdout and the exit code, so every failure goes there too. */
async function printCheck(): Promise<void> {
  try {
    const status = await withStore((store, stop) => store.status(stop), { onWarning: undefined });
    process.exitCode = CHECK_CODES[status.verdict.level];
    await print(describeCheck(status));
  } catch (error) {
    process.exitCode = CHECK_CODES.unknown;
    await print(checkLine('UNKNOWN', messageOf(error)));
  }
}

function printStatus({ json }: OutputFlags): Promise<void> {
  return withStore(async (store, stop) => {
    const changes = store.offline.waiting();
    const journal = journalStatus(changes);
    const waiting = describeWaiting(changes);
    const printOffline = (): Promise<void> =>
      json
        ? printJson({
            health: 'unavailable',
            writable: false,
            leader: null,
            offline: true,
            journal,
          })
        : print(...(waiting.length > 0 ? waiting : ['Offline. Nothing is waiting.']));
    if (store.isOffline) return printOffline();
    const status = await store.status(stop).catch(async (error: unknown) => {
      if (changes.length > 0) await printOffline();
      throw error;
    });
    await (json
      ? printJson({ ...status, journal })
      : print(...describeStatus(status), ...(waiting.length > 0 ? ['', ...waiting] : [])));
  });
}
