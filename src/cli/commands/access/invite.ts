/** The `invite` command, for nodes and for users. */
import { MAX_INVITE_USES } from '../../../base/limits.js';
import { parseDuration } from '../../../base/values/units.js';
import type { Abortable } from '../../../client/cluster/session.js';
import type { LanStore } from '../../../client/store.js';
import type { CliCommand } from '../../options/cli-command.js';
import { argParser, userName, wholeNumber } from '../../options/parsers.js';
import { numberOrSecret } from '../../options/secrets.js';
import {
  formatTime,
  type OutputFlags,
  printNote,
  printRecords,
  printResult,
} from '../../output/output.js';
import { withStore } from '../../with-store.js';

interface InviteFlags extends OutputFlags {
  uses?: number;
  ttl?: number;
  role?: string[];
  storageOnly?: boolean;
}

export function addInviteCommands(program: CliCommand): void {
  const invite = program
    .subcommand('invite', 'invite users and nodes, and list or withdraw invites')
    .examples('lanstore invite node --uses 10', 'lanstore invite user alice --role staff');
  withInviteOptions(
    invite
      .subcommand('node', 'print an invite that lets PCs join as nodes, with "serve --join"')
      .examples('lanstore invite node --uses 10 --ttl 2h'),
  )
    .option(
      '--storage-only',
      'for PCs that are not physically secure: they store only ciphertext, and get no file names, file keys or vote',
    )
    .action((flags: InviteFlags) => printInvite(undefined, flags));
  withInviteOptions(
    invite
      .subcommand(
        'user',
        'print an invite for "login": for a new user, or for a user\'s next device',
      )
      .examples('lanstore invite user alice --role staff'),
  )
    .argument('<name>', 'the user', userName)
    .withRoles()
    .action(printInvite);

  invite
    .subcommand('list', 'list the invites that are neither used up nor expired')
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
      'withdraw an invite, given in full or by its number in the list; those who joined with it stay',
    )
    .examples('lanstore invite withdraw 7')
    .alias('revoke')
    .action((typed: string) =>
      withStore(async (store, stop) =>
        store.access.withdrawInvite(await numberOrSecret(typed), stop),
      ),
    );
}

function withInviteOptions(command: CliCommand): CliCommand {
  return command
    .option(
      '--uses <count>',
      'how many times it can be used (default: 1)',
      argParser(wholeNumber(1, MAX_INVITE_USES)),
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
    await printResult({ json }, { invite }, invite);
  });
}

/**
 * Whether another user of this name has logged in. Only an admin can invite others, and an admin
 * sees every device.
 */
async function isAnothersAccount(
  { access }: LanStore,
  name: string,
  stop: Abortable,
): Promise<boolean> {
  const [me, devices] = await Promise.all([access.whoami(stop), access.devices(stop)]);
  return me.name !== name && devices.some(({ user }) => user === name);
}
