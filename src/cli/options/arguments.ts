import { buffer } from 'node:stream/consumers';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { abortable } from '../../base/abort.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import { parseUuidPath } from '../../base/ids.js';
import { splitStoredPath } from '../../base/paths.js';
import { decodeText } from '../../base/text.js';
import { readWholeNumber, type Warn } from '../../base/values/user-input.js';
import { connect } from '../../client/connect.js';
import { fromEnvironment, type NetworkOptions } from '../../client/cluster/profile.js';
import type { LanStore } from '../../client/store.js';
import { parsePeer } from '../../mcast/peer-option.js';
import { checkName } from '../../security/access.js';
import { interruption } from '../interrupt.js';
import { printError, printWarning } from '../output/output.js';
import { expandHome } from './serve-flags.js';

/** What the commands share in reading their arguments. */

const MAX_TOKEN_BYTES = 64 * 1024;

export interface Reporting {
  json?: boolean;
  quiet?: boolean;
}

export interface NetworkFlags {
  interface?: string | undefined;
  ipv6?: boolean | undefined;
  peer?: string[] | undefined;
}

/** A subcommand with its example, and the options that all have. */
export function subcommand(
  parent: Command,
  usage: string,
  summary: string,
  ...examples: string[]
): Command {
  const command = parent
    .command(usage)
    .description(summary)
    .option('-q, --quiet', 'print no progress and no summaries')
    .addHelpText('after', `\nExample:\n${examples.map((example) => `  ${example}`).join('\n')}`);
  // `--quiet` may also come before the command's name.
  return allowingOffline(command).hook('preAction', () => {
    if (command.optsWithGlobals<Reporting>().quiet) command.setOptionValue('quiet', true);
  });
}

export function jsonOption(): Option {
  return new Option('--json', 'print the result as JSON');
}

/** An option that people type out of habit, and that asks for what happens anyway. */
export function habit(flag: string): Option {
  return new Option(flag).hideHelp();
}

export function capitalR(): Option {
  return habit('-R').implies({ recursive: true });
}

/** Makes a parser's complaint one about usage. It prints the warnings about a value that passes. */
export function usage<T>(parse: (typed: string, warn: Warn) => T): (typed: string) => T {
  return (typed) => {
    try {
      const warnings: string[] = [];
      const value = parse(typed, (warning) => warnings.push(warning));
      for (const warning of warnings) printWarning(warning);
      return value;
    } catch (error) {
      throw hasCode(error, 'invalid-argument') ? new InvalidArgumentError(error.message) : error;
    }
  };
}

/** Checks an argument, and keeps it as it was typed. Any warning comes from whoever parses it then. */
export function asTyped(check: (typed: string) => unknown): (typed: string) => string {
  return usage((typed) => {
    check(typed);
    return typed;
  });
}

export const REMOTE = 'an absolute path in the store, or uuid:ID';
/** A slash at its end has a meaning. */
export const remotePath = asTyped(checkRemote);

export function checkRemote(typed: string): void {
  if (!parseUuidPath(typed)) splitStoredPath(typed);
}

export function remotePaths(typed: string, earlier: string[] | undefined): string[] {
  return [...(earlier ?? []), remotePath(typed)];
}

export function versionOption(what: string): Option {
  return new Option('--version <number>', what).argParser(
    usage(wholeNumber(1, Number.MAX_SAFE_INTEGER)),
  );
}

/** It works as the variable does, which `connect` reads. A command that needs the cluster takes it too, and then says so. */
export function allowingOffline(command: Command): Command {
  return command
    .addOption(
      new Option(
        '--offline',
        'work from the cache and the journal, without trying the network',
      ).hideHelp(),
    )
    .on('option:offline', () => (process.env.LANSTORE_OFFLINE = '1'));
}

export const userName = usage((typed) => checkName('user', typed.trim()));
export const roleName = usage((typed) => checkName('role', typed.trim()));

export function roleOption(): Option {
  return new Option('--role <role>', 'give the user this role (may be repeated)').argParser(
    (typed, earlier: string[] | undefined) => [
      ...(earlier ?? []),
      ...typed.split(',').map((one) => roleName(one)),
    ],
  );
}

export function wholeNumber(least: number, most: number): (typed: string) => number {
  return (typed) => {
    const number = readWholeNumber(typed);
    if (number >= least && number <= most) return number;
    throw new LanStoreError(
      'invalid-argument',
      `"${typed}" is not a whole number from ${least} to ${most}.`,
    );
  };
}

export function checkPeer(typed: string): string {
  parsePeer(typed);
  return typed.trim();
}

export function withNetworkOptions(command: Command): Command {
  return command
    .option(
      '--interface <name>',
      'use only this network interface; lo keeps all traffic on this machine',
    )
    .option('--ipv6', 'use IPv6 only')
    .option(
      '--peer <address>',
      'a node to ask where multicast is filtered (may be repeated)',
      (typed, earlier: string[] | undefined) => [...(earlier ?? []), usage(checkPeer)(typed)],
    );
}

export function networkOptions(flags: NetworkFlags): NetworkOptions {
  return {
    interface: flags.interface ?? fromEnvironment('LANSTORE_INTERFACE'),
    ipv6: flags.ipv6,
    peers: flags.peer,
  };
}

/** A token given as `-` comes from stdin, which keeps it out of the process list. */
export async function readToken(typed: string): Promise<string> {
  if (typed !== '-') return typed;
  async function* bounded(): AsyncGenerator<Buffer> {
    let bytes = 0;
    for await (const block of process.stdin as AsyncIterable<Buffer>) {
      bytes += block.length;
      if (bytes > MAX_TOKEN_BYTES)
        throw new LanStoreError(
          'limit-exceeded',
          'The input is far too long for an invite or a token.',
        );
      yield block;
    }
  }
  return decodeText(await abortable(buffer(bounded()), interruption.signal));
}

/** An invite or a token, or its number in the list. */
export async function numberOrSecret(typed: string): Promise<number | string> {
  return /^\s*\d{1,15}\s*$/.test(typed) ? Number(typed) : readToken(typed);
}

/** Runs a command's work on the user's cluster. */
export async function withStore(
  work: (store: LanStore, stop: { signal: AbortSignal }) => Promise<void>,
): Promise<void> {
  const store = await connect({ onWarning: printWarning });
  try {
    await work(store, { signal: interruption.signal });
  } finally {
    await store.close();
  }
}

/** The same for a change that the journal could take. */
export function withStoreOrJournal(work: Parameters<typeof withStore>[0]): Promise<void> {
  return withStore((store, stop) =>
    work(store, stop).catch((error: unknown) => {
      if (!hasCode(error, 'unreachable', 'unavailable') || store.isOffline) throw error;
      throw new LanStoreError(
        error.code,
        `${error.message} To keep the change on this machine until "lanstore sync", add --offline.`,
        { cause: error },
      );
    }),
  );
}

/** Goes on after trouble with one path, as rm and mkdir do. */
export async function forEachPath(
  paths: string[],
  act: (path: string) => Promise<void>,
): Promise<void> {
  for (const path of paths) {
    await act(path).catch((error: unknown) => {
      if (
        !hasCode(
          error,
          'not-found',
          'exists',
          'not-a-directory',
          'is-a-directory',
          'denied',
          'not-cached',
          'owner-away',
        )
      )
        throw error;
      printError(error.message);
      process.exitCode = 1;
    });
  }
}

/** One that also works without the cluster. */
export function offlineCommand(...all: Parameters<typeof subcommand>): Command {
  const command = subcommand(...all);
  command.options.find(({ long }) => long === '--offline')?.hideHelp(false);
  return command;
}

export function tlsCertOption(): Option {
  return new Option(
    '--tls-cert <file>',
    'a certificate in PEM, in place of one that is made here',
  ).argParser(expandHome);
}

export function tlsKeyOption(): Option {
  return new Option('--tls-key <file>', 'its key, unless that is in the same file').argParser(
    expandHome,
  );
}
