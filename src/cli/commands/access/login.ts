/** The commands about this device's identity: `login` and `whoami`. */
import { type Login, login } from '../../../client/cluster/login.js';
import { interruption } from '../../interrupt.js';
import type { CliCommand } from '../../options/cli-command.js';
import { type NetworkFlags, networkOptions } from '../../options/network-flags.js';
import { expandHome } from '../../options/parsers.js';
import { readToken } from '../../options/secrets.js';
import {
  type OutputFlags,
  printResult,
  printSummary,
  table,
  warnOfEarlierLogin,
} from '../../output/output.js';
import { withStore } from '../../with-store.js';
import { describeUse } from './user.js';

interface LoginFlags extends NetworkFlags, OutputFlags {
  kerberos?: string | true;
  data?: string;
}

export function addLoginCommands(program: CliCommand): void {
  program
    .subcommand('login [invite...]', 'log this device in with an invite (- reads it from stdin)')
    .examples(
      'lanstore login INVITE',
      'lanstore login INVITE --peer 10.0.0.7   # the network options are remembered',
      'lanstore login --kerberos',
      'lanstore login --data /var/lib/lanstore',
    )
    .withNetworkOptions()
    .option('--kerberos [service]', 'log in with the ticket from kinit instead of an invite')
    .option(
      '--data <dir>',
      "log in as admin with a node's data folder (not a storage-only one) instead of an invite",
      expandHome,
    )
    .withJson()
    .action(logIn);

  program
    .subcommand('whoami', 'show who this device is logged in as')
    .examples('lanstore whoami')
    .withJson()
    .action((flags: OutputFlags) =>
      withStore(async (store, stop) => {
        const me = await store.access.whoami(stop);
        const rows = [
          ['User', me.name],
          ['Roles', me.roles.join(', ') || 'none'],
          ['Home', `/home/${me.name}`],
          ['Uses', describeUse(me)],
          ['Device', `number ${me.device}`],
        ];
        await printResult(flags, me, ...table(rows));
      }),
    );
}

async function logIn(words: string[], flags: LoginFlags, command: CliCommand): Promise<void> {
  // An invite that is pasted with its command, or with spaces in it, arrives as several arguments.
  const typed = words.length > 0 ? words.join(' ') : undefined;
  if ([typed, flags.kerberos, flags.data].filter((way) => way !== undefined).length !== 1)
    command.error('error: give one of an invite, --kerberos and --data');
  const { clusterId, user, home, earlierProfile } = await enrolBy(typed, flags);
  if (earlierProfile !== undefined) warnOfEarlierLogin(earlierProfile);
  await printSummary(
    flags,
    { clusterId, user, home },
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
