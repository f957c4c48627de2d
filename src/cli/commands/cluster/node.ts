/** The commands that change the cluster's membership: `node` and `recover`. */
import { createInterface } from 'node:readline';
import { LanStoreError } from '../../../base/errors.js';
import { listed } from '../../../base/text.js';
import { plural } from '../../../base/values/units.js';
import { interruption } from '../../interrupt.js';
import type { CliCommand } from '../../options/cli-command.js';
import { type NetworkFlags, networkOptions } from '../../options/network-flags.js';
import { expandHome } from '../../options/parsers.js';
import { serveCommand } from '../../options/serve-flags.js';
import { createLogger } from '../../output/log.js';
import {
  isTerminal,
  type OutputFlags,
  print,
  printJson,
  printNote,
  printWarning,
} from '../../output/output.js';
import { withRepairProgress } from '../../output/progress.js';
import { type StoreWork, withStore } from '../../with-store.js';

interface RetireFlags extends OutputFlags {
  yes?: boolean;
  dryRun?: boolean;
}

const YES_HELP = 'on a terminal, do not ask before data becomes less safe or writes stop';
const DRY_RUN_HELP = 'show the consequences, and change nothing';

export function addNodeCommands(program: CliCommand): void {
  const node = program
    .subcommand('node', 'drain a node, or remove it from the cluster')
    .examples('lanstore node drain pc-07');
  node
    .subcommand(
      'drain <name>',
      "move a node's shards, and its vote if it has one, to the other nodes",
    )
    .examples('lanstore node drain pc-07')
    .option('--no-wait', 'return at once, while the draining goes on')
    .option('-y, --yes', YES_HELP)
    .option('--dry-run', DRY_RUN_HELP)
    .action((name: string, { wait, quiet, ...options }: RetireFlags & { wait: boolean }) =>
      retire(name, 'draining', options, async (store, stop) => {
        await withRepairProgress(quiet, (onStatus) =>
          store.drainNode(name, { ...stop, wait, onStatus }),
        );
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
      'remove a node from the cluster for good, draining it first if it is up',
    )
    .examples('lanstore node remove pc-07')
    .option('--force', 'remove it even if it holds shards of data that is unreadable now')
    .option('-y, --yes', YES_HELP)
    .option('--dry-run', DRY_RUN_HELP)
    .action((name: string, { force, quiet, ...options }: RetireFlags & { force?: boolean }) =>
      retire(name, 'removed', options, async (store, stop) => {
        await withRepairProgress(quiet, (onStatus) =>
          store.removeNode(name, { ...stop, force, onStatus }),
        );
        if (quiet) return;
        const isMissed = force && (await store.status(stop)).packs.unavailable > 0;
        await print(
          isMissed
            ? `${name} is removed. Keep its data folder while files are unreadable: docs/healing.md says how to take its shards back.`
            : `${name} is removed. Its data folder can be deleted.`,
        );
      }),
    );

  program
    .subcommand(
      'recover',
      'after losing most voting nodes for good, restart the cluster from this stopped node; changes that it lacks are lost',
    )
    .examples('lanstore recover --data /var/lib/lanstore')
    .requiredOption('--data <dir>', 'the data folder of a node that keeps the catalog', expandHome)
    .option(
      '--force',
      'recover even if there is a leader, another node has a newer catalog, or files would be unreadable because this catalog is outdated',
    )
    .option('--undo', 'go back to the catalog that this node had before a recovery replaced it')
    .withNetworkOptions()
    .withJson()
    .action(recover);
}

/**
 * Prints the cluster's warnings about a drain or removal before `work` begins, and on a terminal
 * asks whether to go on.
 */
function retire(
  name: string,
  standing: 'draining' | 'removed',
  { yes, dryRun }: RetireFlags,
  work: StoreWork,
): Promise<void> {
  // The change itself repeats the preview's warnings, so each is printed only once.
  const shown = new Set<string>();
  const onWarning = (warning: string): void => {
    if (!shown.has(warning)) printWarning(warning);
    shown.add(warning);
  };
  const previewAndWork: StoreWork = async (store, stop) => {
    const preview = await store.previewRetirement(name, standing, stop);
    const { warnings = [], notes = [] } = preview ?? {};
    if (dryRun && !preview)
      throw new LanStoreError(
        'newer-format',
        'The leader runs an older release, and cannot tell what this would bring.',
      );
    if (dryRun) return print(...warnings, ...notes);
    warnings.forEach(onWarning);
    if (warnings.length > 0 && !yes && isTerminal() && process.stdin.isTTY) {
      notes.forEach(printNote);
      await confirm(`${standing === 'removed' ? 'Remove' : 'Drain'} it anyway?`);
    }
    await work(store, stop);
  };
  return withStore(previewAndWork, { onWarning });
}

/** Throws unless the user answers yes. The end of the input counts as no. */
async function confirm(question: string): Promise<void> {
  process.stderr.write(`${question} [y/N] `);
  const lines = createInterface({ input: process.stdin, signal: interruption.signal });
  const answer = await new Promise<string>((resolve) =>
    lines.once('line', resolve).once('close', () => resolve('')),
  );
  lines.close();
  if (!/^\s*y(es)?\s*$/i.test(answer)) throw new LanStoreError('aborted', 'Nothing has changed.');
}

async function recover(
  flags: NetworkFlags & OutputFlags & { data: string; force?: boolean; undo?: boolean },
): Promise<void> {
  const node = await import('../../../node/lifecycle/recover.js');
  const { data, force = false, undo = false } = flags;
  const result = await node.recover({
    ...networkOptions(flags),
    data,
    force,
    undo,
    onWarning: printWarning,
    logger: await createLogger('warn'),
    signal: interruption.signal,
  });
  if (flags.json) return printJson(result);
  const { fencedVoters, silent, unreadablePacks, unreadableFiles, outdatedFiles } = result;
  await print(
    `${result.node} is now the only voter.${fencedVoters.length > 0 ? ` Fenced: ${listed(fencedVoters)}. Any that return take this catalog, and put theirs aside for "recover --undo".` : ''}`,
    `Changes after ${result.lastChange.toISOString()} may be lost: that is the last one that this node knew of.`,
    ...(outdatedFiles > 0
      ? [
          `${plural(outdatedFiles, 'file')} cannot be read, since this catalog is older than their shards. Start any member that ran later before you remove it: it brings back those that it knows.`,
        ]
      : []),
    ...(unreadablePacks > 0 &&
    silent.length > 0 &&
    (outdatedFiles === 0 || unreadableFiles > outdatedFiles)
      ? [
          `${plural(unreadableFiles - outdatedFiles, 'file')}${outdatedFiles > 0 ? '' : ` and ${plural(unreadablePacks, 'pack')}`} cannot be read without some of ${listed(silent)}. "lanstore status" will name the files.`,
        ]
      : []),
    'Start the node:',
    `  ${serveCommand(flags)}`,
    ...(silent.length > 0
      ? [
          `No answer came from ${listed(silent)}. For each that is gone for good:`,
          `  lanstore node remove${unreadablePacks > 0 ? ' --force' : ''} NAME`,
        ]
      : []),
  );
}
