import type { Command } from 'commander';
import { listed } from '../base/text.js';
import { formatSize, plural } from '../base/units.js';
import type { ClusterStatus } from '../protocol/status.js';
import { jsonOption, type Reporting, subcommand, withStore } from './arguments.js';
import {
  isTerminal,
  print,
  printError,
  printJson,
  printWarning,
  showTransientLine,
} from './output.js';
import { describeRepair } from './status-text.js';

export function addUpkeepCommands(program: Command): void {
  subcommand(
    program,
    'scrub',
    'have every node check all its shards, and repair the bad ones',
    'lanstore scrub --wait',
  )
    .option('--wait', 'wait for the end, and report')
    .addOption(jsonOption())
    .action(scrub);

  subcommand(program, 'gc', 'free now what has expired, and compact packs', 'lanstore gc --wait')
    .option('--wait', 'wait for the end, and report')
    .addOption(jsonOption())
    .action(collect);

  const node = subcommand(program, 'node', 'retire a node', 'lanstore node drain pc-07');
  subcommand(
    node,
    'drain <name>',
    'move its shards and its seat to the other nodes',
    'lanstore node drain pc-07',
  )
    .option('--no-wait', 'return at once; the work goes on either way')
    .action((name: string, { wait, quiet }: Reporting & { wait: boolean }) =>
      withStore(async (store, stop) => {
        await watched(quiet, (onStatus) => store.drainNode(name, { ...stop, wait, onStatus }));
        if (!quiet)
          await print(
            wait ? `${name} holds nothing that the cluster needs.` : `${name} is draining.`,
          );
      }),
    );
  subcommand(
    node,
    'undrain <name>',
    'let a drained node take shards again',
    'lanstore node undrain pc-07',
  ).action((name: string) => withStore((store, stop) => store.undrainNode(name, stop)));
  subcommand(
    node,
    'remove <name>',
    'take it out of the cluster for good, draining it first if it is up',
    'lanstore node remove pc-07',
  )
    .option('--force', 'even if data that cannot be read now has shards on it')
    .action((name: string, { force, quiet }: Reporting & { force?: boolean }) =>
      withStore(async (store, stop) => {
        await watched(quiet, (onStatus) => store.removeNode(name, { ...stop, force, onStatus }));
        if (!quiet) await print(`${name} is removed. Its data folder can be deleted.`);
      }),
    );
}

/** Shows how the repair is going, on a terminal. */
async function watched<T>(
  quiet: boolean | undefined,
  work: (onStatus?: (status: ClusterStatus) => void) => Promise<T>,
): Promise<T> {
  if (quiet || !isTerminal()) return work();
  return work(({ repair }) =>
    showTransientLine(repair.packsLeft > 0 ? describeRepair(repair) : 'Waiting for the nodes'),
  ).finally(() => showTransientLine(''));
}

function scrub({ wait, json, quiet }: Reporting & { wait?: boolean }): Promise<void> {
  return withStore(async (store, stop) => {
    const report = await watched(quiet, (onStatus) => store.scrub({ ...stop, wait, onStatus }));
    const { badShards, unrepairedShards = 0, absentNodes = [] } = report;
    if (unrepairedShards > 0) {
      process.exitCode = 1;
      printError(
        `${plural(unrepairedShards, 'bad shard')} cannot be repaired now. See "lanstore status".`,
      );
    }
    if (absentNodes.length > 0)
      printWarning(
        `These nodes are down, and will scrub when they are back: ${listed(absentNodes)}.`,
      );
    if (json) await printJson(report);
    else if (quiet) return;
    else if (badShards === undefined)
      await print('The scrub has begun. "lanstore status" shows what it finds.');
    else
      await print(
        `The scrub found ${plural(badShards, 'bad shard')}${badShards > 0 && unrepairedShards === 0 ? ', now repaired' : ''}.`,
      );
  });
}

function collect({ wait, json, quiet }: Reporting & { wait?: boolean }): Promise<void> {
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
