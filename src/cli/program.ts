import { type Command, CommanderError } from 'commander';
import { errnoOf, hasCode, LanStoreError, messageOf } from '../base/errors.js';
import { VERSION } from '../base/system/version.js';
import { addClusterCommands } from './commands/cluster/status.js';
import { addDoctorCommands } from './commands/cluster/doctor.js';
import { addFileCommands } from './commands/files/tree.js';
import { addGatewayCommands } from './commands/sharing.js';
import { addGrantCommands } from './commands/access/grant.js';
import { addHistoryCommands } from './commands/history.js';
import { addInviteCommands } from './commands/access/invite.js';
import { addNodeCommands } from './commands/setup/serve.js';
import { addOfflineCommands } from './commands/offline.js';
import { addServiceCommands } from './commands/setup/service.js';
import { addTransferCommands } from './commands/files/transfer.js';
import { addUpkeepCommands } from './commands/cluster/maintenance.js';
import { addUserCommands } from './commands/access/user.js';
import { addCompletionCommand } from './commands/setup/completion.js';
import { tuneGarbageCollector } from './v8-flags.js';
import { interruption } from './interrupt.js';
import { CliCommand } from './options/cli-command.js';
import { printable, printError } from './output/output.js';

const EXIT_FAILURE = 1;
const EXIT_USAGE = 2;

function buildProgram(): Command {
  const program = new CliCommand('lanstore')
    .description("One reliable file store on the spare disk of a lab's PCs, with no server.")
    .version(VERSION)
    .enablePositionalOptions()
    .withCommonOptions()
    .showHelpAfterError('See --help for the usage and an example.')
    .configureOutput({
      outputError: (text, write) => write(text.split('\n').map(printable).join('\n')),
    })
    .addHelpText('after', '\nTo try it on this machine alone:\n  lanstore demo')
    .exitOverride();
  addNodeCommands(program);
  addServiceCommands(program);
  addInviteCommands(program);
  addClusterCommands(program);
  addTransferCommands(program);
  addFileCommands(program);
  addHistoryCommands(program);
  addOfflineCommands(program);
  addGatewayCommands(program);
  addUserCommands(program);
  addGrantCommands(program);
  addUpkeepCommands(program);
  addDoctorCommands(program);
  addCompletionCommand(program);
  return program;
}

function exitCodeFor(error: unknown): number {
  // Commander has printed its own message.
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT_USAGE;
  if (interruption.exitCode !== undefined && hasCode(error, 'aborted'))
    return interruption.exitCode;
  const isExpected = error instanceof LanStoreError || errnoOf(error) !== undefined;
  printError(
    isExpected
      ? messageOf(error)
      : `Unexpected failure: ${messageOf(error)}. LANSTORE_DEBUG=1 shows where.`,
  );
  if (process.env.LANSTORE_DEBUG === '1') console.error(error);
  return EXIT_FAILURE;
}

// A reader such as `head` has had enough, which is no failure.
process.stdout.on('error', (error) => {
  if (errnoOf(error) === 'EPIPE') process.exit();
  printError(`Cannot write the output: ${messageOf(error)}`);
  process.exit(EXIT_FAILURE);
});
process.stderr.on('error', () => undefined);

tuneGarbageCollector();
void buildProgram()
  .parseAsync()
  .catch((error: unknown) => (process.exitCode = exitCodeFor(error)))
  // An idle pipe on stdin or a slow name server must not keep the process alive.
  .then(() =>
    process.stderr.write('', () => process.stdout.write('', (error) => error ?? process.exit())),
  );
