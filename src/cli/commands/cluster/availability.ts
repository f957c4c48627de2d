/** The commands about when files can be read: `availability` and `policy`. */
import { Option } from 'commander';
import { shellWord } from '../../../base/text.js';
import {
  AVAILABLE,
  MAX_POLICY_MARGIN,
  parseAvailable,
  parseMargin,
} from '../../../base/values/availability-values.js';
import { formatSize } from '../../../base/values/units.js';
import type { PolicyOptions } from '../../../client/admin/availability.js';
import { describeOrigin, POLICY_MEANINGS } from '../../../base/availability-words.js';
import { type CliCommand, helpSection } from '../../options/cli-command.js';
import { argParser } from '../../options/parsers.js';
import { describeAvailability, describePolicy } from '../../output/availability-text.js';
import { canAsk, confirm } from '../../output/confirm.js';
import {
  type OutputFlags,
  print,
  printNote,
  printRecords,
  printResult,
  printSummary,
  printWarning,
  table,
} from '../../output/output.js';
import { type StoreWork, withStore } from '../../with-store.js';

interface ChangeFlags extends OutputFlags {
  yes?: boolean;
  dryRun?: boolean;
}

const FOLDER_HELP = 'a folder in the store, or uuid:ID';
const YES_HELP = 'on a terminal, do not ask before data or writes become less safe';
const DRY_RUN_HELP = 'show the costs, and change nothing';

export function addAvailabilityCommands(program: CliCommand): void {
  program
    .subcommand(
      'availability',
      'show which files can be read now and by the hour of the week, and what more would cost',
    )
    .examples('lanstore availability', 'lanstore availability /courses --json')
    .optionalRemoteArgument()
    .withJson()
    .action((remote: string, flags: OutputFlags) =>
      withStore(async (store, stop) => {
        const report = await store.availability(remote, stop);
        await printResult(flags, report, ...describeAvailability(report));
      }),
    );

  const policy = program
    .subcommand('policy', "read or change when a folder's files are to be readable")
    .examples('lanstore policy set /courses --available always');
  policy
    .subcommand('set', 'give a folder and all below it a policy, after showing what that costs')
    .addHelpText('after', helpSection('Policies:', table(Object.entries(POLICY_MEANINGS))))
    .examples(
      'lanstore policy set /courses --available always --dry-run',
      'lanstore policy set /scratch --available best-effort',
      'lanstore policy set /theses --available open-hours --margin 4',
    )
    .remoteArgument('<remote>', FOLDER_HELP)
    .addOption(
      new Option('--available <when>', 'when the files are to be readable')
        .choices(AVAILABLE.toReversed())
        .argParser(argParser(parseAvailable)),
    )
    .option(
      '--margin <number>',
      `the fewest failures that a write there must survive, from 1 to ${MAX_POLICY_MARGIN} (default: the cluster's margin, or for always what the always-on machines allow)`,
      argParser(parseMargin),
    )
    .option('-y, --yes', YES_HELP)
    .option('--dry-run', DRY_RUN_HELP)
    .withJson()
    .onExcessArguments(adviseOnPolicyArguments)
    .action((remote: string, flags: ChangeFlags & PolicyOptions, command: CliCommand) => {
      const { available, margin } = flags;
      if (available === undefined && margin === undefined)
        command.error('error: give --available always, open-hours or best-effort');
      return changePolicy(remote, { available, margin }, flags);
    });
  policy
    .subcommand('get', 'show the policy that holds for a path, and where it is set')
    .examples('lanstore policy get /courses/algebra')
    .remoteArgument()
    .withJson()
    .action((remote: string, flags: OutputFlags) =>
      withStore(async (store, stop) => {
        const found = await store.getPolicy(remote, stop);
        await printResult(flags, found, ...describePolicy(found));
      }),
    );
  policy
    .subcommand('list', 'list the folders that have a policy of their own')
    .examples('lanstore policy list')
    .withJson()
    .action(printPolicies);
  policy
    .subcommand('unset', "take a folder's own policy away, so that it inherits one again")
    .examples('lanstore policy unset /courses')
    .remoteArgument('<remote>', FOLDER_HELP)
    .option('-y, --yes', YES_HELP)
    .option('--dry-run', DRY_RUN_HELP)
    .withJson()
    .action((remote: string, flags: ChangeFlags) => changePolicy(remote, undefined, flags));
}

function adviseOnPolicyArguments(args: string[]): string {
  const available = AVAILABLE.find((one) => args.includes(one));
  const [folder, ...others] = args.filter((word) => word !== available);
  return available !== undefined && folder !== undefined && others.length === 0
    ? `The policy follows --available: lanstore policy set ${shellWord(folder)} --available ${available}`
    : 'Give one folder, in quotes if it has spaces, and then --available always, open-hours or best-effort.';
}

function printPolicies({ json }: OutputFlags): Promise<void> {
  return withStore(async (store, stop) => {
    const policies = await store.listPolicies(stop);
    if (policies.length === 0 && !json)
      return print(
        'No folder that you may read has a policy of its own. The default is open-hours.',
      );
    await printRecords(policies, json, {
      FOLDER: ({ path }) => path,
      AVAILABLE: ({ available }) => available,
      MARGIN: ({ margin }) => margin,
      CODE: ({ code }) => `${code.k}+${code.m}`,
      FILES: ({ files }) => files,
      SIZE: ({ bytes }) => formatSize(bytes),
      'NOT KEPT': ({ lacks }) => lacks,
    });
  });
}

/**
 * Prints the costs before the change, and on a terminal asks whether to go on if something becomes
 * less safe. Without `wanted`, it takes the folder's own policy away.
 */
function changePolicy(
  remote: string,
  wanted: PolicyOptions | undefined,
  flags: ChangeFlags,
): Promise<void> {
  // The change itself repeats the preview's warnings, so each is printed only once.
  const shown = new Set<string>();
  const onWarning = (warning: string): void => {
    if (!shown.has(warning)) printWarning(warning);
    shown.add(warning);
  };
  const previewAndChange: StoreWork = async (store, stop) => {
    const preview = await store.previewPolicy(remote, wanted, stop);
    const { warnings, notes } = preview;
    if (flags.dryRun)
      return printResult(flags, preview, ...notes, ...warnings, 'Nothing has changed.');
    const asks = warnings.length > 0 && !flags.yes && canAsk();
    if (asks) notes.forEach(printNote);
    else if (!flags.json && !flags.quiet) await print(...notes);
    warnings.forEach(onWarning);
    if (asks) await confirm('Change the policy anyway?');
    const done = await (wanted
      ? store.setPolicy(remote, wanted, stop)
      : store.unsetPolicy(remote, stop));
    const { path, available } = done.policy;
    const origin = wanted ? '' : ` (${describeOrigin(done.policy)})`;
    await printSummary(flags, done, `${path} now has the policy ${available}${origin}.`);
  };
  return withStore(previewAndChange, { onWarning });
}
