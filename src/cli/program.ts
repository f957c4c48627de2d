/**
 * Runs the command that the arguments name, and turns its outcome into an exit code. The build
 * bundles this file, and main.ts loads the bundle.
 */
import { CommanderError } from 'commander';
import { errnoOf, hasCode, LanStoreError, messageOf } from '../base/errors.js';
import { buildProgram } from './commands/root.js';
import { interruption } from './interrupt.js';
import { printError } from './output/output.js';
import { tuneGarbageCollector } from './v8-flags.js';

const EXIT_FAILURE = 1;
const EXIT_USAGE = 2;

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

// EPIPE means that a reader such as `head` has read all it wants, which is not a failure.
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
