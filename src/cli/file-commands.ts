import type { Command } from 'commander';
import { hasCode } from '../base/errors.js';
import { normalizePath } from '../base/paths.js';
import { formatSize, plural } from '../base/units.js';
import type { FileInfo } from '../client/file-info.js';
import {
  capitalR,
  habit,
  jsonOption,
  REMOTE,
  remotePath,
  type Reporting,
  subcommand,
  withStore,
} from './arguments.js';
import { formatTime, print, printError, printJson, table, toJson, write } from './output.js';

function remotePaths(typed: string, earlier: string[] | undefined): string[] {
  return [...(earlier ?? []), remotePath(typed)];
}

export function addFileCommands(program: Command): void {
  subcommand(program, 'ls', 'list a folder', 'lanstore ls -l /video')
    .argument('[remote]', REMOTE, remotePath, '/')
    .addOption(habit('-h'))
    .option('-l, --long', 'show type, size and time too')
    .option('-R, --recursive', 'list all that is below it')
    .addOption(jsonOption())
    .action(list);

  subcommand(
    program,
    'stat',
    'show what is known of a path',
    'lanstore stat /video/intro.mp4 --json',
  )
    .argument('<remote>', REMOTE, remotePath)
    .addOption(jsonOption())
    .action((remote: string, { json }: Reporting) =>
      withStore(async (store, stop) => {
        const info = await store.stat(remote, stop);
        const rows = Object.entries({ ...info, mtime: info.mtime.toISOString() }).map(
          ([name, value]) => [name, String(value)],
        );
        await (json ? printJson(info) : print(...table(rows)));
      }),
    );

  subcommand(program, 'mkdir', 'make folders', 'lanstore mkdir -p /video/2026/spring')
    .argument('<remote...>', REMOTE, remotePaths)
    .option('-p, --parents', 'make missing parents too, and accept a folder that exists')
    .action((paths: string[], { parents }: { parents?: boolean }) =>
      withStore((store, stop) =>
        forEachPath(paths, (path) => store.mkdir(path, { ...stop, parents })),
      ),
    );

  subcommand(
    program,
    'mv',
    'move or rename, as mv does',
    'lanstore mv /video/draft.mp4 /video/intro.mp4',
  )
    .argument('<from>', REMOTE, remotePath)
    .argument('<to>', 'the new path, or a folder to move it into', remotePath)
    .action((from: string, to: string) => withStore((store, stop) => store.move(from, to, stop)));

  subcommand(program, 'rm', 'remove files or folders', 'lanstore rm -r /video/2019')
    .argument('<remote...>', REMOTE, remotePaths)
    .option('-r, --recursive', 'remove a folder with all that it holds')
    .addOption(capitalR())
    .option('-f, --force', 'accept a path that does not exist')
    .action((paths: string[], { recursive, force }: { recursive?: boolean; force?: boolean }) =>
      withStore((store, stop) =>
        forEachPath(paths, (path) =>
          store.remove(path, { ...stop, recursive }).catch((error: unknown) => {
            if (!force || !hasCode(error, 'not-found')) throw error;
          }),
        ),
      ),
    );

  subcommand(program, 'du', 'show the size of all files below a path', 'lanstore du /video')
    .addOption(habit('-h'))
    .addOption(habit('-s'))
    .argument('[remote]', REMOTE, remotePath, '/')
    .addOption(jsonOption())
    .action((remote: string, { json }: Reporting) =>
      withStore(async (store, stop) => {
        const usage = await store.du(remote, stop);
        const { bytes, files, folders, path } = usage;
        await (json
          ? printJson(usage)
          : print(
              `${formatSize(bytes)}  ${path}  (${plural(files, 'file')}, ${plural(folders, 'folder')})`,
            ));
      }),
    );

  subcommand(program, 'df', "show the cluster's space", 'lanstore df')
    .addOption(habit('-h'))
    .addOption(jsonOption())
    .action(({ json }: Reporting) =>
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
        await (json ? printJson(free) : print(...table(rows, [1])));
      }),
    );
}

/** Goes on after trouble with one path, as rm and mkdir do. */
async function forEachPath(paths: string[], act: (path: string) => Promise<void>): Promise<void> {
  for (const path of paths) {
    await act(path).catch((error: unknown) => {
      if (!hasCode(error, 'not-found', 'exists', 'not-a-directory', 'is-a-directory', 'denied'))
        throw error;
      printError(error.message);
      process.exitCode = 1;
    });
  }
}

function list(
  remote: string,
  { long, recursive, json }: Reporting & { long?: boolean; recursive?: boolean },
): Promise<void> {
  const top = normalizePath(remote).replace(/\/?$/, '/');
  return withStore(async (store, stop) => {
    let count = 0;
    for await (const info of store.list(remote, { ...stop, recursive })) {
      const name = info.path.startsWith(top) ? info.path.slice(top.length) : info.name;
      if (json) await write(`${count++ === 0 ? '[' : ','}\n  ${toJson(info)}`);
      else await print(long ? describeEntry(info, name) : name);
    }
    if (json) await write(count === 0 ? '[]\n' : '\n]\n');
  });
}

function describeEntry({ type, executable, size, mtime, target }: FileInfo, name: string): string {
  const kind =
    type === 'directory' ? 'dir' : type === 'symlink' ? 'link' : executable ? 'exec' : 'file';
  return `${kind.padEnd(4)}  ${formatSize(size).padStart(10)}  ${formatTime(mtime)}  ${name}${target === undefined ? '' : ` -> ${target}`}`;
}
