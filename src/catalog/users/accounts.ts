/**
 * Users, their roles and their devices. A user or device can be disabled but is never deleted, so the audit can always
 * name it.
 */
import { LanStoreError, present } from '../../base/errors.js';
import { parseQuota } from '../../base/values/units.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { ChangeOf, NewDevice } from '../../protocol/access-records.js';
import { ADMIN, EVERYONE, isAdmin } from '../../security/access.js';
import type { Settings } from '../cluster/settings.js';
import { ROOT_FOLDER } from '../schema.js';
import type { Actor, User } from './actor.js';
import type { Removals } from './removals.js';

const MAX_USERS = 100_000;
const MAX_DEVICES_EACH = 2000;
const MAX_ROLES_EACH = 256;
/** The value of `quota_bytes` for a user with no quota. NULL stands for the setting `quota.default`. */
const NO_QUOTA = -1;

export interface Device extends NewDevice {
  id: number;
  user: number;
  invite: number | null;
  createdMs: number;
  isDisabled: boolean;
}

type UserRow = Pick<User, 'id' | 'name'> & {
  principal: string | null;
  isDisabled: number;
  quotaBytes: number | null;
  roles: string;
};

export class Accounts {
  constructor(
    private readonly sql: Sql,
    private readonly settings: Settings,
    private readonly removals: Removals,
  ) {}

  user(id: number): User {
    return present(this.#users('id = ?', id)[0]);
  }

  /** Names that differ only in the case of A to Z are one name. */
  find(name: string): User | undefined {
    return this.#users('name = ?', name)[0];
  }

  named(name: string): User {
    const user = this.find(name);
    if (user) return user;
    throw new LanStoreError(
      'not-found',
      `There is no user "${name}". An admin adds one with "lanstore invite user NAME".`,
    );
  }

  withPrincipal(principal: string): User | undefined {
    return this.#users('principal = ?', principal)[0];
  }

  users(afterId: number, limit: number): User[] {
    return this.#users('id > ? ORDER BY id LIMIT ?', afterId, limit);
  }

  usedBytes(user: number): number {
    return (
      this.sql.value<number>(
        'SELECT bytes FROM usage WHERE folder = ? AND user = ?',
        ROOT_FOLDER,
        user,
      ) ?? 0
    );
  }

  hasRole(role: string): boolean {
    return role === EVERYONE || this.sql.has('SELECT 1 FROM roles WHERE role = ?', role);
  }

  device(id: number): Device | undefined {
    return this.#devices('id = ?', id)[0];
  }

  deviceWith(key: Buffer): Device | undefined {
    return this.#devices('key = ?', key)[0];
  }

  devices(user: number | undefined, afterId: number, limit: number): Device[] {
    return user === undefined
      ? this.#devices('id > ? ORDER BY id LIMIT ?', afterId, limit)
      : this.#devices('user = ? AND id > ? ORDER BY id LIMIT ?', user, afterId, limit);
  }

  /** Undefined if the device or its user is disabled. */
  activeUserOf(id: number): User | undefined {
    const device = this.device(id);
    const user = device && !device.isDisabled ? this.user(device.user) : undefined;
    return user?.isDisabled ? undefined : user;
  }

  /** Throws unless the device may act. */
  actor(device: Device | undefined): Actor {
    if (!device)
      throw new LanStoreError(
        'denied',
        'This device is not enrolled. Run "lanstore login" with an invite from an admin.',
      );
    const user = this.user(device.user);
    checkEnabled(user);
    if (device.isDisabled)
      throw new LanStoreError(
        'revoked',
        `This device of ${user.name} (number ${device.id}) has been disabled. Log in again with a new invite.`,
      );
    return { ...user, device: device.id };
  }

  addUser(name: string): User {
    const id = this.sql.run('INSERT INTO users (name) VALUES (?)', name);
    if (id > MAX_USERS)
      throw new LanStoreError('limit-exceeded', `A cluster has at most ${MAX_USERS} users.`);
    this.removals.noteRole(id, EVERYONE);
    return this.user(id);
  }

  addDevice(user: User, { key, name }: NewDevice, timeMs: number, invite?: number): number {
    checkEnabled(user);
    if (
      this.sql.has(
        'SELECT 1 FROM devices WHERE user = ? LIMIT 1 OFFSET ?',
        user.id,
        MAX_DEVICES_EACH - 1,
      )
    )
      throw new LanStoreError(
        'limit-exceeded',
        `A user enrols at most ${MAX_DEVICES_EACH} devices.`,
      );
    return this.sql.run(
      'INSERT INTO devices VALUES (NULL, ?, ?, ?, ?, ?, 0)',
      key,
      user.id,
      name,
      invite ?? null,
      timeMs,
    );
  }

  /** Links a user to a Kerberos principal. An empty principal removes the link. */
  setPrincipal({ id, name, principal: earlier }: User, principal: string): void {
    if (principal !== '' && principal !== (earlier ?? principal))
      throw new LanStoreError(
        'exists',
        `${name} is linked to ${earlier ?? ''}. To end that, use --principal none first.`,
      );
    const holder = this.withPrincipal(principal);
    if (holder && holder.id !== id)
      throw new LanStoreError('exists', `${principal} logs in as ${holder.name} already.`);
    this.sql.run('UPDATE users SET principal = ? WHERE id = ?', principal || null, id);
  }

  setRole(user: number, role: string, holds: boolean): void {
    if (role === EVERYONE)
      throw new LanStoreError('invalid-argument', `Every user has the role ${EVERYONE}, always.`);
    if (holds && !this.user(user).roles.includes(role)) this.removals.noteRole(user, role);
    this.sql.run(
      holds
        ? 'INSERT OR IGNORE INTO roles VALUES (?, ?)'
        : 'DELETE FROM roles WHERE user = ? AND role = ?',
      user,
      role,
    );
    if (this.user(user).roles.length > MAX_ROLES_EACH)
      throw new LanStoreError('limit-exceeded', `A user has at most ${MAX_ROLES_EACH} roles.`);
  }

  setQuota({ id }: User, { quota, bytes }: ChangeOf<'setQuota'>): void {
    this.sql.run(
      'UPDATE users SET quota_bytes = ? WHERE id = ?',
      { own: bytes, default: null, none: NO_QUOTA }[quota],
      id,
    );
  }

  setDisabled(what: 'users' | 'devices', id: number, isDisabled: boolean): void {
    this.sql.run(`UPDATE ${what} SET is_disabled = ? WHERE id = ?`, Number(isDisabled), id);
  }

  disableDevicesOf(user: number): void {
    this.sql.run('UPDATE devices SET is_disabled = 1 WHERE user = ?', user);
  }

  checkAdminRemains(): void {
    const sql = `SELECT 1 FROM roles r JOIN users u ON u.id = r.user JOIN devices d ON d.user = u.id
      WHERE role = ? AND NOT u.is_disabled AND NOT d.is_disabled`;
    if (this.sql.has(sql, ADMIN)) return;
    throw new LanStoreError(
      'invalid-argument',
      'That would leave no admin who can log in. Enrol another admin or device first.',
    );
  }

  #users(where: string, ...values: (string | number)[]): User[] {
    const rows = this.sql.all<UserRow>(
      `SELECT id, name, principal, is_disabled AS isDisabled, quota_bytes AS quotaBytes,
         (SELECT json_group_array(role) FROM roles WHERE user = id) AS roles FROM users WHERE ${where}`,
      ...values,
    );
    return rows.map(({ id, name, principal, quotaBytes: own, ...row }) => {
      const subject = {
        name,
        isDisabled: row.isDisabled === 1,
        roles: JSON.parse(row.roles) as string[],
      };
      const quotaBytes =
        own ?? (isAdmin(subject) ? undefined : parseQuota(this.settings.get('quota.default')));
      return {
        ...subject,
        id,
        principal: principal ?? undefined,
        quotaBytes: quotaBytes === NO_QUOTA ? undefined : quotaBytes,
      };
    });
  }

  #devices(where: string, ...values: (Buffer | number)[]): Device[] {
    return this.sql
      .all<Omit<Device, 'isDisabled'> & { isDisabled: number }>(
        `SELECT id, key, user, name, invite, created_ms AS createdMs, is_disabled AS isDisabled FROM devices WHERE ${where}`,
        ...values,
      )
      .map((row) => ({ ...row, isDisabled: row.isDisabled === 1 }));
  }
}

function checkEnabled({ name, isDisabled }: User): void {
  if (isDisabled)
    throw new LanStoreError('revoked', `The user ${name} has been disabled. Ask an admin.`);
}
