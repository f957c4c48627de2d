import { createInterface } from 'node:readline';
import { LanStoreError } from '../../../base/errors.js';
import { listed } from '../../../base/text.js';
import { formatSize, plural } from '../../../base/values/units.js';
import { connect } from '../../../client/connect.js';
import type { LanStore } from '../../../client/store.js';
import type { ClusterStatus } from '../../../protocol/status.js';
import { interruption } from '../../interrupt.js';
import type { CliCommand } from '../../options/cli-command.js';
import {
  isTerminal,
  type OutputFlags,
  print,
  printError,
  printJson,
  printNote,
  printWarning,
  showTransientLine,
} from '../../output/output.js';
import { describeRepair, describeScrub } from '../../output/status-text.js';
import { withStore } from '../../with-store.js';

interface Retiring extends OutputFlags {
  yes?: boolean;
  dryRun?: boolean;
}

const YES = 'on a terminal, do not ask before data becomes less safe or writes stop';
const DRY_RUN = 'say what it would bring, and change nothing';

export function addUpkeepCommands(program: CliCommand): void {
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
    .subcommand('gc', 'free now what has expired, and compact packs')
    .examples('lanstore gc --wait')
    .option('--wait', 'wait for the end, and report')
    .withJson()
    .action(collect);

  const node = program.subcommand('node', 'retire a node').examples('lanstore node drain pc-07');
  node
    .subcommand('drain <name>', 'move its shards and its seat to the other nodes')
    .examples('lanstore node drain pc-07')
    .option('--no-wait', 'return at once; the work goes on either way')
    .option('-y, --yes', YES)
    .option('--dry-run', DRY_RUN)
    .action((name: string, { wait, quiet, ...options }: Retiring & { wait: boolean }) =>
      retire(name, 'draining', options, async (store, stop) => {
        await watched(quiet, (onStatus) => store.drainNode(name, { ...stop, wait, onStatus }));
        if (!quiet)
          await print(
            wait ? `${name} holds nothing that the cluster needs.` : `${name} is draining.`,
          );
      }),
    );
  node
    .subcommand('undrain <name>', 'let a drained node take shards again')
    .examples('lanstore node undrain pc-07')
    .action((name: string) => withStore((store, stop) => store.undrainNode(name, stop)));
  node
    .subcommand(
      'remove <name>',
      'take it out of the cluster for good, draining it first if it is up',
    )
    .examples('lanstore node remove pc-07')
    .option('--force', 'even if data that cannot be read now has shards on it')
    .option('-y, --yes', YES)
    .option('--dry-run', DRY_RUN)
    .action((name: string, { force, quiet, ...options }: Retiring & { force?: boolean }) =>
      retire(name, 'removed', options, async (store, stop) => {
        await watched(quiet, (onStatus) => store.removeNode(name, { ...stop, force, onStatus }));
        if (quiet) return;
        const isMissed = force && (await store.status(stop)).packs.unavailable > 0;
        await print(
          isMissed
            ? `${name} is removed. Keep its data folder while files are unreadable: docs/healing.md says how to take its shards back.`
            : `${name} is removed. Its data folder can be deleted.`,
        );
      }),
    );
}

/** Says what would be worse before `work` begins, and on a terminal asks whether to go on. */
async function retire(
  name: string,
  standing: 'draining' | 'removed',
  { yes, dryRun }: Retiring,
  work: (store: LanStore, stop: { signal: AbortSignal }) => Promise<void>,
): Promise<void> {
  // The answer to the change repeats the warnings of the preview.
  const told = new Set<string>();
  const onWarning = (warning: string): void => {
    if (!told.has(warning)) printWarning(warning);
    told.add(warning);
  };
  const stop = { signal: interruption.signal };
  const store = await connect({ onWarning });
  try {
    const preview = await store.previewRetirement(name, standing, stop);
    const { warnings = [], notes = [] } = preview ?? {};
    if (dryRun && !preview)
      throw new LanStoreError(
        'newer-format',
        'The leader runs an older release, and cannot tell what this would bring.',
      );
    if (dryRun) {
      await print(...warnings, ...notes);
      return;
    }
    warnings.forEach(onWarning);
    if (warnings.length > 0 && !yes && isTerminal() && process.stdin.isTTY) {
      notes.forEach(printNote);
      await confirm(`${standing === 'removed' ? 'Remove' : 'Drain'} it anyway?`);
    }
    await work(store, stop);
  } finally {
    await store.close();
  }
}

/** Throws unless the answer is yes. The end of the input is a no. */
async function confirm(question: string): Promise<void> {
  process.stderr.write(`${question} [y/N] `);
  const lines = createInterface({ input: process.stdin, signal: interruption.signal });
  const answer = await new Promise<string>((resolve) =>
    lines.once('line', resolve).once('close', () => resolve('')),
  );
  lines.close();
  if (!/^\s*y(es)?\s*$/i.test(answer)) throw new LanStoreError('aborted', 'Nothing has changed.');
}

/** Shows how the repair is going, on a terminal. */
async function watched<T>(
  quiet: boolean | undefined,
  work: (onStatus?: (status: ClusterStatus) => void) => Promise<T>,
): Promise<T> {
  if (quiet || !isTerminal()) return work();
  return work((status) =>
    showTransientLine(
      status.repair.packsLeft > 0 ? describeRepair(status) : 'Waiting for the nodes',
    ),
  ).finally(() => showTransientLine(''));
}

function scrub({ wait, json, quiet }: OutputFlags & { wait?: boolean }): Promise<void> {
  return withStore(async (store, stop) => {
    const report = await watched(quiet, (onStatus) => store.scrub({ ...stop, wait, onStatus }));
    const { badShards, unrepairedShards = 0, lostOldPacks = 0, absentNodes = [] } = report;
    for (const finding of report.metadataFindings ?? []) printWarning(finding);
    // A loss that no present file suffers from fails only the scrub that finds it.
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
    if (json) await printJson(report);
    else if (quiet) return;
    else if (badShards === undefined)
      await print('The scrub has begun. "lanstore events" shows what it finds.');
    else await print(describeScrub(report));
  });
}

function collect({ wait, json, quiet }: OutputFlags & { wait?: boolean }): Promise<void> {
  return withStore(async (store, stop) => {
    const report = await watched(quiet, (onStatus) => store.gc({ ...stop, wait, onStatus }));
    const { freedBytes, surplusShards = 0, absentNodes = [] } = report;
    if (absentNodes.length > 0)
      printWarning(
        `These nodes are down, and will free their share when they are back: ${listed(absentNodes)}.`,
      );
    if (json) await printJson(report);
    else if (quiet) return;
    else if (freedBytes === undefined) await print('The collection has begun.');
    else
      await print(
        `Freed ${formatSize(freedBytes)}.${surplusShards > 0 ? ` ${plural(surplusShards, 'more shard')} will go after gc.grace.` : ''}`,
      );
  });
}
