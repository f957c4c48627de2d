/** The commands that manage accounts: `user`, `role` and `device`. */
import { formatSize, parseUserQuota } from '../../../base/values/units.js';
import type { UserInfo } from '../../../protocol/calls/access-calls.js';
import type { CliCommand } from '../../options/cli-command.js';
import { argParser, positiveNumber, roleName, userName } from '../../options/parsers.js';
import {
  formatTime,
  type OutputFlags,
  print,
  printJson,
  printRecords,
  printWarning,
} from '../../output/output.js';
import { withStore } from '../../with-store.js';

export function addUserCommands(program: CliCommand): void {
  addUser(program);
  addRole(program);
  addDevice(program);
}

export function describeUse({ usedBytes, quotaBytes }: UserInfo): string {
  return `${formatSize(usedBytes)}${quotaBytes === undefined ? ', with no quota' : ` of ${formatSize(quotaBytes)}`}`;
}

function addUser(program: CliCommand): void {
  const user = program
    .subcommand('user', 'list, add or disable users, or set their quotas')
    .examples('lanstore user quota alice 50G');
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
    .subcommand('add', 'add a user without an invite, or link one to a Kerberos principal')
    .examples('lanstore user add alice --principal alice@EXAMPLE.ORG')
    .argument('<name>', 'the user', userName)
    .withRoles()
    .option(
      '--principal <principal>',
      'the Kerberos principal that logs in as this user; "none" removes the link',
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
    .subcommand('disable', "block all of a user's devices and tokens; the files stay")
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
      'a size, "none", or "default" for the setting "quota.default"',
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

function addRole(program: CliCommand): void {
  const role = program
    .subcommand(
      'role',
      'give or take roles: "admin" may do everything, and all users have "everyone"',
    )
    .examples('lanstore role add staff alice');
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

function addDevice(program: CliCommand): void {
  const device = program
    .subcommand('device', "list or disable users' devices")
    .examples('lanstore device disable 12');
  device
    .subcommand('list', "list your devices, or as an admin everyone's")
    .examples('lanstore device list alice')
    .argument('[user]', "list only this user's devices", userName)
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
    ['disable', 'block a device, with the invites and tokens that it made', 'disableDevice'],
    ['enable', 'let a disabled device back in', 'enableDevice'],
  ] as const)
    device
      .subcommand(verb, summary)
      .examples(`lanstore device ${verb} 12`)
      .argument('<number>', 'the number in "lanstore device list"', positiveNumber)
      .action((id: number) => withStore((store, stop) => store.access[method](id, stop)));
}
