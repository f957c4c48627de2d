/** Parses a grant as the user has written it, and adds or revokes a single grant. */
import { hasCode, LanStoreError } from '../../base/errors.js';
import { nameKey } from '../../base/paths.js';
import type { Warn } from '../../base/values/user-input.js';
import type { GrantInfo } from '../../protocol/calls/access-calls.js';
import type { AccessChange } from '../../protocol/access-records.js';
import { type Grant } from '../../security/access.js';
import { checkGrantee } from '../../security/names.js';
import { parseHours } from '../../base/values/clock-times.js';
import { parseDays, parseUntil } from '../../base/values/dates.js';
import { describeSchedule, formatSchedule } from '../../security/schedule.js';
import type { GrantOptions } from './access-types.js';
import { changeAccess } from './admin.js';
import type { Session } from '../cluster/session.js';

export function parseGrant(
  grantee: string,
  access: Grant['access'],
  { days, hours, until }: GrantOptions,
  warn?: Warn,
): { grant: Grant; isUntilUtc: boolean } {
  if (!['read', 'write'].includes(access))
    throw new LanStoreError('invalid-argument', `A grant is to read or write, not to "${access}".`);
  const end =
    until === undefined
      ? undefined
      : parseUntil(
          typeof until === 'string' ? until : JSON.stringify(until).replaceAll('"', ''),
          warn,
        );
  const grant = {
    grantee: checkGrantee(grantee),
    access,
    days: days === undefined ? undefined : parseDays(days),
    hours: hours === undefined ? undefined : parseHours(hours, warn),
    untilMs: end?.untilMs,
  };
  return { grant, isUntilUtc: end?.isUtc ?? false };
}

/**
 * Adds or revokes one grant. A cluster that is being upgraded may lack the commands for that. The older commands, which
 * affect all of a grantee's grants on a path, are then used if no other grant would be touched.
 */
export async function changeOneGrant(
  session: Session,
  change: Extract<AccessChange, { kind: 'addGrant' | 'revokeGrant' }>,
  isUntilUtc: boolean,
  signal: AbortSignal | undefined,
): Promise<void> {
  try {
    await changeAccess(session, change, signal, isUntilUtc);
  } catch (error) {
    if (!hasCode(error, 'incompatible', 'malformed')) throw error;
    const { kind, path, grant } = change;
    const { acl } = await session.lookup('explainAccess', { path }, signal);
    const existing = acl.grants.filter(
      (one) =>
        nameKey(one.path) === nameKey(path) &&
        one.grantee.toLowerCase() === grant.grantee.toLowerCase(),
    );
    const isSameGrant = (one: GrantInfo): boolean =>
      one.access === grant.access &&
      describeSchedule(one) === describeSchedule(formatSchedule(grant));
    if (
      kind === 'addGrant' &&
      existing.every((one) => one.access !== grant.access || isSameGrant(one))
    )
      await changeAccess(session, { kind: 'grant', path, grant }, signal, isUntilUtc);
    else if (kind === 'revokeGrant' && existing.every(isSameGrant))
      await changeAccess(session, { kind: 'revoke', path, grantee: grant.grantee }, signal);
    else
      throw new LanStoreError(
        'incompatible',
        `${grant.grantee} has another grant on ${path}, and keeping them apart needs all nodes to be upgraded. See "lanstore status".`,
      );
  }
}
