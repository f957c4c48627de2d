/**
 * The commands that show and change the tree: `ls`, `mkdir`, `mv`, `cp`, `rm`, `stat`, `du` and
 * `df`.
 */
import { hasCode } from '../../../base/errors.js';
import { createHasher } from '../../../base/hash.js';
import { parseUuidPath } from '../../../base/ids.js';
import { MIB } from '../../../base/limits.js';
import { normalizePath } from '../../../base/paths.js';
import { formatSize, plural } from '../../../base/values/units.js';
import type { Abortable } from '../../../client/cluster/session.js';
import type { FileInfo } from '../../../client/files/file-info.js';
import type { LanStore } from '../../../client/store.js';
import { type CliCommand, REMOTE_HELP } from '../../options/cli-command.js';
import { remotePath, repeatable } from '../../options/parsers.js';
import { warnOfWaiting } from '../../output/journal-text.js';
import {
  formatTime,
  type OutputFlags,
  print,
  printError,
  printResult,
  table,
  toJson,
  write,
} from '../../output/output.js';
import { transfer, type TransferFlags } from '../../run-transfer.js';
import { withStore, withStoreOrJournal } from '../../with-store.js';

const MAX_HASHED_BYTES = 1024 * MIB;

export function addTreeCommands(program: CliCommand): void {
  program
    .subcommand('ls', 'list a folder')
    .examples('lanstore ls -l /video')
    .worksOffline()
    .optionalRemoteArgument()
    .hiddenFlag('-h')
    .option('-l, --long', 'show type, size and time too')
    .option('-R, --recursive', 'list subfolders too')
    .withJson()
    .action(list);

  program
    .subcommand('mkdir', 'make folders')
    .examples('lanstore mkdir -p /video/2026/spring')
    .worksOffline()
    .argument('<remote...>', REMOTE_HELP, repeatable(remotePath))
    .option('-p, --parents', 'make missing parents too, and accept a folder that exists')
    .action((paths: string[], { parents }: { parents?: boolean }) =>
      withStoreOrJournal((store, stop) =>
        forEachPath(paths, (path) => store.mkdir(path, { ...stop, parents })),
      ),
    );

  program
    .subcommand('mv', 'move or rename a file or folder')
    .examples('lanstore mv /video/draft.mp4 /video/intro.mp4')
    .worksOffline()
    .remoteArgument('<from>')
    .remoteArgument('<to>', 'the new path, or a folder to move it into')
    .action((from: string, to: string) =>
      withStoreOrJournal((store, stop) => store.move(from, to, stop)),
    );

  program
    .subcommand('cp', 'copy within the store, without transferring any data')
    .examples('lanstore cp -r /video/2026 /archive')
    .remoteArgument('<from>')
    .remoteArgument('<to>', 'the new path, or a folder to copy it into')
    .withRecursive('copy a folder with its contents')
    .withVersion('copy this version')
    .withJson()
    .action((from: string, to: string, flags: TransferFlags) =>
      transfer('Copied', flags, (store, options) =>
        store.copy(from, to, { ...options, version: flags.version }),
      ),
    );

  program
    .subcommand('rm', 'move files or folders to the trash')
    .examples('lanstore rm -r /video/2019')
    .worksOffline()
    .argument('<remote...>', REMOTE_HELP, repeatable(remotePath))
    .withRecursive('remove folders with their contents')
    .option('-f, --force', 'ignore paths that do not exist')
    .action((paths: string[], { recursive, force }: { recursive?: boolean; force?: boolean }) =>
      withStoreOrJournal((store, stop) =>
        forEachPath(paths, (path) =>
          store.remove(path, { ...stop, recursive }).catch((error: unknown) => {
            if (!force || !hasCode(error, 'not-found')) throw error;
          }),
        ),
      ),
    );

  program
    .subcommand('stat', "show a path's size, time, version, checksum and id")
    .examples('lanstore stat /video/intro.mp4 --json')
    .worksOffline()
    .remoteArgument()
    .withVersion('show this version of the file')
    .withJson()
    .action((remote: string, { json, version }: OutputFlags & { version?: number }) =>
      withStore(async (store, stop) => {
        const info = await store.stat(remote, { ...stop, version });
        if (info.blake3 === null && !info.outside)
          info.blake3 = await checksumOf(store, info, stop);
        const rows = Object.entries({ ...info, mtime: info.mtime.toISOString() }).map(
          ([name, value]) => [name, String(value)],
        );
        await printResult({ json }, info, ...table(rows));
      }),
    );

  program
    .subcommand('du', 'show the size of all files below a path')
    .examples('lanstore du /video')
    .worksOffline()
    .hiddenFlag('-h')
    .hiddenFlag('-s')
    .optionalRemoteArgument()
    .withJson()
    .action((remote: string, flags: OutputFlags) =>
      withStore(async (store, stop) => {
        const usage = await store.du(remote, stop);
        const { bytes, files, folders, path } = usage;
        const counts = `${plural(files, 'file')}, ${plural(folders, 'folder')}`;
        await printResult(flags, usage, `${formatSize(bytes)}  ${path}  (${counts})`);
      }),
    );

  program
    .subcommand('df', "show the cluster's used and free space, and your quota")
    .examples('lanstore df')
    .hiddenFlag('-h')
    .withJson()
    .action((flags: OutputFlags) =>
      withStore(async (store, stop) => {
        const [free, { usedBytes, quotaBytes }] = await Promise.all([
          store.df(stop),
          store.access.whoami(stop),
        ]);
        const rows = [
          ['Capacity', formatSize(free.capacityBytes), 'on the nodes that are up'],
          [
            'Used',
            formatSize(free.usedBytes),
            'on those nodes, with parity, old versions and removed files',
          ],
          ['Files', formatSize(free.logicalBytes), ''],
          ['Available', formatSize(free.availableBytes), 'for more files, after parity'],
          ...(quotaBytes === undefined
            ? []
            : [
                ['Your quota', formatSize(quotaBytes), `of which you use ${formatSize(usedBytes)}`],
              ]),
        ];
        await printResult(flags, free, ...table(rows, [1]));
      }),
    );
}

function list(
  remote: string,
  { long, recursive, json }: OutputFlags & { long?: boolean; recursive?: boolean },
): Promise<void> {
  return withStore(async (store, stop) => {
    const top = (
      parseUuidPath(remote) ? (await store.stat(remote, stop)).path : normalizePath(remote)
    ).replace(/\/?$/, '/');
    let count = 0;
    warnOfWaiting(store);
    for await (const info of store.list(remote, { ...stop, recursive })) {
      const name = info.path.startsWith(top) ? info.path.slice(top.length) : info.name;
      if (json) await write(`${count++ === 0 ? '[' : ','}\n  ${toJson(info)}`);
      else await print(long ? describeEntry(info, name) : name);
    }
    if (json) await write(count === 0 ? '[]\n' : '\n]\n');
  });
}

function describeEntry(
  { type, executable, size, mtime, target, restricted, waiting, outside }: FileInfo,
  name: string,
): string {
  const kind =
    type === 'directory' ? 'dir' : type === 'symlink' ? 'link' : executable ? 'exec' : 'file';
  const [amount, time] = restricted ? ['-', '-'.padEnd(16)] : [formatSize(size), formatTime(mtime)];
  return `${kind.padEnd(4)} ${amount.padStart(10)}  ${time}  ${name}${target === undefined ? '' : ` -> ${target}`}${waiting ? '  (waiting)' : ''}${outside ? `  (${outside === 'offline' ? 'offline, ' : ''}not protected by the cluster)` : ''}`;
}

/**
 * Computes the BLAKE3 of a file that was changed in place, and so has none stored. Null if the file
 * is too large or cannot be read now.
 */
async function checksumOf(
  store: LanStore,
  { versionId = '', size }: FileInfo,
  stop: Abortable,
): Promise<string | null> {
  const hasher = createHasher();
  try {
    if (size > MAX_HASHED_BYTES) return null;
    for await (const block of store.createReadStream(`uuid:${versionId}`, stop))
      hasher.update(block as Buffer);
    return hasher.digestBuffer().toString('hex');
  } catch (error) {
    if (hasCode(error, 'not-cached', 'not-found', 'unavailable')) return null;
    throw error;
  }
}

/** Reports a failure that concerns only one path and goes on to the next, as rm and mkdir do. */
async function forEachPath(paths: string[], act: (path: string) => Promise<void>): Promise<void> {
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
