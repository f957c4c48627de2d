import { type Command, Option } from 'commander';
import { LanStoreError, present } from '../../base/errors.js';
import { parseUuidPath } from '../../base/ids.js';
import { GATEWAY_PORT, parseListenAddress } from '../../base/values/listen-address.js';
import { normalizePath } from '../../base/paths.js';
import { parseDuration, plural } from '../../base/values/units.js';
import type { TokenInfo } from '../../client/admin/access-types.js';
import { connectParts } from '../../client/connect.js';
import {
  jsonOption,
  numberOrSecret,
  offlineCommand,
  readToken,
  REMOTE,
  remotePath,
  type Reporting,
  subcommand,
  tlsCertOption,
  tlsKeyOption,
  usage,
  withStore,
} from '../options/arguments.js';
import { bestGateway, checkGatewayUrl } from '../gateway/gateway-address.js';
import { interruption } from '../interrupt.js';
import { formatTime, print, printJson, printRecords, printWarning } from '../output/output.js';
import type { play } from '../gateway/play.js';
import type { web } from '../gateway/web.js';

/** The commands that let other programs at the store. They load their code only when used, so that the others start fast. */

function describeSharedPath({ share, suspended }: TokenInfo): string | undefined {
  if (suspended) return `${share?.path ?? ''} (suspended)`.trimStart();
  return share?.path === '' ? '(gone)' : share?.path;
}

export function addGatewayCommands(program: Command): void {
  subcommand(
    program,
    'web',
    'serve files and WebDAV from this machine, and print a link that signs a browser in',
    'lanstore web',
  )
    .addOption(
      new Option('--listen <host:port>', 'with TLS unless on loopback')
        .argParser(usage(parseListenAddress))
        .default({ host: '127.0.0.1', port: GATEWAY_PORT }, `127.0.0.1:${GATEWAY_PORT}`),
    )
    .addOption(tlsCertOption())
    .addOption(tlsKeyOption())
    .action(async (flags: Parameters<typeof web>[0]) =>
      (await import('../gateway/web.js')).web(flags),
    );

  offlineCommand(program, 'play', 'open a video in your player', 'lanstore play /video/intro.mp4')
    .argument('<remote>', REMOTE, remotePath)
    .option(
      '--player <command>',
      'by default $LANSTORE_PLAYER, or the first of mpv, vlc, ffplay, xdg-open and open',
    )
    .option('--print', 'only print the address, and serve it until Ctrl-C')
    .action(async (remote: string, flags: Parameters<typeof play>[1]) =>
      (await import('../gateway/play.js')).play(remote, flags),
    );

  offlineCommand(
    program,
    'mount',
    'show the store as a folder, until Ctrl-C',
    'lanstore mount ~/lab',
    'lanstore mount ~/mine /home/ada',
  )
    .argument('<folder>', 'an empty local folder, which is made if there is none')
    .argument('[remote]', 'the folder of the store to show there', remotePath, '/')
    .action(mountFolder);

  const share = subcommand(
    program,
    'share',
    'print a link that lets anyone read a file or folder',
    'lanstore share /video/intro.mp4 --ttl 2h',
    'lanstore share revoke 7',
  )
    .argument('<remote>', REMOTE, remotePath)
    .option('--ttl <duration>', 'how long it lasts (default: 1d)', usage(parseDuration))
    .option('--once', 'let it be good for one download')
    .option('--via <url>', 'the gateway that the link names', usage(checkGatewayUrl))
    .addOption(jsonOption())
    .action(makeLink);
  subcommand(share, 'list', "list your links, or as an admin everyone's", 'lanstore share list')
    .addOption(jsonOption())
    .action((_, command: Command) =>
      withStore(async (store, stop) =>
        printRecords(
          (await store.access.tokens(stop)).filter((token) => token.share),
          command.optsWithGlobals<Reporting>().json,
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
  subcommand(
    share,
    'revoke <link>',
    'end a link, given by its number or itself',
    'lanstore share revoke 7',
  ).action((typed: string) =>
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

  subcommand(
    program,
    'expose',
    'publish a local file or folder in place, until Ctrl-C',
    'lanstore expose ~/microscope /instruments/microscope',
  )
    .argument('<local>', 'a local file or folder')
    .argument(
      '<remote>',
      'a free path in the store; "lanstore rm" of it withdraws the name',
      remotePath,
    )
    .option('--read-only', 'let nobody change it')
    .action(
      (local: string, remote: string, { readOnly, quiet }: Reporting & { readOnly?: boolean }) =>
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

  subcommand(
    program,
    'attach',
    'show another WebDAV server in the tree (admins)',
    'lanstore attach https://USER:PASSWORD@dav.example.org/files /archive',
  )
    .argument(
      '<url>',
      'its address; - reads it from stdin, which keeps a password out of the process list',
    )
    .argument('<remote>', 'a free path in the store; "lanstore rm" of it detaches it', remotePath)
    .action((url: string, remote: string) =>
      withStore(async (store, stop) => store.attach((await readToken(url)).trim(), remote, stop)),
    );
}

/** Ctrl-C is how a service is meant to end. */
function unlessInterrupted(error: unknown): void {
  if (!interruption.signal.aborted) throw error;
}

async function mountFolder(folder: string, typed: string, { quiet }: Reporting): Promise<void> {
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
  { ttl, once, via, json }: Reporting & { ttl?: number; once?: boolean; via?: string },
): Promise<void> {
  return withStore(async (store, stop) => {
    const { path, name, type } = await store.stat(remote, stop);
    const gateway = via ?? (await bestGateway(store, stop));
    const token = await store.access.createShare(path, { ...stop, ttlMs: ttl, once });
    const link = `${gateway}/s/${token}/${type === 'directory' ? '' : encodeURIComponent(name)}`;
    await (json ? printJson({ link }) : print(link));
  });
}
