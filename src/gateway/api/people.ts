/** The dashboard's calls about users, devices, invites and grants. */
import * as v from 'valibot';
import { fallBackTo } from '../../base/errors.js';
import { parseUserQuota } from '../../base/values/units.js';
import { call, count, duration, flag, text, typedValue } from './call.js';

const quota = typedValue(parseUserQuota);
const access = v.picklist(['read', 'write']);
const schedule = { days: v.optional(text), hours: v.optional(text), until: v.optional(text) };

export const peopleCalls = {
  me: call({}, async (_, { bearer, store, signal }) => ({
    ...(await store.access.whoami({ signal })),
    readOnly: bearer.token?.readOnly ?? false,
  })),
  users: call({}, (_, { store, signal }) => store.access.users({ signal })),
  user: call({ name: text }, ({ name }, { store, signal }) => store.access.user(name, { signal })),
  /** The user whom a typed name stands for, or null if the name is free. */
  findUser: call({ name: text }, ({ name }, { store, signal }) =>
    store.access.user(name, { signal }).catch(fallBackTo(null, 'not-found')),
  ),
  inviteUser: call(
    { name: text, roles: v.array(text), ttl: duration },
    ({ name, roles, ttl }, { store, signal }) =>
      store.inviteUser(name, { roles, ttlMs: ttl, signal }),
  ),
  setUserState: call(
    { name: text, disabled: v.boolean() },
    ({ name, disabled }, { store: { access }, signal }) =>
      disabled ? access.disableUser(name, { signal }) : access.enableUser(name, { signal }),
  ),
  setRole: call(
    { name: text, role: text, holds: v.boolean() },
    ({ name, role, holds }, { store: { access }, signal }) =>
      holds ? access.addRole(role, name, { signal }) : access.removeRole(role, name, { signal }),
  ),
  setQuota: call({ name: text, quota }, ({ name, quota }, { store, signal }) =>
    store.access.setQuota(name, quota, { signal }),
  ),
  devices: call({}, (_, { store, signal }) => store.access.devices({ signal })),
  setDeviceState: call(
    { id: count, disabled: v.boolean() },
    ({ id, disabled }, { store: { access }, signal }) =>
      disabled ? access.disableDevice(id, { signal }) : access.enableDevice(id, { signal }),
  ),
  invites: call({}, (_, { store, signal }) => store.access.invites({ signal })),
  withdrawInvite: call({ id: count }, ({ id }, { store, signal }) =>
    store.access.withdrawInvite(id, { signal }),
  ),
  grants: call({}, (_, { store, signal }) => store.access.grants({ signal })),
  acl: call({ path: text }, ({ path }, { store, signal }) => store.access.acl(path, { signal })),
  grant: call(
    { grantee: text, access, path: text, add: flag, ...schedule },
    ({ grantee, access, path, ...when }, { store, signal }) =>
      store.access.grant(grantee, access, path, { ...when, signal }),
  ),
  /** With `access`, revokes only the grant that has that access and exactly those times. */
  revoke: call(
    { grantee: text, path: text, access: v.optional(access), ...schedule },
    ({ grantee, path, ...which }, { store, signal }) =>
      store.access.revoke(grantee, path, { ...which, signal }),
  ),
};
