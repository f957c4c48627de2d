/** What `service install` and `service uninstall` do with their arguments, and what they say. */
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { listed } from '../../base/text.js';
import { defaultHome } from '../../client/cluster/profile.js';
import { interruption } from '../interrupt.js';
import { CONFIG_KEYS, type ConfigValues, PATH_KEYS } from '../options/config-file.js';
import { networkOptions } from '../options/network-flags.js';
import { checkRemote, expandHome } from '../options/parsers.js';
import { readToken } from '../options/secrets.js';
import type { ServeFlags } from '../options/serve-flags.js';
import { type OutputFlags, printSummary, warnOfEarlierLogin } from '../output/output.js';
import { ownCommand } from './path-checks.js';
import {
  CONFIG_PATH,
  type InstallResult,
  installService,
  uninstallService,
} from './system-service.js';
import { TargetSystem } from './target-system.js';
import { installUserUnit, uninstallUserUnits, type UserUnit } from './user-units.js';

export interface ServiceFlags extends ServeFlags, OutputFlags {
  user?: UserUnit['kind'];
  listen?: string;
  root?: string;
  command?: string;
  config?: string;
  init?: boolean;
  code?: string;
  image?: boolean;
  purge?: boolean;
}

/** The arguments of each kind of user unit: the fewest, the most, and how an error names them. */
const ARGUMENTS = {
  web: [0, 0, 'no folder'],
  mount: [1, 2, 'FOLDER [REMOTE]'],
  sync: [2, 2, 'LOCAL REMOTE'],
} as const;

function folderOf({ args: [typed] }: Command): string | undefined {
  return typed === undefined ? undefined : resolve(expandHome(typed));
}

/** `typed` has each option's values as they were given, which is how the config file gets them. */
export async function install(
  flags: ServiceFlags,
  typed: ConfigValues,
  cli: Command,
): Promise<void> {
  const system = new TargetSystem(flags.root);
  const command = flags.command === undefined ? ownCommand() : [resolve(flags.command)];
  if (flags.user) return installForUser(system, command, flags.user, flags, cli);
  if (cli.args.length > 0 || flags.listen !== undefined)
    cli.error('error: folders and --listen go with --user; an invite goes after --join');
  if (flags.code !== undefined && !flags.init) cli.error('error: --code needs --init');

  const result = await installService(system, {
    command,
    values: valuesOf(flags, typed),
    config: flags.config,
    invite: flags.join === undefined ? undefined : await readToken(flags.join),
    code: flags.init ? (flags.code ?? 'auto') : undefined,
    isImage: flags.image ?? false,
    signal: interruption.signal,
  });
  const { state, data, created } = result;
  if (created?.earlierProfile !== undefined) warnOfEarlierLogin(created.earlierProfile);
  await printSummary(
    flags,
    { state, data, config: CONFIG_PATH, clusterId: created?.clusterId },
    ...describe(result, flags),
  );
}

function valuesOf(flags: ServiceFlags, typed: ConfigValues): ConfigValues {
  const values = Object.fromEntries(
    Object.entries(typed).filter(([key]) => CONFIG_KEYS.includes(key)),
  );
  for (const [key, name] of PATH_KEYS)
    if (flags[name] !== undefined) values[key] = [resolve(flags[name])];
  if (flags.alwaysOn !== undefined) values['always-on'] = [flags.alwaysOn ? 'yes' : 'no'];
  // The interface may come from this shell's environment, which the service will not have.
  const { interface: name } = networkOptions(flags);
  return { ...values, ...(name !== undefined && { interface: [name] }) };
}

function describe({ state, data, created }: InstallResult, { image }: ServiceFlags): string[] {
  const states = {
    running: 'The node is running, and starts with this PC.',
    joining:
      'The node is running, but no node of the cluster has answered it yet. It joins when one does, if the invite is still good. Are UDP ports 7420 and 7421 open?',
    enabled: image
      ? 'The service starts at the next boot, and joins under the host name. Take the image before this system boots again, or its clones would all be one node.'
      : 'The service is installed, and starts when that system boots.',
  };
  return [
    states[state],
    `Its data is in ${data}, and its options are in ${CONFIG_PATH}.`,
    ...(created
      ? [
          `Created cluster ${created.clusterId}. You are its admin, and your key is in ${defaultHome()}. Invite the other PCs:`,
          '  sudo lanstore invite node --uses 30',
        ]
      : []),
  ];
}

async function installForUser(
  system: TargetSystem,
  command: string[],
  kind: UserUnit['kind'],
  flags: ServiceFlags,
  cli: Command,
): Promise<void> {
  const [min, max, wanted] = ARGUMENTS[kind];
  const [, remote] = cli.args;
  if (cli.args.length < min || cli.args.length > max)
    cli.error(`error: --user ${kind} takes ${wanted}`);
  if (flags.listen !== undefined && kind !== 'web')
    cli.error('error: --listen goes with --user web');
  if (remote !== undefined) checkRemote(remote);
  const extraArguments = [
    ...(remote === undefined ? [] : [remote]),
    ...(kind === 'sync' ? ['--watch'] : []),
    ...(flags.listen === undefined ? [] : ['--listen', flags.listen]),
  ];
  const unit = await installUserUnit(system, command, {
    kind,
    folder: folderOf(cli),
    extraArguments,
  });
  await printSummary(
    flags,
    { unit },
    `${unit} runs while you are logged in. "journalctl --user -u ${unit}" shows its messages.`,
    ...(kind === 'web'
      ? ['The link that signs a browser in is in $XDG_RUNTIME_DIR/lanstore-web.link.']
      : []),
  );
}

export async function uninstall(flags: ServiceFlags, cli: Command): Promise<void> {
  const system = new TargetSystem(flags.root);
  if (flags.user) {
    const units = await uninstallUserUnits(system, {
      kind: flags.user,
      folder: folderOf(cli),
      extraArguments: [],
    });
    return printSummary(
      flags,
      { units },
      units.length > 0 ? `Removed ${listed(units)}. Your files stay.` : 'You have no such unit.',
    );
  }
  if (cli.args.length > 0) cli.error('error: a folder goes with --user');
  const purged = flags.purge ?? false;
  const { wasInstalled, wasEnrolled, data } = await uninstallService(system, purged);
  const advice = purged
    ? [
        `Its data in ${data} is deleted. Unless you have done so, run "lanstore node remove NAME", so that its shards are rebuilt now.`,
      ]
    : [
        `Its data stays in ${data}: "lanstore service install" brings the node back, and --purge deletes it.`,
        'The cluster counts the node as off. To retire it with no loss of margin, run "lanstore node remove NAME" while it runs, which drains it first.',
      ];
  await printSummary(
    flags,
    { wasInstalled, data, purged },
    wasInstalled ? 'The service is removed.' : 'The service is not installed.',
    ...(wasEnrolled ? advice : []),
  );
}
