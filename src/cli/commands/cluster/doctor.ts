/** The commands for machines that cannot be reached: `doctor` and `wake`. */
import { listed } from '../../../base/text.js';
import { plural } from '../../../base/values/units.js';
import { IS_UP } from '../../../client/admin/wake.js';
import { defaultHome } from '../../../client/cluster/profile.js';
import type { Finding } from '../../../doctor/finding.js';
import { parseInvite } from '../../../security/invite.js';
import { interruption } from '../../interrupt.js';
import type { CliCommand } from '../../options/cli-command.js';
import { type NetworkFlags, networkOptions } from '../../options/network-flags.js';
import { expandHome, remotePath } from '../../options/parsers.js';
import { readToken } from '../../options/secrets.js';
import { type OutputFlags, print, printError, printJson } from '../../output/output.js';
import { withStore } from '../../with-store.js';

interface DoctorFlags extends OutputFlags, NetworkFlags {
  data?: string;
  invite?: string;
}

interface WakeFlags extends OutputFlags, NetworkFlags {
  all?: boolean;
  file?: string;
}

export function addDoctorCommands(program: CliCommand): void {
  program
    .subcommand('doctor', "check this machine's network, disk, clock and sleep, and suggest fixes")
    .examples('lanstore doctor', 'sudo lanstore doctor --data /var/lib/lanstore')
    .option(
      '--data <folder>',
      "a node's data folder (default: /var/lib/lanstore, if it exists)",
      expandHome,
    )
    .option(
      '--invite <invite>',
      'check against the cluster of this invite, without using it up (- reads it from stdin)',
    )
    .withJson()
    .withNetworkOptions()
    .action(doctor);

  program
    .subcommand(
      'wake [names...]',
      'switch machines on by Wake-on-LAN: the named ones, or those that a quorum or unreadable files need',
    )
    .examples(
      'lanstore wake',
      'lanstore wake pc-07 pc-11',
      'lanstore wake --file /home/ada/thesis.pdf',
    )
    .option('--file <remote>', 'wake the machines that this file needs', remotePath)
    .option('--all', 'wake all machines that are off')
    .withJson()
    .withNetworkOptions()
    .action(wake);
}

async function doctor(flags: DoctorFlags): Promise<void> {
  const { diagnose } = await import('../../../doctor/doctor.js');
  const findings = await diagnose({
    network: networkOptions(flags),
    home: defaultHome(),
    data: flags.data,
    invite: flags.invite === undefined ? undefined : parseInvite(await readToken(flags.invite)),
    signal: interruption.signal,
  });
  const ok = findings.every(({ result }) => result !== 'fail');
  if (!ok) process.exitCode = 1;
  if (flags.json) return printJson({ ok, findings });
  const shown = findings.filter(
    ({ result }) => !flags.quiet || result === 'fail' || result === 'warn',
  );
  await print(...shown.flatMap(describeFinding), ...(flags.quiet ? [] : ['', summaryOf(findings)]));
}

/** A remedy that several findings share is given once. */
function describeFinding(
  { result, check, message, remedy }: Finding,
  at: number,
  all: Finding[],
): string[] {
  const head = `${(result === 'fail' ? 'FAIL' : result).padEnd(6)}${check.padEnd(15)}`;
  const isNew = remedy !== undefined && all.findIndex((other) => other.remedy === remedy) === at;
  return [head + message, ...(isNew ? [`${'->'.padStart(head.length - 1)} ${remedy}`] : [])];
}

function summaryOf(findings: Finding[]): string {
  const count = (wanted: Finding['result']): number =>
    findings.filter(({ result }) => result === wanted).length;
  return `${plural(count('fail'), 'failure')}, ${plural(count('warn'), 'warning')}, ${count('skip')} not tested.`;
}

async function wake(names: string[], flags: WakeFlags, command: CliCommand): Promise<void> {
  const { all, file: path, json, quiet } = flags;
  if ([names.length > 0, all, path !== undefined].filter(Boolean).length > 1)
    command.error('error: give either names, or --all, or --file');
  const report = await withStore((store, stop) => store.wake({ ...stop, names, all, path }), {
    ...networkOptions(flags),
    cache: false,
  });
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
