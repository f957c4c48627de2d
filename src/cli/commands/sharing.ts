import { Option } from 'commander';
import { LanStoreError, present } from '../../base/errors.js';
import { parseUuidPath } from '../../base/ids.js';
import { normalizePath } from '../../base/paths.js';
import { GATEWAY_PORT, parseListenAddress } from '../../base/values/listen-address.js';
import { parseDuration, plural } from '../../base/values/units.js';
import type { TokenInfo } from '../../client/admin/access-types.js';
import { connectParts } from '../../client/connect.js';
import { bestGateway, checkGatewayUrl } from '../gateway/gateway-address.js';
import type { play } from '../gateway/play.js';
import type { web } from '../gateway/web.js';
import { interruption } from '../interrupt.js';
import type { CliCommand } from '../options/cli-command.js';
import { argParser } from '../options/parsers.js';
import { numberOrSecret, readToken } from '../options/secrets.js';
import {
  formatTime,
  type OutputFlags,
  print,
  printJson,
  printRecords,
  printWarning,
} from '../output/output.js';
import { withStore } from '../with-store.js';

/** The commands that let other programs at the store. They load their code only when used, so that the others start fast. */

function describeSharedPath({ share, suspended }: TokenInfo): string | undefined {
  if (suspended) return `${share?.path ?? ''} (suspended)`.trimStart();
  return share?.path === '' ? '(gone)' : share?.path;
}

export function addGatewayCommands(program: CliCommand): void {
  program
    .subcommand(
      'web',
      'serve files and WebDAV from this machine, and print a link that signs a browser in',
    )
    .examples('lanstore web')
    .addOption(
      new Option('--listen <host:port>', 'with TLS unless on loopback')
        .argParser(argParser(parseListenAddress))
        .default({ host: '127.0.0.1', port: GATEWAY_PORT }, `127.0.0.1:${GATEWAY_PORT}`),
    )
    .withTlsOptions()
    .action(async (flags: Parameters<typeof web>[0]) =>
      (await import('../gateway/web.js')).web(flags),
    );

  program
    .subcommand('play', 'open a video in your player')
    .examples('lanstore play /video/intro.mp4')
    .worksOffline()
    .remoteArgument()
    .option(
      '--player <command>',
      'by default $LANSTORE_PLAYER, or the first of mpv, vlc, ffplay, xdg-open and open',
    )
    .option('--print', 'only print the address, and serve it until Ctrl-C')
    .action(async (remote: string, flags: Parameters<typeof play>[1]) =>
      (await import('../gateway/play.js')).play(remote, flags),
    );

  program
    .subcommand('mount', 'show the store as a folder, until Ctrl-C')
    .examples('lanstore mount ~/lab', 'lanstore mount ~/mine /home/ada')
    .worksOffline()
    .argument('<folder>', 'an empty local folder, which is made if there is none')
    .optionalRemoteArgument('the folder of the store to show there')
    .action(mountFolder);

  const share = program
    .subcommand('share', 'print a link that lets anyone read a file or folder')
    .examples('lanstore share /video/intro.mp4 --ttl 2h', 'lanstore share revoke 7')
    .remoteArgument()
    .option('--ttl <duration>', 'how long it lasts (default: 1d)', argParser(parseDuration))
    .option('--once', 'let it be good for one download')
    .option('--via <url>', 'the gateway that the link names', argParser(checkGatewayUrl))
    .withJson()
    .action(makeLink);
  share
    .subcommand('list', "list your links, or as an admin everyone's")
    .examples('lanstore share list')
    .withJson()
    .action((_, command: CliCommand) =>
      withStore(async (store, stop) =>
        printRecords(
          (await store.access.tokens(stop)).filter((token) => token.share),
          command.optsWithGlobals<OutputFlags>().json,
          {
            NUMBER: ({ id }) => id,
            USER: ({ user }) => user,
            EXPIRES: ({ expires }) => formatTime(expires),
            USES: (token) => (token.share?.once ? 'one' : 'any'),
            PATH: describeSharedPath,
          },
        ),
      ),
    );
  share
    .subcommand('revoke <link>', 'end a link, given by its number or itself')
    .examples('lanstore share revoke 7')
    .action((typed: string) =>
      withStore(async (store, stop) => {
        const given = await numberOrSecret(typed);
        // Links and tokens are numbered together.
        const isLink = ({ id, share }: TokenInfo): boolean => id === given && share !== undefined;
        if (typeof given === 'number' && !(await store.access.tokens(stop)).some(isLink))
          throw new LanStoreError(
            'not-found',
            `There is no link ${given}. See "lanstore share list".`,
          );
        await store.access.revokeToken(
          typeof given === 'string' ? (/\/s\/([\w-]+)/.exec(given)?.[1] ?? given) : given,
          stop,
        );
      }),
    );

  program
    .subcommand('expose', 'publish a local file or folder in place, until Ctrl-C')
    .examples('lanstore expose ~/microscope /instruments/microscope')
    .argument('<local>', 'a local file or folder')
    .remoteArgument('<remote>', 'a free path in the store; "lanstore rm" of it withdraws the name')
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
    .subcommand('attach', 'show another WebDAV server in the tree (admins)')
    .examples('lanstore attach https://USER:PASSWORD@dav.example.org/files /archive')
    .argument(
      '<url>',
      'its address; - reads it from stdin, which keeps a password out of the process list',
    )
    .remoteArgument('<remote>', 'a free path in the store; "lanstore rm" of it detaches it')
    .action((url: string, remote: string) =>
      withStore(async (store, stop) => store.attach((await readToken(url)).trim(), remote, stop)),
    );
}

/** Ctrl-C is how a service is meant to end. */
function unlessInterrupted(error: unknown): void {
  if (!interruption.signal.aborted) throw error;
}

async function mountFolder(folder: string, typed: string, { quiet }: OutputFlags): Promise<void> {
  const [{ mount }, { session, local, store }] = await Promise.all([
    import('../../gateway/fuse/mount.js'),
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

function makeLink(
  remote: string,
  { ttl, once, via, json }: OutputFlags & { ttl?: number; once?: boolean; via?: string },
): Promise<void> {
  return withStore(async (store, stop) => {
    const { path, name, type } = await store.stat(remote, stop);
    const gateway = via ?? (await bestGateway(store, stop));
    const token = await store.access.createShare(path, { ...stop, ttlMs: ttl, once });
    const link = `${gateway}/s/${token}/${type === 'directory' ? '' : encodeURIComponent(name)}`;
    await (json ? printJson({ link }) : print(link));
  });
}
