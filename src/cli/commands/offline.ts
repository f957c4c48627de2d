/** The commands for the journal and the cache: `sync`, `pin`, `unpin` and `cache`. */
import { present } from '../../base/errors.js';
import { formatSize, parseSize, plural } from '../../base/values/units.js';
import type { FolderSyncOptions } from '../../client/sync/folder-sync/folder-sync.js';
import type { SyncReport } from '../../client/sync/sync-report.js';
import type { CliCommand } from '../options/cli-command.js';
import { argParser, remotePath } from '../options/parsers.js';
import { describeChanges } from '../output/journal-text.js';
import {
  isTerminal,
  type OutputFlags,
  print,
  printError,
  printNote,
  printResult,
  table,
  toJson,
  write,
} from '../output/output.js';
import { ProgressLine } from '../output/progress.js';
import { problemsAsJson, transfer } from '../run-transfer.js';
import { withStore } from '../with-store.js';

interface SyncFlags extends OutputFlags {
  watch?: boolean;
  allowDelete?: boolean;
  reset?: boolean;
  discard?: string;
}

export function addOfflineCommands(program: CliCommand): void {
  program
    .subcommand(
      'sync',
      'send offline changes and refresh pinned files, or sync a local folder both ways',
    )
    .examples('lanstore sync', 'lanstore sync ~/thesis /home/ada/thesis --watch')
    .argument('[local]', 'a local folder to sync')
    .argument('[remote]', 'the folder in the store to sync it with', remotePath)
    .option('--watch', 'keep syncing the folder until Ctrl-C, also through outages')
    .option(
      '--allow-delete',
      'apply local deletions to the store even if most or all files are gone',
    )
    .option('--reset', "forget the folder's last sync: merge both sides, and remove nothing")
    .option(
      '--discard <remote>',
      'drop the unsent offline changes at or below this path, with their data',
      remotePath,
    )
    .withJson()
    .action(sync);

  program
    .subcommand('pin', 'keep a file or folder in the local cache, for use offline')
    .examples('lanstore pin /course/notes')
    .remoteArgument()
    .hiddenFlag('-r')
    .withJson()
    .action((remote: string, flags: OutputFlags) =>
      transfer('Pinned', { ...flags, recursive: true }, (store, options) =>
        store.offline.pin(remote, options),
      ),
    );

  program
    .subcommand('unpin', 'stop keeping a pinned path in the cache')
    .examples('lanstore unpin /course/notes')
    .worksOffline()
    .remoteArgument()
    .action((remote: string) =>
      withStore((store) => {
        store.offline.unpin(remote);
        return Promise.resolve();
      }),
    );

  program
    .subcommand('cache', 'show the local cache and its pins, or resize or clear it')
    .examples('lanstore cache --size 5G')
    .worksOffline()
    .option(
      '--size <size>',
      'limit the unpinned part of the cache to this size',
      argParser(parseSize),
    )
    .option('--clear', 'drop everything that is not pinned; unsent changes stay')
    .withJson()
    .action(({ size, clear, json }: OutputFlags & { size?: number; clear?: boolean }) =>
      withStore(async ({ offline }) => {
        if (size !== undefined) offline.setCacheLimit(size);
        if (clear) offline.clearCache();
        const info = offline.cacheInfo();
        const rows = [
          ['Folder', info.folder],
          ['Cached', `${formatSize(info.cachedBytes)} of at most ${formatSize(info.limitBytes)}`],
          ['Pinned', info.pins.length > 0 ? `${formatSize(info.pinnedBytes)} in` : 'nothing'],
          ...info.pins.map((pin) => ['', pin]),
        ];
        await printResult({ json }, info, ...table(rows));
      }),
    );
}

function sync(
  local: string | undefined,
  remote: string | undefined,
  flags: SyncFlags,
  command: CliCommand,
): Promise<void> {
  const { json, quiet, discard, watch, allowDelete, reset } = flags;
  if (local !== undefined && (remote === undefined || discard !== undefined))
    command.error('error: give a local and a remote folder, or --discard, or neither');
  if (local === undefined && (watch ?? allowDelete ?? reset))
    command.error('error: --watch, --allow-delete and --reset need a local and a remote folder');
  return withStore(async ({ offline }, stop) => {
    if (discard !== undefined) {
      const dropped = await offline.discard(discard);
      const heading = `Dropped ${plural(dropped.length, 'change')}:`;
      return printResult(flags, dropped, heading, ...describeChanges(dropped));
    }
    const line = isTerminal() && !quiet && !watch ? new ProgressLine() : undefined;
    const show = async (report: SyncReport): Promise<void> => {
      const { sent, received, conflictCount, problemCount } = report;
      if (json)
        await write(
          `${toJson({ ...report, problems: problemsAsJson(report.problems) }, watch ? undefined : 2)}\n`,
        );
      else if (!quiet)
        await print(
          `Sent ${plural(sent, 'change')}, received ${received}.${conflictCount > 0 ? ` ${plural(conflictCount, 'conflict')}, with nothing lost.` : ''}${problemCount > 0 ? ` Left out ${problemCount}.` : ''}`,
        );
    };
    const options: FolderSyncOptions = {
      ...stop,
      watch,
      allowDelete,
      reset,
      onProgress: line?.update,
      onProblem: ({ error }) => printError(error.message),
      onConflict: ({ message }) => printNote(`lanstore: conflict: ${message}`),
      onRound: (report) => void show(report),
    };
    const report = await (
      local === undefined
        ? offline.sync(options)
        : offline.syncFolder(local, present(remote), options)
    ).finally(() => line?.stop());
    if (report.problemCount > 0) process.exitCode = 1;
    await show(report);
    if (local === undefined && offline.waiting().some(({ refusal }) => refusal !== undefined))
      printNote(
        'What was refused is tried again by every sync. To give it up, fetch it with "lanstore get --offline" from where "ls --offline" shows it, and run "lanstore sync --discard PATH".',
      );
  });
}
