import type { Command } from 'commander';
import { createReadStream, fstatSync, writeFileSync } from 'node:fs';
import type { Readable } from 'node:stream';
import { abortable } from '../base/abort.js';
import { LanStoreError, messageOf, present } from '../base/errors.js';
import { MIB } from '../base/limits.js';
import { splitPath } from '../base/paths.js';
import { formatSize, plural } from '../base/units.js';
import type { LanStore } from '../client/store.js';
import type { ReadOptions } from '../client/streams.js';
import type { TransferOptions, TransferReport } from '../client/transfer.js';
import {
  capitalR,
  jsonOption,
  remotePath,
  type Reporting,
  subcommand,
  usage,
  withStore,
} from './arguments.js';
import { isTerminal, print, printError, printJson, printNote, write } from './output.js';
import { ProgressLine } from './progress.js';

interface TransferFlags extends Reporting {
  recursive?: boolean;
}

export function addTransferCommands(program: Command): void {
  subcommand(
    program,
    'put',
    'store a file, a folder or stdin, naming the target as cp does',
    'lanstore put -r lectures /video',
    'tar c src | lanstore put - /backup/src.tar',
  )
    .usage('[options] <local...> <remote>')
    .argument('<local>', 'local paths, or - for stdin')
    .argument('<remote...>', 'an absolute path in the store; missing parents are made')
    .option('-r, --recursive', 'store a folder with all that it holds')
    .addOption(capitalR())
    .addOption(jsonOption())
    .action(put);

  subcommand(
    program,
    'verify',
    'read files and all their shards, and have bad shards repaired',
    'lanstore verify /video',
  )
    .argument('[remote]', 'an absolute path in the store', remotePath, '/')
    .addOption(jsonOption())
    .action((remote: string, flags: TransferFlags) =>
      transfer('Verified', { ...flags, recursive: true }, async (store, options) => {
        const report = await store.verify(remote, options);
        const { alive, offline, invalid } = report.shards;
        if (!flags.json && !flags.quiet)
          await print(
            `${plural(report.files, 'file')} read right. Shards: ${alive} alive, ${offline} offline, ${invalid} invalid.`,
          );
        return report;
      }),
    );

  subcommand(
    program,
    'get',
    'fetch a file or a folder, naming the target as cp does',
    'lanstore get -r /video/lectures .',
  )
    .argument('<remote>', 'an absolute path in the store', remotePath)
    .argument('<local>', 'a local path, whose missing parents are made, or - for stdout')
    .option('-r, --recursive', 'fetch a folder with all that it holds')
    .addOption(capitalR())
    .addOption(jsonOption())
    .action((remote: string, local: string, flags: TransferFlags) =>
      local === '-'
        ? cat(remote, {})
        : transfer('Fetched', flags, (store, options) => store.get(remote, local, options)),
    );

  subcommand(
    program,
    'cat',
    'write a file to stdout',
    'lanstore cat /video/intro.mp4 --range 0-1023',
  )
    .argument('<remote>', 'an absolute path in the store', remotePath)
    .option(
      '--range <first-last>',
      'only these bytes, inclusive as in HTTP; also FIRST- and -COUNT',
      usage(parseRange),
    )
    .action(cat);
}

async function put(
  first: string,
  rest: string[],
  flags: TransferFlags,
  command: Command,
): Promise<void> {
  const [locals, remote] = [[first, ...rest.slice(0, -1)], present(rest.at(-1))];
  try {
    splitPath(remote);
  } catch (error) {
    command.error(`error: ${messageOf(error)}`);
  }
  if (locals.length > 1 && locals.includes('-'))
    command.error('error: stdin cannot be stored along with files');
  await transfer('Stored', flags, (store, options) =>
    first === '-'
      ? store.writeFile(remote, standardInput(), options)
      : store.put(locals, remote, options),
  );
}

function transfer(
  verb: string,
  { recursive, json, quiet }: TransferFlags,
  run: (store: LanStore, options: TransferOptions) => Promise<TransferReport>,
): Promise<void> {
  return withStore(async (store, stop) => {
    const startMs = performance.now();
    const isWatched = isTerminal() && !quiet;
    const line = isWatched ? new ProgressLine() : undefined;
    const report = await run(store, {
      ...stop,
      recursive,
      onProgress: line?.update,
      onProblem: ({ error }) => printError(error.message),
    }).finally(() => line?.stop());
    const { files, bytes, problemCount, target } = report;
    // First, since a reader that leaves early ends the process.
    if (problemCount > 0) process.exitCode = 1;
    if (json) {
      await printJson({
        ...report,
        problems: report.problems.map(({ path, error }) => ({
          path,
          code: error.code,
          message: error.message,
        })),
      });
    }
    const done = `${verb} ${plural(files, 'file')}, ${formatSize(bytes)}`;
    const seconds = (performance.now() - startMs) / 1000;
    if (problemCount > 0 && recursive)
      printError(`${done}, and left out ${plural(problemCount, 'item')} named above.`);
    if (problemCount === 0 && isWatched)
      printNote(
        `${done}, as ${target} in ${seconds.toFixed(1)} s (${formatSize(bytes / seconds)}/s).`,
      );
  });
}

/** For a block device or a folder, Node's stdin is empty and its stdout discards. */
function standardInput(): Readable {
  const stats = fstatSync(0);
  if (stats.isDirectory())
    throw new LanStoreError(
      'is-a-directory',
      'The input is a folder. Use "put -r FOLDER" to store one.',
    );
  return stats.isBlockDevice()
    ? createReadStream('', { fd: 0, highWaterMark: MIB })
    : process.stdin;
}

type Range = Pick<ReadOptions, 'start' | 'end'>;

function parseRange(typed: string): Range {
  const [, first = '', last = ''] =
    /^(?:bytes=)?(\d{0,15})\s*-\s*(\d{0,15})$/.exec(typed.trim()) ?? [];
  if (first === '' && Number(last) > 0) return { start: -Number(last) };
  if (first !== '' && last === '') return { start: Number(first) };
  if (first !== '' && Number(first) <= Number(last))
    return { start: Number(first), end: Number(last) };
  throw new LanStoreError(
    'invalid-argument',
    'Write the first and the last byte, like 0-1023, or 1024-, or -500 for the last 500.',
  );
}

function cat(remote: string, { range }: { range?: Range }): Promise<void> {
  return withStore(async (store, stop) => {
    const isDevice = fstatSync(1).isBlockDevice();
    for await (const block of store.createReadStream(remote, { ...stop, ...range })) {
      if (isDevice) writeFileSync(1, block as Buffer);
      else await abortable(write(block as Buffer), stop.signal);
    }
  });
}
