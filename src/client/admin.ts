import { LanStoreError } from '../base/errors.js';
import { MAX_LABEL_BYTES } from '../base/limits.js';
import { checkLabel } from '../base/text.js';
import { DAY_MS, plural } from '../base/units.js';
import { MAX_INVITE_USES } from '../protocol/calls.js';
import { inviteDigest } from '../security/credentials.js';
import { formatInvite, INVITE_SECRET_BYTES, MAX_INVITE_ADDRESSES } from '../security/invite.js';
import type { Session } from './session.js';

const LONGEST_INVITE_MS = 3650 * DAY_MS;

export interface InviteOptions {
  /** How many may join with it. By default 1. */
  uses?: number | undefined;
  /** By default a day. */
  ttlMs?: number | undefined;
  signal?: AbortSignal | undefined;
}

/** An invite for a device of `user`, or without one for nodes. The cluster learns only a digest of its secret. */
export async function createInvite(
  session: Session,
  user: string | undefined,
  options: InviteOptions,
): Promise<string> {
  const { uses = 1, ttlMs: lifeMs = DAY_MS } = options;
  if (user !== undefined) checkLabel('user name', user);
  if (!Number.isInteger(uses) || uses < 1 || uses > MAX_INVITE_USES) {
    throw new LanStoreError('invalid-argument', `An invite has 1 to ${MAX_INVITE_USES} uses.`);
  }
  if (!Number.isInteger(lifeMs) || lifeMs < 1 || lifeMs > LONGEST_INVITE_MS) {
    throw new LanStoreError(
      'invalid-argument',
      'An invite lasts longer than 0s, and at most 3650d.',
    );
  }
  const secret = session.random.bytes(INVITE_SECRET_BYTES);
  const { contacts } = await session.within(options.signal, (signal) =>
    session.link.change(
      'createInvite',
      { digest: inviteDigest(secret), user, uses, lifeMs },
      signal,
    ),
  );
  // Each node's best address before anyone's second.
  const addresses = [0, 1].flatMap((rank) =>
    contacts.slice(0, MAX_INVITE_ADDRESSES / 2).flatMap((one) => one.addresses[rank] ?? []),
  );
  return formatInvite({
    admits: user === undefined ? 'node' : 'user',
    cluster: session.cluster,
    secret,
    addresses,
  });
}

export async function getSettings(
  session: Session,
  signal: AbortSignal,
): Promise<Record<string, string>> {
  const { settings } = await session.link.lookup('getSettings', {}, signal);
  return Object.fromEntries(settings.map(({ key, value }) => [key, value]));
}

export async function setSetting(
  session: Session,
  key: string,
  value: string,
  signal: AbortSignal,
): Promise<void> {
  if (Math.max(Buffer.byteLength(key), Buffer.byteLength(value)) > MAX_LABEL_BYTES) {
    throw new LanStoreError(
      'invalid-argument',
      `A setting's name and value have at most ${MAX_LABEL_BYTES} bytes each.`,
    );
  }
  const { formerM, m } = await session.link.change('setSetting', { key, value }, signal);
  if (m >= formerM) return;
  session.warn(
    m === 0
      ? 'New data, and writing itself, will survive no failure. Stored data keeps its parity.'
      : `All data is being coded again, and will survive ${plural(m, 'failure')} and not ${formerM}.`,
  );
}
