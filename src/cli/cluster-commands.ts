import { type Command, Option } from 'commander';
import { LanStoreError, messageOf } from '../base/errors.js';
import { parseDuration } from '../base/units.js';
import { checkSetting } from '../catalog/settings.js';
import { login } from '../client/login.js';
import { MAX_INVITE_USES } from '../protocol/calls.js';
import {
  jsonOption,
  type NetworkFlags,
  networkOptions,
  readToken,
  type Reporting,
  subcommand,
  usage,
  wholeNumber,
  withNetworkOptions,
  withStore,
} from './arguments.js';
import { interruption } from './interrupt.js';
import { print, printJson, printWarning, table, warnOfEarlierLogin } from './output.js';
import { describeStatus } from './status-text.js';

interface InviteFlags extends Reporting {
  uses?: number;
  ttl?: number;
}

export function addClusterCommands(program: Command): void {
  const invite = subcommand(
    program,
    'invite',
    'print an invite for a node or a device',
    'lanstore invite node --uses 10',
  );
  withInviteOptions(
    subcommand(
      invite,
      'node',
      'print an invite for "serve --join"',
      'lanstore invite node --uses 10 --ttl 2h',
    ),
  ).action((flags: InviteFlags) => printInvite(undefined, flags));
  withInviteOptions(
    subcommand(
      invite,
      'user <name>',
      'print an invite for "login"; the name admin adds a device',
      'lanstore invite user admin',
    ),
  ).action(printInvite);

  withNetworkOptions(
    subcommand(
      program,
      'login <invite>',
      'enrol this device (- reads the invite from stdin), and remember these options',
      'lanstore login INVITE --peer 10.0.0.7',
    ),
  )
    .addOption(jsonOption())
    .action(logIn);

  subcommand(program, 'status', "show the cluster's health and its nodes", 'lanstore status --json')
    .addOption(jsonOption())
    .action(({ json }: Reporting) =>
      withStore(async (store, stop) => {
        const status = await store.status(stop);
        await (json ? printJson(status) : print(...describeStatus(status)));
      }),
    );

  const config = subcommand(
    program,
    'config',
    "read or change the cluster's settings",
    'lanstore config set code 7+3',
  );
  subcommand(config, 'get [key]', 'print one setting, or all', 'lanstore config get code')
    .addOption(jsonOption())
    .action(printSettings);
  subcommand(
    config,
    'set <key> <value>',
    'change a setting',
    'lanstore config set gc.grace 2h',
  ).action((key: string, value: string, _, command: Command) => {
    try {
      checkSetting(key, value);
    } catch (error) {
      command.error(`error: ${messageOf(error)}`);
    }
    return withStore(async (store, stop) => {
      await store.setSetting(key, value, stop);
      if (key !== 'code') return;
      const { writable, warnings } = await store.status(stop);
      if (!writable) printWarning(warnings[0] ?? '');
    });
  });
}

function withInviteOptions(command: Command): Command {
  return command
    .addOption(
      new Option('--uses <count>', 'how many may use it (default: 1)').argParser(
        usage(wholeNumber(1, MAX_INVITE_USES)),
      ),
    )
    .option('--ttl <duration>', 'how long it lasts (default: 1d)', usage(parseDuration))
    .addOption(jsonOption());
}

function printInvite(user: string | undefined, { uses, ttl, json }: InviteFlags): Promise<void> {
  return withStore(async (store, stop) => {
    const options = { ...stop, uses, ttlMs: ttl };
    const invite = await (user === undefined
      ? store.inviteNode(options)
      : store.inviteUser(user, options));
    await (json ? printJson({ invite }) : print(invite));
  });
}

async function logIn(typed: string, flags: NetworkFlags & Reporting): Promise<void> {
  const { clusterId, home, earlierProfile } = await login(await readToken(typed), {
    ...networkOptions(flags),
    signal: interruption.signal,
  });
  if (earlierProfile !== undefined) warnOfEarlierLogin(earlierProfile);
  if (flags.json) await printJson({ clusterId, home });
  else if (!flags.quiet)
    await print(`Logged in to cluster ${clusterId}. This device's key is in ${home}.`);
}

function printSettings(key: string | undefined, { json }: Reporting): Promise<void> {
  return withStore(async (store, stop) => {
    const all = Object.entries(await store.getSettings(stop));
    const shown = all.filter(([name]) => key === undefined || name === key);
    if (shown.length === 0) {
      throw new LanStoreError(
        'not-found',
        `There is no setting "${key ?? ''}". The settings are ${all.map(([name]) => name).join(', ')}.`,
      );
    }
    if (json) await printJson(Object.fromEntries(shown));
    else await print(...(key === undefined ? table(shown) : shown.map(([, value]) => value)));
  });
}
