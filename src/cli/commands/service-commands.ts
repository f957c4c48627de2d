import { type Command, Option } from 'commander';
import { parseListenAddress } from '../../base/values/listen-address.js';
import { checkSetting } from '../../base/values/setting-values.js';
import { asTyped, jsonOption, subcommand, usage } from '../options/arguments.js';
import type { ConfigValues } from '../options/config-file.js';
import { withServeOptions } from './node-commands.js';
import { expandHome } from '../options/serve-flags.js';
import type { ServiceFlags } from '../service/actions.js';

const REPEATABLE = ['peer', 'class-hours'];

function userOption(what: string): Option {
  return new Option('--user <unit>', what).choices(['web', 'mount', 'sync']);
}

function rootOption(): Option {
  return new Option(
    '--root <dir>',
    'work on the system that is mounted here, and start or stop nothing',
  );
}

export function addServiceCommands(program: Command): void {
  const service = program
    .command('service')
    .description('run a node, or your web, mount or sync, under systemd')
    .addHelpText('after', '\nExample:\n  sudo lanstore service install --join INVITE');
  addInstall(service);
  subcommand(
    service,
    'uninstall',
    'stop and remove the service, and keep its data; to retire a PC, "node remove" it first',
    'sudo lanstore service uninstall',
    'lanstore service uninstall --user sync ~/thesis',
  )
    .argument('[folder]', 'with --user mount or sync: only the unit of this local folder')
    .option('--purge', "also delete the node's shards, keys and config file, for good")
    .addOption(userOption('remove units of your own instead').conflicts('purge'))
    .addOption(rootOption())
    .addOption(jsonOption())
    .action(async (_, flags: ServiceFlags, command: Command) =>
      (await import('../service/actions.js')).uninstall(flags, command),
    );
}

function addInstall(service: Command): void {
  const install = subcommand(
    service,
    'install',
    'set this PC up as a node that starts with it; repeat it to change options',
    'sudo lanstore service install --init --zone "Room 12"',
    'sudo lanstore service install --join INVITE --capacity 200G',
    'lanstore service install --user sync ~/thesis /home/ada/thesis',
  )
    .argument('[folder]', 'with --user mount or sync: the local folder')
    .argument('[remote]', 'and the folder in the store');
  const commonCount = install.options.length;
  install
    .addOption(
      new Option('--init', 'on the first PC: create a cluster, and log in as its admin').conflicts([
        'join',
        'image',
      ]),
    )
    .option(
      '--code <code>',
      'with --init: auto, or K+M',
      usage((typed) => checkSetting('code', typed)),
    )
    .option(
      '--image',
      'for a disk image: start nothing, so that each clone joins at its first boot',
    )
    .option(
      '--data <dir>',
      'the data folder, which may hold a node already (default: /var/lib/lanstore)',
      expandHome,
    );
  withServeOptions(install).option('--config <file>', 'install this config file', expandHome);

  const ofNode = install.options.slice(commonCount);
  const typed: ConfigValues = {};
  for (const key of ofNode.map((option) => option.name()))
    install.on(`option:${key}`, (value: string | undefined) => {
      typed[key] = [...((REPEATABLE.includes(key) ? typed[key] : undefined) ?? []), value ?? 'yes'];
    });

  install
    .addOption(
      userOption('instead of a node, run this command of yours while you are logged in').conflicts(
        ofNode.map((option) => option.attributeName()),
      ),
    )
    .option('--listen <host:port>', 'with --user web', asTyped(parseListenAddress))
    .option('--command <file>', 'the lanstore that the unit runs (default: this one)', expandHome)
    .addOption(rootOption())
    .addOption(jsonOption())
    .action(async (_folder, _remote, flags: ServiceFlags) => {
      // This overwrites the arguments, and so takes an invite out of the process list.
      process.title = 'lanstore service install';
      await (await import('../service/actions.js')).install(flags, typed, install);
    });
}
