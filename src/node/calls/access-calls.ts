/**
 * The handlers for users, devices, grants, invites, tokens and the audit, which src/client/admin calls. They manage and
 * show rights. For where rights are checked, see ../access/rights-check.ts.
 */
import { LanStoreError, present } from '../../base/errors.js';
import { nameKey, pathOf, shortenedPath, splitPath } from '../../base/paths.js';
import { checkQuota } from '../../base/quota.js';
import { checkLabel, listed } from '../../base/text.js';
import { toLocalMs } from '../../base/values/time-zone.js';
import { checkNoNamesake } from '../../catalog/commands/account-changes.js';
import { replacementWarning } from '../../catalog/commands/grant-changes.js';
import { AccessCheck } from '../../catalog/permissions/access-check.js';
import type { Actor, TokenRow, User } from '../../catalog/users/actor.js';
import type { Peer } from '../../mcast/channel/channel.js';
import type { AccessChange } from '../../protocol/access-records.js';
import type { ResponseOf } from '../../protocol/calls.js';
import {
  type Acl,
  type GrantInfo,
  MAX_SHOWN_GRANTS,
  PAGE_RECORDS,
  type UserInfo,
} from '../../protocol/calls/access-calls.js';
import type { Handlers } from '../../protocol/invoke.js';
import {
  checkAdmin,
  formatAclPath,
  type Grant,
  granteesOf,
  hasEnded,
  isAdmin,
  type LocalTime,
} from '../../security/access.js';
import { checkGrantee, checkName } from '../../security/names.js';
import { formatSchedule, holdsAt } from '../../security/schedule.js';
import { tokenDigest } from '../../security/token.js';
import type { Authority } from '../access/authority.js';
import type { Refusals } from '../access/refusals.js';
import {
  accessCheckFor,
  actorOf,
  localTimeNow,
  readerFor,
  type ReaderParts,
  tokenRefusal,
} from '../access/rights-check.js';
import { type LogParts, readyToRead } from '../log/cluster-view.js';
import { contactsOf, type PeerParts } from '../peers/links.js';
import { submit, type WriteParts } from '../writes/acknowledgement.js';

/** Paths in a page of grants: so few that even the deepest stay within the steps that one `AccessCheck` may take. */
const PAGE_PATHS = 90;

interface AccessCallParts extends ReaderParts, WriteParts, PeerParts {
  authority: Authority;
  refusals: Refusals;
}

type AccessCallName =
  | 'changeAccess'
  | 'describeUser'
  | 'listUsers'
  | 'listGrants'
  | 'listDevices'
  | 'listInvites'
  | 'listTokens'
  | 'checkToken'
  | 'admitToken'
  | 'explainAccess'
  | 'readAudit'
  | 'checkWrite';

export function accessCalls(parts: AccessCallParts): Handlers<AccessCallName> {
  const { catalog, time } = parts;
  const { accounts } = catalog;
  const nameOf = (user: number): string => accounts.user(user).name;

  /** The user whose records the caller may list. Undefined for an admin, who sees everyone's. */
  async function visibleUser(peer: Peer, stale: boolean): Promise<number | undefined> {
    const { actor } = await readerFor(parts, peer, stale);
    return isAdmin(actor) ? undefined : actor.id;
  }

  function userInfo({ id, name, roles, isDisabled, quotaBytes, principal }: User): UserInfo {
    return {
      name,
      roles,
      disabled: isDisabled,
      usedBytes: accounts.usedBytes(id),
      quotaBytes,
      principal,
    };
  }

  /** If the maker of a share link may no longer read what it shares, only an admin is shown the present path. */
  function tokenInfo(
    { id, user, name, maker, isReadOnly, expiresMs, entry, use }: TokenRow,
    isForAdmin = false,
  ): ResponseOf<'checkToken'>['token'] {
    const accessCheck = accessCheckFor(parts, accounts.user(user));
    const number = entry ? catalog.tree.numberOf(entry) : undefined;
    const isThere = number !== undefined && !accessCheck.isRemoved(number);
    const lacksRight = isThere && !accessCheck.decide(number, 'read').isAllowed;
    const showsPath = isThere && (isForAdmin || !lacksRight);
    return {
      id,
      user: nameOf(user),
      name,
      readOnly: isReadOnly === 1,
      expiresMs,
      suspended: lacksRight || !accounts.activeUserOf(maker),
      share: entry
        ? {
            path: showsPath ? shortenedPath(formatAclPath(accessCheck.aclPathOf(number))) : '',
            once: use !== 'any',
          }
        : undefined,
    };
  }

  return {
    async changeAccess({ request, change: asked, isUntilUtc }, peer) {
      const change = withCheckedNames(asked);
      if ('grant' in change && isUntilUtc)
        change.grant.untilMs &&= Math.min(
          2 ** 48,
          toLocalMs(catalog.settings.get('timezone'), change.grant.untilMs),
        );
      const early =
        catalog.protocolLevel.current < 2 ? checkAtFirstLevel(parts, change, peer) : undefined;
      const promotion = promotionWarning(parts, change);
      const outcome = await submit(parts, { kind: 'changeAccess', change }, 'availableCopies', {
        peer,
        request,
      });
      const members = change.kind === 'invite' ? parts.presence.upMembers() : [];
      const warnings = [warningAfter(parts, change), promotion, early, outcome.warning].filter(
        Boolean,
      );
      return {
        id: outcome.id,
        warning: warnings.join(' ') || undefined,
        authority: parts.trust.authority,
        contacts: contactsOf(parts.endpoint, members),
      };
    },

    async describeUser({ stale, name }, peer) {
      const { actor } = await readerFor(parts, peer, stale);
      if (name !== undefined && accounts.find(name)?.id !== actor.id) checkAdmin(actor);
      return {
        user: userInfo(name === undefined ? actor : accounts.named(name)),
        device: actor.device,
      };
    },

    async listUsers({ stale, after }, peer) {
      checkAdmin((await readerFor(parts, peer, stale)).actor);
      const users = accounts.users(after, PAGE_RECORDS);
      return { items: users.map(userInfo), next: users[PAGE_RECORDS - 1]?.id };
    },

    async listGrants({ stale, after }, peer) {
      const { actor, accessCheck } = await readerFor(parts, peer, stale);
      checkAdmin(actor);
      const items: GrantInfo[] = [];
      const localTime = localTimeNow(parts);
      let next: number | undefined;
      for (const entry of catalog.grants.entriesAfter(after, PAGE_PATHS)) {
        next = entry;
        if (accessCheck.isRemoved(entry)) continue;
        const path = shortenedPath(formatAclPath(accessCheck.aclPathOf(entry)));
        items.push(...catalog.grants.on(entry).map((grant) => grantInfo(grant, path, localTime)));
        if (items.length >= PAGE_PATHS) break;
      }
      return { items, next };
    },

    async listDevices({ stale, after }, peer) {
      const devices = accounts.devices(await visibleUser(peer, stale), after, PAGE_RECORDS);
      const items = devices.map(({ id, user, name, isDisabled, createdMs }) => ({
        id,
        user: nameOf(user),
        name,
        disabled: isDisabled,
        createdMs,
      }));
      return { items, next: devices[PAGE_RECORDS - 1]?.id };
    },

    async listInvites({ stale, after }, peer) {
      const { rows, next } = catalog.invites.open(
        await visibleUser(peer, stale),
        after,
        PAGE_RECORDS,
        time.nowMs(),
      );
      const items = rows.map((row) => ({
        ...row,
        suspended: row.suspension !== undefined,
        user: row.user === null ? undefined : nameOf(row.user),
        madeBy: nameOf(present(accounts.device(row.maker)).user),
      }));
      return { items, next };
    },

    async listTokens({ stale, after }, peer) {
      const user = await visibleUser(peer, stale);
      const rows = catalog.tokens.list(user, after, PAGE_RECORDS, time.nowMs());
      return {
        items: rows.map((row) => tokenInfo(row, user === undefined)),
        next: rows[PAGE_RECORDS - 1]?.id,
      };
    },

    async checkToken({ stale, token }, peer) {
      const user = await visibleUser(peer, stale);
      const row = catalog.tokens.valid(tokenDigest(token), time.nowMs());
      if (row && row.user === (user ?? row.user)) return { token: tokenInfo(row) };
      throw new LanStoreError(
        'denied',
        'The token is unknown, expired or revoked. Make one with "lanstore token".',
      );
    },

    async admitToken({ stale }, peer) {
      await readyToRead(parts, stale);
      const { key } = peer;
      const row = accounts.deviceWith(key) ? undefined : catalog.tokens.valid(key, time.nowMs());
      if (!row) throw tokenRefusal(parts, key);
      await readerFor(parts, peer, stale);
      return {
        certificate: parts.authority.certify({
          key,
          role: 'user',
          id: row.maker,
          user: row.user,
        }),
        token: tokenInfo(row),
      };
    },

    async explainAccess({ stale, path, user }, peer) {
      const { actor, accessCheck } = await readerFor(parts, peer, stale);
      return { acl: explain(parts, splitPath(path), actor, accessCheck, user) };
    },

    async readAudit({ stale, after, most, user, path, withinMs = Infinity, isRefusedOnly }, peer) {
      if (!stale && !parts.refusals.isEmpty)
        await parts.refusals.flush((refusals) =>
          submit(parts, { kind: 'noteRefusals', node: parts.id, refusals }, 'quorum'),
        );
      checkAdmin((await readerFor(parts, peer, stale)).actor);
      const filter = {
        user: user === undefined ? undefined : accounts.named(user).id,
        path: path && nameKey(path),
        sinceMs: Math.max(0, time.nowMs() - withinMs),
        isRefusedOnly,
      };
      const { rows, next } = catalog.audit.read(filter, after || Number.MAX_SAFE_INTEGER, most);
      const items = rows.map((row) => ({
        ...row,
        user: row.user ?? undefined,
        device: row.device ?? undefined,
        deviceName: row.deviceName ?? undefined,
        path: row.path ?? undefined,
        detail: row.detail ?? undefined,
        refusal: row.refusal ?? undefined,
      }));
      return { items, next };
    },

    async checkWrite({ stale, targets }, peer) {
      const { actor, accessCheck } = await readerFor(parts, peer, stale);
      const { id, quotaBytes } = actor;
      let usedBytes = accounts.usedBytes(id);
      for (const { path, bytes } of targets) {
        const names = splitPath(path);
        accessCheck.check(names, 'write');
        if (quotaBytes === undefined || catalog.portals.along(names)) continue;
        const replacedBytes = catalog.tree.bytesSavedBy(id, names);
        checkQuota({ quotaBytes, usedBytes }, bytes, () => replacedBytes);
        usedBytes += bytes - replacedBytes;
      }
      return { hasPortals: !catalog.portals.isEmpty };
    },
  };
}

/**
 * Names are checked before a change is proposed. If that were done as it is applied, members whose releases have
 * different Unicode tables could disagree.
 */
function withCheckedNames(change: AccessChange): AccessChange {
  const checked = { ...change };
  if ('user' in checked && checked.user !== undefined)
    checked.user = checkName('user', checked.user);
  if ('role' in checked) checked.role = checkName('role', checked.role);
  if ('roles' in checked) checked.roles = checked.roles.map((role) => checkName('role', role));
  if ('grantee' in checked) checked.grantee = checkGrantee(checked.grantee);
  if ('grant' in checked)
    checked.grant = { ...checked.grant, grantee: checkGrantee(checked.grant.grantee) };
  if ('name' in checked && checked.name !== '') checkLabel('token name', checked.name);
  return checked;
}

/**
 * From protocol level 2 on, these checks are part of applying a change. At level 1 the leader makes them beforehand.
 * Returns a warning to show once the change is made.
 */
function checkAtFirstLevel(parts: LogParts, change: AccessChange, peer: Peer): string | undefined {
  const { catalog } = parts;
  checkNoNamesake(catalog.accounts, change, actorOf(parts, peer));
  return change.kind === 'grant'
    ? replacementWarning(catalog, change.path, change.grant)
    : undefined;
}

/** Warns that adding an existing user gives that user more roles. Must be called before the change is applied. */
function promotionWarning({ catalog }: LogParts, change: AccessChange): string | undefined {
  if (change.kind !== 'addUser') return undefined;
  const user = catalog.accounts.find(change.user);
  const gained = change.roles.filter((role) => !user?.roles.includes(role));
  if (!user || gained.length === 0) return undefined;
  return `${user.name} was there already, and now also has the ${gained.length === 1 ? 'role' : 'roles'} ${listed(gained)}.`;
}

/** Warns if a change that has been applied has no effect. */
function warningAfter(parts: LogParts, change: AccessChange): string | undefined {
  if (change.kind === 'addUser') {
    const name = parts.catalog.accounts.find(change.user)?.name ?? change.user;
    if (name !== change.user)
      return `${change.user} is the user ${name}, who was there already. No user was added.`;
  }
  if ((change.kind !== 'grant' && change.kind !== 'addGrant') || change.grant.untilMs === undefined)
    return undefined;
  const { localMs } = localTimeNow(parts);
  if (change.grant.untilMs <= localMs) return 'That date has passed, so the grant allows nothing.';
  return hasEnded(change.grant, localMs)
    ? 'None of those days and hours comes before that date, so the grant allows nothing.'
    : undefined;
}

/**
 * Explains a user's rights on a path. Like a refusal, it does not reveal whether the path exists, unless the caller may
 * manage it.
 */
function explain(
  parts: LogParts,
  names: string[],
  actor: Actor,
  own: AccessCheck,
  other: string | undefined,
): Acl {
  const { catalog } = parts;
  const isAboutOther = other !== undefined && catalog.accounts.find(other)?.id !== actor.id;
  if (isAboutOther) own.check(names, 'manage');
  const localTime = localTimeNow(parts);
  const subject = isAboutOther ? catalog.accounts.named(other) : actor;
  const accessCheck = new AccessCheck(catalog, subject, localTime);
  const answer = (right: 'read' | 'write'): Acl['read'] => {
    const decision = accessCheck.decide(names, right);
    return { allowed: decision.isAllowed, reason: decision.reason() };
  };
  const { owner, grants } = accessCheck.aclPathOf(names);
  const mayManage = own.decide(names, 'manage').isAllowed;
  return {
    path: pathOf(names),
    user: subject.name,
    owner,
    read: answer('read'),
    write: answer('write'),
    timeZone: localTime.zone,
    grants: grants
      .filter(({ grant }) => mayManage || granteesOf(actor).includes(grant.grantee))
      .slice(0, MAX_SHOWN_GRANTS)
      .map(({ grant, on }) => grantInfo(grant, formatAclPath(on), localTime)),
  };
}

function grantInfo(grant: Grant, path: string, { localMs }: LocalTime): GrantInfo {
  const { grantee, access } = grant;
  return {
    grantee,
    access,
    path,
    ...formatSchedule(grant),
    inForce: holdsAt(grant, localMs),
    ended: hasEnded(grant, localMs) || undefined,
  };
}
