/** The commands for old versions and removed files: `versions`, `trash` and `restore`. */
import { formatSize } from '../../base/values/units.js';
import type { TrashInfo } from '../../client/files/history.js';
import type { CliCommand } from '../options/cli-command.js';
import { formatTime, type OutputFlags, printRecords, printSummary } from '../output/output.js';
import { withStore } from '../with-store.js';

export function addHistoryCommands(program: CliCommand): void {
  program
    .subcommand('versions', "list a file's versions, oldest first")
    .examples('lanstore versions /home/ada/report.txt')
    .remoteArgument()
    .withJson()
    .action((remote: string, { json }: OutputFlags) =>
      withStore(async (store, stop) => {
        const all = await store.versions(remote, stop);
        const numbers = new Map(all.map(({ id, version }) => [id, version]));
        await printRecords(all, json, {
          VERSION: ({ version }) => version,
          FROM: ({ parent }) => (parent === null ? '-' : (numbers.get(parent) ?? 'dropped')),
          SIZE: ({ size }) => formatSize(size),
          SAVED: ({ saved }) => formatTime(saved, true),
          BY: ({ user }) => user,
          UUID: ({ id }) => id,
        });
      }),
    );

  program
    .subcommand('trash', 'list removed files that can be restored')
    .examples('lanstore trash /video')
    .optionalRemoteArgument('list only what was at or below this path')
    .withJson()
    .action((remote: string, { json }: OutputFlags) =>
      withStore(async (store, stop) => {
        const all: TrashInfo[] = [];
        for await (const info of store.trash(remote, stop)) all.push(info);
        await printRecords(all, json, {
          REMOVED: ({ removed }) => formatTime(removed, true),
          SIZE: ({ size }) => formatSize(size),
          UUID: ({ id }) => id,
          PATH: ({ path, type }) => (type === 'directory' ? `${path}/` : path),
        });
      }),
    );

  program
    .subcommand('restore', 'bring back a removed path, or make an old version the newest')
    .examples('lanstore restore /video/2019', 'lanstore restore /home/ada/report.txt --version 3')
    .remoteArgument()
    .withVersion('make this version the newest')
    .withJson()
    .action((remote: string, { version, ...flags }: OutputFlags & { version?: number }) =>
      withStore(async (store, stop) => {
        const info = await store.stat(await store.restore(remote, { ...stop, version }), stop);
        const atVersion = info.version === undefined ? '' : `, which is at version ${info.version}`;
        await printSummary(flags, info, `Restored ${info.path}${atVersion}.`);
      }),
    );
}
