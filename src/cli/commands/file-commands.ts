import type { Command } from 'commander';
import { hasCode } from '../../base/errors.js';
import { createHasher } from '../../base/hash.js';
import { parseUuidPath } from '../../base/ids.js';
import { MIB } from '../../base/limits.js';
import { normalizePath } from '../../base/paths.js';
import { formatSize, plural } from '../../base/values/units.js';
import type { FileInfo } from '../../client/files/file-info.js';
import type { Abortable } from '../../client/cluster/session.js';
import { LanStore } from '../../client/store.js';
import {
  capitalR,
  forEachPath,
  habit,
  jsonOption,
  offlineCommand,
  REMOTE,
  remotePath,
  remotePaths,
  type Reporting,
  subcommand,
  versionOption,
  withStore,
  withStoreOrJournal,
} from '../options/arguments.js';
import { warnOfWaiting } from '../output/journal-text.js';
import { formatTime, print, printJson, table, toJson, write } from '../output/output.js';

const MAX_HASHED_BYTES = 1024 * MIB;

export function addFileCommands(program: Command): void {
  offlineCommand(program, 'ls', 'list a folder', 'lanstore ls -l /video')
    .argument('[remote]', REMOTE, remotePath, '/')
    .addOption(habit('-h'))
    .option('-l, --long', 'show type, size and time too')
    .option('-R, --recursive', 'list all that is below it')
    .addOption(jsonOption())
    .action(list);

  offlineCommand(
    program,
    'stat',
    'show what is known of a path',
    'lanstore stat /video/intro.mp4 --json',
  )
    .argument('<remote>', REMOTE, remotePath)
    .addOption(versionOption('of this version'))
    .addOption(jsonOption())
    .action((remote: string, { json, version }: Reporting & { version?: number }) =>
      withStore(async (store, stop) => {
        const info = await store.stat(remote, { ...stop, version });
        if (info.blake3 === null && !info.outside)
          info.blake3 = await checksumOf(store, info, stop);
        const rows = Object.entries({ ...info, mtime: info.mtime.toISOString() }).map(
          ([name, value]) => [name, String(value)],
        );
        await (json ? printJson(info) : print(...table(rows)));
      }),
    );

  offlineCommand(program, 'mkdir', 'make folders', 'lanstore mkdir -p /video/2026/spring')
    .argument('<remote...>', REMOTE, remotePaths)
    .option('-p, --parents', 'make missing parents too, and accept a folder that exists')
    .action((paths: string[], { parents }: { parents?: boolean }) =>
      withStoreOrJournal((store, stop) =>
        forEachPath(paths, (path) => store.mkdir(path, { ...stop, parents })),
      ),
    );

  offlineCommand(
    program,
    'mv',
    'move or rename, as mv does',
    'lanstore mv /video/draft.mp4 /video/intro.mp4',
  )
    .argument('<from>', REMOTE, remotePath)
    .argument('<to>', 'the new path, or a folder to move it into', remotePath)
    .action((from: string, to: string) =>
      withStoreOrJournal((store, stop) => store.move(from, to, stop)),
    );

  offlineCommand(program, 'rm', 'move files or folders to the trash', 'lanstore rm -r /video/2019')
    .argument('<remote...>', REMOTE, remotePaths)
    .option('-r, --recursive', 'remove a folder with all that it holds')
    .addOption(capitalR())
    .option('-f, --force', 'accept a path that does not exist')
    .action((paths: string[], { recursive, force }: { recursive?: boolean; force?: boolean }) =>
      withStoreOrJournal((store, stop) =>
        forEachPath(paths, (path) =>
          store.remove(path, { ...stop, recursive }).catch((error: unknown) => {
            if (!force || !hasCode(error, 'not-found')) throw error;
          }),
        ),
      ),
    );

  offlineCommand(program, 'du', 'show the size of all files below a path', 'lanstore du /video')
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

function list(
  remote: string,
  { long, recursive, json }: Reporting & { long?: boolean; recursive?: boolean },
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

/** A file that was changed in place has none until someone reads it all. */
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
