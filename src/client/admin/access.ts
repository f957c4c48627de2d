/**
 * The library's `store.access`. It keeps no state, and checks only the spelling of its arguments: the nodes decide what
 * the caller may do.
 */
import { LanStoreError } from '../../base/errors.js';
import { normalizePath } from '../../base/paths.js';
import { checkLabel } from '../../base/text.js';
import { DAY_MS } from '../../base/values/units.js';
import {
  type Acl,
  type GrantInfo,
  PAGE_RECORDS,
  type UserInfo,
} from '../../protocol/calls/access-calls.js';
import type { AccessChange } from '../../protocol/access-records.js';
import type { ResponseOf } from '../../protocol/calls.js';
import { checkGrantee, checkName } from '../../security/names.js';
import { inviteDigest } from '../../security/credentials.js';
import { parseInvite } from '../../security/invite.js';
import { MAX_TOKEN_BYTES, newToken, tokenDigest } from '../../security/token.js';
import type {
  AuditEvent,
  AuditOptions,
  DeviceInfo,
  GrantChangeOptions,
  InviteInfo,
  RevokeOptions,
  TokenInfo,
  TokenOptions,
} from './access-types.js';
import { changeAccess, checkLife } from './admin.js';
import { changeOneGrant, parseGrant } from './grants.js';
import type { Abortable, Session } from '../cluster/session.js';

/** A token is valid for this long unless its maker says otherwise. */
const TOKEN_LIFE_MS = 30 * DAY_MS;

type ListName = 'listUsers' | 'listGrants' | 'listDevices' | 'listInvites' | 'listTokens';

/** Manages users, roles, devices, grants and tokens, and reads the audit. The nodes decide what the caller may do. */
export class Access {
  constructor(private readonly session: Session) {}

  /** Describes the calling user, and gives the id of this device. */
  async whoami({ signal }: Abortable = {}): Promise<UserInfo & { device: number }> {
    const { user, device } = await this.session.lookup('describeUser', {}, signal);
    return { ...user, device };
  }

  /** Describes a user. */
  async user(name: string, { signal }: Abortable = {}): Promise<UserInfo> {
    return (await this.session.lookup('describeUser', { name: checkName('user', name) }, signal))
      .user;
  }

  /** Lists the users. Only an admin may do so. */
  users({ signal }: Abortable = {}): Promise<UserInfo[]> {
    return this.#all('listUsers', signal);
  }

  /**
   * Creates a user without an invite, or adds roles or a Kerberos principal to an existing one. An empty principal
   * removes the link to Kerberos.
   */
  async addUser(
    name: string,
    {
      roles = [],
      principal,
      signal,
    }: Abortable & { roles?: string[] | undefined; principal?: string | undefined } = {},
  ): Promise<void> {
    if (principal && !/^[^\s@]{1,255}@[^\s@]{1,80}$/u.test(principal))
      throw new LanStoreError(
        'invalid-argument',
        `"${principal}" is not a Kerberos principal. Write it like alice@EXAMPLE.ORG.`,
      );
    await this.#change(
      {
        kind: 'addUser',
        user: checkName('user', name),
        roles: roles.map((role) => checkName('role', role)),
        principal,
      },
      signal,
    );
  }

  /** Shuts out all of the user's devices, invites and tokens. Their files stay. */
  async disableUser(name: string, { signal }: Abortable = {}): Promise<void> {
    const user = checkName('user', name);
    await this.#change({ kind: 'setUserState', user, isDisabled: true }, signal);
  }

  /** Lets a disabled user in again. */
  async enableUser(name: string, { signal }: Abortable = {}): Promise<void> {
    const user = checkName('user', name);
    await this.#change({ kind: 'setUserState', user, isDisabled: false }, signal);
  }

  /** Limits how many bytes a user may store. With `default`, the setting `quota.default` applies. */
  async setQuota(
    name: string,
    bytes: number | 'none' | 'default',
    { signal }: Abortable = {},
  ): Promise<void> {
    const quota =
      bytes === 'none' || bytes === 'default'
        ? { quota: bytes, bytes: 0 }
        : { quota: 'own' as const, bytes: checkCount('quota', bytes) };
    await this.#change({ kind: 'setQuota', user: checkName('user', name), ...quota }, signal);
  }

  /** Gives a role to a user. */
  addRole(role: string, user: string, { signal }: Abortable = {}): Promise<void> {
    return this.#setRole(role, user, true, signal);
  }

  /** Takes a role from a user. */
  removeRole(role: string, user: string, { signal }: Abortable = {}): Promise<void> {
    return this.#setRole(role, user, false, signal);
  }

  /** Lists everyone's devices for an admin, and otherwise the caller's own. */
  async devices({ signal }: Abortable = {}): Promise<DeviceInfo[]> {
    return (await this.#all('listDevices', signal)).map(({ createdMs, ...rest }) => ({
      ...rest,
      created: new Date(createdMs),
    }));
  }

  /** Shuts out one device, such as a lost laptop. */
  async disableDevice(id: number, { signal }: Abortable = {}): Promise<void> {
    await this.#change(
      { kind: 'setDeviceState', id: checkCount('device number', id), isDisabled: true },
      signal,
    );
  }

  /** Lets a disabled device in again. */
  async enableDevice(id: number, { signal }: Abortable = {}): Promise<void> {
    await this.#change(
      { kind: 'setDeviceState', id: checkCount('device number', id), isDisabled: false },
      signal,
    );
  }

  /** Lists the invites that have uses and time left: everyone's for an admin, and otherwise the caller's own. */
  async invites({ signal }: Abortable = {}): Promise<InviteInfo[]> {
    return (await this.#all('listInvites', signal)).map(withExpiry);
  }

  /** Withdraws an invite, which is given by its number or as the invite itself. */
  async withdrawInvite(invite: number | string, { signal }: Abortable = {}): Promise<void> {
    const which =
      typeof invite === 'string'
        ? { digest: inviteDigest(parseInvite(invite).secret) }
        : { id: checkCount('invite number', invite) };
    await this.#change({ kind: 'withdrawInvite', ...which }, signal);
  }

  /**
   * Grants access to a path to `user:NAME` or `role:ROLE`. Without `add`, it replaces the grantee's grants of the same
   * access on that path, and warns if there were any.
   */
  async grant(
    grantee: string,
    access: 'read' | 'write',
    path: string,
    { add = false, signal, ...times }: GrantChangeOptions = {},
  ): Promise<void> {
    const { grant, isUntilUtc } = parseGrant(grantee, access, times, this.session.warn);
    const fields = { path: normalizePath(path), grant };
    if (add)
      await changeOneGrant(this.session, { kind: 'addGrant', ...fields }, isUntilUtc, signal);
    else await changeAccess(this.session, { kind: 'grant', ...fields }, signal, isUntilUtc);
  }

  /**
   * Revokes all of the grantee's grants on the path, or with `access` only one. A row from `grants()` can be passed as
   * the options to revoke that row.
   */
  async revoke(
    grantee: string,
    path: string,
    { access, signal, ...times }: RevokeOptions = {},
  ): Promise<void> {
    if (access !== undefined) {
      const { grant, isUntilUtc } = parseGrant(grantee, access, times);
      return changeOneGrant(
        this.session,
        { kind: 'revokeGrant', path: normalizePath(path), grant },
        isUntilUtc,
        signal,
      );
    }
    if ((times.days ?? times.hours ?? times.until) !== undefined)
      throw new LanStoreError(
        'invalid-argument',
        'To revoke the grant with those times, also give its access: read or write.',
      );
    await this.#change(
      { kind: 'revoke', path: normalizePath(path), grantee: checkGrantee(grantee) },
      signal,
    );
  }

  /** Lists the grants on all paths. Only an admin may do so. */
  grants({ signal }: Abortable = {}): Promise<GrantInfo[]> {
    return this.#all('listGrants', signal);
  }

  /** Explains what the caller or another user may do with a path, and why. */
  async acl(
    path: string,
    { user, signal }: Abortable & { user?: string | undefined } = {},
  ): Promise<Acl> {
    const request = {
      path: normalizePath(path),
      user: user === undefined ? undefined : checkName('user', user),
    };
    return (await this.session.lookup('explainAccess', request, signal)).acl;
  }

  /** Creates a token with the caller's rights. The cluster learns only a digest of it, so it cannot be shown again. */
  async createToken({
    ttlMs = TOKEN_LIFE_MS,
    readOnly = false,
    name,
    signal,
  }: TokenOptions = {}): Promise<string> {
    const token = newToken(this.session.random);
    const fields = {
      name: name === undefined ? '' : checkLabel('token name', name),
      isReadOnly: readOnly,
      lifeMs: checkLife('A token', ttlMs),
    };
    await this.#change({ kind: 'createToken', digest: tokenDigest(token), ...fields }, signal);
    return token;
  }

  /**
   * Creates a token that can read only this file or folder, with the caller's rights. A gateway serves it at
   * `/s/TOKEN`.
   */
  async createShare(
    path: string,
    {
      ttlMs = DAY_MS,
      once = false,
      signal,
    }: Abortable & { ttlMs?: number | undefined; once?: boolean | undefined } = {},
  ): Promise<string> {
    const token = newToken(this.session.random);
    const share = { path: normalizePath(path), isOnce: once };
    await this.#change(
      {
        kind: 'createToken',
        digest: tokenDigest(token),
        name: '',
        isReadOnly: true,
        lifeMs: checkLife('A link', ttlMs),
        share,
      },
      signal,
    );
    return token;
  }

  /** Lists tokens and share links: everyone's for an admin, and otherwise the caller's own. */
  async tokens({ signal }: Abortable = {}): Promise<TokenInfo[]> {
    return (await this.#all('listTokens', signal)).map(withExpiry);
  }

  /** Revokes a token or a share link, which is given by its number or as the token itself. */
  async revokeToken(token: number | string, { signal }: Abortable = {}): Promise<void> {
    const which =
      typeof token === 'string'
        ? { digest: tokenDigest(token.trim()) }
        : { id: checkCount('token number', token) };
    await this.#change({ kind: 'revokeToken', ...which }, signal);
  }

  /** Describes a token. It throws `denied` unless the token is valid now, and the caller owns it or is an admin. */
  async checkToken(token: string, { signal }: Abortable = {}): Promise<TokenInfo> {
    const request = { token: Buffer.byteLength(token) > MAX_TOKEN_BYTES ? '' : token };
    return withExpiry((await this.session.lookup('checkToken', request, signal)).token);
  }

  /** Yields the audit's events, latest first. */
  async *audit({
    user,
    path,
    withinMs,
    refusedOnly = false,
    signal,
  }: AuditOptions = {}): AsyncGenerator<AuditEvent> {
    const filter = {
      user: user === undefined ? undefined : checkName('user', user),
      path: path === undefined ? undefined : normalizePath(path),
      withinMs: withinMs === undefined ? undefined : checkCount('duration', withinMs),
      isRefusedOnly: refusedOnly,
    };
    for (let after: number | undefined = 0; after !== undefined;) {
      const page: ResponseOf<'readAudit'> = await this.session.lookup(
        'readAudit',
        { ...filter, after, most: PAGE_RECORDS },
        signal,
      );
      for (const { timeMs, ...event } of page.items) yield { time: new Date(timeMs), ...event };
      after = page.next;
    }
  }

  async #setRole(role: string, user: string, holds: boolean, signal?: AbortSignal): Promise<void> {
    const names = { role: checkName('role', role), user: checkName('user', user) };
    await this.#change({ kind: 'setRole', ...names, holds }, signal);
  }

  #change(change: AccessChange, signal: AbortSignal | undefined): Promise<unknown> {
    return changeAccess(this.session, change, signal);
  }

  async #all<N extends ListName>(
    name: N,
    signal: AbortSignal | undefined,
  ): Promise<ResponseOf<N>['items']> {
    const all: unknown[] = [];
    for (let after: number | undefined = 0; after !== undefined;) {
      const page: ResponseOf<ListName> = await this.session.lookup<ListName>(
        name,
        { after },
        signal,
      );
      all.push(...page.items);
      after = page.next;
    }
    return all as ResponseOf<N>['items'];
  }
}

function withExpiry<T extends { expiresMs: number }>({
  expiresMs,
  ...rest
}: T): Omit<T, 'expiresMs'> & { expires: Date } {
  return { ...rest, expires: new Date(expiresMs) };
}

function checkCount(what: string, count: number): number {
  if (Number.isSafeInteger(count) && count >= 0) return count;
  throw new LanStoreError(
    'invalid-argument',
    `${count} is not a ${what}: that is a whole number from 0.`,
  );
}
