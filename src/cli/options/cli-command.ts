/**
 * Commander's `Command`, with the options and arguments that several of LanStore's commands share.
 * Each is declared only here, so it is spelled, checked and described alike on every command.
 */
import { Command, type ErrorOptions, Option } from 'commander';
import type { OutputFlags } from '../output/output.js';
import { checkPeer } from './network-flags.js';
import {
  argParser,
  expandHome,
  positiveNumber,
  remotePath,
  repeatable,
  roleName,
} from './parsers.js';

export const REMOTE_HELP = 'an absolute path in the store, or uuid:ID';

export function helpSection(heading: string, lines: string[]): string {
  return [`\n${heading}`, ...lines].join('\n  ');
}

export class CliCommand extends Command {
  declare readonly commands: readonly CliCommand[];
  /** The command lines that the help and docs/commands.md show. */
  exampleLines: string[] = [];
  #adviseOnExcess: ((args: string[]) => string) | undefined;

  override createCommand(name?: string): CliCommand {
    return new CliCommand(name);
  }

  override error(message: string, options?: ErrorOptions): never {
    const advice =
      options?.code === 'commander.excessArguments' && this.#adviseOnExcess?.(this.args);
    return super.error(advice ? `${message}\n${advice}` : message, options);
  }

  /** Adds the next step to the error "too many arguments". `advise` gets all the arguments that were typed. */
  onExcessArguments(advise: (args: string[]) => string): this {
    this.#adviseOnExcess = advise;
    return this;
  }

  /** Adds a subcommand with the common options, and returns it. */
  subcommand(nameAndArguments: string, description: string): CliCommand {
    const command: CliCommand = this.command(nameAndArguments).description(description);
    // `--quiet` may also come before the command's name.
    return command.withCommonOptions().hook('preAction', () => {
      if (command.optsWithGlobals<OutputFlags>().quiet) command.setOptionValue('quiet', true);
    });
  }

  examples(...lines: string[]): this {
    this.exampleLines = lines;
    return this.addHelpText('after', helpSection('Example:', lines));
  }

  /**
   * `--offline` sets the variable that `connect` reads. A command that needs the cluster accepts it
   * too, without listing it, and then fails with a message that says so.
   */
  withCommonOptions(): this {
    const offline = 'use no network: read from the cache, and keep changes for "lanstore sync"';
    return this.option('-q, --quiet', 'print no progress and no summaries')
      .addOption(new Option('--offline', offline).hideHelp())
      .on('option:offline', () => (process.env.LANSTORE_OFFLINE = '1'));
  }

  /** Lists `--offline` in the help of a command that works without the cluster. */
  worksOffline(): this {
    this.options.find(({ long }) => long === '--offline')?.hideHelp(false);
    return this;
  }

  /** Accepts a flag that the help leaves out, such as the `-h` that people type after `ls`. */
  hiddenFlag(flag: string): this {
    return this.addOption(new Option(flag).hideHelp());
  }

  remoteArgument(name = '<remote>', description = REMOTE_HELP): this {
    return this.argument(name, description, remotePath);
  }

  optionalRemoteArgument(description = REMOTE_HELP): this {
    return this.argument('[remote]', description, remotePath, '/');
  }

  withJson(): this {
    return this.option('--json', 'print the result as JSON');
  }

  /** Adds `-r`, and `-R` as a hidden alias. */
  withRecursive(description: string): this {
    return this.option('-r, --recursive', description).addOption(
      new Option('-R').hideHelp().implies({ recursive: true }),
    );
  }

  withVersion(description: string): this {
    return this.option('--version <number>', description, positiveNumber);
  }

  withRoles(): this {
    return this.option(
      '--role <role>',
      'give the user this role (may be repeated)',
      (typed, earlier: string[] | undefined) => [
        ...(earlier ?? []),
        ...typed.split(',').map(roleName),
      ],
    );
  }

  withNetworkOptions(): this {
    return this.option(
      '--interface <name>',
      'use only this network interface; "lo" keeps all traffic on this machine',
    )
      .option('--ipv6', 'use IPv6 only')
      .option(
        '--peer <address>',
        'a node to contact where multicast is filtered (may be repeated)',
        repeatable(argParser(checkPeer)),
      );
  }

  withTlsOptions(): this {
    return this.option(
      '--tls-cert <file>',
      'a TLS certificate in PEM (default: a self-signed one)',
      expandHome,
    ).option(
      '--tls-key <file>',
      "the certificate's key, unless it is in the same file",
      expandHome,
    );
  }
}
