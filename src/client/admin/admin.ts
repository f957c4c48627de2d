/** Invites and settings, and the call through which every change of access goes. */
import { LanStoreError } from '../../base/errors.js';
import { MAX_INVITE_USES, MAX_LABEL_BYTES } from '../../base/limits.js';
import { checkSetting, isSettingKey, settingKeyOf } from '../../base/values/setting-values.js';
import { DAY_MS, plural } from '../../base/values/units.js';
import type { AccessChange } from '../../protocol/access-records.js';
import type { ResponseOf } from '../../protocol/calls.js';
import { checkName } from '../../security/names.js';
import { inviteDigest } from '../../security/credentials.js';
import { formatInvite, INVITE_SECRET_BYTES, MAX_INVITE_ADDRESSES } from '../../security/invite.js';
import type { Abortable, Session } from '../cluster/session.js';

/** No invite, token or share link is valid for longer than this. */
const MAX_LIFE_MS = 3650 * DAY_MS;

export interface InviteOptions extends Abortable {
  /** This many nodes or devices may join with the invite. The default is 1. */
  uses?: number | undefined;
  /** The invite is valid for this long. The default is one day. */
  ttlMs?: number | undefined;
}

export function checkLife(what: string, lifeMs: number): number {
  if (Number.isInteger(lifeMs) && lifeMs >= 1 && lifeMs <= MAX_LIFE_MS) return lifeMs;
  throw new LanStoreError('invalid-argument', `${what} lasts longer than 0s, and at most 3650d.`);
}

export async function changeAccess(
  session: Session,
  change: AccessChange,
  signal: AbortSignal | undefined,
  isUntilUtc = false,
): Promise<ResponseOf<'changeAccess'>> {
  const answer = await session.change('changeAccess', { change, isUntilUtc }, signal);
  if (answer.warning !== undefined) session.warn(answer.warning);
  return answer;
}

/** Creates an invite. The cluster learns only a digest of its secret. */
export async function createInvite(
  session: Session,
  {
    admits,
    user,
    roles,
  }: Pick<Extract<AccessChange, { kind: 'invite' }>, 'admits' | 'user' | 'roles'>,
  { uses = 1, ttlMs = DAY_MS, signal }: InviteOptions,
): Promise<string> {
  if (!Number.isInteger(uses) || uses < 1 || uses > MAX_INVITE_USES)
    throw new LanStoreError('invalid-argument', `An invite has 1 to ${MAX_INVITE_USES} uses.`);
  const secret = session.random.bytes(INVITE_SECRET_BYTES);
  const { contacts, authority } = await changeAccess(
    session,
    {
      kind: 'invite',
      digest: inviteDigest(secret),
      admits,
      user: user === undefined ? undefined : checkName('user', user),
      roles: roles.map((role) => checkName('role', role)),
      uses,
      lifeMs: checkLife('An invite', ttlMs),
    },
    signal,
  );
  // Every node's best address comes before any node's second.
  const addresses = [0, 1].flatMap((rank) =>
    contacts.slice(0, MAX_INVITE_ADDRESSES / 2).flatMap((one) => one.addresses[rank] ?? []),
  );
  return formatInvite({
    admits: user === undefined ? 'node' : 'user',
    cluster: { authority, discovery: session.trust.discovery },
    secret,
    addresses,
  });
}

export async function getSettings(
  session: Session,
  signal?: AbortSignal,
): Promise<Record<string, string>> {
  const { settings } = await session.lookup('getSettings', {}, signal);
  return Object.fromEntries(settings.map(({ key, value }) => [key, value]));
}

export async function setSetting(
  session: Session,
  typedKey: string,
  typed: string,
  signal?: AbortSignal,
): Promise<void> {
  if (Math.max(Buffer.byteLength(typedKey), Buffer.byteLength(typed)) > MAX_LABEL_BYTES) {
    throw new LanStoreError(
      'invalid-argument',
      `A setting's name and value have at most ${MAX_LABEL_BYTES} bytes each.`,
    );
  }
  const key = settingKeyOf(typedKey);
  // The leader checks the value too, but its release may accept fewer spellings, or have more settings.
  const value = isSettingKey(key) ? checkSetting(key, typed, session.warn) : typed;
  const { formerM, m, warnings } = await session.change('setSetting', { key, value }, signal);
  if (warnings) {
    for (const warning of warnings) session.warn(warning);
    return;
  }
  // A leader of release 0.1 sends no warnings, so the client words them itself.
  if (key === 'code') {
    const { status } = await session.lookup('status', {}, signal);
    if (!status.writable) session.warn(status.warnings[0] ?? status.verdict.headline);
  }
  if (m >= formerM) return;
  session.warn(
    m === 0
      ? 'New data, and writing itself, will survive no failure. Stored data keeps its parity.'
      : `All data is being coded again, and will survive ${plural(m, 'failure')} and not ${formerM}.`,
  );
}
