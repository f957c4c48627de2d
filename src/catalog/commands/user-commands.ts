/** The commands that enrol devices, change users and their rights, and record refusals. */
import { LanStoreError, present } from '../../base/errors.js';
import type { AccessChange, Authorization, NewDevice } from '../../protocol/access-records.js';
import type { CommandOf } from '../../protocol/commands.js';
import { ADMIN, checkAdmin, HOMES } from '../../security/access.js';
import type { Nodes } from '../cluster/nodes.js';
import type { CatalogTables } from '../tables.js';
import type { User } from '../users/actor.js';
import {
  type AccessChangeRule,
  type AccessChangeTable,
  detailOf,
  quoted,
} from './access-change-rule.js';
import { accountChanges, ensureUser } from './account-changes.js';
import type { CommandTable, Execution } from './command-rule.js';
import { grantChanges } from './grant-changes.js';

const AUTHORIZATION_LEVELS: Record<Authorization['kind'], number> = {
  invite: 1,
  kerberos: 1,
  rescue: 1,
};

const ACCESS_CHANGES: AccessChangeTable = { ...accountChanges, ...grantChanges };

function ruleFor({ kind }: AccessChange): AccessChangeRule {
  return ACCESS_CHANGES[kind];
}

export const userCommands = {
  changeAccess: {
    level: ({ change }) => ruleFor(change).level,
    needsLocalTime: true,
    apply({ change }, catalog, execution) {
      const rule = ruleFor(change);
      if (rule.isAdminOnly) checkAdmin(execution.actor);
      return rule.apply(change, catalog, execution);
    },
    audit: ({ change }, _, id) => ruleFor(change).audit(change, id !== undefined && `number ${id}`),
  },
  enrolDevice: {
    level: ({ authorizedBy }) => AUTHORIZATION_LEVELS[authorizedBy.kind],
    apply: (command, catalog, execution) => ({ id: enrolDevice(command, catalog, execution) }),
    audit: ({ authorizedBy }, { nodes }, id) => ({
      action: 'login',
      detail: describeAuthorization(authorizedBy, nodes),
      device: id,
    }),
  },
  noteRefusals: {
    level: 1,
    apply({ node, refusals }, { audit, accounts, nodes }, { timeMs }) {
      const records = refusals.map(({ key, reason, ...action }) => {
        const from = nodes.withKey(key)?.name;
        const at = nodes.get(node)?.name;
        const detail = detailOf(from && `by node ${from}`, action.detail, at && `at ${at}`);
        return { ...action, detail, device: accounts.deviceWith(key)?.id, refusal: reason };
      });
      audit.record('refused', timeMs, records);
    },
  },
} satisfies Partial<CommandTable>;

/** A key that is enrolled already keeps its id and uses up no invite, so a login can be repeated. */
function enrolDevice(
  { device, authorizedBy }: CommandOf<'enrolDevice'>,
  catalog: CatalogTables,
  execution: Execution,
): number {
  const { accounts, invites } = catalog;
  const { timeMs } = execution;
  const known = accounts.deviceWith(device.key);
  if (known) return accounts.actor(known).device;
  switch (authorizedBy.kind) {
    case 'invite': {
      const { id, user } = invites.use(authorizedBy.digest, 'user', timeMs);
      return accounts.addDevice(accounts.user(present(user)), device, timeMs, id);
    }
    case 'kerberos':
      return accounts.addDevice(kerberosUser(authorizedBy, catalog, execution), device, timeMs);
    case 'rescue':
      return enrolAdmin(device, catalog, timeMs);
  }
}

/**
 * Enrols a device of the user `admin`, who is made, enabled and given the admin role as needed. That user's home is
 * made by the first `put`.
 */
export function enrolAdmin(
  device: NewDevice,
  { accounts, keyring }: CatalogTables,
  timeMs: number,
): number {
  const { id, isDisabled } = accounts.find(ADMIN) ?? accounts.addUser(ADMIN);
  // The user may have been disabled because a key was stolen, so its earlier devices stay shut out.
  if (isDisabled) accounts.disableDevicesOf(id);
  accounts.setDisabled('users', id, false);
  accounts.setRole(id, ADMIN, true);
  keyring.noteChange();
  return accounts.addDevice(accounts.user(id), device, timeMs);
}

/** A principal never gets an existing user or home merely because the names match. */
function kerberosUser(
  { principal, user: name }: Extract<Authorization, { kind: 'kerberos' }>,
  catalog: CatalogTables,
  execution: Execution,
): User {
  const { accounts, tree } = catalog;
  const known = accounts.withPrincipal(principal);
  if (known) return known;
  if (name === undefined || accounts.find(name) || tree.find([HOMES, name]))
    throw new LanStoreError(
      'denied',
      `${principal} is not linked to a user${name === undefined ? '' : `, and there is a user or a home ${name} already`}. If it is to log in, an admin runs "lanstore user add NAME --principal ${quoted(principal, catalog)}".`,
    );
  const user = ensureUser(name, [], catalog, execution);
  accounts.setPrincipal(user, principal);
  return user;
}

function describeAuthorization(authorizedBy: Authorization, nodes: Nodes): string {
  switch (authorizedBy.kind) {
    case 'invite':
      return 'with an invite';
    case 'kerberos':
      return `as ${authorizedBy.principal}`;
    case 'rescue':
      return `from the data folder of ${nodes.get(authorizedBy.node)?.name ?? 'a member'}`;
  }
}
