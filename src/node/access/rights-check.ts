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

/** On a member: who a caller is, and what the catalog lets them see. */

export interface ReaderParts extends LogParts {
  localState: LocalState;
}

interface Reader {
  actor: Actor;
  accessCheck: AccessCheck;
  view: UserView;
}

/** A certificate gets a device no further than the door: the catalog says whose it is. */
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

/** Why a key is no good as a token. Only the token's bearer has the key, and so hears this. */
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

/** All that the bearer of a share link may call. */
const SHARE_CALLS: CallName[] = [
  'stat',
  'list',
  'findContent',
  'holdVersions',
  'findPortal',
  'changeAccess',
];

/** A token must not outlast itself by making another way in. */
export function checkTokenMay(actor: Actor, command: Command): void {
  const { token } = actor;
  const change = command.kind === 'changeAccess' ? command.change : undefined;
  if (!token || (change?.kind === 'useShare' && change.id === token.id)) return;
  // Signing out ends a token, a read-only one too.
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

export function localTimeNow({ catalog, time }: LogParts): LocalTime {
  const zone = catalog.settings.get('timezone');
  return { localMs: toLocalMs(zone, time.nowMs()), zone };
}

/** Working out local time takes memory, so a cluster with no schedules does without. */
export function localTimeIfNeeded(parts: LogParts): LocalTime | undefined {
  return parts.catalog.grants.haveSchedules ? localTimeNow(parts) : undefined;
}

export function accessCheckFor(parts: LogParts, subject: AccessCheck['subject']): AccessCheck {
  return new AccessCheck(parts.catalog, subject, localTimeIfNeeded(parts));
}

/** Resolves once the catalog is fit to answer this caller's lookup. The reader is good until the next await. */
export async function readerFor(parts: ReaderParts, peer: Peer, stale: boolean): Promise<Reader> {
  await readyToRead(parts, stale);
  const actor = actorOf(parts, peer);
  if (stale && !isAdmin(actor)) checkNotTooStale(parts);
  const accessCheck = accessCheckFor(parts, actor);
  return { actor, accessCheck, view: new UserView(parts.catalog, accessCheck) };
}

/** It bounds how long a right that was taken away can outlive that on a member that is cut off. */
function checkNotTooStale({ catalog, consensus, localState }: ReaderParts): void {
  const ageMs = localState.leaderlessMs;
  if (consensus.leader !== undefined || ageMs <= catalog.settings.durationMs('stale.limit')) return;
  throw new LanStoreError(
    'unavailable',
    `By its own clock this node has had no leader for ${formatDuration(ageMs)}, which is more than stale.limit, so only an admin may read. Switch on more nodes.`,
  );
}

/** What a member adds to the checks. */
export interface CallerCheck {
  /** Throws if the catalog knows why this key has been shut out. */
  checkNotShutOut(key: Buffer): void;
  /** The token or link that has this key: its name in the audit, and the key of the device that made it. */
  tokenWith(key: Buffer): { name: string; deviceKey: Buffer } | undefined;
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
        // This catalog may only be behind.
        if (!isStale && !consensus.isLeading) throw notLeader();
        await readyToRead(parts, isStale);
        check(peer, name);
      }
    },

    onConsensus: (message, from) => consensus.receive(message, from),
  };
}
