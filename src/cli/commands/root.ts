/**
 * The tree of all commands, under the headings of `lanstore --help`. The first word of a heading
 * names the file or folder here that declares its commands.
 */
import { loadRequiredAddons } from '../../base/system/addons.js';
import { VERSION } from '../../base/system/version.js';
import { CliCommand, helpSection } from '../options/cli-command.js';
import { printable, table } from '../output/output.js';
import { addGrantCommands } from './access/grant.js';
import { addInviteCommands } from './access/invite.js';
import { addLoginCommands } from './access/login.js';
import { addUserCommands } from './access/user.js';
import { addAvailabilityCommands } from './cluster/availability.js';
import { addDoctorCommands } from './cluster/doctor.js';
import { addMaintenanceCommands } from './cluster/maintenance.js';
import { addNodeCommands } from './cluster/node.js';
import { addStatusCommands } from './cluster/status.js';
import { addTransferCommands } from './files/transfer.js';
import { addTreeCommands } from './files/tree.js';
import { addHistoryCommands } from './history.js';
import { addOfflineCommands } from './offline.js';
import { addCompletionCommand } from './setup/completion.js';
import { addServeCommands } from './setup/serve.js';
import { addServiceCommands } from './setup/service.js';
import { addGatewayCommands } from './sharing/gateway.js';
import { addShareCommands } from './sharing/share.js';

/** The commands that set up, run or test a service. A missing addon must stop them at their start, not hours later. */
const NEED_ALL_ADDONS = ['demo', 'init', 'serve', 'recover', 'install', 'web', 'doctor'];

/** In the order of the help: the everyday commands first. */
const GROUPS = {
  'Files:': [addTransferCommands, addTreeCommands],
  'History and trash:': [addHistoryCommands],
  'Offline work:': [addOfflineCommands],
  'Sharing and gateways:': [addShareCommands, addGatewayCommands],
  'Access and users:': [addLoginCommands, addInviteCommands, addUserCommands, addGrantCommands],
  'Cluster health and maintenance:': [
    addStatusCommands,
    addAvailabilityCommands,
    addDoctorCommands,
    addMaintenanceCommands,
    addNodeCommands,
  ],
  'Setup:': [addServeCommands, addServiceCommands, addCompletionCommand],
};

export const ENVIRONMENT = [
  ['LANSTORE_HOME', 'your login and cache (default: ~/.local/share/lanstore)'],
  ['LANSTORE_INTERFACE', 'the only network interface to use, like --interface'],
  ['LANSTORE_PEER', 'nodes to contact, separated by commas, like --peer'],
  ['LANSTORE_OFFLINE', '1 works without the network, like --offline'],
  ['LANSTORE_PLAYER', 'the video player of "play", like --player'],
  ['LANSTORE_SHARED_READS', '0 never shares a download with other readers'],
  ['LANSTORE_OFFLOAD', '0 switches UDP offload off'],
  ['LANSTORE_DEBUG', '1 prints the stack trace of a failure'],
];

export const EXIT_CODES = [
  ['0', 'success'],
  ['1', 'failure, even if only for some of the paths'],
  ['2', 'wrong usage'],
  ['128+N', 'interrupted by signal N'],
];

export function buildProgram(): CliCommand {
  const program = new CliCommand('lanstore')
    .description("One reliable file store on the spare disk of a lab's PCs, with no server.")
    .version(VERSION)
    .enablePositionalOptions()
    .withCommonOptions()
    .showHelpAfterError('See --help for the usage and an example.')
    .configureOutput({
      outputError: (text, write) => write(text.split('\n').map(printable).join('\n')),
    })
    .addHelpText('after', helpSection('Environment:', table(ENVIRONMENT)))
    .addHelpText('after', helpSection('Exit codes:', table(EXIT_CODES)))
    .examples(
      'lanstore put report.pdf /home/ada/    # store a file',
      'lanstore ls /home/ada                 # list a folder',
      'lanstore get /home/ada/report.pdf .   # fetch the file',
      'lanstore demo                         # try it on this machine alone',
    )
    .hook('preAction', (_, command) => {
      if (NEED_ALL_ADDONS.includes(command.name())) loadRequiredAddons();
    })
    .exitOverride();
  for (const [heading, adders] of Object.entries(GROUPS))
    for (const addCommands of adders) addCommands(program.commandsGroup(heading));
  // These come last, so that the subcommands do not inherit them.
  return program
    .helpCommand('help [command]', "show a command's arguments, options and examples")
    .configureHelp({ subcommandTerm: (command) => command.name() });
}
