/**
 * The rules of access: what a user's roles, home and grants allow on a path. `decideByGrants` applies them, with no
 * I/O. src/catalog/permissions/access-check.ts narrows its answer for tokens and for the trash.
 */
import { LanStoreError } from '../base/errors.js';
import { nameKey, pathOf } from '../base/paths.js';
import { listed } from '../base/text.js';
import { DAY_MS, MINUTE_MS } from '../base/values/units.js';
import {
  describeSchedule,
  formatLocalTime,
  formatSchedule,
  holdsAt,
  isTimed,
  type Schedule,
} from './schedule.js';

/** The founding user, and the role that may do everything. */
export const ADMIN = 'admin';
/** The role that every user has. */
export const EVERYONE = 'everyone';
/** The folder below the root that holds the users' homes. */
export const HOMES = 'home';

export interface Subject {
  name: string;
  roles: string[];
  isDisabled: boolean;
}

export interface Grant extends Schedule {
  /** `user:NAME` or `role:ROLE`. */
  grantee: string;
  /** `write` includes `read`. */
  access: 'read' | 'write';
}

/** `manage` is to change the grants of a path, and `administer` to change the cluster. */
export type Right = Grant['access'] | 'manage' | 'administer';

/** A path, whether or not it exists, with everything that affects access to it. */
export interface AclPath {
  parent: AclPath | undefined;
  name: string;
  depth: number;
  /** The user in whose home the path is. */
  owner: string | undefined;
  /** The path's own grants and the inherited ones, each with the path that it is set on. */
  grants: { grant: Grant; on: AclPath }[];
}

export interface LocalTime {
  localMs: number;
  zone: string;
}

export interface AccessDecision {
  isAllowed: boolean;
  /** Explains the decision in a sentence, which is built only when it is needed. */
  reason(): string;
}

/** The root has no parent. What is granted on the root stops at `/home`, so that homes stay private. */
export function aclPathIn(parent: AclPath | undefined, name: string, own: Grant[]): AclPath {
  const depth = parent ? parent.depth + 1 : 0;
  const path: AclPath = {
    parent,
    name,
    depth,
    owner: depth === 2 && parent?.name === HOMES ? nameKey(name) : parent?.owner,
    grants: !parent || (depth === 1 && name === HOMES) ? [] : parent.grants,
  };
  if (own.length > 0) path.grants = [...own.map((grant) => ({ grant, on: path })), ...path.grants];
  return path;
}

export function namesOfAclPath(path: AclPath): string[] {
  const names: string[] = [];
  for (let at = path; at.parent; at = at.parent) names.push(at.name);
  return names.reverse();
}

export function formatAclPath(path: AclPath): string {
  return pathOf(namesOfAclPath(path));
}

export function granteesOf({ name, roles }: Subject): string[] {
  return [`user:${name}`, ...[...roles, EVERYONE].map((role) => `role:${role}`)];
}

/** If the time is unknown, no grant with a schedule is in force. */
export function isInForce(grant: Grant, now: LocalTime | undefined): boolean {
  return !isTimed(grant) || (now !== undefined && holdsAt(grant, now.localMs));
}

/**
 * Whether a schedule will never hold again: its date has passed, or none of its days and hours comes before that date.
 */
export function hasEnded(schedule: Schedule, localMs: number): boolean {
  const startMs = Math.floor(localMs / DAY_MS) * DAY_MS + (schedule.hours?.from ?? 0) * MINUTE_MS;
  const weekOfStarts = Array.from({ length: 8 }, (_, day) => startMs + day * DAY_MS);
  return ![localMs, ...weekOfStarts].some((atMs) => atMs >= localMs && holdsAt(schedule, atMs));
}

/** The ends of two grants are compared to the minute, as they are shown. */
export function isSameGrant(a: Grant, b: Grant): boolean {
  const partsOf = ({ grantee, access, days, hours, untilMs = Infinity }: Grant): string =>
    [grantee, access, days, hours?.from, hours?.to, Math.floor(untilMs / MINUTE_MS)].join();
  return partsOf(a) === partsOf(b);
}

/** Such as `mon 10:00-12:00 and thu 14:00-16:00`. */
export function describeTimes(grants: Grant[]): string {
  return listed(grants.map((grant) => describeSchedule(formatSchedule(grant)) || 'at all times'));
}

/** Decides whether a user has a right. `where` looks up the path, and is called only if the path matters. */
export function decideByGrants(
  subject: Subject,
  right: Right,
  where: () => AclPath | undefined,
  now: LocalTime | undefined,
): AccessDecision {
  const { name } = subject;
  const decision = (isAllowed: boolean, reason: () => string): AccessDecision => ({
    isAllowed,
    reason,
  });
  if (subject.isDisabled) return decision(false, () => `${name} is disabled.`);
  if (subject.roles.includes(ADMIN)) return decision(true, () => `${name} has the role admin.`);
  const path = right === 'administer' ? undefined : where();
  if (!path)
    return decision(false, () => `That needs the role admin, which ${name} does not have.`);
  if (path.owner === name) return decision(true, () => `It is in the home of ${name}.`);
  if (right === 'manage')
    return decision(false, () => 'Only an admin changes grants, or the owner within a home.');

  const grantees = granteesOf(subject);
  const fitting = path.grants.filter(
    ({ grant }) =>
      grantees.includes(grant.grantee) && (right === 'read' || grant.access === 'write'),
  );
  const inForce = fitting.find(({ grant }) => isInForce(grant, now));
  const best = inForce ?? fitting[0];
  if (!best) return decision(false, () => `No grant lets ${name} ${right} there.`);
  return decision(inForce !== undefined, () => {
    const { grant, on } = best;
    const what = `${grant.grantee} may ${grant.access} ${formatAclPath(on)}`;
    if (!isTimed(grant)) return `${what}.`;
    const clockText = now
      ? `, and the cluster's clock says ${formatLocalTime(now.localMs)} (${now.zone})`
      : '';
    if (inForce) return `${what} ${describeTimes([grant])}${clockText}.`;
    const slots = fitting.flatMap((other) =>
      other.on === on &&
      other.grant.grantee === grant.grantee &&
      other.grant.access === grant.access
        ? other.grant
        : [],
    );
    return `${what} only ${describeTimes(slots)}${clockText}.`;
  });
}

export function isAdmin(subject: Subject): boolean {
  return decideByGrants(subject, 'administer', () => undefined, undefined).isAllowed;
}

export function checkAdmin(subject: Subject): void {
  const decision = decideByGrants(subject, 'administer', () => undefined, undefined);
  if (!decision.isAllowed) throw new LanStoreError('denied', decision.reason());
}
