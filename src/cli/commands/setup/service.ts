/** The `service` command. Its work is in cli/service/, which is loaded only when it is used. */
import { Option } from 'commander';
import { parseListenAddress } from '../../../base/values/listen-address.js';
import type { CliCommand } from '../../options/cli-command.js';
import type { ConfigValues } from '../../options/config-file.js';
import { erasureCode, expandHome, validator } from '../../options/parsers.js';
import { withServeOptions } from '../../options/serve-flags.js';
import type { ServiceFlags } from '../../service/actions.js';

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

export function addServiceCommands(program: CliCommand): void {
  const service = program
    .command('service')
    .description('run a node, or your own "web", "mount" or "sync", under systemd')
    .examples('sudo lanstore service install --join INVITE');
  addInstall(service);
  service
    .subcommand(
      'uninstall',
      'stop and remove the service, and keep its data; to retire a PC, "node remove" it first',
    )
    .examples('sudo lanstore service uninstall', 'lanstore service uninstall --user sync ~/thesis')
    .argument(
      '[folder]',
      'with "--user mount" or "--user sync": only the unit of this local folder',
    )
    .option('--purge', "also delete the node's shards, keys and config file, for good")
    .addOption(userOption('remove your own units of this kind instead').conflicts('purge'))
    .addOption(rootOption())
    .withJson()
    .action(async (_, flags: ServiceFlags, command: CliCommand) =>
      (await import('../../service/actions.js')).uninstall(flags, command),
    );
}

function addInstall(service: CliCommand): void {
  const install = service
    .subcommand(
      'install',
      'set this PC up as a node that starts at boot; run it again to change options',
    )
    .examples(
      'sudo lanstore service install --init --zone "Room 12"',
      'sudo lanstore service install --join INVITE --capacity 200G',
      'lanstore service install --user sync ~/thesis /home/ada/thesis',
    )
    .argument('[folder]', 'with "--user mount" or "--user sync": the local folder')
    .argument('[remote]', 'with "--user mount" or "--user sync": the folder in the store');
  const commonCount = install.options.length;
  install
    .addOption(
      new Option('--init', 'on the first PC: create a cluster, and log in as its admin').conflicts([
        'join',
        'image',
      ]),
    )
    .option('--code <code>', 'with --init: the erasure code, "auto" or K+M', erasureCode)
    .option(
      '--image',
      'for a disk image: start nothing, so that each clone joins at its first boot',
    )
    .option(
      '--data <dir>',
      'the data folder, which may hold a node already (default: /var/lib/lanstore)',
      expandHome,
    );
  withServeOptions(install)
    .option('--no-always-on', 'take --always-on back')
    .option('--config <file>', 'install this config file', expandHome);

  // The config file gets the node's options as they were typed, not as they were parsed.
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
    .option(
      '--listen <host:port>',
      'with "--user web": the address to listen on',
      validator(parseListenAddress),
    )
    .option(
      '--command <file>',
      'the lanstore program that the unit runs (default: this one)',
      expandHome,
    )
    .addOption(rootOption())
    .withJson()
    .action(async (_folder, _remote, flags: ServiceFlags) => {
      // Setting the title overwrites the arguments, which takes an invite out of the process list.
      process.title = 'lanstore service install';
      await (await import('../../service/actions.js')).install(flags, typed, install);
    });
}
