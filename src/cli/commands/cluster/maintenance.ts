/** The commands that check and free stored data: `verify`, `scrub` and `gc`. */
import { listed } from '../../../base/text.js';
import { formatSize, plural } from '../../../base/values/units.js';
import type { CliCommand } from '../../options/cli-command.js';
import {
  type OutputFlags,
  print,
  printError,
  printSummary,
  printWarning,
} from '../../output/output.js';
import { withRepairProgress } from '../../output/progress.js';
import { describeScrub } from '../../output/status-text.js';
import { transfer, type TransferFlags } from '../../run-transfer.js';
import { withStore } from '../../with-store.js';

export function addMaintenanceCommands(program: CliCommand): void {
  program
    .subcommand('verify', 'read files and all their shards, and have bad shards repaired')
    .examples('lanstore verify /video')
    .optionalRemoteArgument()
    .withJson()
    .action((remote: string, flags: TransferFlags) =>
      transfer('Verified', { ...flags, recursive: true }, async (store, options) => {
        const report = await store.verify(remote, options);
        const { alive, offline, invalid } = report.shards;
        if (!flags.json && !flags.quiet)
          await print(
            `${plural(report.files, 'file')} read right. Shards: ${alive} alive, ${offline} offline, ${invalid} invalid.`,
          );
        return report;
      }),
    );

  program
    .subcommand(
      'scrub',
      'have every node check its shards, its log and its catalog, and repair what is bad',
    )
    .examples('lanstore scrub --wait')
    .option('--wait', 'wait for the end, and report')
    .withJson()
    .action(scrub);

  program
    .subcommand('gc', 'free expired trash and versions now, and compact packs')
    .examples('lanstore gc --wait')
    .option('--wait', 'wait for the end, and report')
    .withJson()
    .action(gc);
}

function scrub({ wait, ...flags }: OutputFlags & { wait?: boolean }): Promise<void> {
  return withStore(async (store, stop) => {
    const report = await withRepairProgress(flags.quiet, (onStatus) =>
      store.scrub({ ...stop, wait, onStatus }),
    );
    const { badShards, unrepairedShards = 0, lostOldPacks = 0, absentNodes = [] } = report;
    for (const finding of report.metadataFindings ?? []) printWarning(finding);
    // A loss that affects only old versions or removed files fails only the scrub that finds it.
    const neededShards = unrepairedShards - (report.lostOldShards ?? 0);
    if (neededShards > 0) {
      process.exitCode = 1;
      printError(
        `${plural(neededShards, 'bad shard')} cannot be repaired now. See "lanstore status".`,
      );
    }
    if (lostOldPacks > 0) {
      process.exitCode = 1;
      printError(
        `${plural(lostOldPacks, 'pack')} of old versions or removed files ${lostOldPacks === 1 ? 'is' : 'are'} lost for good.`,
      );
    }
    if (absentNodes.length > 0)
      printWarning(
        `These nodes are down, and will scrub when they are back: ${listed(absentNodes)}.`,
      );
    const begun = 'The scrub has begun. "lanstore events" shows what it finds.';
    await printSummary(flags, report, badShards === undefined ? begun : describeScrub(report));
  });
}

function gc({ wait, ...flags }: OutputFlags & { wait?: boolean }): Promise<void> {
  return withStore(async (store, stop) => {
    const report = await withRepairProgress(flags.quiet, (onStatus) =>
      store.gc({ ...stop, wait, onStatus }),
    );
    const { freedBytes, surplusShards = 0, absentNodes = [] } = report;
    if (absentNodes.length > 0)
      printWarning(
        `These nodes are down, and will free their share when they are back: ${listed(absentNodes)}.`,
      );
    const later =
      surplusShards > 0 ? ` ${plural(surplusShards, 'more shard')} will go after gc.grace.` : '';
    await printSummary(
      flags,
      report,
      freedBytes === undefined
        ? 'The collection has begun.'
        : `Freed ${formatSize(freedBytes)}.${later}`,
    );
  });
}
