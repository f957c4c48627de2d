/** The calls about users and rights. Lists come in pages: `next` is the `after` of the following one. */
import * as c from '../../base/codec.js';
import * as a from '../access-records.js';
import * as r from '../records.js';
import { call, change, contacts, lookup } from './declare.js';

export const PAGE_RECORDS = 500;
export const MAX_SHOWN_GRANTS = 2000;
export const MAX_CHECKED_WRITES = 1000;
/** A guest's messages must fit one datagram, so a Kerberos token comes in parts. */
export const TOKEN_PART_BYTES = 900;

const user = c.struct({
  name: r.label,
  roles: c.list(r.label, 256),
  disabled: c.bool,
  /** The size of the present versions that this user has saved, which counts against the quota. */
  usedBytes: c.uint,
  quotaBytes: c.optional(c.uint),
  principal: c.optional(a.principal),
});
export type UserInfo = c.Infer<typeof user>;

const device = c.struct({
  id: c.uint,
  user: r.label,
  name: r.label,
  disabled: c.bool,
  createdMs: c.uint,
});
const invite = c.struct({
  id: c.uint,
  admits: a.admits,
  user: c.optional(r.label),
  madeBy: r.label,
  uses: c.uint,
  used: c.uint,
  expiresMs: c.uint,
  suspended: c.bool,
  /** Why the invite is suspended, as the end of a sentence that begins with "The invite". */
  suspension: c.optional(a.longText),
});
const token = c.struct({
  id: c.uint,
  user: r.label,
  name: r.label,
  readOnly: c.bool,
  expiresMs: c.uint,
  suspended: c.bool,
  /** Set for a share link. The path is empty once the entry has been removed. */
  share: c.optional(c.struct({ path: a.longText, once: c.bool })),
});
const answer = c.struct({ allowed: c.bool, reason: a.longText });

const grant = c.struct({
  grantee: a.grantee,
  access: a.access,
  path: a.longText,
  days: c.optional(r.label),
  hours: c.optional(r.label),
  until: c.optional(r.label),
  inForce: c.bool,
  /** Set if the grant will never hold again. */
  ended: c.optional(c.bool),
});
export type GrantInfo = c.Infer<typeof grant>;

const acl = c.struct({
  path: r.path,
  /** The user that `read` and `write` are about. */
  user: r.label,
  owner: c.optional(c.text(1024)),
  read: answer,
  write: answer,
  timeZone: r.settingValue,
  /**
   * The grants that reach the path, nearest first. A user who may not change them sees only those that apply to that
   * user.
   */
  grants: c.list(grant, MAX_SHOWN_GRANTS),
});
export type Acl = c.Infer<typeof acl>;

const event = c.struct({
  number: c.uint,
  timeMs: c.uint,
  user: c.optional(r.label),
  device: c.optional(c.uint),
  deviceName: c.optional(r.label),
  action: r.label,
  path: c.optional(a.longText),
  detail: c.optional(c.text(32_768)),
  /** Why the action was refused, if it was. */
  refusal: c.optional(c.text(32_768)),
  /** How many equal attempts in a row this event stands for. */
  count: c.uint,
});

const paged = { ...lookup, after: c.uint };
function page<T>(item: c.Codec<T>): { items: c.Codec<T[]>; next: c.Codec<number | undefined> } {
  return { items: c.list(item, PAGE_RECORDS), next: c.optional(c.uint) };
}

const enrolment = { certificate: c.bytes, user: r.label, contacts };

export const accessCalls = {
  /**
   * `authority` and `contacts` are for the client to put into an invite. With `isUntilUtc`, a grant's end is in UTC.
   */
  changeAccess: call(
    50,
    'user',
    { ...change, change: a.accessChange, isUntilUtc: c.bool },
    { id: c.optional(c.uint), warning: c.optional(a.longText), authority: r.key, contacts },
  ),
  /** Describes a user, or without a name the caller. Only an admin may ask about others. */
  describeUser: call(
    51,
    'user',
    { ...lookup, name: c.optional(r.label) },
    { user, device: c.uint },
  ),
  listUsers: call(52, 'admin', paged, page(user)),
  /** A page ends with all the grants of a path, and so may be longer than others. */
  listGrants: call(67, 'admin', paged, { ...page(grant), items: c.list(grant, MAX_SHOWN_GRANTS) }),
  /** These three calls list those of all users for an admin, and for anyone else their own. */
  listDevices: call(53, 'user', paged, page(device)),
  listInvites: call(54, 'user', paged, page(invite)),
  listTokens: call(55, 'user', paged, page(token)),
  /** A gateway asks whether a token is valid. Only an admin's gateway may ask about the tokens of other users. */
  checkToken: call(56, 'user', { ...lookup, token: c.text(128) }, { token }),
  explainAccess: call(57, 'user', { ...lookup, path: r.path, user: c.optional(r.label) }, { acl }),
  /** Reads the latest events first, so `after` counts down. An `after` of 0 begins at the latest. */
  readAudit: call(
    58,
    'admin',
    {
      ...paged,
      most: c.uintUpTo(PAGE_RECORDS),
      user: c.optional(r.label),
      path: c.optional(r.path),
      withinMs: c.optional(c.uint),
      isRefusedOnly: c.bool,
    },
    page(event),
  ),
  /** Refuses, before any data is sent, what the commit would refuse for want of rights or quota. */
  checkWrite: call(
    59,
    'user',
    { ...lookup, targets: c.list(c.struct({ path: r.path, bytes: c.uint }), MAX_CHECKED_WRITES) },
    { hasPortals: c.bool },
  ),

  joinDevice: call(60, 'anyone', { ...change, secret: r.inviteSecret, name: r.label }, enrolment),
  /** Admits a caller whose channel was opened with a token's key. */
  admitToken: call(66, 'anyone', lookup, { certificate: c.bytes, token }),
  /** Enrols a device of the user `admin`. `proof` is signed with the key of a member. */
  rescueAdmin: call(61, 'anyone', { ...change, proof: c.bytes, name: r.label }, enrolment),
  /** Returns the service that this node takes Kerberos tickets for. */
  kerberosService: call(62, 'anyone', {}, { service: a.principal }),
  /**
   * Sends a part of the client's Kerberos token. The last part is answered with the node's token, and its proof that
   * the channel is its own.
   */
  kerberosOffer: call(
    63,
    'anyone',
    { part: c.bytes, isLast: c.bool },
    { token: c.bytes, proof: c.bytes },
  ),
  kerberosProve: call(
    64,
    'anyone',
    { proof: c.bytes, name: r.label },
    { ...enrolment, discovery: r.key },
  ),
  /** A member with a keytab has authenticated a device, and asks the leader to enrol it. */
  enrolPrincipal: call(
    65,
    'member',
    { device: a.newDevice, principal: a.principal, user: c.optional(r.label) },
    enrolment,
  ),
};
