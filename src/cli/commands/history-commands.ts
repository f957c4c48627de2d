import type { Command } from 'commander';
import { formatSize } from '../../base/values/units.js';
import type { TrashInfo } from '../../client/files/history.js';
import {
  capitalR,
  jsonOption,
  REMOTE,
  remotePath,
  type Reporting,
  subcommand,
  versionOption,
  withStore,
} from '../options/arguments.js';
import { formatTime, print, printJson, printRecords } from '../output/output.js';
import { transfer, type TransferFlags } from './transfer-commands.js';

export function addHistoryCommands(program: Command): void {
  subcommand(
    program,
    'cp',
    'copy within the store, which moves no data',
    'lanstore cp -r /video/2026 /archive',
  )
    .argument('<from>', REMOTE, remotePath)
    .argument('<to>', 'the new path, or a folder to copy it into', remotePath)
    .option('-r, --recursive', 'copy a folder with all that it holds')
    .addOption(capitalR())
    .addOption(versionOption('copy this version'))
    .addOption(jsonOption())
    .action((from: string, to: string, flags: TransferFlags) =>
      transfer('Copied', flags, (store, options) =>
        store.copy(from, to, { ...options, version: flags.version }),
      ),
    );

  subcommand(
    program,
    'versions',
    "list a file's versions, oldest first",
    'lanstore versions /home/ada/report.txt',
  )
    .argument('<remote>', REMOTE, remotePath)
    .addOption(jsonOption())
    .action((remote: string, { json }: Reporting) =>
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

  subcommand(
    program,
    'trash',
    'list what has been removed and can be restored',
    'lanstore trash /video',
  )
    .argument('[remote]', 'only at and below this path', remotePath, '/')
    .addOption(jsonOption())
    .action((remote: string, { json }: Reporting) =>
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

  subcommand(
    program,
    'restore',
    'bring back a removed path, or make an old version the newest',
    'lanstore restore /video/2019',
    'lanstore restore /home/ada/report.txt --version 3',
  )
    .argument('<remote>', REMOTE, remotePath)
    .addOption(versionOption('make this version the newest'))
    .addOption(jsonOption())
    .action((remote: string, { json, quiet, version }: Reporting & { version?: number }) =>
      withStore(async (store, stop) => {
        const info = await store.stat(await store.restore(remote, { ...stop, version }), stop);
        if (json) await printJson(info);
        else if (!quiet)
          await print(
            `Restored ${info.path}${info.version === undefined ? '' : `, which is at version ${info.version}`}.`,
          );
      }),
    );
}
