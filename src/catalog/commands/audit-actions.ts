import { formatDuration, formatSize, plural } from '../../base/values/units.js';
import type { AccessChange, Authorization } from '../../protocol/access-records.js';
import type { Command } from '../../protocol/commands.js';
import type { Operation } from '../../protocol/operations.js';
import { describeSchedule, formatSchedule } from '../../security/schedule.js';
import type { Nodes } from '../cluster/nodes.js';
import type { AuditAction } from '../users/audit.js';

/** How the audit words commands. */

/** Undefined for the cluster's own upkeep, and for the steps of an upload. `id` is that of its outcome. */
export function auditActionOf(
  command: Command,
  nodes: Nodes,
  id?: number,
): AuditAction | undefined {
  if (command.kind === 'changeAccess') return auditActionOfChange(command.change, id);
  if (command.kind === 'createCluster') return { action: 'init' };
  if (command.kind === 'renewSeed') return { action: 'rotate keys' };
  if (command.kind === 'requestCollection') return { action: 'gc' };
  if (command.kind === 'raiseLevel')
    return { action: 'upgrade', detail: `to protocol level ${command.level}` };
  if (command.kind === 'requestScrub') return { action: 'scrub' };
  if (command.kind === 'setSetting')
    return { action: 'config set', detail: `${command.key} ${command.value}` };
  if (command.kind === 'enrolNode')
    return { action: 'join', detail: nodes.get(id ?? 0)?.name ?? command.node.name };
  if (command.kind === 'enrolDevice')
    return { action: 'login', detail: describeAuthorization(command.authorizedBy, nodes) };
  if (command.kind !== 'setStanding') return undefined;
  const verb = { active: 'undrain', draining: 'drain', removed: 'remove' }[command.standing];
  return { action: `node ${verb}`, detail: nodes.get(command.node)?.name };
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

function auditActionOfChange(change: AccessChange, id: number | undefined): AuditAction {
  const auditAction = (action: string, ...parts: (string | false | undefined)[]): AuditAction => ({
    action,
    detail: parts.filter(Boolean).join(', '),
  });
  const number = id !== undefined && `number ${id}`;
  const roles = 'roles' in change ? change.roles.map((role) => `role ${role}`) : [];
  switch (change.kind) {
    case 'invite':
      return auditAction(
        'invite',
        change.user ?? `${change.admits} node`,
        ...roles,
        plural(change.uses, 'use'),
        formatDuration(change.lifeMs),
        number,
      );
    case 'withdrawInvite':
      return auditAction('invite withdraw', number);
    case 'addUser':
      return auditAction('user add', change.user, ...roles, change.principal);
    case 'setUserState':
      return auditAction(change.isDisabled ? 'user disable' : 'user enable', change.user);
    case 'setQuota':
      return auditAction(
        'user quota',
        change.user,
        change.quota === 'own' ? formatSize(change.bytes) : change.quota,
      );
    case 'setRole':
      return auditAction(
        change.holds ? 'role add' : 'role remove',
        `${change.role} ${change.user}`,
      );
    case 'setDeviceState':
      return auditAction(
        change.isDisabled ? 'device disable' : 'device enable',
        `number ${change.id}`,
      );
    case 'grant':
    case 'addGrant':
    case 'revokeGrant': {
      const { grant, path } = change;
      return {
        ...auditAction(
          change.kind === 'revokeGrant' ? 'revoke' : 'grant',
          `${grant.grantee} ${grant.access}`,
          describeSchedule(formatSchedule(grant)),
          change.kind === 'addGrant' && 'added',
        ),
        path,
      };
    }
    case 'revoke':
      return { ...auditAction('revoke', change.grantee), path: change.path };
    case 'useShare':
      return auditAction('share used', number);
    case 'createToken':
      if (change.share)
        return {
          ...auditAction(
            'share',
            change.share.isOnce && 'once',
            formatDuration(change.lifeMs),
            number,
          ),
          path: change.share.path,
        };
      return auditAction(
        'token',
        change.name,
        change.isReadOnly && 'read-only',
        formatDuration(change.lifeMs),
        number,
      );
    case 'revokeToken':
      return auditAction('token revoke', number);
  }
}

export function auditActionOfOperation(operation: Operation): AuditAction {
  switch (operation.kind) {
    case 'putFile':
    case 'extendDraft':
      return { action: 'put', path: operation.path };
    case 'linkFile':
      return { action: operation.proof ? 'put' : 'copy', path: operation.path };
    case 'updateFile':
      return { action: 'update', path: operation.path };
    case 'describe':
      return { action: 'describe', path: operation.path };
    case 'openPortal':
      return { action: operation.url === undefined ? 'expose' : 'attach', path: operation.path };
    case 'restore':
      return { action: 'restore', path: operation.path };
    case 'putSymlink':
      return { action: 'symlink', path: operation.path };
    case 'makeFolder':
      return { action: 'mkdir', path: operation.path };
    case 'move':
      return { action: 'move', path: operation.path, detail: `to ${operation.to}` };
    case 'remove':
      return { action: 'remove', path: operation.path };
  }
}
