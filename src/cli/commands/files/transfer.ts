/** The commands that move file contents: `put`, `get`, `cat` and `append`. */
import { createReadStream, fstatSync, writeFileSync } from 'node:fs';
import { addAbortSignal, type Readable } from 'node:stream';
import { Option } from 'commander';
import { abortable, throwIfAborted } from '../../../base/abort.js';
import { type Cancel, systemClock } from '../../../base/clock.js';
import { unwatched } from '../../../base/deferred.js';
import { LanStoreError, messageOf, present } from '../../../base/errors.js';
import { MIB } from '../../../base/limits.js';
import type { ReadOptions } from '../../../client/files/streams.js';
import type { CliCommand } from '../../options/cli-command.js';
import { argParser, checkRemote } from '../../options/parsers.js';
import { write } from '../../output/output.js';
import { transfer, type TransferFlags } from '../../run-transfer.js';
import { withStore } from '../../with-store.js';

const MAX_LINE_BYTES = MIB;
const UNFINISHED_LINE_MS = 1000;

export function addTransferCommands(program: CliCommand): void {
  program
    .subcommand('put', 'store local files, folders or stdin')
    .examples(
      'lanstore put report.pdf /home/ada/',
      'lanstore put -r lectures /video',
      'tar c src | lanstore put - /backup/src.tar',
    )
    .worksOffline()
    .usage('[options] <local...> <remote>')
    .argument('<local>', 'local paths, or - for stdin')
    .argument(
      '<remote...>',
      'an absolute path in the store: the new name, or a folder to put them in; missing parents are made',
    )
    .withRecursive('store folders with their contents')
    .withJson()
    .action(put);

  program
    .subcommand('get', 'fetch a file or folder to this machine')
    .examples('lanstore get /home/ada/report.pdf .', 'lanstore get -r /video/lectures .')
    .worksOffline()
    .remoteArgument()
    .argument(
      '<local>',
      'the new name, a folder to put it in, or - for stdout; missing parents are made',
    )
    .withRecursive('fetch a folder with its contents')
    .withVersion('fetch this version')
    .withJson()
    .action((remote: string, local: string, flags: TransferFlags) =>
      local === '-'
        ? cat(remote, flags)
        : transfer('Fetched', flags, (store, options) =>
            store.get(remote, local, { ...options, version: flags.version }),
          ),
    );

  program
    .subcommand('cat', 'write a file to stdout')
    .examples('lanstore cat /video/intro.mp4 --range 0-1023')
    .worksOffline()
    .remoteArgument()
    .option(
      '--range <first-last>',
      'only these bytes: "0-1023" (inclusive), "1024-" (to the end) or "-500" (the last 500)',
      argParser(parseRange),
    )
    .withVersion('write this version')
    .addOption(
      new Option('-f, --follow', 'keep writing what is appended, until Ctrl-C').conflicts(
        'version',
      ),
    )
    .action(cat);

  program
    .subcommand('append', 'add stdin to the end of a file, as it arrives')
    .examples(
      'lanstore append /logs/all.log < today.log',
      'make 2>&1 | lanstore append /logs/build.log',
    )
    .remoteArgument('<remote>', 'a file in the store, which is created if it is missing')
    .action(append);
}

async function put(
  first: string,
  rest: string[],
  flags: TransferFlags,
  command: CliCommand,
): Promise<void> {
  const locals = [first, ...rest.slice(0, -1)];
  const remote = present(rest.at(-1));
  try {
    checkRemote(remote);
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

/** Appends whole lines where it can, so that the lines of several writers do not mix. */
function append(remote: string): Promise<void> {
  return withStore(async (store, stop) => {
    // stdin is checked first, so that a refused input creates no file.
    const stdin = standardInput();
    const file = await store.open(remote);
    const input = addAbortSignal(stop.signal, stdin);
    let rest: Buffer = Buffer.alloc(0);
    let cancel: Cancel | undefined = undefined;
    const take = (count: number): Promise<void> => {
      const part = rest.subarray(0, count);
      rest = rest.subarray(count);
      return file.append(part);
    };
    void file.failure.then((error) => input.destroy(error));
    try {
      for await (const block of input as AsyncIterable<Buffer>) {
        cancel?.();
        rest = Buffer.concat([rest, block]);
        await take(rest.length > MAX_LINE_BYTES ? rest.length : rest.lastIndexOf(0x0a) + 1);
        cancel = systemClock.after(UNFINISHED_LINE_MS, () => void unwatched(take(rest.length)));
      }
    } catch (error) {
      if (!stop.signal.aborted) throw error;
    } finally {
      cancel?.();
    }
    // The rest is appended even after Ctrl-C, since what was read is no longer in the pipe.
    await Promise.all([take(rest.length), file.close()]);
    throwIfAborted(stop.signal);
  });
}

/** Node's own stdin reads nothing from a block device or a folder, so both are handled here. */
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

type RangeFlag = Pick<ReadOptions, 'start' | 'end'>;

function parseRange(typed: string): RangeFlag {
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

function cat(
  remote: string,
  { range, version, follow }: { range?: RangeFlag; version?: number; follow?: boolean },
): Promise<void> {
  return withStore(async (store, stop) => {
    // Node's own stdout discards what is written to a block device.
    const isDevice = fstatSync(1).isBlockDevice();
    for await (const block of store.createReadStream(remote, {
      ...stop,
      ...range,
      version,
      follow,
    })) {
      if (isDevice) writeFileSync(1, block as Buffer);
      else await abortable(write(block as Buffer), stop.signal);
    }
  });
}
