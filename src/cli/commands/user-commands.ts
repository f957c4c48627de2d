/** Users, their roles, devices and tokens. */
import type { Command } from 'commander';
import { formatSize, parseDuration, parseUserQuota } from '../../base/values/units.js';
import type { UserInfo } from '../../client/admin/access.js';
import {
  jsonOption,
  numberOrSecret,
  type Reporting,
  roleName,
  roleOption,
  subcommand,
  usage,
  userName,
  wholeNumber,
  withStore,
} from '../options/arguments.js';
import {
  formatTime,
  print,
  printJson,
  printRecords,
  printWarning,
  table,
} from '../output/output.js';

export function addUserCommands(program: Command): void {
  subcommand(program, 'whoami', 'show who this device is logged in as', 'lanstore whoami')
    .addOption(jsonOption())
    .action(({ json }: Reporting) =>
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
    subcommand(
      program,
      'user',
      'list users, disable them, or set their quotas',
      'lanstore user quota alice 50G',
    ),
  );
  addRole(
    subcommand(
      program,
      'role',
      'give or take roles; admin may do everything, and everyone is all users',
      'lanstore role add staff alice',
    ),
  );
  addDevice(
    subcommand(program, 'device', "list or disable users' devices", 'lanstore device disable 12'),
  );
  addToken(program);
}

function describeUse({ usedBytes, quotaBytes }: UserInfo): string {
  return `${formatSize(usedBytes)}${quotaBytes === undefined ? ', with no quota' : ` of ${formatSize(quotaBytes)}`}`;
}

function addUser(user: Command): void {
  subcommand(user, 'list', 'list the users', 'lanstore user list')
    .addOption(jsonOption())
    .action(({ json }: Reporting) =>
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
  subcommand(
    user,
    'add',
    'make a user without an invite, or link one to a Kerberos principal',
    'lanstore user add alice --principal alice@EXAMPLE.ORG',
  )
    .argument('<name>', 'the user', userName)
    .addOption(roleOption())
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
  subcommand(
    user,
    'disable',
    "shut out all of a user's devices and tokens; the files stay",
    'lanstore user disable alice',
  )
    .argument('<name>', 'the user', userName)
    .action((name: string) => withStore((store, stop) => store.access.disableUser(name, stop)));
  subcommand(user, 'enable', 'let a disabled user back in', 'lanstore user enable alice')
    .argument('<name>', 'the user', userName)
    .action((name: string) => withStore((store, stop) => store.access.enableUser(name, stop)));
  subcommand(
    user,
    'quota',
    'show or set how much a user may store',
    'lanstore user quota alice 50G',
  )
    .argument('<name>', 'the user', userName)
    .argument(
      '[size]',
      'a size, none, or default for the setting quota.default',
      usage(parseUserQuota),
    )
    .addOption(jsonOption())
    .action(
      (name: string, size: number | 'none' | 'default' | undefined, { json, quiet }: Reporting) =>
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

function addRole(role: Command): void {
  for (const [verb, summary, method] of [
    ['add', 'give a user a role', 'addRole'],
    ['remove', 'take a role from a user', 'removeRole'],
  ] as const)
    subcommand(role, verb, summary, `lanstore role ${verb} staff alice`)
      .argument('<role>', 'the role', roleName)
      .argument('<user>', 'the user', userName)
      .action((name: string, user: string) =>
        withStore((store, stop) => store.access[method](name, user, stop)),
      );
  subcommand(role, 'list', 'list the roles and who has them', 'lanstore role list')
    .addOption(jsonOption())
    .action(({ json }: Reporting) =>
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

function addDevice(device: Command): void {
  subcommand(
    device,
    'list',
    "list your devices, or as an admin everyone's",
    'lanstore device list alice',
  )
    .argument('[user]', "only this user's", userName)
    .addOption(jsonOption())
    .action((name: string | undefined, { json }: Reporting) =>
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
    subcommand(device, verb, summary, `lanstore device ${verb} 12`)
      .argument(
        '<number>',
        'from "lanstore device list"',
        usage(wholeNumber(1, Number.MAX_SAFE_INTEGER)),
      )
      .action((id: number) => withStore((store, stop) => store.access[method](id, stop)));
}

function addToken(program: Command): void {
  const token = subcommand(
    program,
    'token',
    'print a new token for a gateway, with your rights',
    'lanstore token --ttl 7d --read-only',
    'lanstore token revoke 3',
  )
    .option('--ttl <duration>', 'how long it lasts (default: 30d)', usage(parseDuration))
    .option('--read-only', 'let it change nothing')
    .option('--name <name>', 'what it is for')
    .addOption(jsonOption())
    .action(
      ({
        ttl,
        readOnly,
        name,
        json,
      }: Reporting & { ttl?: number; readOnly?: boolean; name?: string }) =>
        withStore(async (store, stop) => {
          const made = await store.access.createToken({ ...stop, ttlMs: ttl, readOnly, name });
          await (json ? printJson({ token: made }) : print(made));
        }),
    );
  subcommand(token, 'list', "list your tokens, or as an admin everyone's", 'lanstore token list')
    .addOption(jsonOption())
    .action(({ json }: Reporting) =>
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
  subcommand(
    token,
    'revoke <token>',
    'end a token, given by its number or itself (- reads it from stdin)',
    'lanstore token revoke 3',
  ).action((typed: string) =>
    withStore(async (store, stop) => store.access.revokeToken(await numberOrSecret(typed), stop)),
  );
}
