/** How changes to users and rights are encoded, in calls and in the log alike. */
import * as c from '../base/codec.js';
import { MAX_INVITE_USES, MAX_PATH_BYTES, MAX_REPORTED_REFUSALS } from '../base/limits.js';
import { hash, key, label, path } from './records.js';

export const principal = c.text(1024);
/** A path or a sentence, cut to MAX_PATH_BYTES characters. */
export const longText = c.text(4 * MAX_PATH_BYTES);
export const access = c.oneOf('read', 'write');
export const admits = c.oneOf('member', 'user', 'storage');
export const grantee = c.text(128);

const roles = c.list(label, 256);
/** The bound keeps every time of expiry within the years that have four digits. */
const lifeMs = c.uintUpTo(2 ** 42);
const minute = c.uintUpTo(24 * 60);
const which = { id: c.optional(c.uint), digest: c.optional(hash) };

const grant = c.struct({
  grantee,
  access,
  days: c.optional(c.checked(c.uintUpTo(0x7f), 'days', (days) => days > 0)),
  hours: c.optional(c.struct({ from: minute, to: minute })),
  untilMs: c.optional(c.uintUpTo(2 ** 48)),
});

export const accessChange = c.union({
  invite: [
    1,
    {
      digest: hash,
      admits,
      user: c.optional(label),
      roles,
      uses: c.uintUpTo(MAX_INVITE_USES),
      lifeMs,
    },
  ],
  withdrawInvite: [2, which],
  addUser: [3, { user: label, roles, principal: c.optional(principal) }],
  setUserState: [4, { user: label, isDisabled: c.bool }],
  setQuota: [5, { user: label, quota: c.oneOf('own', 'default', 'none'), bytes: c.uint }],
  setRole: [6, { user: label, role: label, holds: c.bool }],
  setDeviceState: [7, { id: c.uint, isDisabled: c.bool }],
  /** Replaces the grantee's grants of that access on that path. */
  grant: [8, { path, grant }],
  revoke: [9, { path, grantee }],
  createToken: [
    10,
    {
      digest: hash,
      name: label,
      isReadOnly: c.bool,
      lifeMs,
      share: c.optional(c.struct({ path, isOnce: c.bool })),
    },
  ],
  revokeToken: [11, which],
  /** Gives a link for one download a new key, which only the gateway that serves the download has. */
  useShare: [12, { id: c.uint, digest: hash }],
  /** Keeps the grantee's other grants on that path. */
  addGrant: [13, { path, grant }],
  /** Revokes only the grant with that access and those times. */
  revokeGrant: [14, { path, grant }],
});
export type AccessChange = c.Infer<typeof accessChange>;
export type ChangeOf<K extends AccessChange['kind']> = Extract<AccessChange, { kind: K }>;

export const newDevice = c.struct({ key, name: label });
export type NewDevice = c.Infer<typeof newDevice>;

/** What entitles a device to enrol. The leader or another member has checked it. */
export const authorization = c.union({
  invite: [1, { digest: hash }],
  /** With `user`, that user is created if nobody has the principal yet. */
  kerberos: [2, { principal, user: c.optional(label) }],
  rescue: [3, { node: c.uint }],
});
export type Authorization = c.Infer<typeof authorization>;

/** A call that a node has refused outside the log, and reports for the audit. */
const refusal = c.struct({
  key,
  action: label,
  path: c.optional(longText),
  detail: c.optional(c.text(256)),
  reason: c.text(4096),
  count: c.uint,
});
export type Refusal = c.Infer<typeof refusal>;
export const refusals = c.list(refusal, MAX_REPORTED_REFUSALS);
