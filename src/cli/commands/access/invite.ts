/** Getting in: invites and logins. */
import { Option } from 'commander';
import { MAX_INVITE_USES } from '../../../base/limits.js';
import { parseDuration } from '../../../base/values/units.js';
import { type Login, login } from '../../../client/cluster/login.js';
import type { Abortable } from '../../../client/cluster/session.js';
import type { LanStore } from '../../../client/store.js';
import { interruption } from '../../interrupt.js';
import type { CliCommand } from '../../options/cli-command.js';
import { type NetworkFlags, networkOptions } from '../../options/network-flags.js';
import { argParser, expandHome, userName, wholeNumber } from '../../options/parsers.js';
import { numberOrSecret, readToken } from '../../options/secrets.js';
import {
  formatTime,
  type OutputFlags,
  print,
  printJson,
  printNote,
  printRecords,
  warnOfEarlierLogin,
} from '../../output/output.js';
import { withStore } from '../../with-store.js';

interface InviteFlags extends OutputFlags {
  uses?: number;
  ttl?: number;
  role?: string[];
  storageOnly?: boolean;
}

interface LoginFlags extends NetworkFlags, OutputFlags {
  kerberos?: string | true;
  data?: string;
}

export function addInviteCommands(program: CliCommand): void {
  const invite = program
    .subcommand('invite', 'make, list or withdraw invites')
    .examples('lanstore invite node --uses 10', 'lanstore invite user alice --role staff');
  withInviteOptions(
    invite
      .subcommand('node', 'print an invite for "serve --join"')
      .examples('lanstore invite node --uses 10 --ttl 2h'),
  )
    .option(
      '--storage-only',
      'for PCs that anyone can open: they get ciphertext, and no names, keys or vote',
    )
    .action((flags: InviteFlags) => printInvite(undefined, flags));
  withInviteOptions(
    invite
      .subcommand('user', 'print an invite for "login": for a new user, or another device of one')
      .examples('lanstore invite user alice --role staff'),
  )
    .argument('<name>', 'the user', userName)
    .withRoles()
    .action(printInvite);

  invite
    .subcommand('list', 'list the invites that have uses and time left')
    .examples('lanstore invite list')
    .withJson()
    .action(({ json }: OutputFlags) =>
      withStore(async (store, stop) =>
        printRecords(await store.access.invites(stop), json, {
          NUMBER: ({ id }) => id,
          FOR: ({ admits, user }) =>
            admits === 'user'
              ? `user ${user ?? ''}`
              : admits === 'member'
                ? 'node'
                : 'storage-only node',
          USED: ({ used, uses }) => `${used} of ${uses}`,
          EXPIRES: ({ expires }) => formatTime(expires),
          BY: ({ madeBy }) => madeBy,
          STATE: ({ suspended, suspension }) =>
            suspended ? `suspended${suspension === undefined ? '' : `: it ${suspension}`}` : '',
        }),
      ),
    );
  invite
    .subcommand(
      'withdraw <invite>',
      'end an invite, given by its number or itself; who has joined with it stays',
    )
    .examples('lanstore invite withdraw 7')
    .alias('revoke')
    .action((typed: string) =>
      withStore(async (store, stop) =>
        store.access.withdrawInvite(await numberOrSecret(typed), stop),
      ),
    );

  program
    .subcommand(
      'login [invite...]',
      'enrol this device (- reads the invite from stdin), and remember these options',
    )
    .examples(
      'lanstore login INVITE --peer 10.0.0.7',
      'lanstore login --kerberos',
      'lanstore login --data /var/lib/lanstore',
    )
    .withNetworkOptions()
    .option('--kerberos [service]', 'with the ticket from kinit, in place of an invite')
    .option(
      '--data <dir>',
      "as admin, with a member's data folder in place of an invite",
      expandHome,
    )
    .withJson()
    .action(logIn);
}

function withInviteOptions(command: CliCommand): CliCommand {
  return command
    .addOption(
      new Option('--uses <count>', 'how many may use it (default: 1)').argParser(
        argParser(wholeNumber(1, MAX_INVITE_USES)),
      ),
    )
    .option('--ttl <duration>', 'how long it lasts (default: 1d)', argParser(parseDuration))
    .withJson();
}

function printInvite(
  user: string | undefined,
  { uses, ttl, role, storageOnly, json, quiet }: InviteFlags,
): Promise<void> {
  return withStore(async (store, stop) => {
    const options = { ...stop, uses, ttlMs: ttl };
    const isTaken = user !== undefined && !quiet && (await isAnothersAccount(store, user, stop));
    const invite = await (user === undefined
      ? store.inviteNode({ ...options, storageOnly })
      : store.inviteUser(user, { ...options, roles: role }));
    if (isTaken)
      printNote(`${user} has logged in before. Whoever uses this invite gets into that account.`);
    await (json ? printJson({ invite }) : print(invite));
  });
}

/** Only an admin may invite others, and is shown everyone's devices. */
async function isAnothersAccount(
  { access }: LanStore,
  name: string,
  stop: Abortable,
): Promise<boolean> {
  const [me, devices] = await Promise.all([access.whoami(stop), access.devices(stop)]);
  return me.name !== name && devices.some(({ user }) => user === name);
}

async function logIn(words: string[], flags: LoginFlags, command: CliCommand): Promise<void> {
  // An invite that is pasted with its command, or with spaces in it, arrives as several arguments.
  const typed = words.length > 0 ? words.join(' ') : undefined;
  if ([typed, flags.kerberos, flags.data].filter((way) => way !== undefined).length !== 1)
    command.error('error: give one of an invite, --kerberos and --data');
  const { clusterId, user, home, earlierProfile } = await enrolBy(typed, flags);
  if (earlierProfile !== undefined) warnOfEarlierLogin(earlierProfile);
  if (flags.json) await printJson({ clusterId, user, home });
  else if (!flags.quiet)
    await print(
      `Logged in to cluster ${clusterId} as ${user}, whose folder is /home/${user}. This device's key is in ${home}.`,
    );
}

async function enrolBy(
  invite: string | undefined,
  { kerberos, data, ...flags }: LoginFlags,
): Promise<Login> {
  const options = { ...networkOptions(flags), signal: interruption.signal };
  if (invite !== undefined) return login(await readToken(invite), options);
  if (data !== undefined)
    return (await import('../../../node/lifecycle/rescue.js')).rescueAdmin(data, options);
  const { loginWithKerberos } = await import('../../../client/cluster/kerberos-login.js');
  return loginWithKerberos({ ...options, service: kerberos === true ? undefined : kerberos });
}
