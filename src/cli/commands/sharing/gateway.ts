/**
 * The commands that connect the store to other programs: `web`, `mount`, `play`, `expose` and
 * `attach`. The gateway's code is loaded only when it is used, so that other commands start fast.
 */
import { Option } from 'commander';
import { present } from '../../../base/errors.js';
import { parseUuidPath } from '../../../base/ids.js';
import { normalizePath } from '../../../base/paths.js';
import { GATEWAY_PORT, parseListenAddress } from '../../../base/values/listen-address.js';
import { plural } from '../../../base/values/units.js';
import { connectParts } from '../../../client/connect.js';
import type { play } from '../../gateway/play.js';
import type { web } from '../../gateway/web.js';
import { interruption } from '../../interrupt.js';
import type { CliCommand } from '../../options/cli-command.js';
import { argParser } from '../../options/parsers.js';
import { readToken } from '../../options/secrets.js';
import { type OutputFlags, print, printWarning } from '../../output/output.js';
import { withStore } from '../../with-store.js';

export function addGatewayCommands(program: CliCommand): void {
  program
    .subcommand('web', 'serve the dashboard and WebDAV from this machine, and print a sign-in link')
    .examples('lanstore web')
    .addOption(
      new Option('--listen <host:port>', 'the address to listen on, with TLS unless it is loopback')
        .argParser(argParser(parseListenAddress))
        .default({ host: '127.0.0.1', port: GATEWAY_PORT }, `127.0.0.1:${GATEWAY_PORT}`),
    )
    .withTlsOptions()
    .action(async (flags: Parameters<typeof web>[0]) =>
      (await import('../../gateway/web.js')).web(flags),
    );

  program
    .subcommand('mount', 'mount the store as a local folder, until Ctrl-C')
    .examples('lanstore mount ~/lab', 'lanstore mount ~/mine /home/ada')
    .worksOffline()
    .argument('<folder>', 'an empty local folder, which is created if it is missing')
    .optionalRemoteArgument('the folder of the store to mount')
    .action(mountFolder);

  program
    .subcommand('play', 'open a video in your player')
    .examples('lanstore play /video/intro.mp4')
    .worksOffline()
    .remoteArgument()
    .option(
      '--player <command>',
      'the player (default: $LANSTORE_PLAYER, or the first of mpv, vlc, ffplay, xdg-open and open)',
    )
    .option('--print', "start no player: print the video's URL, and serve it until Ctrl-C")
    .action(async (remote: string, flags: Parameters<typeof play>[1]) =>
      (await import('../../gateway/play.js')).play(remote, flags),
    );

  program
    .subcommand(
      'expose',
      'show a local file or folder in the store without copying it, until Ctrl-C',
    )
    .examples('lanstore expose ~/microscope /instruments/microscope')
    .argument('<local>', 'a local file or folder')
    .remoteArgument('<remote>', 'an unused path in the store; "lanstore rm" frees it again')
    .option('--read-only', 'let nobody change it')
    .action(
      (local: string, remote: string, { readOnly, quiet }: OutputFlags & { readOnly?: boolean }) =>
        withStore((store, stop) =>
          store
            .expose(local, remote, {
              ...stop,
              readOnly,
              onReady: (path) =>
                void (
                  quiet ??
                  print(
                    `Exposing ${local} as ${path}, which the cluster does not protect. Ctrl-C ends it.`,
                  )
                ),
            })
            .catch(unlessInterrupted),
        ),
    );

  program
    .subcommand('attach', 'show another WebDAV server as a folder of the store (admins only)')
    .examples('lanstore attach https://USER:PASSWORD@dav.example.org/files /archive')
    .argument(
      '<url>',
      "the server's URL; - reads it from stdin, which keeps a password out of the process list",
    )
    .remoteArgument(
      '<remote>',
      'an unused path in the store; "lanstore rm" detaches the server again',
    )
    .action((url: string, remote: string) =>
      withStore(async (store, stop) => store.attach((await readToken(url)).trim(), remote, stop)),
    );
}

/** Ctrl-C is the normal way to end `expose`, so it is not reported as a failure. */
function unlessInterrupted(error: unknown): void {
  if (!interruption.signal.aborted) throw error;
}

async function mountFolder(folder: string, typed: string, { quiet }: OutputFlags): Promise<void> {
  const [{ mount }, { session, local, store }] = await Promise.all([
    import('../../../gateway/fuse/mount.js'),
    connectParts({ onWarning: printWarning }),
  ]);
  try {
    const top = parseUuidPath(typed) ? (await store.stat(typed)).path : normalizePath(typed);
    await mount(session, present(local), {
      folder,
      top,
      signal: interruption.signal,
      onReady: () => void (quiet ?? print(`Mounted ${top} on ${folder}. Ctrl-C unmounts it.`)),
    });
  } finally {
    const { waitingCount } = store.offline;
    if (waitingCount > 0)
      printWarning(
        `The journal keeps ${plural(waitingCount, 'change')} until the next mount or "lanstore sync".`,
      );
    await store.close();
  }
}
