/** The commands that issue credentials for gateways: `share` for links, and `token`. */
import { LanStoreError } from '../../../base/errors.js';
import { parseDuration } from '../../../base/values/units.js';
import type { TokenInfo } from '../../../client/admin/access-types.js';
import { bestGateway, checkGatewayUrl } from '../../gateway/gateway-address.js';
import type { CliCommand } from '../../options/cli-command.js';
import { argParser } from '../../options/parsers.js';
import { numberOrSecret } from '../../options/secrets.js';
import { formatTime, type OutputFlags, printRecords, printResult } from '../../output/output.js';
import { withStore } from '../../with-store.js';

export function addShareCommands(program: CliCommand): void {
  const share = program
    .subcommand('share', 'print a link that lets anyone read a file or folder')
    .examples('lanstore share /video/intro.mp4 --ttl 2h', 'lanstore share revoke 7')
    .remoteArgument()
    .option('--ttl <duration>', 'how long it lasts (default: 1d)', argParser(parseDuration))
    .option('--once', 'allow only one download')
    .option(
      '--via <url>',
      "the gateway's address to put in the link (default: a running one)",
      argParser(checkGatewayUrl),
    )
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
    .subcommand('revoke <link>', 'revoke a link, given in full or by its number in the list')
    .examples('lanstore share revoke 7')
    .action((typed: string) =>
      withStore(async (store, stop) => {
        const given = await numberOrSecret(typed);
        // Links and tokens are numbered together, so a number could name a token by mistake.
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

  const token = program
    .subcommand('token', 'print a new token for WebDAV and HTTP, with your rights')
    .examples('lanstore token --ttl 7d --read-only', 'lanstore token revoke 3')
    .option('--ttl <duration>', 'how long it lasts (default: 30d)', argParser(parseDuration))
    .option('--read-only', 'allow only reading')
    .option('--name <name>', 'a label to show in the list')
    .withJson()
    .action(makeToken);
  token
    .subcommand('list', "list your tokens, or as an admin everyone's")
    .examples('lanstore token list')
    .withJson()
    .action(({ json }: OutputFlags) =>
      withStore(async (store, stop) =>
        printRecords(
          (await store.access.tokens(stop)).filter(({ share }) => !share),
          json,
          {
            NUMBER: ({ id }) => id,
            USER: ({ user }) => user,
            ACCESS: ({ readOnly }) => (readOnly ? 'read' : 'write'),
            EXPIRES: ({ expires }) => formatTime(expires),
            NAME: ({ name }) => name,
            STATE: ({ suspended }) => (suspended ? 'suspended' : ''),
          },
        ),
      ),
    );
  token
    .subcommand(
      'revoke <token>',
      'revoke a token, given in full or by its number in the list (- reads it from stdin)',
    )
    .examples('lanstore token revoke 3')
    .action((typed: string) =>
      withStore(async (store, stop) => store.access.revokeToken(await numberOrSecret(typed), stop)),
    );
}

function describeSharedPath({ share, suspended }: TokenInfo): string | undefined {
  if (suspended) return `${share?.path ?? ''} (suspended)`.trimStart();
  return share?.path === '' ? '(gone)' : share?.path;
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
    await printResult({ json }, { link }, link);
  });
}

function makeToken(
  flags: OutputFlags & { ttl?: number; readOnly?: boolean; name?: string },
): Promise<void> {
  const { ttl, readOnly, name } = flags;
  return withStore(async (store, stop) => {
    const token = await store.access.createToken({ ...stop, ttlMs: ttl, readOnly, name });
    await printResult(flags, { token }, token);
  });
}
