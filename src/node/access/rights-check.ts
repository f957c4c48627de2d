/**
 * Where rights are checked on a member. A user's call passes these checks, in this order:
 *
 * 1. ../calls/dispatch.ts checks the role in the caller's certificate against the call's audience.
 * 2. `admitUser`, below, checks that the catalog still accepts the device or token, and that only admins make the calls
 *    that are for admins.
 * 3. A lookup gets its `AccessCheck` and `UserView` from `readerFor`, below. They decide path by path, and are in
 *    src/catalog/permissions. The rule that they apply is `decideByGrants` in src/security/access.ts.
 * 4. A change is checked with the same `AccessCheck` while every member applies it, so by the rights at its place in
 *    the log. For files that is in src/catalog/edit, and for all else in src/catalog/commands. Before a change is
 *    proposed, `checkTokenMay` adds the limits of a token.
 *
 * One thing stands in for the right to read: a version's id together with the proof of its content, which only someone
 * who has had all its bytes can know (`UserView.extents`).
 *
 * Shards are guarded by tickets instead, which a member issues after these checks (authority.ts) and the shard's node
 * verifies (../calls/shard-calls.ts). No check in src/client is relied on.
 */
import { LanStoreError } from '../../base/errors.js';
import { toLocalMs } from '../../base/values/time-zone.js';
import { formatDuration } from '../../base/values/units.js';
import { AccessCheck } from '../../catalog/permissions/access-check.js';
import { UserView } from '../../catalog/permissions/user-view.js';
import type { Actor } from '../../catalog/users/actor.js';
import type { Peer } from '../../mcast/channel/channel.js';
import { type CallName, calls } from '../../protocol/calls.js';
import type { Command } from '../../protocol/commands.js';
import { checkAdmin, isAdmin, type LocalTime } from '../../security/access.js';
import type { LocalState } from '../local-state.js';
import { type LogParts, readyToRead } from '../log/cluster-view.js';
import { notLeader } from '../log/consensus.js';
import { checkNotRemoved } from '../peers/clone-detection.js';

export interface ReaderParts extends LogParts {
  localState: LocalState;
}

interface Reader {
  actor: Actor;
  accessCheck: AccessCheck;
  view: UserView;
}

/**
 * The user for whom a key acts, as a device or as a token. A certificate is not enough: this throws unless the catalog
 * still accepts the device and its user.
 */
export function actorOf(
  { catalog: { accounts, tokens }, time }: LogParts,
  { key }: Pick<Peer, 'key'>,
): Actor {
  const device = accounts.deviceWith(key);
  const token = device ? undefined : tokens.valid(key, time.nowMs());
  return token
    ? { ...accounts.actor(accounts.device(token.maker)), token }
    : accounts.actor(device);
}

/** The error for a key that is not a valid token. It may give the reason, since only the token's bearer has the key. */
export function tokenRefusal(
  { catalog: { accounts, tokens }, time }: LogParts,
  key: Buffer,
): LanStoreError {
  const token = tokens.withDigest(key);
  const why = (): string => {
    if (!token || token.entry) return 'The token or link is unknown, expired or revoked.';
    if (token.expiresMs <= time.nowMs()) return 'The token has expired.';
    return accounts.user(token.user).isDisabled
      ? 'The account of this token is disabled. Ask an admin.'
      : 'The device that made this token is disabled.';
  };
  return new LanStoreError('revoked', why());
}

/** The only calls that the bearer of a share link may make. */
const SHARE_CALLS: CallName[] = [
  'stat',
  'list',
  'findContent',
  'holdVersions',
  'wakeForRead',
  'findPortal',
  'changeAccess',
];

/**
 * Throws if the actor uses a token that may not propose this command. A read-only token changes nothing, and no token
 * may create a credential that would outlive it, except share links and an admin's invites.
 */
export function checkTokenMay(actor: Actor, command: Command): void {
  const { token } = actor;
  const change = command.kind === 'changeAccess' ? command.change : undefined;
  if (!token || (change?.kind === 'useShare' && change.id === token.id)) return;
  // Any token may revoke itself, even a read-only one: that is how its bearer signs out.
  if (
    change?.kind === 'revokeToken' &&
    change.id === token.id &&
    change.digest === undefined &&
    !token.entry
  )
    return;
  if (token.isReadOnly)
    throw new LanStoreError('denied', 'Permission denied: the token is read-only.');
  if (
    (change?.kind === 'createToken' && !change.share) ||
    (change?.kind === 'invite' && !isAdmin(actor))
  )
    throw new LanStoreError('denied', 'Permission denied: a token cannot make tokens or invites.');
}

/** The time in the cluster's time zone, which the schedules of grants go by. */
export function localTimeNow({ catalog, time }: LogParts): LocalTime {
  const zone = catalog.settings.get('timezone');
  return { localMs: toLocalMs(zone, time.nowMs()), zone };
}

/** Undefined if no grant has a schedule, which saves the memory that time zone data takes. */
export function localTimeIfNeeded(parts: LogParts): LocalTime | undefined {
  return parts.catalog.grants.haveSchedules ? localTimeNow(parts) : undefined;
}

export function accessCheckFor(parts: LogParts, subject: AccessCheck['subject']): AccessCheck {
  return new AccessCheck(parts.catalog, subject, localTimeIfNeeded(parts));
}

/**
 * Waits until the catalog may answer a lookup, and returns the caller's view of it. The view caches what it reads, so
 * it is valid only until the next `await`.
 */
export async function readerFor(parts: ReaderParts, peer: Peer, stale: boolean): Promise<Reader> {
  await readyToRead(parts, stale);
  const actor = actorOf(parts, peer);
  if (stale && !isAdmin(actor)) checkNotTooStale(parts);
  const accessCheck = accessCheckFor(parts, actor);
  return { actor, accessCheck, view: new UserView(parts.catalog, accessCheck) };
}

/** Bounds how long a member that is cut off from the leader can go on honouring a right that has been revoked. */
function checkNotTooStale({ catalog, consensus, localState }: ReaderParts): void {
  const ageMs = localState.leaderlessMs;
  if (consensus.leader !== undefined || ageMs <= catalog.settings.durationMs('stale.limit')) return;
  throw new LanStoreError(
    'unavailable',
    `By its own clock this node has had no leader for ${formatDuration(ageMs)}, which is more than stale.limit, so only an admin may read. Switch on more nodes.`,
  );
}

/** The checks of a caller that need the catalog. A storage-only node has none, and dispatches calls without them. */
export interface CallerCheck {
  /** Throws the reason if the key is that of a disabled device or user, or of a removed node. */
  checkNotShutOut(key: Buffer): void;
  /** The token or link that has this key: its name in the audit, and the key of the device that made it. */
  tokenWith(key: Buffer): { name: string; deviceKey: Buffer } | undefined;
  /** Throws unless the catalog lets this device or token make the call at all. Paths are checked later. */
  admitUser(peer: Peer, name: CallName, isStale: boolean): Promise<void>;
  onConsensus(message: Buffer, from: number): void;
}

export function callerCheckOf(parts: LogParts): CallerCheck {
  const { catalog, consensus } = parts;
  const check = (peer: Peer, name: CallName): void => {
    const actor = actorOf(parts, peer);
    if (calls[name].audience === 'admin') checkAdmin(actor);
    if (actor.token?.entry && !SHARE_CALLS.includes(name))
      throw new LanStoreError('denied', 'The link is not for that.');
  };
  return {
    checkNotShutOut(key) {
      const device = catalog.accounts.deviceWith(key);
      if (device) catalog.accounts.actor(device);
      checkNotRemoved(catalog.nodes.withKey(key));
    },

    tokenWith(key) {
      const token = catalog.accounts.deviceWith(key) ? undefined : catalog.tokens.withDigest(key);
      const device = token && catalog.accounts.device(token.maker);
      return (
        device && { name: `${token.entry ? 'link' : 'token'} ${token.id}`, deviceKey: device.key }
      );
    },

    async admitUser(peer, name, isStale) {
      try {
        check(peer, name);
      } catch {
        // The refusal may only mean that this catalog is behind, so check again once it may answer lookups.
        if (!isStale && !consensus.isLeading) throw notLeader();
        await readyToRead(parts, isStale);
        check(peer, name);
      }
    },

    onConsensus: (message, from) => consensus.receive(message, from),
  };
}
