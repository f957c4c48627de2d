import { LanStoreError, present } from '../../base/errors.js';
import { pathOf, splitPath } from '../../base/paths.js';
import { shellWord } from '../../base/text.js';
import type {
  AccessChange,
  Authorization,
  ChangeOf,
  NewDevice,
} from '../../protocol/access-records.js';
import {
  ADMIN,
  checkAdmin,
  describeTimes,
  type Grant,
  hasEnded,
  HOMES,
  isAdmin,
  isSameGrant,
  splitGrantee,
} from '../../security/access.js';
import { isTimed } from '../../security/schedule.js';
import type { Catalog } from '../catalog.js';
import type { Outcome } from '../outcome.js';
import type { AccessCheck } from '../permissions/access-check.js';
import type { Actor, Accounts, User } from '../users/accounts.js';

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

/** Those with the same grantee and access, and other times. */
function othersLike(grant: Grant, all: Grant[]): Grant[] {
  return all.filter(
    (one) =>
      one.grantee === grant.grantee && one.access === grant.access && !isSameGrant(one, grant),
  );
}

/** Of a grant that has yet to be made, and would take the place of others. */
export function replacementWarning(
  { tree, grants, accounts }: Catalog,
  path: string,
  asked: Grant,
): string | undefined {
  const { kind, name } = splitGrantee(asked.grantee);
  const grantee = kind === 'user' ? `user:${accounts.find(name)?.name ?? name}` : asked.grantee;
  const entry = tree.find(splitPath(path));
  const others = entry ? othersLike({ ...asked, grantee }, grants.on(entry.number)) : [];
  if (others.length === 0) return undefined;
  const advice =
    isTimed(asked) && others.every(isTimed) ? ' To have both, grant that again with --add.' : '';
  return `This replaces the grant that let ${grantee} ${asked.access} ${path} ${describeTimes(others)}.${advice}`;
}

/** Applies one command about users and rights. One that throws is undone as a whole. */
export class AccessEdit {
  constructor(
    private readonly catalog: Catalog,
    private readonly timeMs: number,
    private readonly makeFolder: (path: string) => void,
  ) {}

  /** A key that is enrolled already keeps its id and uses up no invite, so a login can be repeated. */
  enrol(device: NewDevice, authorizedBy: Authorization): number {
    const { accounts, invites } = this.catalog;
    const known = accounts.deviceWith(device.key);
    if (known) return accounts.actor(known).device;
    switch (authorizedBy.kind) {
      case 'invite': {
        const { id, user } = invites.use(authorizedBy.digest, 'user', this.timeMs);
        return accounts.addDevice(accounts.user(present(user)), device, this.timeMs, id);
      }
      case 'kerberos':
        return accounts.addDevice(this.#userFor(authorizedBy), device, this.timeMs);
      case 'rescue':
        return this.enrolAdmin(device);
    }
  }

  /** Whatever has become of the user `admin`, it is an admin again. Its home is made by the first `put`. */
  enrolAdmin(device: NewDevice): number {
    const { accounts, keyring } = this.catalog;
    const { id, isDisabled } = accounts.find(ADMIN) ?? accounts.addUser(ADMIN);
    // It may have been disabled for a stolen key.
    if (isDisabled) accounts.disableDevicesOf(id);
    accounts.setDisabled('users', id, false);
    accounts.setRole(id, ADMIN, true);
    keyring.noteChange();
    return accounts.addDevice(accounts.user(id), device, this.timeMs);
  }

  change(change: AccessChange, actor: Actor, accessCheck: AccessCheck): Outcome {
    const { accounts, invites, tokens } = this.catalog;
    switch (change.kind) {
      case 'invite':
        return { id: this.#invite(change, actor) };
      case 'withdrawInvite':
        return { id: invites.withdraw(change, actor) };
      case 'addUser': {
        checkAdmin(actor);
        if (this.#hasLevel2) checkNoNamesake(accounts, change, actor);
        const user = this.#ensureUser(change.user, change.roles);
        if (change.principal !== undefined) accounts.setPrincipal(user, change.principal);
        return {};
      }
      case 'setUserState':
        checkAdmin(actor);
        this.#setDisabled('users', accounts.named(change.user).id, change.isDisabled);
        return {};
      case 'setQuota':
        checkAdmin(actor);
        accounts.setQuota(accounts.named(change.user), change);
        return {};
      case 'setRole':
        checkAdmin(actor);
        return this.#setRole(change);
      case 'setDeviceState':
        return this.#setDeviceState(change, actor);
      case 'grant':
      case 'addGrant':
        return this.#grant(change, actor, accessCheck);
      case 'revoke':
        return this.#revoke(change, accessCheck);
      case 'revokeGrant':
        return this.#revokeGrant(change, accessCheck);
      case 'createToken':
        return {
          id: tokens.create(
            change,
            actor,
            this.timeMs,
            change.share ? this.#shared(change.share, accessCheck) : null,
          ),
        };
      case 'useShare':
        tokens.use(change, actor, this.timeMs);
        return { id: change.id };
      case 'revokeToken':
        return { id: tokens.revoke(change, actor) };
    }
  }

  get #hasLevel2(): boolean {
    return this.catalog.protocolLevel.current >= 2;
  }

  /** For a command in a message. At level 1 every member must word it as the first release does. */
  #word(text: string): string {
    return this.#hasLevel2 ? shellWord(text) : text;
  }

  /** A name that a user has already is never handed to a principal by its likeness alone. */
  #userFor({ principal, user: name }: Extract<Authorization, { kind: 'kerberos' }>): User {
    const { accounts } = this.catalog;
    const known = accounts.withPrincipal(principal);
    if (known) return known;
    if (name === undefined || accounts.find(name) || this.catalog.tree.find([HOMES, name]))
      throw new LanStoreError(
        'denied',
        `${principal} is not linked to a user${name === undefined ? '' : `, and there is a user or a home ${name} already`}. If it is to log in, an admin runs "lanstore user add NAME --principal ${this.#word(principal)}".`,
      );
    const user = this.#ensureUser(name, []);
    accounts.setPrincipal(user, principal);
    return user;
  }

  #ensureUser(name: string, roles: string[]): User {
    const { accounts } = this.catalog;
    let user = accounts.find(name);
    if (!user) {
      user = accounts.addUser(name);
      this.makeFolder(pathOf([HOMES, name]));
    }
    for (const role of roles) accounts.setRole(user.id, role, true);
    return user;
  }

  /** Users may invite further devices of their own. */
  #invite(change: ChangeOf<'invite'>, actor: Actor): number {
    const { accounts, invites } = this.catalog;
    const { admits, user: name, roles } = change;
    if ((admits === 'user') !== (name !== undefined))
      throw new LanStoreError('malformed', 'An invite names a user exactly if it is for one.');
    if (name === undefined || roles.length > 0 || accounts.find(name)?.id !== actor.id)
      checkAdmin(actor);
    if (this.#hasLevel2) checkNoNamesake(accounts, change, actor);
    const user = name === undefined ? undefined : this.#ensureUser(name, roles);
    if (user?.isDisabled)
      throw new LanStoreError(
        'invalid-argument',
        `${user.name} is disabled. Run "lanstore user enable ${this.#word(user.name)}" first.`,
      );
    return invites.create(change, user?.id ?? null, actor, this.timeMs);
  }

  #setRole({ user: name, role, holds }: ChangeOf<'setRole'>): Outcome {
    const { accounts } = this.catalog;
    const user = accounts.named(name);
    accounts.setRole(user.id, role, holds);
    accounts.checkAdminRemains();
    if (holds || user.roles.includes(role)) return {};
    throw new LanStoreError('not-found', `${user.name} does not have the role ${role}.`);
  }

  /** Users may disable a device of their own, but a stolen one must not undo that. */
  #setDeviceState({ id, isDisabled }: ChangeOf<'setDeviceState'>, actor: Actor): Outcome {
    const { accounts, invites } = this.catalog;
    const device = accounts.device(id);
    if (!isDisabled || device?.user !== actor.id) checkAdmin(actor);
    if (!device)
      throw new LanStoreError('not-found', `There is no device ${id}. See "lanstore device list".`);
    if (device.isDisabled !== isDisabled) this.#setDisabled('devices', id, isDisabled);
    return isDisabled ? invites.warningOf(device.invite, this.timeMs) : {};
  }

  #setDisabled(what: 'users' | 'devices', id: number, isDisabled: boolean): void {
    const { accounts, keyring } = this.catalog;
    accounts.setDisabled(what, id, isDisabled);
    accounts.checkAdminRemains();
    keyring.noteChange(isDisabled ? 'device' : undefined);
  }

  #grant(
    { kind, path, grant: asked }: ChangeOf<'grant' | 'addGrant'>,
    actor: Actor,
    accessCheck: AccessCheck,
  ): Outcome {
    const { accounts, grants } = this.catalog;
    const { entry, grantee } = this.#managed(path, asked.grantee, accessCheck);
    const grant = { ...asked, grantee };
    const earlier = this.#grantsTo(grantee, entry);
    const replaced =
      kind === 'grant' && this.#hasLevel2
        ? replacementWarning(this.catalog, path, grant)
        : undefined;
    if (kind === 'grant') grants.put(entry, grant, actor);
    else grants.add(entry, grant, actor);

    const warnings = replaced === undefined ? [] : [replaced];
    const others = othersLike(grant, earlier);
    if (kind === 'addGrant' && others.some((one) => !isTimed(one)))
      warnings.push(
        `${grantee} may still ${grant.access} ${path} at all times. To limit that, revoke the grant that has no times.`,
      );
    const { kind: granteeKind, name } = splitGrantee(grantee);
    if (granteeKind === 'role' && !accounts.hasRole(name))
      warnings.push(
        `Nobody has the role ${name} yet. Give it with "lanstore role add ${name} USER".`,
      );
    else if (grant.access === 'read' && earlier.some((one) => this.#letsWrite(one, accessCheck)))
      warnings.push(`${grantee} keeps its grant to write ${path}. To end that, revoke first.`);
    return warnings.length > 0 ? { warning: warnings.join(' ') } : {};
  }

  /** At level 1 an ended grant counts too, since every member must store the answer that release 0.1.0 does. */
  #letsWrite(grant: Grant, { localTime }: AccessCheck): boolean {
    const isOver = this.#hasLevel2 && localTime !== undefined && hasEnded(grant, localTime.localMs);
    return grant.access === 'write' && !isOver;
  }

  #revoke({ path, grantee: typed }: ChangeOf<'revoke'>, accessCheck: AccessCheck): Outcome {
    const { entry, grantee } = this.#managed(path, typed, accessCheck);
    const wasThere = this.catalog.grants.remove(entry, grantee);
    const hint = this.#inheritanceHint(grantee, entry, path, accessCheck);
    if (!wasThere)
      throw new LanStoreError(
        'not-found',
        `${path} has no grant to ${grantee}.${hint ? ` ${hint}` : ''}`,
      );
    return hint ? { warning: hint } : {};
  }

  #revokeGrant({ path, grant }: ChangeOf<'revokeGrant'>, accessCheck: AccessCheck): Outcome {
    const { entry, grantee } = this.#managed(path, grant.grantee, accessCheck);
    const wasThere = this.catalog.grants.removeOne(entry, { ...grant, grantee });
    const hint = this.#inheritanceHint(grantee, entry, path, accessCheck);
    if (wasThere) return hint ? { warning: hint } : {};
    const others = this.#grantsTo(grantee, entry).filter(({ access }) => access === grant.access);
    const detail = others.length > 0 ? `It has ${describeTimes(others)}.` : hint;
    throw new LanStoreError(
      'not-found',
      `${path} has no grant that lets ${grantee} ${grant.access} ${describeTimes([grant])}.${detail ? ` ${detail}` : ''}`,
    );
  }

  #grantsTo(grantee: string, entry: number): Grant[] {
    return this.catalog.grants.on(entry).filter((grant) => grant.grantee === grantee);
  }

  #inheritanceHint(
    grantee: string,
    entry: number,
    path: string,
    accessCheck: AccessCheck,
  ): string | undefined {
    const inherited = accessCheck
      .aclPathOf(entry)
      .parent?.grants.find(({ grant }) => grant.grantee === grantee);
    return (
      inherited &&
      `${grantee} inherits the right to ${inherited.grant.access} from a folder above: see "lanstore acl ${this.#word(path)}".`
    );
  }

  #shared({ path, isOnce }: { path: string; isOnce: boolean }, accessCheck: AccessCheck): Buffer {
    const { tree, portals } = this.catalog;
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

  #managed(
    path: string,
    typed: string,
    accessCheck: AccessCheck,
  ): { entry: number; grantee: string } {
    const names = splitPath(path);
    accessCheck.check(names, 'manage');
    const { kind, name } = splitGrantee(typed);
    return {
      entry: this.catalog.tree.numberAt(names),
      grantee: kind === 'user' ? `user:${this.catalog.accounts.named(name).name}` : typed,
    };
  }
}
