import type { Command } from 'commander';
import { listed } from '../base/text.js';
import { connect } from '../client/connect.js';
import { IS_UP } from '../client/wake.js';
import {
  jsonOption,
  type NetworkFlags,
  networkOptions,
  remotePath,
  type Reporting,
  subcommand,
  withNetworkOptions,
} from './arguments.js';
import { interruption } from './interrupt.js';
import { print, printError, printJson, printWarning } from './output.js';

interface WakeFlags extends Reporting, NetworkFlags {
  all?: boolean;
  file?: string;
}

export function addDoctorCommands(program: Command): void {
  withNetworkOptions(
    subcommand(
      program,
      'wake [names...]',
      'switch machines on by Wake-on-LAN: by default those that a quorum or unreadable files need',
      'lanstore wake',
      'lanstore wake pc-07 pc-11',
      'lanstore wake --file /home/ada/thesis.pdf',
    )
      .option('--file <remote>', 'the machines that this file needs', remotePath)
      .option('--all', 'all machines that are off')
      .addOption(jsonOption()),
  ).action(wake);
}

async function wake(names: string[], flags: WakeFlags, command: Command): Promise<void> {
  const { all, file: path, json, quiet } = flags;
  if ([names.length > 0, all, path !== undefined].filter(Boolean).length > 1)
    command.error('error: give either names, or --all, or --file');
  const store = await connect({ ...networkOptions(flags), onWarning: printWarning, cache: false });
  const report = await store
    .wake({ names, all, path, signal: interruption.signal })
    .finally(() => store.close());
  const up = report.skipped.flatMap(({ name, reason }) => (reason === IS_UP ? name : []));
  for (const { name, reason } of report.skipped) {
    if (reason === IS_UP) continue;
    printError(`Cannot wake ${name}: ${reason}. Switch it on by hand.`);
    process.exitCode = 1;
  }
  if (json) return printJson(report);
  if (quiet) return;
  if (up.length > 0) await print(`Up already: ${listed(up)}.`);
  if (report.woken.length > 0)
    await print(
      `Sent Wake-on-LAN to ${listed(report.woken, Infinity)}. "lanstore status" shows when they are up.`,
    );
  else if (report.skipped.length === 0)
    await print(`${path ?? 'The cluster'} needs no machine that is off.`);
}
