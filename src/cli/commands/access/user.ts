/** Users, their roles, devices and tokens. */
import { formatSize, parseDuration, parseUserQuota } from '../../../base/values/units.js';
import type { UserInfo } from '../../../client/admin/access.js';
import type { CliCommand } from '../../options/cli-command.js';
import { argParser, positiveNumber, roleName, userName } from '../../options/parsers.js';
import { numberOrSecret } from '../../options/secrets.js';
import {
  formatTime,
  type OutputFlags,
  print,
  printJson,
  printRecords,
  printWarning,
  table,
} from '../../output/output.js';
import { withStore } from '../../with-store.js';

export function addUserCommands(program: CliCommand): void {
  program
    .subcommand('whoami', 'show who this device is logged in as')
    .examples('lanstore whoami')
    .withJson()
    .action(({ json }: OutputFlags) =>
      withStore(async (store, stop) => {
        const me = await store.access.whoami(stop);
        const rows = [
          ['User', me.name],
          ['Roles', me.roles.join(', ') || 'none'],
          ['Home', `/home/${me.name}`],
          ['Uses', describeUse(me)],
          ['Device', `number ${me.device}`],
        ];
        await (json ? printJson(me) : print(...table(rows)));
      }),
    );
  addUser(
    program
      .subcommand('user', 'list users, disable them, or set their quotas')
      .examples('lanstore user quota alice 50G'),
  );
  addRole(
    program
      .subcommand('role', 'give or take roles; admin may do everything, and everyone is all users')
      .examples('lanstore role add staff alice'),
  );
  addDevice(
    program
      .subcommand('device', "list or disable users' devices")
      .examples('lanstore device disable 12'),
  );
  addToken(program);
}

function describeUse({ usedBytes, quotaBytes }: UserInfo): string {
  return `${formatSize(usedBytes)}${quotaBytes === undefined ? ', with no quota' : ` of ${formatSize(quotaBytes)}`}`;
}

function addUser(user: CliCommand): void {
  user
    .subcommand('list', 'list the users')
    .examples('lanstore user list')
    .withJson()
    .action(({ json }: OutputFlags) =>
      withStore(async (store, stop) =>
        printRecords(await store.access.users(stop), json, {
          USER: ({ name }) => name,
          STATE: ({ disabled }) => (disabled ? 'disabled' : 'enabled'),
          USED: ({ usedBytes }) => formatSize(usedBytes),
          QUOTA: ({ quotaBytes }) => (quotaBytes === undefined ? 'none' : formatSize(quotaBytes)),
          ROLES: ({ roles }) => roles.join(','),
          PRINCIPAL: ({ principal }) => principal,
        }),
      ),
    );
  user
    .subcommand('add', 'make a user without an invite, or link one to a Kerberos principal')
    .examples('lanstore user add alice --principal alice@EXAMPLE.ORG')
    .argument('<name>', 'the user', userName)
    .withRoles()
    .option(
      '--principal <principal>',
      'whose "login --kerberos" logs in as this user; none unlinks',
    )
    .action((name: string, { role, principal }: { role?: string[]; principal?: string }) =>
      withStore((store, stop) =>
        store.access.addUser(name, {
          ...stop,
          roles: role,
          principal: principal === 'none' ? '' : principal,
        }),
      ),
    );
  user
    .subcommand('disable', "shut out all of a user's devices and tokens; the files stay")
    .examples('lanstore user disable alice')
    .argument('<name>', 'the user', userName)
    .action((name: string) => withStore((store, stop) => store.access.disableUser(name, stop)));
  user
    .subcommand('enable', 'let a disabled user back in')
    .examples('lanstore user enable alice')
    .argument('<name>', 'the user', userName)
    .action((name: string) => withStore((store, stop) => store.access.enableUser(name, stop)));
  user
    .subcommand('quota', 'show or set how much a user may store')
    .examples('lanstore user quota alice 50G')
    .argument('<name>', 'the user', userName)
    .argument(
      '[size]',
      'a size, none, or default for the setting quota.default',
      argParser(parseUserQuota),
    )
    .withJson()
    .action(
      (name: string, size: number | 'none' | 'default' | undefined, { json, quiet }: OutputFlags) =>
        withStore(async (store, stop) => {
          if (size !== undefined) await store.access.setQuota(name, size, stop);
          const info = await store.access.user(name, stop);
          if (size !== undefined && info.usedBytes > (info.quotaBytes ?? Infinity))
            printWarning(
              `${info.name} uses more than that already. Nothing is removed, and nothing more can be added.`,
            );
          if (json) await printJson(info);
          else if (size === undefined || !quiet)
            await print(`${info.name} uses ${describeUse(info)}.`);
        }),
    );
}

function addRole(role: CliCommand): void {
  for (const [verb, summary, method] of [
    ['add', 'give a user a role', 'addRole'],
    ['remove', 'take a role from a user', 'removeRole'],
  ] as const)
    role
      .subcommand(verb, summary)
      .examples(`lanstore role ${verb} staff alice`)
      .argument('<role>', 'the role', roleName)
      .argument('<user>', 'the user', userName)
      .action((name: string, user: string) =>
        withStore((store, stop) => store.access[method](name, user, stop)),
      );
  role
    .subcommand('list', 'list the roles and who has them')
    .examples('lanstore role list')
    .withJson()
    .action(({ json }: OutputFlags) =>
      withStore(async (store, stop) => {
        const all = await store.access.users(stop);
        const roles = [...new Set(all.flatMap((user) => user.roles))].sort().map((name) => ({
          name,
          users: all.flatMap((user) => (user.roles.includes(name) ? user.name : [])),
        }));
        await printRecords(roles, json, {
          ROLE: ({ name }) => name,
          USERS: ({ users }) => users.join(', '),
        });
      }),
    );
}

function addDevice(device: CliCommand): void {
  device
    .subcommand('list', "list your devices, or as an admin everyone's")
    .examples('lanstore device list alice')
    .argument('[user]', "only this user's", userName)
    .withJson()
    .action((name: string | undefined, { json }: OutputFlags) =>
      withStore(async (store, stop) => {
        const owner = name === undefined ? undefined : (await store.access.user(name, stop)).name;
        const devices = (await store.access.devices(stop)).filter(
          ({ user }) => user === (owner ?? user),
        );
        await printRecords(devices, json, {
          NUMBER: ({ id }) => id,
          USER: ({ user }) => user,
          DEVICE: (one) => one.name,
          STATE: ({ disabled }) => (disabled ? 'disabled' : 'enabled'),
          ENROLLED: ({ created }) => formatTime(created),
        });
      }),
    );
  for (const [verb, summary, method] of [
    ['disable', 'shut out one device, with the invites and tokens that it made', 'disableDevice'],
    ['enable', 'let a disabled device back in', 'enableDevice'],
  ] as const)
    device
      .subcommand(verb, summary)
      .examples(`lanstore device ${verb} 12`)
      .argument('<number>', 'from "lanstore device list"', positiveNumber)
      .action((id: number) => withStore((store, stop) => store.access[method](id, stop)));
}

function addToken(program: CliCommand): void {
  const token = program
    .subcommand('token', 'print a new token for a gateway, with your rights')
    .examples('lanstore token --ttl 7d --read-only', 'lanstore token revoke 3')
    .option('--ttl <duration>', 'how long it lasts (default: 30d)', argParser(parseDuration))
    .option('--read-only', 'let it change nothing')
    .option('--name <name>', 'what it is for')
    .withJson()
    .action(
      ({
        ttl,
        readOnly,
        name,
        json,
      }: OutputFlags & { ttl?: number; readOnly?: boolean; name?: string }) =>
        withStore(async (store, stop) => {
          const made = await store.access.createToken({ ...stop, ttlMs: ttl, readOnly, name });
          await (json ? printJson({ token: made }) : print(made));
        }),
    );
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
      'end a token, given by its number or itself (- reads it from stdin)',
    )
    .examples('lanstore token revoke 3')
    .action((typed: string) =>
      withStore(async (store, stop) => store.access.revokeToken(await numberOrSecret(typed), stop)),
    );
}
