/** The commands that change the cluster's membership: `node` and `recover`. */
import { LanStoreError } from '../../../base/errors.js';
import { listed } from '../../../base/text.js';
import { plural } from '../../../base/values/units.js';
import type { NodeSelection } from '../../../client/admin/retirement.js';
import { interruption } from '../../interrupt.js';
import type { CliCommand } from '../../options/cli-command.js';
import { type NetworkFlags, networkOptions } from '../../options/network-flags.js';
import { expandHome } from '../../options/parsers.js';
import { serveCommand } from '../../options/serve-flags.js';
import { canAsk, confirm } from '../../output/confirm.js';
import { createLogger } from '../../output/log.js';
import {
  type OutputFlags,
  print,
  printJson,
  printNote,
  printWarning,
} from '../../output/output.js';
import { withRepairProgress } from '../../output/progress.js';
import { describeStop } from '../../output/stop-text.js';
import { type StoreWork, withStore } from '../../with-store.js';

interface ZoneFlags extends OutputFlags {
  zone?: string;
}

interface RetireFlags extends ZoneFlags {
  yes?: boolean;
  dryRun?: boolean;
  wait?: boolean;
  force?: boolean;
}

const YES_HELP = 'on a terminal, do not ask before data becomes less safe or writes stop';
const DRY_RUN_HELP = 'show the consequences, and change nothing';
const ZONE_HELP = 'all nodes of this zone, instead of names';

export function addNodeCommands(program: CliCommand): void {
  const node = program
    .subcommand('node', 'ask whether nodes can stop, drain them, or remove them from the cluster')
    .examples('lanstore node drain pc-07');
  node
    .subcommand(
      'can-stop [names...]',
      'exit with 0 if every file stays readable and writes go on with these nodes shut down, and otherwise with 1',
    )
    .examples(
      'lanstore node can-stop pc-07 && sudo poweroff',
      'lanstore node can-stop --zone "Room 12"',
    )
    .option('--zone <room>', ZONE_HELP)
    .withJson()
    .action((names: string[], flags: ZoneFlags, command: CliCommand) =>
      canStop(selectionOf(names, flags, command), flags),
    );
  node
    .subcommand('drain [names...]', 'move the shards and the votes of nodes to the other nodes')
    .examples('lanstore node drain pc-07', 'lanstore node drain --zone "Room 12"')
    .option('--zone <room>', ZONE_HELP)
    .option('--no-wait', 'return at once, while the draining goes on')
    .option('-y, --yes', YES_HELP)
    .option('--dry-run', DRY_RUN_HELP)
    .action((names: string[], flags: RetireFlags, command: CliCommand) =>
      retire(selectionOf(names, flags, command), 'draining', flags, (nodes) => drain(nodes, flags)),
    );
  node
    .subcommand(
      'undrain [names...]',
      'let drained nodes take shards again, or give a replaced node its place back',
    )
    .examples('lanstore node undrain pc-07', 'lanstore node undrain --zone "Room 12"')
    .option('--zone <room>', ZONE_HELP)
    .action((names: string[], flags: ZoneFlags, command: CliCommand) => {
      const nodes = selectionOf(names, flags, command);
      return withStore((store, stop) => store.undrainNode(nodes, stop));
    });
  node
    .subcommand(
      'remove [names...]',
      'remove nodes from the cluster for good, first draining those that are up',
    )
    .examples('lanstore node remove pc-07', 'lanstore node remove --zone "Room 12" --dry-run')
    .option('--zone <room>', ZONE_HELP)
    .option('--force', 'remove them even if they hold shards of data that is unreadable now')
    .option('-y, --yes', YES_HELP)
    .option('--dry-run', DRY_RUN_HELP)
    .action((names: string[], flags: RetireFlags, command: CliCommand) =>
      retire(selectionOf(names, flags, command), 'removed', flags, (nodes) => remove(nodes, flags)),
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

function selectionOf(names: string[], { zone }: ZoneFlags, command: CliCommand): NodeSelection {
  if (names.length > 0 === (zone !== undefined))
    command.error('error: give either the names of nodes, or --zone');
  return zone === undefined ? oneOrMany(names) : { zone };
}

/** A single name is passed as such, since a leader of release 0.1 takes no list. */
function oneOrMany(names: string[]): string | string[] {
  const [only, ...others] = names;
  return only !== undefined && others.length === 0 ? only : names;
}

async function canStop(nodes: NodeSelection, { json, quiet }: OutputFlags): Promise<void> {
  const report = await withStore((store, stop) => store.canStop(nodes, stop));
  if (!report.canStop) process.exitCode = 1;
  if (json) return printJson(report);
  if (!quiet) await print(...describeStop(report));
}

function drain(names: string[], { wait, quiet }: RetireFlags): StoreWork {
  return async (store, stop) => {
    await withRepairProgress(quiet, (onStatus) =>
      store.drainNode(oneOrMany(names), { ...stop, wait, onStatus }),
    );
    if (quiet) return;
    const [holds, is] = names.length === 1 ? ['holds', 'is'] : ['hold', 'are'];
    await print(
      `${listed(names)} ${wait ? `${holds} nothing that the cluster needs` : `${is} draining`}.`,
    );
  };
}

function remove(names: string[], { force, quiet }: RetireFlags): StoreWork {
  return async (store, stop) => {
    await withRepairProgress(quiet, (onStatus) =>
      store.removeNode(oneOrMany(names), { ...stop, force, onStatus }),
    );
    if (quiet) return;
    const isMissed = force && (await store.status(stop)).packs.unavailable > 0;
    const isOne = names.length === 1;
    const advice = isMissed
      ? `Keep ${isOne ? 'its data folder' : 'their data folders'} while files are unreadable: docs/reimaging.md says how to take ${isOne ? 'its' : 'their'} shards back.`
      : `${isOne ? 'Its data folder' : 'Their data folders'} can be deleted.`;
    await print(`${listed(names)} ${isOne ? 'is' : 'are'} removed. ${advice}`);
  };
}

/**
 * Prints the cluster's warnings about a drain or removal before the work begins, and on a terminal
 * asks whether to go on. The work gets the nodes that the warnings were about.
 */
function retire(
  nodes: NodeSelection,
  standing: 'draining' | 'removed',
  { yes, dryRun }: RetireFlags,
  workOn: (names: string[]) => StoreWork,
): Promise<void> {
  // The change itself repeats the preview's warnings, so each is printed only once.
  const shown = new Set<string>();
  const onWarning = (warning: string): void => {
    if (!shown.has(warning)) printWarning(warning);
    shown.add(warning);
  };
  const previewAndWork: StoreWork = async (store, stop) => {
    const preview = await store.previewRetirement(nodes, standing, stop);
    const { warnings = [], notes = [] } = preview ?? {};
    if (dryRun && !preview)
      throw new LanStoreError(
        'newer-format',
        'The leader runs an older release, and cannot tell what this would bring.',
      );
    if (dryRun) return print(...warnings, ...notes);
    const names = preview?.nodes ?? (typeof nodes === 'string' ? [nodes] : []);
    warnings.forEach(onWarning);
    if (warnings.length > 0 && !yes && canAsk()) {
      notes.forEach(printNote);
      await confirm(
        `${standing === 'removed' ? 'Remove' : 'Drain'} ${names.length === 1 ? 'it' : 'them'} anyway?`,
      );
    }
    await workOn(names)(store, stop);
  };
  return withStore(previewAndWork, { onWarning });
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
