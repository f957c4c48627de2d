/** The kinds of `changeAccess` that are about users, their devices, invites and tokens. */
import { LanStoreError } from '../../base/errors.js';
import { pathOf, splitPath } from '../../base/paths.js';
import { formatDuration, formatSize, plural } from '../../base/values/units.js';
import type { AccessChange, ChangeOf } from '../../protocol/access-records.js';
import { checkAdmin, HOMES, isAdmin } from '../../security/access.js';
import type { AccessCheck } from '../permissions/access-check.js';
import type { CatalogTables } from '../tables.js';
import type { Accounts } from '../users/accounts.js';
import type { Actor, User } from '../users/actor.js';
import { type AccessChangeTable, detailOf, quoted } from './access-change-rule.js';
import type { Execution } from './command-rule.js';

const roleParts = (roles: string[]): string[] => roles.map((role) => `role ${role}`);

export const accountChanges = {
  invite: {
    level: 1,
    apply: (change, catalog, execution) => ({ id: invite(change, catalog, execution) }),
    audit: ({ user, admits, roles, uses, lifeMs }, number) => ({
      action: 'invite',
      detail: detailOf(
        user ?? `${admits} node`,
        ...roleParts(roles),
        plural(uses, 'use'),
        formatDuration(lifeMs),
        number,
      ),
    }),
  },
  withdrawInvite: {
    level: 1,
    apply: (change, { invites }, { actor }) => ({ id: invites.withdraw(change, actor) }),
    audit: (_, number) => ({ action: 'invite withdraw', detail: detailOf(number) }),
  },
  addUser: {
    level: 1,
    isAdminOnly: true,
    apply(change, catalog, execution) {
      const { accounts, protocolLevel } = catalog;
      if (protocolLevel.current >= 2) checkNoNamesake(accounts, change, execution.actor);
      const user = ensureUser(change.user, change.roles, catalog, execution);
      if (change.principal !== undefined) accounts.setPrincipal(user, change.principal);
    },
    audit: ({ user, roles, principal }) => ({
      action: 'user add',
      detail: detailOf(user, ...roleParts(roles), principal),
    }),
  },
  setUserState: {
    level: 1,
    isAdminOnly: true,
    apply: ({ user, isDisabled }, catalog) =>
      setDisabled('users', catalog.accounts.named(user).id, isDisabled, catalog),
    audit: ({ user, isDisabled }) => ({
      action: isDisabled ? 'user disable' : 'user enable',
      detail: user,
    }),
  },
  setQuota: {
    level: 1,
    isAdminOnly: true,
    apply: (change, { accounts }) => accounts.setQuota(accounts.named(change.user), change),
    audit: ({ user, quota, bytes }) => ({
      action: 'user quota',
      detail: detailOf(user, quota === 'own' ? formatSize(bytes) : quota),
    }),
  },
  setRole: {
    level: 1,
    isAdminOnly: true,
    apply({ user: name, role, holds }, { accounts }) {
      const user = accounts.named(name);
      accounts.setRole(user.id, role, holds);
      accounts.checkAdminRemains();
      if (!holds && !user.roles.includes(role))
        throw new LanStoreError('not-found', `${user.name} does not have the role ${role}.`);
    },
    audit: ({ user, role, holds }) => ({
      action: holds ? 'role add' : 'role remove',
      detail: `${role} ${user}`,
    }),
  },
  setDeviceState: {
    level: 1,
    apply({ id, isDisabled }, catalog, { actor, timeMs }) {
      const device = catalog.accounts.device(id);
      // Users may disable a device of their own, but a stolen device must not undo that.
      if (!isDisabled || device?.user !== actor.id) checkAdmin(actor);
      if (!device)
        throw new LanStoreError(
          'not-found',
          `There is no device ${id}. See "lanstore device list".`,
        );
      if (device.isDisabled !== isDisabled) setDisabled('devices', id, isDisabled, catalog);
      return isDisabled ? catalog.invites.warningOf(device.invite, timeMs) : {};
    },
    audit: ({ id, isDisabled }) => ({
      action: isDisabled ? 'device disable' : 'device enable',
      detail: `number ${id}`,
    }),
  },
  createToken: {
    level: 1,
    apply(change, catalog, { actor, accessCheck, timeMs }) {
      const entry = change.share ? entryToShare(change.share, catalog, accessCheck) : null;
      return { id: catalog.tokens.create(change, actor, timeMs, entry) };
    },
    audit({ name, isReadOnly, lifeMs, share }, number) {
      const parts = share ? [share.isOnce && 'once'] : [name, isReadOnly && 'read-only'];
      const detail = detailOf(...parts, formatDuration(lifeMs), number);
      return { action: share ? 'share' : 'token', path: share?.path, detail };
    },
  },
  useShare: {
    level: 1,
    apply(change, { tokens }, { actor, timeMs }) {
      tokens.use(change, actor, timeMs);
      return { id: change.id };
    },
    audit: (_, number) => ({ action: 'share used', detail: detailOf(number) }),
  },
  revokeToken: {
    level: 1,
    apply: (change, { tokens }, { actor }) => ({ id: tokens.revoke(change, actor) }),
    audit: (_, number) => ({ action: 'token revoke', detail: detailOf(number) }),
  },
} satisfies Partial<AccessChangeTable>;

/**
 * `Alice` finds `alice`, but an admin who invites or adds her may mean somebody new. So a change that would open the
 * account to another person, or give it their roles, needs the name as it is stored.
 */
export function checkNoNamesake(accounts: Accounts, change: AccessChange, actor: Actor): void {
  const opens =
    change.kind === 'invite' ||
    (change.kind === 'addUser' && (Boolean(change.principal) || change.roles.length > 0));
  const typed = opens ? change.user : undefined;
  const name = typed !== undefined && isAdmin(actor) ? accounts.find(typed)?.name : undefined;
  if (name === undefined || name === typed) return;
  throw new LanStoreError(
    'exists',
    `There is a user ${name} already, and ${typed ?? ''} is the same name. If you mean that account, write it exactly as ${name}. For another person, choose another name.`,
  );
}

/** Gives a user these roles. A user who does not exist yet is created, with a home. */
export function ensureUser(
  name: string,
  roles: string[],
  { accounts }: CatalogTables,
  execution: Execution,
): User {
  let user = accounts.find(name);
  if (!user) {
    user = accounts.addUser(name);
    const edit = execution.editAsCluster();
    edit.makeFolder(splitPath(pathOf([HOMES, name])), { parents: true });
    edit.totals.write();
  }
  for (const role of roles) accounts.setRole(user.id, role, true);
  return user;
}

/** Users may invite further devices of their own. Any other invite needs an admin. */
function invite(change: ChangeOf<'invite'>, catalog: CatalogTables, execution: Execution): number {
  const { accounts, invites, protocolLevel } = catalog;
  const { actor, timeMs } = execution;
  const { admits, user: name, roles } = change;
  if ((admits === 'user') !== (name !== undefined))
    throw new LanStoreError('malformed', 'An invite names a user exactly if it is for one.');
  if (name === undefined || roles.length > 0 || accounts.find(name)?.id !== actor.id)
    checkAdmin(actor);
  if (protocolLevel.current >= 2) checkNoNamesake(accounts, change, actor);
  const user = name === undefined ? undefined : ensureUser(name, roles, catalog, execution);
  if (user?.isDisabled)
    throw new LanStoreError(
      'invalid-argument',
      `${user.name} is disabled. Run "lanstore user enable ${quoted(user.name, catalog)}" first.`,
    );
  return invites.create(change, user?.id ?? null, actor, timeMs);
}

function setDisabled(
  table: 'users' | 'devices',
  id: number,
  isDisabled: boolean,
  { accounts, keyring }: CatalogTables,
): void {
  accounts.setDisabled(table, id, isDisabled);
  accounts.checkAdminRemains();
  keyring.noteChange(isDisabled ? 'device' : undefined);
}

/** The id of the entry that a share link opens. */
function entryToShare(
  { path, isOnce }: { path: string; isOnce: boolean },
  { tree, portals }: CatalogTables,
  accessCheck: AccessCheck,
): Buffer {
  const names = splitPath(path);
  accessCheck.check(names, 'read');
  if (portals.isBeyond(names))
    throw new LanStoreError(
      'outside',
      `${path} lies outside the cluster, where only all of what is exposed can be shared.`,
    );
  const { id, type } = tree.entry(tree.numberAt(names));
  if (type === 'symlink' || (isOnce && type !== 'file'))
    throw new LanStoreError(
      'invalid-argument',
      `${path} is a ${type === 'symlink' ? 'symlink, and cannot be shared' : 'folder. Only a file can be shared for one download'}.`,
    );
  return id;
}
